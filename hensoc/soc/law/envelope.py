"""What a model expects of its readings: which values are possible, and which it was trained on. Numpy only."""

from collections.abc import Collection

import numpy as np

from hensoc import units
from hensoc.errors import listing
from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Model
from hensoc.soc.law.readings import Codes, Reason

# Historians mark failed readings with numbers such as -9999 and 1e30.
_POSSIBLE = {units.TEMPERATURE: (units.ABSOLUTE_ZERO, 5000.0)}
_POSSIBLE_IN_ANY_UNIT = (-1e15, 1e15)
# Training saw a finite sample, so a healthy plant passes its extremes now and then.
_RANGE_ALLOWANCE = 0.05
_DISTANCE_ALLOWANCE = 1.5


class Tags:
    """The columns of an instant: the model's sensors, then those free handles that are not also a sensor's name."""

    travel_error = 0.02
    """The share of its span by which a sound valve may report a position outside its bounds."""

    def __init__(self, model: Model) -> None:
        self.handles = handles = model.law.handles
        self._main_sensors = model.law.sensors
        unit_of = {x.name: x.unit for x in model.sensors} | {x.name: x.unit for x in handles.each}
        self.names, self.units = list(unit_of), list(unit_of.values())
        self.columns = {name: column for column, name in enumerate(self.names)}
        self.positions = np.array([self.columns[name] for name in handles.names], dtype=np.intp)
        self.least, self.most = np.array([_POSSIBLE.get(unit, _POSSIBLE_IN_ANY_UNIT) for unit in self.units]).T
        valves = {*handles.names, *(constraint.variable for constraint in model.law.constraints if constraint.holder)}
        self.noisy = frozenset(x.name for x in model.sensors if x.noise > 0 and x.variable not in valves)
        """The sensors that can be told to be frozen. An exact sensor, or a valve at rest, may truly repeat."""
        noise = {x.variable: x.noise for x in model.sensors}
        self.position_errors = self.travel_error * handles.span + 4 * np.array(
            [noise.get(name, 0.0) for name in handles.names]
        )
        self.twins = [
            (self.columns[x.variable], self.columns[x.name])
            for x in model.sensors
            if x.variable in handles.names and x.variable != x.name
        ]
        """A free handle's column, and that of a sensor on it which has a tag of its own."""

    def needed_by(self, law: Law, failed: str) -> Indices:
        """The columns that must be sound for a law to answer.

        A fallback is for one failed sensor. When more fail the cause is likely a common one, and valves should stay.
        """
        sensors = {*law.sensors, *self._main_sensors} - {failed}
        return np.array(sorted(self.columns[name] for name in {*sensors, *self.handles.names}), dtype=np.intp)

    def lacking(self, absent: Collection[str]) -> list[str]:
        """Those of the absent tags that no other tag stands in for."""
        implied = {self.names[position] for position, sensor in self.twins if self.names[sensor] not in absent}
        implied |= {split[-1] for split in self.handles.splits}
        return [name for name in absent if name not in implied]

    def complete(self, values: Floats, faults: Codes) -> tuple[Floats, Codes]:
        """Copies with unusable values marked, and with absent positions filled in where others tell them."""
        values, faults = values.copy(), faults.copy()

        def unless_worse(flags: Flags, reason: Reason) -> None:
            faults[flags & ((faults == Reason.NONE) | (faults > reason))] = reason

        unless_worse(~np.isfinite(values), Reason.NOT_FINITE)
        unless_worse((values < self.least) | (values > self.most), Reason.IMPOSSIBLE)
        for position, sensor in self.twins:
            absent = faults[:, position] == Reason.MISSING
            values[absent, position], faults[absent, position] = values[absent, sensor], faults[absent, sensor]
        for group, total in zip(self.handles.groups, self.handles.totals, strict=True):
            *others, last = self.positions[group]
            if (absent := faults[:, last] == Reason.MISSING).any():
                values[absent, last], faults[absent, last] = total - values[absent][:, others].sum(axis=1), Reason.NONE
        return values, faults

    def misplaced(self, positions: Floats) -> tuple[Reason, str]:
        """What is most wrong with one instant's handle positions."""
        handles = self.handles
        beyond = np.maximum(handles.lower - positions, positions - handles.upper) / handles.span
        gaps = [
            abs(positions[group].sum() - total) for group, total in zip(handles.groups, handles.totals, strict=True)
        ]
        if gaps and beyond.max() < min(self.travel_error, max(gaps)):
            group, total = handles.groups[split := int(np.argmax(gaps))], handles.totals[split]
            names = listing(handles.names[index] for index in group)
            return Reason.INCONSISTENT, f"{names} add up to {positions[group].sum():.4g}, not {total:g}."
        worst = int(beyond.argmax())
        bounds = f"{handles.lower[worst]:g} to {handles.upper[worst]:g}"
        return (
            Reason.OUT_OF_RANGE,
            f"{handles.names[worst]} is at {positions[worst]:.4g}, outside its bounds, {bounds}.",
        )


