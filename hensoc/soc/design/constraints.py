"""Which targets and limits a law must watch, which sensors show them, and how far it backs off."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from hensoc.numerics.arrays import Flags, Floats
from hensoc.numerics.qp import softness_for
from hensoc.soc.design.problem import ControlProblem, Requirement
from hensoc.soc.design.samples import Samples
from hensoc.soc.law.control_law import Constraint, Holder, Law
from hensoc.soc.law.polynomial import Polynomial

MARGIN_IN_SIGMAS = 3.0
_MOST_CHECKED = 5000
_NO_MISS = 1e6  # a deadband that leaves an estimated miss out of account until the holder is saturated


def worth_watching(problem: ControlProblem, samples: Samples, near: Flags) -> list[int]:
    """The requirements that the handles affect: every limit, and the holders that saturate in the `near` samples."""
    spans = problem.handles.span[problem.handles.independent]
    effects = np.abs(samples.gradients[:, 1:] * spans).max(axis=2) / problem.scales
    levels = samples.levels[near] / problem.scales
    reached = levels.max(axis=0) + 0.1 * np.ptp(levels, axis=0) > -1.0
    affected = np.percentile(effects, 99, axis=0) > 1e-2
    return [i for i, entry in enumerate(problem.requirements) if affected[i] and (reached[i] or not entry.held)]


def best_sensor(problem: ControlProblem, variable: str, sensors: Sequence[int]) -> int | None:
    """The least noisy of these sensors that reads a variable, under any of its names."""
    variables = problem.description.variables

    def first_name(name: str) -> str:
        return variables[name].same_as or name

    on = [index for index in sensors if first_name(problem.sensors[index].variable) == first_name(variable)]
    return min(on, key=lambda index: problem.errors[index], default=None)


def _measured_excess(
    problem: ControlProblem, entry: Requirement, sensors: Sequence[int], varying: Collection[str]
) -> tuple[float, Floats] | None:
    """The excess as a constant and a factor for each of the problem's sensors. None if these sensors do not show it."""
    moving = entry.target.parameter if entry.target and entry.target.parameter in varying else None
    factors = np.zeros(len(problem.sensors))
    for variable, sign in [(entry.watched, entry.sign), *([(moving, -entry.sign)] if moving else [])]:
        if (sensor := best_sensor(problem, variable, sensors)) is None:
            return None
        factors[sensor] += sign
    return 0.0 if moving else -entry.sign * (entry.target.value if entry.target else entry.bound), factors


def holder_weights(problem: ControlProblem, samples: Samples, index: int) -> Floats:
    """At each sample, what a unit of a holder's position is worth in its target's unit. Zero without its sensor."""
    entry = problem.requirements[index]
    column = best_sensor(problem, entry.variable, range(len(problem.sensors)))
    if not entry.held or column is None:
        return np.zeros(len(samples))
    distance, level = entry.distance({entry.variable: samples.readings[:, column]}), samples.levels[:, index]
    free = (distance > 1e-9) & (level < 0) & np.isfinite(distance)
    if not free.any():
        return np.ones(len(samples))
    weights = np.where(free, -level / np.where(free, distance, 1.0), np.nan)
    # The worth matters near saturation, so saturated samples take that of the nearest free ones.
    nearest = free & (distance <= np.percentile(distance[free], 20))
    low, middle, high = np.percentile(weights[nearest], [1, 50, 99])
    return np.clip(np.nan_to_num(weights, nan=middle), low / 2, high * 2)


