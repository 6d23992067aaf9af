"""The columns of an instant, and what can be told of each from its own value. Numpy only."""

from collections.abc import Collection

import numpy as np

from hensoc import units
from hensoc.errors import listing
from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Model
from hensoc.soc.law.readings import Codes, Reason

# Historians mark failed readings with numbers such as -9999 and 1e30.
_POSSIBLE = {units.TEMPERATURE: (units.ABSOLUTE_ZERO, 5000.0), units.KELVIN: (0.0, 5000.0)}
_POSSIBLE_IN_ANY_UNIT = (-1e15, 1e15)
# Even a sensor that the design took as exact is rounded on its way here.
_TEMPERATURE_ROUNDING = 0.05  # K
SHARE_ROUNDING = 2e-3
"""Of a handle's span, or of the size of any other reading."""
_LEAST_SIZE = 1e-3
_POSITION_SIGMAS = 4
"""A sound position's noise passes this many standard deviations once in 16,000 readings."""
_FAULTS = {
    Reason.MISSING: "is missing",
    Reason.BAD_QUALITY: "has bad quality",
    Reason.NOT_FINITE: "has no finite value",
    Reason.IMPOSSIBLE: "has an impossible value",
    Reason.STALE: "is stale",
    Reason.FROZEN: "is frozen",
    Reason.UNCERTAIN_QUALITY: "has uncertain quality",
}


def has_failed(faults: Codes) -> Flags:
    return (faults != Reason.NONE) & (faults != Reason.UNCERTAIN_QUALITY)


class Tags:
    """The model's sensors, then those free handles that are not also a sensor's name."""

    travel_error = 0.02
    """The share of its span by which a sound valve may report a position outside its bounds."""

    def __init__(self, model: Model) -> None:
        self.handles = handles = model.law.handles
        self._main_sensors = model.law.sensors
        unit_of = {x.name: x.unit for x in model.sensors} | {x.name: x.unit for x in handles.each}
        self.names, self.units = list(unit_of), list(unit_of.values())
        self.columns = {name: column for column, name in enumerate(self.names)}
        self.positions = self.columns_of(handles.names)
        self.least, self.most = np.array([_POSSIBLE.get(unit, _POSSIBLE_IN_ANY_UNIT) for unit in self.units]).T.copy()
        self.offsets = np.pad([x.offset for x in model.sensors], (0, len(self.names) - len(model.sensors)))
        self._has_offsets = bool(self.offsets.any())
        valves = {*handles.names, *(constraint.variable for constraint in model.law.constraints if constraint.holder)}
        self.noisy = frozenset(x.name for x in model.sensors if x.noise > 0 and x.variable not in valves)
        """The sensors that can be told to be frozen. An exact sensor, or a valve at rest, may truly repeat."""
        spans = dict(zip(handles.names, handles.span, strict=True))
        self.rounding = np.array(
            [
                _TEMPERATURE_ROUNDING
                if x.unit in units.TEMPERATURES
                else SHARE_ROUNDING * spans.get(x.variable, max(abs(x.low), abs(x.high), _LEAST_SIZE))
                for x in model.sensors
            ]
        )
        """For each of the model's sensors."""
        noise_of = {x.variable: x.noise for x in model.sensors}
        noise = np.array([noise_of.get(name, 0.0) for name in handles.names])
        self.position_errors = self.travel_error * handles.span + _POSITION_SIGMAS * noise
        self.sum_errors = np.array(
            [
                2 * self.travel_error * handles.span[group].max() + _POSITION_SIGMAS * np.linalg.norm(noise[group])
                for group in handles.groups
            ]
        )
        """How far a split may be from adding up: two valves' errors, as those of more branches mostly cancel."""
        self.twins = [
            (self.columns[x.variable], self.columns[x.name])
            for x in model.sensors
            if x.variable in handles.names and x.variable != x.name
        ]
        """A free handle's column, and that of a sensor on it which has a tag of its own."""

    def columns_of(self, names: Collection[str]) -> Indices:
        return np.array([self.columns[name] for name in names], dtype=np.intp)

    def needed_by(self, law: Law, failed: str) -> Indices:
        """The columns that must be sound for a law to answer. A fallback is for one failed sensor."""
        return np.sort(self.columns_of(({*law.sensors, *self._main_sensors} - {failed}) | {*self.handles.names}))

    def lacking(self, absent: Collection[str]) -> list[str]:
        """Those of the absent tags that no other tag stands in for."""
        implied = {self.names[position] for position, sensor in self.twins if self.names[sensor] not in absent}
        implied |= {split[-1] for split in self.handles.splits}
        return [name for name in absent if name not in implied]

    def corrected(self, values: Floats) -> Floats:
        return values - self.offsets if self._has_offsets else values

    def complete(self, values: Floats, faults: Codes | None) -> tuple[Floats, Codes | None]:
        """Mark unusable values, and fill in absent positions where others tell them. No faults at all are None."""
        possible = (values >= self.least) & (values <= self.most)
        if faults is None and np.count_nonzero(possible) == possible.size:
            return values, None
        values, faults = values.copy(), np.zeros(values.shape, dtype=np.int8) if faults is None else faults.copy()
        for flags, reason in ((~np.isfinite(values), Reason.NOT_FINITE), (~possible, Reason.IMPOSSIBLE)):
            faults[flags & ((faults == Reason.NONE) | (faults > reason))] = reason
        for position, sensor in self.twins:
            absent = faults[:, position] == Reason.MISSING
            values[absent, position] = values[absent, sensor] - self.offsets[sensor]
            faults[absent, position] = faults[absent, sensor]
        for group, total in zip(self.handles.groups, self.handles.totals, strict=True):
            *others, last = self.positions[group]
            if (absent := faults[:, last] == Reason.MISSING).any():
                given = values[absent][:, others] - self.offsets[others]
                values[absent, last], faults[absent, last] = total - given.sum(axis=1) + self.offsets[last], Reason.NONE
        return values, faults if faults.any() else None

    def say(self, faults: Codes, columns: Indices) -> tuple[Reason, str]:
        """The gravest of one instant's faults in these columns, and all of them in words."""
        codes = faults[columns].tolist()
        phrases = [f"{self.names[at]} {_FAULTS[code]}" for at, code in zip(columns.tolist(), codes, strict=True)]
        return Reason(min(codes)), f"{listing(phrases, most=4)}."

    def misplaced(self, positions: Floats) -> tuple[Reason, str, list[str]]:
        """What is most wrong with one instant's handle positions: the reason, its words and the handles."""
        handles = self.handles
        beyond = np.maximum(handles.lower - positions, positions - handles.upper) / handles.span
        gaps = np.abs(handles.gaps(positions))
        if gaps.size and beyond.max() < min(self.travel_error, gaps.max()):
            split = int(gaps.argmax())
            names, found = list(handles.splits[split]), positions[handles.groups[split]].sum()
            return Reason.INCONSISTENT, f"{listing(names)} add up to {found:.4g}, not {handles.totals[split]:g}.", names
        worst = int(beyond.argmax())
        name, bounds = handles.names[worst], f"{handles.lower[worst]:g} to {handles.upper[worst]:g}"
        return Reason.OUT_OF_RANGE, f"{name} is at {positions[worst]:.4g}, outside its bounds, {bounds}.", [name]
