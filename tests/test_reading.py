"""A model or an objective is read as it is, or refused by name."""

import pytest
import torch
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import FilterFeatures, InputPerturbation
from botorch.models.transforms.outcome import StratifiedStandardize
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import RBFKernel, RQKernel
from helpers import UNIT_1D, UNIT_2D, assert_promise, double, grid, points, smooth_model, two_bowls

from botorch_epal import certify, find_pareto_set, qEpsilonPAL
from botorch_epal.engine.surrogates.model import read_model
from botorch_epal.exceptions import EpalWarning, InputError

pytestmark = pytest.mark.filterwarnings(
    "ignore:Data", "ignore::gpytorch.utils.warnings.NumericalWarning"
)
X = points(16, 2)
X[:, 1] = X[:, 1].round()
Y = two_bowls(X) + 10 * X[:, 1:]


def listed(make):
    return ModelListGP(*(make(y) for y in Y.split(1, -1)))


def tasks(values, **options):
    task = double(values).repeat_interleave(len(X)).unsqueeze(-1)
    y = torch.cat([Y[:, j % 2, None] + j for j in range(len(values))])
    return MultiTaskGP(torch.cat([X.repeat(len(values), 1), task], -1), y, -1, **options)


class Squared(Normalize):
    def _transform(self, X):
        return X.square()


class Shifted(ModelListGP):
    def posterior(self, X, **options):
        own = super().posterior(X, **options).distribution
        return GPyTorchPosterior(
            MultitaskMultivariateNormal(own.mean + 5, own.lazy_covariance_matrix, interleaved=False)
        )


def stratified(y):
    strata = StratifiedStandardize(stratification_idx=1, all_task_values=torch.arange(2))
    return SingleTaskGP(X, y, outcome_transform=strata)


def with_new_data():
    model = SingleTaskGP(X, Y, input_transform=Normalize(2, bounds=2 * UNIT_2D)).eval()
    model.set_train_data(inputs=model.train_inputs[0].flip(-2), strict=False)
    return model


def with_new_state():
    first, second = (
        SingleTaskGP(X, Y, input_transform=Normalize(2, bounds=k * UNIT_2D)) for k in (1, 3)
    )
    first.eval().load_state_dict(second.state_dict())
    return first


def seeing_the_task():
    model = tasks([0, 1])
    model.covar_module.kernels[0] = RBFKernel(ard_num_dims=3).double()
    return model


MODELS = {
    "StratifiedStandardize": lambda: listed(stratified),
    "Normalize subclass": lambda: SingleTaskGP(X, Y, input_transform=Squared(2, bounds=UNIT_2D)),
    "ModelListGP subclass": lambda: Shifted(*listed(lambda y: SingleTaskGP(X, y)).models),
    "set_train_data": with_new_data,
    "load_state_dict": with_new_state,
    "kernel over the task": seeing_the_task,
    "FilterFeatures": lambda: SingleTaskGP(X, Y, input_transform=FilterFeatures(torch.tensor([0]))),
    "subset_output": lambda: SingleTaskGP(
        X, Y.repeat(1, 2), input_transform=Normalize(2)
    ).subset_output([0, 1]),
}


@pytest.mark.parametrize("name", MODELS)
def test_what_is_read_is_the_models_own_posterior(name):
    model, probes = MODELS[name](), torch.cat([points(9, 1, seed=5), X[:9, 1:]], -1)
    mean, std = read_model(model, probes[:4]).predict(probes)
    with torch.no_grad():
        posterior = model.posterior(probes)
    torch.testing.assert_close(mean, posterior.mean, atol=1e-4, rtol=0)
    torch.testing.assert_close(std, posterior.variance.sqrt(), atol=1e-4, rtol=0)
    result = certify(model, UNIT_2D, cat_dims=[1], epsilon=1.0, max_cells=200)
    torch.testing.assert_close(result.Y, model.posterior(result.X).mean.detach(), atol=1e-3, rtol=0)


