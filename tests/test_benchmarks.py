import json
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.test_functions import BraninCurrin, ConstrainedBraninCurrin
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from helpers import UNIT_1D, UNIT_2D, double, grid, smooth_model, two_bowls

from botorch_epal import cli
from botorch_epal.benchmarks import Problem, phase_times, run_benchmark, tutorial_loop
from botorch_epal.benchmarks.problems import Instance, instantiate
from botorch_epal.benchmarks.runner import Job
from botorch_epal.benchmarks.scoring import first_good_enough
from botorch_epal.benchmarks.suite import load_problem
from botorch_epal.benchmarks.tables import read_table
from botorch_epal.engine.methods.dominance import pareto_mask
from botorch_epal.exceptions import InputError

BOWLS = Problem("bowls", two_bowls, UNIT_1D, front=two_bowls(0.2 + grid(1) / 2))


def unpadded(table):
    return " ".join(table.split())


@pytest.mark.parametrize(
    "method", ["epal", "epal-paper-6", "epal-grid", "qlognehvi", "parego", "pesmo", "usemo"]
)
def test_every_method_starts_from_the_same_data_and_proposes(method):
    floor, record = run_benchmark([BOWLS], ["sobol", method], seeds=1, budget=5).records
    assert record["evaluations"] == 5 and 0 <= record["train_X"][4][0] <= 1
    assert record["error"] < record["certified"]
    if method != "epal-grid":
        torch.testing.assert_close(double(record["train_Y"][:4]), double(floor["train_Y"][:4]))
    assert record["train_X"][4] != floor["train_X"][4]


def test_regret_equals_botorchs_hypervolume_and_the_front_is_the_known_one():
    problem, f = instantiate("BraninCurrin", 0), BraninCurrin(negate=True)

    def volume(Y):
        return DominatedPartitioning(f.ref_point, Y).compute_hypervolume()

    assert volume(problem.front) == pytest.approx(f.max_hv, rel=2e-3)
    (record,) = run_benchmark("BraninCurrin", "epal", seeds=1, budget=15).records
    expected = 100 * (1 - volume(f(double(record["train_X"]))) / volume(problem.front))
    assert record["measured_regret"] == pytest.approx(float(expected))


def test_an_interrupted_benchmark_resumes(tmp_path):
    options = {"problems": [BOWLS], "methods": ["sobol"], "budget": 6, "output": tmp_path}
    first = run_benchmark(seeds=1, **options)
    with ThreadPoolExecutor(1) as executor:
        both = run_benchmark(seeds=2, executor=executor, **options)
    assert both.records[0] == first.records[0] and "±" in both.table.splitlines()[-1]
    assert (tmp_path / "table.md").read_text(encoding="utf-8") == both.table
    assert (tmp_path / "bowls.png").stat().st_size > 5000
    with pytest.raises(InputError, match="another problem"):
        run_benchmark(**options | {"problems": [Problem("bowls", two_bowls, UNIT_2D)]})


def test_the_command(tmp_path, capsys, monkeypatch):
    arguments = (
        "--problems test_benchmarks:BOWLS paper --methods epal --seeds 1 --budget 14 --no-stop"
    )
    cli.main(["bench", *arguments.split(), "--output", str(tmp_path)])
    assert "## bowls" in capsys.readouterr().out
    assert [json.loads(path.read_text())["evaluations"] for path in tmp_path.glob("runs/*")] == [
        14,
        14,
    ]
    monkeypatch.setattr(phase_times, "ASKS", [("BraninCurrin", 12)])
    cli.main(["bench", "--suite", "phases", "--cells", "100"])
    assert "Syncs" in capsys.readouterr().out


def test_the_trust_suite_scores_stops_and_resumes(tmp_path, capsys):
    (tmp_path / "sort_256.csv").write_text(
        "".join(f"{a};{b};1;{a + (b - 2) ** 2};{a**0.5}\n" for a in range(6) for b in range(5))
    )
    arguments = "--suite trust --problems sort_256 --methods paths loop-posterior --seeds 1"
    arguments = ["bench", *arguments.split(), "--tables", str(tmp_path), "--output", str(tmp_path)]
    cli.main(arguments)
    first = capsys.readouterr().out
    assert unpadded(first).count("| sort_256 | 1 | 1 | 0 |") == 2 and "where both stop" in first
    cli.main(arguments)
    assert capsys.readouterr().out == first == (tmp_path / "trust.md").read_text("utf-8") + "\n"


def mean_of_the_first(model, X, Y):
    return PosteriorMean(model, ScalarizedPosteriorTransform(torch.eye(Y.shape[-1])[0].to(Y)))


