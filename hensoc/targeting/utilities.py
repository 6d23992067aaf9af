"""Utilities as targeting sees them, and the loads that it gives them."""

from collections.abc import Mapping
from dataclasses import dataclass

from hensoc.flowsheet.utilities import Utility
from hensoc.targeting.segments import Segment, Segments


@dataclass(frozen=True)
class UtilityLevel:
    """One way of using a utility. One that may be raised is a hot level and a cold level of the same name."""

    name: str
    utility: Utility
    contribution: float

    @property
    def hot(self) -> bool:
        return self.utility.kind == "hot"

    @property
    def supply(self) -> float:
        return self.utility.supply

    @property
    def shift(self) -> float:
        return -self.contribution if self.hot else self.contribution


def levels_of(utilities: Mapping[str, Utility], dtmin: float) -> list[UtilityLevel]:
    ways = [*utilities.items(), *((name, utility.as_raised()) for name, utility in utilities.items() if utility.raised)]
    return [UtilityLevel(name, u, dtmin / 2 if u.dt_contribution is None else u.dt_contribution) for name, u in ways]


@dataclass(frozen=True)
class UtilityLoad:
    """What one level exchanges with the process, kW, and where it leaves, °C."""

    level: UtilityLevel
    duty: float
    outlet: float

    @property
    def purchased(self) -> float:
        """The duty, or for flue gas the fuel."""
        return self.duty / (self.furnace_efficiency or 1.0)

    @property
    def cost(self) -> float:
        return self.level.utility.cost(self.duty, self.outlet) + 0.0

    @property
    def furnace_efficiency(self) -> float | None:
        utility = self.level.utility
        return 1 / utility.fuel_per_heat(self.outlet) if utility.ambient is not None and self.duty > 0 else None

    @property
    def at_limit(self) -> bool:
        """Whether its largest duty or flow is used up."""
        utility, nearly = self.level.utility, self.duty * (1 + 1e-6)
        by_flow = utility.max_mcp is not None and nearly >= utility.max_mcp * abs(utility.supply - self.outlet)
        return by_flow or nearly >= utility.most_duty

    @property
    def segment(self) -> Segment:
        level = self.level
        low, high = sorted((level.supply, self.outlet))
        return Segment(level.name, level.hot, low, high, self.duty, level.utility.h or 1.0, level.contribution)


@dataclass(frozen=True)
class Placement:
    """The loads, and the heating and cooling (kW) that no level can serve. In `process`, soft streams stop short."""

    process: Segments
    loads: list[UtilityLoad]
    unserved_heating: float
    unserved_cooling: float

    @property
    def complete(self) -> bool:
        return not (self.unserved_heating or self.unserved_cooling)

    @property
    def cost(self) -> float:
        return sum(load.cost for load in self.loads)

    @property
    def segments(self) -> Segments:
        return Segments.of(load.segment for load in self.loads if load.duty > 0)

    @property
    def balanced(self) -> Segments:
        return self.process + self.segments
