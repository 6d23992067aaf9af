"""A network's cost and approaches, recomputed from its case alone by simulating every period."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hensoc.case.schema import Case
from hensoc.errors import InputError
from hensoc.flowsheet.media import Medium
from hensoc.flowsheet.periods import simulated_periods
from hensoc.flowsheet.physics import log_mean
from hensoc.flowsheet.substances import flow_of, medium_of
from hensoc.flowsheet.topology import build_topology
from hensoc.numerics.arrays import Floats
from hensoc.tolerances import APPROACH_KEPT, VERIFIED_WITHIN

_POINTS_INSIDE = 41


class Unverified(InputError):
    """A network that misses a target or an approach."""


@dataclass(frozen=True)
class SizedUnit:
    """An exchanger, heater or cooler. `duties` are by period, in kW, and `annual_cost` is that of its capital.

    `approach` is the least in any period, with a bypass rejoined; `approach_inside` is that of the flow through it.
    """

    name: str
    hot: str
    cold: str
    area: float
    duties: dict[str, float]
    approach: float
    approach_inside: float
    least_allowed: float
    annual_cost: float


@dataclass(frozen=True)
class Network:
    """A verified network. Costs are per year; `periods` has every variable's simulated value."""

    case: Case
    periods: dict[str, dict[str, float]]
    units: list[SizedUnit]
    fixed_cost: float
    area_cost: float
    utility_costs: dict[str, float]
    utility_duties: dict[str, float]
    """The mean over the year, kW."""

    @property
    def total_annual_cost(self) -> float:
        return self.fixed_cost + self.area_cost + sum(self.utility_costs.values())

    @property
    def area(self) -> float:
        return sum(unit.area for unit in self.units)

    @property
    def hot_utility(self) -> float:
        return sum(duty for name, duty in self.utility_duties.items() if self.case.utilities[name].kind == "hot")

    @property
    def cold_utility(self) -> float:
        return sum(duty for name, duty in self.utility_duties.items() if self.case.utilities[name].kind == "cold")

    def summary(self) -> dict[str, Any]:
        return {
            "total_annual_cost": self.total_annual_cost,
            "hot_utility": self.hot_utility,
            "cold_utility": self.cold_utility,
            "area": self.area,
            "unit_count": len(self.units),
        }


def target_misses(case: Case, values: Any) -> dict[str, Any]:
    """How far each stream ends from its target, at one point or many. One that stands still misses nothing."""
    return {
        name: np.abs(
            values[f"{name}.remaining"] if s.isothermal else values[f"{name}.outlet"] - values[f"{name}.target"]
        )
        * (values[flow_of(case, name).name] > 0)
        for name, s in case.streams.items()
    }


def verify(case: Case) -> Network:
    """Simulate a synthesized case as any command would. Raises Unverified if it misses a target or an approach."""
    assert case.costs is not None
    try:
        periods = simulated_periods(case)
    except InputError as error:
        raise Unverified(str(error)) from None
    for period, values in periods.items():
        for stream, miss in target_misses(case, values).items():
            if not miss <= VERIFIED_WITHIN:
                raise Unverified(f"{stream} misses its target by {miss:.3g} K in period {period}")
    topology = build_topology(case)
    media = {name: medium_of(case, name) for name in case.streams}
    sides = {name: (ways["hot"].stream, ways["cold"].stream) for name, ways in topology.exchangers.items()}
    for name, unit in case.utility_units.items():
        stream, utility = topology.utility_units[name].stream, unit.utility or ""
        sides[name] = (utility, stream) if name in case.heaters else (stream, utility)
    units = [_sized(case, media, periods, name, *both) for name, both in sides.items()]
    for each in units:
        if not each.approach >= each.least_allowed - APPROACH_KEPT:
            raise Unverified(f"{each.name} has an approach of only {each.approach:.6g} K")
    total = sum(period.duration for period in case.all_periods.values())
    duties: dict[str, float] = {}
    for name, unit in case.utility_units.items():
        mean = sum(case.all_periods[p].duration * values[f"{name}.duty"] for p, values in periods.items()) / total
        duties[unit.utility or ""] = duties.get(unit.utility or "", 0.0) + mean
    fixed = case.costs.annualization * case.costs.fixed * len(units)
    costs = {name: duty * case.utilities[name].price_of_heat for name, duty in duties.items()}
    return Network(case, periods, units, fixed, sum(unit.annual_cost for unit in units) - fixed, costs, duties)


