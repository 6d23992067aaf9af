"""The tables of a case file, each checked on its own. Their docstrings go into the JSON Schema."""

import unicodedata
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, WithJsonSchema, model_validator

from hensoc import units
from hensoc.case.toml_input import NUMBER_OR_TEXT, Number, TomlTable, in_unit, to_number
from hensoc.errors import InputError

MAX_NAME_LENGTH = 200
FRACTION_SUM_TOLERANCE = 2e-3
"""Fractions typed as 0.333, 0.333, 0.333 are accepted, and scaled to add up to one."""

Kind = Literal["hot", "cold"]
Flow = Literal["counter", "parallel", "cross", "shell"]


def _checked_name(name: str) -> str:
    if not name.strip() or len(name) > MAX_NAME_LENGTH or any(unicodedata.category(c) == "Cc" for c in name):
        raise InputError(f"a name needs 1 to {MAX_NAME_LENGTH} characters, and no control characters")
    return name


def _above_absolute_zero(temperature: float) -> float:
    if temperature <= units.ABSOLUTE_ZERO:
        raise InputError(f"{temperature:g} °C is not above absolute zero")
    return temperature


def _specific_heat(value: Any) -> float | list[tuple[float, float]]:
    if not isinstance(value, list | tuple):
        return _positive_specific_heat(value)
    if not value or any(not isinstance(pair, list | tuple) or len(pair) != 2 for pair in value):
        raise InputError("must be one number, or [temperature, value] pairs such as [[100, 2.2], [320, 3.2]]")
    pairs = sorted(
        (_above_absolute_zero(to_number(t, units.TEMPERATURE)), _positive_specific_heat(c)) for t, c in value
    )
    if any(left[0] == right[0] for left, right in pairwise(pairs)):
        raise InputError("lists a temperature twice")
    return pairs


def _positive_specific_heat(value: Any) -> float:
    if (number := to_number(value, units.SPECIFIC_HEAT)) <= 0:
        raise InputError(f"must be greater than 0, not {number:g}")
    return number


