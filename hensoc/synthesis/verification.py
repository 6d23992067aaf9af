"""A network's cost and approaches, recomputed from its case alone by simulating every period."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hensoc.case.schema import Case
from hensoc.case.synthesis_table import SynthesisTable
from hensoc.errors import InputError
from hensoc.flowsheet.periods import simulated_periods, solution_at
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.substances import flow_of
from hensoc.synthesis.data_sheets import SizedUnit, sized_unit
from hensoc.tolerances import APPROACH_KEPT, VERIFIED_WITHIN

_AT_BOUND = 0.05  # K; a branch that is closer to its bound is held back by it


class Unverified(InputError):
    """A network that misses a target, an approach or a limit."""


class Branch(NamedTuple):
    """A stream where it leaves a unit, in °C: with a bypass rejoined, and inside. `stated` marks its own limit."""

    unit: str
    stream: str
    period: str
    outlet: float
    inside: float
    bound: float
    stated: bool

    @property
    def at_bound(self) -> bool:
        return abs(self.outlet - self.bound) < _AT_BOUND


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
    """The mean over the year, kW. What is raised of a hot utility is listed apart."""
    hot_utility: float
    cold_utility: float
    branches: list[Branch]
    """Those that reach the bound on their temperature, or pass it inside an exchanger whose bypass is open."""

    @property
    def total_annual_cost(self) -> float:
        return self.fixed_cost + self.area_cost + sum(self.utility_costs.values())

    @property
    def area(self) -> float:
        return sum(unit.area for unit in self.units)

    def summary(self) -> dict[str, Any]:
        return {
            "total_annual_cost": self.total_annual_cost,
            "hot_utility": self.hot_utility,
            "cold_utility": self.cold_utility,
            "area": self.area,
            "unit_count": len(self.units),
        }


def misses(flowsheet: Flowsheet, values: Any) -> dict[str, Any]:
    """How far each target is missed and each implied limit passed, at one point or many, in K or per cent.

    A stream that stands still misses nothing, and an idle unit passes no limit.
    """
    case, found = flowsheet.case, {}
    for name, stream in case.streams.items():
        if stream.has_target:
            miss = (
                values[f"{name}.remaining"]
                if stream.ends_latent
                else values[f"{name}.outlet"] - values[f"{name}.target"]
            )
            found[f"{name} misses its target"] = np.abs(miss) * (values[flow_of(case, name).name] > 0)
    for name, limit in flowsheet.limits.items():
        if limit != case.limits.get(name):
            scale = 0.01 * (limit.max or 1.0) if name.endswith(("total_duty", "total_mcp")) else 1.0
            ends = (-np.inf if limit.min is None else limit.min, np.inf if limit.max is None else limit.max)
            working = values.get(f"{name.rpartition('.')[0]}.duty", 1.0) != 0
            found[f"{name} passes its limit"] = working * np.abs(values[name] - np.clip(values[name], *ends)) / scale
    return found


def verify(case: Case) -> Network:
    """Simulate a synthesized case as any command would. Raises Unverified if it misses a target, approach or limit."""
    assert case.costs is not None
    try:
        flowsheet = Flowsheet(case)
        periods = simulated_periods(case, flowsheet)
    except InputError as error:
        raise Unverified(str(error)) from None
    for period, values in periods.items():
        for fault, miss in misses(flowsheet, values).items():
            if not miss <= VERIFIED_WITHIN:
                raise Unverified(f"{fault} by {miss:.3g} in period {period}")
    solutions = {period: solution_at(flowsheet, values) for period, values in periods.items()}
    units = [sized_unit(name, solutions) for name in (*case.exchangers, *case.utility_units)]
    for each in units:
        if not each.approach >= each.least_allowed - APPROACH_KEPT:
            raise Unverified(f"{each.name} has an approach of only {each.approach:.6g} K")
    year = sum(period.duration for period in case.all_periods.values())
    weights = {name: period.duration / year for name, period in case.all_periods.items()}
    duties, costs, totals = dict[str, float](), dict[str, float](), {"heaters": 0.0, "coolers": 0.0}
    for name, unit in case.utility_units.items():
        place, label = flowsheet.places[name], unit.utility or ""
        label += ", raised" * (case.utility_of(name) != case.utilities[label])
        for period, solution in solutions.items():
            duty = weights[period] * periods[period][f"{name}.duty"]
            duties[label], totals[place.table] = duties.get(label, 0.0) + duty, totals[place.table] + duty
            costs[label] = costs.get(label, 0.0) + weights[period] * float(unit.running_cost(place, solution)[0])
    fixed = sum(case.costs.annual_for(unit.service, 0.0, 0.0, unit.shells or 1) for unit in units)
    by_size = sum(unit.annual_cost for unit in units) - fixed
    branches = [branch for unit in units for branch in _branches(flowsheet, periods, unit)]
    return Network(case, periods, units, fixed, by_size, costs, duties, totals["heaters"], totals["coolers"], branches)


def _branches(flowsheet: Flowsheet, periods: Mapping[str, Mapping[str, float]], unit: SizedUnit) -> Iterator[Branch]:
    case, place = flowsheet.case, flowsheet.places[unit.name]
    rules = case.synthesis or SynthesisTable()
    for side, way in place.passages.items():
        stream, sign = case.streams[way.stream], 1 if side == "cold" else -1
        stated = stream.max_temperature if side == "cold" else stream.min_temperature
        overshoot = 0.0 if stream.soft else rules.overshoot(fired=unit.service == "furnace")
        for period, sheet in unit.sheets.items():
            values = periods[period]
            bound = values[f"{way.stream}.target"] + sign * overshoot if stated is None else stated
            outlet = values[place.variable(f"{side}_out" if place.unit.two_sided else "outlet")]
            inside = getattr(sheet, f"{side}_out") if place.unit.heating(place, side) == sign else outlet
            branch = Branch(unit.name, way.stream, period, outlet, inside, bound, stated is not None or stream.soft)
            if sign * (outlet - bound) > VERIFIED_WITHIN:
                raise Unverified(f"{unit.name} takes {way.stream} to {outlet:.6g} °C, past its bound of {bound:.6g} °C")
            if sign * (inside - bound) > _AT_BOUND or (
                branch.at_bound and flowsheet.topology.ports[way.outlet].branches
            ):
                yield branch
