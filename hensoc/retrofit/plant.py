"""The existing network: its layout, its installed areas, and how it runs in each period."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hensoc.case.loading import case_data, case_from_data
from hensoc.case.quantities import Kind
from hensoc.case.schema import Case
from hensoc.errors import InputError, listing, suggest
from hensoc.flowsheet.periods import simulated_periods, solution_at
from hensoc.flowsheet.physics import transfer_units
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.state import State
from hensoc.numerics.arrays import Floats
from hensoc.retrofit.layout import Fork, Layout, Path
from hensoc.targeting import assumptions
from hensoc.targeting.case_streams import legs_of, refuse_drums_in_branches
from hensoc.targeting.problem import checked_dtmin
from hensoc.targeting.profiles import Profile
from hensoc.tolerances import DATA_SHEET_MISS

PORTS = ("hot_in", "hot_out", "cold_in", "cold_out")
MAX_UNITS, MAX_PERIODS = 200, 12
# With no approach at all, every area would be infinite.
_LEAST_APPROACH = 0.01
_HUGE_AREA = 1e9


@dataclass(frozen=True)
class Operation:
    """One period. A desalter or flash divides its stream into legs, and the last ends where the network leaves it now.

    Where a real fluid boils or condenses, mean capacity rates give the present duty only with U times a correction.
    """

    weight: float
    values: dict[str, float]
    legs: dict[str, list[Profile]]
    corrections: dict[str, float]
    given: dict[str, float]
    """Its inputs. A stream that is shut has a flow among them, and no duty."""
    rows: dict[tuple[str, Path], Any] = field(default_factory=dict)
    """The balances of each stream on each path that has been tried."""
    _batches: dict[int, State] = field(default_factory=dict)

    def duty(self, stream: str) -> float:
        return sum(leg.duty for leg in self.legs[stream])

    def slope(self, stream: str) -> float:
        """K/kW, from its supply to its outlet."""
        duty = self.duty(stream)
        return abs(self.values[f"{stream}.outlet"] - self.values[f"{stream}.supply"]) / duty if duty else 0.0

    def film_resistance(self, stream: str) -> float:
        return 1 / (self.values.get(f"{stream}.h") or assumptions.STREAM_H)

    def inputs(self, size: int) -> State:
        """`given`, for a batch."""
        if size not in self._batches:
            self._batches[size] = {name: np.broadcast_to(value, size) for name, value in self.given.items()}
        return self._batches[size]


@dataclass(frozen=True)
class Plant:
    """`period` is the one that is analysed; plans serve them all. `sides` holds each exchanger's two streams."""

    case: Case
    flowsheet: Flowsheet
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
        resistance = operation.film_resistance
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
        return np.sum((added > 0) * costs.capital(added) if costs else added, axis=-1)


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
    sheet = Flowsheet(case)
    sides = {name: (way["hot"].stream, way["cold"].stream) for name, way in sheet.topology.exchangers.items()}
    periods = {}
    for name, values in simulated_periods(case, sheet).items():
        weight, legs = case.all_periods[name].duration / total, _present_legs(sheet, name, values)
        given = {key: values[key] for key, variable in sheet.variables.items() if variable.role != "output"}
        given |= {feed.size.name: 1.0 for feed in sheet.feeds.values() if given.get(feed.size.name) == 0}
        periods[name] = Operation(weight, values, legs, _corrections(sheet, sides, values), given)
    notes += _what_is_left_out(case)
    if free := [name for name, stream in case.streams.items() if not stream.has_target]:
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
    return Plant(case, sheet, dtmin, period, periods, layout, sides, _installed_areas(sheet, sides), piping_cost, notes)


def _path(case: Case, names: list[str]) -> Path:
    def fork(name: str) -> Fork:
        split = case.splits[name]
        paths = tuple(_path(case, path) for path in split.branches.values())
        return Fork(name, tuple(split.branches), paths, tuple(b for b in split.branches if b not in split.movable))

    return tuple(fork(name) if name in case.splits else name for name in names)


def _what_is_left_out(case: Case) -> Iterator[str]:
    if any(unit.pressure_drop.hot or unit.pressure_drop.cold for unit in case.exchangers.values()):
        yield "Pressure drops follow the flows, but new area is taken to add none. Check the pumps."
    if case.synthesis is not None:
        yield "The rules under [synthesis] are not applied to a retrofit."
    if own := [key for key in ("heaters", "coolers", "furnaces", "shells") if getattr(case.costs, key, None)]:
        yield f"Retrofit costs all area by the main law of [costs], without {listing(own)}."


def _installed_areas(sheet: Flowsheet, sides: dict[str, tuple[str, str]]) -> dict[str, float]:
    case, areas = sheet.case, {}
    for name, table in case.exchangers.items():
        films = (case.streams[stream].h or assumptions.STREAM_H for stream in sides[name])
        resistance = 1 / table.u if table.u else sum(1 / h for h in films)
        areas[name] = table.surface or (sheet.variables[f"{name}.ua"].value or 0.0) * resistance
    return areas


def _corrections(sheet: Flowsheet, sides: dict[str, tuple[str, str]], values: dict[str, float]) -> dict[str, float]:
    corrections = {}
    for name, table in sheet.case.exchangers.items():
        duty, ua = values[f"{name}.duty"], values[f"{name}.effective_ua"]
        if duty > 0 and not values.get(f"{name}.bypass") and any(sheet.media[s].zoned for s in sides[name]):
            hot_in, hot_out, cold_in, cold_out = (values[f"{name}.{port}"] for port in PORTS)
            small, large = sorted((max(hot_in - hot_out, 1e-9), max(cold_out - cold_in, 1e-9)))
            units = float(transfer_units(large / (hot_in - cold_in), small / large, table.flow, table.shells))
            corrections[name] = units * duty / large / ua if math.isfinite(units) else 1.0
    return corrections


def _present_legs(sheet: Flowsheet, period: str, values: dict[str, float]) -> dict[str, list[Profile]]:
    case = sheet.case
    place = ("periods", period) if case.periods else ()
    for name in case.exchangers:
        if values[f"{name}.duty"] < -1e-6:
            raise case.error(place, f"{name} passes heat from its cold stream to its hot one. Check the case.")
    for name, stream in case.streams.items():
        outlet = values[f"{name}.outlet"]
        miss = values[f"{name}.remaining"] if stream.ends_latent else outlet - values.get(f"{name}.target", outlet)
        if stream.has_target and abs(miss) > DATA_SHEET_MISS:
            raise case.error(
                place,
                f"{name} misses its target by {abs(miss):.3g} {'%' if stream.ends_latent else 'K'} as the network is, "
                "so there is no sound state to start from. Correct the target, or give it a heater or cooler.",
            )
    refuse_drums_in_branches(case, sheet.topology, "retrofit")
    solution = solution_at(sheet, values)
    return {name: [*legs_of(solution, name, to_target=False)] for name in case.streams}


def _served_by_utilities(case: Case, dtmin: float, notes: list[str]) -> Case:
    """Give each stream that passes no unit a heater or cooler, on the cheapest utility that reaches its target."""
    bare = {
        name: stream
        for name, stream in case.streams.items()
        if not stream.path and stream.target is not None and not stream.soft
    }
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
