"""Heat paths from coolers to heaters, and new matches that join the two directly (Yong 2018, chapter 4)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise, product

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.retrofit.changes import with_new_match
from hensoc.retrofit.layout import Gap, following, gaps_on
from hensoc.retrofit.model import DutyModel

MAX_PATHS = 5000
MAX_DIRECT = 12
"""Direct matches are tried between this many of the largest coolers and of the largest heaters."""
_MAX_STEPS = 100 * MAX_PATHS
# Past this share of what infinite area would give, a shell's area explodes.
_MOST_STRAIN = 0.98
_CHUNK = 500


@dataclass(frozen=True)
class HeatPath:
    """Load moved off a cooler and a heater. The exchangers gain and lose it by turns, starting with a gain.

    `max_shift` (kW) is where the exchanger `limit` stops it; `heat` is that, capped by the cooler's and heater's
    duties, and `limited_by` says which unit sets it. `capital` is None without cost data.
    """

    cooler: str
    heater: str
    exchangers: tuple[str, ...]
    max_shift: float
    limit: str | None
    heat: float
    limited_by: str
    added_area: dict[str, float]
    capital: float | None
    saving: float

    @property
    def payback(self) -> float | None:
        return self.capital / self.saving if self.capital is not None and self.saving > 0 else None


@dataclass(frozen=True)
class DirectMatch:
    """A new exchanger at the inlet (I) or outlet (O) of a cooler on the hot stream (H) and a heater on the cold (C)."""

    placement: str
    path: HeatPath


Route = tuple[str, tuple[str, ...], str]


def heat_paths(model: DutyModel) -> tuple[list[HeatPath], bool]:
    """The paths, best first, and whether they are all there are."""
    routes, complete = _routes(model)
    paths = [path for at in range(0, len(routes), _CHUNK) for path in _evaluate(model, routes[at : at + _CHUNK])]
    return sorted(paths, key=_merit), complete


def direct_matches(model: DutyModel) -> list[DirectMatch]:
    """For each cooler and heater, the four placements of a new match; those that can recover nothing are left out."""
    case, layout, matches = model.plant.case, model.structure.layout, []
    sides = dict(zip(model.units, model.streams, strict=True))
    working = [name for name in case.utility_units if model.operation.values[f"{name}.duty"] > 0]
    coolers = [name for name in working if name in case.coolers and sides[name][0]]
    heaters = [name for name in working if name in case.heaters and sides[name][1]]

    def beside(stream: str, unit: str, end: str) -> Gap:
        gap = next(gap for gap in gaps_on(layout[stream]) if following(layout[stream], gap)[:1] == (unit,))
        return Gap(gap.route, gap.index + (end == "O"))

    def largest(names: list[str]) -> list[str]:
        return sorted(names, key=lambda name: -model.operation.values[f"{name}.duty"])[:MAX_DIRECT]

    for cooler, heater, hot_end, cold_end in product(largest(coolers), largest(heaters), "IO", "IO"):
        hot, cold = sides[cooler][0], sides[heater][1]
        structure = with_new_match(model, hot, beside(hot, cooler, hot_end), cold, beside(cold, heater, cold_end))
        changed = model.changed(structure)
        (path,) = _evaluate(changed, [(cooler, tuple(structure.new_exchangers), heater)])
        if path.heat:
            matches.append(DirectMatch(f"H{hot_end}C{cold_end}", path))
    return sorted(matches, key=lambda match: _merit(match.path))


def shift_of(model: DutyModel, route: Route, rows: Floats) -> Floats:
    """The change of every variable for each kW less of heating. `rows` are the model's balances."""
    cooler, exchangers, heater = route
    units = [model.units.index(name) for name in (heater, *reversed(exchangers), cooler)]
    shift, change, side, streams = np.zeros(len(model.variables)), -1.0, 1, list(model.structure.layout)
    shift[units[0]] = change
    for unit, following_unit in pairwise(units):
        row = rows[streams.index(model.streams[unit][side])]
        change, side = -change * round(row[unit] / row[following_unit], 9), 1 - side
        shift[following_unit] += change
    return shift


def _merit(path: HeatPath) -> tuple[bool, float, float, int]:
    return not path.heat, np.inf if path.payback is None else path.payback, -round(path.saving, 6), len(path.exchangers)


