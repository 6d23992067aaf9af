"""The files that `cleaning` writes: the report, and the schedule as a table."""

from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator

from hensoc.files import write_atomic
from hensoc.fouling.cleaning_study import CleaningPlan, CleaningStudy
from hensoc.reports import cleaning_tables as tables
from hensoc.reports.figures import COLD, GOOD, HOT, MUTED, WARNING, new_figure, to_svg
from hensoc.reports.page import Block, Details, Fact, Figure, ReportTable, Section, render_page
from hensoc.tables.csv_writer import write_csv

_HOURS_A_DAY = 24
_MOST_PANELS = 8


def write_cleaning(folder: Path, study: CleaningStudy) -> list[Path]:
    written = [folder / "report.html"]
    write_atomic(written[0], cleaning_report(study))
    if plan := study.plan:
        written.append(folder / "schedule.csv")
        header = "period", "exchanger", "starts after [d]", "out for [h]", "cost of cleaning"
        rows = _schedule_rows(plan)
        write_csv(written[1], {name: [row[index] for row in rows] for index, name in enumerate(header)})
    return written


def _schedule_rows(plan: CleaningPlan) -> list[tuple[int, str, float, float | None, float | None]]:
    """A group's cost stands with its first exchanger."""
    rows = [
        (period, name, (period - 1) * plan.rules.period / _HOURS_A_DAY, job.takes, None if place else job.cost)
        for job in plan.rules.jobs
        for place, name in enumerate(job.exchangers)
        for period in plan.best.cleanings[name]
    ]
    return sorted(rows, key=lambda row: row[0])


def cleaning_report(study: CleaningStudy) -> str:
    train, plan = study.train, study.plan
    facts = [Fact("Fouling costs today", tables.gain_in_words(train, study.fouling_cost).split(", ")[0] or "nothing")]
    ranking: list[Block] = [tables.ranking_table(train, study.ranking)]
    if handles := train.problem.handles.names:
        rows = [("nothing", *train.ends.positions[0].round(3).tolist())]
        rows += [(x.exchanger, *(round(x.positions[name], 3) for name in handles)) for x in study.ranking]
        ranking.append(Details("The best positions during each outage", [ReportTable(("out", *handles), rows)]))
    sections = [Section("What to clean", ranking)]
    if plan:
        facts += [
            Fact("The schedule costs", tables.money(study, plan.best.total_cost), f"in {plan.rules.periods} periods"),
            Fact("Saved against never cleaning", tables.money(study, plan.gain)),
            Fact("Against a fixed interval", tables.money(study, plan.fixed.total_cost - plan.best.total_cost)),
        ]
        sections += _plan_sections(study, plan)
    assumed = (
        "These figures come from the case's model, at its own flows and temperatures, so they are a best case. The "
        "free handles are at their optimum throughout, outages included. A cleaning restores the clean size."
    )
    sections.append(Section("What was assumed", [assumed, *filter(None, [train.worth.assumption])]))
    return render_page(f"Cleaning {train.case.name}", tables.cleaning_answer(study), facts, sections, study.notes)


def _plan_sections(study: CleaningStudy, plan: CleaningPlan) -> list[Section]:
    caption = "Each bar is an outage, in the period with which it starts. Nothing may be out in a grey period."
    when: list[Block] = [Figure(_schedule_chart(plan), caption), tables.schedule_table(plan)]
    worth: list[Block] = [tables.comparison_table(study, plan), *([tables.trial_table(plan)] if plan.trials else [])]
    if preheat := study.train.preheat:
        worth.insert(0, Figure(_course_plot(study, plan, [preheat]), "Each dip is an outage."))
    if handles := study.train.problem.handles.names[:_MOST_PANELS]:
        when.append(Details("Where the free handles go", [Figure(_course_plot(study, plan, handles), "At the best.")]))
    return [Section("When to clean", when), Section("What the schedule is worth", worth)]


def _schedule_chart(plan: CleaningPlan) -> str:
    rules, names = plan.rules, [job.name for job in plan.rules.jobs]
    with new_figure(9, 1 + 0.28 * len(names)) as figure:
        axes = figure.add_subplot()
        for row, job in enumerate(rules.jobs):
            closed = (np.flatnonzero(~rules.may_go_out[:, row]) + 1).tolist()
            axes.broken_barh([(period, 1) for period in closed], (row - 0.5, 1), color=MUTED, alpha=0.15, linewidth=0)
            bars = [(period, rules.takes[row] / rules.period) for period in plan.best.cleanings[job.exchangers[0]]]
            axes.broken_barh(bars, (row - 0.35, 0.7), color=COLD)
        for period in (np.flatnonzero(rules.turnaround) + 1).tolist():
            axes.axvline(period, color=GOOD, linewidth=3, label="turnaround")
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1))
        axes.set_yticks(range(len(names)), names)
        axes.set(xlim=(1, rules.periods + 1), ylim=(len(names) - 0.5, -0.5), xlabel="start of period")
        axes.xaxis.set_major_locator(MaxNLocator(20, integer=True))
        return to_svg(figure)


def _course_plot(study: CleaningStudy, plan: CleaningPlan, names: list[str]) -> str:
    lines = (plan.never, HOT, "never cleaning", 1.3), (plan.fixed, WARNING, "fixed interval", 0.6)
    variables = study.train.connector.description.variables
    with new_figure(9, 2 + 1.5 * len(names)) as figure:
        for index, name in enumerate(names, 1):
            axes = figure.add_subplot(len(names), 1, index)
            for each, colour, label, width in (*lines, (plan.best, COLD, "this schedule", 1.3)):
                periods = 1 + each.hours / plan.rules.period
                axes.plot(periods, each.course[name], color=colour, label=label, linewidth=width)
            axes.set(xlim=(1, plan.rules.periods + 1), ylabel=", ".join(filter(None, (name, variables[name].unit))))
            axes.xaxis.set_major_locator(MaxNLocator(20, integer=True))
        figure.axes[-1].set_xlabel("start of period")
        figure.axes[0].legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1))
        return to_svg(figure)
