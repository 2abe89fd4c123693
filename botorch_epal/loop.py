"""The whole loop: evaluate until the promise holds or the budget ends."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from botorch_epal.campaign.evaluation.driver import Driver
from botorch_epal.campaign.evaluation.functions import as_functions
from botorch_epal.campaign.evaluation.workers import Workers
from botorch_epal.campaign.io import archive
from botorch_epal.campaign.io.resuming import resumed
from botorch_epal.campaign.question.inputs import Numbers, as_count
from botorch_epal.campaign.question.question import explains_options
from botorch_epal.campaign.question.stating import question_of
from botorch_epal.campaign.run import Run
from botorch_epal.campaign.trials import parts
from botorch_epal.engine.utils.progress import showing_progress
from botorch_epal.exceptions import InputError, warn
from botorch_epal.optimizer import RescuedRun
from botorch_epal.result import ParetoResult
from botorch_epal.results.assembly import result_of


class _Default(int):
    """A number that the user did not choose."""


MAX_EVALS = _Default(200)
# Cheap measurements are many, so a budget in cost allows this many times as many by default.
CHEAP_GROWTH = 10


@explains_options(without=["max_evals"])
def find_pareto_set(
    f: Callable[..., Numbers] | Mapping[Any, Callable[..., Any]] | Sequence[Callable[..., Any]],
    bounds: Numbers | None = None,
    *,
    max_evals: int = MAX_EVALS,
    max_cost: float | None = None,
    q: int = 1,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
    **options: Any,
) -> ParetoResult:
    """Evaluate `f` until the Pareto set or the preferred design is certified, within a budget.

    Whatever ends the run early, Ctrl-C included, is raised with an `optimizer` attribute: the
    `AdaptiveEpsilonPAL` that holds every finished evaluation.

    Args:
        f: Maps `n x d` to `n x m`. In a named run it takes one design as keyword arguments, and
            returns a dict. NaN means not measured. With `costs` it may be a dict or a list of
            functions with the same keys, each of which returns only its own outputs.
        max_evals: The budget that the run plans for, which counts evaluations in a checkpoint too.
            Default 200. With `costs` or `fidelity_cost`, the default is 2,000, within the cost of
            200 whole ones.
        max_cost: A budget in the units of `costs`, which is never passed. Without those, a whole
            evaluation at the target costs 1, times any `fidelity_cost`. Default None.
        q: Designs in each step, or with an executor, evaluations in flight. Default 1.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, which runs each evaluation as
            a task. Default None.
        checkpoint: A file that is written after every result, and resumed from. `epsilon` and
            `delta` may differ from those that it was written under. Default None.
        timeout: Seconds from its start after which an evaluation on an executor counts as failed.
            Default None.
        progress: Whether to show a bar. By default, only in terminals and notebooks.
    """
    if max_cost is not None and not (isinstance(max_cost, numbers.Real) and float(max_cost) >= 0):
        raise InputError(f"max_cost must be a number that is not negative, got {max_cost!r}.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a concurrent.futures.Executor, got {executor!r}.")
    if timeout is not None and not (isinstance(timeout, numbers.Real) and float(timeout) > 0):
        raise InputError(f"timeout must be a positive number of seconds, got {timeout!r}.")
    if timeout is not None and executor is None:
        raise InputError("timeout needs an executor: a call in this thread can't be left behind.")
    if executor is not None and options.get("shared"):
        raise InputError("shared needs whole batches, but an executor takes one design at a time.")
    is_default = max_evals is MAX_EVALS
    max_evals = as_count("max_evals", max_evals, 0)
    q = as_count("q", q, 1)
    question, budget = question_of(bounds=bounds, **options), max_cost
    path = None if checkpoint is None else Path(checkpoint).absolute()  # `f` may change folder
    with nullcontext() if path is None else archive.claimed(path):
        run = Run(resumed(question, path)) if path and path.exists() else Run.of(question)
        settings, hidden = run.settings, None if progress is None else not progress
        functions = as_functions(f, settings)
        if is_default and (settings.costs or settings.fidelity_cost):
            budget = max_evals * parts.whole_cost(settings) if budget is None else budget
            max_evals *= CHEAP_GROWTH
        budget = math.inf if budget is None else float(budget)
        bar = tqdm(total=max_evals, initial=run.num_evals, disable=hidden, unit="eval")
        with bar, showing_progress(False):  # that bar is enough
            driver = Driver(run, functions, max_evals, budget, path, bar)
            driver.save()  # a path that can't be written fails before any evaluation
            try:
                if executor is None:
                    driver.in_turn(q)
                else:
                    driver.in_parallel(q, Workers(executor, timeout or math.inf))
                return _finish(driver)
            except BaseException as error:
                vars(error).update(optimizer=RescuedRun(run), unrecorded=driver.unrecorded)
                error.add_note(
                    f"The {run.num_evals} recorded evaluations are in this error's .optimizer, and "
                    f"{len(driver.unrecorded)} rejected (X, Y) pairs in its .unrecorded."
                )
                raise


def _finish(driver: Driver) -> ParetoResult:
    run = driver.run
    run.note_step()
    if not run.is_done:
        is_spent = run.num_evals >= driver.max_evals or run.state.is_out_of_budget
        run.state = replace(run.state, is_out_of_budget=is_spent)
        if not is_spent:
            warn(
                f"The run ended after {run.num_evals} evaluations, with budget left, because it "
                "found no legal design that was worth evaluating. Check the constraints on inputs."
            )
    driver.save()
    driver.show_progress()
    return result_of(run, driver.max_evals)
