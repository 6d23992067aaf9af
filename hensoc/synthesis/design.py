"""A structure with its duties and split fractions in every period, and the temperatures and cost that follow."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hensoc.flowsheet.physics import log_mean
from hensoc.numerics.arrays import Floats
from hensoc.synthesis.layout import Layout, Unit, along, in_series, matches_of, subnetworks, units_of
from hensoc.synthesis.problem import SynthesisProblem

Shares = dict[tuple[Unit, int], Floats]


@dataclass(frozen=True, eq=False)
class SizedNetwork:
    """Arrays are by period. `shares` has the part of a stream that passes a unit, for the units in a split."""

    layout: Layout
    duties: Mapping[Unit, Floats]
    shares: Mapping[tuple[Unit, int], Floats]

    @classmethod
    def mixing_isothermally(cls, layout: Layout, duties: Mapping[Unit, Floats]) -> Self:
        """The design whose branches all end at one temperature."""
        shares: Shares = {}
        for stream, path in layout.items():
            for stage in (stage for stage in path if len(stage) > 1):
                heats = np.array([sum(duties[unit] for unit in branch) + 1e-12 for branch in stage])
                for branch, share in zip(stage, heats / heats.sum(axis=0), strict=True):
                    shares |= {(unit, stream): share for unit in branch}
        return cls(layout, duties, shares)

    def without_needless_splits(self, problem: SynthesisProblem) -> Self:
        """A stream that boils or condenses is as hot after a unit as before it, so its units may stand in series."""
        level = [stream for stream in self.layout if not problem.slope[:, stream].any()]
        layout = self.layout | {stream: in_series(*along(self.layout[stream])) for stream in level}
        return type(self)(layout, self.duties, {key: s for key, s in self.shares.items() if key[1] not in level})

    def positions(self) -> dict[tuple[Unit, int], tuple[Floats, Floats]]:
        """At each unit's inlet and outlet: the heat that the whole stream would have taken in to get there."""
        found = {}
        for stream, path in self.layout.items():
            before: Any = 0.0
            for stage in path:
                start = before
                for branch in stage:
                    here = start
                    for unit in branch:
                        heat = self.duties[unit] if stream == unit.cold else -self.duties[unit]
                        after = here + heat / self.shares.get((unit, stream), 1.0)
                        found[unit, stream] = here + np.zeros_like(heat), after
                        here, before = after, before + heat
        return found

    def differences(self, problem: SynthesisProblem) -> Iterator[tuple[Unit, Floats]]:
        """Each unit's temperature differences [period, 3]: at the hot end, at the cold end, and the least anywhere."""
        positions, curves = self.positions(), problem.curves

        def temperatures(unit: Unit, stream: int, period: int, passed: Floats) -> Floats:
            supply = problem.supply[period, stream]
            if stream >= problem.streams:
                return supply + passed * (problem.target[period, stream] - supply)
            first, last = (ends[period] for ends in positions[unit, stream])
            heat = first + passed * (last - first)
            if stream in curves:
                curve = curves[stream]
                return np.asarray(np.interp(np.abs(heat), curve.heat[period], curve.temperature[period]))
            return supply + heat * problem.slope[period, stream]

        def corners(unit: Unit, stream: int, period: int) -> Floats:
            if stream not in curves:
                return np.empty(0)
            first, last = (abs(ends[period]) for ends in positions[unit, stream])
            heat = curves[stream].heat[period]
            return (heat[(first < heat) & (heat < last)] - first) / (last - first)

        for unit in self.duties:
            rows = []
            for period in range(len(problem.periods)):
                inside = corners(unit, unit.hot, period), 1 - corners(unit, unit.cold, period)
                passed = np.concatenate([[0.0, 1.0], *inside])
                gaps = temperatures(unit, unit.hot, period, passed) - temperatures(unit, unit.cold, period, 1 - passed)
                rows.append((gaps[0], gaps[1], gaps.min()))
            yield unit, np.array(rows)

    def needed_areas(self, problem: SynthesisProblem) -> dict[Unit, Floats]:
        """By the exact log mean of the end differences; infinite where temperatures cross."""
        areas = {}
        for unit, gaps in self.differences(problem):
            resistance = 1 / problem.h[:, unit.hot] + 1 / problem.h[:, unit.cold]
            mean = log_mean(*np.maximum(gaps[:, :2], 1e-9).T)
            areas[unit] = np.where(
                (gaps[:, 2] > 0) | (self.duties[unit] == 0), self.duties[unit] * resistance / mean, np.inf
            )
        return areas

    def cost(self, problem: SynthesisProblem, areas: Mapping[Unit, Floats] | None = None) -> float:
        """The total annual cost, with the areas that are needed unless others are given."""
        capital = sum(problem.capital(area.max()) for area in (areas or self.needed_areas(problem)).values())
        prices = problem.price
        running = sum((prices[u.hot] + prices[u.cold]) * problem.weights @ duty for u, duty in self.duties.items())
        return float(capital + running)

    def as_json(self) -> dict[str, Any]:
        number = {unit: index for index, unit in enumerate(units_of(self.layout))}
        return {
            "units": [[unit.hot, unit.cold, self.duties[unit]] for unit in number],
            "paths": [
                [stream, [[[number[unit] for unit in branch] for branch in stage] for stage in path]]
                for stream, path in self.layout.items()
            ],
            "shares": [[number[unit], stream, share] for (unit, stream), share in self.shares.items()],
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        duties = {Unit(hot, cold, float(np.mean(duty))): np.array(duty) for hot, cold, duty in data["units"]}
        units = list(duties)
        layout = {
            stream: tuple(tuple(tuple(units[index] for index in branch) for branch in stage) for stage in path)
            for stream, path in sorted(data["paths"])
        }
        return cls(layout, duties, {(units[index], stream): np.array(s) for index, stream, s in data["shares"]})


def broken_rules(problem: SynthesisProblem, layout: Layout, units: list[Unit]) -> dict[str, int]:
    """By how much a structure misses each rule that counts units, matches or subnetworks."""
    rules = problem.rules
    misses = {
        "max_units": len(units) - (rules.max_units or len(units)),
        "required": len(rules.required - matches_of(units)) if rules.required else 0,
    }
    if rules.min_subnetworks > 1:
        misses["min_subnetworks"] = rules.min_subnetworks - len(list(subnetworks(layout, layout)))
    return {rule: miss for rule, miss in misses.items() if miss > 0}


def with_end_utilities(problem: SynthesisProblem, layout: Layout) -> Layout:
    """The layout with a heater or cooler at the end of each stream that lacks one and can have one."""
    completed = dict(layout)
    for stream, path in layout.items():
        if not path or all(unit.other(stream) < problem.streams for unit in along(path[-1:])):
            for utility in problem.utilities_for(stream)[-1:]:
                if problem.reaches(utility, stream):
                    completed[stream] += in_series(Unit(*problem.pair(stream, utility), problem.load[0, stream] / 5))
    return completed
