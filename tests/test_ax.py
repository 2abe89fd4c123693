import json
import math

import pandas as pd
import pytest
import torch
from ax.adapter.cross_validation import cross_validate
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.parameter import ParameterType, RangeParameter
from ax.core.parameter_constraint import ParameterConstraint
from ax.exceptions.core import OptimizationShouldStop, UnsupportedError
from ax.generation_strategy.generation_node import GenerationStep
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.orchestration.orchestrator_options import OrchestratorOptions
from ax.service.ax_client import AxClient, ObjectiveProperties
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json
from helpers import assert_promise, double, grid, two_bowls

from botorch_epal import qEpsilonPAL
from botorch_epal.ax import EpsilonPALStoppingStrategy
from botorch_epal.exceptions import EpalWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore")

X = {"name": "x", "type": "range", "bounds": [0.0, 1.0]}


def make_client(steps, stopping, parameters, **options):
    client = AxClient(
        GenerationStrategy(nodes=steps),
        global_stopping_strategy=stopping,
        random_seed=0,
        verbose_logging=False,
    )
    objectives = {
        "gain": ObjectiveProperties(minimize=False),
        "loss": ObjectiveProperties(minimize=True),
    }
    client.create_experiment(parameters=parameters, objectives=objectives, **options)
    return client


def run_until_stopped(client, measure):
    for _ in range(45):
        parameters, index = client.get_next_trial()
        client.complete_trial(index, measure(parameters))


def test_ax_proposes_with_the_acquisition_function_and_stops_on_the_certificate():
    def measure(parameters):
        a, b = two_bowls(double([parameters["x"]])).tolist()
        return {"gain": (100 * a, 0.1), "loss": (-b, 0.001), "size": (parameters["x"], 0.001)}

    generator = {"botorch_acqf_class": qEpsilonPAL, "botorch_acqf_options": {"whole_front": True}}
    steps = [
        GenerationStep(Generators.SOBOL, 5),
        GenerationStep(Generators.BOTORCH_MODULAR, -1, generator_kwargs=generator),
    ]
    stopping = EpsilonPALStoppingStrategy({"loss": 0.02, "gain": 2.0}, min_trials=6)
    client = make_client(steps, stopping, [X], outcome_constraints=["size <= 0.5"])
    with pytest.raises(OptimizationShouldStop, match="converged"):
        run_until_stopped(client, measure)
    assert_promise(two_bowls(stopping.result.X), two_bowls(grid(1)[:501]), 0.02)
    assert stopping.result.X.max() < 0.53 and (stopping.result.Y[:, 1] > 0).all()
    proposed = [trial.arm.parameters["x"] for trial in client.experiment.trials.values()][5:]
    assert all(0.1 < x < 0.6 for x in proposed[-2:])
    first, second = (client.get_next_trial(force=True)[0]["x"] for _ in range(2))
    assert first != second
    assert object_from_json(object_to_json(qEpsilonPAL)) is qEpsilonPAL


def test_the_stopping_strategy_reads_mixed_spaces_of_any_generator():
    parameters = [
        X,
        {"name": "n", "type": "range", "bounds": [0, 2], "value_type": "int"},
        {"name": "kind", "type": "choice", "values": ["a", "b", "c"], "is_ordered": False},
        {"name": "rate", "type": "range", "bounds": [1e-3, 1.0], "log_scale": True},
        {"name": "note", "type": "fixed", "value": "none"},
    ]
    stopping = EpsilonPALStoppingStrategy(0.5, min_trials=30)
    client = make_client(
        [GenerationStep(Generators.SOBOL, -1)],
        stopping,
        parameters,
        parameter_constraints=["x <= 0.8"],
    )
    with pytest.raises(OptimizationShouldStop, match="converged"):
        run_until_stopped(
            client, lambda p: {"gain": p["x"] + p["n"] / 2, "loss": p["x"] + (p["kind"] != "b")}
        )
    designs = stopping.result.X
    assert designs[:, 0].max() <= 0.8 + 1e-9
    values = torch.stack(
        [designs[:, 0] + designs[:, 1] / 2, -designs[:, 0] - (designs[:, 2] != 1).double()], -1
    )
    assert_promise(values, torch.cat([0.8 * grid(1) + 1, -0.8 * grid(1)], dim=-1), 0.5)
    with pytest.raises(InputError, match="epsilon must have the keys"):
        EpsilonPALStoppingStrategy({"gain": 1}).should_stop_optimization(client.experiment)


