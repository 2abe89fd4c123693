"""A campaign from a TOML file and a sheet, with no Python."""

import os
import re
from pathlib import Path

import pandas as pd
import pytest
from test_record import fine_recipes
from test_sheets import edit, rows_of, save

from botorch_epal import AdaptiveEpsilonPAL, cli

TOML, SHEET = Path("campaign.toml"), Path("campaign.csv")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cli.main(["init"])

    def run(q=8):
        capsys.readouterr()
        cli.main(["next", str(TOML), "-q", str(q)])
        return capsys.readouterr().out

    return run


def change(old, new):
    assert old in TOML.read_text()
    TOML.write_text(TOML.read_text().replace(old, new))


def fill_in(path=SHEET):
    rows = rows_of(path)
    for row in rows:
        heat, hours = float(row["temperature"]), float(row["hours"])
        row |= {"yield": 95 - ((heat - 90) / 8) ** 2 - 30 / hours, "waste": 1 + hours}
    save(path, rows)


def trials():
    return AdaptiveEpsilonPAL.load("campaign.npz").trials()


@pytest.mark.parametrize("sheet", ["campaign.csv", "campaign.xlsx"])
def test_the_example_runs_to_a_stop_and_twice_is_once(command, sheet):
    change('# sheet = "campaign.xlsx"', f'seed = 0\nsheet = "{sheet}"')
    assert "Added trials 0 to 7" in command() and "Added no trials" in command()
    for _ in range(12):
        fill_in(Path(sheet))
        if "Finished" in (text := command()):
            break
    assert "Finished: converged" in text and "10% in waste doesn" in text and "0 pending" in text
    assert len(trials()) == len(rows_of(Path(sheet))) and not list(Path().glob("*kept*"))
    assert len(AdaptiveEpsilonPAL.load("campaign.npz").result().history) > 1
    with pytest.raises(SystemExit):
        cli.main(["init"])


def test_every_commented_line_of_the_example_works(command):
    Path("last_month.csv").write_text(
        "Temperature;hours;solvent;yield\n50;1;DCM;0,5\n90;9;thf;0,9\n"
    )
    text = re.sub(
        r"(?m)^# (?=\[|(?!choices|categories|ignore|past|sheet)\w+ = )", "", TOML.read_text()
    )
    TOML.write_text(text + '[inputs.scale]\nlevels = ["bench", "pilot"]\n')
    command(12)
    sheet = pd.DataFrame(rows_of(SHEET))
    assert (sheet.temperature.astype(float) + 5 * sheet.hours.astype(float)).max() <= 150
    assert ((sheet.buffer != "") == (sheet.solvent == "water")).all()
    assert set(sheet.scale) == {"bench", "pilot"} and sheet.wanted[0] == "yield, purity, waste"


def test_editing_the_file_is_an_update(command):
    command(3)
    fill_in()
    edit(
        SHEET, {i: {"purity": x, "stirring": "300.0"} for i, x in enumerate(["97.50", "96", "90"])}
    )
    command(0)
    change('"THF", ', '"DCM", "THF", ')
    TOML.write_text(
        TOML.read_text()
        + "[outputs.purity]\nat_least = 95\n[inputs.stirring]\nlow = 0\nhigh = 900\n"
    )
    command(1)
    result = AdaptiveEpsilonPAL.load("campaign.npz").result()
    assert (
        result.train_Y[:, 2].tolist() == [97.5, 96, 90] and list(trials().stirring[:3]) == [300] * 3
    )
    change("[outputs.purity]\nat_least = 95\n", "")
    command(1)
    assert AdaptiveEpsilonPAL.load("campaign.npz").result().train_Y.shape == (3, 2)


def test_a_table_of_choices_with_a_known_objective(command):
    recipes = fine_recipes().assign(price=lambda t: t.molar * 10, id=range(18))
    recipes.to_csv("recipes.csv", sep=";", decimal=",", index=False)
    TOML.write_text(
        'choices = "recipes.csv"\nignore = ["id"]\n'
        '[objectives.yield]\ngoal = "maximize"\n[objectives.price]\ngoal = "minimize"\n'
    )
    command(4)
    save(SHEET, [row | {"yield": row["heat"]} for row in rows_of(SHEET)])
    assert "after 4 experiments" in command(2)
    found = trials()
    assert (
        found[["base", "heat", "molar"]].to_numpy().tolist()
        == recipes.loc[found.choice, ["base", "heat", "molar"]].to_numpy().tolist()
    )
    # The lab sorts its recipes, and prices go up. Every trial is still the same recipe.
    recipes = recipes.assign(price=recipes.price * 2)[::-1].reset_index(drop=True)
    recipes.to_csv("recipes.csv", index=False)
    save(SHEET, [row | {"yield": row["heat"]} for row in rows_of(SHEET)])
    assert "Note" not in command(12)
    now, inputs = trials(), ["base", "heat", "molar", "price"]
    assert now[inputs].to_numpy().tolist() == recipes.loc[now.choice, inputs].to_numpy().tolist()
    assert now.price[:6].tolist() == (2 * found.price).tolist()
    assert now.state[:6].eq("done").all() and (now.choice[:6] == 17 - found.choice).all()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (
            "high = 120",
            "hihg = 120",
            "inputs.temperature.hihg is not a known key. The nearest is 'high'",
        ),
        ("high = 120", 'high = "120"', "inputs.temperature.high must be a valid number"),
        ("high = 120", "high = 20", "inputs.temperature: .*lower limit first"),
        ("high = 120", "high = 1,5", r"line \d+"),
        ("high = 120", "high = 120\nseed = 1", "Move it above"),
        ('"minimize"', '"low"', "objectives.waste.goal"),
        ('"10%"', '"ten"', "objectives.waste: epsilon"),
        ("epsilon = 3", "", "objectives.yield.epsilon is missing"),
        ("[0, 100]", "[100, 0]", "objectives.yield: limits"),
        ("# cost = 10 ", "cost = -1 ", "objectives.yield.cost"),
        (
            "# [[constraints]]",
            "[[constraints]]\nweights = { heat = 1 }\nat_most = 1 #",
            r"constraints\[1\].weights.heat",
        ),
        ("[inputs.hours]", "[inputs.time]", "'hours' is missing"),
        ("# earlier", "earlier", "earlier has the file.*last_month.csv"),
    ],
)
def test_an_error_names_the_key_and_changes_nothing(command, capsys, old, new, cause):
    command(2)
    before = SHEET.read_bytes(), Path("campaign.npz").read_bytes()
    change(old, new)
    with pytest.raises(SystemExit):
        command(4)
    assert re.search(f"campaign.toml: .*{cause}", capsys.readouterr().err)
    assert (SHEET.read_bytes(), Path("campaign.npz").read_bytes()) == before