def test_it_takes_botorchs_problems_constraints_and_an_acquisition_of_ones_own(tmp_path, capsys):
    cut = Problem("cut", two_bowls, UNIT_1D, constraints=lambda X: X - 0.5)
    assert instantiate(cut, 0).front[:, 1].max() == pytest.approx(-0.04, abs=1e-3)
    flipped, named = instantiate(BraninCurrin(noise_std=0.5), 0), instantiate("BraninCurrin", 0)
    assert (
        torch.equal(flipped.f(grid(2, 3)), named.f(grid(2, 3)))
        and flipped.noise_std.tolist() == [0.5] * 2
    )
    assert torch.equal(flipped.ref_point, named.ref_point)
    records = run_benchmark(
        [cut, ConstrainedBraninCurrin()], [mean_of_the_first, "parego"], seeds=1, budget=7
    ).records
    assert [len(record["train_Y"][0]) for record in records] == [3] * 4
    assert records[0]["method"] == "mean_of_the_first" and records[0]["train_X"][
        -1
    ] == pytest.approx([0.2], abs=0.1)
    with pytest.raises(InputError, match="must return an AcquisitionFunction"):
        run_benchmark([BOWLS], lambda *_: None, seeds=1, budget=5)
    arguments = "--suite front --problems test_benchmarks:BOWLS --seeds 2 --budget 6 --methods epal"
    cli.main(
        [
            "bench",
            *arguments.split(),
            "test_benchmarks:mean_of_the_first",
            "--output",
            str(tmp_path),
        ]
    )
    assert "| bowls |" in (out := unpadded(capsys.readouterr().out)) and "Ratio on the" in out
    assert (tmp_path / "front.png").exists()


def test_optuna_is_told_the_reference_point():
    """It covers only the second bowl's end of the front."""
    problem = instantiate(replace(BOWLS, ref_point=[-1, -0.01], noise_std=0), 0)
    told, untold = (
        double(Job(problem, name, 0, 12, is_certified=False)()["train_X"][6:])
        for name in ("optuna", "optuna-untold")
    )
    assert told.median() > 0.59 > untold.median()


