"""Pinch targets in words and tables, for the terminal and the report alike."""

from collections.abc import Iterator
from functools import reduce
from operator import add

from hensoc.errors import listing
from hensoc.reports.numbers import number, percent, quantity
from hensoc.reports.page import ReportTable
from hensoc.targeting.problem import TargetingProblem
from hensoc.targeting.target_study import TargetStudy
from hensoc.targeting.targets import PeriodTargets, PinchTemperatures
from hensoc.targeting.utilities import UtilityLoad

_MOST_INTERVALS = 200


def target_answer(study: TargetStudy) -> str:
    targets = study.targets
    mean = ", as a mean over the periods" if len(targets.periods) > 1 else ""
    barred = " and without the forbidden matches" if targets.problem.forbidden else ""
    text = (
        f"{_approach_text(targets.problem)}{barred}, the streams need at least "
        f"{quantity(targets.hot_utility, 'kW')} of heating and {quantity(targets.cold_utility, 'kW')} of cooling{mean}."
    )
    if site := study.site_means:
        heating, cooling = (quantity(site[key], "kW") for key in ("hot_utility", "cold_utility"))
        text += f" That pools the zones. Joined only by their utilities, they need {heating} and {cooling}."
    return text + _cost_text(study)


def _approach_text(problem: TargetingProblem) -> str:
    segments = reduce(add, problem.periods.values())
    sides = [segments.contribution[side] for side in (segments.hot, ~segments.hot) if side.any()]
    ends = dict.fromkeys(number(pick(sides[0]) + pick(sides[-1])) for pick in (min, max))
    approach = f"At a least approach of {' to '.join(ends)} K"
    return f"{approach}, by the streams' own contributions" if problem.own_contributions else approach


def _cost_text(study: TargetStudy) -> str:
    tradeoff, basis = study.tradeoff, ", on assumed data" if study.targets.problem.assumed else ""
    if not tradeoff.points:
        return ""
    span = " to ".join(dict.fromkeys(number(tradeoff.cheapest[end].dtmin, 3) for end in (0, -1)))
    if tradeoff.flat:
        return f" The total annual cost is the same at every approach from {span} K{basis}."
    if tradeoff.at_edge:
        return f" The total annual cost still falls at {span} K, where the range that could be tried ends{basis}."
    return f" The total annual cost is least {'from' if ' ' in span else 'at'} {span} K{basis}."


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
        (name, p.hot_utility, p.cold_utility, p.recovery, pinches_text(study, name), p.area, p.units)
        for name, p in targets.periods.items()
    ]
    header = ("period", "heating, kW", "cooling, kW", "recovery, kW", "pinch, hot / cold", "area, m²", "units")
    chosen = (targets.problem.dtmin, targets.utility_cost, targets.annual_capital_cost, targets.total_annual_cost)
    costs = [("as given", *chosen)] if targets.total_annual_cost is not None else []
    costs += [("cheapest", *best)] if (best := study.tradeoff.best) else []
    return [
        ReportTable(header, energy, "Targets"),
        _utility_table(study),
        _utility_pinch_table(study),
        _soft_table(study),
        *_site_tables(study),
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
            rows.append((name, load_name(study, load), ends, load.duty, load.cost, _remark(load)))
    return ReportTable(
        ("period", "utility", "temperature, °C", "duty, kW", "cost a year", ""), rows, "Utilities at least cost"
    )


def load_name(study: TargetStudy, load: UtilityLoad) -> str:
    raised = study.targets.problem.utilities[load.level.name].raised and not load.level.hot
    return f"{load.level.name}, raised" if raised else load.level.name


def _remark(load: UtilityLoad) -> str:
    utility, remarks = load.level.utility, ["all that there is"] * load.at_limit
    if load.furnace_efficiency is not None:
        remarks.append(f"fuel {quantity(load.purchased, 'kW')}, furnace efficiency {percent(load.furnace_efficiency)}")
    elif load.outlet != utility.target:
        remarks.append(f"more flows, since it cannot reach {quantity(utility.target, '°C')}")
    return "; ".join(remarks) if load.duty else "not needed"


def _utility_pinch_table(study: TargetStudy) -> ReportTable:
    rows = [
        (name, pinch.shifted, pinch_text(pinch), listing(_causes(study, period, pinch.shifted)))
        for name, period in study.targets.periods.items()
        for pinch in period.utility_pinches
    ]
    return ReportTable(("period", "shifted, °C", "hot / cold", "made by"), rows, "Utility pinches")


def _causes(study: TargetStudy, period: PeriodTargets, shifted: float) -> list[str]:
    """The utilities at that temperature, or else the nearest: a pocket moves a pinch away from its utility."""

    def distance(load: UtilityLoad) -> float:
        low, high = sorted(end + load.level.shift for end in (load.level.supply, load.outlet))
        return round(max(low - shifted, shifted - high, 0.0), 3)

    loads = [load for load in period.placement.loads if load.duty]
    return [load_name(study, load) for load in loads if distance(load) == min(map(distance, loads))]


def _soft_table(study: TargetStudy) -> ReportTable:
    periods = study.targets.periods.items()
    rows = [(name, stream, *use) for name, period in periods for stream, use in period.soft_streams.items()]
    return ReportTable(("period", "stream", "used, kW", "of, kW", "leaves at, °C"), rows, "Soft streams")


def _site_tables(study: TargetStudy) -> Iterator[ReportTable]:
    for name, site in study.sites.items():
        pooled, zones = study.targets.periods[name], site.zones.values()
        where = f" in period {name}" if len(study.sites) > 1 else ""
        rows: list[tuple[object, ...]] = [
            (
                zone,
                x.hot_utility,
                x.cold_utility,
                x.recovery,
                listing(map(pinch_text, x.pinches)) or "none",
                x.utility_cost,
            )
            for zone, x in site.zones.items()
        ]
        alone = [sum(getattr(zone, key) for zone in zones) for key in ("hot_utility", "cold_utility", "recovery")]
        rows += [
            ("all zones, each alone", *alone, None, None),
            ("the site, through its utilities", site.hot_utility, site.cold_utility, None, None, site.utility_cost),
            ("all streams pooled", pooled.hot_utility, pooled.cold_utility, pooled.recovery, None, pooled.utility_cost),
        ]
        header = ("zone", "heating, kW", "cooling, kW", "recovery, kW", "pinch, hot / cold", "utilities a year")
        yield ReportTable(header, rows, f"Zones{where}", [len(rows) - 2])
        loads = [
            (zone, load_name(study, load), load.duty, load.cost)
            for zone, own in site.zones.items()
            for load in own.placement.loads
            if load.duty
        ]
        yield ReportTable(("zone", "utility", "duty, kW", "cost a year"), loads, f"Utilities of the zones{where}")
