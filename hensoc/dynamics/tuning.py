"""Step tests on the dynamic model: PI settings for each loop, and how often the control law may act."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from hensoc.connectors.base import Description
from hensoc.dynamics.holdups import settings_of
from hensoc.dynamics.plant import DynamicPlant
from hensoc.dynamics.regulated import RegulatedPlant
from hensoc.dynamics.regulators import Tunings
from hensoc.dynamics.simc import Response, Tuning, fit_response, simc
from hensoc.numerics.arrays import Floats
from hensoc.operability.structure import ControlStructure, Loop
from hensoc.soc.law.handles import Handles

Pair = tuple[str, str]

_STEP = 0.02  # of a handle's span
_OPENINGS = 26
_MOST_SCANS = 4_000
_LEAST_SCANS = 20
_NO_EFFECT = 1e-5  # K for such a step
# The law may act again once its readings have covered all but this share of their way.
_LEVELLED_OFF = 0.03  # of a response: what it may still move by in the last third of its test
_LAGS_WITHOUT_EFFECT = 10  # of the slowest lag: a step that shows nothing by then never will
_MINOR_RESPONSE = 0.2  # of the largest: a sensor that moves less does not set the law's interval
_STILL_TO_COME = 0.25


def span_of(description: Description, handle: str) -> float:
    variable = description.variables[handle]
    return variable.span or (variable.upper - variable.lower) or 1.0


def directions_of(structure: ControlStructure) -> dict[Pair, int]:
    """For each controlled variable and handle, the sign of the gain. The loops' first handles come first."""
    directions = {(loop.variable, loop.handle): loop.direction for loop in structure.loops}
    directions |= {(loop.variable, x.handle): x.direction for loop in structure.loops for x in loop.takeovers}
    return directions | {(x.variable, x.handle): x.direction for x in structure.overrides}


def tune(
    plant: DynamicPlant, description: Description, structure: ControlStructure, points: Mapping[str, Floats]
) -> dict[Pair, Tuning]:
    """SIMC settings for every pair, each from a step at the one of the steady `points` where its gain is highest.

    A loop's first handle is tested with all loops open. Any other, and one that works only through other loops, is
    tested with those closed. One that cannot be tuned is left out, unless it is a first handle. Loops that disturb
    each other both ways are tested again with their partners closed, and keep the more cautious settings.
    """
    case, directions = plant.simulator.case, directions_of(structure)
    stated = settings_of(case).loops
    tunings: dict[Pair, Tuning] = {}
    for pair, direction in directions.items():
        if (own := stated.get(pair[1])) and own.gain and own.integral_time:
            tunings[pair] = Tuning(direction * own.gain, own.integral_time)

    def test(pair: Pair, others: Iterable[Loop]) -> None:
        tuned = (x for x in others if (x.variable, x.handle) in tunings and x.variable != pair[0])
        closed = ControlStructure(tuple(replace(x, takeovers=()) for x in tuned), ranges=structure.ranges)
        working = _working_points(plant, structure, pair, points)
        point, step, least_gain = _steepest(plant, description, pair, directions[pair], working)
        response = _step_test(RegulatedPlant(plant, closed, tunings, point), plant, pair, step, directions[pair])
        if response:
            tuning = simc(response, stated[pair[1]].closed_loop_time if pair[1] in stated else None)
            slowest = tuning.integral_time / abs(tuning.gain * (least_gain or response.gain))
            tuning = replace(tuning, slowest_time=slowest)
            tunings[pair] = min(tunings.get(pair, tuning), tuning, key=lambda x: abs(x.gain) / x.integral_time)

    for loop in structure.loops:
        if (loop.variable, loop.handle) not in tunings:
            test((loop.variable, loop.handle), ())
    for group in _coupled(plant, description, structure.loops, points):
        for loop in group:
            if (tuning := tunings.get((loop.variable, loop.handle))) and tuning.response:
                test((loop.variable, loop.handle), group)
    while waiting := [pair for pair in directions if pair not in tunings]:
        for pair in waiting:
            test(pair, structure.loops)
        if tunings.keys().isdisjoint(waiting):
            break
    for loop in structure.loops:
        if (loop.variable, loop.handle) not in tunings:
            raise case.error(
                ("dynamics", "loops", loop.handle),
                f"a step in {loop.handle} does not move {loop.variable} the way that its loop needs, so the loop "
                "cannot be tuned. Let another handle hold it, or give gain and integral_time here.",
            )
    return {pair: tunings[pair] for pair in directions if pair in tunings}


