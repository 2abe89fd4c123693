"""The one way from a `Question` to tensors."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model

from botorch_epal.campaign.names.columns import Column
from botorch_epal.campaign.names.names import Names, generated
from botorch_epal.campaign.question import naming
from botorch_epal.campaign.question.earlier import as_earlier
from botorch_epal.campaign.question.goal import goal_fields
from botorch_epal.campaign.question.inputs import as_count, as_delta
from botorch_epal.campaign.question.objectives import check_functions
from botorch_epal.campaign.question.prefer import read_prefer
from botorch_epal.campaign.question.question import Question
from botorch_epal.campaign.question.settings import Settings
from botorch_epal.campaign.question.space import space_fields
from botorch_epal.engine.registry import (
    DEFAULT_METHOD,
    METHODS,
    POLICIES,
    default_method,
    method_for,
)
from botorch_epal.engine.spaces.pool import Pool
from botorch_epal.exceptions import InputError, warn


def settings_of(question: Question, seen: Names | None = None) -> Settings:
    """Compile a question that was just stated, and refuse it now if it can't be answered.

    What was left to chance or to a file is written into the settings' own copy of the question,
    so that the run stays the same when it is loaded: the seed, `num_initial` and `earlier`.
    """
    if question.seed is None:
        question = replace(question, seed=int(np.random.default_rng().integers(2**31)))
    settings = compiled(question, seen)
    if question.method is None:
        method_for(DEFAULT_METHOD, settings.delta)  # which warns if it can't take this δ
    earlier = as_earlier(question.earlier, settings.names, settings.target_fidelities)
    count = settings.default_num_initial if question.num_initial is None else settings.num_initial
    question = replace(question, num_initial=count)
    settings = settings.replaced(question=question, num_initial=count).with_earlier(earlier)
    _check(settings)
    return settings


def compiled(question: Question, seen: Names | None) -> Settings:
    """It builds no space and evaluates no cost, so a run can be read without its functions."""
    check_functions(question.objective, question.constraints)
    names = naming.names_of(question, seen)
    space, names = space_fields(question, names), naming.with_former_levels(names, seen)
    return Settings(
        question=question,
        names=names,
        **space,
        **goal_fields(question, names),
        objective=question.objective,
        constraints=list(question.constraints or ()),
        known=dict(question.known or {}),
        prefer=read_prefer(question.prefer),
        delta=as_delta(question.delta),
        method=_method(question),
        policy=_among("policy", question.policy, POLICIES),
        confirm=_flag("confirm", question.confirm),
        repeats=_flag("repeats", question.repeats),
        max_depth=_count("max_depth", question.max_depth, 0, None),
        # About 2 GB, allowing for the copies that a round makes of each cell's columns.
        max_cells=_count(
            "max_cells", question.max_cells, 1, min(10**6, 10**9 // (128 * names.d + 640))
        ),
        seed=_count("seed", question.seed, 0, 0),
        model=_model(question),
        max_evals=_count("max_evals", question.max_evals, 1, None),
        num_initial=_count("num_initial", question.num_initial, 0, 0),
        earlier=[] if question.earlier is None else question.earlier,  # read by `settings_of`
    )


def having_seen(settings: Settings, **shown: list[Hashable]) -> Settings:
    """The settings once a result has shown the names of `inputs`, `outputs` or `objectives`."""
    names = settings.names
    fields: dict[str, Any] = shown | {"generated": names.generated - shown.keys()}
    if "inputs" in shown:
        fields["inputs"] = list(map(Column, shown["inputs"]))
    for part in shown.keys() & names.generated if settings.earlier else ():
        old = generated("x" if part == "inputs" else "y", len(shown[part]))
        earlier = [x.renamed(dict(zip(old, shown[part], strict=True))) for x in settings.earlier]
        settings = settings.with_earlier(earlier)
    return _under(settings, replace(names, **fields))


def with_num_outputs(settings: Settings, k: int) -> Settings:
    """The settings with generated names for `k` outputs, unless they are known."""
    if settings.names.outputs is not None:
        return settings
    labels = generated("y", k)
    return _under(settings, replace(settings.names, outputs=labels, objectives=labels))


def _under(settings: Settings, seen: Names) -> Settings:
    names = naming.with_outputs(settings.question, seen, seen)
    return settings.replaced(names=names, **goal_fields(settings.question, names))


def _count(name: str, value: Any, minimum: int, default: Any) -> Any:
    return default if value is None else as_count(name, value, minimum)


def _flag(name: str, value: Any) -> bool:
    if value not in (True, False, None):
        raise InputError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def _among(name: str, value: Any, known: Sequence[str] | dict[str, Any]) -> Any:
    if value not in (*known, None):
        raise InputError(f"{name} must be one of {', '.join(map(repr, known))}; got {value!r}.")
    return value


def _method(question: Question) -> str:
    method = _among("method", question.method, METHODS) or default_method(question.delta)
    if question.delta < (least := METHODS[method].min_delta):
        raise InputError(
            f"method={method!r} needs a delta of at least {least}, got {question.delta}: it draws "
            "50 / delta paths. method='posterior' takes any delta."
        )
    for option in METHODS[method].lacks:
        if getattr(question, option) is not None:
            raise InputError(f"method={method!r} has no {option}. Use the default method.")
    return method


def _model(question: Question) -> Any:
    if isinstance(model := question.model, Model):
        raise InputError(
            "model must be a function (train_X, train_Y) -> Model, got a "
            f"{type(model).__name__}. For a fitted model use qEpsilonPAL or certify."
        )
    if not callable(model) and model not in ("independent", "multitask"):
        raise InputError(f"model must be 'independent', 'multitask' or a callable, got {model!r}.")
    return model


def _check(settings: Settings) -> None:
    """An empty space or a failing function is an error now, and not at the first step."""
    _ = settings.space, settings.cost_factor
    if callable(settings.model) and settings.earlier:
        raise InputError("earlier teaches the default model, so it can't go with your own model=.")
    if callable(settings.model) and settings.known:
        raise InputError("known is part of the default model, so it can't go with your own model=.")
    for formula in filter(callable, settings.exact_outputs.values()):
        space = settings.model_space  # `random` has corners, where a formula fails first
        formula(
            space.rows if isinstance(space, Pool) else space.random(256, np.random.default_rng(0))
        )
    if (outputs := settings.names.outputs) is not None:
        settings.criteria(len(outputs))
    if (fidelities := settings.fidelities) and (factor := settings.cost_factor):
        sites = fidelities.versions(settings.probes).flatten(0, 1)
        if not factor(sites[fidelities.space.contains(sites)])[0].any():
            raise InputError("fidelity_cost must be above 0 at the target.")
    (low, high), dtype = settings.bounds, settings.dtype
    steps = (high - low) / (settings.bounds.abs().amax(0) * torch.finfo(dtype).eps)
    if settings.choices is None and len(coarse := ((steps > 0) & (steps < 1000)).nonzero()):
        warn(
            f"In {dtype}, input {int(coarse[0])} has only about {float(steps[coarse[0]]):.0f} "
            "values between its bounds. Use float64 for more precision, or shift the input."
        )
