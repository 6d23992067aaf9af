"""The case file's [dynamics] table."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from hensoc.case.quantities import Name
from hensoc.case.toml_input import NUMBER_OR_TEXT, Number, TomlTable, in_unit
from hensoc.errors import InputError

Lag = Annotated[float, Field(ge=0, le=1e5), in_unit("s"), NUMBER_OR_TEXT]
Seconds = Annotated[float, Field(ge=0.01, le=1e5), in_unit("s"), NUMBER_OR_TEXT]
Mass = Annotated[float, Field(gt=0), in_unit("kg"), NUMBER_OR_TEXT]


def _with_dots(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    nested = {key: inner for key, inner in table.items() if isinstance(inner, dict)}
    joined = {f"{key}.{name}": value for key, inner in nested.items() for name, value in inner.items()}
    if twice := joined.keys() & table.keys():
        raise InputError(f"{twice.pop()} is given twice")
    return {key: value for key, value in table.items() if key not in nested} | joined


DOTTED = BeforeValidator(_with_dots)
"""For a table of numbers by variable: TOML reads an unquoted `S.A = 0.4` as a table within it."""


class ExchangerHoldUp(TomlTable):
    """What one exchanger holds. Give each side as a residence time or as a mass."""

    hot_residence: Seconds | None = None
    """s, at the case's own flow with the bypass shut."""
    cold_residence: Seconds | None = None
    """s, at the case's own flow with the bypass shut."""
    hot_mass: Mass | None = None
    """kg, for a stream that is given by its mass flow."""
    cold_mass: Mass | None = None
    """kg, for a stream that is given by its mass flow."""
    wall_capacity: Annotated[float, Field(gt=0), in_unit("kJ/K"), NUMBER_OR_TEXT] | None = None
    """The mass of the tubes or plates times their specific heat, kJ/K."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for side in ("hot", "cold"):
            if getattr(self, f"{side}_residence") and getattr(self, f"{side}_mass"):
                raise InputError(f"give either {side}_residence or {side}_mass")
        return self


class LoopSettings(TomlTable):
    """How the loop on one handle is tuned: by its own settings, or by the SIMC rules for a stated speed."""

    gain: Annotated[Number, Field(gt=0)] | None = None
    """The handle's move for one unit of error, such as kW/K. The sign follows from the network."""
    integral_time: Seconds | None = None
    """s."""
    closed_loop_time: Seconds | None = None
    """SIMC's τc, s. By default the delay, and at least half the time constant."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.gain is None) != (self.integral_time is None) or (self.gain is None) == (not self.closed_loop_time):
            raise InputError("give either gain with integral_time, or closed_loop_time")
        return self


class DynamicsTable(TomlTable):
    """Hold-ups, lags and PI settings for `hensoc loop`."""

    cells: Annotated[int, Field(ge=1, le=100, strict=True)] = 10
    """Mixed cells on each side of an exchanger, and in its wall."""
    residence: Seconds = 30.0
    """Of each side of an exchanger, and of each heater and cooler, s."""
    wall_time: Seconds = 15.0
    """A wall's heat capacity over its UA, s. The UA counts as at most 20 times the smaller capacity rate."""
    pipe_lag: Seconds = 2.0
    """Of the pipe after each exchanger and each split, s."""
    valve_lag: Lag = 6.0
    """The time constant of every handle, s."""
    sensor_lag: Lag = 6.0
    """The time constant of every reading but a handle's position, s."""
    scan: Annotated[float, Field(ge=0.01, le=600), in_unit("s"), NUMBER_OR_TEXT] = 2.0
    """The time between two actions of the PI loops, s."""
    exchangers: dict[Name, ExchangerHoldUp] = Field(default_factory=dict)
    residences: dict[Name, Seconds] = Field(default_factory=dict)
    """Heater, cooler, desalter or flash → its own residence time, s."""
    lags: Annotated[dict[Name, Lag], DOTTED] = Field(default_factory=dict)
    """Variable → the time constant of its valve or its sensor, s."""
    loops: dict[Name, LoopSettings] = Field(default_factory=dict)
    """By the handle that the loop moves."""