def _sized(
    case: Case, media: dict[str, Medium], periods: dict[str, dict[str, float]], name: str, hot: str, cold: str
) -> SizedUnit:
    assert case.costs is not None and case.dtmin is not None
    exchanger = case.exchangers.get(name)
    tables = [case.streams.get(side) or case.utilities[side] for side in (hot, cold)]
    area, approach, inside = (exchanger.area or 0.0) if exchanger else 0.0, np.inf, np.inf
    for values in periods.values():
        duty = values[f"{name}.duty"]
        if abs(duty) <= 1e-7 * max(each[f"{name}.duty"] for each in periods.values()):
            continue
        ends = [
            (values[f"{name}.{kind}_in"], values[f"{name}.{kind}_out"])
            if exchanger
            else (values[f"{name}.inlet"], values[f"{name}.outlet"])
            if side in case.streams
            else (case.utilities[side].supply, case.utilities[side].target)
            for kind, side in (("hot", hot), ("cold", cold))
        ]
        both = media.get(hot), media.get(cold)
        passed, gaps = _differences(both, ends, (1.0, 1.0), _POINTS_INSIDE)
        approach = min(approach, float(gaps.min()))
        through = 1 - values.get(f"{name}.bypass", 0.0)
        flows = (through, 1.0) if exchanger and exchanger.bypass == "hot" else (1.0, through)
        inside = min(inside, max(float(_differences(both, ends, flows, _POINTS_INSIDE)[1].min()), 0.0))
        if exchanger is None and approach > 0:
            resistance = sum(1 / values.get(f"{s}.h", t.h or np.nan) for s, t in zip((hot, cold), tables, strict=True))
            passed, gaps = _differences(both, ends, (1.0, 1.0), 2)
            area = max(area, resistance * duty * float((np.diff(passed) / log_mean(gaps[:-1], gaps[1:])).sum()))
    allowed = sum(case.dtmin / 2 if table.dt_contribution is None else table.dt_contribution for table in tables)
    cost = case.costs.annualization * (case.costs.fixed + case.costs.area * area**case.costs.exponent)
    duties = {period: values[f"{name}.duty"] for period, values in periods.items()}
    return SizedUnit(name, hot, cold, area, duties, approach, inside, allowed, cost)


def _differences(
    media: tuple[Medium | None, Medium | None], ends: list[tuple[float, float]], flows: tuple[float, float], points: int
) -> tuple[Floats, Floats]:
    """Shares of the duty from the hot end, with every boiling point among them, and the differences there.

    `ends` are each side's inlet and rejoined outlet, and `flows` the share of it that passes. A utility has no medium.
    """
    passed, spans = [np.linspace(0.0, 1.0, points)], []
    for side, (medium, (inlet, outlet), flow) in enumerate(zip(media, ends, flows, strict=True)):
        first, last = medium.enthalpy(np.array([inlet, outlet])) if medium else (inlet, outlet)
        last = first + (last - first) / max(flow, 1e-9)
        first, last = (last, first) if side else (first, last)
        spans.append((first, last))
        if medium and first != last:
            passed.append(np.clip((medium.bends - first) / (last - first), 0, 1))
    shares = np.unique(np.concatenate(passed))
    hot, cold = (
        medium.temperature(first + shares * (last - first)) if medium else first + shares * (last - first)
        for medium, (first, last) in zip(media, spans, strict=True)
    )
    return shares, hot - cold
