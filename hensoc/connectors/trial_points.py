"""Points at which to try a connector, and when two of its results count as the same."""

import math
from collections.abc import Mapping

import numpy as np

from hensoc.connectors.base import Description
from hensoc.numerics.arrays import Floats
from hensoc.units import TEMPERATURE

_REACH = 0.1  # of a handle's range: far enough to show its effect, and near enough to its start to solve
_ERRORS_APART = 3  # two sound results may differ by this many stated errors
_FINEST = 1e-7  # no result is expected to repeat better, whatever the connector states


def bounds_of(about: Description, name: str) -> tuple[float, float]:
    """A variable's own bounds, narrowed by the case's limits."""
    variable = about.variables[name]
    limits = {limit.side: limit.bound for limit in about.limits if limit.variable == name}
    return max(variable.lower, limits.get("min", -math.inf)), min(variable.upper, limits.get("max", math.inf))


def span_of(about: Description, name: str) -> float:
    variable, (low, high) = about.variables[name], bounds_of(about, name)
    return high - low if 0 < high - low < math.inf else variable.span or abs(variable.value or 0.0) or 1.0


def size_of(about: Description, name: str, values: Floats) -> float:
    """What a result's error is a share of. A temperature near 0 °C is known no better than any other."""
    return max(float(np.abs(values).max()), 100.0 if about.variables[name].unit == TEMPERATURE else 1.0)


def repeatability(about: Description) -> float:
    """The share of its size by which a result may differ when its point is solved again."""
    return max(_ERRORS_APART * about.precision, _FINEST)


def trial_points(about: Description, count: int) -> dict[str, Floats]:
    """Points within the disturbances, with the free handles a little way from their start."""
    random = np.random.default_rng(0)
    inputs = {name: random.uniform(*ends, count) for name, ends in about.disturbances.items()}
    for name in about.free_handles:
        low, high = bounds_of(about, name)
        start, reach = float(np.clip(about.variables[name].value or 0.0, low, high)), _REACH * span_of(about, name)
        inputs[name] = random.uniform(max(low, start - reach), min(high, start + reach), count)
    for group in about.splits:
        scale = sum(about.variables[name].value or 0.0 for name in group) / sum(inputs[name] for name in group)
        inputs |= {name: inputs[name] * scale for name in group}
    if not inputs:
        name, variable = next(item for item in about.variables.items() if item[1].role == "parameter")
        nearby = (variable.value or 0.0) + 0.02 * (abs(variable.value or 1.0)) * random.uniform(-1, 1, count)
        inputs[name] = np.clip(nearby, variable.lower, variable.upper)
    return inputs


def with_handle_at(about: Description, point: Mapping[str, float], handle: str, position: float) -> dict[str, float]:
    """The point with one handle moved. The other branches of its split make up the difference."""
    others = [name for group in about.splits if handle in group for name in group if name != handle]
    rest = sum(point[name] for name in others)
    if others:
        position = min(position, point[handle] + rest)
    shares = {name: point[name] / rest if rest else 1 / len(others) for name in others}
    left = rest + point[handle] - position
    return {**point, handle: position} | {name: left * share for name, share in shares.items()}


def moves_of(about: Description, point: Mapping[str, float], handle: str) -> list[dict[str, float]]:
    """A small move of a handle, and then one far to each side, for a valve that has a dead zone."""
    (low, high), span, here = bounds_of(about, handle), span_of(about, handle), point[handle]
    margin = _REACH * span
    near = here + margin if here + margin <= high else here - margin
    far = (max(low + margin, here - span), min(high - margin, here + span))
    return [with_handle_at(about, point, handle, float(np.clip(position, low, high))) for position in (near, *far)]
