"""What programs written against a release may rely on. The fixture only ever grows."""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import pytest
import torch
from helpers import UNIT_2D, assert_promise, grid, points, smooth_model, two_bowls

from botorch_epal import AdaptiveEpsilonPAL, Status, certify, find_pareto_set, qEpsilonPAL
from botorch_epal.benchmarks import cli

FIXTURE = Path(__file__).parent / "fixtures" / "released_interface.json"
MODULES = ["", ".ax", ".benchmarks", ".exceptions", ".metrics", ".plotting", ".theory"]
OPTIONS = {
    "epsilon": 0.1,
    "delta": 0.1,
    "method": "posterior",
    "max_depth": 12,
    "max_cells": 500,
    "maximize": True,
    "ref_point": [-2, -2],
    "objective": lambda Y: Y,
    "constraints": [lambda Y: Y[..., 0] - 1],
    "constraint_tolerance": 0.1,
    "inequality_constraints": [([0], [1], 0)],
    "choices": None,
    "discrete_dims": {0: [0, 0.5, 1]},
    "cat_dims": None,
    "seed": 1,
}


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe():
    """Each public name, with its parameters if it has any."""
    found, objects = {}, {"Cells": type(AdaptiveEpsilonPAL(UNIT_2D).result().cells)}
    for suffix in MODULES:
        module = importlib.import_module("botorch_epal" + suffix)
        objects |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for name, value in objects.items():
        found[name] = parameters(value) if inspect.isfunction(value) else []
        if not inspect.isclass(value):
            continue
        members = [*vars(value), *getattr(value, "__members__", ())]
        if dataclasses.is_dataclass(value):
            members += [field.name for field in dataclasses.fields(value)]
        is_made_by_users = not name.endswith(("Cells", "ParetoResult"))
        for member in members:
            if not member.startswith("_") or (member == "__init__" and is_made_by_users):
                item = getattr(value, member, None)
                is_code = inspect.isfunction(item) or inspect.ismethod(item)
                found[f"{name}.{member}"] = parameters(item) if is_code else []
    return found


def test_released_names_and_signatures_remain():
    now = describe()
    for name, released in json.loads(FIXTURE.read_text()).items():
        assert name in now
        # A parameter that was required may have gained a default.
        required = [p[0] for p in released if p[2] is None]
        now[name] = [[*p[:2], None if p[0] in required else p[2]] for p in now[name]]
        assert all(parameter in now[name] for parameter in released), name
        positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        added = [p for p in now[name] if p not in released and not p[1].startswith("VAR")]
        assert all(default is not None for _, _, default in added), name


def test_released_flags_remain():
    flags = (
        "bench --problems ZDT1 --methods epal --seeds 1 --budget 9 --no-stop --device cpu "
        "--workers 1 --threads 1 --output out --suite phases --cells 10"
    )
    assert cli._parser().parse_args(flags.split()).budget == 9


def test_released_options_work_in_all_four_ways_in():
    X = points(12, 2)
    model = smooth_model(X, two_bowls(X))
    results = [
        find_pareto_set(two_bowls, UNIT_2D, max_evals=8, **OPTIONS),
        AdaptiveEpsilonPAL(UNIT_2D, **OPTIONS).result(),
        certify(model, UNIT_2D, **OPTIONS),
        qEpsilonPAL(model, UNIT_2D, **OPTIONS).result,
    ]
    assert [result.delta for result in results] == [0.1] * 4


@pytest.mark.parametrize("q", [1, 4])
def test_a_program_written_for_the_release(q, tmp_path):
    optimizer = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.03, noise_std=0, seed=0)
    while not optimizer.done:
        X = optimizer.ask(q=q)
        optimizer.tell(X, two_bowls(X))
    optimizer.save(tmp_path / "run.npz")
    result = AdaptiveEpsilonPAL.load(tmp_path / "run.npz").result()
    assert result.status == Status.converged == "converged" and result.caveats == ()
    assert torch.equal(result.history[-1], result.certified_epsilon)
    for rows in (result, result.shortlist()):
        assert rows.Y.shape == rows.lower.shape == rows.upper.shape == (len(rows.X), 2)
        assert_promise(two_bowls(rows.X), two_bowls(grid(2)), rows.certified_epsilon)
    assert qEpsilonPAL(optimizer.model, UNIT_2D, epsilon=0.03).propose(q=4).shape == (4, 2)
    assert certify(optimizer.model, UNIT_2D, epsilon=0.03).converged
    early = AdaptiveEpsilonPAL(UNIT_2D).result()
    assert early.caveats and all(isinstance(caveat, str) for caveat in early.caveats)
