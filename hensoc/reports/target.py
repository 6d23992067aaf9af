"""The targeting report: composite curves, utilities on the grand composite curve, and cost against ΔTmin."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hensoc.files import write_atomic
from hensoc.reports.drawing import INK, shortened
from hensoc.reports.figures import COLD, GOOD, HOT, MUTED, WARNING, new_figure, to_svg
from hensoc.reports.numbers import number, quantity
from hensoc.reports.page import Block, Details, Fact, Figure, Section, render_page
from hensoc.reports.target_tables import load_name, pinches_text, problem_table, summary_tables, target_answer
from hensoc.tables.csv_writer import write_csv
from hensoc.targeting.segments import Segments, composite_curve
from hensoc.targeting.target_study import TargetStudy
from hensoc.targeting.targets import PeriodTargets

_MOST_PERIODS_DRAWN, _MOST_STREAMS_DRAWN = 12, 60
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
            blocks = [*_figures(study, period), *blocks]
        sections.append(Section(f"Period {name}" if several else "Curves", blocks))
    if study.tradeoff.points:
        sections.append(Section("Cost against ΔTmin", [_cost_curve(study)]))
    return render_page(f"Targets for {targets.problem.name}", target_answer(study), facts, sections, study.notes)


def _figures(study: TargetStudy, period: PeriodTargets) -> list[Block]:
    figures: list[Block] = [_streams_against_pinch(period)]
    if period.segments.duty.any():
        figures += [_composite_curves(period), _grand_composite_curve(study, period)]
    return [*figures, _balanced_curves(period)] if period.units else figures


def _streams_against_pinch(period: PeriodTargets) -> Figure:
    stated = period.stated
    names, first, index = np.unique(stated.stream, return_index=True, return_inverse=True)
    loads = np.bincount(index, stated.duty)
    shown = sorted(np.argsort(-loads)[:_MOST_STREAMS_DRAWN], key=lambda x: (not stated.hot[first[x]], first[x]))
    with new_figure(10, 1.3 + 0.3 * len(shown)) as figure:
        axes = figure.subplots()
        for row, stream in enumerate(shown):
            own = stated.where(index == stream)
            hot, shifted = own.hot[0], own.shifted()
            ends, real = (np.array([x.high.max(), x.low.min()]) for x in (shifted, own))
            colour, style = HOT if hot else COLD, "--" if own.soft.any() else "-"
            axes.plot(ends, [row, row], color=colour, linewidth=2, linestyle=style)
            axes.plot(ends[int(hot)], row, ">" if hot else "<", color=colour)
            for at, value, side in zip(ends, real, (-1, 1), strict=True):
                place: dict[str, Any] = {
                    "textcoords": "offset points",
                    "ha": "right" if side < 0 else "left",
                    "va": "center",
                }
                axes.annotate(number(value, 4), (at, row), (6 * side, 0), fontsize=8, **place)
        _draw_pinches(axes.axvline, period)
        axes.set_yticks(
            range(len(shown)), [f"{shortened(str(names[x]))}, {quantity(loads[x], 'kW', 4)}" for x in shown]
        )
        axes.set(xlabel="Shifted temperature (°C)", ylim=(len(shown) - 0.4, -0.6), title="Streams against the pinch")
        axes.margins(x=0.08)
        axes.invert_xaxis()
        axes.grid(False, axis="y")
        if period.pinches or period.utility_pinches:
            figure.legend(loc="outside lower center", ncols=2)
        caption = (
            "The numbers are real temperatures. No exchanger should take heat from the left of a pinch to its right."
        )
        caption += " A dashed stream may stop short." * bool(stated.soft.any())
        caption += f" These are the {len(shown)} largest of {len(names):,} streams." * (len(shown) < len(names))
        return Figure(to_svg(figure), caption)


def _balanced_curves(period: PeriodTargets) -> Figure:
    balanced, process = period.placement.balanced, period.placement.process
    with new_figure(10, 4.2) as figure:
        axes = figure.subplots()
        _draw_side(axes, balanced.where(balanced.hot), 0.0, HOT, "hot streams and utilities")
        _draw_side(axes, balanced.where(~balanced.hot), 0.0, COLD, "cold streams and utilities")
        _without_flame(axes, process.low.min(), process.high.max())
        axes.set(title="Balanced composite curves", xlabel="Heat flow (kW)", ylabel="Temperature (°C)")
        _plain_thousands(axes.xaxis)
        figure.legend(loc="outside lower center", ncols=2)
        return Figure(
            to_svg(figure), "With the cheapest utilities. The area target comes from the gap between the two."
        )


def _without_flame(axes: Any, low: float, high: float) -> None:
    """A flame on the scale would flatten the process."""
    if axes.get_ylim()[1] > high + 1.5 * (high - low) + 100:
        axes.set_ylim(axes.dataLim.y0 - 10, high + 0.5 * (high - low) + 50)


def _composite_curves(period: PeriodTargets) -> Figure:
    with new_figure(10, 4.2) as figure:
        real, shifted = figure.subplots(1, 2, sharey=True)
        for axes, segments, title in (
            (real, period.segments, "Composite curves"),
            (shifted, period.segments.shifted(), "Shifted composite curves"),
        ):
            _draw_side(axes, segments.where(segments.hot), 0.0, HOT, "hot streams")
            _draw_side(axes, segments.where(~segments.hot), period.cascade.cold_utility, COLD, "cold streams")
            overlap = period.cascade.cold_utility, period.cascade.cold_utility + period.cascade.recovery
            axes.axvspan(*overlap, color=GOOD, alpha=0.08, linewidth=0, label="recovery")
            axes.set(title=title, xlabel="Heat flow (kW)")
            _plain_thousands(axes.xaxis)
        _draw_pinches(shifted.axhline, period, of_utilities=False)
        real.set_ylabel("Temperature (°C)")
        figure.legend(*shifted.get_legend_handles_labels(), loc="outside lower center", ncols=4)
        caption = (
            "Heat can be recovered where the curves overlap. Shifted by their share of ΔTmin, they meet at a pinch."
        )
        return Figure(to_svg(figure), caption)


def _draw_side(axes: Any, segments: Segments, start: float, colour: str, label: str) -> None:
    if len(segments):
        axes.plot(*composite_curve(segments, start), color=colour, linewidth=1.8, label=label)


def _draw_pinches(line: Callable[..., object], period: PeriodTargets, of_utilities: bool = True) -> None:
    kinds = ("pinch", period.pinches, INK), ("utility pinch", period.utility_pinches * of_utilities, WARNING)
    for label, pinches, colour in kinds:
        for index, pinch in enumerate(pinches):
            line(pinch.shifted, color=colour, linestyle=":", linewidth=1.3, label=None if index else label)


def _grand_composite_curve(study: TargetStudy, period: PeriodTargets) -> Figure:
    with new_figure(10, 4.2) as figure:
        axes, curve = figure.subplots(), period.cascade.grand_composite
        axes.plot(*curve, color=INK, linewidth=1.8, label="process")
        _draw_pinches(axes.axhline, period)
        for hot, colours in _UTILITY_COLOURS.items():
            loads = [load for load in period.placement.loads if load.duty and load.level.hot == hot]
            if not loads:
                continue
            # The utilities' joint curve, from the pinch outwards. Each is drawn over its own temperatures.
            heat, temperature = composite_curve(Segments.of(load.segment for load in loads).shifted())
            heat = heat if hot else heat[-1] - heat
            for index, load in enumerate(sorted(loads, key=lambda load: -abs(load.outlet - load.level.supply))):
                low, high = sorted(end + load.level.shift for end in (load.outlet, load.level.supply))
                own = (temperature > low - 1e-6) & (temperature < high + 1e-6)
                label = (
                    f" {shortened(load_name(study, load))}: {quantity(load.duty, 'kW', 5)}"  # a leading _ would hide it
                )
                axes.plot(heat[own], temperature[own], color=colours[index % len(colours)], lw=2.5, label=label)
        _without_flame(axes, curve.temperature.min(), curve.temperature.max())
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
    with new_figure(10, 4) as figure:
        axes = figure.subplots()
        for values, colour, label in (total, INK, "total"), (utilities, HOT, "utilities"), (capital, COLD, "capital"):
            axes.plot(dtmin, values, color=colour, label=label)
        if best:
            axes.plot(best.dtmin, best.total_annual_cost, "o", color=GOOD, label=f"least, at {number(best.dtmin, 3)} K")
        axes.axvline(study.targets.problem.dtmin, color=MUTED, linestyle=":", label="as given")
        axes.set(xlabel="ΔTmin (K)", ylabel="Cost a year")
        _plain_thousands(axes.yaxis)
        figure.legend(loc="outside right upper")
        return Figure(to_svg(figure), "Capital jumps where the least number of units changes.")


def _plain_thousands(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: number(round(value, 9)))
    axis.get_major_locator().set_params(nbins=6)
