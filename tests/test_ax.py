import pytest
import torch
from ax.adapter.registry import Generators
from ax.exceptions.core import OptimizationShouldStop
from ax.generation_strategy.generation_node import GenerationStep
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.service.ax_client import AxClient, ObjectiveProperties
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json
from helpers import assert_promise, double, grid, two_bowls

from botorch_epal import qEpsilonPAL
from botorch_epal.ax import EpsilonPALStoppingStrategy
from botorch_epal.exceptions import InputError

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
