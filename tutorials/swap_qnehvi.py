# %% [markdown]
# # Swapping qNEHVI out of a loop
#
# This is an ordinary BoTorch loop: fit a model, build an acquisition function, optimise it.
# One statement differs between qLogNEHVI and `qEpsilonPAL`. `certify` judges either run.
# `fit_model` gives our default model, with which a stop comes soonest.

# %%
import os

import torch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import BraninCurrin
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

from botorch_epal import certify, fit_model, qEpsilonPAL

QUICK = bool(os.environ.get("SMOKE_TEST"))
noise_std = torch.tensor([0.174, 0.045], dtype=torch.float64)
problem = BraninCurrin(noise_std=noise_std.tolist(), negate=True)
bounds, epsilon = problem.bounds, 5 * noise_std


def default(X, Y):
    return fit_model(X, Y, bounds, noise_std=noise_std)


def independent(X, Y):
    Yvar = noise_std.square().expand_as(Y)
    model = ModelListGP(*(SingleTaskGP(X, Y[:, [j]], Yvar[:, [j]]) for j in range(2)))
    return fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model)).model


def multitask(X, Y):
    task = torch.arange(2).repeat_interleave(len(X)).unsqueeze(-1)
    model = MultiTaskGP(
        torch.cat([X.repeat(2, 1), task], dim=-1),
        Y.T.reshape(-1, 1),
        task_feature=-1,
        train_Yvar=noise_std.square()[task],
    )
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


# %% [markdown]
# The statement that changes:


# %%
def qnehvi(model, X):
    return qLogNoisyExpectedHypervolumeImprovement(
        model, ref_point=problem.ref_point, X_baseline=X, prune_baseline=True
    )


def epal(model, X):
    return qEpsilonPAL(
        model,
        bounds,
        epsilon=epsilon,
        ref_point=problem.ref_point,
        X_baseline=X,
        prune_baseline=True,
    )


# %% [markdown]
# The loop. With `qEpsilonPAL`, `acqf.result` is the same as the call to `certify`, and
# `acqf.propose(q)` is a faster replacement for `optimize_acqf`.


# %%
def loop(acquisition, fit, q, budget, seed=0):
    torch.manual_seed(seed)
    X = draw_sobol_samples(bounds, n=6, q=1, seed=seed).squeeze(1)
    Y = problem(X)
    while True:
        model = fit(X, Y)
        result = certify(model, bounds, epsilon=epsilon, ref_point=problem.ref_point)
        if result.converged or len(X) + q > budget:
            return result
        acqf = acquisition(model, X)
        new_X, _ = optimize_acqf(
            acqf, bounds, q=q, num_restarts=10, raw_samples=512, sequential=True
        )
        X, Y = torch.cat([X, new_X]), torch.cat([Y, problem(new_X)])


# %%
if __name__ == "__main__":
    for fit in (independent, multitask, default):
        for acquisition in (qnehvi, epal):
            result = loop(acquisition, fit, q=2 if QUICK else 4, budget=8 if QUICK else 100)
            gap = (result.certified_epsilon / epsilon).max()
            print(
                f"{acquisition.__name__}, {fit.__name__} model:",
                f"{result.num_evals} evaluations, certified at {gap:.2f} ε",
            )
