"""Drawing disturbances, uncertain parameters and handle positions."""

import math

import numpy as np

from hensoc.connectors.base import Description
from hensoc.errors import InputError
from hensoc.flowsheet.inputs import complete_inputs
from hensoc.flowsheet.periods import distinct_periods, mixture_weights
from hensoc.numerics.arrays import Floats
from hensoc.soc.law.handles import Handles

PLANS = ("random", "latin-hypercube", "sobol", "factorial")
_MOST_SIGMAS = 3.0  # the tails beyond would only widen the trained range


def period_values(description: Description) -> dict[str, Floats]:
    """The value in each period of every parameter that some period sets."""
    periods = [complete_inputs(period, description.variables)[0] for period in description.periods.values()]
    named = dict.fromkeys(name for period in description.periods.values() for name in period)
    return {
        name: np.concatenate([period[name] for period in periods])
        for name in named
        if description.variables[name].role == "parameter"
    }


def disturbance_ranges(description: Description) -> dict[str, tuple[float, float]]:
    """The lowest and highest value of each disturbance."""
    from_periods = {
        name: (float(values.min()), float(values.max())) for name, values in period_values(description).items()
    }
    return dict(description.disturbances) or from_periods


def unit_points(plan: str, count: int, size: int, rng: np.random.Generator) -> Floats:
    """[point, axis] in the unit cube. A factorial is the finest whole grid that fits, repeated to fill `count`."""
    if plan == "random":
        return rng.random((size, count)).T
    if plan == "factorial":
        if (levels := int(count ** (1 / size) + 1e-9)) < 2:
            raise InputError(
                f"A full factorial of {size} inputs needs at least {2**size:,} points, and this campaign draws "
                f"{count:,}. Choose the sampling plan sobol or latin-hypercube."
            )
        nodes = np.resize(rng.permutation(levels**size), count)
        return np.column_stack(np.unravel_index(nodes, (levels,) * size)) / (levels - 1)
    from scipy.stats import qmc

    if plan == "latin-hypercube":
        return qmc.LatinHypercube(size, seed=rng).random(count)
    return qmc.Sobol(size, seed=rng).random_base2(math.ceil(math.log2(count)))[:count]


def disturbance_axes(description: Description) -> int:
    """How many numbers fix a disturbance."""
    if not disturbance_ranges(description):
        raise InputError(
            f"{description.name}: nothing varies, so there is nothing for feedback to follow. "
            'Add a table [disturbances] with lines such as "H1.supply" = [180, 200], or add periods.'
        )
    return len(description.disturbances or distinct_periods(description.periods, description.variables))


def draw_disturbances(
    description: Description, count: int, rng: np.random.Generator, plan: str = "random"
) -> dict[str, Floats]:
    """Independent and uniform over the case's ranges; without any, mixtures of its periods."""
    return disturbances_at(description, unit_points(plan, count, disturbance_axes(description), rng))


def disturbances_at(description: Description, points: Floats) -> dict[str, Floats]:
    """The disturbances that points of the unit cube stand for."""
    if ranges := description.disturbances:
        return {
            name: low + (high - low) * axis for (name, (low, high)), axis in zip(ranges.items(), points.T, strict=True)
        }
    return _mixed(description, mixture_weights(points))


def _mixed(description: Description, weights: Floats) -> dict[str, Floats]:
    periods = list(distinct_periods(description.periods, description.variables).values())
    values = {name: np.array([period[name] for period in periods]) for name in periods[0]}
    return {name: np.clip(weights @ each, each.min(), each.max()) for name, each in values.items()}


def draw_corners(description: Description, count: int, rng: np.random.Generator) -> dict[str, Floats]:
    """Every disturbance at an end of its range, or the pure periods. Each corner is met, if there are few enough."""
    size = disturbance_axes(description)
    if not description.disturbances:
        return _mixed(description, np.resize(np.eye(size), (count, size)))
    if 2**size <= count:
        return disturbances_at(description, (np.arange(count)[:, None] >> np.arange(size) & 1).astype(float))
    return disturbances_at(description, rng.integers(0, 2, (count, size)).astype(float))


def draw_parameters(description: Description, count: int, rng: np.random.Generator) -> dict[str, Floats]:
    """The uncertain parameters of as many plants that the case could stand for."""
    drawn = {}
    for name, deviation in description.uncertainties.items():
        variable, scores = description.variables[name], rng.standard_normal(count).clip(-_MOST_SIGMAS, _MOST_SIGMAS)
        drawn[name] = np.clip((variable.value or 0.0) + deviation * scores, variable.lower, variable.upper)
    return drawn


def anywhere(handles: Handles, count: int, rng: np.random.Generator) -> Floats:
    """Positions spread over the handles' whole range."""
    low = np.where(np.isfinite(handles.lower), handles.lower, handles.start - handles.span / 2)
    positions = rng.uniform(low, np.minimum(handles.upper, low + handles.span), (count, len(low)))
    for group, total in zip(handles.groups, handles.totals, strict=True):
        positions[:, group] = total * rng.dirichlet(np.full(len(group), 2.0), count)
    return handles.project(positions)


def around(handles: Handles, centres: Floats, spread: float | Floats, rng: np.random.Generator) -> Floats:
    """Positions near `centres`. The spread is a share of a handle's span, or of a branch's own flow."""
    noise = np.reshape(spread, (-1, 1)) * rng.standard_normal(centres.shape)
    positions = centres + noise * handles.span
    for group, total in zip(handles.groups, handles.totals, strict=True):
        flows = np.maximum(
            centres[:, group] + noise[:, group] * np.maximum(centres[:, group], 0.3 * total / len(group)), 0
        )
        positions[:, group] = total * flows / np.maximum(flows.sum(axis=1, keepdims=True), 1e-12)
    return handles.project(positions)
