"""Energy, utility, area, unit and cost targets for every period of a problem."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hensoc.case.schema import Case
from hensoc.errors import listing
from hensoc.numerics.arrays import Flags
from hensoc.targeting.capital import BALANCE, area_target, units_target
from hensoc.targeting.cascade import Cascade, heat_cascade
from hensoc.targeting.placement import Forbidden, place_utilities
from hensoc.targeting.problem import TargetingProblem, problem_of_case
from hensoc.targeting.segments import Segments
from hensoc.targeting.utilities import Placement, UtilityLoad

_SAME_PINCH = 1e-3  # K; a stack that the linear programme puts at the pinch misses it by less


class PinchTemperatures(NamedTuple):
    """A pinch in °C. `hot` or `cold` is None when that side's streams have different contributions."""

    shifted: float
    hot: float | None
    cold: float | None


class SoftUse(NamedTuple):
    """The heat that a soft stream exchanges and the most that it has, in kW, and where it then ends, in °C."""

    duty: float
    available: float
    outlet: float


@dataclass(frozen=True)
class EnergyTargets:
    """The least heating and cooling, kW. In `segments`, each soft stream ends where it stops being of use."""

    segments: Segments
    heating: float
    cooling: float


def energy_targets(segments: Segments, forbidden: Forbidden = ()) -> EnergyTargets:
    if forbidden or segments.soft.any():
        least = place_utilities(segments, (), forbidden)
        return EnergyTargets(least.process, least.unserved_heating, least.unserved_cooling)
    cascade = heat_cascade(segments)
    return EnergyTargets(segments, cascade.hot_utility, cascade.cold_utility)


@dataclass(frozen=True)
class PeriodTargets:
    """One period. `area` (m²) and `units` are None when the utilities fall short, and `area` when curves touch."""

    stated: Segments
    placement: Placement
    forbidden: Forbidden

    @cached_property
    def energy(self) -> EnergyTargets:
        return energy_targets(self.stated, self.forbidden)

    @property
    def segments(self) -> Segments:
        """Without the part of each soft stream that is of no use. If that leaves nothing, the streams with no heat."""
        useful = self.energy.segments
        return useful if len(useful) else replace(self.stated, duty=np.zeros(len(self.stated)))

    @cached_property
    def cascade(self) -> Cascade:
        """It knows no forbidden match."""
        return heat_cascade(self.segments, BALANCE) if self.stated.soft.any() else heat_cascade(self.segments)

    @cached_property
    def area(self) -> float | None:
        if not self.units:
            return None if self.units is None else 0.0
        area = area_target(self.placement.balanced)
        return area if math.isfinite(area) else None

    @cached_property
    def units(self) -> int | None:
        if not self.placement.complete:
            return None
        return units_target(self.placement.balanced) if len(self.placement.process) else 0

    @property
    def hot_utility(self) -> float:
        return self.energy.heating

    @property
    def cold_utility(self) -> float:
        return self.energy.cooling

    @property
    def recovery(self) -> float:
        lost = self.cold_utility - self.cascade.cold_utility
        return max(round(self.cascade.recovery - lost, 6), 0.0) if lost else self.cascade.recovery

    @property
    def utility_pinches(self) -> list[PinchTemperatures]:
        """Where no heat flows once the utilities are placed, other than at the process's own pinches."""
        if not self.units:
            return []
        own, balanced = [pinch.shifted for pinch in self.cascade.divisions], self.placement.balanced
        dry = (pinch.shifted for pinch in heat_cascade(balanced, BALANCE).pinches)
        return [pinch_temperatures(balanced, at) for at in dry if not np.isclose(own, at, atol=_SAME_PINCH).any()]

    @property
    def soft_streams(self) -> dict[str, SoftUse]:
        """How far each goes beside the cheapest utilities."""
        used, found = self.placement.process, {}
        for name in dict.fromkeys(self.stated.stream[self.stated.soft].tolist()):
            whole, part = self.stated.where(self.stated.stream == name), used.where(used.stream == name)
            hot = whole.hot[0]
            outlet = part.low.min(initial=whole.high.max()) if hot else part.high.max(initial=whole.low.min())
            found[name] = SoftUse(float(part.duty.sum()), float(whole.duty.sum()), float(outlet))
        return found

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
            "recovery": self.recovery,
            "pinches": [pinch._asdict() for pinch in self.pinches],
            "threshold": self.threshold,
            "utility_pinches": [pinch._asdict() for pinch in self.utility_pinches],
            "utilities": _loads_as_json(self.placement.loads),
            "soft_streams": {name: use._asdict() for name, use in self.soft_streams.items()},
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
        return sum(self.problem.weights[name] * period.recovery for name, period in self.periods.items())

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
        area, units = self.area, self.units
        if area is None or units is None:
            return None
        return units * self.problem.costs.annual(area / units) if units else 0.0

    @property
    def total_annual_cost(self) -> float | None:
        capital, utilities = self.annual_capital_cost, self.utility_cost
        return None if capital is None or utilities is None else capital + utilities

    @property
    def notes(self) -> list[str]:
        notes = list(self.problem.notes)
        for name, period in self.periods.items():
            notes += _remarks(period, f" in period {name}" if len(self.periods) > 1 else "")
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
    periods = {
        name: PeriodTargets(segments, place_utilities(segments, problem.levels, problem.forbidden), problem.forbidden)
        for name, segments in problem.periods.items()
    }
    return Targets(problem, periods)


