"""The control law: from readings and handle positions to CVs and the next positions. It needs numpy only.

Each step solves a small quadratic programme: the estimated cost gradient, a fixed curvature, the handles' bounds, and
each constraint's present level with its estimated gradient. Where the step is zero, the optimality conditions hold.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from hensoc.numerics.arrays import Flags, Floats
from hensoc.numerics.qp import HARD, solve_qp
from hensoc.soc.law.estimators import JaeschkeTemperatures, Perceptron
from hensoc.soc.law.handles import Handles
from hensoc.soc.law.polynomial import Polynomial

Estimator = Polynomial | JaeschkeTemperatures | Perceptron
"""Any stored function from readings [point, sensor] to [point, coordinate], with a `shape` and a `kind`."""

_HUGE = 1e100  # stands for no bound, and its square is still finite


@dataclass(frozen=True)
class Holder:
    """How to tell from a holder's position that it is about to saturate."""

    sensor: str
    saturated_within: float
    """The distance from the bound within which the position may, for all its sensor can tell, be saturated."""
    miss_deadband: float
    """While the holder is not saturated its loop holds the target, so this much of a miss is sensor error."""
    least_weight: float
    most_weight: float
    """The range of the estimated worth of a unit of position, in the target's unit."""


@dataclass(frozen=True)
class Constraint:
    """`variable` must stay on its side of `bound`. For a held target the variable is the holder."""

    variable: str
    side: Literal["min", "max"]
    bound: float | None
    unit: str
    """Of the level and the margin."""
    margin: float
    """How far the law stays away, for the error of the sensors or of the estimate."""
    measured: bool
    """False when no sensor reads it, so that it is estimated from the others."""
    holder: Holder | None = None
    softness: float = 1e-9
    """As `solve_qp` takes it. Where the constraints cannot all be met, it says which gives way."""


@dataclass(slots=True, eq=False)
class Move:
    """One step of the law at each point. A point whose inputs are not finite gets NaN."""

    cvs: Floats
    """[point, CV]: how far each independent handle is above where it should be, in its own unit."""
    setpoints: Floats
    """[point, handle]"""
    active: Flags
    """[point, row of `Law.rows`]"""
    loss: Floats
    """[point]: an estimate of what the full step would gain, in the objective's unit."""


