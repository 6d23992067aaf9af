"""A design as a case: areas and bypass openings come from the simulator's own exchanger model."""

from typing import Any, NamedTuple

import numpy as np

from hensoc.case.loading import case_data, case_from_data
from hensoc.case.quantities import Kind
from hensoc.case.schema import Case
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.state import State, flow
from hensoc.flowsheet.topology import build_topology, handle_of
from hensoc.flowsheet.transfer import exchanger_duty, most_duty, ua_for
from hensoc.flowsheet.units.exchanger import PRESSURE_DROP_EXPONENT, Exchanger
from hensoc.numerics.arrays import Floats
from hensoc.retrofit.layout import forks_on, names_on, units_on
from hensoc.retrofit.model import DutyModel
from hensoc.retrofit.sizing import RetrofitDesign
from hensoc.tolerances import SIZED_WITHIN

_Films = dict[Kind, tuple[float, float]]
"""Each known film's resistance in m² K/kW, at the present case's own flows and at the new one's."""


class Rebuilt(NamedTuple):
    """`added` is in m² for each exchanger that is new or grows. `bypasses` holds the side of each new bypass."""

    case: Case
    added: dict[str, float]
    bypasses: dict[str, Kind]


class _Work(NamedTuple):
    """What one exchanger has to do, with one entry for each period."""

    hot: Inlet
    cold: Inlet
    duty: Floats
    coefficient: Floats
    trifle: float
    """A duty, in kW, that is within the tolerance of the sizing."""


def rebuild(design: RetrofitDesign) -> Rebuilt:
    model = design.models[0]
    plant, case = model.plant, model.plant.case
    data, added, bypasses, opened = case_data(case), {}, {}, {}
    settings = {m.period: dict(zip(m.variables, x.tolist(), strict=True)) for m, x in design.periods}
    own_flows = model.flowsheet.flows_at(settings[model.period])
    for unit, (name, old) in enumerate(model.flowsheet.case.exchangers.items()):
        installed, work = plant.areas.get(name, 0.0), _work(design, unit)
        area = _area(old, work, installed, growing=bool(design.added[unit]))
        full = exchanger_duty(old, work.hot, work.cold, area * work.coefficient)
        spare = full > work.duty * (1 + _negligible_share(work) / 4) + work.trifle
        table = old.model_copy(update={"bypass": old.bypass or (_bypass_side(work) if spare.any() else None)})
        if area > installed:
            added[name] = area - installed
        if table.bypass:
            opened[name] = np.where(spare, work.duty, np.inf)
            if not old.bypass:
                bypasses[name] = table.bypass
        table, films = _at_new_flows(model, name, table, own_flows)
        if area > installed or films or old.duty is not None or tuple(model.streams[unit]) != plant.sides.get(name):
            table = _resized(data, design, unit, table, area, films)
        data.setdefault("exchangers", {})[name] = table.model_dump(exclude_defaults=True)
    _lay_out(data, model, settings[model.period])
    _open_bypasses(data, case, settings, opened)
    _set_handles(data, case, settings)
    return Rebuilt(case_from_data(data, case.source, case.folder), added, bypasses)


def _work(design: RetrofitDesign, unit: int) -> _Work:
    first, solved = design.models[0], [model.balanced(x[None]) for model, x in design.periods]
    inlets = []
    for side in (0, 1):
        each = [balanced.inlet(unit, side) for balanced in solved]
        arrays = (np.concatenate([getattr(x, key) for x in each]) for key in ("flow", "enthalpy", "temperature"))
        inlets.append(Inlet(each[0].medium, *arrays))
    coefficients = _coefficients(design, unit) * [balanced.film_factors[0, unit] for balanced in solved]
    # No area gives more than all of a latent heat, which the sizing may pass by its rounding error.
    duties = np.minimum([x[unit] for x in design.points], np.maximum(most_duty(*inlets), 0.0) * (1 - 1e-9))
    return _Work(inlets[0], inlets[1], duties, coefficients, 1e-5 * first.duty_scale)


def _coefficients(design: RetrofitDesign, unit: int) -> Floats:
    """U in each period, at the flows that the case has now."""
    first = design.models[0]
    hot, cold = first.streams[unit]
    return np.array([first.plant.coefficient(first.units[unit], (hot, cold), model.period) for model in design.models])


def _at_new_flows(model: DutyModel, name: str, table: Exchanger, flows: State) -> tuple[Exchanger, _Films]:
    """Films and pressure drops are stated at a case's own flows, which new split fractions change."""
    place, installed, films, drops = model.flowsheet.places[name], model.plant.areas.get(name), {}, dict[str, float]()
    for side, way in place.passages.items():
        passing = flows[flow(way.inlet)]
        if installed and table.films and (share := getattr(table.films, side)):
            before = share * installed / place.design["ua"]
            films[side] = before, before * (1 + float(table.film_growth(place, side, passing)[0]))
        if drop := getattr(table.pressure_drop, side):
            drops[side] = drop * float(passing[0] / place.design[side]) ** PRESSURE_DROP_EXPONENT
    return table.model_copy(update={"pressure_drop": table.pressure_drop.model_copy(update=drops)}), films


