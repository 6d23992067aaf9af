"""The report of a design campaign."""

import numpy as np

from hensoc.case.schema import Case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.reports.design_figures import MOST_CURVES, comparison_figure, distribution_figure, sensor_figure
from hensoc.reports.design_gain import (
    condition,
    gain_assumptions,
    gain_remarks,
    gain_table,
    margin_advice,
    margins_table,
)
from hensoc.reports.design_summary import (
    basis_of,
    design_answer,
    fallbacks_table,
    methods_table,
    outages_table,
    sensor_curve_table,
    trials_table,
)
from hensoc.reports.figures import COLD, HOT, MUTED, WARNING, new_figure, to_svg
from hensoc.reports.law_blocks import constraint_blocks, equation_blocks, sensor_blocks
from hensoc.reports.numbers import percent, quantity
from hensoc.reports.page import Block, Fact, Figure, ReportTable, Section, render_page
from hensoc.reports.point import network_section
from hensoc.reports.worth_words import measures, rounded
from hensoc.soc.design.campaign import Design
from hensoc.soc.design.effort import is_large
from hensoc.soc.design.margins import separations
from hensoc.soc.design.operating_point import optimize_point, simulate_point
from hensoc.soc.design.optimum import active_constraints
from hensoc.soc.design.validation import STEPS, VIOLATED_BEYOND


def design_report(case: Case, design: Design) -> str:
    model = design.model
    sections = [Section("Gain", _gain_blocks(design))] if gain_table(design)[1] else []
    if not (case.simulator and case.simulator.external):
        sections += _network_sections(case, design)
    sections += [
        Section("Loss in closed loop", _loss_blocks(design)),
        *_sensor_sections(design),
        Section("Controlled variables", [*equation_blocks(model), *constraint_blocks(model.law)]),
        Section("The disturbance range", _range_blocks(design)),
    ]
    return render_page(
        f"{case.name}: controlled variables", design_answer(design), _facts(design), sections, model.notes
    )


def _network_sections(case: Case, design: Design) -> list[Section]:
    """A large network's own optimum would take as long as a good part of its design."""
    connector, constant = BuiltinConnector(case), design.compared["constant"].fitted.law.anchor
    if is_large(design.problem) and constant is not None:
        inputs = dict(zip(design.problem.handles.names, constant.tolist(), strict=True))
        point, where = simulate_point(connector, inputs), "At the case's values, with the best constant positions"
    else:
        point, where = optimize_point(connector, {}), "At the nominal optimum"
    return network_section(case, point.values, f"{where}. Temperatures in °C, duties in kW.")


def _facts(design: Design) -> list[Fact]:
    model, result = design.model, design.chosen.performance
    unit, facts = model.objective.unit, _gain_facts(design)
    measured = f", measured in {result.runs:,} runs" if design.budget else ""
    if result.mean_loss is not None and result.max_loss is not None:
        facts.append(
            Fact(
                "Mean loss",
                quantity(result.mean_loss, unit, 2),
                f"worst {quantity(result.max_loss, unit, 2)}{measured}",
            )
        )
    return [
        *facts,
        Fact(
            "Sensors",
            str(len(model.law.sensors)),
            f"for {len(model.law.cv_names)} CV{'s' * (len(model.law.cv_names) > 1)}",
        ),
        Fact("Infeasible disturbances", percent(result.infeasible / result.runs), "whatever the handles do"),
    ]


def _gain_facts(design: Design) -> list[Fact]:
    if not (found := design.assessment) or not found.gains or not (gain := found.gains.over_present).mean > 0:
        return []
    units = measures(design.model.objective.unit, design.model.objective.worth)
    facts = [
        Fact(
            f"Gain, {name}".removesuffix(", "),
            rounded(gain.mean * factor),
            f"{rounded(gain.low * factor)} to {rounded(gain.high * factor)}",
        )
        for factor, name in units
    ]
    if found.ordinary and found.ordinary.gains:
        expected = rounded(found.ordinary.gains.over_present.mean * units[0][0])
        facts.append(
            Fact(f"Ordinary plant, {units[0][1]}".removesuffix(", "), expected, f"if {condition(found.ordinary)}")
        )
    return facts


def _gain_blocks(design: Design) -> list[Block]:
    blocks: list[Block] = [
        ReportTable(*gain_table(design), gain_assumptions(design).replace("`", "")),
        *gain_remarks(design),
    ]
    if (margins := margins_table(design))[1]:
        caption = (
            f"How much the optimum's cost rises when each limit is moved in by its margin. {margin_advice(design)}"
        )
        blocks.append(ReportTable(*margins, caption))
    return blocks


