"""The cheapest cleanings of a few jobs, exactly."""

from collections.abc import Iterable

import numpy as np

from hensoc.fouling.pricing import Pricing
from hensoc.numerics.arrays import Flags, Floats


def cheapest_path(costs: Iterable[Floats]) -> tuple[Flags, float]:
    """The schedule of least cost, and that cost.

    Each period's costs have an axis for each job, indexed by its last cleaning: 0 for none, up to this period.
    """
    totals: list[Floats] = []
    for cost in costs:
        before = totals[-1] if totals else np.zeros((1,) * cost.ndim)
        for axis in range(cost.ndim):
            # A job that is cleaned now may come from any earlier cleaning.
            before = np.concatenate([before, before.min(axis=axis, keepdims=True)], axis=axis)
        totals.append(before + cost)
    state = np.array(np.unravel_index(totals[-1].argmin(), totals[-1].shape))
    schedule = np.zeros((len(totals), len(state)), dtype=bool)
    for period in reversed(range(len(totals))):
        schedule[period] = now = state == period + 1
        if period and now.any():
            origins = totals[period - 1][tuple(slice(None) if x else i for i, x in zip(state, now, strict=True))]
            state[now] = np.unravel_index(origins.argmin(), origins.shape)
    return schedule, float(totals[-1].min())


def count_states(periods: int, jobs: int) -> int:
    return sum((period + 2) ** jobs for period in range(periods))


def exact_schedule(pricing: Pricing) -> Flags:
    """The flowsheet prices every state that the rules allow."""
    rules, jobs = pricing.rules, len(pricing.rules.jobs)
    grids = [np.indices((period + 2,) * jobs).reshape(jobs, -1).T for period in range(rules.periods)]
    sizes = [len(grid) for grid in grids]
    last, periods = np.vstack(grids), np.repeat(np.arange(rules.periods), sizes)
    allowed, costs = rules.allow(periods, last == periods[:, None] + 1), np.full(len(last), np.inf)
    costs[allowed] = pricing.merit(pricing.periods(periods[allowed], last[allowed]))
    parts = np.split(costs, np.cumsum(sizes)[:-1])
    return cheapest_path(part.reshape((period + 2,) * jobs) for period, part in enumerate(parts))[0]
