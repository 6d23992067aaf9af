"""A connector as an optimisation problem: arrays of handles and disturbances in; cost, constraints and readings out."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from hensoc import units
from hensoc.connectors.base import Connector, Description, Hints, Side, Target
from hensoc.errors import InputError
from hensoc.flowsheet.holders import overrun_name
from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.numerics.memory import Memory
from hensoc.soc.law.handles import Handle, Handles

Inputs = Mapping[str, Floats]
"""The disturbances at each point, by variable."""

_MOST_VALUES = 5_000_000  # in one call to the connector, to bound memory
_MOST_PROBES = 30_000  # the same for the probes of gradients
_CURVATURE_STEP = 0.02  # in spans
_HARMLESS = 0.05  # of the best thermometer's error: what a solution on the way to rest may be off by
_EXACT = 1e-9  # a simulator with a precision below this is differenced forward, and any other centrally
_SPAN_IN_SCALES = 100  # without the simulator's help, a holder's whole range is taken to be worth so much of its target


@dataclass(frozen=True)
class Requirement:
    """One side of a limit or target. A held target's variable is its holder, which must not pass its bound."""

    variable: str
    side: Side
    bound: float
    unit: str
    scale: float
    """What counts like one kelvin: a per cent of the bound, for quantities that are not temperatures."""
    target: Target | None = None
    margin: float | None = None
    """How far the law must stay away, where the case says so."""

    @property
    def held(self) -> bool:
        return self.target is not None and self.target.holder is not None

    @property
    def watched(self) -> str:
        """The variable whose value shows a miss."""
        return self.target.variable if self.target else self.variable

    @property
    def sign(self) -> int:
        """1 if too high a value of `watched` is the miss, else -1."""
        upper = 1 if self.side == "max" else -1
        return -upper * self.target.direction if self.target and self.held else upper

    def excess(self, values: Mapping[str, Floats]) -> Floats:
        """How far the limit is passed or the target missed, on this side."""
        goal: Floats | float = self.bound
        if self.target:
            goal = values[self.target.parameter] if self.target.parameter else self.target.value
        return self.sign * (values[self.watched] - goal)

    def distance(self, values: Mapping[str, Floats]) -> Floats:
        """How far the holder is from its bound."""
        return (values[self.variable] - self.bound) * (1 if self.side == "min" else -1)


@dataclass(frozen=True, eq=False)
class Observed:
    """What the plant does at each point. All is NaN where the simulator failed."""

    cost: Floats
    """The objective, negated where it is maximized."""
    readings: Floats
    """[point, sensor], without noise."""
    excess: Floats
    """[point, requirement], each in its own unit."""
    violation: Floats
    """The largest excess, in units of its scale; at least zero."""

    @property
    def ok(self) -> Flags:
        return np.isfinite(self.cost)

    def take(self, points: Indices | slice) -> "Observed":
        return Observed(*(getattr(self, field.name)[points] for field in fields(self)))

    def put(self, points: Indices, found: "Observed") -> None:
        for field in fields(self):
            getattr(self, field.name)[points] = getattr(found, field.name)


def difference_unit(unit: str) -> str:
    return units.DIFFERENCE if unit in units.TEMPERATURES else unit


def requirements_of(description: Description, handles: list[str]) -> list[Requirement]:
    """Both sides of each target, and the limits on all but these handles."""

    def requirement(variable: str, side: Side, bound: float, target: Target | None = None) -> Requirement:
        unit = difference_unit(description.variables[target.variable if target else variable].unit)
        size = abs(target.value if target else bound)
        scale = 1.0 if unit in (units.DIFFERENCE, "%") else 0.01 * (size or 1.0)
        return Requirement(variable, side, bound, unit, scale, target)

    found = [
        replace(requirement(limit.variable, limit.side, limit.bound), margin=limit.margin)
        for limit in description.limits
        if limit.variable not in handles
    ]
    for target in description.targets:
        holder = description.variables[target.holder] if target.holder else None
        found.append(
            requirement(target.holder or target.variable, "min", holder.lower if holder else target.value, target)
        )
        found.append(
            requirement(target.holder or target.variable, "max", holder.upper if holder else target.value, target)
        )
    return found


