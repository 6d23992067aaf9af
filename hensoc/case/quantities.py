"""The kinds of value that a case's keys take, each with its unit and range."""

import unicodedata
from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, WithJsonSchema

from hensoc import units
from hensoc.case.toml_input import NUMBER_OR_TEXT, in_unit, to_number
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
VolumeFlow = Annotated[float, Field(ge=0), in_unit(units.VOLUME_FLOW), NUMBER_OR_TEXT]
Density = Annotated[float, Field(gt=0), in_unit(units.DENSITY), NUMBER_OR_TEXT]
Hours = Annotated[float, Field(ge=0), in_unit(units.DURATION), NUMBER_OR_TEXT]
PressureDrop = Annotated[
    float, Field(ge=0), BeforeValidator(lambda x: to_number(x, units.PRESSURE, difference=True)), NUMBER_OR_TEXT
]
