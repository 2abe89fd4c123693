"""Whole objects, as each release pickled them."""

import copy
import functools
import lzma
import math
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch
from fixtures.make_pickles import bowls
from helpers import UNIT_1D, grid

from botorch_epal import AdaptiveEpsilonPAL, Real, certify, plotting
from botorch_epal.exceptions import InputError

FIXTURES = Path(__file__).parent / "fixtures"
CASES = [
    (release, name)
    for release in ("7978e77", "e521312", "ab8ac65")
    for name in ("box", "paper", "named")
    if (release, name) != ("7978e77", "named")
]


@functools.cache
def opened(release):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(FIXTURES)  # for the functions of the pickling program
        return pickle.loads(lzma.decompress((FIXTURES / f"pickles_{release}.pkl.xz").read_bytes()))


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_run_keeps_its_trials_and_its_question_and_goes_on(release, name):
    run, train_Y = opened(release)[name], opened(release)[f"{name} figures"][2]
    assert run.trials().state.tolist() == ["done"] * len(train_Y) + ["pending"]
    result = pickle.loads(pickle.dumps(run)).result()
    assert torch.equal(result.train_Y, train_Y) and result.epsilon.tolist() == [0.2, 0.2]
    assert len(result.constraint_tolerance) == (name == "named")
    assert len(copy.deepcopy(run).ask(1)) == 1


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_result_keeps_its_figures_and_says_what_it_lacks(release, name):
    result = pickle.loads(pickle.dumps(opened(release)[f"{name} result"]))
    X, certified, train_Y = opened(release)[f"{name} figures"]
    assert torch.equal(result.X, X) and torch.equal(result.certified_epsilon, certified)
    assert X.any() and len(result.to_frame()) == len(X) and len(result.trials()) >= len(train_Y)
    goal = "gain (higher) within 0.2, waste (lower)" if name == "named" else "(lower) within 0.2, "
    assert goal in repr(result) and "earlier release" in repr(result)
    assert plotting.plot_front(result).has_data()
    plt.close("all")
    with pytest.raises(InputError, match="earlier release"):
        result.importance()


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_result_can_still_be_shortened(release, name):
    result = opened(release)[f"{name} result"]
    assert len(repr(result).splitlines()) < 30 and len(result.shortlist().X) <= 3
    short, is_by_paths = result.shortlist(2), release != "7978e77" and name != "paper"
    assert len(short.X) == len(short.to_frame()) == 2 and math.isnan(short.chance)
    assert short.delta == result.delta * (2 if is_by_paths else 1)
    assert (short.certified_epsilon >= result.certified_epsilon).all()
    assert (short.certified_epsilon <= result.shortlist(1).certified_epsilon).all()
    if name != "named":
        lead = (bowls(grid(1))[:, None] - bowls(short.X)) * torch.tensor([-1, 1])
        assert (lead <= short.certified_epsilon).all(-1).any(-1).all()
        assert (short.certified_epsilon < 0.3).all()


def test_a_results_trials_make_a_run_again():
    space, result = (opened("ab8ac65")[key] for key in ("space", "named result"))
    assert space["x"] == Real(0.01, 1, log=True) == opened("e521312")["space"]["x"]
    run = AdaptiveEpsilonPAL(space, maximize={"gain": True, "waste": False})
    run.tell(result.trials())
    assert run.trials().gain.equals(result.trials().gain)


def test_a_model_and_an_errors_run_open():
    model, error = (opened("ab8ac65")[key] for key in ("model", "error"))
    X = grid(1, 20)
    torch.testing.assert_close(model.posterior(X).mixture_mean, bowls(X), rtol=0, atol=0.02)
    assert certify(model, UNIT_1D, epsilon=0.2).num_evals == 8
    assert error.optimizer.trials().state.tolist()[-1] == "pending"
