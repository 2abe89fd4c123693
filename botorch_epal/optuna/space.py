"""The search space that a study's trials show. Optuna declares none."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from botorch_epal.campaign.names.columns import Column
from botorch_epal.campaign.names.entries import Choice, Integer, Real
from botorch_epal.campaign.names.plain import savable
from botorch_epal.exceptions import InputError

# A range that lasts for fewer trials than this was not edited. So many such mean that it follows
# another parameter.
LASTING, MAX_BRIEF = 5, 3
# An integer with more values than this is no parent of a conditional parameter.
MAX_PARENT_LEVELS = 200


@dataclass(frozen=True)
class StudySpace:
    distributions: dict[str, BaseDistribution]  # the latest of each
    entries: dict[str, Any]  # as `bounds` takes them
    former: set[str]  # parameters that the objective has stopped asking for

    @staticmethod
    def of(
        trials: Sequence[FrozenTrial], given: Mapping[str, Any], past: Collection[str] = ()
    ) -> StudySpace:
        """An entry that is `given` is taken as it is. Only complete trials show conditions, and
        a parameter whose `past` value is known has none."""
        complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
        seen: dict[str, list[BaseDistribution]] = {}
        for trial in complete or trials:
            for name, distribution in trial.distributions.items():
                seen.setdefault(name, []).append(distribution)
        entries = {
            name: _entry(name, ranges)
            for name, ranges in seen.items()
            if name not in given and not all(x.single() for x in ranges)
        }
        latest = {name: ranges[-1] for name, ranges in seen.items()}
        space = StudySpace(latest, entries | dict(given), set())
        return space._with_conditions(complete, [name for name in entries if name not in past])

    def level(self, name: str, value: Any) -> Any:
        """The run's value for one of Optuna's."""
        distribution = self.distributions.get(name)
        return _level(value) if isinstance(distribution, CategoricalDistribution) else value

    def value(self, name: str, level: Any) -> Any:
        """Optuna's value for one of the run's."""
        distribution = self.distributions.get(name)
        if isinstance(distribution, CategoricalDistribution):
            return next((x for x in distribution.choices if _level(x) == level), level)
        return level

    def untried(self, trials: Sequence[FrozenTrial]) -> Iterator[tuple[str, Any]]:
        """Values that may bring new parameters: categories, and the ends of an integer parent."""
        parents = {name for entry in self.entries.values() for name in _condition_of(entry)}
        for name, entry in self.entries.items():
            tried = [self.level(name, t.params[name]) for t in trials if name in t.params]
            if isinstance(entry, Choice) and not entry.ordered:
                yield from ((name, level) for level in entry.levels if level not in tried)
            elif isinstance(entry, Integer) and name in parents:
                yield from ((name, end) for end in (entry.high, entry.low) if end not in tried)

    def leading_to(self, name: str) -> dict[str, Any]:
        """Values of its parents under which a parameter exists."""
        found: dict[str, Any] = {}
        for parent, levels in _condition_of(self.entries[name]).items():
            found |= self.leading_to(parent) | {parent: levels[0]}
        return found

    def _with_conditions(self, trials: list[FrozenTrial], names: list[str]) -> StudySpace:
        entries, former = dict(self.entries), set()
        # A parent exists wherever its child does, so this order has no cycles.
        order = sorted(entries, key=lambda name: -sum(name in t.params for t in trials))
        for name in names:
            if all(has := [name in trial.params for trial in trials]):
                continue
            if when := self._condition(trials, has, order[: order.index(name)]):
                entries[name] = replace(entries[name], when=when)
            elif has == sorted(has, reverse=True):
                former.add(name)
            elif has != sorted(has):  # otherwise it was added to the objective
                raise InputError(
                    f"Only some trials have the parameter {name!r}, and no one or two categorical "
                    "or integer parameters say which. Suggest it in every trial, or state its "
                    f"condition, as in bounds={{{name!r}: Real(0, 1, when={{'kind': ['a']}})}}."
                )
        while gone := {
            k for k, x in entries.items() if k in former or former & {*_condition_of(x)}
        }:
            entries, former = {k: x for k, x in entries.items() if k not in gone}, former | gone
        return replace(self, entries=entries, former=former)

    def _condition(
        self, trials: list[FrozenTrial], has: list[bool], parents: list[str]
    ) -> dict[str, list[Any]] | None:
        """The simplest one that is met in just the trials that have the parameter."""
        allowed, met = {}, {}
        for name in sorted(parents, key=lambda name: len(_levels(self.entries[name]))):
            own = [trial.params for trial in itertools.compress(trials, has)]
            if not (levels := _levels(self.entries[name])) or any(name not in x for x in own):
                continue
            shown = [self.level(name, params[name]) for params in own]
            if isinstance(self.entries[name], Integer):  # as a number of layers, it has a threshold
                lacking = [t.params.get(name) for t, x in zip(trials, has, strict=True) if not x]
                is_low = any(x is not None and x < min(shown) for x in lacking)
                is_high = any(x is not None and x > max(shown) for x in lacking)
                shown = [
                    x
                    for x in levels
                    if (x >= min(shown) or not is_low) and (x <= max(shown) or not is_high)
                ]
            allowed[name] = [level for level in levels if level in shown]
            met[name] = [
                name in t.params and self.level(name, t.params[name]) in allowed[name]
                for t in trials
            ]
        for names in (*itertools.combinations(met, 1), *itertools.combinations(met, 2)):
            if has == list(map(all, zip(*(met[name] for name in names), strict=True))):
                return {name: allowed[name] for name in names}
        return None


def _entry(name: str, ranges: list[BaseDistribution]) -> Real | Integer | Choice:
    """The latest range is the space. Trials in earlier ones still teach the model."""
    spells = [len(list(same)) for _, same in itertools.groupby(ranges)]
    if sum(length < LASTING for length in spells[1:-1]) >= MAX_BRIEF:
        raise InputError(
            f"The range of the parameter {name!r} changes from trial to trial, so it can't be "
            "modelled. Give each range a name of its own, or suggest a share of the range."
        )
    try:
        if isinstance(latest := ranges[-1], CategoricalDistribution):
            return Choice(list(dict.fromkeys(map(_level, latest.choices))))
        return _range(name, latest)
    except InputError as error:
        raise InputError(f"The parameter {name!r} can't be modelled: {error}") from None


@lru_cache(maxsize=256)  # each trial asks several times
def _range(name: str, given: Any) -> Real | Integer:
    if isinstance(given, IntDistribution):
        step = None if given.step == 1 else given.step
        entry: Real | Integer = Integer(given.low, given.high, given.log, step=step)
    else:
        entry = Real(given.low, given.high, given.log, step=given.step)
    Column.of_entry(name, entry)
    return entry


def _level(choice: Any) -> Any:
    """Optuna lets any object be a choice. One that is no plain value goes by its text."""
    try:
        return savable("", choice) if choice == choice else "nan"
    except (InputError, ValueError):
        return repr(choice)


def _levels(entry: Any) -> list[Any]:
    if isinstance(entry, Integer):
        levels = range(entry.low, entry.high + 1, entry.step or 1)
        return list(levels) if len(levels) <= MAX_PARENT_LEVELS else []
    return list(entry if isinstance(entry, list) else getattr(entry, "levels", ()))


def _condition_of(entry: Any) -> dict[Any, list[Any]]:
    return Column.of_entry("", entry).when if getattr(entry, "when", None) else {}
