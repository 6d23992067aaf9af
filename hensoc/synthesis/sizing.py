"""Runs the kernel on a layout."""

import math
from collections.abc import Mapping
from itertools import compress

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.synthesis import kernel, newton, wiring
from hensoc.synthesis.design import Differences, Shares, SizedNetwork
from hensoc.synthesis.layout import Layout, Unit
from hensoc.synthesis.problem import SynthesisProblem

# K beyond the least approach, so that neither rounding nor a curve's chords take a result under it.
_MARGIN, _CURVE_MARGIN = 1e-5, 0.02
# A unit without a fixed cost is charged this share of a typical stream's utility bill, so that none is useless.
_TOKEN = 1e-4
# Corrections settle in two or three turns. Later ones only tighten, which cannot go round in circles.
_FREE_CORRECTIONS, _MOST_CORRECTIONS = 4, 14
_FLOW_MARGIN = 1e-4  # so that the corrections of a utility's largest duty come to an end
_MOST_SURCHARGE = 50.0  # a unit that is next to idle has next to no area to put its shells on
_SETTLED = 0.05  # K
# A shortfall costs this many times any way of supplying the heat, or the optimum would prefer it.
_SHORTFALL_FACTOR = 5
_DEAREST_STACK = 10.0  # times the fuel with the coldest; no furnace is run at less than a tenth of its efficiency
_TYPICAL_MEAN = 10  # K; a close approach, for the price of area in that


