"""The case's tables that are keyed by variable. Their docstrings go into the JSON Schema."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from hensoc.case.quantities import Name, NotNegative, Positive
from hensoc.case.toml_input import NUMBER_OR_TEXT, Number, TomlTable, to_number
from hensoc.errors import InputError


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
        "volume_flow",
        "removes",
        "drop",
        "vapour",
        "ua",
        "bypass",
        "duty",
        "h",
    )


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
    margin: NotNegative | None = None
    """How far the control law stays away from the limit, in place of the margin that the sensors' errors call for."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is None and self.max is None and self.max_step is None:
            raise InputError("give min, max or max_step")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise InputError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self


@dataclass(frozen=True)
class ShareOfReading:
    percent: float


def _sensor_error(value: Any) -> float | ShareOfReading:
    relative = isinstance(value, str) and value.rstrip().endswith("%")
    if (size := to_number(value, "%" if relative else "")) < 0:
        raise InputError(f"must be at least 0, not {size:g}")
    return ShareOfReading(size) if relative else size


SensorError = Annotated[
    float | ShareOfReading,
    PlainValidator(_sensor_error),
    PlainSerializer(lambda error: f"{error.percent!r} %" if isinstance(error, ShareOfReading) else error),
    NUMBER_OR_TEXT,
]


def error_at(error: float | ShareOfReading, reading: float) -> float:
    """A sensor's noise or bias at this reading, in the variable's unit."""
    return abs(reading) * error.percent / 100 if isinstance(error, ShareOfReading) else error


class Measurement(TomlTable):
    """A sensor."""

    of: Name | None = None
    """The variable that it reads. By default the sensor's own name."""
    noise: SensorError = 0.0
    """The standard deviation of its error: in the variable's unit, or as "0.5 %" of the reading."""
    bias: SensorError | None = None
    """The standard deviation of its constant error, written like noise."""
    offset: Number = 0.0
    """How much too high it is known to read, in the variable's unit."""
    unit: Annotated[str, Field(max_length=60)] | None = None
    """The unit in which the plant reports it."""