REFUSED = {
    "InputPerturbation": lambda: SingleTaskGP(X, Y, input_transform=InputPerturbation(0.1 * X[:3])),
    "LatentKroneckerGP": lambda: LatentKroneckerGP(X, UNIT_1D, Y),
    "Normalize changes the task column": lambda: tasks([0, 1, 2], input_transform=Normalize(3)),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_read_is_refused_by_name(name):
    with pytest.raises(InputError, match=name):
        certify(REFUSED[name](), UNIT_2D)


def test_a_fully_bayesian_model():
    pytest.importorskip("numpyro")
    from botorch.fit import fit_fully_bayesian_model_nuts
    from botorch.models import SaasFullyBayesianSingleTaskGP

    line = points(14, 1)
    members = [
        SaasFullyBayesianSingleTaskGP(line, y, 1e-5 + 0 * y) for y in two_bowls(line).split(1, -1)
    ]
    for member in members:
        fit_fully_bayesian_model_nuts(
            member, warmup_steps=32, num_samples=16, thinning=2, disable_progbar=True
        )
    result = certify(ModelListGP(*members), UNIT_1D, epsilon=0.05)
    assert (result.certified_epsilon < 0.05).all()
    assert_promise(two_bowls(result.X), two_bowls(grid(1)), 0.05)


def test_suspicious_models_warn_at_the_users_line():
    with pytest.warns(EpalWarning, match=r"tasks \[2\] of this MultiTaskGP zero noise") as caught:
        certify(tasks([1, 2]), UNIT_2D, max_cells=100)
    assert caught.pop(EpalWarning).filename == __file__


def test_the_wrong_number_of_inputs_in_a_call():
    with pytest.raises(InputError, match="batch x q x 2"):
        qEpsilonPAL(smooth_model(X, Y), UNIT_2D)(points(4, 3).unsqueeze(1))


@pytest.mark.parametrize("method", ["paths", "posterior"])
def test_an_objective_that_is_flat_far_from_the_data_is_not_taken_for_constant(method):
    def f(X):
        return torch.cat([500 + 100 * X, -X], dim=-1)

    def objective(Y):
        return torch.stack([(1 - (Y[..., 0] - 550).abs() / 20).clamp_min(0), Y[..., 1]], dim=-1)

    result = find_pareto_set(
        f, UNIT_1D, objective=objective, epsilon=0.05, noise_std=0, method=method, seed=0
    )
    assert result.converged
    assert_promise(objective(f(result.X)), objective(f(grid(1))), 0.05)


def test_the_band_of_a_log_output_with_another_kernel_holds_for_the_models_samples():
    line, pool = points(8, 1), grid(1, 40)
    positive = (8 * two_bowls(line)).exp()
    model = ModelListGP(
        *(
            SingleTaskGP(line, y, outcome_transform=Log(), covar_module=RQKernel())
            for y in positive.split(1, -1)
        )
    )
    result = certify(model, choices=pool, epsilon=0.1, method="posterior")
    torch.manual_seed(0)
    with torch.no_grad():
        draws = model.posterior(result.X).rsample(torch.Size([500]))
    assert (result.lower > 0).all()
    assert ((draws < result.lower) | (draws > result.upper)).flatten(1).any(
        -1
    ).double().mean() < 0.05


def test_the_papers_method_gives_one_answer_in_any_units_of_a_log_output():
    line, gaps = points(30, 1), []
    for scale in (1.0, 1e-3):
        y = scale * two_bowls(line).exp()
        model = SingleTaskGP(line, y, outcome_transform=Log())
        model.likelihood.noise = 2e-4
        model.mean_module.constant = torch.tensor(scale).log().expand(2)
        result = certify(model, UNIT_1D, epsilon=0.1 * scale, method="paper", max_depth=8)
        gaps.append(float((result.certified_epsilon / result.epsilon).max()))
    assert gaps[0] == pytest.approx(gaps[1], rel=0.2)