@dataclass(frozen=True, eq=False)
class Law:
    sensors: tuple[str, ...]
    handles: Handles
    gradient: Estimator
    """Of the cost, or of minus the objective where that is maximized, along each coordinate."""
    curvature: Floats
    damping: float
    """The share of the step that is taken."""
    constraints: tuple[Constraint, ...] = ()
    excess: Polynomial | None = None
    """[constraint]: how far a limit is passed or a target missed."""
    weights: Polynomial | None = None
    """[constraint]: what a unit of a holder's position is worth in its target's unit."""
    slopes: Polynomial | None = None
    """[constraint × coordinate]: the constraints' gradients."""
    anchor: Floats | None = None
    """Positions that add curvature × (position − anchor) to the gradient: alone, they give constant handles."""

    def __post_init__(self) -> None:
        sensors, size, count = len(self.sensors), len(self.handles.independent), len(self.constraints)
        parts = [(self.gradient, size), (self.excess, count), (self.weights, count), (self.slopes, count * size)]
        if any((part.shape if part else (sensors, 0)) != (sensors, outputs) for part, outputs in parts):
            raise ValueError("the estimates do not fit the numbers of sensors, handles and constraints")
        if self.curvature.shape != (size, size) or not np.linalg.eigvalsh(self.curvature).min(initial=np.inf) > 0:
            raise ValueError("the curvature must be positive definite, with a row for each CV")
        if not size or not 0 < self.damping <= 1:
            raise ValueError("a law needs a free handle, and a damping above 0 and at most 1")
        if self.anchor is not None and self.anchor.shape != self.handles.start.shape:
            raise ValueError("the anchor needs a position for each handle")
        for constraint in self.constraints:
            if not constraint.softness > 0:
                raise ValueError(f"the constraint on {constraint.variable} needs a softness above zero")
            if constraint.holder and (constraint.holder.sensor not in self.sensors or constraint.bound is None):
                raise ValueError(f"the constraint on {constraint.variable} lacks its sensor or its bound")

    @cached_property
    def cv_names(self) -> list[str]:
        return [self.handles.names[index] for index in self.handles.independent]

    @cached_property
    def rows(self) -> list[tuple[str, str]]:
        """The variable and side of each row of the programme: lower bounds, upper bounds, then constraints."""
        bounds = [(name, side) for side in ("min", "max") for name in self.handles.names]
        return bounds + [(constraint.variable, constraint.side) for constraint in self.constraints]

    @cached_property
    def whitening(self) -> Floats:
        """W, with W Wᵀ the inverse of the curvature: the programme is solved for w, and the step is W w."""
        return np.linalg.inv(np.linalg.cholesky(self.curvature)).T

    @cached_property
    def _to_handles(self) -> Floats:
        return (self.handles.basis @ self.whitening).T

    @cached_property
    def _to_cvs(self) -> Floats:
        return -self._to_handles[:, self.handles.independent]

    def levels(self, readings: Floats) -> Floats:
        """[point, constraint]: above zero where the law must move away, margin included."""
        if self.excess is None or self.weights is None:
            return np.zeros((len(readings), 0))
        levels, weights = self.excess(readings), self.weights(readings)
        for index, constraint in enumerate(self.constraints):
            if (holder := constraint.holder) is not None:
                above = readings[:, self.sensors.index(holder.sensor)] - (constraint.bound or 0.0)
                distance = above if constraint.side == "min" else -above
                miss = levels[:, index] - np.where(distance > holder.saturated_within, holder.miss_deadband, 0.0)
                weight = np.clip(weights[:, index], holder.least_weight, holder.most_weight)
                levels[:, index] = np.maximum(miss, 0.0) - weight * distance
            levels[:, index] += constraint.margin
        return levels

    def step(self, readings: Floats, positions: Floats, bounds: tuple[Floats, Floats] | None = None) -> Move:
        """Readings are [point, sensor] and positions [point, handle]. `bounds` replace the handles' own."""
        with np.errstate(all="ignore"):
            return self.unguarded_step(readings, positions, bounds)

    def unguarded_step(self, readings: Floats, positions: Floats, bounds: tuple[Floats, Floats] | None) -> Move:
        """For a caller that has silenced numpy's warnings already."""
        handles = self.handles
        lower, upper = bounds or (handles.lower, handles.upper)
        gradient = self.gradient(readings)
        if self.anchor is not None:
            gradient = gradient + (positions - self.anchor)[:, handles.independent] @ self.curvature
        gradient = gradient.dot(self.whitening)
        whitened = -gradient
        full = whitened.dot(self._to_handles)
        goal, active = positions + full, np.zeros((len(positions), len(self.rows)), dtype=bool)
        is_free = not self.constraints and np.count_nonzero((goal > lower) & (goal < upper)) == goal.size
        if not is_free:
            room = np.hstack([positions - lower, upper - positions])
            self._constrain(readings, room, gradient, whitened, active)
            full = whitened.dot(self._to_handles)
        share = np.minimum.reduce(handles.max_step / np.abs(full), axis=1, keepdims=True, initial=self.damping)
        setpoints = positions + share * full
        if bounds:
            setpoints = handles.project(setpoints, np.minimum(lower, positions), np.maximum(upper, positions))
        elif not is_free:
            setpoints = handles.project(setpoints)
        loss = np.maximum(-np.add.reduce(whitened * (gradient + 0.5 * whitened), axis=1), 0.0)
        return Move(whitened.dot(self._to_cvs), setpoints, active, loss)

    def _constrain(self, readings: Floats, travel: Floats, gradient: Floats, whitened: Floats, active: Flags) -> None:
        """Replace the free step by the programme's solution, and mark the active rows."""
        count = len(readings)
        bounds = np.vstack([-self._to_handles.T, self._to_handles.T])
        rows = np.broadcast_to(bounds, (count, *bounds.shape))
        if self.slopes is not None:
            slopes = self.slopes(readings).reshape(count, len(self.constraints), len(self.curvature))
            rows = np.concatenate([rows, slopes @ self.whitening], axis=1)
        levels = self.levels(readings)
        room = np.hstack([travel, -levels])
        sound = np.abs(np.hstack([gradient, np.minimum(room, 1.0), levels, rows.sum(axis=2)])).max(axis=1) < _HUGE
        softness = np.array([HARD] * len(bounds) + [constraint.softness for constraint in self.constraints])
        whitened[~sound] = np.nan
        whitened[sound], multipliers = solve_qp(gradient[sound], rows[sound], np.minimum(room[sound], _HUGE), softness)
        active[sound] = multipliers > 0
