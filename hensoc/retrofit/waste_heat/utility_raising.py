"""The hot water or other utility that a network's coolers can make, sized over all periods."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from hensoc.retrofit.model import present_model
from hensoc.retrofit.plant import Plant
from hensoc.retrofit.waste_heat.arranging import Kind, best_stages, kind_of, without
from hensoc.retrofit.waste_heat.stages import Branch, NewUtility, Source, Stages, operate, thermodynamic_limit
from hensoc.targeting import assumptions

WATER_SPECIFIC_HEAT = 4.2  # kJ/(kg K): within 1 % from 0 to 120 °C
_KINDS: tuple[Kind, ...] = ("parallel", "series", "mixed")
_LEAST_APPROACH = 0.01
# The arrangements tried, times the corners that each has to follow.
_EFFORT = 60_000


class Duty(NamedTuple):
    """A new exchanger in one period: kW, its share of the product's flow, and the product's temperatures."""

    duty: float
    share: float
    inlet: float
    outlet: float


@dataclass(frozen=True)
class Arrangement:
    """New exchangers, each before the cooler that names it. Those of one stage lie side by side.

    `heat` (kW) is the mean over the year, and `areas` (m²) serve every period.
    """

    kind: Kind
    stages: list[list[str]]
    periods: dict[str, dict[str, Duty]]
    areas: dict[str, float]
    heat: float
    revenue: float
    cooling_saved: float
    capital: float | None

    @property
    def earnings(self) -> float:
        return self.revenue + self.cooling_saved

    @property
    def payback(self) -> float | None:
        return self.capital / self.earnings if self.capital is not None and self.earnings > 0 else None


@dataclass(frozen=True)
class WasteHeat:
    """`limit` is the year's mean of what any number of exchangers could make. The most heat comes first."""

    product: NewUtility
    dtmin: float
    limit: float
    arrangements: list[Arrangement]
    notes: list[str]

    def water_flow(self, heat: float) -> float | None:
        """kg/s, if the product can be liquid water."""
        liquid = self.product.rise and self.product.supply >= 0 and self.product.target <= 120
        return heat / (WATER_SPECIFIC_HEAT * self.product.rise) if liquid else None

    def as_json(self) -> dict[str, Any]:
        def plain(arrangement: Arrangement) -> dict[str, Any]:
            periods = {
                period: {cooler: duty._asdict() for cooler, duty in duties.items()}
                for period, duties in arrangement.periods.items()
            }
            derived = {"water_flow": self.water_flow(arrangement.heat), "payback": arrangement.payback}
            return vars(arrangement) | {"periods": periods} | derived

        arrangements = [plain(arrangement) for arrangement in self.arrangements]
        return vars(self.product) | {"dtmin": self.dtmin, "limit": self.limit, "arrangements": arrangements}


def waste_heat_study(plant: Plant, product: NewUtility, weight: float) -> WasteHeat:
    """Of each kind, the arrangement that makes most; and one without the exchangers that earn less than they cost.

    `weight` is the share of the capital that is charged a year.
    """
    dtmin = max(plant.dtmin if product.dtmin is None else product.dtmin, _LEAST_APPROACH)
    sizer = _Sizer(plant, product, dtmin)
    useful = [
        i for i in range(len(sizer.coolers)) if any(s[i].heat_above(product.supply + dtmin) for s in sizer.sources)
    ]
    limit = float(sizer.weights @ [thermodynamic_limit(sources, product, dtmin) for sources in sizer.sources])
    if not limit:
        reason = f"No cooler has heat at {product.target + dtmin:g} °C or above, so the utility cannot be made."
        return WasteHeat(product, dtmin, 0.0, [], [reason])
    orders = [sorted(useful, key=lambda i: sum(s[i].corners[end][1] for s in sizer.sources)) for end in (0, -1)]
    tries = _EFFORT // sum(len(sources[i].corners) for sources in sizer.sources for i in useful)
    kinds = _KINDS if product.rise else _KINDS[:1]
    layouts = [sizer.working(best_stages(kind, orders, sizer.heat, tries)) for kind in kinds]
    if plant.case.costs and product.price:
        trimmed = (sizer.trimmed(stages, weight) for stages in layouts if stages)
        layouts.append(max(trimmed, key=lambda stages: sizer.gain(stages, weight), default=()))
    arrangements = [sizer.arrangement(stages) for stages in dict.fromkeys(layouts) if stages]
    arrangements.sort(key=lambda each: (-float(f"{each.heat:.6g}"), sum(each.areas.values())))
    notes = [
        assumptions.film_note("the new utility", assumptions.UTILITY_H),
        "The new utility and the plans draw on the same coolers, so their savings cannot be added.",
    ]
    if not product.price:
        notes.append("The new utility has no price, so it earns only the cooling that it saves: --waste-heat-price.")
    return WasteHeat(product, dtmin, limit, arrangements, notes)