@pytest.mark.parametrize("count", range(4))
def test_a_kill_before_any_write_loses_and_doubles_nothing(command, monkeypatch, count):
    """Files change only by these renames, so they are the moments that can differ."""
    command(2)
    fill_in()
    new = {"temperature": 50, "hours": 2, "solvent": "THF", "yield": 1, "waste": 2}
    save(SHEET, [*rows_of(SHEET), new])
    left, replace = iter(range(count)), os.rename

    def dying(*paths):
        if next(left, None) is None:
            raise KeyboardInterrupt
        replace(*paths)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "rename", dying)
        command(2)
    command(2)
    assert (
        list(trials().state)
        == ["done"] * 3 + ["pending"] * 2
        == [x["state"] for x in rows_of(SHEET)]
    )


def test_a_sheet_restores_a_campaign_whose_checkpoint_is_lost(command):
    command(3)
    fill_in()
    command(2)
    before = trials()
    Path("campaign.npz").unlink()
    command(2)
    pd.testing.assert_frame_equal(trials(), before)


def test_a_damaged_checkpoint_is_restored_with_what_each_trial_wants(command, capsys):
    change("# cost = 10", "cost = 10")
    change("# cost = 1\n", "cost = 1\n")
    command(8)
    before = trials()
    assert before.asked.nunique() == 2
    Path("campaign.npz").write_bytes(b"PK")
    with pytest.raises(SystemExit):
        command(8)
    assert "rename it, and campaign.csv restores" in capsys.readouterr().err
    Path("campaign.npz").rename("damaged")
    command(8)
    pd.testing.assert_frame_equal(trials(), before)


def test_results_that_were_saved_in_the_other_format_are_pointed_to(command):
    command(2)
    pd.read_csv(SHEET).assign(waste=1.0, **{"yield": 2.0}).to_excel("campaign.xlsx", index=False)
    os.utime("campaign.npz", (0, 0))
    assert 'put sheet = "campaign.xlsx"' in command(2)
    change('# sheet = "campaign.xlsx"', 'sheet = "campaign.xlsx"')
    assert "Note" not in command(2) and trials().state[:2].eq("done").all()


def test_pending_trials_that_an_edit_leaves_outside_the_space_are_named_once(command):
    command()
    before = trials()
    stranded = before.index[(before.solvent == "THF") | (before.temperature > 80)].tolist()
    change('"THF", ', "")
    change("high = 120", "high = 80")
    assert f"Trials {', '.join(map(str, stranded))} are pending, but now lie outside" in command()
    assert "outside" not in command() and (trials().state == "pending").sum() == 8


def test_an_accident_is_refused_until_it_is_accepted_and_status_takes_the_file(command, capsys):
    command(3)
    edit(SHEET, {0: {"yield": 850, "waste": 1}})
    with pytest.raises(SystemExit):
        command(3)
    assert re.search("cell E2.*850, beyond its limits.*--accept", capsys.readouterr().err)
    cli.main(["next", str(TOML), "--accept"])
    edit(SHEET, {1: {"yield": 50, "waste": 0}})
    before = [path.read_bytes() for path in (SHEET, Path("campaign.npz"))]
    cli.main(["status", str(TOML)])
    assert "after 2 experiments" in capsys.readouterr().out
    assert before == [path.read_bytes() for path in (SHEET, Path("campaign.npz"))]


def test_results_follow_a_name_or_a_level_into_another_case(command):
    change("# delta = 0.05", "seed = 0")
    command(8)
    fill_in()
    command(0)
    before = trials()
    for old, new in (('"THF"', '"thf"'), (".waste]", ".Waste]"), (".hours]", ".Hours]")):
        change(old, new)
    assert "Note" not in command(1)
    expected = before.rename(columns={"waste": "Waste", "hours": "Hours"}).replace("THF", "thf")
    pd.testing.assert_frame_equal(trials()[:8], expected)
    assert "thf" in set(expected.solvent) and list(rows_of(SHEET)[0]).count("waste") == 1
    change('"thf", ', "")
    assert "levels ['thf'] of 'solvent', which are no longer listed" in command(1)


@pytest.mark.parametrize("file", ["campaign.toml", "campaign.npz"])
def test_advice_from_the_command_is_about_cells_and_keys(command, capsys, file):
    change("# max_evals = 48", "seed = 0")
    command(16)
    fill_in()
    rows = rows_of(SHEET)
    rows[15]["waste"] = 1000 * float(rows[15]["waste"])
    save(SHEET, rows)
    command(0)
    cli.main(["status", file])
    text = capsys.readouterr().out
    assert "correct the cell in campaign.csv" in text and "next campaign.toml -q 8" in text
    assert not re.search(r"remove\(|noise_std|kernel|prefer=|ask\(", text)
