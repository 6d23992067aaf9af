"""A batch of small nonlinear programmes, all advancing together so that their function sees large batches.

Sequential quadratic programming with a trust region, an exact penalty and damped BFGS updates (Nocedal and Wright 2006,
chapter 18). It works in spans of the variables, and expects constraints scaled so that a unit of each counts alike.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.numerics.qp import HARD, softness_for, solve_qp

TIE = 3e-8
"""Costs that differ by less than this share are equal: it is what forward differences can resolve."""

_FRESH_STARTS = 3  # of the curvature, which may grow so huge on the way that every step looks useless
_HUGE_GROWTH = 100  # of the curvature's trace
_FIRST_RADIUS = 0.25  # in spans
_ITERATIONS, _ITERATIONS_PER_VARIABLE = 30, 3  # BFGS learns about one direction in each
_ROUNDING = 1e-9  # mending a miss this small is no progress
_LEAST_SLOPE = 1e-4  # a constraint's slope below this is only the rounding of the differences, and must not be chased
_REACHABLE = 1e-5  # the miss that a step may leave, for its multipliers to be the constraints' own
_PENALTY_OVER_MULTIPLIER = 1.5  # a penalty is exact once it is above every multiplier
# Ratios of the gain found to the gain promised, and what they do to the radius (algorithm 4.1 of the source).
_ACCEPTED, _POOR, _NEEDS_CORRECTION, _GOOD = 1e-3, 0.2, 0.5, 0.6
_SHRINK, _GROW = 0.3, 2.5
_POWELL_DAMPING = 0.8  # one update takes away at most this share of the curvature along the step
_CONDITIONING = 1e-7  # of the trace: a floor for directions in which the cost is flat or linear


class Domain(Protocol):
    """Bounded variables, of which the `independent` ones move the others through `basis`."""

    @property
    def lower(self) -> Floats: ...
    @property
    def upper(self) -> Floats: ...
    @property
    def span(self) -> Floats: ...
    @property
    def independent(self) -> list[int]: ...
    @property
    def basis(self) -> Floats: ...
    @property
    def metric(self) -> Floats: ...
    def project(self, positions: Floats) -> Floats: ...


class Programmes(Protocol):
    """Numbered programmes on one domain. `precision` is the relative error of their values."""

    @property
    def domain(self) -> Domain: ...
    @property
    def precision(self) -> float: ...

    def values(self, points: Indices, positions: Floats) -> Floats:
        """[point, 1 + constraint]: the cost, then levels that must not be above zero. NaN where there are none."""
        ...

    def gradients(self, points: Indices, positions: Floats, values: Floats) -> Floats:
        """[point, 1 + constraint, independent variable]"""
        ...


@dataclass(frozen=True, eq=False)
class Minima:
    """Where the constraints cannot be met, these are the positions that miss them least."""

    positions: Floats
    values: Floats
    multipliers: Floats
    hessians: Floats
    """[point, variable, variable], in spans: the Lagrangian's curvature, as far as the descent has learnt it."""


@dataclass(frozen=True, eq=False)
class Shortcut:
    """For programmes that are much alike, and whose minima need not be exact."""

    hessian: Floats | None
    """A curvature to start from, as in `Minima`. A good one saves most of the steps."""
    tolerance: float
    """A step that promises less than this is not taken."""
    steps: int
    """The most that are taken. A kink in a constraint can keep a few programmes crawling for long."""


def minimise(programmes: Programmes, start: Floats, shortcut: Shortcut | None = None) -> Minima:
    """The local minimum that each programme reaches from its row of `start`."""
    return _Descent(programmes, start, shortcut).run()


