"""The cost of a layout, subnetwork by subnetwork, remembering those already seen."""

import math
from dataclasses import dataclass

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.synthesis import kernel
from hensoc.synthesis.design import Shares, SizedNetwork
from hensoc.synthesis.layout import Layout, Unit, rebuilt, subnetworks
from hensoc.synthesis.problem import SynthesisProblem
from hensoc.synthesis.sizing import Sizer

# Shares of a stream's load: a unit that may be idle, and heat that counts as none.
_IDLE, _NONE = 1e-3, 1e-5
_MOST_REMEMBERED, _UNITS_REMEMBERED = 400_000, 300_000  # keeps a worker near 300 MB
_FINE = 3  # units' fixed costs for each stream that is short, so that a small miss is no cheaper than the unit it lacks


@dataclass(frozen=True, slots=True, eq=False)
class Part:
    """A sized subnetwork. Its cost includes the penalty for what it leaves undone."""

    layout: Layout
    units: list[Unit]
    cost: float
    capital: float
    short: tuple[int, ...]  # streams that miss their targets


class Pricer:
    def __init__(self, problem: SynthesisProblem) -> None:
        self.problem = problem
        self.sizer = Sizer(problem)
        self.coupled = problem.rules.max_hot_utility is not None or bool(
            np.isfinite(problem.most_heat[0, problem.streams :]).any()
        )
        """Whether the subnetworks compete for a utility, and must be sized as one."""
        self._known: dict[int, float | list[Part]] = {}  # a lower bound on the cost, or the result
        self._units_known = 0
        self._load = [load or math.inf for load in problem.load.max(axis=0).tolist()]

    def divide(self, layout: Layout) -> list[Layout]:
        """The pieces that can be sized apart."""
        if not self.coupled:
            return list(subnetworks(layout, layout))
        pieces = [{stream: path} for stream, path in layout.items() if not path]
        return [piece for piece in (*pieces, {stream: path for stream, path in layout.items() if path}) if piece]

    def price(self, layouts: list[Layout], cutoff: float) -> list[Part] | None:
        """The layouts sized, and rid of idle units; None if together they cost more than the cutoff."""
        parts: list[Part] = []
        for layout in sorted(layouts, key=len):
            # A utility that earns money could let a later piece make up for this one.
            found = self._price(layout, cutoff if len(layouts) == 1 or self.problem.price.min() >= 0 else math.inf)
            if found is None:
                return None
            cutoff -= sum([part.cost for part in found])
            parts += found
        return parts if cutoff >= 0 else None

    def finish(self, layout: Layout) -> SizedNetwork | None:
        """The layout solved to full precision; None if it misses a target or an approach."""
        sizer = self.sizer
        duties: dict[Unit, Floats] = {}
        shares: Shares = {}
        for piece in self.divide(layout):
            if not all(piece.values()):
                if self.problem.soft.issuperset(piece):
                    continue
                return None
            for start, tolerance in ((1.0, 1e-10), (1.0, 1e-8), (0.5, 1e-8), (0.1, 1e-8), (1.0, 1e-6)):
                sizer.load(piece, start)
                status, _ = sizer.solve(tolerance, math.inf, 150)
                if status != kernel.FAILED and sizer.violation() < 1e-6 and not self._short():
                    break
            else:
                return None
            design = sizer.design()
            duties |= design.duties
            shares |= design.shares
        return SizedNetwork(layout, duties, shares)

    def _short(self) -> tuple[int, ...]:
        return tuple([stream for stream, heat in self.sizer.shortfalls().items() if heat > _NONE * self._load[stream]])

    def _price(self, layout: Layout, cutoff: float) -> list[Part] | None:
        sizer, problem = self.sizer, self.problem
        stream, path = next(iter(layout.items()))
        if not path and stream in problem.soft:
            return [Part(layout, [], 0.0, 0.0, ())]
        if not path:
            cost = sizer.shortfall_price[stream] * problem.load[:, stream].sum() + _FINE * problem.fixed_cost
            return [Part(layout, [], float(cost), 0.0, (stream,))]
        fingerprint = sizer.load(layout)
        known = self._known.get(fingerprint)
        if isinstance(known, list):
            return known
        if known is not None and known >= cutoff:
            return None
        if len(self._known) > _MOST_REMEMBERED or self._units_known > _UNITS_REMEMBERED:
            self._known, self._units_known = {}, 0
        status, cost = sizer.solve(1e-6, cutoff, 50)
        if status in (kernel.CUT_OFF, kernel.FAILED):
            self._known[fingerprint] = cost if status == kernel.CUT_OFF else math.inf
            return None
        parts = self._without_idle_units(layout, cost, cutoff)
        self._known[fingerprint] = parts or cutoff
        self._units_known += len(sizer.units)
        return parts

    def _without_idle_units(self, layout: Layout, cost: float, cutoff: float) -> list[Part] | None:
        """The layout that was just solved, or the same without the units that do next to nothing if that is cheaper."""
        sizer, problem, load = self.sizer, self.problem, self._load
        duties = sizer.duties()
        largest, means = duties.max(axis=0).tolist(), (problem.weights @ duties).tolist()
        fresh = {unit: Unit(unit.hot, unit.cold, mean) for unit, mean in zip(sizer.units, means, strict=True)}
        use = {unit: most / min(load[unit.hot], load[unit.cold]) for unit, most in zip(fresh, largest, strict=True)}
        busy = {u: fresh[u] for u in fresh if use[u] > _IDLE or (u.hot, u.cold) in problem.rules.required}
        whole = None
        if sizer.violation() < 1e-3 and (len(busy) == len(fresh) or min(use.values()) > _NONE):
            short = self._short()
            cost += _FINE * problem.fixed_cost * len(short)
            sized = {stream: rebuilt(path, fresh.get) for stream, path in layout.items()}
            whole = [Part(sized, list(fresh.values()), cost, sizer.capital(), short)]
        if len(busy) == len(fresh):
            return whole
        pruned = self.divide({stream: rebuilt(path, busy.get) for stream, path in layout.items()})
        return self.price(pruned, min(cutoff, cost) if whole else cutoff) or whole