def take(inputs: Inputs, points: np.ndarray | slice) -> dict[str, Floats]:
    return {name: values[points] for name, values in inputs.items()}


class ControlProblem:
    """`fixed` inputs apply at every point. A handle among them is no longer free, and a holder no longer holds."""

    def __init__(self, connector: Connector, fixed: Mapping[str, float] | None = None) -> None:
        self.connector, self.description, self.fixed = connector, connector.description, dict(fixed or {})
        self.handles = _free_handles(self.description, self.fixed)
        released = [target for target in self.description.targets if target.holder in self.fixed]
        self.requirements = [
            _unheld(entry) if entry.target in released else entry
            for entry in requirements_of(self.description, self.handles.names)
        ]
        self.scales = np.array([entry.scale for entry in self.requirements])
        self.sensors = self.description.sensors
        self.noise = np.array([sensor.noise for sensor in self.sensors])
        self.errors = np.hypot(self.noise, [sensor.bias or 0.0 for sensor in self.sensors])
        """The standard deviation of each sensor's whole error. A design holds all of it as a bias, the worse case."""
        self.sign = -1.0 if self.description.maximize else 1.0
        self.loss_unit = difference_unit(self.description.variables[self.description.objective].unit)
        self.calls = 0
        """The number of points simulated so far."""
        self._unsaturated = connector.unsaturated()
        thermometers = [self.description.variables[x.variable].unit in units.TEMPERATURES for x in self.sensors]
        self._harmless = _HARMLESS * min(self.errors[np.flatnonzero(thermometers)], default=0.0)

    def inputs(self, positions: Floats, disturbances: Inputs) -> dict[str, Floats]:
        fixed = {name: np.full(len(positions), value) for name, value in self.fixed.items()}
        return fixed | dict(disturbances) | dict(zip(self.handles.names, positions.T, strict=True))

    def columns(self, sensors: Iterable[str]) -> list[int]:
        """Where these sensors are among the readings."""
        names = [sensor.name for sensor in self.sensors]
        return [names.index(name) for name in sensors]

    def observe(
        self, positions: Floats, disturbances: Inputs, memory: Memory | None = None, rough: bool = False
    ) -> Observed:
        """Simulate the plant as it is, with holders that saturate. `memory` and `rough` are hints for the simulator."""
        hints = Hints(memory=memory, rough=self._harmless if rough else None)
        return self._observed(self._simulate(self.connector, positions, disturbances, self._seen, hints))

    def smooth(self, positions: Floats, disturbances: Inputs, memory: Memory | None = None) -> Floats:
        """[point, 1 + requirement]: the cost, then levels that are above zero where a requirement is not met.

        A holder's level is its miss or, short of saturation, minus the room that it has left.
        """
        return self._smooth(positions, disturbances, Hints(memory=memory))

    def _smooth(self, positions: Floats, disturbances: Inputs, hints: Hints) -> Floats:
        return self._simulate(self._unsaturated or self.connector, positions, disturbances, self._levels, hints)

    def observe_both(
        self, positions: Floats, disturbances: Inputs, memory: Memory | None = None
    ) -> tuple[Observed, Floats]:
        """What `observe` and `smooth` give, from one simulation where the simulator has only the one mode."""
        if self._unsaturated:
            memory = memory or Memory(len(positions))
            return self.observe(positions, disturbances, memory), self.smooth(positions, disturbances, memory)
        table = self._simulate(
            self.connector, positions, disturbances, lambda v: self._seen(v) + self._levels(v), Hints()
        )
        seen, levels = np.split(table, [table.shape[1] - len(self.requirements)], axis=1)
        return self._observed(seen), np.hstack([table[:, :1], levels])

    def _seen(self, values: Mapping[str, Floats]) -> list[Floats]:
        readings = [values[sensor.variable] for sensor in self.sensors]
        return readings + [entry.excess(values) for entry in self.requirements]

    def _observed(self, table: Floats) -> Observed:
        readings, excess = np.split(table[:, 1:], [len(self.sensors)], axis=1)
        return Observed(table[:, 0], readings, excess, self.violation(table[:, 0], excess))

    def violation(self, cost: Floats, excess: Floats) -> Floats:
        return np.where(np.isnan(cost), np.nan, (excess / self.scales).max(axis=1, initial=0.0))

    def _levels(self, values: Mapping[str, Floats]) -> list[Floats]:
        def level(entry: Requirement) -> Floats:
            if not entry.held:
                return entry.excess(values)
            if self._unsaturated:
                return values[overrun_name(entry.variable, entry.side)]
            holder = self.description.variables[entry.variable]
            room = np.minimum(entry.distance(values) / (holder.span or min(holder.upper - holder.lower, 1e6)), 1)
            return np.maximum(entry.excess(values), 0) - _SPAN_IN_SCALES * entry.scale * room

        return [level(entry) for entry in self.requirements]

    def gradients(
        self, positions: Floats, disturbances: Inputs, here: Floats | None = None, memory: Memory | None = None
    ) -> Floats:
        """[point, 1 + requirement, coordinate]: the gradients of `smooth`, whose values are `here` if known."""
        # Both steps are near those at which rounding and curvature cause equal errors.
        precision = self.description.precision
        if precision > _EXACT:
            return self.differences(self.smooth, positions, disturbances, 0.4 * precision ** (1 / 3))
        memory = memory or Memory(len(positions))
        here = self.smooth(positions, disturbances, memory) if here is None else here
        parts = []
        for part in slices(len(positions), _MOST_PROBES // max(1, len(self.handles.independent))):
            at, where = positions[part], take(disturbances, part)
            nearby = partial(self._smooth, hints=Hints(memory=memory.at(part), near=self.inputs(at, where)))
            parts.append(self.differences(nearby, at, where, 0.3 * math.sqrt(precision), here[part]))
        return np.concatenate(parts)

    def hessians(self, positions: Floats, disturbances: Inputs) -> Floats:
        """[point, 1 + requirement, coordinate, coordinate], in spans, over a distance like a step of the law."""
        spans = self.handles.span[self.handles.independent]

        def gradients(at: Floats, where: Inputs) -> Floats:
            return self.gradients(at, where).reshape(len(at), -1)

        second = np.nan_to_num(self.differences(gradients, positions, disturbances, _CURVATURE_STEP))
        second = second.reshape(len(positions), -1, len(spans), len(spans))
        return (second + second.swapaxes(2, 3)) / 2 * np.outer(spans, spans)

    def differences(
        self,
        function: Callable[[Floats, Inputs], Floats],
        positions: Floats,
        disturbances: Inputs,
        step: float,
        here: Floats | None = None,
    ) -> Floats:
        """[point, output, coordinate] by differences of `step` spans: forward from `here`, or else central.

        No probe leaves the simulator's range: near a bound they turn one-sided, and a split's largest branch gives way.
        """
        handles, count = self.handles, len(positions)
        variables = [self.description.variables[name] for name in handles.names]
        lower, upper = np.array([(variable.lower, variable.upper) for variable in variables]).T
        size, points = len(handles.independent), np.arange(count)[:, None]
        moved = np.tile(handles.independent, (count, 1))
        directions = np.zeros((count, size, len(variables)))
        for group in handles.groups:
            own = [handles.independent.index(index) for index in group[:-1]]
            largest = np.array(group)[positions[:, group].argmax(axis=1)][:, None]
            moved[:, own] = np.where(moved[:, own] == largest, group[-1], moved[:, own])
            directions[points, own, largest] = -1.0
        directions[points, np.arange(size), moved] = 1.0
        length = step * handles.span[moved]
        ahead, behind = (
            np.minimum(length, (upper - positions)[points, moved]),
            np.minimum(length, (positions - lower)[points, moved]),
        )
        repeated = take(disturbances, np.repeat(np.arange(count), size))

        def probe(distance: Floats) -> Floats:
            probes = np.clip(positions[:, None, :] + distance[..., None] * directions, lower, upper)
            found = function(probes.reshape(count * size, len(variables)), repeated)
            return found.reshape(count, size, found.shape[1])

        if here is None:
            slopes = (probe(ahead) - probe(-behind)) / (ahead + behind)[..., None]
        else:
            distance = np.where(ahead >= behind, ahead, -behind)
            slopes = (probe(distance) - here[:, None, :]) / distance[..., None]
        return slopes.transpose(0, 2, 1) @ handles.basis[moved]

    def _simulate(
        self,
        connector: Connector,
        positions: Floats,
        disturbances: Inputs,
        columns: Callable[[Mapping[str, Floats]], list[Floats]],
        hints: Hints,
    ) -> Floats:
        def table_of(values: Mapping[str, Floats]) -> Floats:
            return np.column_stack([self.sign * values[self.description.objective], *columns(values)])

        tables, variables = [table_of(read := _Asked())], self.description.variables
        hints = replace(hints, read=[name for name in read if name in variables])
        uses_hints = connector.hinted(hints) is not connector
        chunk = _MOST_VALUES // (len(disturbances) + len(read) if uses_hints else len(variables))
        for part in slices(len(positions), len(positions) if uses_hints and hints.near else chunk):
            if len(positions):
                own = hints if hints.near else replace(hints, memory=hints.memory and hints.memory.at(part))
                batch = connector.hinted(own).evaluate(self.inputs(positions[part], take(disturbances, part)))
                tables.append(table := table_of(batch.values))
                table[~(batch.ok & np.isfinite(table).all(axis=1))] = np.nan
        self.calls += len(positions)
        return np.vstack(tables)


def slices(count: int, most: int) -> list[slice]:
    """At least one, each of at most `most` points."""
    return [slice(start, start + max(1, most)) for start in range(0, max(1, count), max(1, most))]


class _Asked(dict[str, Floats]):
    """Every variable at no point. Its keys are those that were read."""

    def __missing__(self, name: str) -> Floats:
        return self.setdefault(name, np.zeros(0))


def _unheld(entry: Requirement) -> Requirement:
    """The same side of a target whose holder has been set by hand."""
    assert entry.target is not None
    target = Target(entry.target.variable, entry.target.value, parameter=entry.target.parameter)
    return Requirement(
        target.variable, "max" if entry.sign > 0 else "min", target.value, entry.unit, entry.scale, target
    )


def _free_handles(description: Description, fixed: Mapping[str, float]) -> Handles:
    from hensoc.flowsheet.inputs import complete_inputs

    start, errors = complete_inputs(fixed, description.variables, description.splits)
    if errors:
        raise InputError(errors[0])
    free = [name for name in description.free_handles if name not in fixed]
    splits = [tuple(name for name in split if name in free) for split in description.splits]
    alone = {split[0] for split in splits if len(split) == 1}
    each = []
    for name in (name for name in free if name not in alone):
        variable = description.variables[name]
        lower = max(
            [
                variable.lower,
                *(limit.bound for limit in description.limits if (limit.variable, limit.side) == (name, "min")),
            ]
        )
        upper = min(
            [
                variable.upper,
                *(limit.bound for limit in description.limits if (limit.variable, limit.side) == (name, "max")),
            ]
        )
        span = variable.span or variable.upper - variable.lower
        if lower > upper:
            raise InputError(
                f"{description.name}: no feasible point exists: the limit on {name} lies outside its range, "
                f"{variable.lower:g} to {variable.upper:g}."
            )
        if not math.isfinite(span) or name not in start:
            raise InputError(f"{description.name}: the handle {name} needs a start value, and bounds or a span.")
        if span > 0:
            bounds = (float(bound) if math.isfinite(bound) else None for bound in (lower, upper))
            each.append(
                Handle(
                    name,
                    variable.unit,
                    next(bounds),
                    next(bounds),
                    float(span),
                    float(start[name][0]),
                    description.max_steps.get(name, 0.1 * span),
                )
            )
    try:
        return Handles(tuple(each), tuple(split for split in splits if len(split) > 1))
    except ValueError as error:
        raise InputError(f"{description.name}: no feasible point exists: {error}.") from None