def _routes(model: DutyModel) -> tuple[list[Route], bool]:
    """Shorter routes first. Those that pass a stream twice come last, and are the first to go past the limit."""
    case = model.plant.case
    sides = dict(zip(model.units, model.streams, strict=True))
    links: dict[str, list[tuple[str, str]]] = {stream: [] for stream in case.streams}
    for name in model.exchangers:
        hot, cold = sides[name]
        links[hot].append((name, cold))
        links[cold].append((name, hot))
    heaters = {stream: [name for name in case.heaters if sides[name][1] == stream] for stream in case.streams}
    steps = 0

    def walk(revisit: bool) -> Iterator[Route]:
        nonlocal steps
        trails: list[tuple[str, tuple[str, ...], tuple[str, ...]]]
        trails = [(name, (), (sides[name][0],)) for name in case.coolers if sides[name][0]]
        while trails:
            longer = {}
            for cooler, passed, streams in trails:
                for name, stream in links[streams[-1]]:
                    if name in passed or (stream in streams and not revisit):
                        continue
                    if (steps := steps + 1) > _MAX_STEPS:
                        return
                    trail = (*passed, name)
                    # The order in which the same exchangers gain and lose makes no difference.
                    key = cooler, frozenset(trail[::2]), frozenset(trail[1::2])
                    if key not in longer:
                        longer[key] = cooler, trail, (*streams, stream)
                        if revisit == (len({*streams, stream}) <= len(streams)):
                            yield from ((cooler, trail, heater) for heater in heaters[stream])
            trails = list(longer.values())

    found: dict[object, Route] = {}
    for route in islice((route for revisit in (False, True) for route in walk(revisit)), 2 * MAX_PATHS + 1):
        found.setdefault((route[0], frozenset(route[1][::2]), frozenset(route[1][1::2]), route[2]), route)
    return list(found.values())[:MAX_PATHS], steps <= _MAX_STEPS and len(found) <= MAX_PATHS


def _evaluate(model: DutyModel, routes: list[Route]) -> Iterator[HeatPath]:
    plant, count = model.plant, len(model.exchangers)
    start = model.point(model.operation.values)
    rows = model.balance_rows(start)
    shifts = np.array([shift_of(model, route, rows) for route in routes])
    most_strain = np.maximum(model.strains(start[None]), _MOST_STRAIN)
    owners = np.array([unit for unit, _ in model.constraints], dtype=int)

    def slack(heat: Floats) -> Floats:
        """For each route and unit, the worst of its approaches, its duty and its strain."""
        x = start + heat[:, None] * shifts
        worst = (np.minimum(x - model.lower, model.upper - x) / model.scale)[:, : len(model.units)]
        np.minimum.at(worst.T, owners, model.margins(x, model.temperatures(x)).T)
        if model.has_shells:
            worst[:, :count] = np.minimum(worst[:, :count], most_strain - model.strains(x))
        return worst + 1e-11

    def reach(units: int) -> tuple[Floats, list[str | None]]:
        """How far each route goes before one of the first `units` units stops it, and which."""
        low, high = np.zeros(len(routes)), np.full(len(routes), 100 * model.duty_scale * len(model.units))
        endless = slack(high)[:, :units].min(axis=1) >= 0
        for _ in range(48):
            middle = (low + high) / 2
            holds = slack(middle)[:, :units].min(axis=1) >= 0
            low, high = np.where(holds, middle, low), np.where(holds, high, middle)
        stoppers = slack(high)[:, :units].argmin(axis=1).tolist()
        names = [None if free else model.units[unit] for unit, free in zip(stoppers, endless.tolist(), strict=True)]
        return np.where(endless, np.inf, np.where(low > 1e-7 * model.duty_scale, low, 0.0)), names

    (max_shifts, limits), (heats, stoppers) = reach(count), reach(len(model.units))
    moved = start + heats[:, None] * shifts
    added, savings = model.added_areas(moved), model.savings(moved) - model.savings(start[None])
    for index, (cooler, exchangers, heater) in enumerate(routes):
        heat = float(f"{heats[index]:.9g}")
        areas = {
            name: area for name, area in zip(model.exchangers, added[index].tolist(), strict=True) if area and heat
        }
        yield HeatPath(
            cooler,
            heater,
            exchangers,
            float(f"{max_shifts[index]:.9g}"),
            limits[index],
            heat,
            stoppers[index] or cooler,
            areas,
            float(plant.capital(np.array([*areas.values()]))) if plant.case.costs else None,
            float(f"{savings[index]:.9g}") + 0.0,
        )
