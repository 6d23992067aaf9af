"""A cleaning study as sentences, tables and JSON."""

from typing import Any

from hensoc.fouling.cleaning_study import CleaningPlan, CleaningStudy, PricedSchedule
from hensoc.fouling.ranking import Gain, RankedCleaning
from hensoc.fouling.train import FoulingTrain
from hensoc.json_data import to_data
from hensoc.reports.numbers import number, quantity
from hensoc.reports.page import ReportTable


def money(study: CleaningStudy, amount: float) -> str:
    return quantity(round(amount), study.train.worth.currency)


def _measures(train: FoulingTrain, gain: Gain) -> dict[str, float]:
    """A gain in every unit that the case allows."""
    variables = train.connector.description.variables
    known = {
        "kW": gain.kilowatts,
        f"{train.worth.currency} a year".strip(): gain.money,
        "t of CO₂ a year": gain.co2,
        **{f"{variables[name].unit} of {name}": rise for name, rise in gain.throughput.items()},
    }
    return {unit: x for unit, x in known.items() if x is not None} or {train.problem.loss_unit: gain.objective}


def gain_in_words(train: FoulingTrain, gain: Gain) -> str:
    return ", ".join(quantity(_estimate(x), unit) for unit, x in _measures(train, gain).items() if x)


def _estimate(value: float) -> float:
    return float(f"{value:.3g}")


def cleaning_answer(study: CleaningStudy) -> str:
    train, first, plan = study.train, study.ranking[0], study.plan
    sentences = ["Fouling costs nothing today."]
    if study.fouling_cost.objective > 0:
        sentences = [f"Fouling costs {gain_in_words(train, study.fouling_cost)}."]
    if first.gain.objective > 0:
        sentences.append(f"Cleaning {first.exchanger} would gain most: {gain_in_words(train, first.gain)}.")
    if plan:
        count, horizon = sum(map(len, plan.best.cleanings.values())), f"{plan.rules.periods} periods"
        found = "The cheapest schedule" if plan.proved else "The cheapest schedule found"
        sentences.append(
            f"{found} has {count} cleaning{'s' * (count != 1)} in {horizon} and costs "
            f"{money(study, plan.best.total_cost)}, against {money(study, plan.never.total_cost)} with none"
            f"{', which passes a limit' * bool(plan.never.passes)}."
            if count
            else f"No cleaning that is possible pays within {horizon}, in which fouling costs "
            f"{money(study, plan.never.total_cost)}."
        )
    return " ".join(sentences)


def ranking_table(train: FoulingTrain, ranking: list[RankedCleaning]) -> ReportTable:
    def remark(entry: RankedCleaning) -> str | None:
        if not entry.can_bypass:
            return "has no bypass"
        return f"passes the limit on {', '.join(entry.passes)}" if entry.passes else None

    rows: list[dict[str, Any]] = [
        {"exchanger": entry.exchanger}
        | _measures(train, entry.gain)
        | {
            "payback, days": entry.payback_days,
            "kW lost while out": entry.outage_kilowatts,
            f"{train.worth.currency} lost while out".strip(): entry.outage_cost,
            "its outage": remark(entry),
        }
        for entry in ranking
    ]
    header = [key for key in rows[0] if any(row[key] is not None for row in rows)]
    cells = [[_estimate(x) if isinstance(x := row[key], float) else x for key in header] for row in rows]
    return ReportTable(header, cells, "What cleaning each exchanger today gains in the whole network")


def schedule_table(plan: CleaningPlan) -> ReportTable:
    rows = [(name, ", ".join(map(str, periods)) or "none") for name, periods in plan.best.cleanings.items()]
    caption = f"The schedule, in periods of {number(plan.rules.period)} h"
    if plan.rules.turnaround.any():
        caption += f". The turnaround cleans all before period {plan.rules.turnaround.argmax() + 1}"
    return ReportTable(("exchanger", "cleaned in period"), rows, caption)


def comparison_table(study: CleaningStudy, plan: CleaningPlan) -> ReportTable:
    def row(name: str, each: PricedSchedule) -> tuple[Any, ...]:
        passes = "; ".join(f"{variable} from period {periods[0]}" for variable, periods in each.passes.items())
        costs = each.cleaning_cost, each.total_cost - each.cleaning_cost, each.total_cost
        return name, sum(map(len, each.cleanings.values())), *map(round, costs), passes or "none"

    rows = [
        row("this schedule", plan.best),
        row(f"the best fixed interval, {plan.interval} periods", plan.fixed),
        row("never cleaning", plan.never),
    ]
    header = "", "cleanings", "their cost", "lost against the clean train", "total", "limits passed"
    caption = ", ".join(filter(None, ("Costs over the horizon", study.train.worth.currency)))
    return ReportTable(header, rows, caption, highlight=[0])


def trial_table(plan: CleaningPlan) -> ReportTable:
    rows = [
        (x.rates, round(x.gain), None if x.share is None else round(100 * x.share), ", ".join(x.passes) or "none")
        for x in plan.trials
    ]
    header = "rates", "gain over never cleaning", "% of the expected gain", "limits passed"
    return ReportTable(header, rows, "The same schedule if fouling goes on at other rates")


def cleaning_fields(study: CleaningStudy) -> dict[str, Any]:
    """The command's JSON."""
    entries = [to_data(entry) for entry in study.ranking]
    fields = {
        "case": study.train.case.name,
        "currency": study.train.worth.currency,
        "fouling_cost": study.fouling_cost,
        "ranking": [{"exchanger": entry["exchanger"]} | entry.pop("gain") | entry for entry in entries],
        **dict.fromkeys(("schedule", "total_cost", "cost_without_cleaning")),
        "notes": study.notes,
    }
    if plan := study.plan:
        fields |= {
            "schedule": plan.best.cleanings,
            "total_cost": plan.best.total_cost,
            "cost_without_cleaning": plan.never.total_cost,
            "cleaning_cost": plan.best.cleaning_cost,
            "period_costs": plan.best.period_costs,
            "proved_cheapest": plan.proved,
            "limits_passed": plan.best.passes,
            "limits_passed_without_cleaning": plan.never.passes,
            "fixed_interval": {
                "periods": plan.interval,
                "schedule": plan.fixed.cleanings,
                "total_cost": plan.fixed.total_cost,
                "limits_passed": plan.fixed.passes,
            },
            "other_rates": plan.trials,
        }
    return fields
