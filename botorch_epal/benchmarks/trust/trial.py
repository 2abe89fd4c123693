"""One run of the suite, checked against the truth as it goes."""

from __future__ import annotations

import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from botorch_epal.benchmarks.meters import Clock
from botorch_epal.benchmarks.methods import LOOK_GROWTH
from botorch_epal.benchmarks.trust.botorch_loop import BoTorchLoop
from botorch_epal.benchmarks.trust.cases import load_case
from botorch_epal.optimizer import AdaptiveEpsilonPAL
from botorch_epal.utils.tensors import like


@dataclass(frozen=True)
class Trial:
    problem: str
    method: str
    seed: int
    budget: int | None
    tables: Path | None

    @property
    def name(self) -> str:
        budget = f"_budget{self.budget}" if self.budget else ""
        return re.sub(r"[^\w-]", "_", f"{self.problem}_{self.method}_seed{self.seed}{budget}")

    def __call__(self) -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore"):  # the record says whether there are caveats
            return self._run()

    def _run(self) -> dict[str, Any]:
        case, rng = load_case(self.problem, self.tables), np.random.default_rng([self.seed, 1])
        infers_noise = self.seed % 3 == 2 and bool(case.noise_std.any())
        way, _, method = self.method.rpartition("-")
        options: dict[str, Any] = case.options | {"method": method, "seed": self.seed}
        if way == "confirm":
            options["confirm"] = True
        optimizer = (BoTorchLoop if way == "loop" else AdaptiveEpsilonPAL)(
            epsilon=case.epsilon, noise_std=None if infers_noise else case.noise_std, **options
        )
        looks, steps, next_look = [], [], 0.0
        budget = min(case.budget, self.budget or case.budget)
        for n in range(budget + 1):
            with Clock() as clock:
                X = optimizer.ask()
            steps.append(clock.seconds)
            is_last = n == budget or not len(X)
            if is_last or n >= next_look:
                result = optimizer.result()
                certified = float((result.certified_epsilon / case.epsilon).max())
                if is_last or len(result.history):
                    looks.append((n, certified, case.error(result.X, result.constraint_tolerance)))
                    next_look = LOOK_GROWTH * n
            if is_last:
                break
            Y = case.f(X)
            optimizer.tell(X, Y + case.noise_std * like(rng.normal(size=Y.shape), Y))
        short = result.shortlist() if result.converged else result
        wrong_at = max((n for n, _, error in looks if error > 1), default=-1)
        return {
            "problem": self.problem,
            "method": self.method,
            "seed": self.seed,
            "stopped": result.converged,
            "evaluations": result.num_evals,
            "hindsight": min((n for n, _, _ in looks if n > wrong_at), default=math.inf),
            "certified": certified,
            "error": looks[-1][2],
            "caveats": list(result.caveats),
            "looks": looks,
            "shortlist": len(short.X),
            "shortlist_error": case.error(short.X, short.constraint_tolerance),
            "seconds": sum(steps),
            "longest_step": max(steps),
        }
