"""A retrofit study in words and tables, for the terminal and the report alike."""

from collections.abc import Sequence

from hensoc.reports.numbers import number, quantity
from hensoc.reports.page import ReportTable
from hensoc.reports.target_tables import pinch_text
from hensoc.retrofit.model import present_model
from hensoc.retrofit.paths import HeatPath
from hensoc.retrofit.plans import Plan
from hensoc.retrofit.retrofit_study import RetrofitStudy
from hensoc.retrofit.waste_heat.utility_raising import Arrangement, WasteHeat

_MONEY = ("capital", "saving a year", "payback, years")


def retrofit_answer(study: RetrofitStudy) -> str:
    diagnosis, richest = study.diagnosis, study.most_profitable
    text = (
        f"The heaters take {_kw(diagnosis.heating)}, and the target is {_kw(diagnosis.heating_target)}. "
        f"Without a change of layout, at most {_kw(diagnosis.max_extra_recovery)} more can be recovered."
    )
    if richest is None:
        return text
    if study.plans[0].payback is None:
        return f"{text} Plan 1 {_achievement(study.plans[0])}."
    text += f" Plan 1 pays back soonest: it {_achievement(study.plans[0])}."
    return text + (f" Plan {richest + 1} earns most: it {_achievement(study.plans[richest])}." if richest else "")


def exchanger_table(study: RetrofitStudy) -> ReportTable:
    plant, diagnosis = study.plant, study.diagnosis
    model = present_model(plant, plant.period)
    x = model.point(plant.present.values)
    ends = model.end_differences(model.temperatures(x[None]))[0].round(2).tolist()
    crossings = [crossing.heat for crossing in diagnosis.cross_pinch]
    rows: list[Sequence[object]] = []
    for unit, name in enumerate(model.units):
        differences = ends[unit] if model.limited[unit] else (None, None)
        pinched = ", ".join(end.place for end in diagnosis.network_pinch if end.unit == name)
        duty, area = round(float(x[unit]), 4), _rounded(plant.areas.get(name))
        rows.append((name, *model.streams[unit], duty, area, *differences, *(c[name] for c in crossings), pinched))
    mixers = dict.fromkeys(name for heat in crossings for name in heat if heat[name] and name not in model.units)
    rows += [(name, *[None] * 6, *(heat[name] for heat in crossings), "") for name in mixers]
    across = (f"across {pinch_text(crossing.pinch)}, kW" for crossing in diagnosis.cross_pinch)
    header = ("unit", "hot", "cold", "duty, kW", "area, m²", "hot end, K", "cold end, K", *across, "network pinch")
    return ReportTable(header, rows, "Units", [index for index, row in enumerate(rows) if row[-1]])


def path_table(study: RetrofitStudy, most: int) -> ReportTable:
    rows = [(_route(path), _limit(path), *_outcome(path)) for path in study.paths[:most]]
    header = ("path", "exchangers allow, kW", "heat, kW", "limited by", "added area, m²", *_MONEY)
    return ReportTable(header, rows, "Heat paths" + _cut(len(study.paths), most))


def path_columns(paths: Sequence[HeatPath]) -> dict[str, list[object]]:
    """The paths for a spreadsheet, where a cell holds a number or a name and never both."""
    outcome = ("heat (kW)", "limited by", "added area (m²)", "capital", "saving a year", "payback (years)")
    header = ("path", "exchangers allow (kW)", "limiting exchanger", *outcome)
    rows = [(_route(p), _rounded(p.max_shift) if p.limit else None, p.limit, *_outcome(p)) for p in paths]
    return {heading: [row[index] for row in rows] for index, heading in enumerate(header)}


def direct_match_table(study: RetrofitStudy, most: int) -> ReportTable:
    rows = [(m.path.cooler, m.path.heater, m.placement, *_outcome(m.path)) for m in study.direct_matches[:most]]
    header = ("cooler", "heater", "placement", "heat, kW", "limited by", "added area, m²", *_MONEY)
    return ReportTable(
        header, rows, "One new match beside a cooler and a heater" + _cut(len(study.direct_matches), most)
    )


def plan_table(study: RetrofitStudy) -> ReportTable:
    rows = [
        (rank, len(p.changes), *map(_rounded, (p.heat, sum(p.added_area.values()))), *_money(p), _whole(p.net_saving))
        for rank, p in enumerate(study.plans, 1)
    ]
    header = ("plan", "changes", "heat, kW", "added area, m²", *_MONEY, "net saving a year")
    return ReportTable(header, rows, "Plans", [] if study.most_profitable is None else [study.most_profitable])


def waste_heat_answer(made: WasteHeat) -> str:
    product = made.product
    what = (
        f"from {number(product.supply)} to {number(product.target)}" if product.rise else f"at {number(product.target)}"
    )
    return (
        f"The coolers can make at most {_kw(made.limit)} of utility {what} °C, at a least approach of {made.dtmin:g} K."
    )


def waste_heat_table(made: WasteHeat) -> ReportTable:
    rows = [
        (
            each.kind,
            arrangement_text(each),
            _rounded(each.heat),
            _rounded(made.water_flow(each.heat), 2),
            _rounded(sum(each.areas.values())),
            *map(_whole, (each.capital, each.revenue, each.cooling_saved)),
            _rounded(each.payback, 2),
        )
        for each in made.arrangements
    ]
    header = ("arrangement", "at the coolers", "heat, kW", "as water, kg/s", "area, m²", "capital")
    return ReportTable((*header, "revenue a year", "cooling saved", _MONEY[-1]), rows, "Utility from waste heat")


def arrangement_text(arrangement: Arrangement) -> str:
    return ", then ".join(" beside ".join(stage) for stage in arrangement.stages)


def _achievement(plan: Plan) -> str:
    text = f"saves {_kw(plan.heat)} of heating"
    return text if plan.payback is None else f"{text} with a payback of {number(plan.payback, 2)} years"


def _route(path: HeatPath) -> str:
    return " → ".join((path.cooler, *path.exchangers, path.heater))


def _limit(path: HeatPath) -> str:
    return "no limit" if path.limit is None else f"{number(round(path.max_shift, 1))} ({path.limit})"


def _outcome(path: HeatPath) -> tuple[object, ...]:
    return _rounded(path.heat), path.limited_by, _rounded(sum(path.added_area.values())), *_money(path)


def _money(measure: HeatPath | Plan) -> tuple[float | None, ...]:
    return _whole(measure.capital), _whole(measure.saving), _rounded(measure.payback, 2)


def _cut(count: int, most: int) -> str:
    return f" (the best {most} of {count:,})" if count > most else ""


def _kw(heat: float) -> str:
    return quantity(round(heat, 4), "kW", 5)


def _whole(value: float | None) -> float | None:
    return _rounded(value, 0)


def _rounded(value: float | None, decimals: int = 1) -> float | None:
    """A small number keeps two significant figures."""
    if value is None:
        return None
    return float(round(value, decimals) if abs(value) >= 10 ** (1 - decimals) else f"{value:.2g}")
