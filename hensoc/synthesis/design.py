"""A structure with its duties and split fractions in every period, and the temperatures and cost that follow."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from hensoc.flowsheet.physics import log_mean
from hensoc.numerics.arrays import Floats
from hensoc.synthesis.layout import Layout, Unit, along, in_series, matches_of, subnetworks, units_of
from hensoc.synthesis.problem import SynthesisProblem

Shares = dict[tuple[Unit, int], Floats]
Positions = dict[tuple[Unit, int], tuple[Floats, Floats]]


class Differences(NamedTuple):
    """A unit's temperature differences by period, K. `mean` is for counter flow, and `least` may lie inside."""

    hot_end: Floats
    cold_end: Floats
    least: Floats
    mean: Floats
    hot_fall: Floats
    utility_outlet: Floats
    """°C; NaN for an exchanger."""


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

    def positions(self) -> Positions:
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

    def differences(self, problem: SynthesisProblem) -> dict[Unit, Differences]:
        positions, periods = self.positions(), range(len(problem.periods))
        return {
            unit: Differences(*np.array([_differences(problem, positions, unit, period) for period in periods]).T)
            for unit in self.duties
        }

    def needed_areas(self, problem: SynthesisProblem, differences: Mapping[Unit, Differences]) -> dict[Unit, Floats]:
        """For counter flow; infinite where temperatures cross."""
        areas = {}
        for unit, gaps in differences.items():
            needed = self.duties[unit] * (1 / problem.h[:, unit.hot] + 1 / problem.h[:, unit.cold]) / gaps.mean
            areas[unit] = np.where((gaps.least > 0) | (self.duties[unit] == 0), needed, np.inf)
        return areas

    def capital(
        self, problem: SynthesisProblem, differences: Mapping[Unit, Differences], areas: Mapping[Unit, Floats]
    ) -> list[float]:
        """Each unit's for a year, from its areas for counter flow."""
        costs, services = problem.costs, [problem.service(unit.hot, unit.cold) for unit in areas]
        sizes = [(float(area.max()), 1) for area in areas.values()]
        if costs.shells and np.isfinite(sizes).all():
            gaps = Differences(*np.array([*differences.values()]).transpose(1, 2, 0))
            shells = costs.shells.fewest(gaps.hot_end, gaps.cold_end, gaps.hot_fall, np.array([*areas.values()]).T)
            built = zip(shells.area.tolist(), shells.total.tolist(), strict=True)
            sizes = [
                own if costs.has_shells(x) else plain for x, own, plain in zip(services, built, sizes, strict=True)
            ]
        return [
            costs.annual_for(service, area, float(self.duties[unit].max()), count)
            for unit, service, (area, count) in zip(areas, services, sizes, strict=True)
        ]

    def cost(self, problem: SynthesisProblem, areas: Mapping[Unit, Floats] | None = None) -> float:
        """The total annual cost, with the areas that are needed unless others are given."""
        differences = self.differences(problem)
        running = sum(
            problem.weights @ utility.cost(duty, differences[unit].utility_outlet)
            for unit, duty in self.duties.items()
            if (utility := problem.utilities.get(max(unit.hot, unit.cold)))
        )
        return float(
            sum(self.capital(problem, differences, areas or self.needed_areas(problem, differences))) + running
        )

    def keeps_branch_limits(self, problem: SynthesisProblem) -> bool:
        furthest = problem.furthest(), problem.furthest(fired=True)
        for (unit, stream), (_, outlet) in self.positions().items():
            most = furthest[problem.service(unit.hot, unit.cold) == "furnace"][:, stream]
            if (outlet * (-1 if problem.is_hot[stream] else 1) > most * (1 + 1e-7)).any():
                return False
        return True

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


def _differences(problem: SynthesisProblem, positions: Positions, unit: Unit, period: int) -> tuple[float, ...]:
    """`passed` is the share of the duty from the hot end, where the hot side enters and the cold side leaves."""
    spans, inside = {}, [np.array([0.0, 1.0])]
    for stream in (side for side in (unit.hot, unit.cold) if side < problem.streams):
        inlet, outlet = (float(ends[period]) for ends in positions[unit, stream])
        spans[stream] = first, last = (inlet, outlet) if stream == unit.hot else (outlet, inlet)
        if stream in problem.curves and first != last:
            corners = (problem.curves[stream].heat[period] - abs(first)) / (abs(last) - abs(first))
            inside.append(corners[(corners > 0) & (corners < 1)])
    passed, temperatures, leaves = np.sort(np.concatenate(inside)), {}, np.nan
    for stream, (first, last) in spans.items():
        heat = first + passed * (last - first)
        if curve := problem.curves.get(stream):
            temperatures[stream] = np.interp(np.abs(heat), curve.heat[period], curve.temperature[period])
        else:
            temperatures[stream] = problem.supply[period, stream] + heat * problem.slope[period, stream]
    zoned = any(problem.curves[stream].zoned for stream in spans if stream in problem.curves)
    if utility := problem.utilities.get(side := max(unit.hot, unit.cold)):
        along, facing = passed if side == unit.hot else 1 - passed, temperatures[unit.other(side)]
        leaves = utility.target
        if utility.slides:
            felt = along > 0 if zoned else along == 1
            outlets = utility.outlet(facing[felt], problem.approach[unit.hot, unit.cold], along[felt])
            leaves = outlets[np.abs(outlets - utility.supply).argmin()]
        temperatures[side] = utility.supply + along * (leaves - utility.supply)
    hot = temperatures[unit.hot]
    gaps = hot - temperatures[unit.cold]
    apart = np.maximum(gaps, 1e-9)
    mean = 1 / (np.diff(passed) / log_mean(apart[:-1], apart[1:])).sum() if zoned else log_mean(apart[0], apart[-1])
    return gaps[0], gaps[-1], gaps.min(), float(mean), hot[0] - hot[-1], leaves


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
            # One that is limited may not be enough.
            able = [x for x in problem.utilities_for(stream) if problem.reaches(x, stream) or stream in problem.soft]
            for utility in sorted(able, key=lambda utility: bool(np.isinf(problem.most_heat[0, utility])))[-1:]:
                completed[stream] += in_series(Unit(*problem.pair(stream, utility), problem.load[0, stream] / 5))
    return completed
