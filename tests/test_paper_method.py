import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.test_functions import BraninCurrin
from helpers import UNIT_1D, assert_promise, double, grid, noisy, two_bowls
from reference import Algorithm1

from botorch_epal import AdaptiveEpsilonPAL, find_pareto_set, metrics
from botorch_epal.benchmarks.priors import KnownPrior, PriorDraw
from botorch_epal.benchmarks.problems import instantiate
from botorch_epal.engine.methods.paper.certificate import PaperCertificate
from botorch_epal.engine.registry import METHODS
from botorch_epal.exceptions import ModelCheckWarning


@pytest.mark.parametrize(
    ("d", "variances", "lengthscales", "limit"),
    [
        (1, (0.5, 0.1), (0.1, 0.06), 6),
        (1, (0.02, 0.01), (8.0, 6.0), None),
        (2, (0.5, 0.3, 0.2), (0.9, 0.7, 1.0), 6),
        (1, (0.1,) * 4, (1.0, 2.0, 3.0, 0.8), 7),
    ],
)
def test_equals_the_literal_algorithm_round_for_round(
    monkeypatch, d, variances, lengthscales, limit
):
    literal = Algorithm1(d, variances, lengthscales, 0.01, 0.05, 0.05, limit)
    verdicts = []

    class Compared(PaperCertificate):
        def __init__(self, *args):
            super().__init__(*args, one_at_a_time=True)

        def round(self):
            refined = super().round()
            verdicts.append(literal.round())
            assert refined == (isinstance(verdicts[-1], str) and verdicts[-1] == "refined")
            for column in ("low", "high", "lower", "upper", "decided"):
                expected = np.array([getattr(node, column) for node in literal.nodes])
                np.testing.assert_allclose(getattr(self._nodes, column), expected, atol=1e-7)
            return refined

    monkeypatch.setitem(METHODS, "paper", replace(METHODS["paper"], certifier=Compared))
    scales = double(variances).sqrt().diag()
    f = noisy(PriorDraw.sample(np.random.default_rng(0), d, lengthscales, math.inf, scales), 0.01)
    run = AdaptiveEpsilonPAL(
        UNIT_1D.repeat(1, d),
        epsilon=[0.05] * len(variances),
        method="paper",
        max_depth=limit,
        model=KnownPrior(variances, lengthscales, 0.01),
        num_initial=0,
    )
    while len(X := run.ask()) and not isinstance(verdicts[-1], str):
        np.testing.assert_allclose(X[0], verdicts[-1])
        Y = f(X)
        run.tell(X, Y)
        literal.observe(X.numpy(), Y.numpy())
    assert verdicts[-1] == "done" and len(verdicts) > 40 and len(literal.X) > 2


@pytest.mark.parametrize(("limit", "scores"), [(10, (99, 98, 97, 64)), (None, (98, 97, 97, 78))])
def test_the_papers_experiment(limit, scores):
    problem = instantiate("paper", seed=1)
    result = find_pareto_set(
        problem.noisy(1),
        problem.bounds,
        epsilon=0.05,
        method="paper",
        max_depth=limit,
        model=problem.model,
        num_initial=0,
        max_evals=400,
    )
    assert result.converged and not result.cells.undecided.any()
    assert result.chance > 0.95  # from an even share of them, if the designs are thousands
    assert (result.cells.upper - result.cells.lower).sum() == pytest.approx(1)
    assert any("centres" in caveat for caveat in result.caveats) == (limit is not None)
    Y = problem.f(result.X)
    for threshold, score in zip((0.05, 0.01, 0.005, 0.001), scores, strict=True):
        ratios = (metrics.accuracy_ratio, metrics.coverage_ratio)
        assert 50 * sum(ratio(Y, problem.front, threshold) for ratio in ratios) >= score
    short = result.shortlist()
    assert len(short.X) < len(result.X)
    assert_promise(problem.f(short.X), problem.front, 0.05)


@pytest.mark.parametrize("model", ["independent", "multitask"])
def test_branin_currin_with_fitted_models_covers_the_centres(model):
    f, epsilon = BraninCurrin(negate=True), double([0.9, 0.2])
    result = find_pareto_set(
        f, f.bounds, epsilon=epsilon, method="paper", max_depth=8, model=model, noise_std=0, seed=0
    )
    assert result.converged
    assert_promise(f(result.X), f(grid(2, 16) * 15 / 16 + 1 / 32), epsilon)


def test_the_cell_cap_ends_the_run_with_a_true_certificate():
    result = find_pareto_set(two_bowls, UNIT_1D, epsilon=0.01, method="paper", max_cells=50, seed=0)
    assert result.status == "max_cells" and len(result.cells) <= 50
    assert result.certified_epsilon.isfinite().all()
    assert_promise(two_bowls(result.X), two_bowls(grid(1)), result.certified_epsilon)


def test_contradicted_boxes_are_reset_with_a_warning():
    prior = KnownPrior((0.5, 0.5), (0.5, 0.5), 0.001)
    run = AdaptiveEpsilonPAL(
        UNIT_1D, epsilon=0.01, method="paper", max_depth=4, model=prior, num_initial=0
    )
    X = run.ask()
    run.tell(X, [[0.0, 0.0]])
    run.withdraw(run.ask())
    run.tell(X, [[1.0, 1.0]])
    with pytest.warns(ModelCheckWarning, match="were reset"):
        result = run.result()
    assert torch.all(result.lower <= result.upper)
    assert any("were reset" in caveat for caveat in result.caveats)
