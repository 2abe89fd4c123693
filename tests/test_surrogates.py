import copy
import math
from dataclasses import replace

import pytest
import torch
from botorch.models import (
    KroneckerMultiTaskGP,
    MixedSingleTaskGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
)
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize, Warp
from botorch.models.transforms.outcome import StratifiedStandardize
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel, ScaleKernel
from helpers import UNIT_2D, double, grid, points, two_bowls

from botorch_epal import AdaptiveEpsilonPAL, certify, fit_model
from botorch_epal.engine.surrogates.conditioned import ConditionedProcess
from botorch_epal.engine.surrogates.kernels import PROFILES
from botorch_epal.engine.surrogates.model import read_model
from botorch_epal.engine.utils import factor

pytestmark = pytest.mark.filterwarnings(
    "ignore::botorch.exceptions.InputDataWarning", "ignore:BoTorch gives tasks"
)

BOUNDS = double([[-2, 10], [3, 12]])
X = BOUNDS[0].lerp(BOUNDS[1], points(14, 2))
Y = (two_bowls(points(14, 2)) + 2) * double([1, 30])
QUERIES = BOUNDS[0].lerp(BOUNDS[1], points(9, 2, seed=1))
AXES = torch.arange(2)


def kernel(nu, batch=()):
    options = {"ard_num_dims": 2, "batch_shape": torch.Size(batch)}
    base = RBFKernel(**options) if nu == math.inf else MaternKernel(nu, **options)
    return ScaleKernel(base, batch_shape=torch.Size(batch))


def build(kind, nu=math.inf, fixed=False, transforms=True):
    variance = 0.01 * (1 + points(14, 2, seed=2)) if fixed else None
    scaling = {"input_transform": Normalize(2)} if transforms else {"outcome_transform": None}

    def multi_task(**options):
        task = torch.arange(2).repeat_interleave(14).double().unsqueeze(-1) * 3 + 1
        inputs = torch.cat([task, X.repeat(2, 1)], dim=-1)[:-3]
        if transforms:
            options["input_transform"] = Normalize(3, indices=[1, 2])
        else:
            options["outcome_transform"] = None
        noise = variance.T.reshape(-1, 1)[:-3] if fixed else None
        return MultiTaskGP(
            inputs, Y.T.reshape(-1, 1)[:-3], 0, noise, covar_module=kernel(nu), **options
        )

    def single(j):
        noise = variance[:, j, None] if fixed else None
        return SingleTaskGP(
            X, Y[:, j, None], noise, covar_module=kernel(nu), **copy.deepcopy(scaling)
        )

    def kronecker():
        options = {"input_transform": Normalize(2), "outcome_transform": Standardize(2)}
        return KroneckerMultiTaskGP(
            X, Y, data_covar_module=kernel(nu), **options if transforms else {}
        )

    torch.manual_seed(0)
    model = {
        "list": lambda: ModelListGP(single(0), single(1)),
        "batched": lambda: SingleTaskGP(X, Y, variance, covar_module=kernel(nu, [2]), **scaling),
        "multitask": lambda: multi_task(output_tasks=[4, 1]),
        "list of multitask": lambda: ModelListGP(multi_task(output_tasks=[4]), single(0)),
        "kronecker": kronecker,
    }[kind]()
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.rand_like(parameter)
    if kind == "kronecker":
        model.likelihood.task_noises = double([0.1, 0.1])
    return model


KINDS = ["list", "batched", "multitask", "list of multitask", "kronecker"]


