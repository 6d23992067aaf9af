"""The targeting report: composite curves, utilities on the grand composite curve, and cost against ΔTmin."""

from pathlib import Path
from typing import Any

import numpy as np

from hensoc.files import write_atomic
from hensoc.reports.drawing import INK, shortened
from hensoc.reports.figures import COLD, GOOD, HOT, MUTED, WARNING, new_figure, to_svg
from hensoc.reports.numbers import number, quantity
from hensoc.reports.page import Block, Details, Fact, Figure, Section, render_page
from hensoc.reports.target_tables import pinches_text, problem_table, summary_tables, target_answer
from hensoc.tables.csv_writer import write_csv
from hensoc.targeting.segments import Segments, composite_curve
from hensoc.targeting.target_study import TargetStudy
from hensoc.targeting.targets import PeriodTargets

_MOST_PERIODS_DRAWN = 12
_CSV_HEADER = ("period", "from (shifted °C)", "to (shifted °C)", "surplus (kW)", "heat in (kW)", "heat out (kW)")
_UTILITY_COLOURS = {True: (HOT, WARNING, "#cc79a7", "#8c5a2b"), False: (COLD, GOOD, "#56b4e9", "#5b3f9e")}


def write_target_report(study: TargetStudy, folder: Path) -> list[Path]:
    """Write report.html and problem-table.csv, and return their paths."""
    report, table = folder / "report.html", folder / "problem-table.csv"
    rows = [(name, *row) for name, period in study.targets.periods.items() for row in period.cascade.intervals]
    write_csv(table, dict(zip(_CSV_HEADER, zip(*rows, strict=True), strict=True)))
    write_atomic(report, target_page(study))
    return [report, table]


def target_page(study: TargetStudy) -> str:
    targets, several = study.targets, len(study.targets.periods) > 1
    remark = "mean over the periods" if several else ""
    facts = [
        Fact("Least heating", quantity(targets.hot_utility, "kW"), remark),
        Fact("Least cooling", quantity(targets.cold_utility, "kW"), remark),
        Fact("Most recovery", quantity(targets.recovery, "kW"), remark),
    ]
    if not several:
        pinches, _, threshold = pinches_text(study, next(iter(targets.periods))).partition("; ")
        facts.append(Fact("Pinch", pinches, threshold))
    sections = [Section("Targets", [table for table in summary_tables(study) if table.rows])]
    for index, (name, period) in enumerate(targets.periods.items()):
        blocks: list[Block] = [Details("Problem table", [problem_table(name, period)])]
        if index < _MOST_PERIODS_DRAWN:
            blocks = [_composite_curves(period), _grand_composite_curve(period), *blocks]
        sections.append(Section(f"Period {name}" if several else "Curves", blocks))
    if study.tradeoff.points:
        sections.append(Section("Cost against ΔTmin", [_cost_curve(study)]))
    return render_page(f"Targets for {targets.problem.name}", target_answer(study), facts, sections, study.notes)


def _composite_curves(period: PeriodTargets) -> Figure:
    with new_figure(10, 4.2) as figure:
        real, shifted = figure.subplots(1, 2, sharey=True)
        for axes, segments, title in (
            (real, period.segments, "Composite curves"),
            (shifted, period.segments.shifted(), "Shifted composite curves"),
        ):
            _draw_side(axes, segments.where(segments.hot), 0.0, HOT, "hot streams")
            _draw_side(axes, segments.where(~segments.hot), period.cold_utility, COLD, "cold streams")
            overlap = period.cold_utility, period.cold_utility + period.cascade.recovery
            axes.axvspan(*overlap, color=GOOD, alpha=0.08, linewidth=0, label="recovery")
            axes.set(title=title, xlabel="Heat flow (kW)")
            _plain_thousands(axes.xaxis)
        _draw_pinches(shifted, period)
        real.set_ylabel("Temperature (°C)")
        figure.legend(*shifted.get_legend_handles_labels(), loc="outside lower center", ncols=4)
        caption = (
            "Heat can be recovered where the curves overlap. Shifted by their share of ΔTmin, they meet at a pinch."
        )
        return Figure(to_svg(figure), caption)


def _draw_side(axes: Any, segments: Segments, start: float, colour: str, label: str) -> None:
    if len(segments):
        axes.plot(*composite_curve(segments, start), color=colour, linewidth=1.8, label=label)


def _draw_pinches(axes: Any, period: PeriodTargets) -> None:
    for index, pinch in enumerate(period.pinches):
        axes.axhline(pinch.shifted, color=MUTED, linestyle=":", linewidth=1.2, label=None if index else "pinch")


def _grand_composite_curve(period: PeriodTargets) -> Figure:
    with new_figure(10, 4.2) as figure:
        axes, curve = figure.subplots(), period.cascade.grand_composite
        axes.plot(*curve, color=INK, linewidth=1.8, label="process")
        _draw_pinches(axes, period)
        for hot, colours in _UTILITY_COLOURS.items():
            # The mildest level lies next to the pinch, and the others follow outwards.
            loads = [load for load in period.placement.loads if load.duty and load.level.hot == hot]
            start = 0.0
            for index, load in enumerate(sorted(loads, key=lambda load: load.outlet, reverse=not hot)):
                ends = np.array([load.outlet, load.level.supply]) + load.level.shift
                label = f" {shortened(load.level.name)}: {quantity(load.duty, 'kW', 5)}"  # a leading _ would hide it
                axes.plot([start, start + load.duty], ends, color=colours[index % len(colours)], lw=2.5, label=label)
                start += load.duty
        low, high = curve.temperature.min(), curve.temperature.max()
        if axes.get_ylim()[1] > high + 1.5 * (high - low) + 100:  # a flame would flatten the process
            axes.set_ylim(axes.dataLim.y0 - 10, high + 0.5 * (high - low) + 50)
        axes.set(title="Grand composite curve", xlabel="Net heat flow (kW)", ylabel="Shifted temperature (°C)")
        axes.set_xlim(left=0)
        _plain_thousands(axes.xaxis)
        figure.legend(loc="outside right upper")
        return Figure(
            to_svg(figure), "The heat that flows down past each temperature, and the utilities that serve it."
        )


def _cost_curve(study: TargetStudy) -> Figure:
    dtmin, utilities, capital, total = np.array(study.tradeoff.points).T
    best = study.tradeoff.best
    assert best is not None
    with new_figure(10, 4) as figure:
        axes = figure.subplots()
        for values, colour, label in (total, INK, "total"), (utilities, HOT, "utilities"), (capital, COLD, "capital"):
            axes.plot(dtmin, values, color=colour, label=label)
        axes.plot(best.dtmin, best.total_annual_cost, "o", color=GOOD, label=f"least, at {number(best.dtmin, 3)} K")
        axes.axvline(study.targets.problem.dtmin, color=MUTED, linestyle=":", label="as given")
        axes.set(xlabel="ΔTmin (K)", ylabel="Cost a year")
        _plain_thousands(axes.yaxis)
        figure.legend(loc="outside right upper")
        return Figure(to_svg(figure), "Capital jumps where the least number of units changes.")


def _plain_thousands(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: number(round(value, 9)))
    axis.get_major_locator().set_params(nbins=6)
