"""A promise about a risk measure, against brute force and BoTorch's own samples."""

import pytest
import torch
from botorch.acquisition.multi_objective import multi_output_risk_measures as risks
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation, Normalize
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_objective import ToyRobust
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import SumMarginalLogLikelihood
from helpers import assert_promise, double, grid, points, smooth_model, two_bowls
from test_paths import sampled_errors

from botorch_epal import certify, find_pareto_set, qEpsilonPAL
from botorch_epal.exceptions import InputError

TOY = ToyRobust(negate=True)
SHIFTS = torch.linspace(-0.04, 0.04, 5).double().unsqueeze(-1)
MEASURES = {
    "expectation": risks.MultiOutputExpectation(5),
    "worst case": risks.MultiOutputWorstCase(5),
    "VaR": risks.IndependentVaR(0.7, 5),
    "CVaR": risks.IndependentCVaR(0.7, 5),
}


def robust_model(X, Y, fit=True, scaled_first=False):
    def member(y):
        parts = {
            "perturb": InputPerturbation(SHIFTS, TOY.bounds),
            "scale": Normalize(1, bounds=TOY.bounds),
        }
        if scaled_first:
            parts = {
                "scale": parts["scale"],
                "perturb": InputPerturbation(SHIFTS / 0.7, TOY.bounds / 0.7),
            }
        kernel = ScaleKernel(MaternKernel())
        kernel.base_kernel.lengthscale = 0.1
        transform = ChainedInputTransform(**parts)
        return SingleTaskGP(X, y, 1e-3 + 0 * y, covar_module=kernel, input_transform=transform)

    model = ModelListGP(*map(member, Y.split(1, -1)))
    return (
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model)).model if fit else model
    )


def true_risk(measure, X):
    return measure(TOY((X.unsqueeze(1) + SHIFTS).clamp(0, 0.7).flatten(0, 1)))


@pytest.mark.parametrize("name", ["expectation", "worst case"])
def test_a_run_stops_truly_on_toyrobust(name):
    options = {"objective": MEASURES[name], "epsilon": [1, 0.5], "seed": 0}
    result = find_pareto_set(TOY, TOY.bounds, model=robust_model, q=3, **options)
    assert result.converged and "Finished" in repr(result)
    assert_promise(
        *(true_risk(MEASURES[name], X) for X in (result.X, 0.7 * grid(1))), double([1, 0.5])
    )


def test_a_botorch_loop_does_too():
    torch.manual_seed(0)
    X, measure = 0.7 * points(8, 1), MEASURES["worst case"]
    while not (
        acqf := qEpsilonPAL(
            robust_model(X, TOY(X)), TOY.bounds, objective=measure, epsilon=[1, 0.5]
        )
    ).done:
        X = torch.cat(
            [X, optimize_acqf(acqf, TOY.bounds, 3, 3, 64, {"maxiter": 20}, sequential=True)[0]]
        )
        assert len(X) < 150
    assert_promise(
        *(true_risk(measure, X) for X in (acqf.result.X, 0.7 * grid(1))), double([1, 0.5])
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", MEASURES)
def test_the_certificate_is_a_quantile_of_botorchs_own_samples(name):
    torch.manual_seed(0)
    model = robust_model(X := 0.7 * points(14, 1), TOY(X), fit=False, scaled_first=name == "VaR")
    result = certify(model, TOY.bounds, objective=MEASURES[name], epsilon=1)
    with torch.no_grad():
        samples = model.posterior(torch.cat([result.X, 0.7 * grid(1, 70)])).rsample(
            torch.Size([500])
        )
    quantile = sampled_errors(MEASURES[name](samples).float(), len(result.X)).quantile(0.95)
    assert 0.9 * quantile <= result.certified_epsilon[0] <= 1.8 * quantile
    assert torch.equal(result.train_X, X)


def test_what_has_no_promise_is_refused():
    model = robust_model(X := 0.7 * points(6, 1), TOY(X), fit=False)
    for given, options, message in (
        (model, {"objective": risks.MVaR(5, 0.7)}, "MVaR gives a set.*IndependentCVaR"),
        (model, {}, "needs an objective: MultiOutputExpectation"),
        (model, {"objective": risks.MultiOutputExpectation(4)}, "n_w=4.*5 perturbations"),
        (
            model,
            {"objective": MEASURES["VaR"], "constraints": [lambda Y: Y[..., 0]]},
            "preprocessing",
        ),
        (smooth_model(X, two_bowls(X)), {"objective": MEASURES["VaR"]}, "needs a model with Input"),
        (
            ModelListGP(model.models[0], SingleTaskGP(X, X)),
            {"objective": MEASURES["VaR"]},
            "the same",
        ),
    ):
        with pytest.raises(InputError, match=message):
            certify(given, TOY.bounds, **options)
