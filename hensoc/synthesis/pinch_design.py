"""The pinch design method (Linnhoff and Hindmarsh 1983), with each step written out.

Each side of the pinch is designed from the pinch outward. The code is written for the side above, where every hot
stream must give all its heat to cold ones; the side below is its mirror image.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.synthesis.composites import Ranges
from hensoc.synthesis.design import Shares, SizedNetwork
from hensoc.synthesis.layout import Layout, Stage, Unit, in_series
from hensoc.synthesis.problem import SynthesisProblem
from hensoc.synthesis.task import Task

_TOUCHING = 1e-5  # K
_NO_HEAT = 1e-7  # as a share of a stream's load


class _Match(NamedTuple):
    """`giver` must be matched on this side and `taker` may be. Each has the share of its flow that passes."""

    giver: int
    taker: int
    duty: float
    giver_share: float = 1.0
    taker_share: float = 1.0


def run(task: Task) -> None:
    problem = task.problem.with_fixed_returns()
    least = float(np.median(np.diag(problem.approach)[: problem.streams]))
    widths = dict.fromkeys(max(round((least + task.wider) * factor) - least, 0.0) for factor in (1, 0, 0.7, 1.4))
    for wider in widths:
        for period in task.periods:
            if not task.seconds() or (made := pinch_design(problem.only(period), wider)) is None:
                continue
            design, steps = made
            origin = f"pinch design at {least + wider:g} K"
            if len(problem.periods) > 1:
                steps.append("Add heaters and coolers, and choose all duties afresh to serve every period.")
                task.offer_resized(design.layout, f"{origin} for period {problem.periods[period]}", steps)
            else:
                task.offer_corrected(design, origin, steps)


def pinch_design(problem: SynthesisProblem, wider: float) -> tuple[SizedNetwork, list[str]] | None:
    """A one-period problem's network at an approach `wider` than the least, and the steps that lead to it.

    None if the utilities cannot take what the matches leave.
    """
    ranges = Ranges.of(problem, 0).shifted(problem, wider)
    pinch, heating, cooling = ranges.pinch()
    steps = [f"Divide at the pinch, {pinch:.6g} °C shifted. Targets: {heating:,.6g} kW hot, {cooling:,.6g} kW cold."]
    above, below = (_Side(problem, ranges, pinch, is_above, steps) for is_above in (True, False))
    duties = above.duties | below.duties
    layout: Layout = {}
    for stream in range(problem.streams):
        first, second = (above, below) if problem.is_hot[stream] else (below, above)
        path = (*reversed(first.stages[stream]), *second.stages[stream])
        left = problem.load[0, stream] - sum(duties[unit][0] for stage in path for (unit,) in stage)
        if (ends := _utilities(problem, stream, left)) is None:
            return None
        for unit in ends:
            duties[unit] = np.array([unit.duty])
            steps.append(
                f"Finish {problem.names[stream]} with {unit.duty:,.6g} kW of {problem.names[unit.other(stream)]}."
            )
        layout[stream] = path + in_series(*ends)
    return SizedNetwork(layout, duties, above.shares | below.shares), steps


def _utilities(problem: SynthesisProblem, stream: int, left: float) -> list[Unit] | None:
    """The units that bring a stream the rest of the way: at each point the cheapest utility, as far as it reaches."""
    units, slope, sign = [], problem.slope[0, stream], -1 if problem.is_hot[stream] else 1
    for utility in sorted(problem.utilities_for(stream), key=lambda utility: problem.price[utility]):
        inlet = problem.target[0, stream] - sign * slope * left
        room, room_at_inlet = (
            sign * (end[0, utility] - inlet) - problem.approach[stream, utility]
            for end in (problem.supply, problem.target)
        )
        duty = left if room >= slope * left - _TOUCHING else room / slope if slope else 0.0
        if room_at_inlet > -_TOUCHING and duty > 10 * _NO_HEAT * problem.load[0, stream]:
            units.append(Unit(*problem.pair(stream, utility), float(duty)))
            left -= duty
    return units if left <= 10 * _NO_HEAT * problem.load[0, stream] else None


class _Side:
    """Designs one side when it is made. `stages` lists each stream's stages from the pinch outward."""

    def __init__(self, problem: SynthesisProblem, ranges: Ranges, pinch: float, above: bool, steps: list[str]) -> None:
        self.problem, self.where = problem, "Above" if above else "Below"
        self.no_heat = _NO_HEAT * ranges.load
        if not above:
            ranges, pinch = Ranges(~ranges.hot, -ranges.high, -ranges.low, ranges.rate), -pinch
        self.left = replace(ranges, low=np.clip(pinch, ranges.low, ranges.high))
        self.stages: list[list[Stage]] = [[] for _ in range(problem.streams)]
        self.duties: dict[Unit, Floats] = {}
        self.shares: Shares = {}
        for _ in range(4 * problem.streams):
            matches, reason = self._next()
            if not matches:
                break
            self._place(matches)
            steps += [self._described(match, reason) for match in matches]

    def _next(self) -> tuple[list[_Match], str]:
        left = self.left
        active = np.flatnonzero(left.load > self.no_heat).tolist()
        givers = sorted((s for s in active if left.hot[s]), key=lambda s: (left.low[s], -left.rate[s]))
        takers = sorted((s for s in active if not left.hot[s]), key=lambda s: left.rate[s])
        singles = [
            _Match(giver, taker, float(min(left.load[giver], left.load[taker])))
            for giver in givers
            for taker in sorted(takers, key=lambda taker: -round(float(left.load[[giver, taker]].min()), 6))
            if taker in self.problem.partners[giver] and left.low[taker] <= left.low[giver] + _TOUCHING
        ]
        if not singles:
            return [], ""
        # Rounding of temperatures counts for most on the streams with the largest capacity rates.
        allowed = self._penalty(left) + 1e-12 * left.rate.sum()

        def on_target(matches: list[_Match], slack: float = 0.0) -> bool:
            return self._approaches_hold(matches) and self._penalty(self._after(matches)) <= allowed + slack

        for match in singles:
            if on_target([match], _TOUCHING * left.rate.min() / 10):
                return [match], "which ticks off a stream"
        nearest = [giver for giver in givers if left.low[giver] <= left.low[givers[0]] + _TOUCHING]
        options = [self._largest([match], on_target) for match in singles if match.giver in nearest]
        for gap in (-_TOUCHING, _TOUCHING):
            facing = [taker for taker in takers if left.low[givers[0]] - left.low[taker] > gap]
            options.append(self._largest(self._by_capacity_rates(nearest, facing), on_target))
        best = max(options, key=lambda matches: sum(match.duty for match in matches) / (len(matches) or 1))
        if best:
            return best, "by the capacity rate rule" if len(best) > 1 else "as much as keeps the rest on target"
        options = [self._largest([match], self._approaches_hold) for match in singles]
        return next(filter(None, options), []), "at some cost in energy"

    def _by_capacity_rates(self, givers: list[int], takers: list[int]) -> list[_Match]:
        """Give each giver a partner of at least its capacity rate: whole if there is one, else by splitting."""
        left = self.left
        if not takers:
            return []
        # Away from the pinch the takers' rates may fall short, for as long as the approach allows it.
        stretch = max(1.0, left.rate[givers].sum() / left.rate[takers].sum())
        spare = {taker: stretch * left.rate[taker] for taker in takers}
        claims: list[tuple[int, int, float]] = []
        for giver in givers:
            need = left.rate[giver]
            while need > 1e-9 * left.rate[giver]:
                used = {taker for _, taker, _ in claims}
                free = [t for t in takers if spare[t] > 0 and t in self.problem.partners[giver]]
                if not free:
                    return []
                fitting = [taker for taker in free if spare[taker] >= need * (1 - 1e-9)]
                taker = (
                    min(fitting, key=lambda t: (t in used, spare[t])) if fitting else max(free, key=spare.__getitem__)
                )
                claims.append((giver, taker, rate := min(need, spare[taker])))
                need, spare[taker] = need - rate, spare[taker] - rate
        claimed = {taker: sum(rate for _, t, rate in claims if t == taker) for taker in takers}
        matches = [
            _Match(g, t, rate * (left.high[g] - left.low[g]), rate / left.rate[g], rate / claimed[t])
            for g, t, rate in claims
        ]
        split = {
            s for m in matches for s, share in ((m.giver, m.giver_share), (m.taker, m.taker_share)) if share < 0.999999
        }
        return [] if split & self.problem.rules.unsplit else matches

    def _largest(self, matches: list[_Match], holds: Callable[[list[_Match]], bool]) -> list[_Match]:
        """The matches with as much of their duties as passes the test, by capping the givers' change of temperature."""

        def capped(change: float) -> list[_Match]:
            return [m._replace(duty=min(m.duty, change * m.giver_share * self.left.rate[m.giver])) for m in matches]

        if not matches or holds(matches):
            return matches
        low, high = 0.0, max(m.duty / m.giver_share / self.left.rate[m.giver] for m in matches)
        if not holds(capped(1e-4 * high)):
            return []
        for _ in range(45):
            middle = (low + high) / 2
            low, high = (middle, high) if holds(capped(middle)) else (low, middle)
        return capped(low)

    def _approaches_hold(self, matches: list[_Match]) -> bool:
        left, after = self.left, self._after(matches)
        return bool((after.load >= -self.no_heat / 10).all()) and all(
            left.low[m.giver] + m.duty / (m.giver_share * left.rate[m.giver]) + 1e-9
            >= left.low[m.taker]
            + m.duty / (m.taker_share * left.rate[m.taker])
            - max(left.low[m.taker] - left.low[m.giver], 0)
            for m in matches
        )

    def _after(self, matches: list[_Match]) -> Ranges:
        low = self.left.low.copy()
        for match in matches:
            low[[match.giver, match.taker]] += match.duty / self.left.rate[[match.giver, match.taker]]
        return replace(self.left, low=low)

    @staticmethod
    def _penalty(left: Ranges) -> float:
        """The heat of the givers that no taker is left for: remaining problem analysis."""
        return replace(left, low=np.minimum(left.low, left.high)).pinch()[2]

    def _place(self, matches: list[_Match]) -> None:
        units = [Unit(*self.problem.pair(match.giver, match.taker), match.duty) for match in matches]
        stages: dict[int, Stage] = {}
        for unit, match in zip(units, matches, strict=True):
            self.duties[unit] = np.array([match.duty])
            for stream, share in ((match.giver, match.giver_share), (match.taker, match.taker_share)):
                stages[stream] = (*stages.get(stream, ()), (unit,))
                if share < 1 - 1e-9:
                    self.shares[unit, stream] = np.array([share])
        for stream, stage in stages.items():
            self.stages[stream].append(stage)
        self.left = self._after(matches)

    def _described(self, match: _Match, reason: str) -> str:
        sides = []
        for stream, share in ((match.giver, match.giver_share), (match.taker, match.taker_share)):
            rate = f"{share * self.left.rate[stream]:.4g} kW/K" if self.problem.slope[0, stream] else "latent heat"
            sides.append(f"{'a branch of ' * bool(share < 1 - 1e-9)}{self.problem.names[stream]} ({rate})")
        return f"{self.where} the pinch, match {sides[0]} with {sides[1]} for {match.duty:,.6g} kW, {reason}."