def test_the_tutorial_suite_keeps_its_runs(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(tutorial_loop.TUTORIALS, "C2DTLZ2", tutorial_loop.Tutorial(1, 1, None))
    arguments = (
        "bench --suite tutorial --problems C2DTLZ2 --methods swap fit_model --seeds 1 --output"
    )
    cli.main([*arguments.split(), str(tmp_path)])
    first = capsys.readouterr().out
    cli.main([*arguments.split(), str(tmp_path)])
    assert capsys.readouterr().out == first and "| C2DTLZ2 | fit_model | 1 | -" in unpadded(first)


def test_a_relative_epsilon_and_the_first_good_front(tmp_path):
    (tmp_path / "own.csv").write_text("x,speed,cost\n0,1,-3\n1,104,5\n2,100,5\n3,2,-1\n")
    (tmp_path / "tables.toml").write_text('[own]\nmaximize = ["speed"]\nminimize = ["cost"]')
    plain, relative = (load_problem(name, 0, tmp_path) for name in ("own", "own/5%"))
    assert [first_good_enough(plain, X) for X in ([[3], [2], [0], [1]], [[1]])] == [3, math.inf]
    assert first_good_enough(relative, [[0], [2], [1], [3]]) == 4
    assert relative.error(double([[0], [2], [3]])) == pytest.approx(math.log(1.04) / math.log(1.05))


def test_the_suite_sees_each_way_to_break_the_promise():
    case, X = instantiate("ConstrainedBraninCurrin", 0), grid(2, 200)
    Y = case.f(X)
    feasible = X[Y[:, 2] <= 0]
    front = feasible[pareto_mask(case.f(feasible)[:, :2])]
    worst = feasible[case.f(feasible)[:, :2].sum(-1).argmin(), None]
    assert case.error(front) < 0.5
    for rows in (front[:1], torch.cat([front, worst]), torch.cat([front, X[:1]])):
        assert case.error(rows) > 1


@pytest.mark.parametrize("arguments", ["--methods best", "--problems Nothing", "--device cuda:99"])
def test_the_command_names_bad_arguments(arguments, capsys):
    with pytest.raises(SystemExit):
        cli.main(["bench", *arguments.split()])
    assert arguments.split()[1] in capsys.readouterr().err


def test_a_table_of_ones_own(tmp_path, capsys):
    rows = [f"{x},{kind},{x + (kind == 'NA')},{x**2}" for x in range(9) for kind in ("NA", "b")]
    (tmp_path / "own.csv").write_text("\n".join(["x,kind,gain,cost", *rows, "8,b,10,64"]))
    table = ["bench", "--table", str(tmp_path / "own.csv"), "--output", str(tmp_path)]
    cli.main(
        [*table, *["--maximize", "gain", "--minimize", "cost", "--seeds", "1", "--budget", "8"]]
    )
    records = [json.loads(path.read_text()) for path in tmp_path.glob("runs/*")]
    assert {r["method"] for r in records} == {
        "epal",
        "epal-hypervolume",
        "qlognehvi",
        "optuna",
        "tpe",
    }
    assert all(r["train_X"][:6] == records[0]["train_X"][:6] for r in records)
    assert all(len({tuple(x) for x in r["train_X"]}) == 8 for r in records)
    assert read_table(tmp_path / "own.csv", ["gain"], ["cost"]).front[:, 0].max() == 9
    for flags, message in [
        ("--maximize gian", "The nearest is 'gain'"),
        ("--maximize kind", "has the text"),
        ("--table nothing.csv --maximize gain", "can't be read"),
        ("", "Name each objective"),
    ]:
        with pytest.raises(SystemExit):
            cli.main([*table, *flags.split()])
        assert message in capsys.readouterr().err


def test_one_certifier_judges_every_method():
    """The budget is the first designs, so all have the same results."""
    problem = replace(BOWLS, model=smooth_model, num_initial=7)
    records = run_benchmark([problem], ["epal", "epal-loop", "sobol"], seeds=1, budget=7).records
    first, *others = (record["certified"] for record in records)
    assert others == pytest.approx([first] * 2, rel=0.25)


@pytest.mark.parametrize("problem", [BOWLS, "table"])
def test_every_method_takes_batches(problem, tmp_path, monkeypatch):
    if problem == "table":
        rows = "".join(f"{x},{x},{x**2}\n" for x in range(12))
        (tmp_path / "own.csv").write_text(f"x,a,b\n{rows}")
        problem = read_table(tmp_path / "own.csv", ["a"], ["b"])
    sizes, noisy = [], Instance.noisy

    def counting(instance, seed):
        return lambda X: (sizes.append(len(X)), noisy(instance, seed)(X))[1]

    monkeypatch.setattr(Instance, "noisy", counting)
    methods = ["epal", "epal-loop", "qlognehvi", "parego", "optuna", "tpe", "sobol"]
    records = run_benchmark([problem], methods, seeds=1, budget=8, q=3).records
    assert sizes == [3, 1, 3, 1] * len(methods)
    assert all(run["train_X"][:4] == records[0]["train_X"][:4] for run in records)
    assert problem is BOWLS or all(len({x for (x,) in run["train_X"]}) == 8 for run in records)


def test_every_method_is_told_the_preference_and_judged_by_it():
    """The first bowl is highest at 0.2, and the limit on the second holds from 0.5 on."""
    problem = replace(BOWLS, noise_std=0, epsilon=0.01)
    prefer = {"best": 0, "at_least": {1: -0.04}}
    judge = instantiate(problem, 0).preferring(prefer)
    best = 0.7 - 0.03**0.5  # of those with ε to spare
    errors = [judge.error(double([[x]])) for x in (0.49, 0.51, 0.6)]
    assert errors == pytest.approx([math.inf, 0, (0.4**2 - (best - 0.2) ** 2) / 0.01], abs=0.05)
    methods = ["epal", "qlognehvi", "optuna"]
    benchmark = run_benchmark([problem], methods, seeds=1, budget=9, prefer=prefer)
    for run in benchmark.records:
        assert (
            double(run["train_X"][4:]).median() == pytest.approx(0.5, abs=0.1) and run["error"] < 1
        )
    assert "Best measured error" in benchmark.table and "HV" not in benchmark.table


def test_a_preference_for_a_table_is_in_its_own_names_and_units(tmp_path, capsys):
    rows = "".join(f"{x},{x},{x**2}\n" for x in range(1, 13))
    (path := tmp_path / "own.csv").write_text(f"x,gain,cost\n{rows}")
    prefer = {"best": "gain", "at_most": {"cost": 50}}
    table = read_table(path, ["gain"], ["cost"], epsilon={"gain": 1, "cost": "5%"}).preferring(
        prefer
    )
    assert [table.error(double([[x]])) for x in (4, 6, 7, 8)] == [2, 0, 0, math.inf]
    arguments = ["bench", "--table", str(path), "--output", str(tmp_path), "--maximize", "gain"]
    arguments += [
        "--minimize",
        "cost",
        "--methods",
        "tpe",
        "--seeds",
        "1",
        "--budget",
        "7",
        "-q",
        "2",
        "--prefer",
    ]
    cli.main([*arguments, json.dumps(prefer)])
    assert "| tpe | 1 |" in unpadded(capsys.readouterr().out)
    for wrong, message in (("best", "takes balanced"), ('{"best": "gian"}', "nearest is 'gain'")):
        with pytest.raises(SystemExit):
            cli.main([*arguments, wrong])
        assert message in capsys.readouterr().err