def unit(name, **options):
    return RangeParameterConfig(name, **{"bounds": (0, 1), "parameter_type": "float"} | options)


def new_client(stopping, parameters, constraints=None, objective="gain, -loss"):
    client = Client()
    client.configure_experiment(parameters, parameter_constraints=constraints)
    client.configure_optimization(objective=objective)
    client.set_generation_strategy(stopping.generation_strategy())
    return client


def bowls_of(design):
    gain, loss = two_bowls(double([design["x"], design["y"]])).tolist()
    return {"gain": (gain, 0.0), "loss": (-loss, 0.0)}


@pytest.mark.parametrize("rule", ["x + y <= 1", "x + y == 1"])
def test_a_client_generates_and_stops_under_a_parameter_constraint(rule, tmp_path):
    stopping, designs = EpsilonPALStoppingStrategy(0.03), []
    client = new_client(stopping, [unit("x"), unit("y")], [rule] * ("<" in rule))
    if "==" in rule:
        client._experiment.search_space.add_parameter_constraints(
            [ParameterConstraint(equality=rule)]
        )
    while not stopping.should_stop(client):
        for index, design in client.get_next_trials(4).items():
            client.complete_trial(index, bowls_of(design))
            designs.append([design["x"], design["y"]])
        if len(designs) == 8:
            client.save_to_json_file(tmp_path / "client.json")
            client = Client.load_from_json_file(tmp_path / "client.json")
        assert len(designs) < 40
    least = 1 - 1e-9 if "==" in rule else 0
    for X in (double(designs), stopping.result.X):
        assert X.sum(-1).min() >= least and X.sum(-1).max() <= 1 + 1e-9
    legal = grid(2)[(grid(2).sum(-1) >= least) & (grid(2).sum(-1) <= 1 + 1e-9)]
    assert_promise(two_bowls(stopping.result.X), two_bowls(legal), 0.03)
    assert stopping.result.converged and torch.pdist(double(designs)).min() > 0
    assert len(client.get_next_trials(2)) == 2 and client.get_pareto_frontier(False)


def test_a_client_gets_integers_choices_steps_and_fixed_values():
    parameters = [
        unit("x"),
        unit("y", step_size=0.25),
        RangeParameterConfig("n", (0, 10**9), "int"),
        RangeParameterConfig("batch", (1, 512), "int", scaling="log"),
        ChoiceParameterConfig("kind", ["a", "b", "c"], "str", is_ordered=False),
        ChoiceParameterConfig("note", ["none"], "str"),
    ]
    stopping = EpsilonPALStoppingStrategy()
    client = new_client(stopping, parameters, ["x + 2*y <= 1.2"])
    trials = client.get_next_trials(14)
    client.mark_trial_failed(0)
    for index in range(1, 14):
        client.complete_trial(index, bowls_of(trials[index]))
    trials |= client.get_next_trials(2, fixed_parameters={"kind": "b", "x": 0.3})
    assert all((trials[i]["kind"], trials[i]["x"]) == ("b", 0.3) for i in (14, 15))
    for design in trials.values():
        assert design["x"] + 2 * design["y"] <= 1.2 + 1e-9 and design["y"] in (0, 0.25, 0.5)
        assert type(design["n"]) is type(design["batch"]) is int and design["note"] == "none"
    assert len({tuple(design.values()) for design in trials.values()}) == 16
    stopping.inactive_when_pending_trials = False
    assert not stopping.should_stop(client) and math.isnan(stopping.result.train_Y[0, 0])


def test_a_scalarised_objective_is_refused():
    stopping = EpsilonPALStoppingStrategy(min_trials=0)
    client = new_client(stopping, [unit("x")], objective="gain + size, -loss")
    with pytest.raises(InputError, match="scalarised"):
        stopping.should_stop(client)


