"""The true optimum at a batch of disturbances: what every loss is measured from.

Sequential quadratic programming with a trust region, an exact penalty and damped BFGS updates (Nocedal and Wright 2006,
chapter 18), with all points advancing together so that the simulator sees large batches.
"""

from dataclasses import dataclass, fields

import numpy as np

from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.numerics.qp import HARD, softness_for, solve_qp
from hensoc.soc.design.problem import FEASIBLE_WITHIN, ControlProblem, Inputs, take
from hensoc.soc.design.sampling import anywhere

_FRESH_STARTS = 3
_ROUNDING = 1e-9  # of a requirement's scale: mending a miss this small is no progress
_SCOUTS = 150
_TIE = 3e-8  # of the cost. Among ties the first is kept, so that similar disturbances get similar optima.
_MOST_ENTRIES = 4_000_000  # of the constraint matrices at one time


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
        cheaper = other.cost < mine.cost - _TIE * np.abs(mine.cost)
        better = np.where(np.abs(gain) > 1e-4, gain > 0, cheaper) | (np.isnan(mine.cost) & np.isfinite(other.cost))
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
        repeated, before = np.tile(points, restarts), best
        others = descend(problem, take(disturbances, repeated), anywhere(problem.handles, len(repeated), rng))
        for part in np.split(np.arange(len(repeated)), restarts):
            best = best.or_better(others.take(part), points)
        same = (best.cost == before.cost) | ~best.feasible
        if same.all() and (best.feasible == before.feasible).all():
            break
    return best


def descend(problem: ControlProblem, disturbances: Inputs, start: Floats) -> Optimum:
    """The local optimum that each point reaches from its start."""
    size = len(problem.handles.each)
    chunk = max(1, _MOST_ENTRIES // max(1, size * (2 * size + len(problem.requirements))))
    parts = [
        _Descent(problem, take(disturbances, slice(first, first + chunk)), start[first : first + chunk]).run()
        for first in range(0, max(1, len(start)), chunk)
    ]
    return Optimum(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Optimum)))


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


