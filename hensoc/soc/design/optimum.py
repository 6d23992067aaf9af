"""The true optimum at a batch of disturbances: what every loss is measured from."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.numerics.memory import Memory
from hensoc.numerics.sqp import TIE, Minima, Shortcut, minimise
from hensoc.soc.design.problem import ControlProblem, Inputs, slices, take
from hensoc.soc.design.sampling import anywhere
from hensoc.soc.law.handles import Handles
from hensoc.tolerances import FEASIBLE_WITHIN

_SCOUTS = 150  # the first points of a large batch: a better basin at a fiftieth of the range shows among them
_SAME_VIOLATION = 1e-4  # of a requirement's scale
_MOST_ENTRIES = 8_000_000  # of the constraint matrices at one time


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where no feasible operation exists, this is the operation that misses least."""

    positions: Floats
    cost: Floats
    """The objective, negated where it is maximized. NaN where the simulator failed."""
    levels: Floats
    """[point, requirement], as `Problem.smooth` gives them."""
    multipliers: Floats
    """[point, requirement]: the cost of tightening each requirement by one of its units."""
    violation: Floats
    """The largest level, in units of its scale; at least zero."""

    @property
    def feasible(self) -> Flags:
        return self.violation <= FEASIBLE_WITHIN

    def take(self, points: Indices | Flags) -> "Optimum":
        return Optimum(*(getattr(self, field.name)[points] for field in fields(self)))

    def or_better(self, other: "Optimum", points: Indices) -> "Optimum":
        """This optimum, with `other` in its place at those of `points` where that is better."""
        mine = self.take(points)
        gain = mine.violation - other.violation
        cheaper = other.cost < mine.cost - TIE * np.abs(mine.cost)
        better = np.where(np.abs(gain) > _SAME_VIOLATION, gain > 0, cheaper)
        better |= np.isnan(mine.cost) & np.isfinite(other.cost)
        merged = self.take(np.arange(len(self.cost)))
        for field in fields(self):
            getattr(merged, field.name)[points[better]] = getattr(other, field.name)[better]
        return merged


def find_optimum(problem: ControlProblem, disturbances: Inputs, count: int, *, restarts: int = 2) -> Optimum:
    """The best of a descent from the start values and of `restarts` more from random positions.

    Each descent finds a local optimum. Random starts guard against missing a better one, but prove nothing.
    In a large batch they go on past the first points only if they have found something there.
    """
    best = descend(problem, disturbances, np.tile(problem.handles.start, (count, 1)))
    rng = np.random.default_rng(0)
    for points in np.split(np.arange(count), [_SCOUTS]):
        if not (restarts and problem.handles.each and points.size):
            break
        before, best = best, _restarted(problem, disturbances, best, points, restarts, rng)
        if _is_same(best, before):
            break
    return best


def _restarted(
    problem: ControlProblem, disturbances: Inputs, best: Optimum, points: Indices, times: int, rng: np.random.Generator
) -> Optimum:
    repeated = np.tile(points, times)
    others = descend(problem, take(disturbances, repeated), anywhere(problem.handles, len(repeated), rng))
    for part in np.split(np.arange(len(repeated)), times):
        best = best.or_better(others.take(part), points)
    return best


def _is_same(best: Optimum, before: Optimum) -> bool:
    return bool(((best.cost == before.cost) | ~best.feasible).all() and (best.feasible == before.feasible).all())


def descend(
    problem: ControlProblem,
    disturbances: Inputs,
    start: Floats,
    shortcut: Shortcut | None = None,
    backoffs: Floats | None = None,
) -> Optimum:
    """The local optimum that each point reaches from its start. `backoffs` [point, requirement] move those in."""
    size, count = len(problem.handles.each), len(problem.requirements)
    backoffs = np.zeros((len(start), count)) if backoffs is None else backoffs
    found = [
        minimise(_Programmes(problem, take(disturbances, part), backoffs[part]), start[part], shortcut)
        for part in slices(len(start), _MOST_ENTRIES // max(1, size * (2 * size + count)))
    ]
    return _as_optimum(problem, found)


def _as_optimum(problem: ControlProblem, parts: Sequence[Minima]) -> Optimum:
    positions, values, multipliers = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("positions", "values", "multipliers")
    )
    cost, levels = values[:, 0], values[:, 1:]
    violation = np.where(np.isnan(cost), np.nan, levels.max(axis=1, initial=0.0))
    return Optimum(positions, cost, levels * problem.scales, multipliers / problem.scales, violation)


def active_constraints(problem: ControlProblem, optimum: Optimum) -> list[dict[str, str]]:
    """For each point, the variables that rest on a bound or limit, each with "min" or "max"."""
    handles = problem.handles
    labels = [(name, side) for side in ("min", "max") for name in handles.names]
    labels += [(entry.variable, entry.side) for entry in problem.requirements]
    gaps = np.hstack([optimum.positions - handles.lower, handles.upper - optimum.positions]) / np.tile(handles.span, 2)
    within = max(1e-4, problem.description.precision**0.5)
    # A target without a holder is an equation, so there is no news in its being met.
    inequality = np.array([entry.held or entry.target is None for entry in problem.requirements], dtype=bool)
    active = np.hstack([gaps < 1e-7, (optimum.levels / problem.scales > -within) & inequality])
    return [dict(labels[index] for index in np.flatnonzero(row)) for row in active]


class _Programmes:
    """A problem at some disturbances, with each requirement in units of its scale."""

    def __init__(self, problem: ControlProblem, disturbances: Inputs, backoffs: Floats) -> None:
        self._problem, self._disturbances, self._memory = problem, disturbances, Memory(len(backoffs))
        self._units, self._shifts = np.concatenate([[1.0], problem.scales]), np.pad(backoffs, ((0, 0), (1, 0)))
        self.domain: Handles = problem.handles
        self.precision = problem.description.precision

    def values(self, points: Indices, positions: Floats) -> Floats:
        found = self._problem.smooth(positions, take(self._disturbances, points), self._memory.at(points))
        return (found + self._shifts[points]) / self._units

    def gradients(self, points: Indices, positions: Floats, values: Floats) -> Floats:
        here, where = values * self._units - self._shifts[points], take(self._disturbances, points)
        return self._problem.gradients(positions, where, here, self._memory.at(points)) / self._units[:, None]