class _Sizer:
    def __init__(self, plant: Plant, product: NewUtility, dtmin: float) -> None:
        self.plant, self.product, self.dtmin = plant, product, dtmin
        model = present_model(plant, plant.period)
        streams = {unit: sides[0] for unit, sides in zip(model.units, model.streams, strict=True)}
        self.streams = {name: streams[name] for name in plant.case.coolers if streams[name]}
        self.coolers = list(self.streams)
        self.sources = [self._sources(period) for period in plant.periods]
        self.weights = np.array([operation.weight for operation in plant.periods.values()])
        self.branches = cache(self._branches)

    def heat(self, stages: Stages) -> float:
        return float(self.weights @ [sum(branch.duty for branch in period) for period in self.branches(stages)])

    def working(self, stages: Stages) -> Stages:
        """Without the exchangers that add nothing, the smallest first."""
        duties = dict.fromkeys((source for stage in stages for source in stage), 0.0)
        for branch in (branch for period in self.branches(stages) for branch in period):
            duties[branch.source] += branch.duty
        least = self.heat(stages) * (1 - 1e-7)
        for source in sorted(duties, key=duties.__getitem__):
            if self.heat(fewer := without(stages, source.__eq__)) >= least:
                stages = fewer
        return stages

    def gain(self, stages: Stages, weight: float) -> float:
        arrangement = self.arrangement(stages) if stages else None
        return arrangement.earnings - weight * (arrangement.capital or 0.0) if arrangement else 0.0

    def trimmed(self, stages: Stages, weight: float) -> Stages:
        while stages:
            options = (without(stages, source.__eq__) for stage in stages for source in stage)
            best = max(options, key=lambda fewer: self.gain(fewer, weight))
            if self.gain(best, weight) <= self.gain(stages, weight):
                break
            stages = best
        return self.working(stages)

    def arrangement(self, stages: Stages) -> Arrangement:
        case, periods, cooling_saved = self.plant.case, {}, 0.0
        areas = {self.coolers[source]: 0.0 for stage in stages for source in stage}
        for (period, operation), sources, branches in zip(
            self.plant.periods.items(), self.sources, self.branches(stages), strict=True
        ):
            periods[period] = {self.coolers[branch.source]: Duty(*branch[1:]) for branch in branches}
            for branch in branches:
                cooler = self.coolers[branch.source]
                film = operation.film_resistance(self.streams[cooler])
                area = branch.ua(sources[branch.source]) * (film + 1 / assumptions.UTILITY_H)
                areas[cooler] = max(areas[cooler], area)
                cooling_saved += operation.weight * branch.duty * case.price_of(case.coolers[cooler])
        names, heat = [[self.coolers[source] for source in stage] for stage in stages], self.heat(stages)
        capital = float(self.plant.capital(np.array([*areas.values()]))) if case.costs else None
        return Arrangement(
            kind_of(stages), names, periods, areas, heat, heat * self.product.price, cooling_saved, capital
        )

    def _branches(self, stages: Stages) -> list[list[Branch]]:
        return [operate(stages, sources, self.product, self.dtmin) for sources in self.sources]

    def _sources(self, period: str) -> list[Source]:
        model = present_model(self.plant, period)
        balanced = model.balanced(model.point(model.operation.values)[None])
        curves = (balanced.curve(model.units.index(cooler), 0) for cooler in self.coolers)
        return [Source(tuple(zip(x.heat.tolist(), x.temperature.round(9).tolist(), strict=True))) for x in curves]
