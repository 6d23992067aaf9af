"""The cheapest utility loads, by a linear programme. No utility exchanges heat with another.

A utility, a soft stream and the heat that nothing serves are each a *source*: its unknowns are its duty, and its flow,
counted as the heat that it would have on going all the way to its target. It delivers that flow's heat from its supply
onward, until the duty is reached. Of the many constraints only a few bind, so they are added as they are found broken.
"""

from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.numerics.linear_programme import LinearProgramme
from hensoc.targeting.segments import Ladder, Segments
from hensoc.targeting.shortage import LEFT_OUT, AllowedMatches
from hensoc.targeting.utilities import Placement, UtilityLevel, UtilityLoad

Forbidden = Collection[tuple[str, str]]

_TOLERANCE = 1e-9  # of all the streams' heat
# Heat that no listed utility can serve costs this many times the dearest one, so it is the last resort.
_UNSERVED_PRICE = 1e4
# Among equal prices the least heat wins, then the mildest temperature, and then the least flow.
_TIE_BREAK, _FLOW_TIE_BREAK = 1e-6, 2e-8


class _Group(NamedTuple):
    """Streams or utilities with the same allowed partners. `barred` are the names of those that are forbidden."""

    hot: bool
    utility: bool
    barred: frozenset[str]


class _Source(NamedTuple):
    """`share` of its flow's heat lies above each node. Its flow is at most `stretch` times its duty, or is fixed."""

    name: str
    group: _Group
    share: Floats
    duty_price: float
    flow_price: float = 0.0
    stretch: float = 1.0
    fixed_flow: float | None = None


def place_utilities(segments: Segments, levels: Sequence[UtilityLevel], forbidden: Forbidden = ()) -> Placement:
    """Without levels, the unserved heating and cooling are the energy targets."""
    return place_in_zones([segments], levels, forbidden)[0]


def place_in_zones(zones: Sequence[Segments], levels: Sequence[UtilityLevel], forbidden: Forbidden) -> list[Placement]:
    """For groups of streams that exchange no heat, but share the utilities that are limited."""
    scale = sum(float(segments.duty.sum()) for segments in zones)
    parts = [_Zone(segments, levels, forbidden, scale) for segments in zones]
    starts = np.cumsum([0, *(2 * len(part.sources) for part in parts)])

    def widened(rows: Floats, zone: int) -> Floats:
        whole = np.zeros((len(rows), starts[-1]))
        whole[:, starts[zone] : starts[zone + 1]] = rows
        return whole

    shared = sum(widened(part.level_columns(), zone) for zone, part in enumerate(parts))
    most = [level.utility.max_duty for level in levels]
    most += [None if (rate := level.utility.max_mcp) is None else rate * level.utility.span for level in levels]
    limits = np.array([np.inf if heat is None else heat / scale for heat in most])
    # No duty is more than all the streams' heat, which bounds the programme before its constraints are known.
    largest = np.concatenate([np.repeat([2.0, np.inf], len(part.sources)) for part in parts])
    programme = LinearProgramme(np.asarray(shared), -np.inf, limits, 0.0, largest)
    for zone, part in enumerate(parts):
        rows, lower, upper = part.balances()
        programme.add_rows(widened(rows, zone), lower, upper)
    costs = np.concatenate([part.costs for part in parts])
    while True:
        solution = programme.minimise(costs)
        assert solution is not None, "unserved heat makes every problem feasible"
        found = [solution.x[start:end].reshape(2, -1) for start, end in pairwise(starts)]
        cuts = [(zone, cut) for zone, part in enumerate(parts) if (cut := part.broken_constraint(*found[zone]))]
        if not cuts:
            return [part.placement(*own) for part, own in zip(parts, found, strict=True)]
        for zone, (row, least) in cuts:
            programme.add_rows(widened(row[None], zone), least, np.inf)


