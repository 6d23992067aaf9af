"""Targets for zones that exchange no heat, and for the site that their utilities join (Dhole and Linnhoff 1993)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hensoc.targeting.cascade import heat_cascade
from hensoc.targeting.placement import place_in_zones
from hensoc.targeting.problem import TargetingProblem
from hensoc.targeting.segments import Segments
from hensoc.targeting.targets import PeriodTargets
from hensoc.targeting.utilities import UtilityLoad

MAX_ZONES = 100
NO_ZONE = "(no zone)"


@dataclass(frozen=True)
class SiteTargets:
    """One period. Each zone takes and raises the utilities that cost it least, and the site nets those loads.

    `hot_utility` and `cold_utility` are what the site then needs from outside, in kW, and `recovery` is what passes
    between zones, or within one, through the utilities.
    """

    zones: dict[str, PeriodTargets]
    hot_utility: float
    cold_utility: float
    recovery: float

    @property
    def utility_cost(self) -> float | None:
        costs = [zone.utility_cost for zone in self.zones.values()]
        return None if None in costs else sum(cost or 0.0 for cost in costs)

    def as_json(self) -> dict[str, Any]:
        site = {key: getattr(self, key) for key in ("hot_utility", "cold_utility", "recovery", "utility_cost")}
        return {"site": site, "zones": {name: zone.as_json() for name, zone in self.zones.items()}}


def site_targets(problem: TargetingProblem, period: str) -> SiteTargets:
    segments = problem.periods[period]
    zone_of = np.array([problem.zones.get(stream, NO_ZONE) for stream in segments.stream.tolist()])
    parts = {zone: segments.where(zone_of == zone) for zone in dict.fromkeys(zone_of.tolist())}
    placements = place_in_zones(list(parts.values()), problem.levels, problem.forbidden)
    zones = {
        zone: PeriodTargets(part, placement, problem.forbidden)
        for (zone, part), placement in zip(parts.items(), placements, strict=True)
    }
    loads = [load for placement in placements for load in placement.loads if load.duty]
    heating, cooling = (sum(load.duty for load in loads if load.level.hot == hot) for hot in (True, False))
    recovery = _passed_on(loads)
    heating += sum(placement.unserved_heating for placement in placements)
    cooling += sum(placement.unserved_cooling for placement in placements)
    return SiteTargets(zones, max(heating - recovery, 0.0), max(cooling - recovery, 0.0), recovery)


def _passed_on(loads: list[UtilityLoad]) -> float:
    """Heat that a cold utility takes up serves a hot one that is no hotter: steam goes to its main, or is let down."""
    carriers = (load.segment for load in loads if load.level.utility.ambient is None)
    turned = Segments.of(segment._replace(hot=not segment.hot, contribution=0.0) for segment in carriers)
    return heat_cascade(turned).recovery if len(turned) else 0.0
