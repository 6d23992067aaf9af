"""The scenario file: what happens to the plant, and when."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import Field, PrivateAttr, field_validator, model_validator

from hensoc.case.dynamics_table import DOTTED
from hensoc.case.quantities import Name, NotNegative, Positive
from hensoc.case.toml_input import NUMBER_OR_TEXT, TomlTable, in_unit, key_path, read_toml, validate
from hensoc.errors import InputError

SCENARIO_FORMAT = 1
MAX_EVENTS = 1_000

Time = Annotated[float, Field(ge=0, le=1e9), in_unit("s"), NUMBER_OR_TEXT]
Length = Annotated[float, Field(ge=0.01, le=1e9), in_unit("s"), NUMBER_OR_TEXT]
Quantity = Annotated[Any, NUMBER_OR_TEXT]
FaultKind = Literal["bad", "missing", "frozen", "offset"]


class Event(TomlTable):
    """A change of inputs, a sensor's fault, or a lost connection."""

    at: Time
    """When it starts, s."""
    set: Annotated[dict[Name, Quantity], DOTTED] = Field(default_factory=dict)
    """Inputs and their new values."""
    scale: Annotated[dict[Name, NotNegative], DOTTED] = Field(default_factory=dict)
    """Inputs and factors on their present values. Fouling scales an exchanger's ua."""
    period: Name | None = None
    """Go to the values of this period of the case."""
    over: Time = 0.0
    """The length of the ramp to the new values, s. By default they step."""
    sensor: Name | None = None
    fault: FaultKind | None = None
    """What is wrong with `sensor`. By default its quality is bad."""
    offset: Quantity = None
    """What the sensor reads too much."""
    disconnect: Annotated[bool, Field(strict=True)] = False
    """The plant loses its connection to the control law."""
    lasts: Length | None = None
    """Of a fault or a lost connection, s. By default to the end."""

    @property
    def changes(self) -> bool:
        return bool(self.set or self.scale or self.period)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.changes + bool(self.sensor) + self.disconnect != 1:
            raise InputError(
                "an event does one thing: it changes inputs (set, scale, period), fails a sensor, or disconnects"
            )
        if both := self.set.keys() & self.scale.keys():
            raise InputError(f"{both.pop()} is both set and scaled")
        if self.lasts and self.changes:
            raise InputError("lasts is for a fault or a lost connection. To undo a change, add another event")
        if self.over and not self.changes:
            raise InputError("over is for a change of inputs. Did you mean lasts?")
        if (self.fault or self.offset is not None) and not self.sensor:
            raise InputError("fault and offset need a sensor")
        if self.fault and (self.fault == "offset") != (self.offset is not None):
            raise InputError('fault = "offset" and the key offset go together')
        return self


class Scenario(TomlTable):
    """What happens to a plant in one run of `hensoc loop`."""

    format: Literal[1]
    """The version of the scenario file format."""
    duration: Length
    """s."""
    interval: Length | None = None
    """The time between two calls of the control law, s. By default from a step test."""
    noise: NotNegative = 1.0
    """The random error of every reading, as a multiple of its sensor's noise."""
    bias: NotNegative = 0.0
    """The same for an error that is drawn once and held, as in a design's validation."""
    band: Positive | None = None
    """How near to its last value a temperature must stay to have settled, K.

    By default 0.25 K, plus twice the largest noise of a PI loop's sensor.
    """
    start: Annotated[dict[Name, Quantity], DOTTED] = Field(default_factory=dict)
    """The parameters and free handles that do not start at the case's own values."""
    events: list[Event] = Field(default_factory=list, max_length=MAX_EVENTS)

    _source: str = PrivateAttr("scenario")

    @field_validator("format", mode="before")
    @classmethod
    def _known_format(cls, version: Any) -> Any:
        if type(version) is int and version > SCENARIO_FORMAT:
            raise InputError(f"this release reads scenario format {SCENARIO_FORMAT}, not {version}: upgrade hensoc")
        return version

    def error(self, place: tuple[str | int, ...], message: str) -> InputError:
        return InputError(f"{self._source}: {key_path(*place)}: {message}")


def scenario_from_data(data: dict[str, Any], source: str = "scenario") -> Scenario:
    scenario = validate(Scenario, data, source)
    scenario._source = source
    for index, event in enumerate(scenario.events):
        if event.at >= scenario.duration:
            message = f"{event.at:g} s is not before the end of the run, at {scenario.duration:g} s."
            raise scenario.error(("events", index, "at"), message)
    return scenario


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """Read a scenario from a TOML file."""
    return scenario_from_data(read_toml(Path(path)), os.fspath(path))


def scenario_text(scenario: Scenario) -> str:
    return tomli_w.dumps(scenario.model_dump(exclude_defaults=True))
