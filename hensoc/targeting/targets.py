"""Energy, utility, area, unit and cost targets for every period of a problem."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hensoc.case.schema import Case
from hensoc.numerics.arrays import Flags
from hensoc.targeting.capital import area_target, units_target
from hensoc.targeting.cascade import Cascade, heat_cascade
from hensoc.targeting.problem import TargetingProblem, problem_of_case
from hensoc.targeting.segments import Segments
from hensoc.targeting.utilities import Placement, place_utilities


class PinchTemperatures(NamedTuple):
    """A pinch in °C. `hot` or `cold` is None when that side's streams have different contributions."""

    shifted: float
    hot: float | None
    cold: float | None


@dataclass(frozen=True)
class PeriodTargets:
    """One period. `area` (m²) and `units` are None when the utilities fall short, and `area` when curves touch."""

    segments: Segments
    placement: Placement
    area: float | None
    units: int | None

    @cached_property
    def cascade(self) -> Cascade:
        return heat_cascade(self.segments)

    @property
    def hot_utility(self) -> float:
        return self.cascade.hot_utility

    @property
    def cold_utility(self) -> float:
        return self.cascade.cold_utility

    @property
    def threshold(self) -> bool:
        """Whether one kind of utility is not needed at all."""
        return not (self.hot_utility and self.cold_utility)

    @property
    def pinches(self) -> list[PinchTemperatures]:
        return [pinch_temperatures(self.segments, pinch.shifted) for pinch in self.cascade.pinches]

    @property
    def utility_cost(self) -> float | None:
        return self.placement.cost if self.placement.complete else None

    def as_json(self) -> dict[str, Any]:
        return {
            "hot_utility": self.hot_utility,
            "cold_utility": self.cold_utility,
            "recovery": self.cascade.recovery,
            "pinches": [pinch._asdict() for pinch in self.pinches],
            "threshold": self.threshold,
            "utilities": {
                load.level.name: {"duty": load.duty, "cost": load.cost}
                | (
                    {}
                    if load.furnace_efficiency is None
                    else {"fuel": load.purchased, "stack": load.outlet, "furnace_efficiency": load.furnace_efficiency}
                )
                for load in self.placement.loads
            },
            "unserved_heating": self.placement.unserved_heating,
            "unserved_cooling": self.placement.unserved_cooling,
            "area": self.area,
            "units": self.units,
            "utility_cost": self.utility_cost,
            "problem_table": [interval._asdict() for interval in self.cascade.intervals],
        }


@dataclass(frozen=True)
class Targets:
    """The targets of each period, and those of one network that serves them all. Costs are per year."""

    problem: TargetingProblem
    periods: dict[str, PeriodTargets]

    @property
    def hot_utility(self) -> float:
        """The mean over the year, kW."""
        return sum(self.problem.weights[name] * period.hot_utility for name, period in self.periods.items())

    @property
    def cold_utility(self) -> float:
        """The mean over the year, kW."""
        return sum(self.problem.weights[name] * period.cold_utility for name, period in self.periods.items())

    @property
    def recovery(self) -> float:
        """The mean over the year, kW."""
        return sum(self.problem.weights[name] * period.cascade.recovery for name, period in self.periods.items())

    @property
    def area(self) -> float | None:
        areas = [period.area for period in self.periods.values() if period.area is not None]
        return max(areas) if len(areas) == len(self.periods) else None

    @property
    def units(self) -> int | None:
        units = [period.units for period in self.periods.values() if period.units is not None]
        return max(units) if len(units) == len(self.periods) else None

    @property
    def utility_cost(self) -> float | None:
        if self.units is None:
            return None
        return sum(self.problem.weights[name] * period.placement.cost for name, period in self.periods.items())

    @property
    def annual_capital_cost(self) -> float | None:
        """With the area shared equally among the units."""
        area, units, costs = self.area, self.units, self.problem.costs
        if area is None or not units:
            return None
        return costs.annualization * units * (costs.fixed + costs.area * (area / units) ** costs.exponent)

    @property
    def total_annual_cost(self) -> float | None:
        capital, utilities = self.annual_capital_cost, self.utility_cost
        return None if capital is None or utilities is None else capital + utilities

    @property
    def notes(self) -> list[str]:
        notes = list(self.problem.notes)
        for name, period in self.periods.items():
            where = f" in period {name}" if len(self.periods) > 1 else ""
            placement, cascade = period.placement, period.cascade
            for word, heat in ("hot", placement.unserved_heating), ("cold", placement.unserved_cooling):
                if heat:
                    notes.append(
                        f"No utility is {word} enough for {heat:,.6g} kW{where}, so area and cost have no target. "
                        f"Add one that can serve {_most_demanding(period.segments, word == 'hot')}."
                    )
            heating = sum(load.duty for load in placement.loads if load.level.hot)
            if placement.complete and heating - cascade.hot_utility > 1e-6 * period.segments.duty.sum():
                notes.append(
                    f"The utilities' temperatures and prices call for {heating - cascade.hot_utility:,.6g} kW more "
                    f"heating and cooling{where} than the energy target."
                )
            if placement.complete and period.area is None:
                notes.append(f"The composite curves touch{where}, so the area would be infinite.")
        return notes + self.problem.assumed


def pinch_temperatures(segments: Segments, shifted: float) -> PinchTemperatures:
    def real(side: Flags, sign: int) -> float | None:
        contributions = segments.contribution[side]
        return round(shifted + sign * float(contributions[0]), 7) if side.any() and not np.ptp(contributions) else None

    return PinchTemperatures(shifted, real(segments.hot, 1), real(~segments.hot, -1))


def case_targets(case: Case, dtmin: float | None = None) -> Targets:
    """The targets of a case, at its own dtmin unless one is given."""
    return problem_targets(problem_of_case(case, dtmin))


def problem_targets(problem: TargetingProblem) -> Targets:
    periods = {}
    for name, segments in problem.periods.items():
        placement = place_utilities(segments, problem.levels)
        area, units = math.inf, None
        if placement.complete:
            balanced = segments + placement.segments
            area, units = area_target(balanced), units_target(balanced)
        periods[name] = PeriodTargets(segments, placement, area if math.isfinite(area) else None, units)
    return Targets(problem, periods)


def _most_demanding(segments: Segments, heating: bool) -> str:
    """The stream that must be heated furthest, or cooled furthest, with its end temperature."""
    side = segments.where(segments.hot != heating)
    shifted = side.shifted()
    index = shifted.high.argmax() if heating else shifted.low.argmin()
    return f"{side.stream[index]}, which goes to {(side.high if heating else side.low)[index]:g} °C"
