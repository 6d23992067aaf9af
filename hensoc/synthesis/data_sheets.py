"""What a vendor needs to know of each unit, from the flowsheet's solution in every period."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hensoc.case.quantities import Kind
from hensoc.flowsheet.costs import Service, service_of
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.physics import log_mean
from hensoc.flowsheet.shells import shell_correction
from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.units.base import Place
from hensoc.flowsheet.units.exchanger import SIDES, Exchanger
from hensoc.flowsheet.units.utility_unit import UtilityUnit
from hensoc.numerics.arrays import Floats

_POINTS_INSIDE = 41  # where the approach is checked, besides every bend of a curve
_IDLE = 1e-7  # of a unit's largest duty


@dataclass(frozen=True)
class DataSheet:
    """One unit in one period. Temperatures and flows are those through it, without what a bypass takes round it.

    A capacity rate is None at one temperature, and a mass flow where the case gives none. The duty is
    `u` × `area_needed` × `mean_difference`, and `correction` is that mean over the log mean of the four temperatures.
    """

    duty: float
    hot_in: float
    hot_out: float
    cold_in: float
    cold_out: float
    hot_mcp: float | None
    cold_mcp: float | None
    hot_mass_flow: float | None
    cold_mass_flow: float | None
    bypass: float
    u: float
    log_mean: float
    correction: float
    mean_difference: float
    area_needed: float


@dataclass(frozen=True)
class SizedUnit:
    """An exchanger, heater or cooler. `duties` are by period, in kW, and `annual_cost` is that of its capital.

    `approach` is the least in any period, with a bypass rejoined; `approach_inside` is that of the flow through it.
    `shells` is None unless it is costed as shell and tube. There is a sheet for each period in which it works.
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
    service: Service
    shells: int | None
    shells_in_series: int | None
    sheets: dict[str, DataSheet]


class _Side(NamedTuple):
    """A stream that takes in `heat` kW, or else a utility that goes between two temperatures."""

    inlet: Inlet | None
    heat: float
    ends: tuple[float, float] = (math.nan, math.nan)

    def temperatures(self, passed: Floats) -> Floats:
        if self.inlet is None:
            return self.ends[0] + passed * (self.ends[1] - self.ends[0])
        return self.inlet.temperature_after(passed * self.heat)

    def bends(self) -> Floats:
        """As shares of the heat."""
        if self.inlet is None:
            return np.empty(0)
        return np.clip((self.inlet.medium.bends - self.inlet.enthalpy) * self.inlet.flow / self.heat, 0, 1)


def sized_unit(name: str, solutions: Mapping[str, Solution]) -> SizedUnit:
    network = next(iter(solutions.values())).network
    case, place, utility = network.case, network.places[name], network.case.utility_of(name)
    assert case.costs is not None
    duties = {period: float(solution[f"{name}.duty"][0]) for period, solution in solutions.items()}
    working = {period: x for period, x in solutions.items() if abs(duties[period]) > _IDLE * max(duties.values())}
    inside = {period: _sides(place, solution, rejoined=False) for period, solution in working.items()}
    approach = min(
        (_gaps(*_sides(place, x, True), _POINTS_INSIDE)[1].min() for x in working.values()), default=math.inf
    )
    closest = min((_gaps(*sides, _POINTS_INSIDE)[1].min() for sides in inside.values()), default=math.inf)
    u = {period: _coefficient(place, solution) for period, solution in working.items()}
    service, rules = service_of(utility), case.costs.shells
    rules = rules if case.costs.has_shells(service) else None
    if isinstance(place.unit, Exchanger):
        needed, series = dict.fromkeys(working, place.unit.area or 0.0), place.unit.shells
    else:
        needed, series = {period: duties[period] / u[period] / _mean(*inside[period]) for period in working}, 1
        if rules and working and approach > 0:
            hot_end, cold_end, fall = np.array([_ends(*sides) for sides in inside.values()]).T[:, :, None]
            counter = np.array([*needed.values()])[:, None]
            series = int(rules.fewest(hot_end, cold_end, fall, counter).series[0])
            in_shells = counter / shell_correction(hot_end, cold_end, fall, series)
            needed = dict(zip(needed, in_shells[:, 0].tolist(), strict=True))
    area = (place.unit.area or 0.0) if isinstance(place.unit, Exchanger) else max(needed.values(), default=0.0)
    shells = int(rules.count(area, series)) if rules else None
    streams = {side: way.stream for side, way in place.passages.items()}
    hot, cold = (streams.get(side) or case.utility_units[name].utility or "" for side in SIDES)
    return SizedUnit(
        name,
        hot,
        cold,
        area,
        duties,
        float(approach),
        max(float(closest), 0.0),
        case.least_approach(*(case.streams[stream] for stream in streams.values()), *filter(None, [utility])),
        case.costs.annual_for(service, area, max(duties.values()), shells or 1),
        service,
        shells,
        series if rules else None,
        {
            period: _sheet(place, solution, inside[period], u[period], needed[period])
            for period, solution in working.items()
        },
    )


