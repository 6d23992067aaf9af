"""Utility levels placed against the grand composite curve at least cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hensoc.errors import InputError, listing
from hensoc.numerics.arrays import Floats
from hensoc.numerics.linear_programme import solve_linear
from hensoc.targeting.segments import Ladder, Segment, Segments

_TOLERANCE = 1e-9
# Heat that no listed utility can serve costs this many times the dearest one, so it is the last resort.
_UNSERVED_PRICE = 1e4
# Among equal prices, the least heat and then the mildest temperature win.
_TIE_BREAK = 1e-6


@dataclass(frozen=True)
class UtilityLevel:
    """A utility whose flow is free. With `ambient` it is flue gas, priced per kW of fuel.

    Flue gas starts at the flame temperature `supply` and may leave at any temperature down to `target`.
    """

    name: str
    hot: bool
    supply: float
    target: float
    h: float
    price: float
    contribution: float
    ambient: float | None = None

    @property
    def shift(self) -> float:
        return -self.contribution if self.hot else self.contribution


@dataclass(frozen=True)
class UtilityLoad:
    """What one level delivers. `purchased` is the duty, or for flue gas the fuel, in kW."""

    level: UtilityLevel
    duty: float
    purchased: float
    outlet: float

    @property
    def cost(self) -> float:
        return self.level.price * self.purchased + 0.0

    @property
    def furnace_efficiency(self) -> float | None:
        return self.duty / self.purchased if self.level.ambient is not None and self.purchased > 0 else None

    @property
    def segment(self) -> Segment:
        level = self.level
        low, high = sorted((level.supply, self.outlet))
        return Segment(level.name, level.hot, low, high, self.duty, level.h, level.contribution)


@dataclass(frozen=True)
class Placement:
    """The loads, and the heating and cooling (kW) for which no level is hot or cold enough."""

    loads: list[UtilityLoad]
    unserved_heating: float
    unserved_cooling: float

    @property
    def complete(self) -> bool:
        return not (self.unserved_heating or self.unserved_cooling)

    @property
    def cost(self) -> float:
        return sum(load.cost for load in self.loads)

    @property
    def segments(self) -> Segments:
        return Segments.of(load.segment for load in self.loads if load.duty > 0)


def place_utilities(segments: Segments, levels: Sequence[UtilityLevel]) -> Placement:
    """The cheapest loads that keep every heat flow of the cascade positive.

    The unknowns are each level's duty, each level's purchased heat, and the unserved heating and cooling. Of the
    cascade's many constraints only a few bind, so they are added as they are found violated.
    """
    count, scale = len(levels), float(segments.duty.sum())
    ends = [temperature + level.shift for level in levels for temperature in (level.supply, level.target)]
    ladder = Ladder.of(segments.shifted(), extra=ends)
    surplus = ladder.total_above(np.where(segments.hot, segments.duty, -segments.duty)) / scale
    shares = np.array([_share_above(level, ladder.temperature) for level in levels]).reshape(count, len(surplus))
    signs = np.array([1.0 if level.hot else -1.0 for level in levels])
    flue = np.array([level.ambient is not None for level in levels], dtype=bool)

    # A level delivers at most what is bought, less the stack loss of flue gas; other levels deliver exactly that.
    best_efficiency = [_best_efficiency(level) for level in levels]
    rows = [np.concatenate([signs, np.zeros(count), [1, -1]])]
    rows += list(np.hstack([-np.eye(count), np.diag(best_efficiency), np.zeros((count, 2))]))
    lower, upper = [-surplus[-1], *np.zeros(count)], [-surplus[-1], *np.where(flue, np.inf, 0.0)]
    costs, node = _costs(levels), int(surplus.argmin())
    # A bound far past any real load turns a circle that earns money into a load that can be recognised.
    largest = 1e4
    duty, purchased, cuts = np.zeros(count), np.zeros(count), set()
    while True:
        spent = flue & (shares[:, node] * purchased > duty)
        if (cut := (node, spent.tobytes())) in cuts:
            break
        cuts.add(cut)
        rows.append(np.concatenate([spent, np.where(spent, 0.0, signs * shares[:, node]), [1, 0]]))
        lower.append(-surplus[node])
        upper.append(np.inf)
        solution = solve_linear(costs, np.array(rows), np.array(lower), np.array(upper), 0.0, largest)
        assert solution is not None, "unserved heat makes every problem feasible"
        duty, purchased, unserved = np.split(solution.x, [count, 2 * count])
        flow = surplus + unserved[0] + signs @ np.minimum(shares * purchased[:, None], duty[:, None])
        node = int(flow.argmin())
        if flow[node] >= -_TOLERANCE:
            break
    if runaway := [level.name for level, load in zip(levels, duty, strict=True) if load > largest / 100]:
        raise InputError(
            f"The utilities {listing(runaway)} would pass heat to each other without end. "
            "A utility that is raised cannot be worth more than a hotter one costs: check their prices."
        )
    duty, purchased, unserved = (np.where(x > _TOLERANCE, x * scale, 0.0) for x in (duty, purchased, unserved))
    loads = [_load(*load) for load in zip(levels, duty.tolist(), purchased.tolist(), strict=True)]
    return Placement(loads, *unserved.tolist())


def _share_above(level: UtilityLevel, nodes: Floats) -> Floats:
    """The share of the level's purchased heat that lies above each node."""
    low, high = sorted((level.supply, level.target if level.ambient is None else level.ambient))
    low, high = low + level.shift, high + level.shift
    if high - low > 1e-6:
        return np.clip((high - nodes) / (high - low), 0.0, 1.0)
    return (np.arange(len(nodes)) > np.abs(nodes - high).argmin()).astype(float)


def _best_efficiency(level: UtilityLevel) -> float:
    return 1.0 if level.ambient is None else (level.supply - level.target) / (level.supply - level.ambient)


def _costs(levels: Sequence[UtilityLevel]) -> Floats:
    prices = np.array([level.price for level in levels])
    grade = np.array([level.supply if level.hot else -level.supply for level in levels]).argsort().argsort()
    prices = prices / (np.abs(prices).max(initial=0.0) or 1.0) + _TIE_BREAK * (1 + grade)
    return np.concatenate([np.zeros(len(levels)), prices, [_UNSERVED_PRICE, _UNSERVED_PRICE]])


def _load(level: UtilityLevel, duty: float, purchased: float) -> UtilityLoad:
    if level.ambient is None or not purchased:
        return UtilityLoad(level, duty, duty, level.target)
    return UtilityLoad(level, duty, purchased, level.supply - duty / purchased * (level.supply - level.ambient))