def tuned_part(structure: ControlStructure, tunings: Tunings) -> ControlStructure:
    """The structure without the takeovers and overrides that could not be tuned. Their handles stay at rest."""
    loops = tuple(
        replace(loop, takeovers=tuple(x for x in loop.takeovers if (loop.variable, x.handle) in tunings))
        for loop in structure.loops
    )
    overrides = tuple(x for x in structure.overrides if (x.variable, x.handle) in tunings)
    rests = {x.handle: x.rest for loop in structure.loops for x in loop.takeovers}
    rests |= {x.handle: x.rest for x in structure.overrides}
    idle = rests.keys() - {handle for _, handle in tunings}
    parked = structure.parked | {name: structure.ranges[name][rests[name] == "max"] for name in idle}
    return replace(structure, loops=loops, overrides=overrides, parked=parked)


def _coupled(
    plant: DynamicPlant, description: Description, loops: tuple[Loop, ...], points: Mapping[str, Floats]
) -> list[list[Loop]]:
    """The groups of loops in which a move of one comes back to it through the others, at the first of the points."""
    if len(loops) < 2:
        return []
    variables = plant.simulator.variables
    inputs = {name: np.full(len(loops) + 1, points[name][0]) for name, x in variables.items() if x.role != "output"}
    for row, loop in enumerate(loops, 1):
        step = _STEP * span_of(description, loop.handle)
        inputs[loop.handle][row] += -step if inputs[loop.handle][row] >= step else step
    found = plant.simulator.solve(inputs)[0]
    effects = np.array([found[loop.variable][1:] - found[loop.variable][0] for loop in loops])
    count, labels = connected_components(np.abs(effects) > _NO_EFFECT, connection="strong")
    groups = ([loops[index] for index in np.flatnonzero(labels == label)] for label in range(count))
    return [group for group in groups if len(group) > 1]


def _working_points(
    plant: DynamicPlant, structure: ControlStructure, pair: Pair, points: Mapping[str, Floats]
) -> dict[str, Floats]:
    """The inputs at each point, with a bypass moved to where it would hold its variable as well as it can."""
    variable, handle = pair
    variables, count = plant.simulator.variables, len(points[handle])
    inputs = {name: points[name] for name, x in variables.items() if x.role != "output"}
    if not handle.endswith(".bypass"):
        return inputs
    goals = [np.full(count, x.value) for x in structure.overrides if (x.variable, x.handle) == pair]
    for loop in (loop for loop in structure.loops if loop.variable == variable):
        goals.append(points[f"{loop.stream}.target"] if variable.endswith(".outlet") else np.zeros(count))
        for second in loop.takeovers:
            name, bound = (loop.handle, second.when) if second.handle == handle else (second.handle, second.rest)
            if math.isfinite(position := structure.ranges[name][bound == "max"]):
                inputs[name] = np.full(count, position)
    openings = np.linspace(*structure.ranges[handle], _OPENINGS)
    grid = {name: np.tile(column, _OPENINGS) for name, column in inputs.items()} | {handle: openings.repeat(count)}
    misses = np.abs(plant.simulator.solve(grid)[0][variable].reshape(_OPENINGS, count) - goals[0])
    # Where a bypass has no direct effect, or none any more, the steady simulator's own position stands.
    nearness = 1e-6 * np.abs(openings[:, None] - points[handle])
    return inputs | {handle: openings[(np.nan_to_num(misses, nan=np.inf) + nearness).argmin(axis=0)]}