class Envelope:
    """Where one law was trained: each sensor's range, and how all readings vary together."""

    def __init__(self, model: Model, tags: Tags, law: Law) -> None:
        self._tags = tags
        by_name = {sensor.name: sensor for sensor in model.sensors}
        self._sensors = sensors = [by_name[name] for name in law.sensors]
        self.columns = np.array([tags.columns[name] for name in law.sensors], dtype=np.intp)
        low, high, noise = np.array([(x.low, x.high, x.noise) for x in sensors]).reshape(-1, 3).T
        spans = dict(zip(law.handles.names, law.handles.span, strict=True))
        # Even a sensor that the design took as exact is rounded on its way here.
        rounding = np.array(
            [
                0.05
                if x.unit == units.TEMPERATURE
                else 2e-3 * spans.get(x.variable, max(abs(x.low), abs(x.high), 1e-3))
                for x in sensors
            ]
        )
        allowance = _RANGE_ALLOWANCE * (high - low) + 2 * np.hypot(noise, rounding)
        self.low, self.high = low - allowance, high + allowance
        """For each of the law's sensors: the readings that count as within its trained range."""

        self.joint = np.array([], dtype=np.intp)
        self.mean, self.whitening = np.zeros(0), np.zeros((0, 0))
        """Readings are inconsistent where whitening @ (values[joint] − mean) is longer than 1."""
        if consistency := model.consistency:
            apart = [index for index, sensor in enumerate(sensors) if sensor.variable not in spans]
            stored = [*self.columns[apart], *(len(model.sensors) + np.arange(len(spans)))]
            floor = np.r_[rounding[apart], 2e-3 * law.handles.span]
            covariance = consistency.covariance[np.ix_(stored, stored)] + np.diag(floor**2)
            scale = np.sqrt(np.abs(np.diag(covariance)))
            variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
            limit = _DISTANCE_ALLOWANCE * max(consistency.limit, len(stored))
            self.joint, self.mean = np.r_[self.columns[apart], tags.positions], consistency.mean[stored]
            self.whitening = (axes / np.sqrt(limit * np.maximum(variances, 1e-12))).T / scale

    def doubts(self, values: Floats, positions: Floats, wanted: Flags) -> dict[int, tuple[Reason, str]]:
        """For the `wanted` instants that are outside the envelope: the reason, and its words."""
        readings = values[:, self.columns]
        beyond = np.maximum(self.low - readings, readings - self.high) / (self.high - self.low)
        counts = (beyond > 0).sum(axis=1)
        doubts = {}
        for row in np.flatnonzero(wanted & (counts > 0)).tolist():
            sensor, others = self._sensors[worst := int(beyond[row].argmax())], counts.item(row) - 1
            reading = f"{readings.item(row, worst):.6g} {sensor.unit}".strip()
            more = f" So {'is 1 other sensor' if others == 1 else f'are {others} other sensors'}." if others else ""
            words = f"{sensor.name} reads {reading}, outside its trained range, {sensor.low:.5g} to {sensor.high:.5g}."
            doubts[row] = Reason.OUT_OF_RANGE, words + more
        if self.joint.size:
            joint = np.hstack([values[:, self.joint[: -positions.shape[1]]], positions])
            whitened = (joint - self.mean) @ self.whitening.T
            rows = np.flatnonzero(wanted & (counts == 0) & ((whitened**2).sum(axis=1) > 1))
            # How far each reading is from what all the others predict, in its own standard deviations.
            surprise = np.abs(whitened[rows] @ self.whitening) / np.linalg.norm(self.whitening, axis=0)
            for row, column in zip(rows.tolist(), self.joint[surprise.argmax(axis=1)].tolist(), strict=True):
                worst_fit = f"{self._tags.names[column]} fits least"
                doubts[row] = Reason.INCONSISTENT, f"The readings do not fit each other as in training; {worst_fit}."
        return doubts
