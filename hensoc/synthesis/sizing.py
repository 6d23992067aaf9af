"""Runs the kernel on a layout."""

import math

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.synthesis import kernel, newton, wiring
from hensoc.synthesis.design import Shares, SizedNetwork
from hensoc.synthesis.layout import Layout, Unit
from hensoc.synthesis.problem import SynthesisProblem

# K beyond the least approach, so that neither rounding nor a curve's chords take a result under it.
_MARGIN, _CURVE_MARGIN = 1e-5, 0.02
_TOKEN = 1e-4
_FREE_CORRECTIONS, _MOST_CORRECTIONS = 4, 14


class Sizer:
    """Holds the kernel's working memory. `load` a layout, `solve` it, and read the solution before loading the next."""

    def __init__(self, problem: SynthesisProblem) -> None:
        self.problem = p = problem
        self.units: list[Unit] = []
        process = np.arange(len(p.names)) < p.streams
        load = p.load[:, : p.streams].max(axis=0)
        # A shortfall must cost more than any way of supplying the heat, or the optimum would prefer it.
        resistance = 2 / p.h.min()
        marginal = p.area_cost * max(p.exponent, 1) * (load * resistance / 10) ** p.exponent / load
        self.shortfall_price = 5 * (2 * np.abs(p.price).max() + marginal + p.fixed_cost / load) + 1e-6
        self._data = data = np.zeros((len(p.periods), newton.DATA_ROWS, len(p.names)))
        data[:, newton.SUPPLY], data[:, newton.OUTLET], data[:, newton.SLOPE] = p.supply, p.outlet, p.slope
        data[:, newton.LOAD], data[:, newton.RESISTANCE] = p.load, 1 / p.h
        data[:, newton.PRICE] = p.price * p.weights[:, None]
        data[:, newton.PRICE, : p.streams] = self.shortfall_price
        # A unit without a fixed cost is charged a token one, so that useless ones do not pile up.
        token = 0.0 if p.fixed_cost else _TOKEN * float(load.mean() * np.abs(p.price).max())
        cap = p.rules.max_hot_utility
        if cap is not None:
            data[:, newton.CAPPED] = ~process & p.is_hot
        self._terms = np.array(
            [p.fixed_cost + token, p.area_cost, p.exponent, max(load.sum() if cap is None else cap, 1e-6)]
        )
        room = p.headroom.min(axis=0) - _MARGIN
        self._approach = p.approach + np.minimum(_CURVE_MARGIN if p.curves else _MARGIN, room)
        self._room = 0

    def _reserve(self, units: int) -> None:
        self._room = room = units + 8
        periods = len(self.problem.periods)
        self._links = np.zeros((room, wiring.LINK_COLUMNS), dtype=np.int64)
        self._upstream = np.zeros((room, room + 3, 3), dtype=np.int64)
        self._sums = np.zeros((3 * room, room + 2), dtype=np.int64)
        self._local = np.zeros((periods, room, newton.LOCAL_COLUMNS))
        self._slopes = np.zeros((periods, room, 3, room + 3))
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
            self._table, self.problem.streams, self._links, self._upstream, self._sums
        )
        return int(fingerprint)

    def solve(self, tolerance: float, cutoff: float, most_steps: int) -> tuple[int, float]:
        """A status and the annual cost, as from `kernel.solve`. Curved streams are followed by solving repeatedly."""
        local = self._local[:, : len(self.units)]
        hot, cold = self._links[: len(self.units), :2].T
        local[:, :, newton.APPROACH] = self._approach[hot, cold]
        if self.problem.rules.required:
            local[:, :, newton.LEAST] = self.problem.least_duty[:, hot, cold]
        if not self.problem.curves:
            return self._run(tolerance, cutoff, most_steps)
        offsets = local[:, :, newton.OFFSET : newton.OFFSET + 2]
        offsets[:] = 0.0
        for turn in range(_MOST_CORRECTIONS):
            status, cost = self._run(tolerance, cutoff + (0.2 if turn == 0 else 0.01) * abs(cutoff), most_steps)
            if status in (kernel.CUT_OFF, kernel.FAILED):
                return status, min(cost, cutoff)
            true = np.stack([gaps for _, gaps in self.design().differences(self.problem)], axis=1)
            # A pinch inside a unit is charged to both its ends.
            inner_pinch = true[:, :, :2].min(axis=2) - true[:, :, 2]
            error = true[:, :, :2] - inner_pinch[:, :, None] - local[:, :, newton.END : newton.END + 2]
            too_close = true[:, :, 2] < local[:, :, newton.APPROACH] - _CURVE_MARGIN / 2
            if not too_close.any() and (turn >= _FREE_CORRECTIONS or np.abs(error).max() < 0.05):
                return status, cost
            # Later corrections only tighten, which cannot go round in circles.
            if turn < _FREE_CORRECTIONS:
                offsets += error * (0.8 if turn else 0.6)
            else:
                offsets += np.minimum(error - _CURVE_MARGIN, 0) * too_close[:, :, None]
        return kernel.FAILED, math.inf

    def _run(self, tolerance: float, cutoff: float, most_steps: int) -> tuple[int, float]:
        memory = self._links, self._upstream, self._sums, self._local, self._slopes, self._vectors, self._rows
        sizes = self._unknowns, self._sum_count
        status, cost, _ = kernel.solve(
            self._table,
            self._data,
            self._terms,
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

    def areas(self) -> Floats:
        """Each unit's largest over the periods."""
        return self._local[:, : len(self.units), newton.AREA].max(axis=0)

    def violation(self) -> float:
        """The most by which a constraint is broken, in K or kW."""
        count = self._unknowns + self._sum_count + 1 + 2 * len(self.units)
        return -float(self._rows[:, newton.VALUE, :count].min())

    def shortfalls(self) -> dict[int, float]:
        """For each stream, the most heat that it is short of its target in any period."""
        left = self._rows[:, newton.VALUE, self._unknowns : self._unknowns + self._sum_count].max(axis=0).tolist()
        streams = self._sums[: self._sum_count, 0].tolist()
        return {stream: heat for stream, heat in zip(streams, left, strict=True) if stream != wiring.SPLIT}
