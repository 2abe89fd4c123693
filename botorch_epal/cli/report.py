"""The report that the commands keep beside a checkpoint or a campaign's file."""

from __future__ import annotations

import warnings
from pathlib import Path

from botorch_epal.campaign.run import Run
from botorch_epal.exceptions import EpalWarning, InputError
from botorch_epal.result import ParetoResult
from botorch_epal.results.assembly import result_of
from botorch_epal.results.voice import Voice


def quiet_result(run: Run, voice: Voice) -> ParetoResult:
    with warnings.catch_warnings(action="ignore", category=EpalWarning):  # they are its caveats
        return result_of(run, voice=voice)


def save_report(result: ParetoResult, beside: Path, output: Path | None = None) -> None:
    """Unless the user names the file, only a report is overwritten."""
    from botorch_epal.report.writing import is_foreign

    path = output or beside.with_suffix(".html")
    if output is None and is_foreign(path):
        raise InputError(f"{path} is not a report, so it was not overwritten.")
    result.report(path)
    print(f"Wrote {path}.")


def refresh_report(result: ParetoResult, beside: Path) -> None:
    """The campaign goes on whether or not its report can be written."""
    try:
        save_report(result, beside)
    except (InputError, ModuleNotFoundError, OSError) as error:
        print(f"No report was written. {error}")