def _open_bypasses(
    data: dict[str, Any], before: Case, settings: dict[str, dict[str, float]], duties: dict[str, Floats]
) -> None:
    """Find the openings that give these duties, with one entry for each period."""
    case = case_from_data(data, before.source, before.folder)
    sheet = Flowsheet(case)
    for index, (period, values) in enumerate(settings.items()):
        solution = sheet.balance(case.all_periods[period].set | values)
        for name, duty in duties.items():
            opening = case.exchangers[name].opening_to_deliver(sheet.places[name], solution, duty[[index]])
            values[f"{name}.bypass"] = float(opening[0])
    for name in duties:
        data["exchangers"][name]["opening"] = next(iter(settings.values()))[f"{name}.bypass"] or None


def _negligible_share(work: _Work) -> Floats:
    return SIZED_WITHIN / np.maximum(work.hot.temperature - work.cold.temperature, SIZED_WITHIN)


def _area(table: Exchanger, work: _Work, installed: float, growing: bool) -> float:
    """NaN when no area will do."""
    full = exchanger_duty(table, work.hot, work.cold, installed * work.coefficient)
    short = work.duty > full + (0.0 if growing else 2 * _negligible_share(work) * full + work.trifle)
    if not short.any():
        return installed
    return float(np.max(ua_for(table, work.hot, work.cold, work.duty) / work.coefficient, where=short, initial=0.0))


def _bypass_side(work: _Work) -> Kind:
    """The side with the smaller capacity rate, where the least flow has to go round."""
    return "hot" if work.hot.rate(-work.duty)[0] <= work.cold.rate(work.duty)[0] else "cold"


def _resized(
    data: dict[str, Any], design: RetrofitDesign, unit: int, table: Exchanger, area: float, films: _Films
) -> Exchanger:
    """State an exchanger by area and clean U. What periods and disturbances say of its UA follows its new size."""
    case, variable = design.models[0].plant.case, f"{design.models[0].units[unit]}.ua"
    coefficients = 1 / (1 / _coefficients(design, unit) + sum(after - before for before, after in films.values()))
    clean = [variable not in case.all_periods[model.period].set for model in design.models]
    usual = int(np.argmax(clean))
    for model, coefficient in zip(design.models, coefficients.tolist(), strict=True):
        if coefficient != coefficients[usual] or variable in case.all_periods[model.period].set:
            data["periods"][model.period].setdefault("set", {})[variable] = area * coefficient
    if variable in case.disturbances and (before := design.models[usual].operation.values[variable]):
        growth = area * float(coefficients[usual]) / before
        data["disturbances"][variable] = [end * growth for end in case.disturbances[variable]]
    u = 1 / float(1 / coefficients[usual] - (table.fouling.resistance(table.fouling.since) if table.fouling else 0.0))
    shares = table.films and table.films.model_copy(update={side: after * u for side, (_, after) in films.items()})
    return table.model_copy(update={"ua": None, "duty": None, "area": area, "u": u, "films": shares})


def _lay_out(data: dict[str, Any], model: DutyModel, values: dict[str, float]) -> None:
    """Write the paths. A target stays with its holder, which a new bypass further down would otherwise take over."""
    case = model.plant.case
    holders = build_topology(case).holders
    for stream, path in model.structure.layout.items():
        table = data["streams"][stream]
        table["path"] = names_on(path)
        holder, before = holders.get(stream), set(units_on(model.plant.layout[stream]))
        table.pop("held_by", None)
        if holder and (holder in units_on(path) or holder not in before):
            table["held_by"] = holder
        for fork in forks_on(path):
            data.setdefault("splits", {}).setdefault(fork.name, {}).update(
                branches={branch: names_on(inner) for branch, inner in zip(fork.branches, fork.paths, strict=True)},
                fractions={branch: values[f"{fork.name}.{branch}"] for branch in fork.branches},
            )


def _set_handles(data: dict[str, Any], before: Case, settings: dict[str, dict[str, float]]) -> None:
    """Give every handle that holds no target its position: as the start value, and in each period."""
    case = case_from_data(data, before.source, before.folder)
    holding = {handle_of(case, unit) for unit in build_topology(case).holders.values()}
    computed = {f"{name}.duty" for name in case.exchangers}
    start = next(iter(settings.values()))
    for table in "heaters", "coolers":
        for name, unit in data.get(table, {}).items():
            if f"{name}.duty" not in holding:
                unit["duty"] = start[f"{name}.duty"]
    for name, period in before.periods.items():
        free = {key: v for key, v in settings[name].items() if key not in computed | holding or key in period.set}
        data["periods"][name].setdefault("set", {}).update(free)