def test_the_stopping_strategy_saves_inside_orchestrator_options():
    stopping = EpsilonPALStoppingStrategy({"gain": 1.0, "loss": 2.0}, delta=0.1, min_trials=3)
    saved = json.dumps(object_to_json(OrchestratorOptions(global_stopping_strategy=stopping)))
    assert vars(object_from_json(json.loads(saved)).global_stopping_strategy) == vars(stopping)


def finish(client, count, measure=bowls_of):
    designs = []
    for _ in range(count):
        ((index, design),) = client.get_next_trials(1).items()
        client.complete_trial(index, measure(design))
        designs.append(design)
    return designs


def test_the_result_has_the_names_and_values_of_a_hierarchical_space():
    kinds = {"poly": ["y"], "linear": []}
    parameters = [
        unit("x", bounds=(1e-4, 1), scaling="log"),
        ChoiceParameterConfig("kind", [*kinds], "str", False, kinds),
        unit("y"),
    ]
    stopping = EpsilonPALStoppingStrategy(0.05)
    client = new_client(stopping, parameters)
    designs = finish(client, 14, lambda design: bowls_of({"y": 0.0} | design))
    assert all(("y" in design) == (design["kind"] == "poly") for design in designs)
    stopping.should_stop(client)
    trials = stopping.result.trials()
    assert trials.x.tolist() == [design["x"] for design in designs]
    assert (trials.y.isna() == (trials.kind == "linear")).all()
    assert stopping.result.to_frame().x.between(1e-4, 1).all()


def test_an_early_stopped_trial_teaches_the_model_and_is_not_proposed_again():
    stopping = EpsilonPALStoppingStrategy(1e-3, min_trials=1)
    client = new_client(stopping, [unit("x", step_size=0.25), unit("y", step_size=0.5)])

    def noisy(design):
        return {name: (mean, 0.1) for name, (mean, _) in bowls_of(design).items()}

    finish(client, 6, lambda design: noisy(design) | ({"extra": 1.0} if design["x"] else {}))
    ((index, stopped),) = client.get_next_trials(1).items()
    client.attach_data(index, noisy(stopped), progression=1)
    client.mark_trial_early_stopped(index)
    assert stopped not in finish(client, 12, noisy)
    stopping.should_stop(client)
    assert stopping.result.num_evals == 19


def test_disabled_backfilled_and_fidelity_parameters_and_odd_trials():
    stopping = EpsilonPALStoppingStrategy(0.05, min_trials=1)
    client = new_client(stopping, [unit("x"), unit("y")])
    finish(client, 7)
    finish(client, 1, lambda design: bowls_of(design) | {"gain": math.inf})
    experiment = client._experiment
    epochs = RangeParameter(
        "epochs", ParameterType.INT, 1, 9, backfill_value=3, is_fidelity=True, target_value=9
    )
    experiment.add_parameters_to_search_space([epochs])
    experiment.disable_parameters_in_search_space({"y": 0.25})
    experiment.search_space["x"].update_range(upper=0.6)
    with pytest.warns(EpalWarning) as caught:
        designs = finish(client, 2)
        stopping.should_stop(client)
    assert all((x["y"], x["epochs"]) == (0.25, 9) and x["x"] <= 0.6 for x in designs)
    for text in ("Trial 7 has an infinite 'gain'", "'epochs' is a fidelity", "outside the space"):
        assert any(text in str(warning.message) for warning in caught)
    assert stopping.result.trials().epochs.tolist() == [3] * 8 + [9] * 2


def test_one_objective_stops_and_goes_on_when_asked():
    stopping = EpsilonPALStoppingStrategy(0.01)
    client = new_client(stopping, [unit("x"), unit("y")], objective="gain")
    while not stopping.should_stop(client):
        finish(client, 1)
    assert two_bowls(stopping.result.X)[0, 0] > -0.01 and len(finish(client, 2)) == 2