class Sizer:
    """Holds the kernel's working memory. `load` a layout, `solve` it, and read the solution before loading the next."""

    def __init__(self, problem: SynthesisProblem) -> None:
        self.problem = p = problem
        self.units: list[Unit] = []
        everyone, load = range(len(p.names)), p.load[:, : p.streams].max(axis=0)
        fired = np.array([p.service(stream, stream) == "furnace" for stream in everyone])
        services = {p.service(stream, stream) for stream in everyone}
        area = load * 2 / p.h.min() / _TYPICAL_MEAN
        capital = np.max(
            [[p.costs.annual_for(x, *size) for size in zip(area, load, strict=True)] for x in services], axis=0
        )
        dearest = np.abs(p.price * _fuel_at_worst(p)).max()
        self.shortfall_price = _SHORTFALL_FACTOR * (2 * dearest + max(p.costs.exponent, 1) * capital / load) + 1e-6
        self.shortfall_price[list(p.soft)] = 0.0
        self._data = data = np.zeros((len(p.periods), newton.DATA_ROWS, len(p.names)))
        data[:, newton.SUPPLY], data[:, newton.OUTLET], data[:, newton.SLOPE] = p.supply, p.outlet, p.slope
        data[:, newton.MOST], data[:, newton.RESISTANCE], data[:, newton.FURTHEST] = p.most_heat, 1 / p.h, p.furthest()
        data[:, newton.FURTHEST_FIRED] = p.furthest(fired=True)
        data[:, newton.PRICE], data[:, newton.GIVE], data[:, newton.FIRED] = p.price * p.weights[:, None], p.give, fired
        data[:, newton.SHORTFALL, : p.streams] = self.shortfall_price
        token, yearly = _TOKEN * float(load.mean() * np.abs(p.price).max()), p.costs.annualization
        laws = [(yearly * x.fixed or token, yearly * x.factor, x.exponent, x.by_duty) for x in map(p.law, everyone)]
        data[:, newton.FIXED : newton.BY_HEAT + 1] = np.array(laws).T
        cap = p.rules.max_hot_utility
        if cap is not None:
            data[:, newton.CAPPED, p.streams :] = p.is_hot[p.streams :]
        self._cap = max(float(load.sum()) if cap is None else cap, 1e-6)
        room = p.headroom.min(axis=0) - _MARGIN
        curved = np.isin(everyone, list(p.curves))
        margin = np.where(curved[:, None] | curved, _CURVE_MARGIN, _MARGIN)
        self._approach = p.approach + np.minimum(margin, room)
        self._short_of_flow = {x: u for x, u in p.utilities.items() if u.slides and u.max_mcp is not None}
        self._inexact = set(everyone) if p.costs.shells else {*p.curves, *self._short_of_flow}
        """The streams and utilities of whose units the kernel has only an approximation."""
        self._room = 0

    def _reserve(self, units: int) -> None:
        self._room = room = units + 8
        periods = len(self.problem.periods)
        self._links = np.zeros((room, wiring.LINK_COLUMNS), dtype=np.int64)
        self._upstream = np.zeros((room, room + 3, 3), dtype=np.int64)
        self._sums = np.zeros((3 * room, room + 2), dtype=np.int64)
        self._local = np.zeros((periods, room, newton.LOCAL_COLUMNS))
        self._slopes = np.zeros((periods, room, 5, room + 3))
        self._rows = np.zeros((periods, newton.ROWS, 9 * room + 1))
        total = room * (3 * periods + 1)
        self._vectors = np.zeros((newton.VECTORS, total))
        self._matrix, self._factor = np.zeros((total, total)), np.zeros((total, total))

    def load(self, layout: Layout, start: float = 1.0) -> int:
        """Take a layout in, to start from this share of its duties, and return its fingerprint."""
        rows: dict[Unit, list[float]] = {}
        is_hot = self.problem.is_hot
        for stream, path in layout.items():
            at = 1 if is_hot[stream] else 5
            for i, stage in enumerate(path):
                for j, branch in enumerate(stage):
                    for k, unit in enumerate(branch):
                        row = rows.get(unit)
                        if row is None:
                            row = rows[unit] = [unit.hot, 0, 0, 0, unit.cold, 0, 0, 0, start * unit.duty]
                        row[at : at + 3] = i, j, k
        self.units, self._layout = list(rows), layout
        if len(rows) > self._room:
            self._reserve(len(rows))
        self._table = np.array(list(rows.values()), dtype=float)
        self._unknowns, self._sum_count, fingerprint = wiring.wire(
            self._table, self.problem.streams, self.problem.most_heat[0], self._links, self._upstream, self._sums
        )
        return int(fingerprint)

    def solve(self, tolerance: float, cutoff: float, most_steps: int) -> tuple[int, float]:
        """A status and the annual cost, as from `kernel.solve`.

        The kernel knows straight streams, counter flow and limits on duties. Curved streams, shells and limits on a
        utility's flow are followed by correcting its data and solving again.
        """
        local = self._local[:, : len(self.units)]
        hot, cold = self._links[: len(self.units), :2].T
        local[:, :, newton.APPROACH] = self._approach[hot, cold]
        if self.problem.rules.required:
            local[:, :, newton.LEAST] = self.problem.least_duty[:, hot, cold]
        if not self._inexact:
            return self._run(tolerance, cutoff, most_steps)
        local[:, :, [newton.OFFSET, newton.OFFSET + 1, newton.SURCHARGE]] = 0.0
        self._data[:, newton.MOST] = self.problem.most_heat
        if self._inexact.isdisjoint([*hot.tolist(), *cold.tolist()]):
            return self._run(tolerance, cutoff, most_steps)
        for turn in range(_MOST_CORRECTIONS):
            # The first solve may be far off where streams curve, so it is given more rope.
            rope = (0.2 if turn == 0 else 0.01) if self.problem.curves or turn else 0.0
            status, cost = self._run(tolerance, cutoff + rope * abs(cutoff) if rope else cutoff, most_steps)
            if status in (kernel.CUT_OFF, kernel.FAILED):
                return status, min(cost, cutoff)
            design = self.design()
            true = design.differences(self.problem)
            settled = self._correct_ends(true, turn) & self._correct_flows(design, true)
            unseen = self._correct_capital(design, true) if settled or turn < _FREE_CORRECTIONS else 0.0
            if settled and (turn or not unseen):
                return status, cost + unseen
        return kernel.FAILED, math.inf

    def _correct_ends(self, true: Mapping[Unit, Differences], turn: int) -> bool:
        """Move the kernel's end differences toward those of the true curves. True if there was no need."""
        problem, local = self.problem, self._local[:, : len(self.units)]
        if not problem.curves:
            return True
        hot, cold = self._links[: len(self.units), :2].T
        hot_end, cold_end, least, _, _, leaves = np.array([*true.values()]).transpose(1, 2, 0)
        utility = np.maximum(hot, cold)
        unused = problem.give[utility] - np.abs(np.nan_to_num(leaves - problem.target[:, utility]))
        ends = np.stack([hot_end + unused * (cold == utility), cold_end + unused * (hot == utility)], axis=2)
        # A return that has slid keeps just the least approach, without a margin.
        slid = unused < problem.give[utility]
        allowed = np.where(
            slid, problem.approach[hot, cold] - _MARGIN, local[:, :, newton.APPROACH] - _CURVE_MARGIN / 2
        )
        too_close = least < allowed
        # A pinch inside a unit is charged to both its ends, unless the return gets out of its way.
        inner_pinch = (np.minimum(hot_end, cold_end) - least) * (too_close | ~slid)
        error = ends - inner_pinch[:, :, None] - local[:, :, newton.END : newton.END + 2]
        if not too_close.any() and (turn >= _FREE_CORRECTIONS or np.abs(error).max() < _SETTLED):
            return True
        offsets = local[:, :, newton.OFFSET : newton.OFFSET + 2]
        if turn < _FREE_CORRECTIONS:
            offsets += error * (0.8 if turn else 0.6)  # damped, since the duties answer each correction
        else:
            offsets += np.minimum(error - _CURVE_MARGIN, 0) * too_close[:, :, None]
        return False

    def _correct_flows(self, design: SizedNetwork, true: Mapping[Unit, Differences]) -> bool:
        """Lower the largest duty of a utility whose returns have slid so far that its flow is not enough."""
        enough = True
        for index, utility in self._short_of_flow.items():
            if users := [unit for unit in self.units if index in (unit.hot, unit.cold)]:
                duties = np.array([design.duties[unit] for unit in users])
                changes = np.abs(utility.supply - np.array([true[unit].utility_outlet for unit in users]))
                excess = (duties / changes).sum(axis=0) / (utility.max_mcp or 0.0)
                over = excess > 1 + 1e-7
                self._data[over, newton.MOST, index] = (duties.sum(axis=0) / excess)[over] * (1 - _FLOW_MARGIN)
                enough &= not over.any()
        return enough

    def _correct_capital(self, design: SizedNetwork, true: Mapping[Unit, Differences]) -> float:
        """Put what shells and zones add on each unit's area. Returns the cost that the kernel had not seen."""
        problem, local = self.problem, self._local[:, : len(self.units)]
        if not (problem.costs.shells or any(curve.zoned for curve in problem.curves.values())):
            return 0.0
        capital = np.array(design.capital(problem, true, design.needed_areas(problem, true)))
        fixed, plain = np.array(self._capital([0.0] * len(capital))), np.array(self._capital(self._sizes()))
        before = local[0, :, newton.SURCHARGE].copy()
        surcharge = np.divide(capital - plain, plain - fixed, out=np.zeros_like(plain), where=plain > fixed)
        known = np.isfinite(surcharge)
        local[:, :, newton.SURCHARGE] = np.where(known, np.minimum(surcharge, _MOST_SURCHARGE), before)
        return float(((capital - plain) - before * (plain - fixed))[known].sum())

    def _run(self, tolerance: float, cutoff: float, most_steps: int) -> tuple[int, float]:
        memory = self._links, self._upstream, self._sums, self._local, self._slopes, self._vectors, self._rows
        sizes = self._unknowns, self._sum_count
        status, cost, _ = kernel.solve(
            self._table,
            self._data,
            self._cap,
            *memory,
            self._matrix,
            self._factor,
            *sizes,
            tolerance,
            cutoff,
            most_steps,
        )
        return status, cost

    def design(self) -> SizedNetwork:
        """The solution. Flow that no branch claims is shared out, which only widens the approaches."""
        values = self._values().T.copy()
        row = {unit: index for index, unit in enumerate(self.units)}
        shares: Shares = {}
        for stream, path in self._layout.items():
            column = wiring.SHARE + (not self.problem.is_hot[stream])
            for stage in (stage for stage in path if len(stage) > 1):
                claims = values[[self._links[row[branch[0]], column] for branch in stage]]
                for branch, share in zip(stage, claims / claims.sum(axis=0), strict=True):
                    shares |= {(unit, stream): share for unit in branch}
        return SizedNetwork(self._layout, {unit: values[index] for unit, index in row.items()}, shares)

    def _values(self) -> Floats:
        periods = len(self.problem.periods)
        return self._vectors[newton.X, : periods * self._unknowns].reshape(periods, self._unknowns)

    def duties(self) -> Floats:
        """[period, unit], in the order of `units`."""
        return self._values()[:, : len(self.units)]

    def capital(self) -> float:
        """Of all the units, for a year, in counter flow."""
        return sum(self._capital(self._sizes()))

    def _sizes(self) -> list[float]:
        return list(self._local[:, : len(self.units), newton.AREA].max(axis=0).tolist())

    def _capital(self, sizes: list[float]) -> list[float]:
        costs, service = self.problem.costs, self.problem.service
        return [costs.annual_for(service(u.hot, u.cold), size, size) for u, size in zip(self.units, sizes, strict=True)]

    def violation(self) -> float:
        """The most by which a constraint is broken, in K or kW."""
        count = self._unknowns + self._sum_count + 1 + 2 * len(self.units)
        return -float(self._rows[:, newton.VALUE, :count].min())

    def shortfalls(self) -> dict[int, float]:
        """For each stream, the most heat that it is short of its target in any period."""
        left = self._rows[:, newton.VALUE, self._unknowns : self._unknowns + self._sum_count].max(axis=0).tolist()
        streams = self._sums[: self._sum_count, 0].tolist()
        due = (0 <= stream < self.problem.streams and stream not in self.problem.soft for stream in streams)
        return dict(compress(zip(streams, left, strict=True), due))


def _fuel_at_worst(problem: SynthesisProblem) -> Floats:
    """[stream]: by what factor a price can rise, with a stack as hot as the hottest target or the gas can be."""
    hottest, factors = problem.target[:, : problem.streams].max(), np.ones(len(problem.names))
    for index, utility in problem.utilities.items():
        if utility.ambient is not None:
            stack = float(utility.outlet(hottest, problem.approach[index].max()))
            factors[index] = min(utility.span / (utility.supply - stack), _DEAREST_STACK)
    return factors
