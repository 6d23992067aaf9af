"""The usual practice, to compare with: every exchanger is cleaned at one interval."""

import numpy as np

from hensoc.fouling.jobs import Rules
from hensoc.fouling.pricing import Pricing
from hensoc.numerics.arrays import Flags
from hensoc.tolerances import FEASIBLE_WITHIN

_FIRST_TRIES = 7


def best_fixed_interval(pricing: Pricing, order: list[int]) -> tuple[int, Flags]:
    """In periods, with its schedule. The jobs in `order` take turns, and the others are left alone.

    It is the cheapest that keeps the limits. If none does it is the cheapest of all, which flatters no schedule.
    """
    rules, merits = pricing.rules, dict[int, tuple[bool, float]]()

    def best_of(intervals: list[int], rough: bool) -> int:
        schedules = np.array([in_turns(rules, order, interval) for interval in intervals])
        for interval, priced in zip(intervals, pricing.schedules(schedules, rough), strict=True):
            merits[interval] = bool((priced[:, 1:] > FEASIBLE_WITHIN).any()), float(priced[:, 0].sum())
        return min(intervals, key=merits.__getitem__)

    grid = np.unique(np.geomspace(min(2, rules.periods), rules.periods, _FIRST_TRIES).round().astype(int)).tolist()
    at = grid.index(best_of(grid, rough=True))
    between = list(range(grid[at - 1] + 1 if at else 1, grid[min(at + 1, len(grid) - 1)] + 1))
    best_of(between, rough=True)
    interval = best_of(sorted(between, key=merits.__getitem__)[:2], rough=False)
    return interval, in_turns(rules, order, interval)


def in_turns(rules: Rules, order: list[int], interval: int) -> Flags:
    """The first cleanings are spread evenly over an interval. One that the rules forbid waits until they allow it."""
    schedule = rules.never()
    first = {job: int(np.ceil(interval * (turn + 1) / len(order))) for turn, job in enumerate(order)}
    due = dict(first)
    for period in range(rules.periods):
        if rules.turnaround[period]:
            due = {job: period + wait for job, wait in first.items()}
        for job in sorted(due, key=due.__getitem__):
            room = schedule[period] @ rules.sizes + rules.sizes[job] <= rules.at_once
            if due[job] <= period and rules.may_go_out[period, job] and room:
                schedule[period, job], due[job] = True, period + interval
    return schedule
