import pytest
import torch
from helpers import double, grid

from botorch_epal import metrics
from botorch_epal.engine.methods.dominance import gaps, is_covered, pareto_front, pareto_mask
from botorch_epal.engine.utils.tensors import first_occurrences

CASES = [
    (m, n, levels) for m in (2, 3, 4, 6) for n in (1, 7, 300, 1500) for levels in (3, 40, 10**9)
]


def draw(n, m, levels, seed):
    """Few levels give many ties. Half the rows lie near a plane, where few dominate."""
    Y = torch.randint(levels, (n, m), generator=torch.Generator().manual_seed(seed)).double()
    Y[::2, -1] = m * levels // 2 - Y[::2, :-1].sum(-1)
    return Y


@pytest.mark.parametrize(("m", "n", "levels"), CASES)
def test_queries_equal_brute_force(m, n, levels):
    Y, queries = draw(n, m, levels, 0), draw(n + 3, m, levels, 1)
    beaten = ((Y[:, None] <= Y).all(-1) & (Y[:, None] < Y).any(-1)).any(-1)
    assert torch.equal(pareto_mask(Y), ~beaten)
    assert torch.equal(is_covered(queries, by=Y), (queries[:, None] <= Y).all(-1).any(-1))
    front = pareto_front(Y)
    gap, witness = gaps(queries, front)
    assert torch.equal(gap, (queries[:, None] - Y).amax(-1).amin(-1))
    assert torch.equal(gap, (queries - front[witness]).amax(-1))


@pytest.mark.parametrize("m", [2, 3])
def test_a_front_too_large_for_all_pairs(m):
    Y = draw(200_000, m, 10**9, 0)[::2]
    assert pareto_mask(Y).all()
    assert is_covered(Y - 1, by=Y).all() and not is_covered(Y + 1, by=Y).any()


def test_empty_sets():
    Y = torch.ones(3, 2)
    assert not is_covered(Y, by=Y[:0]).any()
    assert len(pareto_mask(Y[:0])) == 0
    assert gaps(Y, Y[:0])[0].isinf().all()


def test_row_hashes_tell_round_numbers_apart():
    X = (grid(3, 65) - 0.5) * 64
    assert len(first_occurrences(torch.cat([X, -X]))) == len(X)


def test_metrics_on_a_worked_example():
    front, Y = double([[0, 1], [0.5, 0.5], [1, 0]]), [[0, 0.95], [0.2, 0.2]]
    assert metrics.accuracy_ratio(Y, front, 0.1) == 0.5
    assert metrics.accuracy_ratio(Y, front, 0.2) == 1
    assert metrics.coverage_ratio(Y, front, 0.1) == pytest.approx(1 / 3)
    assert metrics.coverage_ratio(Y, front, [0.8, 0.31]) == 1
    assert metrics.epsilon_indicator(Y, front, 0.1) == pytest.approx(8)
    assert metrics.front_mse(Y, front) == pytest.approx((0.0025 + 0.18 + 0.68) / 3)
