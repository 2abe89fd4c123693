"""The whole loop: evaluate until the promise holds or the budget ends."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import nullcontext
from pathlib import Path
from typing import Unpack

from tqdm.auto import tqdm

from botorch_epal.exceptions import CheckpointError, InputError
from botorch_epal.models.fitter import ModelFactory
from botorch_epal.optimizer import AdaptiveEpsilonPAL
from botorch_epal.options import manual
from botorch_epal.options.inputs import Numbers, as_count
from botorch_epal.options.settings import Options
from botorch_epal.result import ParetoResult
from botorch_epal.run.driver import Driver
from botorch_epal.storage import archive
from botorch_epal.storage import checkpoint as checkpoints


@manual.explains(manual.MODELING, manual.OPTIONS)
def find_pareto_set(
    f: Callable[..., Numbers],
    bounds: Numbers | None = None,
    *,
    max_evals: int = 200,
    q: int = 1,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    model: str | ModelFactory = "independent",
    num_initial: int | None = None,
    noise_std: Numbers | None = None,
    **options: Unpack[Options],
) -> ParetoResult:
    """Evaluate `f` until an ε-accurate Pareto set is certified, or `max_evals` are spent.

    Whatever ends the run early, Ctrl-C included, is raised with an `optimizer` attribute: the
    `AdaptiveEpsilonPAL` that holds every finished evaluation.

    Args:
        f: Maps `n x d` to `n x m`. In a named run it takes one design as keyword arguments, and
            returns a dict. NaN means not measured.
        max_evals: The budget, which counts evaluations in a checkpoint too. Default 200.
        q: Designs in each step, or with an executor, evaluations in flight. Default 1.
        executor: A `concurrent.futures.Executor` that runs each evaluation as a task. Default None.
        checkpoint: A file that is written after every result, and resumed from. Default None.
        timeout: Seconds after which an evaluation on an executor counts as failed. Default None.
        progress: Whether to show a bar. By default, only in terminals and notebooks.
    """
    if not callable(f):
        raise InputError(f"f must be callable, got {f!r}.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, got {executor!r}.")
    if timeout is not None and not (isinstance(timeout, numbers.Real) and float(timeout) > 0):
        raise InputError(f"timeout must be a positive number of seconds, got {timeout!r}.")
    if timeout is not None and executor is None:
        raise InputError("timeout needs an executor: a call in this thread can't be left behind.")
    max_evals, q = as_count("max_evals", max_evals, 0), as_count("q", q, 1)
    optimizer = AdaptiveEpsilonPAL(
        bounds, model=model, num_initial=num_initial, noise_std=noise_std, **options
    )
    with nullcontext() if checkpoint is None else archive.claimed(checkpoint):
        if checkpoint is not None:
            if Path(checkpoint).exists():
                optimizer = _resume(optimizer, checkpoint, options)
            optimizer.save(checkpoint)  # a path that can't be written fails before any evaluation
        hidden = None if progress is None else not progress
        initial = len(optimizer._state.data)
        with tqdm(total=max_evals, initial=initial, disable=hidden, unit="eval") as bar:
            driver = Driver(optimizer, f, max_evals, checkpoint, bar)
            try:
                if executor is None:
                    driver.in_turn(q)
                else:
                    driver.in_parallel(q, executor, timeout or math.inf)
                driver.show_progress()
                return optimizer._result(out_of_budget=True)
            except BaseException as error:
                vars(error).update(optimizer=optimizer, unrecorded=driver.unrecorded)
                error.add_note(
                    f"The {len(optimizer._state.data)} recorded evaluations are in this error's "
                    f".optimizer, and {len(driver.unrecorded)} rejected (X, Y) pairs in its "
                    ".unrecorded."
                )
                raise


def _resume(
    fresh: AdaptiveEpsilonPAL, path: str | os.PathLike[str], options: Options
) -> AdaptiveEpsilonPAL:
    saved, wanted = archive.read(path), fresh.state_dict()
    # A run that ended at the cell cap may go on with a higher one.
    saved["options"]["max_cells"] = wanted["options"]["max_cells"]
    ignored = {name for name in ("method", "seed") if options.get(name) is None}
    # Names that only results show are not known yet, and a run that is not named needs none.
    names = fresh._settings.names
    if not names.is_named and not saved["options"]["names"]["is_named"]:
        ignored.add("names")
    elif names.objectives is None:
        shown = {key: saved["options"]["names"][key] for key in ("outputs", "objectives")}
        wanted["options"]["names"] |= shown
    if changed := checkpoints.differences(
        saved, wanted, sorted(wanted["options"].keys() - ignored)
    ):
        raise CheckpointError(
            f"{path} is a checkpoint of a different problem: its {', '.join(changed)} differ. "
            "It was left as it is. Use the same options, or choose another file."
        )
    modeler = fresh._state.modeler
    return AdaptiveEpsilonPAL.load(
        saved,
        model=None if isinstance(modeler.model, str) else modeler.model,
        objective=options.get("objective"),
        constraints=options.get("constraints") or [],
        nonlinear_inequality_constraints=modeler.settings.curves,
        device=modeler.settings.bounds.device,
    )
