"""`botorch-epal init`, `next` and `report`: a campaign that runs from a TOML file and a sheet."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

from botorch_epal.campaign.io import archive, checkpoint, saving
from botorch_epal.campaign.io.sheets import exchange
from botorch_epal.campaign.question.inputs import as_count
from botorch_epal.campaign.question.naming import limited_by
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.state import RunState
from botorch_epal.campaign.tables import numbers, workbooks
from botorch_epal.campaign.updating import restated
from botorch_epal.cli.campaign_file import CampaignFile, read_campaign
from botorch_epal.cli.report import quiet_result, refresh_report, save_report
from botorch_epal.exceptions import CheckpointError, EpalWarning, InputError, warn
from botorch_epal.result import ParetoResult
from botorch_epal.results import voice
from botorch_epal.results.words import IN_ASCII, trial_numbers


def write_example(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists, so it was not overwritten.")
    path.write_bytes(resources.files("botorch_epal.cli").joinpath("example.toml").read_bytes())
    print(f"Wrote {path}. Edit it, then run: botorch-epal next {path} -q 8")


def next_round(path: Path, q: int, accept: bool = False) -> None:
    """The run is saved before its sheet is written, so a kill at any moment loses nothing.

    The sheet comes before the result, which may take far longer.
    """
    q, saved = as_count("-q", q, 0), path.with_suffix(".npz")
    with _as_notes():
        campaign = read_campaign(path)
        with archive.claimed(saved):
            run = _caught_up(path, campaign, saved, accept)
            saving.save(run, saved)
            exchange.check_closed(campaign.sheet)
            new = run.ask(q - len(run.pending)) if len(run.pending) < q else []
            saving.save(run, saved)
            exchange.write_sheet(run, campaign.sheet)
            saving.save(run, saved)
    added = trial_numbers(new) if new else "no trials"
    print(f"Added {added}. {campaign.sheet} has {len(run.pending)} pending.", flush=True)
    if run.num_evals:
        result = quiet_result(run, voice.of_campaign(path.name, campaign.sheet.name))
        print(result, flush=True)
        refresh_report(result, path)


def report_on(path: Path, output: Path | None) -> None:
    result = result_as_it_stands(path, "report(path)")
    with _as_notes():
        save_report(result, path, output)


def result_as_it_stands(path: Path, call: str) -> ParetoResult:
    """`call` is the method of a result that does the command's job in Python."""
    run = run_as_it_stands(path)
    if options := checkpoint.lacking(run.state):
        raise InputError(
            f"The run in {path} needs your own {' and '.join(options)}, which a checkpoint never "
            f"holds. Pass that to AdaptiveEpsilonPAL.load, and call result().{call}."
        )
    return quiet_result(run, voice_for(path))


def voice_for(path: Path) -> voice.Voice:
    """A checkpoint with no campaign's file beside it is that of a program in Python."""
    with suppress(InputError, OSError), warnings.catch_warnings(action="ignore"):
        file = path if path.suffix.lower() == ".toml" else path.with_suffix(".toml")
        return voice.of_campaign(file.name, read_campaign(file).sheet.name)
    return replace(voice.PYTHON, file=path.name)


def run_as_it_stands(path: Path) -> Run:
    """That of a checkpoint, or of a campaign's file with what its sheet adds. No file changes."""
    with _as_notes():
        if path.suffix.lower() == ".toml":
            return _caught_up(path, read_campaign(path), path.with_suffix(".npz"))
        return Run(checkpoint.from_state_dict(archive.read(path), device="cpu"))


def _caught_up(path: Path, campaign: CampaignFile, saved: Path, accept: bool = False) -> Run:
    """The saved run under the file's options, with what the sheet adds to it."""
    has_sheet = campaign.sheet.exists() and bool(campaign.sheet.read_bytes().strip())
    if not saved.exists():
        with _blaming(path):
            run = Run.of(campaign.question)
    else:
        run = Run(checkpoint.from_state_dict(_read(saved, campaign), device="cpu"))
        _note_other_format(campaign.sheet, saved)
        if has_sheet and {*(campaign.question.bounds or ())} - {*run.settings.names.input_names}:
            with suppress(InputError):  # the sheet may hold a new input, as a note
                exchange.read_sheet(run, campaign.sheet, accept)
        with _blaming(path):
            run = Run(_updated(run.state, campaign))
    if has_sheet:
        exchange.read_sheet(run, campaign.sheet, accept)
    return run


def _read(saved: Path, campaign: CampaignFile) -> dict[str, Any]:
    try:
        return archive.read(saved)
    except CheckpointError as error:
        if not campaign.sheet.exists():
            raise
        hint = f"If you have no other copy, rename it, and {campaign.sheet} restores the trials."
        raise CheckpointError(f"{error} {hint}") from None


def _note_other_format(sheet: Path, saved: Path) -> None:
    """A spreadsheet offers to save in its own format, which leaves the results in another file."""
    other = sheet.with_suffix(".csv" if workbooks.is_workbook(sheet) else ".xlsx")
    if other.exists() and other.stat().st_mtime > saved.stat().st_mtime:
        warn(
            f"{other} was saved since the last round, but only {sheet} is read. If your results "
            f'are there, put sheet = "{other.name}" at the top of the TOML file.'
        )


def _updated(old: RunState, campaign: CampaignFile) -> RunState:
    question: Any = campaign.question
    past = {k: x for k, x in campaign.past.items() if k not in old.settings.names.input_names}
    ranges = [k for k, x in (question.bounds or {}).items() if not hasattr(x, "levels")]
    numeric = [*question.maximize, *(k for c in question.constraints for k in c.weights), *ranges]
    numeric += limited_by(question)
    return restated(_with_numbers(old, numeric), question, past)


def _with_numbers(state: RunState, keys: list[str]) -> RunState:
    """A sheet's notes are kept as they were typed, until one becomes an input or an output."""
    record = state.record
    for key in keys:
        marks, changes = numbers.decimal_marks(t.results.get(key) for t in record.trials), []
        for number, trial in enumerate(record.trials):
            if isinstance(cell := trial.results.get(key), str):
                with suppress(ValueError):  # the update then names it
                    results = trial.results | {key: numbers.as_number(cell, marks)}
                    changes.append((number, replace(trial, results=results)))
        record = record.with_trials(changes)
    return replace(state, record=record)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@contextmanager
def _as_notes() -> Iterator[None]:
    """Print each warning once, as a sentence and not as a line of code."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := str(message).translate(IN_ASCII)) not in seen:
            print(f"Note: {text}")
        seen.add(text)

    with warnings.catch_warnings(action="always", category=EpalWarning):
        warnings.showwarning = show
        yield
