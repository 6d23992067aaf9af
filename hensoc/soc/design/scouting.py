"""The optimum of a large network at many disturbances, from what descents at a few of them have shown."""

from dataclasses import dataclass

import numpy as np

from hensoc.numerics.arrays import Floats, matrix_power
from hensoc.numerics.sqp import Shortcut
from hensoc.soc.design.optimum import Optimum, descend
from hensoc.soc.design.problem import ControlProblem, Inputs, take
from hensoc.soc.design.sampling import anywhere
from hensoc.soc.design.validation import draw_conditions

_SCOUTS = 40  # disturbances, each descended twice: a better basin at a tenth of the range shows among them
_BENT = 8  # of them give the curvature
_FLOOR = 0.01  # of the mean curvature and slope, for the directions in which the cost is flat
_STEPS = 16  # with a good curvature, a smooth problem takes under half as many
_SCOUTS_STEPS, _SCOUTS_ACCURACY = 10, 1e-7  # the latter of the slope, since no loss is known yet
_ACCURACY = 1e-4  # of the loss of constant handles, which no law beats by more than about a thousandfold
_ONE_BASIN = 0.01  # of the same: what a second start may gain on average, and still not be worth its time


@dataclass(frozen=True, eq=False)
class Scouted:
    problem: ControlProblem
    start: Floats
    shortcut: Shortcut

    def optimum(self, disturbances: Inputs, count: int) -> Optimum:
        return descend(self.problem, disturbances, np.tile(self.start, (count, 1)), self.shortcut)


def scout(problem: ControlProblem, rng: np.random.Generator) -> Scouted | None:
    """Descend from the start values and from anywhere. None unless that shows one basin."""
    handles, points, disturbances = problem.handles, np.arange(_SCOUTS), draw_conditions(problem, _SCOUTS, rng)[0]
    starts = np.vstack([np.tile(handles.start, (_SCOUTS, 1)), anywhere(handles, _SCOUTS, rng)])
    hessian, slope = _shape(problem, starts[:_BENT], take(disturbances, slice(_BENT)))
    both = descend(
        problem,
        take(disturbances, np.tile(points, 2)),
        starts,
        Shortcut(hessian, _SCOUTS_ACCURACY * slope, _SCOUTS_STEPS),
    )
    first = both.take(points)
    best = first.or_better(both.take(_SCOUTS + points), points)
    if not (sound := first.feasible).any() or (best.feasible & ~sound).any():
        return None
    # Medians leave a handle that the cost does not depend on at its start.
    middle = handles.project(np.median(first.positions[sound], axis=0, keepdims=True))
    held = problem.smooth(np.tile(middle, (_SCOUTS, 1)), disturbances)[:, 0]
    constant_loss = float(np.nan_to_num(np.abs(held - first.cost))[sound].mean())
    if (first.cost - best.cost)[sound].mean() > _ONE_BASIN * constant_loss:
        return None
    few = np.flatnonzero(sound)[:_BENT]
    hessian = _shape(problem, first.positions[few], take(disturbances, few))[0]
    return Scouted(problem, middle[0], Shortcut(hessian, _ACCURACY * constant_loss, _STEPS))


def _shape(problem: ControlProblem, positions: Floats, disturbances: Inputs) -> tuple[Floats, float]:
    """In spans: a positive definite curvature of the cost, and the size of its slope."""
    hessian = matrix_power(problem.hessians(positions, disturbances)[:, 0], 1.0).mean(axis=0)
    slopes = problem.gradients(positions, disturbances)[:, 0] * problem.handles.span[problem.handles.independent]
    slope = float(np.abs(np.nan_to_num(slopes)).max(axis=1).mean()) + 1e-30
    return hessian + _FLOOR * (np.trace(hessian) / len(hessian) + slope) * np.eye(len(hessian)), slope