def assert_equals_posterior(model, fast=True, queries=QUERIES):
    surrogate = read_model(model, queries)
    assert all(isinstance(p, ConditionedProcess) == fast for p in surrogate.processes)
    mean, std = surrogate.predict(queries)
    posterior = copy.deepcopy(model).posterior(queries)
    torch.testing.assert_close(mean, posterior.mean, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(std.square(), posterior.variance, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("transforms", [False, True])
@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("nu", PROFILES)
@pytest.mark.parametrize("kind", KINDS)
def test_fast_path_equals_the_models_posterior(kind, nu, fixed, transforms):
    model = build(kind, nu, fixed, transforms)
    assert_equals_posterior(model)
    assert_equals_posterior(model.eval())


@pytest.mark.parametrize("kind", ["independent", "multitask"])
@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("method", ["paths", "posterior"])
def test_default_models_with_categories_and_missing_values(kind, pool, method):
    designs = torch.cat([points(20, 1), (3 * points(20, 1, seed=1)).floor()], dim=-1)
    values = two_bowls(designs / 2) + 0.05 * points(20, 2, seed=3)
    values[::3, 1] = math.nan
    space = {"choices": designs} if pool else {"bounds": [[0, 0], [1, 2]]}
    optimizer = AdaptiveEpsilonPAL(**space, cat_dims=[1], model=kind, noise_std=0.02, method=method)
    optimizer.tell(designs[:15], values[:15])
    assert isinstance(optimizer.model, ModelListGP if kind == "independent" else MultiTaskGP)
    assert_equals_posterior(optimizer.model, queries=designs[10:])


def test_kronecker_with_unequal_noise_equals_dense_algebra():
    """BoTorch's own variance is a few percent from the exact one in this case."""
    model = build("kronecker", transforms=False)
    model.likelihood.task_noises = double([0.05, 0.3])
    K = model.covar_module(torch.cat([X, QUERIES])).to_dense()
    noise = (model.likelihood.task_noises + model.likelihood.noise).repeat(14).diag()
    exact = K[28:, 28:] - K[28:, :28] @ torch.linalg.solve(K[:28, :28] + noise, K[:28, 28:])
    std = read_model(model, X).predict(QUERIES)[1]
    torch.testing.assert_close(std.flatten() ** 2, exact.diag())


def test_stratified_standardize():
    inputs = torch.cat([X.repeat(2, 1), torch.arange(2.0).repeat_interleave(14)[:, None]], dim=-1)
    transform = StratifiedStandardize(stratification_idx=2, all_task_values=torch.arange(2))
    model = MultiTaskGP(inputs, Y.T.reshape(-1, 1), 2, outcome_transform=transform)
    mean, std = read_model(model, X).predict(QUERIES)
    posterior = model.posterior(torch.cat([QUERIES, torch.ones(9, 1)], dim=-1))
    torch.testing.assert_close((mean[:, 1:], std[:, 1:] ** 2), (posterior.mean, posterior.variance))


def test_log_outputs_are_gaussian_before_the_exponential():
    chain = ChainedOutcomeTransform(log=Log(), standardize=Standardize(2))
    surrogate = read_model(SingleTaskGP(X, Y, outcome_transform=chain), X)
    mean, std = surrogate.predict(QUERIES)
    plain = SingleTaskGP(X, Y.log()).posterior(QUERIES)
    torch.testing.assert_close((mean, std**2), (plain.mean, plain.variance))
    torch.testing.assert_close(surrogate.training_data()[1], Y)


OTHERS = {
    "kernel": lambda: SingleTaskGP(X, Y, covar_module=RQKernel(batch_shape=torch.Size([2]))),
    "warp": lambda: SingleTaskGP(X, Y, input_transform=Warp(2, [0, 1], bounds=BOUNDS)),
    "mixed": lambda: MixedSingleTaskGP(X.round(), Y, cat_dims=[1]),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_models_fall_back_with_a_caveat(name):
    model = OTHERS[name]()
    assert_equals_posterior(model, fast=False)
    result = certify(model, BOUNDS, epsilon=[0.1, 3], max_cells=300)
    assert any("No bound is derived" in caveat for caveat in result.caveats)
    torch.testing.assert_close(result.train_Y, Y)


@pytest.mark.parametrize(
    "make", [lambda: build("list"), lambda: build("kronecker"), OTHERS["warp"]]
)
def test_the_users_model_is_not_changed(make):
    model = make().float()
    before = copy.deepcopy(model.state_dict())
    certify(model, BOUNDS.float(), epsilon=[0.1, 3], max_cells=300)
    assert model.training and all(p.requires_grad for p in model.parameters())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    "make", [lambda: build("multitask"), lambda: build("list"), OTHERS["kernel"]]
)
def test_pending_variance_is_a_schur_complement_of_the_joint_posterior(make):
    model = make()
    surrogate, n = read_model(model, X), len(QUERIES)
    # These posteriors list all the first output's points, then the second's.
    joint = model.posterior(QUERIES).distribution.covariance_matrix
    pending = torch.tensor([0, 1, n, n + 1])
    noisy = joint[pending][:, pending] + surrogate.noise.repeat_interleave(2).diag()
    expected = joint - joint[:, pending] @ torch.linalg.solve(noisy, joint[pending])
    conditioned = surrogate.given(QUERIES[:2])
    mean, std = conditioned.predict(QUERIES)
    torch.testing.assert_close(std.T.flatten() ** 2, expected.diag(), rtol=1e-4, atol=1e-8)
    torch.testing.assert_close(mean, surrogate.predict(QUERIES)[0])
    covariance = conditioned.covariance(QUERIES[None])[0, 1]
    torch.testing.assert_close(covariance, expected[n:, n:], rtol=1e-4, atol=1e-6)


def test_residuals_equal_refitting_without_each_point():
    def model(rows):
        return SingleTaskGP(X[rows], Y[rows, :1], outcome_transform=None)

    residuals = read_model(model(slice(None)), X).residuals()[0]
    posterior = model(slice(1, None)).posterior(X[:1], observation_noise=True)
    torch.testing.assert_close(residuals[0], ((Y[0, 0] - posterior.mean) / posterior.stddev)[0, 0])


@pytest.mark.parametrize("size", [0.5, 0.1, 0.02, 0.002])
@pytest.mark.parametrize("nu", PROFILES)
@pytest.mark.parametrize("kind", ["list", "multitask"])
def test_dense_samples_stay_inside_cell_bounds(kind, nu, size):
    surrogate, b = read_model(build(kind, nu, fixed=True), X), 4.0
    centre = torch.cat([X[:4], BOUNDS[0].lerp(BOUNDS[1], points(28, 2, seed=5))])
    radius = size * (BOUNDS[1] - BOUNDS[0]) * points(32, 2, seed=6)
    bounds = surrogate.bound_cells(centre, radius, AXES, b)
    inside = centre + radius * (2 * grid(2, 15) - 1).unsqueeze(1)
    mean, std = (x.view(-1, 32, 2) for x in surrogate.predict(inside.flatten(0, 1)))
    top, bottom = (mean + b * std).amax(0), (mean - b * std).amin(0)
    assert (top <= bounds.upper + 1e-9).all() and (bottom >= bounds.lower - 1e-9).all()
    if size == 0.002 and nu > 2:
        assert (bounds.upper - bounds.lower <= 1.01 * (top - bottom)).all()


@pytest.mark.parametrize("d", [6, 10])
def test_cell_bounds_with_many_inputs_and_no_noise(d):
    optimizer = AdaptiveEpsilonPAL([[0] * d, [1] * d], noise_std=0, epsilon=0.1, method="posterior")
    optimizer.tell(points(120, d), two_bowls(points(120, d)))
    surrogate, centre = read_model(optimizer.model, points(1, d)), points(16, d, seed=1)
    radius = 0.2 * points(16, 1, seed=2).square().expand(-1, d)
    bounds = surrogate.bound_cells(centre, radius, torch.arange(d), 5.0)
    inside = centre + radius * (4 * points(512, d, seed=3) - 2).clamp(-1, 1).unsqueeze(1)
    mean, std = (x.view(-1, 16, 2) for x in surrogate.predict(inside.flatten(0, 1)))
    assert (mean + 5 * std <= bounds.upper + 1e-7).all()
    assert (mean - 5 * std >= bounds.lower - 1e-7).all()


@pytest.mark.parametrize("nu", PROFILES)
def test_remainder_constants_bound_the_exact_remainders_and_are_sharp(nu):
    profile, s = PROFILES[nu], torch.logspace(-1.7, 1, 200, dtype=torch.float64)
    value, p1, p2 = profile.derivatives(s**2)
    exact = [2 - 2 * value]
    exact.append(exact[0] + s**2 * (profile.p1_at_zero - 2 * p1))
    curvature = p2 * s**2 - p1 + profile.p1_at_zero
    exact.append(exact[1] + 0.75 * profile.p2_at_zero * s**4 - s**2 * curvature)
    for variance, (c, power) in zip(exact, profile.remainders, strict=False):
        ratio = variance / (c * s**power) ** 2
        assert 0.9 < ratio.max() <= 1 + 1e-4


@pytest.mark.parametrize("is_pool", [False, True])
def test_a_factor_by_panels_gives_the_same_posterior(is_pool, monkeypatch):
    X, Z = points(50, 2)[[*range(45), 3, 3]], points(50, 2)
    Y = two_bowls(X) + 0.01 * (40 * X).sin()
    Y[7, 1] = torch.nan
    model = (
        fit_model(X, Y, choices=Z) if is_pool else fit_model(X, Y, Z.new_tensor([[0, 0], [1, 1]]))
    )
    whole = model.surrogate
    expected = [*whole.predict(Z), *whole.residuals(), whole.batch(range(2)).predict(Z)[0]]
    monkeypatch.setattr(factor, "LARGE", 10)
    monkeypatch.setattr(factor, "HEIGHT", 16)
    parts = model.make_surrogate(X.device)
    found = [*parts.predict(Z), *parts.residuals(), parts.batch(range(2)).predict(Z)[0]]
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)
    for designs in (X, Z):
        torch.testing.assert_close(parts.expected(designs), whole.predict(designs)[0])


def test_more_results_share_the_panels_of_a_factor_and_change_no_number(monkeypatch):
    monkeypatch.setattr(factor, "LARGE", 10)
    monkeypatch.setattr(factor, "HEIGHT", 16)
    X = points(60, 2)
    model = fit_model(X[:40], two_bowls(X[:40]), UNIT_2D)
    (before,) = model.surrogate.processes
    after, other = before.given(X[40:]), before.given(X[41:])
    changed = replace(after, X=after.X.roll(1, 0))
    wider = replace(
        before, prior=replace(before.prior, task_covariance=2 * before.prior.task_covariance)
    )

    def shared(one, another):
        return [a is b for a, b in zip(one.factor.panels, another.factor.panels, strict=False)]

    assert shared(before, after) == [True, True, False]
    assert shared(after, other) == [True, True, False, False]
    assert not any(shared(after, changed) + shared(before, wider))
    factor._in_use.clear()
    assert not any(shared(after, afresh := replace(after)))
    assert all(map(torch.equal, after.predict(X / 2), afresh.predict(X / 2)))