class _Descent:
    """Works in spans of the handles and in units of the requirements' scales."""

    def __init__(self, problem: ControlProblem, disturbances: Inputs, start: Floats) -> None:
        self.problem, self.disturbances, self.handles = problem, disturbances, problem.handles
        self.spans = self.handles.span[self.handles.independent]
        self.units = np.concatenate([[1.0], problem.scales])
        self.positions = self.handles.project(start)
        self.values = problem.smooth(self.positions, disturbances) / self.units
        count, size = len(start), len(self.spans)
        self.slopes = np.zeros((count, len(self.units), size))
        self.hessian = np.zeros((count, size, size))
        self.multipliers = np.zeros((count, len(problem.scales)))
        self.radius = np.zeros(count)
        self.penalty = np.zeros(count)

    def run(self) -> Optimum:
        live = np.flatnonzero(np.isfinite(self.values[:, 0]) & bool(self.spans.size))
        if live.size:
            live = live[self._differentiate(live)]
            self.steepness = np.abs(self.slopes[:, 0]).max(axis=1) + 1e-6 * np.abs(self.values[:, 0]) + 1e-30
            self.penalty = 0.1 * self.steepness
            first = self.steepness[:, None, None] * self.handles.metric * np.outer(self.spans, self.spans)
            for _ in range(_FRESH_STARTS):
                self.hessian[live], self.radius[live], before = first[live], 0.25, self.values[live, 0]
                unfinished = np.isin(live, self._converge(live))
                # A curvature that has grown huge on the way makes every step look useless, so forget it and go on.
                huge = np.einsum("pii->p", self.hessian[live]) > 100 * np.einsum("pii->p", first[live])
                live = live[(huge | unfinished) & (np.abs(self.values[live, 0] - before) > _TIE * np.abs(before))]
        violation = self.values[:, 1:].max(axis=1, initial=0.0) + 0 * self.values[:, 0]
        scales = self.problem.scales
        return Optimum(
            self.positions, self.values[:, 0], self.values[:, 1:] * scales, self.multipliers / scales, violation
        )

    def _converge(self, live: Indices) -> Indices:
        """Returns the points that are still on their way."""
        for _ in range(30 + 3 * len(self.spans)):
            if not live.size:
                break
            live = self._iterate(live)
        return live

    def _differentiate(self, points: Indices) -> Flags:
        found = self.problem.gradients(
            self.positions[points], take(self.disturbances, points), self.values[points] * self.units
        )
        self.slopes[points] = np.nan_to_num(found * self.spans / self.units[:, None])
        return np.isfinite(found.sum(axis=(1, 2)))

    def _step(self, points: Indices, levels: Floats) -> tuple[Floats, Floats]:
        """The quadratic programme's step within the trust region, and the requirements' multipliers."""
        handles, slopes = self.handles, self.slopes[points]
        whitening = np.linalg.inv(np.linalg.cholesky(self.hessian[points])).transpose(0, 2, 1)
        moves = (handles.basis * self.spans / handles.span[:, None]) @ whitening
        gaps = np.hstack([self.positions[points] - handles.lower, handles.upper - self.positions[points]])
        room = np.minimum(gaps / np.tile(handles.span, 2), self.radius[points, None])
        # Slopes that are only the rounding of the differences must not be chased.
        real = np.abs(slopes[:, 1:]).max(axis=2, keepdims=True) > 1e-4
        rows = np.concatenate([-moves, moves, (slopes[:, 1:] * real) @ whitening], axis=1)
        softness = np.hstack([np.full_like(room, HARD), softness_for(np.linalg.norm(rows[:, room.shape[1] :], axis=2))])
        whitened, multipliers = solve_qp((slopes[:, :1] @ whitening)[:, 0], rows, np.hstack([room, -levels]), softness)
        return (whitening @ whitened[..., None])[..., 0], multipliers[:, room.shape[1] :]

    def _try(self, points: Indices, step: Floats) -> tuple[Floats, Floats]:
        positions = self.handles.project(self.positions[points] + (step * self.spans) @ self.handles.basis.T)
        return positions, self.problem.smooth(positions, take(self.disturbances, points)) / self.units

    def _merit(self, points: Indices, values: Floats) -> Floats:
        return values[:, 0] + self.penalty[points] * _missed(values)

    def _iterate(self, live: Indices) -> Indices:
        values, slopes = self.values[live], self.slopes[live]
        step, multipliers = self._step(live, values[:, 1:])
        linear = values + (slopes @ step[..., None])[..., 0]
        cost_rise = linear[:, 0] - values[:, 0] + 0.5 * np.einsum("pi,pij,pj->p", step, self.hessian[live], step)
        mended, reachable = _missed(values) - _missed(linear), _missed(linear) < 1e-5
        # Where the requirements cannot be met the multipliers are those of the penalty, and mean nothing.
        self.multipliers[live] = multipliers = multipliers * reachable[:, None]
        needed = np.where(mended > 1e-7, 2 * cost_rise / np.maximum(mended, 1e-7), 0.0)
        self.penalty[live] = np.maximum(
            self.penalty[live], np.maximum(needed, 1.5 * multipliers.max(axis=1, initial=0.0))
        )
        promised = self.penalty[live] * mended - cost_rise
        precision = self.problem.description.precision
        going = promised > 0.01 * precision * (np.abs(values[:, 0]) + self.steepness[live])
        going &= (cost_rise < -0.5 * promised) | (mended > _ROUNDING)
        live, step, promised, values, slopes = live[going], step[going], promised[going], values[going], slopes[going]

        positions, found = self._try(live, step)
        ratio = np.nan_to_num((self._merit(live, values) - self._merit(live, found)) / promised, nan=-1.0)
        curved = np.flatnonzero((ratio < 0.5) & (_missed(found) > 1e-9))
        if curved.size:
            # A curved constraint spoils a good step, unless the step is corrected for the curvature just seen.
            shifted = found[curved, 1:] - (slopes[curved, 1:] @ step[curved, :, None])[..., 0]
            corrected = self._step(live[curved], shifted)[0]
            new_positions, new_found = self._try(live[curved], corrected)
            new_ratio = (self._merit(live[curved], values[curved]) - self._merit(live[curved], new_found)) / promised[
                curved
            ]
            helps = new_ratio > ratio[curved]
            for array, new in ((step, corrected), (positions, new_positions), (found, new_found), (ratio, new_ratio)):
                array[curved[helps]] = new[helps]

        length = np.abs((step * self.spans) @ self.handles.basis.T / self.handles.span).max(axis=1)
        grown = np.where(ratio > 0.6, np.clip(2.5 * length, self.radius[live], 1.0), self.radius[live])
        self.radius[live] = np.where(ratio < 0.2, 0.3 * np.minimum(length, self.radius[live]), grown)
        taken = ratio > 1e-3
        moved = live[taken]
        self.positions[moved], self.values[moved] = positions[taken], found[taken]
        sound = np.ones(len(live), dtype=bool)
        sound[taken] = self._differentiate(moved)
        weights = np.hstack([np.ones((len(moved), 1)), self.multipliers[moved]])
        self._update_hessian(moved, step[taken], np.einsum("pk,pki->pi", weights, self.slopes[moved] - slopes[taken]))
        return live[sound & (np.minimum(length, self.radius[live]) > 0.03 * precision**0.5)]

    def _update_hessian(self, points: Indices, step: Floats, change: Floats) -> None:
        # Steps no longer than the differences' own carry only their rounding.
        informative = np.abs(step).max(axis=1) > 0.3 * self.problem.description.precision**0.5
        points, step, change = points[informative], step[informative], change[informative]
        hessian = self.hessian[points]
        expected = (hessian @ step[..., None])[..., 0]
        modelled, seen = np.sum(step * expected, axis=1), np.sum(step * change, axis=1)
        trust = (0.8 * modelled / np.maximum(modelled - seen, 0.8 * modelled))[:, None]
        change = trust * change + (1 - trust) * expected
        hessian += change[:, :, None] * change[:, None, :] / np.sum(step * change, axis=1)[:, None, None]
        hessian -= expected[:, :, None] * expected[:, None, :] / modelled[:, None, None]
        # A floor keeps it well conditioned where the cost is flat or linear.
        floor = 1e-7 * (np.trace(hessian, axis1=1, axis2=2) + self.steepness[points])
        self.hessian[points] = hessian + floor[:, None, None] * np.eye(step.shape[1])


def _missed(values: Floats) -> Floats:
    return np.linalg.norm(np.maximum(values[:, 1:], 0.0), axis=1)