def _loss_blocks(design: Design) -> list[Block]:
    runs = "Fresh" if design.budget else f"{design.chosen.performance.runs:,} fresh"
    caption = (
        f"{runs} disturbances, each with its sensor errors held as a bias, and at most {STEPS} steps from the case's "
        f"start values. A violation is a miss of more than {VIOLATED_BEYOND} K (or per cent of a bound) that could "
        "have been avoided. Such runs are counted apart, and have no loss. "
    )
    caption += (
        "A measured loss is the simulator's, where the law comes to rest. An estimated one is the surrogate's."
        if design.budget
        else "Calls are those that fit and tune a method, beyond the optima that all of them share."
    )
    header, rows = methods_table(design)
    blocks: list[Block] = [ReportTable(header, rows, caption, [[row[0] for row in rows].index(design.model.method)])]
    harder = "The chosen law under harder conditions. With noise on every scan, a run's cost and miss are its means."
    blocks.append(
        ReportTable(*trials_table(design), harder + " All are estimated on the surrogate." * bool(design.budget))
    )
    if len(design.compared) > MOST_CURVES:
        blocks.append(comparison_figure(design))
    blocks.append(distribution_figure(design))
    blocks += [f"{name} does not apply: {reason}" for name, reason in design.skipped.items()]
    return [*blocks, f"The campaign simulated {design.calls:,} points. {design.chosen.fitted.stopped}"]


def _sensor_sections(design: Design) -> list[Section]:
    sections = [Section("Sensors", sensor_blocks(design.model))]
    if design.selection:
        curve = design.selection.curve
        caption = f"The default method, before refinement, on {basis_of(design, curve[0].performance)}."
        if cut := [str(len(x.sensors)) for x in curve if x.proven is False]:
            caption += f" For {', '.join(cut)} sensors the search was cut short, so a better set may exist."
        sections.append(
            Section("Fewer sensors", [sensor_figure(design), ReportTable(*sensor_curve_table(design), caption)])
        )
    if checked := next((x.validation for x in design.model.fallbacks.values()), None):
        caption = (
            f"The law that takes over when one sensor is lost, on {basis_of(design, checked)}. "
            "Where the other sensors cannot beat constant handles, the fallback is those."
        )
        sections.append(Section("If a sensor fails", [ReportTable(*fallbacks_table(design), caption)]))
    if (outages := outages_table(design))[1]:
        caption = "The law that takes over while one exchanger is out of service, against the optimum without it."
        sections.append(Section("If an exchanger is out", [ReportTable(*outages, caption)]))
    return sections


def _range_blocks(design: Design) -> list[Block]:
    outcome, problem = design.compared[design.model.method].outcome, design.problem
    optimum, variables = outcome.trial.optimum, problem.description.variables
    regions: dict[str, int] = {}
    for active in active_constraints(problem, optimum.take(outcome.judged)):
        name = ", ".join(f"{variable} {side}" for variable, side in active.items()) or "none"
        regions[name] = regions.get(name, 0) + 1
    rows = [
        [name, percent(count / outcome.trial.count)] for name, count in sorted(regions.items(), key=lambda x: -x[1])
    ]
    blocks: list[Block] = ["All in this section is estimated on the surrogate."] if design.budget else []
    infeasible = ~optimum.feasible & ~outcome.failed
    if infeasible.any():
        worst = np.bincount((optimum.levels[infeasible] / problem.scales).argmax(axis=1)).argmax()
        blocks.append(
            f"At {percent(infeasible.mean())} of the disturbances no operation meets every target and limit. What is "
            f"missed there is mostly {problem.requirements[worst].watched}, and the law then keeps the miss small."
        )
    else:
        blocks.append("Every disturbance that was tried has a feasible operation.")
    if infeasible.any() or outcome.violated.any():
        blocks.append(_feasibility_map(design))
    ranges = [[name, low, high, variables[name].unit] for name, (low, high) in design.model.disturbances.items()]
    more = f" The {len(rows) - 10} rarest sets are left out." if len(rows) > 10 else ""
    return [
        *blocks,
        ReportTable(("active at the optimum", "share"), rows[:10], f"The sets of active constraints.{more}"),
        ReportTable(
            ("disturbance", "from", "to", "unit"), ranges, "The range that the model was trained and validated on."
        ),
    ]


def _feasibility_map(design: Design) -> Figure:
    outcome, variables = design.compared[design.model.method].outcome, design.problem.description.variables
    disturbances, infeasible = outcome.trial.disturbances, ~outcome.judged & ~outcome.failed
    trouble = infeasible | outcome.violated
    names = list(separations(disturbances, trouble))[:2]
    labels = [f"{name}, {variables[name].unit}".removesuffix(", ") for name in names]
    across, up = disturbances[names[0]], disturbances[names[-1]] if len(names) > 1 else outcome.runs.observed.violation
    kinds = (
        (outcome.judged & ~trouble, "met", COLD, "."),
        (infeasible, "no feasible operation", HOT, "x"),
        (outcome.violated, "violated by the law", WARNING, "^"),
        (outcome.failed, "simulator failed", MUTED, "s"),
    )
    with new_figure() as figure:
        axes = figure.subplots()
        for runs, label, colour, marker in kinds:
            if runs.any():
                axes.plot(across[runs], up[runs], marker, color=colour, markersize=4, label=label)
        axes.set(xlabel=labels[0], ylabel=labels[1] if len(names) > 1 else "miss, K or % of the bound")
        figure.legend(loc="outside right upper")
        return Figure(
            to_svg(figure), "Each validation run, against the disturbances that tell the outcomes apart best."
        )