def test_a_client_predicts_from_its_latest_trials_and_after_loading(tmp_path):
    def measure(p):
        first, second = two_bowls(double([[p["x"]]]))[0].tolist()
        return {"gain": first + (p["kind"] == "b"), "loss": -second, "heat": 3 * p["x"]}

    client, stopping = Client(), EpsilonPALStoppingStrategy(0.02)
    kind = ChoiceParameterConfig("kind", ["a", "b"], "str", is_ordered=False)
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float"), kind])
    client.configure_optimization(objective="gain, -loss", outcome_constraints=["heat <= 2"])
    client.set_generation_strategy(stopping.generation_strategy())
    new = [{"x": 0.33, "kind": "a"}, {"x": 0.61, "kind": "b"}]
    for count in (2, 18):
        with pytest.raises(UnsupportedError):
            client.predict(new)
        for index, p in client.get_next_trials(count).items():
            client.complete_trial(index, measure(p))
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    for found in (client.predict(new), Client.load_from_json_file(path).predict(new)):
        for point, predicted in zip(new, found, strict=True):
            assert {k: mean for k, (mean, _) in predicted.items()} == pytest.approx(
                measure(point), abs=0.03
            )
            assert all(0 < sem < 0.05 for _, sem in predicted.values())
    checked = cross_validate(client._generation_strategy.adapter, folds=2)
    assert len(checked) == 20 and max(x.predicted.covariance.max() for x in checked) > 1e-8


def test_an_abandoned_arm_does_not_count_and_digits_make_a_grid():
    client, stopping = Client(), EpsilonPALStoppingStrategy(0.05, min_trials=0)
    client.configure_experiment([RangeParameterConfig(name, (0, 1), "float") for name in "xy"])
    client.configure_optimization(objective="gain, -cost")
    experiment = client._experiment
    for parameter in experiment.search_space.parameters.values():
        parameter.set_digits(1)
    arms = [Arm({"x": x, "y": 0.5}) for x in (0.1, 0.9)]
    batch = experiment.new_batch_trial().add_arms_and_weights(arms)
    batch.mark_running(no_runner_required=True).mark_arm_abandoned(batch.arms[1].name)
    rows = [
        {"arm_name": arm.name, "metric_name": name, "metric_signature": name, "mean": mean}
        for arm, means in zip(batch.arms, ((0.6, 0.51), (99.0, 0.0)), strict=True)
        for name, mean in zip(("gain", "cost"), means, strict=True)
    ]
    experiment.attach_data(Data(df=pd.DataFrame(rows).assign(trial_index=0, sem=0.0)))
    batch.mark_completed()
    client.set_generation_strategy(stopping.generation_strategy())
    asked = []
    while not stopping.should_stop(client) and len(asked) < 60:
        for index, p in client.get_next_trials(1).items():
            asked.append((p["x"], p["y"]))
            results = {"gain": (p["x"] + p["y"], 0.0), "cost": (p["x"] ** 2 + p["y"], 0.0)}
            client.complete_trial(index, results)
    result = stopping.result
    assert result.converged and result.train_Y.max() <= 2 and len(set(asked)) == len(asked)
    assert torch.equal(result.X, result.X.round(decimals=1))


def test_one_design_under_a_limit_on_a_tracking_metric():
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
    client.configure_optimization(objective="gain, -loss")
    client.configure_tracking_metrics(["size"])
    stopping = EpsilonPALStoppingStrategy(0.01, prefer={"best": "loss", "at_most": {"size": 5}})
    stopping = object_from_json(json.loads(json.dumps(object_to_json(stopping))))
    client.set_generation_strategy(stopping.generation_strategy())
    while not stopping.should_stop(client) and len(client._experiment.trials) < 40:
        for index, p in client.get_next_trials(2).items():
            a, b = two_bowls(double([p["x"]])).tolist()
            client.complete_trial(index, {"gain": a, "loss": -b, "size": 10 * p["x"]})
    (row,) = stopping.result.to_frame().to_dict("records")
    assert stopping.result.converged and 0.45 < row["x"] <= 0.5
    assert row["size"] == pytest.approx(10 * row["x"], abs=0.05)
