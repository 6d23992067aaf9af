"""The files that `reconcile` writes: its report, the calibrated case and the reconciled values."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hensoc.case.loading import write_case
from hensoc.errors import listing
from hensoc.files import write_atomic
from hensoc.monitoring.calibration import Calibration
from hensoc.monitoring.hindsight import Hindsight
from hensoc.monitoring.history import History
from hensoc.monitoring.reconciliation.result import Reconciliation, Series
from hensoc.reports import plant_data
from hensoc.reports.figures import COLD, HOT, MUTED, new_figure, to_svg
from hensoc.reports.grid import grid_diagram
from hensoc.reports.history_plots import MOST_DOTS, label_time, moments
from hensoc.reports.page import Block, Details, Fact, Figure, ReportTable, Section, render_page
from hensoc.tables.csv_writer import write_csv

_MOST_PANELS = 36


def write_reconciliation(folder: Path, result: Reconciliation, calibration: Calibration) -> list[Path]:
    history, series = result.history, result.series
    written = [folder / "report.html", folder / "values.csv"]
    write_atomic(written[0], reconciliation_report(result, calibration))
    columns: dict[str, Any] = {"variable": result.values.keys(), "value": result.values.values()}
    write_csv(
        written[1], columns | {"uncertainty": result.uncertainty.values(), "unit": map(result.units.get, result.values)}
    )
    if series:
        written.append(folder / "reconciled.csv")
        headings = {name: f"{name} [{result.units[name]}]" if result.units[name] else name for name in result.values}
        first = {"row" if history.times is None else "time": moments(history, series.rows)}
        write_csv(written[-1], first | {heading: series.values[name] for name, heading in headings.items()})
    if calibration.case:
        written.append(folder / "calibrated.toml")
        origin = f"Calibrated by hensoc reconcile from {Path(history.source).name}."
        write_case(
            calibration.case, written[-1], "\n".join([origin, *calibration.notes, *result.warnings, *_distrust(result)])
        )
    return written


def _distrust(result: Reconciliation) -> list[str]:
    return (
        [f"Suspect sensors, to be mended before control reads them: {listing(result.suspects)}."]
        if result.suspects
        else []
    )


def reconciliation_report(result: Reconciliation, calibration: Calibration) -> str:
    history, sections = result.history, []
    if (past := calibration.hindsight) and len(past.rows) > 1:
        caption = "Each moment against its own optimum. A loss below zero was bought by passing a limit."
        plot = Figure(_hindsight_plot(history, past, result.case.objective), caption)
        sections.append(
            Section("What the plant left on the table", [plant_data.gain_assumptions(calibration) or "", plot])
        )
    if calibration.conditions:
        sections.append(_exchangers(result, calibration))
    if not result.case.site:
        caption = "The reconciled state. A stream's flow or supply that the readings leave open is the case's own."
        sections.append(Section("Network", [Figure(grid_diagram(result.case, result.values), caption)]))
    if calibration.case and (ranges := calibration.case.disturbances):
        rows = [[name, *ends, result.units.get(name, "")] for name, ends in ranges.items()]
        table = Details("The ranges to design for", [ReportTable(("disturbance", "from", "to", "unit"), rows)])
        sections.append(
            Section("Calibrated case", ["calibrated.toml is ready for hensoc design.", *calibration.notes, table])
        )
    explanation = (
        "The offset is how much too high a sensor reads, and ± is what stays unknown of that. "
        "Where no least fault is given, no balance checks the sensor."
    )
    sensors = ReportTable(*plant_data.sensors_table(result), highlight=range(len(result.suspects)))
    sections.append(Section("Sensors", [explanation, sensors]))
    values: list[Block] = [
        Details("All values, ± one standard deviation", [ReportTable(*plant_data.values_table(result))])
    ]
    if result.undetermined:
        values.append(f"The readings do not determine {', '.join(result.undetermined)}.")
    sections.append(Section("Values", values))
    left_out = [ReportTable(*plant_data.left_out_table(history))] if history.left_out else ["No reading was left out."]
    sections.append(Section("What was left out or assumed", [*left_out, *result.notes]))
    notices = [*result.warnings, *(() if calibration.case or result.case.site else calibration.notes)]
    title = f"Reconciliation of {result.case.name} with {Path(history.source).name}"
    answer = " ".join(filter(None, (plant_data.gain_sentence(calibration), plant_data.reconciliation_answer(result))))
    return render_page(title, answer, _facts(result, calibration), sections, notices)


def _facts(result: Reconciliation, calibration: Calibration) -> list[Fact]:
    facts, words = [], partial(plant_data.first_measure, calibration=calibration)
    if past := calibration.hindsight:
        gain = past.over_present
        facts.append(Fact("Left on the table", words(gain.mean), f"95 % range {words(gain.low)} to {words(gain.high)}"))
    if calibration.fouling_cost is not None:
        facts.append(Fact("Fouling now costs", words(calibration.fouling_cost), "against a clean train"))
    return [
        *facts,
        Fact("Suspect sensors", str(len(result.suspects)), listing(result.suspects, most=3)),
        Fact(
            "Variables determined",
            f"{len(result.values)} of {len(result.units)}",
            f"{result.redundancy} balances to spare",
        ),
    ]


def _exchangers(result: Reconciliation, calibration: Calibration) -> Section:
    blocks: list[Block] = list(filter(None, [plant_data.fouling_sentence(calibration)]))
    blocks.append(ReportTable(*plant_data.exchangers_table(calibration), plant_data.EXCHANGERS_CAPTION))
    if result.series and calibration.fouling:
        caption = "UA without the flow's effect. Dots are single rows, the line is the fit, and bands are stops."
        blocks.append(Figure(_fouling_plot(result, result.series, calibration), caption))
    if result.events:
        blocks.append(ReportTable(*plant_data.events_table(result), "Stops and cleanings"))
    if tests := calibration.step_tests:
        rows = [[test.move, test.hours, ", ".join(test.exchangers)] for test in tests]
        blocks.append(ReportTable(("step", "hours", "shows the films of"), rows, "Step tests that would show the rest"))
    return Section("Fouling and films", blocks)


def _fouling_plot(result: Reconciliation, series: Series, calibration: Calibration) -> str:
    history, trends = result.history, list(calibration.fouling.items())[:_MOST_PANELS]
    across = min(len(trends), 2 if len(trends) < 7 else 3)
    down = math.ceil(len(trends) / across)
    dots = slice(None, None, len(series.rows) * len(trends) // (2 * MOST_DOTS) + 1)
    with new_figure(9, 0.6 + 2.2 * down) as figure:
        for index, (name, trend) in enumerate(trends):
            axes, values = figure.add_subplot(down, across, index + 1), series.values[f"{name}.ua"]
            axes.plot(moments(history, series.rows[dots]), values[dots], ".", color=MUTED, markersize=2, alpha=0.5)
            if result.learned and (learned := result.learned.exchangers.get(name)):
                middles = (result.learned.blocks.first + result.learned.blocks.last) // 2
                for rows, course in zip(
                    *(np.split(x, learned.cleanings) for x in (middles, learned.course)), strict=True
                ):
                    axes.plot(moments(history, rows), 1 / course, color=COLD)
            else:
                axes.plot(moments(history, trend.rows), trend.values, color=COLD)
            for stop in result.events:
                if stop.kind != "cleaning" and stop.unit in (None, name):
                    axes.axvspan(*moments(history, np.array([stop.first, stop.last])), color=MUTED, alpha=0.2, lw=0)
            low, high = np.nanquantile(values, [0.01, 0.99])
            room = 0.2 * (high - low) + 0.01 * high
            axes.set(title=name, ylabel="UA, kW/K", ylim=(low - room, high + room))
            label_time(axes, history)
        return to_svg(figure)


def _hindsight_plot(history: History, past: Hindsight, objective: str) -> str:
    with new_figure(9, 4.6) as figure:
        above, below = figure.subplots(2, sharex=True)
        when = moments(history, past.rows)
        above.plot(when, past.optimal, color=COLD, linewidth=1.6, label="optimum")
        above.plot(when, past.achieved, color=HOT, linewidth=0.8, label="plant")
        above.set(ylabel=objective)
        above.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
        below.plot(when, past.losses, ".", color=HOT, markersize=3)
        below.set(ylabel=", ".join(filter(None, ("loss", past.unit))))
        label_time(below, history)
        return to_svg(figure)
