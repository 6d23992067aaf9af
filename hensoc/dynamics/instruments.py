"""What the sensors add to the truth: noise, bias and faults."""

import math
from collections.abc import Sequence

import numpy as np

from hensoc.connectors.base import Description, Sensor
from hensoc.dynamics.timeline import Fault
from hensoc.errors import InputError, listing
from hensoc.numerics.arrays import Floats
from hensoc.soc.law.model import Model
from hensoc.soc.law.readings import Quality, Reading

# A live sensor never repeats itself exactly; one that did would rightly be taken for frozen.
_LEAST_NOISE = 1e-9


def law_sensors(description: Description, model: Model | None) -> list[Sensor]:
    """The case's sensors that the model reads, or all without one, then the position of each free handle."""
    own = {sensor.name: sensor for sensor in description.sensors}
    if model is None:
        return [*own.values(), *(Sensor(name, name) for name in description.free_handles if name not in own)]
    if absent := [sensor.name for sensor in model.sensors if sensor.name not in own]:
        raise InputError(
            f"The model reads {listing(absent)}, which {description.name} does not measure. "
            "Add them under [measurements], or use the case that the model was designed for."
        )
    sensors = {sensor.name: own[sensor.name] for sensor in model.sensors}
    return [*sensors.values(), *(Sensor(name, name) for name in model.law.handles.names if name not in sensors)]


def loop_sensor(description: Description, variable: str) -> Sensor:
    """The case's sensor on a controlled variable, or else an exact one by that variable's name."""

    def place(name: str) -> str:
        return description.variables[name].same_as or name

    there = [sensor for sensor in description.sensors if place(sensor.variable) == place(variable)]
    return min(there, key=lambda sensor: sensor.variable != variable, default=Sensor(variable, variable))


class Instruments:
    """Some sensors, as one reader sees them. `noise` multiplies each sensor's own; `biases` are in its unit."""

    def __init__(
        self, sensors: Sequence[Sensor], faults: Sequence[Fault], noise: float, biases: Floats, rng: np.random.Generator
    ) -> None:
        self._names = [sensor.name for sensor in sensors]
        self._noise = max(noise, _LEAST_NOISE) * np.array([sensor.noise for sensor in sensors])
        self._biases, self._rng = biases, rng
        self._faults = [(i, fault) for fault in faults for i, name in enumerate(self._names) if name == fault.sensor]
        self._frozen: dict[Fault, float] = {}

    def values(self, true: Floats, scan: int) -> Floats:
        """NaN for a reading that is known to have failed."""
        values = true + self._biases + self._noise * self._rng.standard_normal(len(true))
        for index, fault in self._faults:
            if not fault.covers(scan):
                continue
            if fault.kind == "frozen":
                values[index] = self._frozen.setdefault(fault, values[index])
            else:
                values[index] += fault.offset if fault.kind == "offset" else math.nan
        return values

    def readings(self, true: Floats, scan: int) -> dict[str, float | Reading | None]:
        readings: dict[str, float | Reading | None] = dict(
            zip(self._names, self.values(true, scan).tolist(), strict=True)
        )
        for index, fault in self._faults:
            if fault.covers(scan) and fault.kind in ("bad", "missing"):
                readings[self._names[index]] = Reading(0.0, Quality.BAD) if fault.kind == "bad" else None
        return readings
