"""A cheap stand-in for an expensive simulator, fitted to the points that it has solved.

Where a holder saturates, every output has a kink. So each target that is ever missed gets one smooth quantity, its
holder's demand: the position, continued past the bound in proportion to the miss. The other outputs take the misses
as further inputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hensoc import units
from hensoc.connectors.base import Batch, Connector, Description, Target
from hensoc.flowsheet.holders import overrun_name
from hensoc.numerics.arrays import Floats
from hensoc.soc.design.budget.sparse import SparsePolynomial, fit_sparse
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.sampling import disturbance_ranges

Values = Mapping[str, Floats]

RUN = " run"
"""An input of a corrected surrogate: which of its corrections each point takes."""


def modelled_variables(problem: ControlProblem) -> list[str]:
    """All that a campaign reads of a simulated point."""
    names = [*disturbance_ranges(problem.description), *problem.handles.names, problem.description.objective]
    names += [sensor.variable for sensor in problem.sensors]
    for entry in problem.requirements:
        names += [entry.variable, entry.watched, (entry.target and entry.target.parameter) or entry.variable]
    return list(dict.fromkeys(names))


@dataclass(frozen=True, eq=False)
class _Scaling:
    """Inputs to about ±1. Flows, sizes and split fractions act through their ratios, so they enter as logarithms."""

    names: list[str]
    shifts: Floats
    """What is added before the logarithm is taken. NaN where none is."""
    centre: Floats
    scale: Floats

    def __call__(self, values: Values) -> Floats:
        table = np.array([values[name] for name in self.names], dtype=float)
        logged = np.isfinite(self.shifts)
        table[logged] = np.log(np.maximum(table[logged] + self.shifts[logged, None], 1e-300))
        return (table.T - self.centre) / self.scale


def _scaling(problem: ControlProblem, points: Values, weights: Floats) -> _Scaling:
    variables, handles, shifts = problem.description.variables, problem.handles, {}
    for name, (low, high) in disturbance_ranges(problem.description).items():
        ratio = variables[name].unit != units.TEMPERATURE and variables[name].lower == 0 and low > 0.05 * high
        shifts[name] = 0.0 if ratio else np.nan
    shifts |= dict.fromkeys(handles.names, np.nan)
    for split, total in zip(handles.splits, handles.totals, strict=True):
        shifts |= {name: 0.2 * total / len(split) - variables[name].lower for name in split}
    plain = _Scaling(list(shifts), np.array(list(shifts.values())), np.zeros(len(shifts)), np.ones(len(shifts)))
    table = plain(points)
    centre = np.average(table, axis=0, weights=weights**2)
    spread = np.sqrt(np.average((table - centre) ** 2, axis=0, weights=weights**2))
    return replace(plain, centre=centre, scale=np.where(spread > 1e-12 * np.abs(centre), 2 * spread, np.inf))


@dataclass(frozen=True)
class _Held:
    """A target with its holder's bounds, and what a unit of the holder's position is worth in the target's unit."""

    target: Target
    holder: str
    lower: float
    upper: float
    worth: float
    scale: float

    def goal(self, values: Values) -> Floats | float:
        moving = self.target.parameter
        return values[moving] if moving and moving in values else self.target.value

    def miss(self, values: Values) -> Floats:
        """Zero while the holder is inside its bounds: what is left then is the tolerance of its loop."""
        saturated = (values[self.holder] <= self.lower + 1e-9) | (values[self.holder] >= self.upper - 1e-9)
        return np.where(saturated, values[self.target.variable] - self.goal(values), 0.0)

    def demand(self, values: Values) -> Floats:
        return values[self.holder] - self.target.direction * self.miss(values) / self.worth


@dataclass(frozen=True, eq=False)
class Correction:
    """For each run, what to add to the surrogate's fitted quantities: offset + slopes·(positions − origin)."""

    origins: Floats
    """[run, coordinate]"""
    offsets: Floats
    """[run, quantity]"""
    slopes: Floats
    """[run, quantity, coordinate]"""


