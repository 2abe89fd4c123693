"""The pictures show the result's own figures."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from helpers import UNIT_1D, UNIT_2D, points, two_bowls

from botorch_epal import AdaptiveEpsilonPAL, find_pareto_set, plotting
from botorch_epal.exceptions import InputError
from botorch_epal.result import printed

SPACES = [{"bounds": UNIT_1D}, {"bounds": UNIT_2D}, {"choices": points(30, 2)}]


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def result_after(max_evals, m, space):
    def f(X):
        return torch.cat([two_bowls(X), X], dim=-1)[:, :m]

    return find_pareto_set(f, **space, max_evals=max_evals, max_cells=200, seed=0)


def drawn(ax):
    ax.figure.canvas.draw()
    return {line.get_label(): line.get_xydata() for line in ax.lines}


@pytest.mark.parametrize("m, space", [(2, SPACES[0]), (3, SPACES[1]), (2, SPACES[2])])
def test_an_unfinished_result(m, space):
    result = result_after(9, m, space)
    shown, front = printed(result), drawn(plotting.plot_front(result, objectives=(1, 0)))
    assert front["estimated front"] == pytest.approx(result.Y[:, [1, 0]].numpy())
    assert front["trials"] == pytest.approx(result.train_Y[:, [1, 0]].numpy())
    assert front["shortlist, with intervals"] == pytest.approx(shown.Y[:, [1, 0]].numpy())
    assert len(plotting.plot_front(result).child_axes) == (3 if m == 3 else 0)
    history = plotting.plot_history(result).lines[0].get_xydata()
    ratio = float((shown.certified_epsilon / result.epsilon).max())
    assert history[:, 0].tolist() == result.history_evals.tolist() and history[
        -1, 1
    ] == pytest.approx(ratio)
    measured = drawn(plotting.plot_cells(result))["measured"][:, : result.X.shape[-1]]
    assert np.allclose(measured, result.train_X)


@pytest.mark.parametrize("space", SPACES)
def test_a_result_with_no_model(space):
    empty, early = (result_after(n, 2, space) for n in (0, 2))
    assert [x.get_text() for x in plotting.plot_front(empty).texts] == ["No designs to show"]
    assert [x.get_text() for x in plotting.plot_history(early).texts] == [
        "Nothing is certified yet"
    ]
    assert drawn(plotting.plot_front(early))["trials"] == pytest.approx(early.train_Y.numpy())
    assert not len(drawn(plotting.plot_cells(empty))["measured"])


def test_cells_of_three_inputs_are_drawn_in_pairs_or_as_chosen():
    result = AdaptiveEpsilonPAL(UNIT_1D.repeat(1, 3)).result()
    assert len(plotting.plot_cells(result).child_axes) == 3
    chosen = plotting.plot_cells(result, ax := plt.subplots()[1], inputs=(2, 0))
    assert chosen is ax and (chosen.get_xlabel(), chosen.get_ylabel()) == ("x2", "x0")
    with pytest.raises(InputError, match="inputs"):
        plotting.plot_cells(result, inputs=(0, 1, 2))