def _sides(place: Place, solution: Solution, rejoined: bool) -> tuple[_Side, _Side]:
    duty = float(solution[place.variable("duty")][0])

    def side(kind: Kind) -> _Side:
        heat = -duty if kind == "hot" else duty
        if kind in place.passages:
            inlet = solution.inlet(place.passages[kind])
            return _Side(inlet if rejoined else inlet.part(np.asarray(place.unit.through(place, kind, solution))), heat)
        assert isinstance(place.unit, UtilityUnit)
        utility = place.unit.supplier(place)
        assert utility is not None
        return _Side(None, heat, (utility.supply, float(place.unit.utility_outlet(place, solution)[0])))

    return side("hot"), side("cold")


def _gaps(hot: _Side, cold: _Side, points: int) -> tuple[Floats, Floats]:
    """Shares of the duty from the hot end, with every bend among them, and the temperature differences there."""
    passed = np.unique(np.concatenate([np.linspace(0.0, 1.0, points), hot.bends(), 1 - cold.bends()]))
    return passed, hot.temperatures(passed) - cold.temperatures(1 - passed)


def _mean(hot: _Side, cold: _Side) -> float:
    """For counter flow, zone by zone."""
    passed, gaps = _gaps(hot, cold, 2)
    gaps = np.maximum(gaps, 1e-9)
    return float(1 / (np.diff(passed) / log_mean(gaps[:-1], gaps[1:])).sum())


def _ends(hot: _Side, cold: _Side) -> tuple[float, float, float]:
    """The differences at the hot and the cold end, and the hot side's fall."""
    (hot_in, hot_out), (cold_in, cold_out) = (side.temperatures(np.array([0.0, 1.0])).tolist() for side in (hot, cold))
    return hot_in - cold_out, hot_out - cold_in, hot_in - hot_out


def _coefficient(place: Place, solution: Solution) -> float:
    films = [float(solution[f"{way.stream}.h"][0]) for way in place.passages.values()]
    utility = place.network.case.utility_of(place.name)
    return 1 / sum(1 / h for h in (*films, *([utility.h or math.nan] if utility else [])))


def _sheet(place: Place, solution: Solution, sides: tuple[_Side, _Side], u: float, needed: float) -> DataSheet:
    duty, rates, flows = sides[1].heat, list[float | None](), list[float | None]()
    ends = [side.temperatures(np.array([0.0, 1.0])).tolist() for side in sides]
    for kind, side, (inlet, outlet) in zip(SIDES, sides, ends, strict=True):
        rates.append(duty / abs(outlet - inlet) if abs(outlet - inlet) > 1e-4 else None)
        mass = side.inlet and place.network.mass_per_flow(place.passages[kind].stream)
        flows.append(mass * float(side.inlet.flow[0]) if side.inlet and mass else None)
    opening = place.variable("bypass")
    of_ends, mean = float(log_mean(*np.maximum(_ends(*sides)[:2], 1e-9))), duty / (u * needed)
    bypass = float(solution[opening][0]) if opening in solution else 0.0
    (hot_in, hot_out), (cold_in, cold_out) = ends
    return DataSheet(
        duty,
        hot_in,
        hot_out,
        cold_in,
        cold_out,
        rates[0],
        rates[1],
        flows[0],
        flows[1],
        bypass,
        u,
        of_ends,
        mean / of_ends,
        mean,
        needed,
    )
