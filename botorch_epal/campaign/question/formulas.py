"""Outputs that are formulas of the inputs: the user's functions, and arithmetic as text."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np
from torch import Tensor

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.names import Names
from botorch_epal.engine.utils.tensors import like
from botorch_epal.exceptions import AbsentFunction, InputError

OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: lambda a, b: 1.0 * (a < b),
    ast.LtE: lambda a, b: 1.0 * (a <= b),
    ast.Gt: lambda a, b: 1.0 * (a > b),
    ast.GtE: lambda a, b: 1.0 * (a >= b),
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "ceil", "exp", "floor", "log", "log10", "sqrt")},
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
}
ARITHMETIC = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.Subscript)
ARITHMETIC += (ast.Name, ast.Load, *OPERATORS)  # type: ignore[assignment]
FORM = f"A formula has numbers, inputs, + - * / ^, one of < and > at a time, and {[*FUNCTIONS]}."


@dataclass(frozen=True)
class Formula:
    """Arithmetic on the inputs. Unlike a function, a checkpoint can hold it.

    `values` has tables from levels to numbers. One that is named after an input stands for that
    input, and any other is read as in `price[solvent]`. An inactive input counts as 0.
    """

    text: str
    values: Mapping[str, Mapping[Any, float]] = field(default_factory=dict)

    def __call__(self, design: Mapping[Hashable, Any]) -> float:
        return float(self.of_columns({name: [value] for name, value in design.items()})[0])

    def of_columns(self, columns: Mapping[Hashable, list[Any]]) -> np.ndarray:
        from simpleeval import InvalidExpression, SimpleEval  # most runs have no formula

        by_word = {_word(name): cells for name, cells in columns.items()}
        tables = {_word(name): _Table(name, table) for name, table in self.values.items()}

        def value_of(node: ast.Name) -> Any:
            if (word := node.id) not in by_word and word not in tables:
                known = [*by_word, *tables]
                raise InputError(f"{word!r} is not an input.{frames.suggestion(word, known)}")
            if word not in by_word:
                return tables[word]
            levels = np.fromiter(by_word[word], dtype=object)
            if node in self._keys:
                return levels
            return tables[word][levels] if word in tables else _numbers(word, by_word[word])

        try:
            with np.errstate(all="ignore"):
                evaluator = SimpleEval(OPERATORS, FUNCTIONS, value_of)
                result = np.asarray(evaluator.eval(self.text, self._tree.body), dtype=float)
        except InputError:
            raise
        except (IndexError, InvalidExpression, OverflowError, TypeError, ValueError) as error:
            raise InputError(f"It can't be worked out: {error} {FORM}") from None
        return np.broadcast_to(result, len(next(iter(columns.values()))))

    @cached_property
    def _tree(self) -> ast.Expression:
        text = " ".join(self.text.split()).replace("^", "**").replace("×", "*").replace("−", "-")
        try:
            tree = ast.parse(text, mode="eval")
        except (MemoryError, RecursionError, SyntaxError, ValueError):
            raise InputError(f"{self.text!r:.200} is not arithmetic. {FORM}") from None
        for node in ast.walk(tree):
            is_number = isinstance(node, ast.Constant) and type(node.value) in (int, float)
            is_chain = isinstance(node, ast.Compare) and len(node.ops) > 1
            if is_chain or not (is_number or isinstance(node, ARITHMETIC)):
                raise InputError(f"{self.text!r:.200} is not arithmetic. {FORM}")
        return tree

    @cached_property
    def _keys(self) -> list[ast.AST]:
        """The inputs that stand in square brackets."""
        return [node.slice for node in ast.walk(self._tree) if isinstance(node, ast.Subscript)]


class _Table:
    def __init__(self, name: str, values: Mapping[Any, float]) -> None:
        self._name, self._values = name, {_spelt(level): x for level, x in values.items()}

    def __getitem__(self, levels: np.ndarray) -> np.ndarray:
        found = {}
        for level in dict.fromkeys(levels):
            if level is not None and _spelt(level) not in self._values:
                raise InputError(f"values.{self._name} has no number for the level {level!r}.")
            found[level] = self._values.get(_spelt(level), 0.0)
        return np.array([found[level] for level in levels], dtype=float)


def _spelt(level: Any) -> str:
    """A key in a file is always text, so 5, 5.0 and "5" are one level."""
    text = str(level).lower() if isinstance(level, bool) else str(level)
    return repr(float(text)) if frames.parses(text) else text


def _word(name: Hashable) -> str:
    """An input's name in a formula has _ in place of a space or a sign."""
    return re.sub(r"\W", "_", str(name))


def _numbers(word: str, cells: list[Any]) -> np.ndarray:
    if any(isinstance(cell, str) for cell in cells):
        raise InputError(f"{word!r} is a category, so it needs a table: values.{word} = {{...}}.")
    return np.array([0.0 if cell is None else cell for cell in cells], dtype=float)


@dataclass(frozen=True)
class KnownOutput:
    """From `... x d` designs to the values of one of the `known` outputs."""

    name: Hashable
    function: Callable[[dict[Hashable, Any]], Any]
    names: Names

    def __call__(self, X: Tensor) -> Tensor:
        rows, place = X.detach().reshape(-1, X.shape[-1]), f"known[{self.name!r}]"
        try:
            if isinstance(self.function, Formula):
                values = self.function.of_columns(self.names.decode(rows))
            else:
                values = np.array([float(self.function(x)) for x in self.names.designs(rows)])
        except AbsentFunction:
            raise
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        except (ArithmeticError, LookupError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(
                f"{place} must map one design, as a dict, to a number. It raised {error!r}."
            ) from error
        if not (is_finite := np.isfinite(values)).all():
            design = self.names.describe(rows[int(is_finite.argmin())])
            raise InputError(f"{place} has no finite value at the design {design}.")
        return like(values.copy(), X).view(X.shape[:-1])
