"""A scenario laid on the scans of one plant. What starts at scan i first shows in scan i + 1."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hensoc import units
from hensoc.case.toml_input import to_number
from hensoc.connectors.base import Description
from hensoc.dynamics.scenario import Event, FaultKind, Scenario
from hensoc.errors import InputError, listing, suggest
from hensoc.flowsheet.inputs import complete_inputs
from hensoc.flowsheet.variables import unknown_variable
from hensoc.numerics.arrays import Floats, Indices
from hensoc.soc.design.sampling import period_values

MAX_SCANS = 200_000

Place = tuple[str | int, ...]


@dataclass(frozen=True)
class Fault:
    """Lasts for the scans after `start`, up to `end`. Without a sensor, it is a lost connection."""

    start: int
    end: int
    sensor: str | None
    kind: FaultKind
    offset: float

    def covers(self, scan: int) -> bool:
        return self.start < scan <= self.end


@dataclass(frozen=True, eq=False)
class Timeline:
    scan: float
    count: int
    """The number of the last scan."""
    knots: Indices
    parameters: dict[str, Floats]
    """The value at each knot of every parameter that the scenario names. Between knots they are linear."""
    handles: dict[str, float]
    """The start positions that the scenario gives."""
    faults: list[Fault]
    marks: dict[int, list[str]]
    """What happens, by the scan at which it starts, in order."""

    def at(self, scans: Indices) -> dict[str, Floats]:
        return {name: np.interp(scans, self.knots, values) for name, values in self.parameters.items()}

    def moving(self) -> list[tuple[int, int]]:
        """The spans of scans over which some parameter steps or ramps."""
        changes = np.diff(np.array(list(self.parameters.values())).reshape(-1, len(self.knots))).any(axis=0)
        return list(zip(self.knots[:-1][changes].tolist(), self.knots[1:][changes].tolist(), strict=True))


def lay_out(scenario: Scenario, description: Description, scan: float, sensors: Mapping[str, str]) -> Timeline:
    """`sensors` has the variable of every sensor that can fail."""
    count = max(1, round(scenario.duration / scan))
    if count > MAX_SCANS:
        raise scenario.error(
            ("duration",),
            f"that is {count:,} steps of {scan:g} s, and the limit is {MAX_SCANS:,}. For slow changes such as "
            "fouling, run it with --steady and a long interval.",
        )
    start = {name: _value(scenario, description, name, x, ("start", name)) for name, x in scenario.start.items()}
    handles = {name: value for name, value in start.items() if description.variables[name].role == "handle"}
    if errors := complete_inputs(start, description.variables, description.splits)[1]:
        raise scenario.error(("start",), errors[0])
    courses = {name: ([0], [value]) for name, value in start.items() if name not in handles}
    faults: list[Fault] = []
    marks: dict[int, list[str]] = {0: []}
    for index, event in sorted(enumerate(scenario.events), key=lambda entry: entry[1].at):
        first, place = min(round(event.at / scan), count - 1), ("events", index)
        if event.changes:
            _change(scenario, description, event, place, courses, first, first + max(1, round(event.over / scan)))
            marks.setdefault(first, []).append(_change_label(event))
            continue
        last = first + max(1, round(event.lasts / scan)) if event.lasts else count
        faults.append(fault := _fault(scenario, description, event, place, sensors, first, last))
        words = {"bad": "has bad quality", "offset": f"is off by {fault.offset:+.4g}"}.get(
            fault.kind, f"is {fault.kind}"
        )
        marks.setdefault(first, []).append(f"{event.sensor} {words}" if event.sensor else "connection lost")
        if last < count:
            marks.setdefault(last, []).append(f"{event.sensor or 'connection'} is back")
    knots = np.unique([0, count, *(min(knot, count) for scans, _ in courses.values() for knot in scans)])
    parameters = {name: np.interp(knots, *course) for name, course in courses.items()}
    return Timeline(scan, count, knots, parameters, handles, faults, dict(sorted(marks.items())))


def _value(scenario: Scenario, description: Description, name: str, given: Any, place: Place) -> float:
    if name not in description.variables:
        raise scenario.error(place, unknown_variable(name, description.variables))
    variable = description.variables[name]
    if variable.role == "output":
        raise scenario.error(place, f"{name} is computed, so it cannot be set. Set what it depends on.")
    if variable.role == "handle" and (place[0] != "start" or name not in description.free_handles):
        raise scenario.error(
            place, f"{name} is a handle, which control moves. Only a free one can be set, under start."
        )
    owner = name.rpartition(".")[0]
    if variable.role == "parameter" and any(split[0].rpartition(".")[0] == owner for split in description.splits):
        raise scenario.error(place, f"the other branches of {owner} are handles, so its fixed ones cannot change.")
    try:
        value = to_number(given, variable.unit)
    except InputError as error:
        raise scenario.error(place, f"{error}.") from None
    if not variable.lower <= value <= variable.upper:
        raise scenario.error(place, f"{value:g} is outside its range, {variable.lower:g} to {variable.upper:g}.")
    return value


def _change(
    scenario: Scenario,
    description: Description,
    event: Event,
    place: Place,
    courses: dict[str, tuple[list[int], list[float]]],
    first: int,
    last: int,
) -> None:
    """Add a step or a ramp. It cuts short any ramp of the same input that is still running."""

    def course(name: str) -> tuple[list[int], list[float]]:
        return courses.setdefault(name, ([0], [description.variables[name].value or 0.0]))

    goals: dict[str, float] = {}
    if event.period:
        if event.period not in description.periods:
            message = f"there is no period '{event.period}'. {suggest(event.period, description.periods)}"
            raise scenario.error((*place, "period"), message)
        column = list(description.periods).index(event.period)
        goals = {name: float(values[column]) for name, values in period_values(description).items()}
    for name, given in event.set.items():
        goals[name] = _value(scenario, description, name, given, (*place, "set", name))
    for name, factor in event.scale.items():
        variable = description.variables.get(name)
        if variable and variable.role == "parameter" and variable.unit == units.TEMPERATURE:
            raise scenario.error(
                (*place, "scale", name), "a factor on a temperature depends on its unit. Set it instead."
            )
        present = float(np.interp(first, *course(name))) if variable else math.nan
        goals[name] = _value(scenario, description, name, factor * present, (*place, "scale", name))
    for name, goal in goals.items():
        scans, values = course(name)
        if len(scans) > 1 and scans[-2] == first:
            raise scenario.error(place, f"{name} is changed twice within one step of the plant. Join the two events.")
        present, kept = float(np.interp(first, scans, values)), sum(scan < first for scan in scans)
        courses[name] = ([*scans[:kept], first, last], [*values[:kept], present, goal])


def _change_label(event: Event) -> str:
    names = [*([f"period {event.period}"] if event.period else []), *event.set, *event.scale]
    return f"{'ramp' if event.over else 'step'}: {listing(names, most=2)}"


def _fault(
    scenario: Scenario,
    description: Description,
    event: Event,
    place: Place,
    sensors: Mapping[str, str],
    first: int,
    last: int,
) -> Fault:
    if event.sensor and event.sensor not in sensors:
        message = f"neither the model nor a loop reads a sensor '{event.sensor}'. {suggest(event.sensor, sensors)}"
        raise scenario.error((*place, "sensor"), message)
    if event.sensor is None or event.offset is None:
        return Fault(first, last, event.sensor, event.fault or "bad", 0.0)
    try:
        offset = to_number(event.offset, description.variables[sensors[event.sensor]].unit, difference=True)
    except InputError as error:
        raise scenario.error((*place, "offset"), f"{error}.") from None
    return Fault(first, last, event.sensor, "offset", offset)
