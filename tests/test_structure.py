"""The rules that keep the core easy to change."""

import ast
import graphlib
from pathlib import Path

import torch
from helpers import UNIT_2D, two_bowls

import botorch_epal
from botorch_epal import find_pareto_set
from botorch_epal.engine import registry
from botorch_epal.engine.policies.certify import Certify

PACKAGE = Path(botorch_epal.__file__).parent


def test_imports_run_one_way():
    paths = [path for path in PACKAGE.rglob("*.py") if path.stem != "__init__"]
    modules = {".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p for p in paths}
    graph = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                imported = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
                graph[name] |= imported & modules.keys()
    assert "botorch_epal.engine.analysis" in graph["botorch_epal.certification"]
    graphlib.TopologicalSorter(graph).prepare()  # it raises at a cycle, and names it


def test_only_the_registry_knows_the_methods_by_name():
    """Checkpoints and charts use the word "paper" for things of their own."""
    knowing = {
        path.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and node.value in ("paths", "posterior")
        if path.parent.name not in ("benchmarks", "surrogates")
    }
    assert knowing == {"registry.py"}


def test_a_new_policy_is_one_class_and_one_line(monkeypatch):
    class Diagonal(Certify):
        def propose(self, q, X_pending):
            return super().propose(q, X_pending).mean(-1, keepdim=True).expand(-1, 2)

    monkeypatch.setitem(registry.POLICIES, "diagonal", Diagonal)
    X = find_pareto_set(two_bowls, UNIT_2D, epsilon=1e-4, policy="diagonal", max_evals=9).train_X
    assert torch.equal(X[6:8, 0], X[6:8, 1]) and not torch.equal(X[:6, 0], X[:6, 1])
