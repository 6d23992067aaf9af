"""The existing network: its layout, its installed areas, and how it runs in each period."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hensoc.case.loading import case_data, case_from_data
from hensoc.case.quantities import Kind
from hensoc.case.schema import Case
from hensoc.errors import InputError, listing, suggest
from hensoc.flowsheet.features import refuse_features
from hensoc.flowsheet.periods import simulated_periods
from hensoc.flowsheet.physics import transfer_units
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.topology import build_topology
from hensoc.numerics.arrays import Floats
from hensoc.retrofit.layout import Fork, Layout, Path
from hensoc.targeting import assumptions
from hensoc.targeting.problem import checked_dtmin
from hensoc.targeting.profiles import Profile, stream_profile
from hensoc.tolerances import DATA_SHEET_MISS

PORTS = ("hot_in", "hot_out", "cold_in", "cold_out")
MAX_UNITS, MAX_PERIODS = 200, 12
# With no approach at all, every area would be infinite.
_LEAST_APPROACH = 0.01
_HUGE_AREA = 1e9


@dataclass(frozen=True)
class Operation:
    """One period. Each profile ends where the network leaves that stream now.

    Where a real fluid boils or condenses, mean capacity rates give the present duty only with U times a correction.
    """

    weight: float
    values: dict[str, float]
    profiles: dict[str, Profile]
    corrections: dict[str, float]


@dataclass(frozen=True)
class Plant:
    """`period` is the one that is analysed; plans serve them all. `sides` holds each exchanger's two streams."""

    case: Case
    dtmin: float
    period: str
    periods: dict[str, Operation]
    layout: Layout
    sides: dict[str, tuple[str, str]]
    areas: dict[str, float]
    piping_cost: float
    notes: list[str]

    @property
    def present(self) -> Operation:
        return self.periods[self.period]

    def contribution(self, stated: float | None) -> float:
        return self.dtmin / 2 if stated is None else stated

    def approach(self, first: float | None, second: float | None) -> float:
        """The least temperature difference between two streams with these stated contributions."""
        return max(self.contribution(first) + self.contribution(second), _LEAST_APPROACH)

    def coefficient(self, name: str, sides: tuple[str, str], period: str) -> float:
        """U of an exchanger between these streams. A repiped one keeps its wall, its fouling and its other film."""
        operation = self.periods[period]

        def resistance(stream: str) -> float:
            return 1 / (operation.profiles[stream].h or assumptions.STREAM_H)

        if not self.areas.get(name):
            return 1 / sum(map(resistance, sides))
        total = self.areas[name] / max(operation.values[f"{name}.ua"], 1e-12)
        for old, new in zip(self.sides[name], sides, strict=True):
            if old != new:
                total = max(total - resistance(old), 0.0) + resistance(new)
        return 1 / total

    def capital(self, added: Floats) -> Floats:
        """What these areas cost together, each as a new exchanger or shell. Without cost data the area stands in."""
        costs, added = self.case.costs, np.minimum(added, _HUGE_AREA)
        return np.sum((added > 0) * costs.fixed + costs.area * added**costs.exponent if costs else added, axis=-1)


def existing_plant(
    case: Case, dtmin: float | None = None, period: str | None = None, piping_cost: float | None = None
) -> Plant:
    if case.simulator is not None:
        raise case.error(("simulator",), "retrofit changes the network, so it needs the built-in simulator.")
    if period is not None and period not in case.all_periods:
        raise InputError(f"--period: there is no period '{period}'. {suggest(period, case.all_periods)}")
    if piping_cost is not None and not 0 <= piping_cost < math.inf:
        raise InputError(f"--piping-cost must be a number of 0 or more, not {piping_cost:g}.")
    notes = [assumptions.DTMIN_NOTE] if dtmin is None and case.dtmin is None else []
    dtmin = next(value for value in (checked_dtmin(dtmin), case.dtmin, assumptions.DTMIN) if value is not None)
    count = len(case.exchangers) + len(case.utility_units) + sum(not stream.path for stream in case.streams.values())
    if count > MAX_UNITS:
        raise case.error((), f"the network has {count:,} units, and retrofit's limit is {MAX_UNITS}.")
    if len(case.periods) > MAX_PERIODS:
        raise case.error(("periods",), f"there are {len(case.periods):,}, and retrofit's limit is {MAX_PERIODS}.")
    case = _served_by_utilities(case, dtmin, notes)
    total = math.fsum(table.duration for table in case.all_periods.values())
    sides = {name: (way["hot"].stream, way["cold"].stream) for name, way in build_topology(case).exchangers.items()}
    periods = {}
    for name, values in simulated_periods(case).items():
        weight, profiles = case.all_periods[name].duration / total, _present_profiles(case, name, values)
        periods[name] = Operation(weight, values, profiles, _corrections(case, sides, values))
    if free := [name for name, stream in case.streams.items() if stream.target is None]:
        notes.append(f"Without a target, {listing(free)} keep their present outlet temperatures.")
    if without_h := [name for name, stream in case.streams.items() if stream.h is None]:
        who = "every stream" if len(without_h) == len(case.streams) else listing(without_h)
        notes.append(assumptions.film_note(who, assumptions.STREAM_H))
    if case.costs is None:
        notes.append("The case has no [costs], so there is no capital or payback, and plans are ranked by saving.")
        piping_cost = 0.0
    elif piping_cost is None:
        piping_cost = case.costs.fixed
        notes.append(
            f"Assumed that moving an exchanger or adding a split costs {piping_cost:,.0f}, the fixed cost of a unit. "
            "Set it with --piping-cost."
        )
    layout = {name: _path(case, stream.path) for name, stream in case.streams.items()}
    period = period or next(iter(periods))
    return Plant(case, dtmin, period, periods, layout, sides, _installed_areas(case, sides), piping_cost, notes)


