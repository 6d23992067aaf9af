"""Cost against ΔTmin: a closer approach saves utilities and costs area."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hensoc.targeting.problem import LARGEST_DTMIN, TargetingProblem
from hensoc.targeting.targets import energy_targets, problem_targets

_SMALLEST, _USUAL_LARGEST = (
    0.5,
    60.0,
)  # K; plate exchangers reach the one, and flue gas is rarely run wider than the other
_TIE = 1e-8  # costs that differ by this share differ only by the linear programme's rounding
# About 50 solves, which place the best approach within 0.05 K.
_COARSE_POINTS, _HALVINGS, _DIPS = 24, 6, 2


class CostPoint(NamedTuple):
    dtmin: float
    utility_cost: float
    annual_capital_cost: float
    total_annual_cost: float


@dataclass(frozen=True)
class Tradeoff:
    """Cost targets at rising ΔTmin. Those that the utilities cannot serve are left out."""

    points: list[CostPoint]

    @property
    def cheapest(self) -> list[CostPoint]:
        """Those of the least cost. Below its threshold a problem costs the same at every approach."""
        least = min((point.total_annual_cost for point in self.points), default=0.0)
        return [point for point in self.points if point.total_annual_cost <= least + _TIE * abs(least)]

    @property
    def flat(self) -> bool:
        return len(self.cheapest) == len(self.points) > 1

    @property
    def best(self) -> CostPoint | None:
        """The widest of the cheapest approaches. None if they all cost the same."""
        return None if self.flat else max(self.cheapest, default=None)

    @property
    def at_edge(self) -> bool:
        """Whether the cost still falls where the curve ends."""
        return self.cheapest in (self.points[:1], self.points[-1:]) and bool(self.points)


def cost_tradeoff(problem: TargetingProblem) -> Tradeoff:
    """Scan ΔTmin, then close in on the deepest dips. The cost jumps with the number of units, so slopes mislead."""
    points: dict[float, CostPoint | None] = {}

    def cost(dtmin: float) -> float:
        if dtmin not in points:
            targets = problem_targets(problem.at(dtmin))
            utilities, capital = targets.utility_cost, targets.annual_capital_cost
            points[dtmin] = None
            if utilities is not None and capital is not None:
                points[dtmin] = CostPoint(dtmin, utilities, capital, utilities + capital)
        point = points[dtmin]
        return point.total_annual_cost - _TIE * dtmin * point.annual_capital_cost / 100 if point else np.inf

    largest = max(_USUAL_LARGEST, 2 * problem.dtmin)
    grid = np.linspace(_SMALLEST**0.5, largest**0.5, _COARSE_POINTS) ** 2
    grid = np.union1d(grid.round(2), [problem.dtmin] if problem.dtmin else [])
    costs = np.array([np.inf, *map(cost, grid.tolist()), np.inf])
    dips = np.flatnonzero((costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:]))
    for dip in sorted(dips, key=lambda dip: costs[dip + 1])[:_DIPS]:
        best = float(grid[dip])
        step = float(np.abs(grid[max(dip - 1, 0) : dip + 2] - best).max())
        for _ in range(_HALVINGS):
            step /= 2
            best = min(np.clip([best, best - step, best + step], grid[0], grid[-1]).round(2).tolist(), key=cost)
    return Tradeoff(sorted(point for point in points.values() if point))


def threshold_dtmin(problem: TargetingProblem, period: str) -> float | None:
    """The ΔTmin up to which a threshold problem does without one kind of utility. None when it always does."""

    def needs_both(dtmin: float) -> bool:
        least = energy_targets(problem.at(dtmin).periods[period], problem.forbidden)
        return bool(least.heating and least.cooling)

    low, high = problem.dtmin, max(LARGEST_DTMIN, 2 * problem.dtmin)
    if needs_both(low) or not needs_both(high):
        return None
    while high - low > 1e-4:
        middle = (low + high) / 2
        low, high = (low, middle) if needs_both(middle) else (middle, high)
    return round(low, 3)