def _loads_as_json(loads: list[UtilityLoad]) -> dict[str, dict[str, float]]:
    found: dict[str, dict[str, float]] = {}
    for load in loads:
        if entry := found.get(load.level.name):
            entry |= {"raised": load.duty, "cost": entry["cost"] + load.cost}
            continue
        entry = found[load.level.name] = {"duty": load.duty, "cost": load.cost, "return": load.outlet}
        if load.furnace_efficiency is not None:
            entry |= {"fuel": load.purchased, "stack": load.outlet, "furnace_efficiency": load.furnace_efficiency}
    return found


def _remarks(period: PeriodTargets, where: str) -> Iterator[str]:
    placement, noticeable = period.placement, 1e-6 * period.stated.duty.sum()
    for word, heat in ("hot", placement.unserved_heating), ("cold", placement.unserved_cooling):
        hot = word == "hot"
        if heat:
            spent = [load.level.name for load in placement.loads if load.at_limit and load.level.hot == hot]
            which = "utility that is allowed" if period.forbidden else "utility"
            cause = f"With {listing(spent)} used up, no other {which}" if spent else f"No {which}"
            yield (
                f"{cause} is {word} enough for {heat:,.6g} kW{where}, so area and cost have no target. "
                f"Add one that can serve {_most_demanding(placement.process, hot)}."
            )
    if (more := period.hot_utility - period.cascade.hot_utility) > noticeable:
        yield (
            f"The forbidden matches add {more:,.6g} kW to the least heating{where}. "
            "The pinch, the curves, the area and the units are found as if every match were allowed."
        )
    more = sum(load.duty for load in placement.loads if load.level.hot) - period.hot_utility
    if placement.complete and more > noticeable:
        yield f"The utilities' temperatures and prices call for {more:,.6g} kW more heating{where} than the target."
    if placement.complete and period.area is None:
        yield f"The composite curves touch{where}, so the area would be infinite."


def _most_demanding(segments: Segments, heating: bool) -> str:
    """The stream that must be heated furthest, or cooled furthest, with its end temperature."""
    side = segments.where(segments.hot != heating)
    shifted = side.shifted()
    index = shifted.high.argmax() if heating else shifted.low.argmin()
    return f"{side.stream[index]}, which goes to {(side.high if heating else side.low)[index]:g} °C"