@dataclass(eq=False)
class Surrogate(Connector):
    description: Description
    coordinates: list[str]
    scaling: _Scaling
    demands: list[tuple[_Held, SparsePolynomial]]
    """Each takes the earlier ones' misses as further inputs."""
    outputs: list[str]
    polynomial: SparsePolynomial
    saturate: bool = True
    correction: Correction | None = None

    def evaluate(self, inputs: Mapping[str, ArrayLike]) -> Batch:
        values = {name: np.atleast_1d(np.asarray(column, dtype=float)) for name, column in inputs.items()}
        scaled, added = self.scaling(values), self._added(values)
        for index, (held, polynomial) in enumerate(self.demands):
            demand = polynomial(scaled)[:, 0] + added[:, index]
            values[held.holder] = np.clip(demand, held.lower, held.upper) if self.saturate else demand
            miss = held.target.direction * held.worth * (values[held.holder] - demand)
            values[held.target.variable] = held.goal(values) + miss
            scaled = np.column_stack([scaled, miss / held.scale])
            for side, overrun in (("min", held.lower - demand), ("max", demand - held.upper)):
                values[overrun_name(held.holder, side)] = np.maximum(held.worth * overrun, -1e3 * held.scale)
        values |= zip(self.outputs, (self.polynomial(scaled) + added[:, len(self.demands) :]).T, strict=True)
        return Batch(values)

    def _added(self, values: Values) -> Floats:
        if self.correction is None:
            return np.zeros((1, len(self.demands) + len(self.outputs)))
        runs, correction = values[RUN].astype(np.intp), self.correction
        moves = np.column_stack([values[name] for name in self.coordinates]) - correction.origins[runs]
        return correction.offsets[runs] + (correction.slopes[runs] @ moves[..., None])[..., 0]

    def unsaturated(self) -> "Surrogate | None":
        return replace(self, saturate=False) if self.demands else None

    def residuals(self, solved: Values) -> Floats:
        """[point, quantity]: what the simulator gave, minus the fit. A correction is made of these."""
        scaled, columns = self.scaling(solved), []
        for held, polynomial in self.demands:
            columns.append(held.demand(solved) - polynomial(scaled)[:, 0])
            scaled = np.column_stack([scaled, held.miss(solved) / held.scale])
        return np.column_stack([*columns, np.array([solved[x] for x in self.outputs]).T - self.polynomial(scaled)])


def fit_surrogate(problem: ControlProblem, points: Values, weights: Floats, with_sensors: bool = True) -> Surrogate:
    """`points` has every modelled variable at each point that was solved. Without sensors, it is only to optimize."""
    description, scaling = problem.description, _scaling(problem, points, weights)
    scaled, demands = scaling(points), []
    for held in sorted(_held_targets(problem, points), key=lambda x: -np.abs(x.miss(points) / x.scale).mean()):
        if held.miss(points).any():
            held = _with_smooth_demand(held, scaled, points, weights)
        demand = held.demand(points)
        demands.append((held, fit_sparse(scaled, demand[:, None], weights, 1e-4 * demand.std(keepdims=True))))
        scaled = np.column_stack([scaled, held.miss(points) / held.scale])
    known = {*scaling.names, *(name for held, _ in demands for name in (held.holder, held.target.variable))}
    exact = {description.objective, *(entry.watched for entry in problem.requirements)}
    unread = set() if with_sensors else {sensor.variable for sensor in problem.sensors} - exact
    outputs = [name for name in points if name not in known | unread]
    table = np.array([points[name] for name in outputs]).reshape(len(outputs), len(weights)).T
    # A sensor need not be modelled much better than it reads. The objective's slopes need all that the data give.
    noise = {sensor.variable: sensor.noise for sensor in sorted(problem.sensors, key=lambda x: -x.noise)}
    tolerances = [0.0 if name in exact else 0.2 * noise.get(name, 0.0) for name in outputs]
    polynomial = fit_sparse(scaled, table, weights, np.maximum(tolerances, 1e-5 * table.std(axis=0)))
    coordinates = [problem.handles.names[index] for index in problem.handles.independent]
    sensors = description.sensors if with_sensors else ()
    cheap = replace(description, expensive=False, precision=1e-12, sensors=sensors, uncertainties={}, work=1.0)
    return Surrogate(cheap, coordinates, scaling, demands, outputs, polynomial)


def _held_targets(problem: ControlProblem, points: Values) -> list[_Held]:
    found = []
    for entry in problem.requirements:
        if entry.held and entry.target and entry.side == "min":
            holder = problem.description.variables[entry.variable]
            span = holder.span or min(holder.upper - holder.lower, 1e6)
            # The case's limits may saturate a holder of an external simulator before its own bounds do.
            limits = {x.side: x.bound for x in problem.description.limits if x.variable == holder.name}
            seen = points[holder.name]
            lower = limits["min"] if limits.get("min") == seen.min() else holder.lower
            upper = limits["max"] if limits.get("max") == seen.max() else holder.upper
            found.append(_Held(entry.target, holder.name, lower, upper, 100 * entry.scale / span, entry.scale))
    return found


def _with_smooth_demand(held: _Held, scaled: Floats, points: Values, weights: Floats) -> _Held:
    """The target with the worth at which its holder's demand has least of a kink."""
    tried = [replace(held, worth=held.worth * factor) for factor in np.geomspace(0.01, 10, 10)]
    demands = np.column_stack([each.demand(points) for each in tried])
    demands = demands / (demands.std(axis=0) + 1e-300)
    errors = fit_sparse(scaled, demands, weights, np.full(len(tried), 1e-4), most_degree=3)(scaled) - demands
    return tried[int(np.linalg.norm(weights[:, None] * errors, axis=0).argmin())]