def _path(case: Case, names: list[str]) -> Path:
    def fork(name: str) -> Fork:
        split = case.splits[name]
        paths = tuple(_path(case, path) for path in split.branches.values())
        return Fork(name, tuple(split.branches), paths, tuple(b for b in split.branches if b not in split.movable))

    return tuple(fork(name) if name in case.splits else name for name in names)


def _installed_areas(case: Case, sides: dict[str, tuple[str, str]]) -> dict[str, float]:
    variables, areas = Flowsheet(case).variables, {}
    for name, table in case.exchangers.items():
        films = (case.streams[stream].h or assumptions.STREAM_H for stream in sides[name])
        areas[name] = (variables[f"{name}.ua"].value or 0.0) * (1 / table.u if table.u else sum(1 / h for h in films))
    return areas


def _corrections(case: Case, sides: dict[str, tuple[str, str]], values: dict[str, float]) -> dict[str, float]:
    corrections = {}
    for name, table in case.exchangers.items():
        duty, ua = values[f"{name}.duty"], values[f"{name}.ua"]
        if duty > 0 and not values.get(f"{name}.bypass") and any(case.streams[s].fluid for s in sides[name]):
            hot_in, hot_out, cold_in, cold_out = (values[f"{name}.{port}"] for port in PORTS)
            small, large = sorted((max(hot_in - hot_out, 1e-9), max(cold_out - cold_in, 1e-9)))
            units = float(transfer_units(large / (hot_in - cold_in), small / large, table.flow, table.shells))
            corrections[name] = units * duty / large / ua if math.isfinite(units) else 1.0
    return corrections


def _present_profiles(case: Case, period: str, values: dict[str, float]) -> dict[str, Profile]:
    place = ("periods", period) if case.periods else ()
    for name in case.exchangers:
        if values[f"{name}.duty"] < -1e-6:
            raise case.error(place, f"{name} passes heat from its cold stream to its hot one. Check the case.")
    for name, stream in case.streams.items():
        outlet = values[f"{name}.outlet"]
        miss = values[f"{name}.remaining"] if stream.isothermal else outlet - values.get(f"{name}.target", outlet)
        if abs(miss) > DATA_SHEET_MISS:
            raise case.error(
                place,
                f"{name} misses its target by {abs(miss):.3g} {'%' if stream.isothermal else 'K'} as the network is, "
                "so there is no sound state to start from. Correct the target, or give it a heater or cooler.",
            )
    ends = [values[f"{name}.{end}"] for name in case.streams for end in ("supply", "outlet")]
    profiles = {}
    for name, stream in case.streams.items():
        profiles[name] = stream_profile(case, name, period, {name: values[f"{name}.outlet"]})
        if stream.fluid or isinstance(stream.specific_heat, list):
            onward = stream_profile(case, name, period, {name: min(ends) if stream.side == "hot" else max(ends)})
            profiles[name] = replace(profiles[name], onward=onward)
    return profiles


def _served_by_utilities(case: Case, dtmin: float, notes: list[str]) -> Case:
    """Give each stream that passes no unit a heater or cooler, on the cheapest utility that reaches its target."""
    refuse_features(case, "retrofit", "inline units", "from", "removes", "films", "heat_loss", "pressure_drop")
    bare = {name: stream for name, stream in case.streams.items() if not stream.path and stream.target is not None}
    if not bare:
        return case
    data = case_data(case)
    for name, stream in bare.items():
        kind: Kind = "cold" if stream.side == "hot" else "hot"
        table, sign = ("coolers", -1) if kind == "cold" else ("heaters", 1)
        unit = f"{name} {table[:-1]}"
        targets = [period.set.get(f"{name}.target", stream.target or 0.0) for period in case.all_periods.values()]
        ranked = [
            (max(max(sign * (target - utility.supply) for target in targets) + dtmin, 0), utility.price_of_heat, key)
            for key, utility in case.utilities.items()
            if utility.kind == kind
        ]
        source = {"utility": min(ranked)[-1]} if ranked else {"price": assumptions.PRICES[kind]}
        if (
            not ranked
            and (note := f"Assumed {assumptions.PRICES[kind]:g} per kW and year for {kind} utility.") not in notes
        ):
            notes.append(note)
        data.setdefault(table, {})[unit] = source
        data["streams"][name]["path"] = [unit]
    notes.append(f"With no units given for {listing(bare)}, a heater or cooler is taken to serve each.")
    return case_from_data(data, case.source, case.folder)
