"""What a campaign's TOML file may hold. `example.toml` explains each key."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from botorch_epal.campaign.names import frames
from botorch_epal.campaign.names.entries import Choice, Integer, Real, Target
from botorch_epal.campaign.question.relative import read_shares

Size = Annotated[float, Field(gt=0)]
Amount = Annotated[float, Field(ge=0)]
Limit = Annotated[float, Field(allow_inf_nan=True)]
Texts = Annotated[list[str], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]
Direction = Annotated[
    Literal["maximize", "minimize", "maximise", "minimise", "target"],
    BeforeValidator(lambda x: str(x).strip().lower()),
]


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise ValueError(message)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Input(Section):
    low: float | None = None
    high: float | None = None
    step: Size | None = None
    log: bool = False
    integer: bool = False
    levels: list[Any] | None = None
    ordered: bool = False
    when: dict[str, Any] | None = None
    shared: bool = False

    def entry(self) -> Real | Integer | Choice:
        if self.levels is not None:
            return Choice(self.levels, self.ordered, self.when)
        kind: Any = Integer if self.integer else Real
        return kind(self.low, self.high, self.log, step=self.step, when=self.when)

    @model_validator(mode="after")
    def _is_a_range_or_a_list(self) -> Self:
        keys = self.model_fields_set - {"when", "shared"}
        is_range = keys >= {"low", "high"} and not keys & {"levels", "ordered"}
        is_list = keys - {"ordered"} == {"levels"}
        _require(is_range or is_list, f"needs low and high, or else levels; got {sorted(keys)}.")
        self.entry()
        return self


class Output(Section):
    at_least: float | None = None
    at_most: float | None = None
    tolerance: Size | None = None
    limits: list[Limit] | None = None
    noise: Amount | None = None
    cost: Amount | None = None
    measured_with: str | None = None
    formula: str | None = None
    values: dict[str, dict[str, float]] = {}

    @property
    def is_constrained(self) -> bool:
        return (self.at_least, self.at_most) != (None, None)

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        _require(self.formula is not None or not self.values, "values needs a formula.")
        if self.formula is not None:
            of_measuring = sorted(self.model_fields_set & {"noise", "cost", "measured_with"})
            _require(not of_measuring, f"has a formula, so it can't have {of_measuring}.")
        if self.at_least is not None and self.at_most is not None:
            _require(self.at_least <= self.at_most, "at_least must not be above at_most.")
        if (pair := self.limits) is not None:
            _require(
                len(pair) == 2 and pair[0] < pair[1], "limits must be like [0, 100] or [0, inf]."
            )
        return self


class Objective(Output):
    goal: Direction
    epsilon: Any = None
    reference: float | None = None
    value: float | None = None

    @property
    def direction(self) -> bool | Target:
        return self.goal.startswith("max") if self.value is None else Target(self.value)

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        is_paired = (self.goal == "target") == (self.value is not None)
        _require(is_paired, 'goal = "target" and value go together.')
        size = 1 if self.epsilon is None else read_shares(self.epsilon)[0]
        _require(type(size) in (int, float) and size > 0, 'epsilon must be above 0, or like "5%".')
        return self


class InputConstraint(Section):
    """A linear one, or else a limit on how many inputs are above 0."""

    weights: dict[str, float] = {}
    at_least: float | None = None
    at_most: float | None = None
    equals: float | None = None
    inputs: list[str] = []
    max_nonzero: Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _has_a_bound(self) -> Self:
        keys, sparse = self.model_fields_set, {"inputs", "max_nonzero"}
        is_whole = keys == sparse or (self.weights and len(keys) > 1 and not keys & sparse)
        _require(
            is_whole, "needs weights, and at_least, at_most or equals; or inputs and max_nonzero."
        )
        return self


class Fidelity(Section):
    input: str
    target: Any
    cost: dict[str, Amount]

    def cost_by_level(self) -> dict[Any, float]:
        """A key is always text, so it is a number wherever the target is one."""
        is_numeric = type(self.target) in (int, float)
        return {float(k) if is_numeric and frames.parses(k) else k: x for k, x in self.cost.items()}


class Prefer(Section):
    best: str | None = None
    weights: dict[str, float] | None = None
    aim: dict[str, float] | None = None
    at_least: dict[str, float] = {}
    at_most: dict[str, float] = {}

    @model_validator(mode="before")
    @classmethod
    def _may_be_a_word(cls, value: Any) -> Any:
        _require(
            not isinstance(value, str) or value == "balanced", 'must be "balanced" or a table.'
        )
        return {} if value == "balanced" else value


class Document(Section, extra="allow"):
    sheet: str | None = None
    choices: str | None = None
    categories: Texts = []
    ignore: Texts = []
    earlier: Texts = []
    past: dict[str, Any] = {}
    inputs: dict[str, Input] = {}
    objectives: dict[str, Objective] = {}
    outputs: dict[str, Output] = {}
    constraints: list[InputConstraint] = []
    fidelity: Fidelity | None = None
    prefer: Prefer | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        _require(
            bool(self.inputs) != bool(self.choices),
            "There must be either [inputs.NAME] tables, or choices with a file's name.",
        )
        _require(self.objectives, "There must be at least one [objectives.NAME] table.")
        for name, section in self.outputs.items():
            limited = {*self.prefer.at_least, *self.prefer.at_most} if self.prefer else ()
            is_wanted = section.is_constrained or name in limited or section.formula is not None
            is_right = is_wanted and name not in self.objectives
            _require(
                is_right, f"outputs.{name} must have at_least or at_most, and be no objective."
            )
        objectives = {f"objectives.{name}": x for name, x in self.objectives.items()}
        sections = objectives | {f"outputs.{name}": x for name, x in self.outputs.items()}
        constrained = {place: x for place, x in sections.items() if x.is_constrained}
        for key, alike in (("epsilon", objectives), ("tolerance", constrained)):
            lacking = [place for place, x in alike.items() if getattr(x, key) is None]
            if 0 < len(lacking) < len(alike):
                raise ValueError(f"{lacking[0]}.{key} is missing. Give it for all, or for none.")
        priced = [
            name for name, x in (self.objectives | self.outputs).items() if x.cost is not None
        ]
        for place, x in sections.items():
            _require(
                x.measured_with is None or (x.measured_with in priced and x.cost is None),
                f"{place}.measured_with must name another output that has a cost, in place of a "
                "cost of its own.",
            )
        return self


KEYS = {*Input.model_fields, *Objective.model_fields, *InputConstraint.model_fields}
KEYS |= {*Fidelity.model_fields, *Prefer.model_fields, *Document.model_fields}
