"""What a result's designs may give up against the best, in the user's units."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_epal.results.findings import Findings
from botorch_epal.results.words import as_percent, each


def gap_of(result: Findings) -> float:
    """The multiple of ε that is certified of its designs."""
    return result._outcome.gap if result._outcome and len(result.X) else math.inf


def assurance(shown: Findings, is_one: bool) -> list[str]:
    """What is sure and what is probable of a shortlist, or of one recommended design."""
    if shown._outcome is None or not len(shown.X):
        return []
    gap, sure = gap_of(shown), f"The model is {100 * (1 - shown.delta):g}% sure that"
    # A figure that is wider than all that was measured says nothing.
    limits = None if shown.converged else _ranges(shown)
    certified, likely = (in_words(shown, x, limits) for x in (gap, min(shown._likely_gap, gap)))
    chance = "" if shown.converged else as_percent(shown.chance)
    sentences: list[tuple[object, str]]
    if is_one:
        wish = shown._context.wish
        is_balance = wish is not None and len(wish.counted) > 1 and wish.sum_epsilon is None
        if is_balance and certified != in_words(shown, gap):  # it holds only for all together
            certified = ""
        lead = f" by more than {certified}{' at once' if is_balance else ''}" if gap > 0 else ""
        rivals = "no design"
        if shown._context.requirements.each:
            rivals = "no design that safely meets the requirements"
        sentences = [
            (certified, f"{sure} {rivals} beats it{lead}."),
            (chance, f"The chance that none suits better by an amount that matters is {chance}."),
        ]
    else:
        subject = f"choosing from the shortlist of {len(shown.X)}"
        sentences = [
            (certified, f"{sure} {subject} gives up at most {certified}."),
            (chance and likely, f"{subject.capitalize()} probably gives up about {likely}."),
            (chance, f"The chance that the shortlist misses nothing that matters is {chance}."),
        ]
    is_close = chance and gap > 1 and shown.chance >= 1 - 2 * shown.delta
    sentences.append((is_close, "That chance is only an estimate, so a proof asks for more."))
    return [text for figure, text in sentences if figure]


def in_words(result: Findings, gap: float, limits: Tensor | None = None, word: str = "and") -> str:
    """A multiple of ε in each objective that counts, unless it is above that one's limit."""
    wish, scale, m = result._context.wish, result._context.scale, result.Y.shape[-1]
    counted = range(m) if wish is None else wish.counted
    if limits is not None:
        counted = [j for j in counted if gap <= limits[j]]
    if not counted or gap == math.inf:
        return ""
    if wish is not None and wish.sum_epsilon is not None:
        return each(["worth"], [gap * wish.sum_epsilon], [False])
    sizes = (result.epsilon if scale is None or gap == 1 else scale.epsilon(gap)).tolist()
    counted = [j for j in counted if sizes[j] >= 0]  # a default is unknown without a model
    labels, is_relative = [result._labels[j] for j in counted], result.is_relative[counted]
    return each(labels, [sizes[j] for j in counted], is_relative.tolist(), word)


def _ranges(result: Findings) -> Tensor:
    """`m`: the range of each objective's results, in units of ε, and at least 1."""
    if (scale := result._context.scale) is None or not len(Y := result._context.measured_Y):
        return torch.ones_like(result.epsilon)
    values = scale.in_units(Y)
    return (values.nan_to_num(-math.inf).amax(0) - values.nan_to_num(math.inf).amin(0)).clamp_min(1)
