"""What a live loop is checked against: the readings that the plant can give, and their response to a move."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hensoc import units
from hensoc.numerics.arrays import Floats
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.problem import Inputs, take
from hensoc.soc.design.sampling import anywhere, disturbance_ranges
from hensoc.soc.design.validation import draw_conditions
from hensoc.soc.law.handles import Handles
from hensoc.soc.law.polynomial import Polynomial
from hensoc.soc.law.safeguards import Consistency, Coverage, Region, Response

_POINTS_PER_READING = 25
_LEAST_POINTS = 400
"""For each region: enough for a covariance, and for extremes that a healthy plant seldom passes."""
_SLOPE_POINTS_PER_HANDLE = 15
_SLOPE_STEP = 0.005  # of a span: about a first move
_THERMOMETER_BIAS = 1.0  # K
_METER_BIAS = 0.03
"""Standard deviations of the errors that plants live with, whatever their case says."""
_MOST_STRETCH = 1.5
"""Near positions lie up to this many times as far from the usual ones as the optima do."""
_NEAR_WIDENING, _POSSIBLE_WIDENING = 0.1, 0.5
"""Of each disturbance's range, on both sides."""
_MOST_SHRINKING = 0.5  # of the lower end of a positive range: a widened flow or UA stays well above zero
_CROWDING = 0.2  # the Dirichlet concentration at which most points have branches that are all but closed
_LEAST_SCALE = 0.01  # of a span, for a handle that always rests in one place
_RIDGE = 1e-3  # a split's branches, and handles that never move, leave the slopes' regression singular


@dataclass(frozen=True, eq=False)
class PlantCondition:
    """Runs of the plant in one state: the usual one, or with an exchanger out."""

    disturbances: Inputs
    best: Floats
    """[run, handle]"""
    before: Floats
    """Where the handles stand when that state begins."""
    fixed: str = ""
    """The input that is zero in that state."""


def coverages(study: Study, sensors: Sequence[int], conditions: Sequence[PlantCondition]) -> list[Coverage | None]:
    """For each condition; None where the simulator fails too often. All share three calls of the simulator."""
    problem, handles, rng = study.problem, study.handles, study.rng("coverage")
    count = max(_LEAST_POINTS, _POINTS_PER_READING * (len(sensors) + len(handles.each)))
    probes = _SLOPE_POINTS_PER_HANDLE * (len(handles.each) + 1)
    near = np.vstack([_near(handles, each, count, rng) for each in conditions])
    near_inputs = _drawn(study, conditions, count, _NEAR_WIDENING, rng)
    # A surrogate knows nothing of places where it has no samples.
    far = near if study.effort.on_surrogate else _far(handles, near, rng)
    far_inputs = _drawn(study, conditions, count, _POSSIBLE_WIDENING, rng)

    def read(positions: Floats, inputs: Inputs) -> Floats:
        return problem.observe(positions, inputs).readings[:, sensors]

    near_readings, far_readings = read(near, near_inputs), read(far, far_inputs)
    probed = (count * np.arange(len(conditions))[:, None] + np.arange(min(probes, count))).ravel()
    slopes = problem.differences(read, near[probed], take(near_inputs, probed), _SLOPE_STEP, near_readings[probed])
    errors = _errors(study, sensors, near_readings[:count])

    found: list[Coverage | None] = []
    for index, (each, own) in enumerate(
        zip(conditions, np.split(np.arange(len(probed)), len(conditions)), strict=True)
    ):
        rows = slice(index * count, (index + 1) * count)
        close, wide = np.hstack([near_readings[rows], near[rows]]), np.hstack([far_readings[rows], far[rows]])
        sound = own[np.isfinite(slopes[own]).all(axis=(1, 2))]
        if 2 * len(sound) < len(own):
            found.append(None)
            continue
        regions = [_region(points, errors, len(sensors), rng) for points in (close, np.vstack([close, wide]))]
        response = _response(handles, near[probed[sound]], slopes[sound])
        found.append(Coverage(consistency_of(each.best), regions[0], regions[1], response))
    return found


def consistency_of(points: Floats) -> Consistency:
    mean, spread = points.mean(axis=0), points.std(axis=0)
    # Exact sensors, and the branches of a split, depend on each other exactly.
    covariance = np.atleast_2d(np.cov(points.T, bias=True)) + np.diag((1e-3 * spread) ** 2 + 1e-12 * (1 + mean**2))
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (points - mean).T)
    return Consistency(mean, covariance, max(float((whitened**2).sum(axis=0).max()), 1.0))


