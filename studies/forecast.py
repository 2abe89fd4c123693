"""Fit the forecast's coefficients to runs of the trust suite, and judge them on other runs.

    python studies/forecast.py FITTED/trust JUDGED/trust

The logarithm of the evaluations still needed is taken for normal. A run that never stopped says
only that it needed more than it had.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy import optimize, stats

from botorch_epal.engine.verdict.forecast import features, forecast


def looks_in(folder):
    """For each look but a run's last: its arguments, what was left, and whether it stopped."""
    for path in sorted(Path(folder).glob("*.json")):
        run = json.loads(path.read_text())
        steps = list(zip(run["history_evals"], run["history"], strict=True))
        for n, gap, *_ in run["looks"][:-1]:
            if n < run["evaluations"]:
                history = {count: x for count, x in steps if count < n}
                yield (n, gap, history), run["evaluations"] - n, run["stopped"]


def fit(looks):
    X = np.array([features(*arguments) for arguments, _, _ in looks])
    y, stopped = np.log([left for _, left, _ in looks]), np.array([x for *_, x in looks])

    def loss(theta):
        law = stats.norm(X @ theta[:-1], np.exp(theta[-1]))
        return -np.where(stopped, law.logpdf(y), law.logsf(y)).sum()

    theta = optimize.minimize(loss, np.zeros(X.shape[-1] + 1)).x
    return theta[:-1].round(2), np.exp(theta[-1]).round(2)


if __name__ == "__main__":
    print("Coefficients and deviation:", *fit(list(looks_in(sys.argv[1]))))
    held, close, soon = [], [], []
    for arguments, left, stopped in looks_in(sys.argv[2]):
        low, median, high = forecast(*arguments)
        held.append(left <= high and (low <= left or not stopped))
        close += [left / 2 <= median <= 2 * left] * stopped
        soon += [median < 30] * (not stopped)
    for text, flags in (
        ("The range held", held),
        ("In runs that stopped, the median was within a factor of 2", close),
        ("In the others, it was under 30", soon),
    ):
        print(f"{text} in {np.mean(flags):.0%} of {len(flags)} looks.")
