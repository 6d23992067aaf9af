"""A design as a case: areas and bypass openings come from the simulator's own exchanger model."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hensoc.case.loading import case_data, case_from_data
from hensoc.case.quantities import Kind
from hensoc.case.schema import Case
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.media import Medium
from hensoc.flowsheet.substances import flow_of, medium_of
from hensoc.flowsheet.topology import build_topology, handle_of
from hensoc.flowsheet.transfer import exchanger_duty, most_duty, ua_for
from hensoc.flowsheet.units.exchanger import Exchanger
from hensoc.numerics.arrays import Floats
from hensoc.retrofit.layout import Fork, Path, forks_on, units_on
from hensoc.retrofit.model import COLD_IN, HOT_IN, DutyModel
from hensoc.retrofit.sizing import RetrofitDesign
from hensoc.tolerances import SIZED_WITHIN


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
    data, added, bypasses = case_data(case), {}, {}
    media = {name: medium_of(case, name) for name in case.streams}
    settings = {m.period: dict(zip(m.variables, x.tolist(), strict=True)) for m, x in design.periods}
    for unit, name in enumerate(model.exchangers):
        old, installed = case.exchangers.get(name, Exchanger()), plant.areas.get(name, 0.0)
        work = _work(design, unit, media)
        area = _area(old, work, installed, growing=bool(design.added[unit]))
        ua = area * work.coefficient
        full = exchanger_duty(old, work.hot, work.cold, ua)
        spare = full > work.duty * (1 + _negligible_share(work) / 4) + work.trifle
        table = old.model_copy(update={"bypass": old.bypass or (_bypass_side(work) if spare.any() else None)})
        if area > installed:
            added[name] = area - installed
        if table.bypass:
            openings = np.where(spare, table.opening_for(work.hot, work.cold, ua, work.duty), 0.0)
            for period, opening in zip(settings, openings.tolist(), strict=True):
                settings[period][f"{name}.bypass"] = opening
            if not old.bypass:
                bypasses[name] = table.bypass
            table = table.model_copy(update={"opening": float(openings[0]) or None})
        if area > installed or old.duty is not None or tuple(model.streams[unit]) != plant.sides.get(name):
            table = _resized(data, design, name, table, area, work.coefficient)
        data.setdefault("exchangers", {})[name] = table.model_dump(exclude_defaults=True)
    _lay_out(data, model, settings[model.period])
    _set_handles(data, case, settings)
    return Rebuilt(case_from_data(data, case.source, case.folder), added, bypasses)


def _work(design: RetrofitDesign, unit: int, media: dict[str, Medium]) -> _Work:
    first = design.models[0]
    case, inlets = first.plant.case, []
    for side, (stream, port) in enumerate(zip(first.streams[unit], (HOT_IN, COLD_IN), strict=True)):
        medium, table = media[stream], case.streams[stream]
        size, supply = (
            np.array([model.operation.values[variable] for model in design.models])
            for variable in (flow_of(case, stream).name, f"{stream}.supply")
        )
        heat = np.array([model.heats(x[None])[0, unit, port] for model, x in design.periods])
        share = np.array([model.side_shares(x[None])[0, unit, side] for model, x in design.periods])
        size = np.maximum(size, 1e-30)
        start = np.full(len(size), 1.0 - side) if table.isothermal else medium.enthalpy(supply)
        enthalpy = start + (heat if side else -heat) / size
        inlets.append(
            Inlet(medium, size * share, enthalpy, supply if table.isothermal else medium.temperature(enthalpy))
        )
    hot, cold = first.streams[unit]
    coefficients = [first.plant.coefficient(first.units[unit], (hot, cold), model.period) for model in design.models]
    duties = np.array([x[unit] for x in design.points])
    # No area gives more than all of a latent heat, which the sizing may pass by its rounding error.
    duties = np.minimum(duties, np.maximum(most_duty(*inlets), 0.0) * (1 - 1e-9))
    return _Work(inlets[0], inlets[1], duties, np.array(coefficients), 1e-5 * first.duty_scale)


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
    data: dict[str, Any], design: RetrofitDesign, name: str, table: Exchanger, area: float, coefficients: Floats
) -> Exchanger:
    """State an exchanger by area and U. What periods and disturbances say of its UA follows its new size."""
    case, variable = design.models[0].plant.case, f"{name}.ua"
    clean = [variable not in case.all_periods[model.period].set for model in design.models]
    usual = int(np.argmax(clean))
    for model, coefficient in zip(design.models, coefficients.tolist(), strict=True):
        if coefficient != coefficients[usual] or variable in case.all_periods[model.period].set:
            data["periods"][model.period].setdefault("set", {})[variable] = area * coefficient
    if variable in case.disturbances and (before := design.models[usual].operation.values[variable]):
        growth = area * float(coefficients[usual]) / before
        data["disturbances"][variable] = [end * growth for end in case.disturbances[variable]]
    return table.model_copy(update={"ua": None, "duty": None, "area": area, "u": float(coefficients[usual])})


def _lay_out(data: dict[str, Any], model: DutyModel, values: dict[str, float]) -> None:
    """Write the paths. A target stays with its holder, which a new bypass further down would otherwise take over."""
    case = model.plant.case
    holders = build_topology(case).holders
    for stream, path in model.structure.layout.items():
        table = data["streams"][stream]
        table["path"] = list(_names(path))
        holder, before = holders.get(stream), set(units_on(model.plant.layout[stream]))
        table.pop("held_by", None)
        if holder and (holder in units_on(path) or holder not in before):
            table["held_by"] = holder
        for fork in forks_on(path):
            data.setdefault("splits", {}).setdefault(fork.name, {}).update(
                branches={branch: list(_names(inner)) for branch, inner in zip(fork.branches, fork.paths, strict=True)},
                fractions={branch: values[f"{fork.name}.{branch}"] for branch in fork.branches},
            )


def _names(path: Path) -> Iterator[str]:
    return (item.name if isinstance(item, Fork) else item for item in path)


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
