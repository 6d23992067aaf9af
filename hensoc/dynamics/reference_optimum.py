"""What a run is measured against: the steady-state optimum, and the loss that the design expects there."""

from dataclasses import dataclass

import numpy as np

from hensoc.dynamics.timeline import Timeline
from hensoc.errors import InputError
from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.soc.design.optimum import Optimum, find_optimum
from hensoc.soc.design.problem import ControlProblem, Inputs, take
from hensoc.soc.design.validation import VIOLATED_BEYOND, Trial, validate
from hensoc.soc.law.control_law import Law
from hensoc.tolerances import QUIET_BAND

_POINTS_ON_RAMPS = 48
_POINTS_ON_RAMPS_IF_EXPENSIVE = 3
_MOST_LOSSES = 2_000


@dataclass(frozen=True, eq=False)
class ReferenceOptimum:
    """The optimum at every distinct set of disturbances among some scans of a timeline."""

    timeline: Timeline
    scans: Indices
    points: Indices
    """[scan]: its point of `disturbances` and `optimum`."""
    disturbances: Inputs
    optimum: Optimum
    predicted: Floats
    """[point]: the loss where the law rests on the steady-state simulator. NaN if unknown, or if it misses a target."""

    def along(self, values: Floats) -> Floats:
        """A value for each point, as one for every scan: linear between those that have a point."""
        return np.interp(np.arange(self.timeline.count + 1), self.scans, values[self.points])

    @property
    def feasible(self) -> Flags:
        """Where the simulator gave no optimum, a feasible operation is taken to exist, so that no miss is excused."""
        return self.along((self.optimum.feasible | np.isnan(self.optimum.cost)).astype(float)) == 1

    @property
    def exact(self) -> Flags:
        """The scans whose optimum is not interpolated."""
        exact = np.append(np.repeat(np.diff(self.points) == 0, np.diff(self.scans)), True)
        exact[self.scans] = True
        return exact


def best_operation(problem: ControlProblem, disturbances: Inputs, count: int) -> Optimum:
    return find_optimum(problem, disturbances, count, restarts=0 if problem.description.expensive else 2)


def measure_out(problem: ControlProblem, timeline: Timeline, law: Law | None, biases: Floats) -> ReferenceOptimum:
    """`biases` are those of all the problem's sensors."""
    ramps = [np.arange(first, last) for first, last in timeline.moving()]
    on_ramps = np.concatenate([[0], *ramps])
    most = _POINTS_ON_RAMPS_IF_EXPENSIVE if problem.description.expensive else _POINTS_ON_RAMPS
    spread = on_ramps[np.linspace(0, len(on_ramps) - 1, most + 2).round().astype(int)]
    scans = np.unique([*timeline.knots, *timeline.marks, *spread])
    values = timeline.at(scans)
    table = np.column_stack([np.zeros(len(scans)), *values.values()])
    _, firsts, points = np.unique(table, axis=0, return_index=True, return_inverse=True)
    disturbances, count = take(values, firsts), len(firsts)
    optimum, predicted = best_operation(problem, disturbances, count), np.full(count, np.nan)
    if np.isnan(optimum.cost[points[0]]):
        start = problem.inputs(problem.handles.start[None], take(values, slice(1)))
        reason = problem.connector.evaluate(start).errors.get(0, "its result is not finite.")
        raise InputError(f"{problem.description.name}: the simulator fails at the start: {reason}")
    if law and not problem.description.expensive:
        outcome = validate(problem, law, Trial(disturbances, optimum, np.tile(biases, (count, 1))))
        optimum, predicted = outcome.trial.optimum, outcome.losses
    return ReferenceOptimum(timeline, scans, points, disturbances, optimum, predicted)


def mean_gain(problem: ControlProblem, reference: ReferenceOptimum, start: Floats, losses: Floats) -> float | None:
    """Over leaving the free handles at `start`. Times at which that would miss a target or limit are left out."""
    if problem.description.expensive:
        return None
    held = problem.observe(np.tile(start, (len(reference.optimum.cost), 1)), reference.disturbances)
    held_losses = np.where(held.violation <= VIOLATED_BEYOND, held.cost - reference.optimum.cost, np.nan)
    if not (known := np.flatnonzero(np.isfinite(losses))).size:
        return None
    # A dynamic plant's losses are known at a sample of the scans only.
    gains = reference.along(held_losses) - np.interp(np.arange(len(losses)), known, losses[known])
    counted = np.isfinite(gains) & reference.feasible
    return float(gains[counted].mean()) if counted.any() else None


def resting_losses(
    problem: ControlProblem, reference: ReferenceOptimum, values: dict[str, Floats], steady: bool
) -> tuple[Floats, float | None]:
    """[scan]: the loss if the plant came to rest with the free handles where they are; NaN at scans not worked out.

    The heat that the plant takes up or gives back in a transient can hide a loss many times over, and this leaves it
    out. The recorded `values` of a `steady` plant are at rest already. The second result is its integral over hours.
    """
    timeline, description = reference.timeline, problem.description
    optimal, scans = reference.along(reference.optimum.cost), np.flatnonzero(reference.exact & reference.feasible)
    if steady:
        cost = problem.sign * values[description.objective][scans]
        excess = [entry.excess(values)[scans] / entry.scale for entry in problem.requirements]
        violation = np.max([np.zeros(len(scans)), *excess], axis=0)
    else:
        scans = np.union1d(scans[:: len(scans) // _MOST_LOSSES + 1], np.intersect1d(scans, reference.scans))
        positions = (
            np.array([values[name][scans] for name in problem.handles.names])
            .reshape(len(problem.handles.each), len(scans))
            .T
        )
        observed = problem.observe(positions, timeline.at(scans))
        cost, violation = observed.cost, observed.violation
    losses = np.full(timeline.count + 1, np.nan)
    # To miss a target is cheap for the wrong reason. Noise on a saturated loop causes a slight miss all the time,
    # so there the saving counts as a loss: it is about what backing off by as much would cost.
    gaps = cost - optimal[scans]
    kept = violation <= VIOLATED_BEYOND, violation <= QUIET_BAND
    losses[scans] = np.select(kept, (np.maximum(gaps, 0.0), np.abs(gaps)), np.nan)
    if not np.isfinite(losses).any():
        return losses, None
    between = np.interp(np.arange(timeline.count + 1), scans, np.nan_to_num(losses[scans])) * reference.feasible
    return losses, float(between[1:].sum()) * timeline.scan / 3600
