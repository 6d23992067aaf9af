"""A design in words and in tables, for the terminal and for its report."""

from typing import Any

from hensoc.json_data import to_data
from hensoc.reports.design_gain import Rows, assessment_fields, gain_answer
from hensoc.reports.numbers import number, percent, quantity
from hensoc.soc.design.campaign import Design
from hensoc.soc.design.comparison import Candidate
from hensoc.soc.law.model import Performance


def design_answer(design: Design) -> str:
    """The gain and then the loss, unless the law is of no use."""
    usable = design.chosen.performance.mean_loss is not None
    return f"{gain_answer(design) if usable else ''} {loss_answer(design)}".strip()


def loss_answer(design: Design) -> str:
    model, result, constant = design.model, design.chosen.performance, design.candidates["constant"].performance
    unit, objective = model.objective.unit, model.objective.variable
    if result.failed == result.runs:
        return f"The simulator failed in every validation run, so {model.method} is unproven. Do not use this model."
    if result.mean_loss is None:
        return f"{model.method} met the targets and limits in none of the runs. Do not use this model."
    share = "" if result.relative_loss is None else f" ({percent(result.relative_loss, 2)})"
    sensors = len(model.law.sensors)
    answer = (
        f"With {sensors} sensor{'s' * (sensors != 1)}, {model.method} keeps {objective} within "
        f"{quantity(result.mean_loss, unit, 2)}{share} of its optimum on average"
    )
    feasible = result.runs - result.infeasible - result.failed
    if result.violations:
        answer += (
            f", but misses a target or limit at {percent(result.violations / feasible, 2)} of the feasible disturbances"
        )
    if model.method == "constant":
        return f"{answer}."
    lose = [] if constant.mean_loss is None else [f"lose {quantity(constant.mean_loss, unit, 2)}"]
    miss = [f"miss a target or limit at {percent(constant.violations / feasible, 2)} of the feasible disturbances"]
    rest = ", and ".join(lose) if not constant.violations else ", and at the others ".join(miss + lose)
    return f"{answer}. Constant handles {rest}."


def _loss_header(design: Design) -> list[str]:
    suffix = f", {design.model.objective.unit}".removesuffix(", ")
    return [
        f"mean loss{suffix}",
        "its 95 % interval",
        f"95th percentile{suffix}",
        f"worst{suffix}",
        "violations",
        "unsettled",
    ]


def _loss_cells(result: Performance) -> list[Any]:
    """The losses leave out runs that miss a target or limit, so those are counted beside them."""
    mean, *others = (
        x if x is None else float(f"{x:.3g}") for x in (result.mean_loss, result.p95_loss, result.max_loss)
    )
    interval = result.mean_interval and "\N{NO-BREAK SPACE}to\N{NO-BREAK SPACE}".join(
        number(end, 2) for end in result.mean_interval
    )
    return [mean, interval, *others, result.violations, result.unsettled]


def methods_table(design: Design) -> Rows:
    """Under a budget, what was measured comes first, and then every method's estimate."""
    header = ["method", *_loss_header(design), "sensors", *(("runs", "loss is") if design.budget else ("calls",))]
    measured = [(name, each) for name, each in design.candidates.items() if not each.performance.estimated]
    rows = []
    for name, each in (*measured, *design.estimates.items()):
        result = each.performance
        last = [result.runs, "estimated" if result.estimated else "measured"] if design.budget else [each.calls]
        rows.append([name, *_loss_cells(result), len(each.fitted.law.sensors), *last])
    return header, rows


def trials_table(design: Design) -> Rows:
    """The chosen law in its validation, and under harder conditions."""
    trials = [("fresh disturbances", design.compared[design.model.method].performance)]
    if found := design.assessment:
        trials.append(("corners of the range", found.corners))
        trials += [("noise on every scan", found.scan_noise)] if found.scan_noise else []
        trials += [("ordinary plant", found.ordinary.performance)] if found.ordinary else []
    return ["trial", *_loss_header(design), "runs"], [[name, *_loss_cells(x), x.runs] for name, x in trials]


def sensor_curve_table(design: Design) -> Rows:
    curve = design.selection.curve if design.selection else []
    rows = [[len(x.sensors), *_loss_cells(x.performance), ", ".join(x.sensors)] for x in curve]
    return ["sensors", *_loss_header(design), "which"], rows


def fallbacks_table(design: Design) -> Rows:
    """The sensors that matter most come first."""
    results = [(name, x.method, x.validation) for name, x in design.model.fallbacks.items() if x.validation]
    results.sort(key=lambda each: (-each[2].violations, -(each[2].mean_loss or 0.0)))
    rows = [[name, method, *_loss_cells(result)] for name, method, result in results]
    return ["failed sensor", "fallback", *_loss_header(design)], rows


def outages_table(design: Design) -> Rows:
    results = {name: x.validation for name, x in design.model.outages.items() if x.validation}
    rows = [[name, *_loss_cells(result), result.runs - result.infeasible] for name, result in results.items()]
    return ["out of service", *_loss_header(design), "feasible runs"], rows


def basis_of(design: Design, result: Performance) -> str:
    """On what a table's figures were found."""
    return f"{result.runs:,} fresh disturbances{', estimated on the surrogate' if design.budget else ''}"


def design_fields(design: Design) -> dict[str, Any]:
    """A design for JSON."""
    model = design.model

    def method(candidate: Candidate) -> dict[str, Any]:
        calls = None if design.budget else candidate.calls
        return to_data(candidate.performance) | {"sensors": len(candidate.fitted.law.sensors), "calls": calls}

    return {
        "chosen": model.method,
        "loss_unit": model.objective.unit,
        "methods": {name: method(each) for name, each in design.candidates.items()},
        "estimates": {name: method(each) for name, each in design.estimates.items()},
        "skipped": design.skipped,
        "sensors": model.law.sensors,
        "sensor_curve": [
            {"sensors": x.sensors, "proven": x.proven} | to_data(x.performance)
            for x in (design.selection.curve if design.selection else ())
        ],
        "fallbacks": {name: {"method": x.method} | to_data(x.validation) for name, x in model.fallbacks.items()},
        "stopped": design.chosen.fitted.stopped,
        "calls": design.calls,
        "budget": design.budget,
        "notes": model.notes,
    } | assessment_fields(design)