def with_constraints(
    law: Law, problem: ControlProblem, samples: Samples, near: Flags, watched: Sequence[int], fits: Sequence[Polynomial]
) -> Law:
    """The law with these requirements. `fits` estimate their levels, their holders' weights and their slopes."""
    levels, weights, slopes = fits
    sensors, readings = problem.columns(law.sensors), samples.readings[near][:_MOST_CHECKED]
    constant, linear, estimated = levels.constant.copy(), levels.linear.copy(), np.ones(len(watched), dtype=bool)
    noisy = (readings + problem.errors * np.random.default_rng(0).standard_normal(readings.shape))[:, sensors]
    lengths = np.linalg.norm(samples.gradients[near][:_MOST_CHECKED, 1:][:, watched] @ law.whitening, axis=2)
    softness = softness_for(lengths.mean(axis=0) / problem.scales[watched])
    constraints = []
    for row, index in enumerate(watched):
        entry = problem.requirements[index]
        # A heater without a largest duty saturates at its utility's temperature, which its position does not show.
        bounded = entry.held and np.isfinite(entry.bound)
        position = best_sensor(problem, entry.variable, sensors) if bounded else None
        measured = _measured_excess(problem, entry, sensors, samples.disturbances)
        # Without its holder's position, a held temperature says nothing until it is too late.
        if measured is None or (entry.held and position is None):
            true = samples.levels[near, index][:_MOST_CHECKED]
            margin = _estimate_margin(true, levels.outputs(slice(row, row + 1))(noisy)[:, 0])
        else:
            offset, factors = measured
            constant[row], linear[row] = offset + factors[sensors] @ levels.centre, factors[sensors] * levels.scale
            margin, estimated[row] = MARGIN_IN_SIGMAS * float(np.linalg.norm(factors * problem.errors)), False
        holder = None
        if position is not None:
            worth, doubt = holder_weights(problem, samples, index)[near], MARGIN_IN_SIGMAS * problem.errors[position]
            deadband = _NO_MISS * entry.scale if estimated[row] else 4 / 3 * margin
            name = problem.sensors[position].name
            holder = Holder(name, float(doubt + 1e-9), deadband, float(worth.min()), float(worth.max()))
            # The position tells when the target holds, so the margin need only lead the loop out of saturation.
            margin = doubt * float(np.percentile(worth, 90)) + margin / 12
        # A target without a holder is an equation: there is no side to back off to.
        margin = 0.0 if entry.target and not entry.held else float(margin if entry.margin is None else entry.margin)
        bound, seen = entry.bound if np.isfinite(entry.bound) else None, bool(holder or not estimated[row])
        constraints.append(
            Constraint(entry.variable, entry.side, bound, entry.unit, margin, seen, holder, float(softness[row]))
        )
    excess = Polynomial(levels.centre, levels.scale, constant, linear)
    if levels.quadratic is not None and estimated.any():
        excess = replace(excess, quadratic=levels.quadratic * estimated[:, None], projection=levels.projection)
    return replace(law, constraints=tuple(constraints), excess=excess, weights=weights, slopes=slopes)


def _estimate_margin(true: Floats, estimated: Floats) -> float:
    """How far an estimate falls short of the true level, at worst, among the samples nearest the bound."""
    nearest = np.abs(true) <= np.percentile(np.abs(true), 30)
    return max(0.0, float(np.percentile((true - estimated)[nearest], 99.8)))


def constraint_notes(problem: ControlProblem, law: Law) -> list[str]:
    notes, stated = [], {(entry.variable, entry.side) for entry in problem.requirements if entry.margin is not None}
    for constraint in law.constraints:
        name, margin = f"{constraint.variable} {constraint.side}", f"{constraint.margin:.3g} {constraint.unit}".strip()
        if not constraint.measured:
            notes.append(
                f"No sensor shows {name}, so it is estimated from the others, with a margin of {margin}. "
                "Measure it, and for a held target both the holder and the temperature, to run closer and more safely."
            )
        elif constraint.margin > 0 and constraint.holder is None:
            by_case = (constraint.variable, constraint.side) in stated
            why = "as the case says" if by_case else f"{MARGIN_IN_SIGMAS:g} times its sensor's error"
            notes.append(f"The law stays {margin} inside {name}: {why}.")
    return notes
