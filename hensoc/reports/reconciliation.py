"""The files that `reconcile` writes: its report, the calibrated case and the reconciled values."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hensoc.case.loading import write_case
from hensoc.errors import listing
from hensoc.files import write_atomic
from hensoc.monitoring.calibration import Calibration, Hindsight
from hensoc.monitoring.history import History
from hensoc.monitoring.reconciliation.result import Reconciliation, Series
from hensoc.reports import plant_data
from hensoc.reports.figures import COLD, HOT, MUTED, new_figure, to_svg
from hensoc.reports.grid import grid_diagram
from hensoc.reports.history_plots import MOST_DOTS, label_time, moments
from hensoc.reports.numbers import number, quantity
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
    history, past = result.history, calibration.hindsight
    facts = [
        Fact("Suspect sensors", str(len(result.suspects)), listing(result.suspects, most=3)),
        Fact(
            "Misfit (chi-square)",
            number(round(result.chi_square, 1), 3),
            f"noise alone gives about {result.redundancy}",
        ),
        Fact("Variables determined", f"{len(result.values)} of {len(result.units)}"),
    ]
    if past:
        facts.append(
            Fact(
                "Left on the table",
                quantity(float(past.losses.mean()), past.unit, 3),
                f"mean, in {result.case.objective}",
            )
        )
    sections = []
    if not result.case.site:
        diagram = grid_diagram(result.case, result.values)
        sections.append(
            Section(
                "Network",
                [
                    Figure(
                        diagram,
                        "The reconciled state. A stream's flow or supply that the readings leave open is the "
                        "case's own.",
                    )
                ],
            )
        )
    if result.series and calibration.fouling:
        caption = "Dots are single rows and the line is their running median. UA also rises and falls with the flows."
        table = ReportTable(*plant_data.fouling_table(calibration), "UA, kW/K")
        sections.append(
            Section("Fouling", [Figure(_fouling_plot(history, result.series, calibration), caption), table])
        )
    if past and len(past.rows) > 1:
        caption = "The optimum is the calibrated model's, at each moment's reconciled flows, temperatures and UAs."
        plot = Figure(_hindsight_plot(history, past, result.case.objective), caption)
        sections.append(
            Section("What the plant left on the table", [plant_data.hindsight_sentence(calibration) or "", plot])
        )
    if calibration.case and (ranges := calibration.case.disturbances):
        rows = [[name, *ends, result.units.get(name, "")] for name, ends in ranges.items()]
        table = ReportTable(("disturbance", "from", "to", "unit"), rows)
        sections.append(
            Section("Calibrated case", ["calibrated.toml is ready for hensoc design.", *calibration.notes, table])
        )
    suspects = [index for index, name in enumerate(result.sensors) if name in result.suspects]
    explanation = "A sensor without a least bias is checked by no other: its error passes straight into the values."
    sections.append(
        Section("Sensors", [explanation, ReportTable(*plant_data.sensors_table(result), highlight=suspects)])
    )
    values: list[Block] = [
        Details("All values, ± one standard deviation", [ReportTable(*plant_data.values_table(result))])
    ]
    if result.undetermined:
        values.append(f"The readings do not determine {', '.join(result.undetermined)}.")
    sections.append(Section("Values", values))
    left_out = [ReportTable(*plant_data.left_out_table(history))] if history.left_out else ["No reading was left out."]
    sections.append(Section("What was left out or assumed", [*left_out, *result.notes]))
    notices = [
        *result.warnings,
        *(calibration.notes if result.assumed or not (calibration.case or result.case.site) else ()),
    ]
    title = f"Reconciliation of {result.case.name} with {Path(history.source).name}"
    return render_page(title, plant_data.reconciliation_answer(result), facts, sections, notices)


def _fouling_plot(history: History, series: Series, calibration: Calibration) -> str:
    trends = list(calibration.fouling.items())[:_MOST_PANELS]
    across = min(len(trends), 2 if len(trends) < 7 else 3)
    down = math.ceil(len(trends) / across)
    dots = slice(None, None, len(series.rows) * len(trends) // (2 * MOST_DOTS) + 1)
    with new_figure(9, 0.6 + 2.2 * down) as figure:
        for index, (name, trend) in enumerate(trends):
            axes, values = figure.add_subplot(down, across, index + 1), series.values[f"{name}.ua"]
            axes.plot(moments(history, series.rows[dots]), values[dots], ".", color=MUTED, markersize=2, alpha=0.5)
            axes.plot(moments(history, trend.rows), trend.values, color=COLD)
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
