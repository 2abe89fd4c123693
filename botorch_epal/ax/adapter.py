"""The default model as Ax's `predict` needs it. Needs the `ax` extra."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from ax.adapter.base import Adapter
from ax.core.experiment import Experiment
from ax.core.observation import ObservationData, ObservationFeatures
from ax.exceptions.core import UnsupportedError
from ax.generators.base import Generator

from botorch_epal.ax.problem import AxProblem
from botorch_epal.engine.diagnostics.marginals import output_moments
from botorch_epal.engine.utils.tensors import exact_arithmetic, rows_in


class EpsilonPALAdapter(Adapter):
    """It predicts the metrics of the objectives and constraints, from the trials as they stand."""

    def __init__(self, experiment: Experiment, problem: AxProblem) -> None:
        super().__init__(experiment=experiment, generator=Generator(), fit_on_init=False)
        self._problem = problem
        self._metric_signatures = set(self._problem.metrics)
        self.outcomes = [*self._problem.metrics]

    @property
    def can_predict(self) -> bool:
        return self._run.analysis is not None

    @property
    def can_model_in_sample(self) -> bool:
        return self.can_predict

    def _predict(
        self,
        observation_features: list[ObservationFeatures],
        use_posterior_predictive: bool = False,
    ) -> list[ObservationData]:
        return self._moments(observation_features, use_posterior_predictive, is_left_out=False)

    def _cross_validate(
        self, cv_test_points: list[ObservationFeatures], use_posterior_predictive: bool, **_: Any
    ) -> list[ObservationData]:
        """Without the results at these points, under the same hyperparameters."""
        return self._moments(cv_test_points, use_posterior_predictive, is_left_out=True)

    @exact_arithmetic()
    def _moments(
        self, points: list[ObservationFeatures], with_noise: bool, is_left_out: bool
    ) -> list[ObservationData]:
        if (analysis := self._run.analysis) is None:
            raise UnsupportedError("There are too few completed trials for a model to predict.")
        settings, metrics, problem = self._run.settings, self._problem.metrics, analysis.problem
        rows = [self._problem.pending_row(point.parameters) for point in points]
        if None in rows:
            point = points[rows.index(None)].parameters
            raise UnsupportedError(f"{point} has a value that is not in the search space.")
        X = settings.designs("points", rows)
        if is_left_out:
            own = analysis.data[rows_in(analysis.data.X, X)]
            problem = replace(problem, surrogate=problem.surrogate.without(own.X, ~own.Y.isnan()))
        columns = [settings.names.outputs.index(name) for name in metrics.values()]
        means, variances = output_moments(problem, X, with_noise)[..., columns].cpu().numpy()
        return [
            ObservationData(list(metrics), mean, np.diag(variance))
            for mean, variance in zip(means, variances, strict=True)
        ]

    @cached_property
    def _run(self) -> Any:
        return self._problem.optimizer()._run
