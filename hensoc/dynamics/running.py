"""One run: the plant scan by scan, with the control law called at its interval as a control system would call it."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np

from hensoc import units
from hensoc.connectors.base import Description
from hensoc.dynamics.instruments import Instruments
from hensoc.dynamics.regulated import RegulatedPlant
from hensoc.dynamics.steady_plant import SteadyPlant
from hensoc.dynamics.timeline import Timeline
from hensoc.errors import InputError
from hensoc.numerics.arrays import Floats
from hensoc.soc.law.answers import Answer
from hensoc.soc.law.controller import Controller
from hensoc.soc.law.handles import Handles
from hensoc.soc.law.model import Model
from hensoc.soc.law.readings import Reading

Readings = Mapping[str, float | Reading | None]

_SECONDS_BETWEEN_UPDATES = 5


class Link(Protocol):
    """The plant's connection to the control law."""

    def step(self, readings: Readings, time: float) -> Answer | None:
        """None when the law cannot be reached."""

    def drop(self) -> None:
        """Break the connection. The next step makes a new one."""


class LocalLink:
    """The law in this process, under the rules of the service."""

    def __init__(self, model: Model) -> None:
        self._controller = Controller(model)

    def step(self, readings: Readings, time: float) -> Answer:
        return self._controller.step(readings, time)

    def drop(self) -> None:
        """What the law remembers belongs to the plant, and outlasts a connection."""


@dataclass(frozen=True)
class Call:
    """One call of the law. `answer` is None without a connection."""

    scan: int
    answer: Answer | None
    planned_outage: bool = False
    move: float = 0.0
    """The farthest that a setpoint lies from its handle's true position, as a share of the span."""
    out_of_bounds: bool = False
    """Whether a setpoint passes its bounds, or lies more than the largest step from the position that was sent."""


@dataclass(frozen=True, eq=False)
class Record:
    values: dict[str, Floats]
    """By variable, at every scan from zero."""
    calls: list[Call] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)
    """The scans at which a steady-state simulator failed."""


class Supervision:
    """The control system's side of the law: send readings, apply setpoints, and hold the valves without any."""

    def __init__(
        self, link: Link, handles: Handles, variables: list[str], instruments: Instruments, every: int
    ) -> None:
        self._link, self._handles, self._variables, self._instruments = link, handles, variables, instruments
        self.every, self._epoch = every, time.time()

    def call(self, plant: RegulatedPlant | SteadyPlant, timeline: Timeline, scan: int) -> Call:
        if any(fault.sensor is None and fault.covers(scan) for fault in timeline.faults):
            self._link.drop()
            return Call(scan, None, planned_outage=True)
        readings = self._instruments.readings(plant.measured[[plant.columns[x] for x in self._variables]], scan)
        answer = self._link.step(readings, self._epoch + scan * timeline.scan)
        if answer is None or not answer.setpoints:
            return Call(scan, answer)
        handles, columns = self._handles, [plant.columns[name] for name in self._handles.names]
        setpoints = np.array([answer.setpoints[name] for name in handles.names])
        real = plant.values[columns]
        sent = np.array([x if isinstance(x := readings[name], float) else np.nan for name in handles.names])
        beyond = np.fmax(np.abs(setpoints - sent) - handles.max_step, handles.lower - setpoints)
        beyond = np.maximum(beyond, setpoints - handles.upper)
        if answer.apply:
            plant.commands[columns] = handles.project(setpoints[None])[0]
        move = float(np.abs((setpoints - real) / handles.span).max())
        return Call(scan, answer, move=move, out_of_bounds=not (beyond <= 1e-6 * handles.span).all())


def run(
    plant: RegulatedPlant | SteadyPlant,
    description: Description,
    timeline: Timeline,
    watched: list[str],
    loop_instruments: Instruments,
    supervision: Supervision | None,
    speed: float | None,
    progress: Callable[[str], None],
) -> Record:
    """`speed` is the most seconds of plant time that may pass in a real one."""
    parameters = timeline.at(np.arange(timeline.count + 1))
    courses = np.array(list(parameters.values())).reshape(len(parameters), timeline.count + 1).T
    inputs, columns = ([plant.columns[name] for name in names] for names in (parameters, watched))
    temperatures = [name for name, variable in description.variables.items() if variable.unit == units.TEMPERATURE]
    thermometers = np.array([plant.columns[name] for name in temperatures], dtype=np.intp)
    table = np.empty((timeline.count + 1, len(watched)))
    table[0] = plant.values[columns]
    record = Record(dict(zip(watched, table.T, strict=True)))
    began = shown = time.monotonic()
    for scan in range(1, timeline.count + 1):
        plant.values[inputs] = courses[scan]
        plant.advance(partial(loop_instruments.values, scan=scan))
        table[scan] = plant.values[columns]
        if isinstance(plant, SteadyPlant):
            if plant.failure:
                record.failures[scan] = plant.failure
        elif not (possible := plant.values[thermometers] > units.ABSOLUTE_ZERO).all():
            raise InputError(
                f"{description.name}: after {scan * timeline.scan:g} s, {temperatures[possible.argmin()]} has no "
                "possible value. A duty is too large for the flow, or a loop is unstable."
            )
        if supervision and scan % supervision.every == 0:
            record.calls.append(supervision.call(plant, timeline, scan))
        if speed:
            time.sleep(max(0.0, began + scan * timeline.scan / speed - time.monotonic()))
        if scan % (timeline.count // 10 + 1) == 0 and time.monotonic() > shown + _SECONDS_BETWEEN_UPDATES:
            shown = time.monotonic()
            progress(f"Running the scenario: {scan / timeline.count:.0%}")
    return record
