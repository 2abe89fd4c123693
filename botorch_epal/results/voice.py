"""What a reader is told to do, in the terms of the way in that they use."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace

from botorch_epal.engine.utils.caveat import Kind


@dataclass(frozen=True)
class Voice:
    unit: str  # what one trial is called
    to_get_more: str
    to_report: str  # the results of pending trials
    to_raise_budget: str
    to_prefer: str
    to_prove_pick: str
    remedies: Mapping[Kind, str]  # for caveats
    file: str | None = None  # that `botorch-epal pick` takes, if the reader uses the command


PYTHON = Voice(
    unit="evaluation",
    to_get_more="ask() gives the next designs, and find_pareto_set goes on from its checkpoint.",
    to_report="Evaluate what is pending, and tell the results.",
    to_raise_budget="To go on, raise max_evals or max_cost.",
    to_prefer='Pass prefer="balanced", or one such as {"best": NAME, "at_most": {NAME: VALUE}}.',
    to_prove_pick="To prove it, go on with this as the run's prefer.",
    remedies={
        Kind.failed_check: "Check noise_std, transform a skewed output, or use a rougher kernel.",
        Kind.suspect_result: "If that is a mistake, remove(trials=...) takes it back.",
        Kind.failing_region: "result.cells.failed marks it.",
        Kind.unread_output: "If you skipped those measurements on purpose, pass costs.",
        Kind.ref_point: "Check ref_point.",
        Kind.single_fit: "method='posterior' has room for that.",
    },
)
# A loop of the user's own, which has a model and no trials.
LOOP = replace(
    PYTHON,
    to_get_more="qEpsilonPAL proposes the next designs.",
    remedies={
        **PYTHON.remedies,
        Kind.suspect_result: "If that is a mistake, fit the model without it.",
    },
)
STUDY = replace(
    PYTHON,
    unit="trial",
    to_get_more="study.optimize runs more.",
    to_report="Let the running trials finish.",
    to_raise_budget="To go on, raise max_evals.",
    remedies={
        **PYTHON.remedies,
        Kind.suspect_result: "If that is a mistake, go on in a study without that trial.",
    },
)


def of_campaign(file: str, sheet: str) -> Voice:
    """For a reader who has a TOML file and a sheet of these names, and no Python."""
    return Voice(
        unit="experiment",
        to_get_more=f"To get the next 8, run: botorch-epal next {shlex.quote(file)} -q 8",
        to_report=f"Type the results into {sheet}, and run botorch-epal next again.",
        to_raise_budget=f"To go on, raise max_evals in {file}.",
        to_prefer=f"Say which in a [prefer] table of {file}.",
        to_prove_pick=f"To prove it, put this in a [prefer] table of {file}, and go on.",
        remedies={
            Kind.failed_check: f"Look for a mistyped cell in {sheet}. If {file} gives a noise, "
            "check that it is not too small.",
            Kind.suspect_result: f"If that is a mistake, correct the cell in {sheet}, or set that "
            "row's state to removed.",
            Kind.unread_output: f"Fill in those cells of {sheet}. If you skip them on purpose, "
            f"give each output a cost in {file}.",
            Kind.ref_point: f"Check each reference in {file}.",
        },
        file=file,
    )