def _near(handles: Handles, condition: PlantCondition, count: int, rng: np.random.Generator) -> Floats:
    """The optima of other disturbances, some stretched outwards, and the way to them from where the state begins."""
    usual = condition.best.mean(axis=0)
    best, before = (x[rng.integers(len(x), size=count)] for x in (condition.best, condition.before))
    stretched = usual + rng.uniform(0, _MOST_STRETCH, (count, 1)) * (best - usual)
    under_way = np.clip(rng.uniform(-1.5, 1.5, (count, 1)), 0, 1)  # half have arrived, and a sixth have not left
    return handles.project(stretched + under_way * (before - stretched))


def _far(handles: Handles, near: Floats, rng: np.random.Generator) -> Floats:
    """Anywhere, with many at the bounds, where readings are at their most extreme."""
    positions = anywhere(handles, len(near), rng)
    crowded = rng.random(len(near)) < 0.5
    positions[crowded] += (handles.span * rng.uniform(-0.5, 0.5, positions.shape))[crowded]
    for group, total in zip(handles.groups, handles.totals, strict=True):
        positions[np.ix_(np.flatnonzero(crowded), np.array(group))] = total * rng.dirichlet(
            np.full(len(group), _CROWDING), crowded.sum()
        )
    return handles.project(positions)


def _drawn(
    study: Study, conditions: Sequence[PlantCondition], count: int, widening: float, rng: np.random.Generator
) -> dict[str, Floats]:
    """Half of each condition's runs get wider disturbances. Only the built-in simulator is asked beyond its ranges."""
    description, parts = study.problem.description, []
    ranges = disturbance_ranges(description) if study.case else {}
    for condition in conditions:
        inputs = draw_conditions(study.problem, count, rng)[0]
        if condition.fixed:
            inputs[condition.fixed] = np.zeros(count)
        stretch = 1 + 2 * widening * (rng.random(count) < 0.5)
        for name, (low, high) in ranges.items():
            if name != condition.fixed:
                variable, middle = description.variables[name], (low + high) / 2
                is_size = low > 0 and variable.unit not in units.TEMPERATURES
                least = max(variable.lower, _MOST_SHRINKING * low) if is_size else variable.lower
                inputs[name] = np.clip(middle + stretch * (inputs[name] - middle), least, variable.upper)
        parts.append(inputs)
    return joined_inputs(study, parts)


def joined_inputs(study: Study, parts: Sequence[Inputs]) -> dict[str, Floats]:
    """One batch. An input that a part leaves out has its nominal value there."""
    variables, sizes = study.problem.description.variables, [len(next(iter(x.values()))) for x in parts]
    return {
        name: np.concatenate(
            [
                x[name] if name in x else np.full(size, variables[name].value)
                for x, size in zip(parts, sizes, strict=True)
            ]
        )
        for name in dict.fromkeys(name for part in parts for name in part)
    }


def _errors(study: Study, sensors: Sequence[int], readings: Floats) -> Floats:
    """Standard deviations, for the sensors and then the handles."""
    problem, sizes = study.problem, np.nan_to_num(np.abs(readings)).mean(axis=0)
    variables = [problem.description.variables[problem.sensors[index].variable] for index in sensors]
    floors = [
        _THERMOMETER_BIAS if x.unit in units.TEMPERATURES else _METER_BIAS * size
        for x, size in zip(variables, sizes, strict=True)
    ]
    return np.r_[np.maximum(problem.errors[sensors], floors), np.zeros(len(study.handles.each))]


def _region(points: Floats, errors: Floats, sensors: int, rng: np.random.Generator) -> Region:
    points = points[np.isfinite(points).all(axis=1)]
    points = points + errors * rng.standard_normal(points.shape)
    return Region(points.min(axis=0)[:sensors], points.max(axis=0)[:sensors], consistency_of(points))


def _response(handles: Handles, positions: Floats, slopes: Floats) -> Response:
    """`slopes` are [point, sensor, coordinate]."""
    by_handle = np.zeros((*slopes.shape[:2], len(handles.each)))
    by_handle[..., handles.independent] = slopes
    # Within a split only differences count. Taking off the median leaves each sensor a slope on its own branch alone.
    for group in handles.groups:
        by_handle[..., group] -= np.median(by_handle[..., group], axis=2, keepdims=True)
    targets, centre = by_handle.reshape(len(positions), -1), positions.mean(axis=0)
    scale = np.maximum(positions.std(axis=0), _LEAST_SCALE * handles.span)
    scaled, mean = (positions - centre) / scale, targets.mean(axis=0)
    gram = scaled.T @ scaled
    linear = np.linalg.solve(gram + _RIDGE * (np.trace(gram) + _RIDGE) * np.eye(len(gram)), scaled.T @ (targets - mean))
    spread = (targets - mean - scaled @ linear).std(axis=0).reshape(by_handle.shape[1:])
    return Response(Polynomial(centre, scale, mean, linear.T), spread)