def flatten_variables(table: Any) -> Any:
    """Undo TOML's reading of an unquoted `H1.supply = ...` as a table within a table."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and value and not set(value) & {*Limit.model_fields, *Measurement.model_fields}
        if nested and "." not in key and all(_is_entry(entry, name) for name, entry in value.items()):
            entries = {f"{key}.{name}": entry for name, entry in value.items()}
        else:
            entries = {key: value}
        if twice := flat.keys() & entries.keys():
            raise InputError(f"{twice.pop()} is given twice")
        flat |= entries
    return flat


def _is_entry(value: Any, key: str) -> bool:
    return isinstance(value, dict | list) or key in (
        "supply",
        "target",
        "mcp",
        "mass_flow",
        "ua",
        "bypass",
        "duty",
        "h",
    )


Name = Annotated[str, AfterValidator(_checked_name)]
Temperature = Annotated[float, in_unit(units.TEMPERATURE), AfterValidator(_above_absolute_zero), NUMBER_OR_TEXT]
Difference = Annotated[float, Field(ge=0), in_unit(units.DIFFERENCE), NUMBER_OR_TEXT]
Power = Annotated[float, Field(ge=0), in_unit(units.POWER), NUMBER_OR_TEXT]
CapacityRate = Annotated[float, Field(ge=0), in_unit(units.CAPACITY_RATE), NUMBER_OR_TEXT]
MassFlow = Annotated[float, Field(ge=0), in_unit(units.MASS_FLOW), NUMBER_OR_TEXT]
Pressure = Annotated[float, Field(gt=0), in_unit(units.PRESSURE), NUMBER_OR_TEXT]
Area = Annotated[float, Field(ge=0), in_unit(units.AREA), NUMBER_OR_TEXT]
FilmCoefficient = Annotated[float, Field(gt=0), in_unit(units.FILM_COEFFICIENT), NUMBER_OR_TEXT]
Fraction = Annotated[float, Field(ge=0, le=1), in_unit(units.FRACTION), NUMBER_OR_TEXT]
NotNegative = Annotated[float, Field(ge=0), in_unit(""), NUMBER_OR_TEXT]
Positive = Annotated[float, Field(gt=0), in_unit(""), NUMBER_OR_TEXT]
SpecificHeat = Annotated[
    float | list[tuple[float, float]],
    PlainValidator(_specific_heat),
    WithJsonSchema({"type": ["number", "string", "array"]}),
]


class Stream(TomlTable):
    """A process stream. Give its size as mcp, as mass_flow with specific_heat or fluid, or as duty."""

    kind: Kind | None = None
    """Whether it gives or takes heat. Needed when supply and target do not tell."""
    supply: Temperature
    """Inlet temperature, °C."""
    target: Temperature | None = None
    """Required outlet temperature, °C."""
    mcp: CapacityRate | None = None
    """Heat capacity rate, kW/K."""
    mass_flow: MassFlow | None = None
    """kg/s."""
    specific_heat: SpecificHeat | None = None
    """kJ/(kg K): a number, or [temperature, value] pairs."""
    fluid: str | None = None
    """A CoolProp fluid name."""
    pressure: Pressure | None = None
    """The fluid's absolute pressure, bar."""
    duty: Power | None = None
    """Heat between supply and target, kW. With equal temperatures the stream boils or condenses."""
    h: FilmCoefficient | None = None
    """Film coefficient, kW/(m² K)."""
    dt_contribution: Difference | None = None
    """This stream's share of the least approach, K. By default half of dtmin."""
    path: list[Name] = Field(default_factory=list)
    """The exchangers, splits, heaters and coolers that it passes, in flow order."""
    held_by: Name | None = None
    """The heater, cooler or bypassed exchanger whose loop holds the target."""

    @property
    def side(self) -> Kind:
        """Hot or cold, whether stated or implied."""
        return self.kind or ("hot" if self.target is not None and self.target < self.supply else "cold")

    @property
    def isothermal(self) -> bool:
        return self.duty is not None and self.target == self.supply

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = {key for key in ("mcp", "mass_flow", "specific_heat", "fluid", "pressure", "duty") if self._has(key)}
        if given not in ({"mcp"}, {"mass_flow", "specific_heat"}, {"mass_flow", "fluid", "pressure"}, {"duty"}):
            raise InputError(
                "give exactly one of: mcp; mass_flow with specific_heat; mass_flow with fluid and pressure; duty. "
                f"It has {', '.join(sorted(given)) or 'none of them'}"
            )
        for key in ("duty", "held_by"):
            if self._has(key) and self.target is None:
                raise InputError(f"{key} needs a target")
        if self.target is None or self.target == self.supply:
            if self.kind is None:
                raise InputError('its temperatures do not tell hot from cold: add kind = "hot" or kind = "cold"')
        elif self.kind and (self.kind == "hot") != (self.target < self.supply):
            raise InputError(f"a {self.kind} stream cannot go from {self.supply:g} to {self.target:g} °C")
        return self

    def _has(self, key: str) -> bool:
        return getattr(self, key) is not None


class Exchanger(TomlTable):
    """A process exchanger, sized by ua, by area or by duty, or left unsized to be estimated from data."""

    ua: CapacityRate | None = None
    """Overall coefficient times area, kW/K."""
    area: Area | None = None
    """m². Without u, the coefficient comes from the two streams' h."""
    u: FilmCoefficient | None = None
    """Overall coefficient, kW/(m² K)."""
    duty: Power | None = None
    """Heat transferred at the case's own values, kW. The UA that does so is derived from it."""
    flow: Flow = "counter"
    """Cross flow has both sides unmixed. A shell has an even number of tube passes."""
    shells: Annotated[int, Field(ge=1, le=100, strict=True)] = 1
    """Shells in series, for flow = "shell"."""
    bypass: Kind | None = None
    """The side that has a bypass valve."""
    opening: Fraction | None = None
    """The share of the flow that bypasses at the start. By default 0."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        sizes = [key for key in ("ua", "area", "duty") if getattr(self, key) is not None]
        if len(sizes) > 1:
            raise InputError(f"give one of ua, area and duty, not {' and '.join(sizes)}")
        if self.shells > 1 and self.flow != "shell":
            raise InputError('shells needs flow = "shell"')
        if self.opening is not None and self.bypass is None:
            raise InputError('opening needs bypass = "hot" or bypass = "cold"')
        return self


class Split(TomlTable):
    """Parallel branches of one stream, which mix again afterwards."""

    branches: dict[Name, list[Name]]
    """Each branch's path. It may be empty, and may hold other splits."""
    fractions: dict[Name, Fraction] | None = None
    """Start values. By default equal."""
    fixed: list[Name] = Field(default_factory=list)
    """Branches whose fraction cannot be moved."""

    @property
    def start(self) -> dict[str, float]:
        """Every branch's start fraction. Branches that are not listed share the rest."""
        given = self.fractions or {}
        rest = max(0.0, 1 - sum(given.values())) / max(1, len(self.branches) - len(given))
        shares = {branch: given.get(branch, rest) for branch in self.branches}
        return {branch: share / sum(shares.values()) for branch, share in shares.items()}

    @property
    def movable(self) -> list[str]:
        """The branches that are handles. One alone cannot move, since the fractions add up to one."""
        movable = [branch for branch in self.branches if branch not in self.fixed]
        return movable if len(movable) > 1 else []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.branches) < 2:
            raise InputError("a split needs at least two branches")
        for branch in self.branches:
            if branch == "outlet" or "." in branch:
                raise InputError(f"a branch cannot be named 'outlet' or have a dot in its name: rename '{branch}'")
        for branch in (*(self.fractions or ()), *self.fixed):
            if branch not in self.branches:
                raise InputError(f"'{branch}' is not one of its branches, which are {', '.join(self.branches)}")
        total = sum((self.fractions or {}).values())
        complete = len(self.fractions or ()) == len(self.branches)
        if total > 1 + FRACTION_SUM_TOLERANCE or (complete and total < 1 - FRACTION_SUM_TOLERANCE):
            raise InputError(f"the fractions add up to {total:g}, not 1")
        return self


