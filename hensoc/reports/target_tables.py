"""Pinch targets in words and tables, for the terminal and the report alike."""

from hensoc.errors import listing
from hensoc.reports.numbers import number, percent, quantity
from hensoc.reports.page import ReportTable
from hensoc.targeting.target_study import TargetStudy
from hensoc.targeting.targets import PeriodTargets, PinchTemperatures

_MOST_INTERVALS = 200


def target_answer(study: TargetStudy) -> str:
    targets = study.targets
    mean = ", as a mean over the periods" if len(targets.periods) > 1 else ""
    text = (
        f"At a least approach of {quantity(targets.problem.dtmin, 'K')}, the streams need at least "
        f"{quantity(targets.hot_utility, 'kW')} of heating and {quantity(targets.cold_utility, 'kW')} of cooling{mean}."
    )
    if best := study.tradeoff.best:
        basis = ", on assumed data" if targets.problem.assumed else ""
        text += f" The total annual cost is least at {quantity(best.dtmin, 'K', 3)}{basis}."
    return text


def pinch_text(pinch: PinchTemperatures) -> str:
    if pinch.hot is None or pinch.cold is None:
        return f"{number(pinch.shifted)} °C shifted"
    return f"{number(pinch.hot)} / {number(pinch.cold)} °C"


def pinches_text(study: TargetStudy, name: str) -> str:
    """A period's pinches, and whether it is a threshold problem."""
    period, limit = study.targets.periods[name], study.thresholds.get(name)
    text = listing(map(pinch_text, period.pinches)) or "none"
    if not period.threshold:
        return text
    return f"{text}; a threshold problem" + ("" if limit is None else f" up to {quantity(limit, 'K', 4)}")


def summary_tables(study: TargetStudy) -> list[ReportTable]:
    targets = study.targets
    energy = [
        (name, p.hot_utility, p.cold_utility, p.cascade.recovery, pinches_text(study, name), p.area, p.units)
        for name, p in targets.periods.items()
    ]
    header = ("period", "heating, kW", "cooling, kW", "recovery, kW", "pinch, hot / cold", "area, m²", "units")
    chosen = (targets.problem.dtmin, targets.utility_cost, targets.annual_capital_cost, targets.total_annual_cost)
    costs = [("as given", *chosen)] if targets.total_annual_cost is not None else []
    costs += [("cheapest", *best)] if (best := study.tradeoff.best) else []
    return [
        ReportTable(header, energy, "Targets"),
        _utility_table(study),
        ReportTable(("", "ΔTmin, K", "utilities", "capital", "total"), costs, "Cost a year"),
    ]


def problem_table(name: str, period: PeriodTargets) -> ReportTable:
    intervals = period.cascade.intervals
    cut = f", the first {_MOST_INTERVALS} of {len(intervals):,} intervals" if len(intervals) > _MOST_INTERVALS else ""
    rows = [[round(value, 7) for value in interval] for interval in intervals[:_MOST_INTERVALS]]
    dry = [index for index, interval in enumerate(intervals[:-1][:_MOST_INTERVALS]) if not interval.heat_out]
    header = ("from, shifted °C", "to, shifted °C", "surplus, kW", "heat in, kW", "heat out, kW")
    return ReportTable(header, rows, f"Problem table ({name}{cut})", dry)


def _utility_table(study: TargetStudy) -> ReportTable:
    rows = []
    for name, period in study.targets.periods.items():
        for load in period.placement.loads:
            ends = " to ".join(dict.fromkeys(number(end, 5) for end in (load.level.supply, load.outlet)))
            remark = "" if load.duty else "not needed"
            if load.furnace_efficiency is not None:
                remark = f"fuel {quantity(load.purchased, 'kW')}, furnace efficiency {percent(load.furnace_efficiency)}"
            rows.append((name, load.level.name, ends, load.duty, load.cost, remark))
    return ReportTable(
        ("period", "utility", "temperature, °C", "duty, kW", "cost a year", ""), rows, "Utilities at least cost"
    )
