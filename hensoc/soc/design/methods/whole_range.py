"""Samples over the whole operating range, and the two regressions of Ye and others that use them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.soc.design.budget.sparse import fit_sparse
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.constraints import constraint_notes
from hensoc.soc.design.methods.base import DEGREES, Fitted, NotApplicableError
from hensoc.soc.design.methods.gradient import Laws, Settings
from hensoc.soc.design.problem import Inputs, take
from hensoc.soc.design.regression import Regression
from hensoc.soc.design.samples import simulate_samples
from hensoc.soc.design.sampling import disturbance_axes, disturbances_at, draw_parameters, unit_points
from hensoc.soc.law.control_law import Law

_LEAST_WIDTH = 0.05  # of a span
_LEAST_POINTS = 5


@dataclass(frozen=True, eq=False)
class Grid:
    """Handles and disturbances varied independently. Points that failed are left out, and so are infeasible ones."""

    positions: Floats
    disturbances: Inputs
    cost: Floats
    readings: Floats
    width: float
    """The mean range of a handle, as a share of its span."""
    tolerance: float
    """The largest violation that counts as feasible."""


def operating_grid(study: Study) -> Grid:
    """Each handle covers the range that its optimum does. Beyond it, gradients grow so steep that they rule the fit."""
    if len((grid := study.once("operating grid", lambda: _grid(study))).cost) < _LEAST_POINTS:
        raise NotApplicableError("the simulator failed at nearly every point of the operating range.")
    return grid


def _grid(study: Study) -> Grid:
    problem, handles, optimum = study.problem, study.handles, study.training.optimum
    low, high = np.percentile(optimum.positions[optimum.feasible], [0.5, 99.5], axis=0)
    room = np.maximum(_LEAST_WIDTH * handles.span - (high - low), 0.0) / 2
    low, high = np.maximum(low - room, handles.lower), np.minimum(high + room, handles.upper)
    axes, moved = disturbance_axes(problem.description), handles.independent
    count = max(4 * _LEAST_POINTS, study.effort.samples // 3)
    # In a split of two the second branch follows the first. In a larger one, all vary and are scaled to their sum.
    moved = moved + [group[-1] for group in handles.groups if len(group) > 2]
    points = unit_points(study.effort.plan, count, axes + len(moved), study.rng("whole range"))
    positions = np.zeros((count, len(low)))
    positions[:, moved] = low[moved] + (high - low)[moved] * points[:, axes:]
    for group, total in zip(handles.groups, handles.totals, strict=True):
        if len(group) == 2:
            positions[:, group[1]] = total - positions[:, group[0]]
        positions[:, group] *= total / np.maximum(positions[:, group].sum(axis=1, keepdims=True), 1e-12)
    positions, disturbances = handles.project(positions), disturbances_at(problem.description, points[:, :axes])
    disturbances |= draw_parameters(problem.description, count, study.rng("whole range plants"))
    observed = problem.observe(positions, disturbances)
    # Where few points are feasible, the quarter that misses least must do.
    quarter = np.percentile(observed.violation[observed.ok], 25) if observed.ok.any() else 0.0
    tolerance = max(1e-6, 100 * problem.description.precision, float(quarter))
    kept = np.flatnonzero(observed.violation <= tolerance)
    width = float(np.mean((high - low) / handles.span))
    return Grid(
        positions[kept], take(disturbances, kept), observed.cost[kept], observed.readings[kept], width, tolerance
    )


def regressed(study: Study, sensors: Sequence[int], readings: Floats, gradients: Floats, degree: int) -> Fitted:
    """The law that holds a regression of these gradients at zero."""
    problem, sound = study.problem, np.isfinite(gradients).all(axis=1)
    if sound.sum() < _LEAST_POINTS:
        raise NotApplicableError(
            "nearly every point of the operating range has a neighbour that fails or is infeasible."
        )
    groups, noise, rng = np.zeros(sound.sum(), dtype=np.intp), problem.errors[sensors], study.rng("whole range noise")
    regression = Regression(
        readings[sound][:, sensors], noise, study.without_flat(gradients[sound]), groups, rng, degree
    )
    names = tuple(problem.sensors[index].name for index in sensors)
    law = study.tuned(Law(names, study.handles, regression.fit(degree), study.curvature(), 1.0))
    return Fitted(law, ("This method ignores targets and limits.",) if problem.requirements else ())


@dataclass(frozen=True)
class OptimalityConditions:
    """Ye, Cao, Li and Song (2013): regress the model's gradients, and control the constraints where they are active."""

    degree: int

    @property
    def name(self) -> str:
        return f"nco-{DEGREES[self.degree]}"

    def fit(self, study: Study, sensors: Sequence[int]) -> Fitted:
        def regress() -> Laws:
            groups = np.zeros(len(grid.cost), dtype=np.intp)
            return Laws(study, simulate_samples(study.problem, grid.positions, grid.disturbances, groups), sensors)

        grid = operating_grid(study)
        laws = study.once(("whole range laws", *sensors), regress)
        law = study.tuned(laws.law(self.degree, Settings()))
        return Fitted(law, tuple(constraint_notes(study.problem, law)), samples=laws.samples)


@dataclass(frozen=True)
class TwoStep:
    """Ye and others (2012): regress the cost on handles and disturbances, then its gradient on the readings."""

    degree: int

    @property
    def name(self) -> str:
        return f"two-step-{DEGREES[self.degree]}"

    def fit(self, study: Study, sensors: Sequence[int]) -> Fitted:
        grid, moved = operating_grid(study), study.handles.independent
        inputs = np.column_stack([grid.positions[:, moved], *grid.disturbances.values()])
        scale = 2 * inputs.std(axis=0) + 1e-9 * np.abs(inputs).max(axis=0) + 1e-300
        inputs = (inputs - inputs.mean(axis=0)) / scale
        cost = fit_sparse(inputs, grid.cost[:, None], np.ones(len(inputs)), np.zeros(1), self.degree + 1)
        steps = 1e-4 * np.eye(inputs.shape[1])[: len(moved)]
        gradients = np.hstack([cost(inputs + step) - cost(inputs - step) for step in steps]) / 2e-4
        return regressed(study, sensors, grid.readings, gradients / scale[: len(moved)], self.degree)