def _steepest(
    plant: DynamicPlant, description: Description, pair: Pair, direction: int, points: Mapping[str, Floats]
) -> tuple[dict[str, float], float, float]:
    """The point and the step with the largest steady gain, and the smallest gain that is not zero."""
    variable, handle = pair
    bounds, count = description.variables[handle], len(points[handle])
    inputs = {name: np.tile(column, 3) for name, column in points.items()}
    wanted = inputs[handle] + _STEP * span_of(description, handle) * np.repeat([0, 1, -1], count)
    moved = inputs | {handle: np.clip(wanted, bounds.lower, bounds.upper)}
    found = plant.simulator.solve(moved)[0][variable].reshape(3, count)
    steps = (moved[handle] - inputs[handle]).reshape(3, count)[1:]
    effects = np.nan_to_num((found[1:] - found[0]) * np.sign(steps) * direction).round(9)
    way, index = np.unravel_index(np.where(steps != 0, effects, -np.inf).argmax(), effects.shape)
    gains = effects[effects > _NO_EFFECT] / np.abs(steps[effects > _NO_EFFECT])
    point = {name: float(column[index]) for name, column in points.items()}
    return point, float(steps[way, index]), float(gains.min()) if gains.size else 0.0


def _step_test(loops: RegulatedPlant, plant: DynamicPlant, pair: Pair, step: float, direction: int) -> Response | None:
    variable, handle = pair
    loops.hold_here()
    loops.commands[loops.columns[handle]] += step
    change = _record(loops, plant, lambda: loops.measured[[loops.columns[variable]]])[:, 0]
    if not change[-1] * step * direction > 0 or np.abs(change).max() < _NO_EFFECT:
        return None
    # A sampled controller acts half a scan late on average.
    response = fit_response(loops.scan * np.arange(len(change), dtype=float), change / step, direction)
    return replace(response, delay=response.delay + loops.scan / 2)


def _record(loops: RegulatedPlant, plant: DynamicPlant, read: Callable[[], Floats]) -> Floats:
    """[scan, reading]: the change in the readings, until the last third of it is level."""
    start, rows = read(), [0 * read()]
    for scan in range(1, _MOST_SCANS):
        loops.advance()
        rows.append(read() - start)
        if scan % _LEAST_SCANS == 0 and scan * loops.scan >= plant.slowest_lag:
            change = np.array(rows)
            largest, lately = np.abs(change).max(), np.ptp(change[2 * scan // 3 :], axis=0).max()
            has_waited = scan * loops.scan > _LAGS_WITHOUT_EFFECT * plant.slowest_lag
            if lately < _LEVELLED_OFF * largest if largest > _NO_EFFECT else has_waited:
                break
    return np.array(rows)


def law_interval(
    plant: DynamicPlant,
    description: Description,
    structure: ControlStructure,
    tunings: Tunings,
    point: Mapping[str, float],
    handles: Handles,
    variables: list[str],
) -> float:
    """The time that the law's readings need to answer a move of all free handles, in whole tens of seconds.

    The law takes each reading for a steady state. Called much more often, it would move again before it saw an effect.
    """
    loops = RegulatedPlant(plant, structure, tunings, point)
    here, columns = np.array([point[name] for name in handles.names]), plant.balances.columns(variables)
    signs = np.where(here > handles.upper - _STEP * handles.span, -1.0, 1.0)
    for group in handles.groups:
        signs[group] = np.resize([-1, 1], len(group))[np.argsort(np.argsort(-here[group]))]
    moved = handles.project((here + _STEP * handles.span * signs)[None])[0]
    loops.commands[plant.balances.columns(handles.names)] = moved
    scales = np.array([_like_a_kelvin(description, name, point[name]) for name in variables])
    change = _record(loops, plant, lambda: loops.measured[columns] / scales)
    peaks = np.abs(change).max(axis=0)
    late = np.abs(change - change[-1]) > _STILL_TO_COME * np.maximum(peaks, _MINOR_RESPONSE * peaks.max()) + _NO_EFFECT
    return 10.0 * math.ceil(loops.scan * (np.flatnonzero(late.any(axis=1)).max(initial=0) + 1) / 10)


def _like_a_kelvin(description: Description, name: str, value: float) -> float:
    variable = description.variables[name]
    if variable.role == "handle":
        return 0.01 * span_of(description, name)
    return 1.0 if variable.unit in ("°C", "%") else 0.01 * abs(value) or 1.0