class _Descent:
    def __init__(self, programmes: Programmes, start: Floats, shortcut: Shortcut | None) -> None:
        self.programmes, self.domain, self.shortcut = programmes, programmes.domain, shortcut
        self.spans = self.domain.span[self.domain.independent]
        self.positions = self.domain.project(start)
        count, size = len(start), len(self.spans)
        self.values = programmes.values(np.arange(count), self.positions)
        self.slopes = np.zeros((*self.values.shape, size))
        self.hessian = np.zeros((count, size, size))
        self.multipliers = np.zeros_like(self.values[:, 1:])
        self.radius, self.penalty, self.steepness = np.zeros((3, count))

    def run(self) -> Minima:
        live = np.flatnonzero(np.isfinite(self.values[:, 0]) & bool(self.spans.size))
        if live.size:
            live = live[self._differentiate(live)]
            self.steepness = np.abs(self.slopes[:, 0]).max(axis=1) + 1e-6 * np.abs(self.values[:, 0]) + 1e-30
            self.penalty = 0.1 * self.steepness
            first = self.steepness[:, None, None] * self.domain.metric * np.outer(self.spans, self.spans)
            if self.shortcut and self.shortcut.hessian is not None:
                first[:] = self.shortcut.hessian
            for _ in range(1 if self.shortcut else _FRESH_STARTS):
                self.hessian[live], self.radius[live], before = first[live], _FIRST_RADIUS, self.values[live, 0]
                unfinished = np.isin(live, self._converge(live))
                huge = _trace(self.hessian[live]) > _HUGE_GROWTH * _trace(first[live])
                live = live[(huge | unfinished) & (np.abs(self.values[live, 0] - before) > TIE * np.abs(before))]
        return Minima(self.positions, self.values, self.multipliers, self.hessian)

    def _converge(self, live: Indices) -> Indices:
        """Returns the points that are still on their way."""
        most = self.shortcut.steps if self.shortcut else _ITERATIONS + _ITERATIONS_PER_VARIABLE * len(self.spans)
        for _ in range(most):
            if not live.size:
                break
            live = self._iterate(live)
        return live

    def _differentiate(self, points: Indices) -> Flags:
        found = self.programmes.gradients(points, self.positions[points], self.values[points])
        self.slopes[points] = np.nan_to_num(found * self.spans)
        return np.isfinite(found.sum(axis=(1, 2)))

    def _step(self, points: Indices, levels: Floats) -> tuple[Floats, Floats]:
        """The quadratic programme's step within the trust region, and the constraints' multipliers."""
        domain, slopes = self.domain, self.slopes[points]
        whitening = np.linalg.inv(np.linalg.cholesky(self.hessian[points])).transpose(0, 2, 1)
        moves = (domain.basis * self.spans / domain.span[:, None]) @ whitening
        gaps = np.hstack([self.positions[points] - domain.lower, domain.upper - self.positions[points]])
        room = np.minimum(gaps / np.tile(domain.span, 2), self.radius[points, None])
        real = np.abs(slopes[:, 1:]).max(axis=2, keepdims=True) > _LEAST_SLOPE
        rows = np.concatenate([-moves, moves, (slopes[:, 1:] * real) @ whitening], axis=1)
        softness = np.hstack([np.full_like(room, HARD), softness_for(np.linalg.norm(rows[:, room.shape[1] :], axis=2))])
        whitened, multipliers = solve_qp((slopes[:, :1] @ whitening)[:, 0], rows, np.hstack([room, -levels]), softness)
        return (whitening @ whitened[..., None])[..., 0], multipliers[:, room.shape[1] :]

    def _try(self, points: Indices, step: Floats, promised: Floats) -> tuple[Floats, Floats, Floats]:
        """The positions after a step, their values, and the ratio of the gain found to the gain promised."""
        positions = self.domain.project(self.positions[points] + (step * self.spans) @ self.domain.basis.T)
        found = self.programmes.values(points, positions)
        gain = self._merit(points, self.values[points]) - self._merit(points, found)
        return positions, found, np.nan_to_num(gain / promised, nan=-1.0)

    def _merit(self, points: Indices, values: Floats) -> Floats:
        return values[:, 0] + self.penalty[points] * _missed(values)

    def _propose(self, live: Indices) -> tuple[Indices, Floats, Floats]:
        """The points that have a step worth trying, their steps, and the merit that those promise."""
        values = self.values[live]
        step, multipliers = self._step(live, values[:, 1:])
        linear = values + (self.slopes[live] @ step[..., None])[..., 0]
        cost_rise = linear[:, 0] - values[:, 0] + 0.5 * np.einsum("pi,pij,pj->p", step, self.hessian[live], step)
        mended = _missed(values) - _missed(linear)
        self.multipliers[live] = multipliers = multipliers * (_missed(linear) < _REACHABLE)[:, None]
        # Mending must be worth twice what it costs, or the step would not lower the merit.
        needed = np.where(mended > 1e-7, 2 * cost_rise / np.maximum(mended, 1e-7), 0.0)
        exact = _PENALTY_OVER_MULTIPLIER * multipliers.max(axis=1, initial=0.0)
        self.penalty[live] = np.maximum(self.penalty[live], np.maximum(needed, exact))
        promised = self.penalty[live] * mended - cost_rise
        rounding = 0.01 * self.programmes.precision * (np.abs(values[:, 0]) + self.steepness[live])
        going = (promised > rounding) & ((cost_rise < -0.5 * promised) | (mended > _ROUNDING))
        if self.shortcut:
            going &= (promised > self.shortcut.tolerance) | (mended > _REACHABLE)
        return live[going], step[going], promised[going]

    def _iterate(self, live: Indices) -> Indices:
        live, step, promised = self._propose(live)
        slopes = self.slopes[live]
        positions, found, ratio = self._try(live, step, promised)
        curved = np.flatnonzero((ratio < _NEEDS_CORRECTION) & (_missed(found) > _ROUNDING))
        if curved.size:
            # A curved constraint spoils a good step, unless the step is corrected for the curvature just seen.
            shifted = found[curved, 1:] - (slopes[curved, 1:] @ step[curved, :, None])[..., 0]
            corrected = self._step(live[curved], shifted)[0]
            again = self._try(live[curved], corrected, promised[curved])
            helps = again[2] > ratio[curved]
            for array, new in zip((step, positions, found, ratio), (corrected, *again), strict=True):
                array[curved[helps]] = new[helps]

        length = np.abs((step * self.spans) @ self.domain.basis.T / self.domain.span).max(axis=1)
        grown = np.where(ratio > _GOOD, np.clip(_GROW * length, self.radius[live], 1.0), self.radius[live])
        self.radius[live] = np.where(ratio < _POOR, _SHRINK * np.minimum(length, self.radius[live]), grown)
        taken = ratio > _ACCEPTED
        moved = live[taken]
        self.positions[moved], self.values[moved] = positions[taken], found[taken]
        sound = np.ones(len(live), dtype=bool)
        sound[taken] = self._differentiate(moved)
        weights = np.hstack([np.ones((len(moved), 1)), self.multipliers[moved]])
        self._update_hessian(moved, step[taken], np.einsum("pk,pki->pi", weights, self.slopes[moved] - slopes[taken]))
        return live[sound & (np.minimum(length, self.radius[live]) > 0.03 * self.programmes.precision**0.5)]

    def _update_hessian(self, points: Indices, step: Floats, change: Floats) -> None:
        # Steps no longer than the differences' own carry only their rounding.
        informative = np.abs(step).max(axis=1) > 0.3 * self.programmes.precision**0.5
        points, step, change = points[informative], step[informative], change[informative]
        hessian = self.hessian[points]
        expected = (hessian @ step[..., None])[..., 0]
        modelled, seen = np.sum(step * expected, axis=1), np.sum(step * change, axis=1)
        most = _POWELL_DAMPING * modelled
        trust = (most / np.maximum(modelled - seen, most))[:, None]
        change = trust * change + (1 - trust) * expected
        hessian += change[:, :, None] * change[:, None, :] / np.sum(step * change, axis=1)[:, None, None]
        hessian -= expected[:, :, None] * expected[:, None, :] / modelled[:, None, None]
        floor = _CONDITIONING * (_trace(hessian) + self.steepness[points])
        self.hessian[points] = hessian + floor[:, None, None] * np.eye(step.shape[1])


def _trace(matrices: Floats) -> Floats:
    return np.trace(matrices, axis1=1, axis2=2)


def _missed(values: Floats) -> Floats:
    return np.linalg.norm(np.maximum(values[:, 1:], 0.0), axis=1)
