"""Let `pickle` find the classes of earlier releases, whose modules have since moved.

A class that holds the user's own values becomes today's class of that name. Any other only keeps
its attributes, for the run, the result or the model around it to be rebuilt from.
"""

from __future__ import annotations

import dataclasses
import functools
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self

from botorch_epal.campaign.io.checkpoint import Code, _Absent
from botorch_epal.campaign.names.columns import Column
from botorch_epal.campaign.names.entries import Choice, Integer, Real
from botorch_epal.campaign.names.names import Names
from botorch_epal.campaign.names.states import State
from botorch_epal.campaign.question.functions import OfDesigns, OfOutputs, WeightedSum, WeightedSums
from botorch_epal.campaign.trials.record import Record, Trial
from botorch_epal.engine.methods.criteria import Affine
from botorch_epal.engine.methods.problem import Status
from botorch_epal.engine.spaces.conditions import Conditions, Rule
from botorch_epal.engine.verdict.forecast import Forecast

FORMER_MODULES = """
    caveat checkpoint methods modeling models observations options pal policies record registry run
    settings spaces state stopping storage surrogates tensors utils verdict warp
""".split()  # noqa: SIM905
UNCHANGED = (Forecast, Rule, State, Status)
EXTENDED = (Choice, Column, Conditions, Integer, Names, Real, Record, Trial)
FUNCTIONS = (_Absent, Affine, Code, OfDesigns, OfOutputs, WeightedSum, WeightedSums)
# Classes that share only their name with one that is rebuilt.
NAMESAKES = {"methods.paths.certifier": "Trial", "surrogates.defaults": "DefaultModel"}
# For a class's name, what turns its remains into today's object, in place.
REBUILDERS: dict[str, Callable[[Any], None]] = {}


def _lost_method(owner: Any, name: str) -> Any:
    """A pickle names a method as an attribute of its class or object."""
    if name.startswith("__"):
        raise AttributeError(name)
    return Remains


class _RemainsType(type):
    __getattr__ = _lost_method


class Remains(metaclass=_RemainsType):
    """The attributes of an object whose class is gone."""

    __getattr__ = _lost_method

    def __new__(cls, *args: Any) -> Self:
        return super().__new__(cls)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if rebuild := REBUILDERS.get(type(self).__name__):
            rebuild(self)


def become(old: Remains, new: Any) -> None:
    """Whatever refers to `old` then has an object like `new`."""
    vars(old).clear()
    vars(old).update(vars(new))
    old.__class__ = type(new)


def as_dataclass(kind: Any, old: Remains) -> Any:
    """Fields that were added since get their defaults, and cached values are dropped."""
    names = [field.name for field in dataclasses.fields(kind)]
    return kind(**{name: vars(old)[name] for name in names if name in vars(old)})


def _rebuild(kind: Any, old: Remains) -> None:
    become(old, as_dataclass(kind, old))


@functools.cache
def _former_class(name: str) -> type:
    if name.startswith("__"):
        raise AttributeError(name)
    same = (kind for kind in UNCHANGED if kind.__name__ == name)
    return next(same, None) or _RemainsType(name, (Remains,), {})


class _FormerModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, *inner = name.split(".")
        if package == "botorch_epal" and inner and inner[0] in FORMER_MODULES:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _former_class
        if name := NAMESAKES.get(module.__name__.removeprefix("botorch_epal.")):
            vars(module)[name] = Remains


def answer_for_former_modules(rebuilders: dict[str, Callable[[Any], None]]) -> None:
    own = {kind.__name__: functools.partial(_rebuild, kind) for kind in (*EXTENDED, *FUNCTIONS)}
    REBUILDERS.update(own | rebuilders)
    sys.meta_path.append(_FormerModules())