class UtilityUnit(TomlTable):
    """A heater or a cooler."""

    price: Number | None = None
    """Per kW and year."""
    utility: Name | None = None
    """The utility that it uses, whose price and supply temperature then apply."""
    max_duty: Power | None = None
    """kW."""
    duty: Power | None = None
    """The start value, kW, when it holds no target. By default 0."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.price is None) == (self.utility is None):
            raise InputError("give either price or utility")
        if self.duty is not None and self.max_duty is not None and self.duty > self.max_duty:
            raise InputError("duty is above max_duty")
        return self


class Utility(TomlTable):
    """Steam, flue gas, cooling water or the like."""

    kind: Kind
    supply: Temperature
    """°C."""
    target: Temperature
    """Return temperature, °C. By default the supply's."""
    h: FilmCoefficient | None = None
    """Film coefficient, kW/(m² K)."""
    price: Number = 0.0
    """Per kW and year."""
    dt_contribution: Difference | None = None
    """This utility's share of the least approach, K. By default half of dtmin."""
    ambient: Temperature | None = None
    """Marks flue gas, °C: supply is then the flame, target the lowest stack temperature, and the price is for fuel."""

    @property
    def price_of_heat(self) -> float:
        """The price of a kW that reaches the process. Flue gas loses what goes up the stack."""
        return (
            self.price
            if self.ambient is None
            else self.price * (self.supply - self.ambient) / (self.supply - self.target)
        )

    @model_validator(mode="before")
    @classmethod
    def _default_target(cls, data: Any) -> Any:
        return {"target": data["supply"]} | data if isinstance(data, dict) and "supply" in data else data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.target != self.supply and (self.kind == "hot") != (self.target < self.supply):
            raise InputError(f"a {self.kind} utility cannot go from {self.supply:g} to {self.target:g} °C")
        if self.ambient is not None and not self.ambient <= self.target < self.supply:
            raise InputError("flue gas needs a supply above its target, and a target of at least the ambient")
        return self


class Costs(TomlTable):
    """A unit costs annualization × (fixed + area × A^exponent) a year, with A in m²."""

    fixed: NotNegative = 0.0
    area: NotNegative = 0.0
    exponent: Annotated[float, Field(gt=0, le=2), in_unit(""), NUMBER_OR_TEXT] = 1.0
    annualization: Positive = 1.0


class Period(TomlTable):
    """One mode of operation."""

    duration: Positive = 1.0
    """Its weight among the periods, in any unit of time."""
    set: Annotated[dict[Name, Number], BeforeValidator(flatten_variables)] = Field(default_factory=dict)
    """The variables that differ from the case's own values."""


class Limit(TomlTable):
    """Bounds on a variable, in its unit."""

    min: Number | None = None
    max: Number | None = None
    max_step: Positive | None = None
    """For a free handle: the largest move in one step. By default a tenth of its range."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is None and self.max is None and self.max_step is None:
            raise InputError("give min, max or max_step")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise InputError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self


class Measurement(TomlTable):
    """A sensor."""

    of: Name | None = None
    """The variable that it reads. By default the sensor's own name."""
    noise: NotNegative = 0.0
    """The standard deviation of its error, in the variable's unit."""