def cold_group_count(segments: Segments, levels: Sequence[UtilityLevel], forbidden: Forbidden) -> int:
    zone = _Zone(segments, levels, forbidden, 1.0)
    return len(zone.groups) - zone.hot_groups


class _Zone:
    """Its unknowns are all the sources' duties and then their flows: the levels, unserved heat, soft streams."""

    def __init__(self, segments: Segments, levels: Sequence[UtilityLevel], forbidden: Forbidden, scale: float) -> None:
        self._segments, self._levels, self._scale = segments, levels, scale
        self._barred: dict[str, set[str]] = {}
        for pair in forbidden:
            for name, other in (pair, pair[::-1]):
                self._barred.setdefault(name, set()).add(other)
        ends = [end + level.shift for level in levels for end in (level.supply, level.utility.target)]
        self._ladder = Ladder.of(segments.shifted(), extra=ends)
        self.sources = [*self._level_sources(), *self._unserved_sources(), *self._soft_sources()]
        self.costs = np.array([(source.duty_price, source.flow_price) for source in self.sources]).T.ravel()
        names = {source.group: source.name for source in self.sources}
        streams: dict[_Group, Floats] = {}
        for hot in (True, False):
            side = (segments.hot == hot) & ~segments.soft
            for name in ("", *self._barred):
                own = side & (segments.stream == name if name else ~np.isin(segments.stream, [*self._barred, ""]))
                if own.any():
                    names[group := self._group(name, hot, False)] = name
                    streams[group] = streams.get(group, 0.0) + self._ladder.total_above(own * segments.duty / scale)
        self.groups = sorted(names, key=lambda group: not group.hot)
        self.hot_groups = sum(group.hot for group in self.groups)
        self._names, self._shares = names, np.array([source.share for source in self.sources])
        self._hard = np.array([streams.get(group, np.zeros(self._shares.shape[1])) for group in self.groups])
        self._group_of = np.array([self.groups.index(source.group) for source in self.sources])
        self._signs = np.array([1.0 if group.hot else -1.0 for group in self.groups])
        self._hot = self._signs[self._group_of] > 0
        self._matches: AllowedMatches | None = None
        self._cuts: set[bytes] = set()

    def level_columns(self) -> Floats:
        """Rows that pick each level's duty, and then each level's flow."""
        count, width = len(self._levels), len(self.sources)
        return np.vstack([np.eye(count, 2 * width), np.eye(count, 2 * width, width)])

    def balances(self) -> tuple[Floats, Floats, Floats]:
        """Rows and their bounds: the heat balance, and each source's flow against its duty."""
        count, surplus = len(self.sources), float(self._signs @ self._hard[:, -1])
        fixed = np.array([source.fixed_flow or 0.0 for source in self.sources])
        stretch = np.array([source.stretch for source in self.sources]) * (fixed == 0)
        rows = np.block(
            [
                [self._signs[self._group_of], np.zeros(count)],
                [-np.eye(count), np.eye(count)],
                [-np.diag(stretch), np.eye(count)],
            ]
        )
        lower = np.r_[-surplus, np.zeros(count), np.where(fixed > 0, fixed, -np.inf)]
        return rows, lower, np.r_[-surplus, np.full(count, np.inf), fixed]

    def broken_constraint(self, duty: Floats, flow: Floats) -> tuple[Floats, float] | None:
        """The row and the lower bound of the constraint that these loads break most, if they break a new one."""
        # A hot source has given the heat above a node when it gets there, and a cold one has taken that below it.
        passed = np.where(self._hot[:, None], self._shares, 1 - self._shares)
        exchanged = np.minimum(duty[:, None], flow[:, None] * passed)
        above = self._hard.copy()
        np.add.at(above, self._group_of, np.where(self._hot[:, None], exchanged, duty[:, None] - exchanged))
        self._matches = self._matches or self._allowed()
        worst = self._matches.worst(above[: self.hot_groups], above[self.hot_groups :])
        if worst.surplus >= -_TOLERANCE:
            return None
        nodes = np.r_[worst.hot_nodes, worst.cold_nodes]
        counted, at = nodes != LEFT_OUT, (np.arange(len(duty)), nodes[self._group_of])
        spent = flow * passed[at] >= duty
        row = np.r_[spent - 1.0 * ~self._hot, ~spent * passed[at]] * np.tile(counted[self._group_of], 2)
        if (key := nodes.tobytes() + spent.tobytes()) in self._cuts:
            return None
        self._cuts.add(key)
        return row, -float((counted * self._signs) @ self._hard[np.arange(len(nodes)), nodes])

    def placement(self, duty: Floats, flow: Floats) -> Placement:
        duties, count = np.where(duty > _TOLERANCE, duty * self._scale, 0.0).tolist(), len(self._levels)
        loads = []
        for index, level in enumerate(self._levels):
            utility, short = level.utility, 1 - duty[index] / flow[index] if duties[index] else 0.0
            short = float(short) if utility.slides and short > _TOLERANCE else 0.0
            loads.append(UtilityLoad(level, duties[index], utility.target + short * (utility.supply - utility.target)))
        used = {source.name: heat for source, heat in zip(self.sources, duties, strict=True) if source.fixed_flow}
        return Placement(self._segments.stopped(used), loads, *duties[count : count + 2])

    def _group(self, name: str, hot: bool, utility: bool) -> _Group:
        return _Group(hot, utility, frozenset(self._barred.get(name, ())))

    def _allowed(self) -> AllowedMatches:
        def may_heat(hot: _Group, cold: _Group) -> bool:
            return not (hot.utility and cold.utility) and self._names[cold] not in hot.barred

        hots, colds = self.groups[: self.hot_groups], self.groups[self.hot_groups :]
        return AllowedMatches(np.array([[may_heat(hot, cold) for cold in colds] for hot in hots]))

    def _level_sources(self) -> list[_Source]:
        levels, nodes, sources = self._levels, self._ladder.temperature, []
        dearest = max((abs(level.utility.price) for level in levels), default=0.0) or 1.0
        grades = np.argsort([level.supply if level.hot else -level.supply for level in levels]).argsort()
        for level, grade in zip(levels, grades.tolist(), strict=True):
            utility, high = level.utility, max(level.supply, level.utility.target) + level.shift
            if utility.span > 1e-6:
                share = np.clip((high - nodes) / utility.span, 0.0, 1.0)
            else:
                share = (np.arange(len(nodes)) > np.abs(nodes - high).argmin()).astype(float)
            # Fuel is paid for by the flow of gas, however little of its heat is used.
            price, fired = utility.price_of_heat / dearest, utility.ambient is not None
            prices = price * (not fired) + _TIE_BREAK * (1 + grade), price * fired + _FLOW_TIE_BREAK
            stretch = utility.span / utility.least_change if utility.slides else 1.0
            sources.append(_Source(level.name, self._group(level.name, level.hot, True), share, *prices, stretch))
        return sources

    def _unserved_sources(self) -> list[_Source]:
        """Heat from above the top node, and cooling at the last."""
        nodes = np.arange(len(self._ladder.temperature))
        shares = {True: np.ones(len(nodes)), False: (nodes == nodes[-1]).astype(float)}
        return [_Source("", self._group("", hot, True), share, _UNSERVED_PRICE) for hot, share in shares.items()]

    def _soft_sources(self) -> list[_Source]:
        segments, sources = self._segments, []
        for name in dict.fromkeys(segments.stream[segments.soft].tolist()):
            own = segments.stream == name
            above = self._ladder.total_above(own * segments.duty)
            group, whole = self._group(name, bool(segments.hot[own][0]), False), float(above[-1])
            sources.append(_Source(name, group, above / whole, _TIE_BREAK / 4, fixed_flow=whole / self._scale))
        return sources
