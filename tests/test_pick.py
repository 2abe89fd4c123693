"""One design from any result, in Python and from the command line."""

from pathlib import Path

import pytest
import torch
from helpers import UNIT_2D, noisy, points, run_steps, smooth_model, two_bowls
from test_next import change, command, fill_in  # noqa: F401
from test_prefer import AIM, EPSILON, EXACT, NAMED, SPACE, WORTHS, assert_best, react

from botorch_epal import AdaptiveEpsilonPAL, certify, cli, find_pareto_set


@pytest.fixture(scope="module")
def finished():
    return find_pareto_set(two_bowls, UNIT_2D, q=3, **EXACT)


@pytest.fixture(scope="module")
def unfinished():
    run = AdaptiveEpsilonPAL(SPACE, **NAMED, epsilon={"yield": 0.01, "waste": 0.01})
    batch = run.ask(9)
    run.tell(batch, [react(**design) for design in batch.to_dict("records")])
    return run.result()


@pytest.mark.parametrize("kind", WORTHS)
def test_a_finished_front_answers_every_preference(finished, kind):
    prefer, worth = WORTHS[kind]
    assert_best(pick := finished.pick(**{} if kind == "balanced" else prefer), worth)
    assert pick.chance > 0.95 and (pick.certified_epsilon <= EPSILON).all()
    assert repr(pick).startswith("Proved")


def test_a_pick_is_what_a_run_with_that_preference_would_return():
    run = run_steps(AdaptiveEpsilonPAL(UNIT_2D, epsilon=EPSILON), noisy(two_bowls, 0.02), 1, q=16)
    pick = run.result().pick(**AIM)
    run.update(prefer=AIM)
    assert torch.equal(pick.X, (result := run.result()).X) and pick.chance == result.chance


def test_an_early_pick_names_its_trial(unfinished):
    pick = unfinished.pick("yield", at_most={"waste": 4})
    trials, (row,) = unfinished.trials(), pick.to_frame().to_dict("records")
    best = trials[trials.waste <= 4]["yield"].idxmax()
    assert not pick.converged and row["measured"] and row["measured_in"] == str(best)
    assert repr(pick).startswith("Not proved") and f"run in trial {best}." in repr(pick)


@pytest.mark.parametrize("seed", range(4))
def test_a_pick_that_is_not_certified_is_measured_or_well_known(seed):
    run = AdaptiveEpsilonPAL(UNIT_2D, epsilon=0.01, seed=seed)
    run.tell(X := points(10 + seed, 2, seed), noisy(two_bowls, 0.002, seed)(X))
    pick = run.result().pick()
    is_narrow = (pick.upper - pick.lower).max() < 0.025
    assert pick.evaluated or is_narrow or pick.certified_epsilon.max() <= 0.01


def test_limits_that_nothing_meets_show_the_nearest(unfinished):
    pick, least = unfinished.pick("yield", at_most={"waste": 1}), unfinished.trials().waste.min()
    assert len(pick.X) == len(pick.to_frame()) == pick.chance == 0
    assert f"{least:.3f}" in repr(pick).split("nearest")[1]


def test_a_front_out_of_reach_offers_one_design():
    result = find_pareto_set(noisy(two_bowls, 0.03), UNIT_2D, epsilon=0.01, q=6, max_evals=12)
    assert "Recommended, for the best balance, aiming at" in repr(result)
    assert 'prefer="balanced"' in repr(result)


@pytest.mark.parametrize("method", ["posterior", "paper", "paths"])
def test_picks_from_a_users_model(method):
    X = points(60, 2)
    options = {"epsilon": EPSILON, "method": method, "max_cells": 2000}
    pick = certify(smooth_model(X, two_bowls(X)), UNIT_2D, **options).pick(**AIM)
    worth = WORTHS["aim"][1]
    regret = worth(two_bowls(points(4096, 2)), 0).max() - worth(two_bowls(pick.X), 0)
    assert regret * EPSILON <= pick.certified_epsilon.min() < 10 * EPSILON


def test_without_a_model_the_best_trial_is_picked():
    run = AdaptiveEpsilonPAL(SPACE, **NAMED)
    assert len(run.result().pick().X) == 0
    batch = run.ask(3)
    run.tell(batch, [react(**design) for design in batch.to_dict("records")])
    pick = run.result().pick("waste")
    assert pick.to_frame().waste.tolist() == [run.trials().waste.min()] and not pick.converged


def test_the_command_reads_the_sheet_and_changes_no_file(command, capsys):  # noqa: F811
    command(12)
    fill_in()
    before = {path: path.read_bytes() for path in Path().glob("campaign*")}
    cli.main(["pick", "campaign.toml", "--best", "yield", "--at-most", "waste=5"])
    text = capsys.readouterr().out
    assert "after 12 experiments" in text and "highest yield, with waste at most 5" in text
    cli.main(["pick", "campaign.toml", "--aim", "yield=90,waste=3"])
    assert "aiming at yield 90 and waste 3" in capsys.readouterr().out
    cli.main(["pick", "campaign.toml", "--weights", "yield=1", "waste=0.2"])
    assert "1 * yield - 0.2 * waste" in capsys.readouterr().out
    assert before == {path: path.read_bytes() for path in Path().glob("campaign*")}
    for wrong, words in ((["--best", "yeild"], "'yield'"), (["--at-most", "5"], "NAME=NUMBER")):
        with pytest.raises(SystemExit) as error:
            cli.main(["pick", "campaign.toml", *wrong])
        assert words in f"{error.value}{capsys.readouterr().err}"


def test_a_campaign_file_states_a_preference_and_a_budget(command):  # noqa: F811
    change("# max_evals = 48", "seed = 0\nmax_evals = 60")
    for line in ("[prefer]", 'best = "yield"', "at_most = { waste = 5 }"):
        change(f"# {line}", line)
    for _ in range(16):
        if "Finished" in (text := command(4)):
            break
        fill_in()
    assert "Finished: converged" in text and "one design, the highest yield" in text
    (row,) = AdaptiveEpsilonPAL.load("campaign.npz").result().to_frame().to_dict("records")
    assert 80 <= row["temperature"] <= 100 and row["hours"] in (3, 4)
    assert "one design, the highest yield" in Path("campaign.html").read_text(encoding="utf-8")
