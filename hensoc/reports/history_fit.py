"""The files that `fit` writes: the model and its report."""

from pathlib import Path

from hensoc.files import write_atomic
from hensoc.monitoring.fitting.fit import Fit
from hensoc.reports import plant_data
from hensoc.reports.figures import COLD, HOT, MUTED, new_figure, to_svg
from hensoc.reports.history_plots import MOST_DOTS, label_time, moments
from hensoc.reports.law_blocks import constraint_blocks, equation_blocks, sensor_blocks
from hensoc.reports.numbers import number, quantity
from hensoc.reports.page import Fact, Figure, ReportTable, Section, render_page

_MOST_PANELS = 8


def write_fit(folder: Path, result: Fit) -> list[Path]:
    written = [folder / "model.json", folder / "report.html"]
    result.model.save(written[0])
    write_atomic(written[1], fit_report(result))
    return written


def fit_report(result: Fit) -> str:
    model, history, later = result.model, result.history, result.later
    facts = [
        Fact("Moves", f"{result.moves:,}", f"in {len(history.usable):,} usable rows"),
        Fact(
            "Check on later moves", f"{number(later.slope, 2)} ± {number(later.error, 2)}", "1 is right, 0 is useless"
        ),
        Fact("Estimated gain", quantity(result.estimated_gain, model.objective.unit, 2), "the law's own estimate"),
    ]
    check = (
        f"Each dot is a move from {later.first} on, which the prediction was not fitted to. Drift and noise "
        "scatter the "
        "dots; the slope allows for them. The model itself was then fitted to all moves."
    )
    left_out = [ReportTable(*plant_data.left_out_table(history))] if history.left_out else []
    sections = [
        Section(
            "Where the handles were",
            [Figure(_positions_plot(result), "The plant's positions, and where the law would have sent them.")],
        ),
        Section("The check on later data", [Figure(_check_plot(result), check)]),
        Section("Controlled variables", [*equation_blocks(model), *constraint_blocks(model.law)]),
        Section("Sensors", sensor_blocks(model)),
        Section("What was left out or assumed", [*left_out, *history.notes] or ["Nothing."]),
    ]
    title = f"Controlled variables for {model.name} from {Path(history.source).name}"
    return render_page(title, plant_data.fit_answer(result), facts, sections, [*history.warnings, *model.notes])


def _positions_plot(result: Fit) -> str:
    names, prepared = result.model.law.cv_names[:_MOST_PANELS], result.prepared
    dots = slice(None, None, len(prepared.rows) // MOST_DOTS + 1)
    when = moments(result.history, prepared.rows[dots])
    with new_figure(9, 1 + 1.9 * len(names)) as figure:
        for index, name in enumerate(names):
            axes = figure.add_subplot(len(names), 1, index + 1)
            axes.plot(
                when,
                prepared.record.positions[dots, index],
                color=MUTED,
                linewidth=0.7,
                drawstyle="steps-post",
                label="plant",
            )
            axes.plot(when, result.wanted[dots, index], color=COLD, linewidth=1.3, label="law")
            axes.set(ylabel=name)
            label_time(axes, result.history)
        figure.axes[0].legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
        return to_svg(figure)


def _check_plot(result: Fit) -> str:
    later, objective = result.later, result.model.objective
    dots = slice(None, None, len(later.predicted) // MOST_DOTS + 1)
    with new_figure(6, 3.8) as figure:
        axes = figure.add_subplot()
        axes.plot(later.predicted[dots], later.observed[dots], ".", color=COLD)
        axes.axline((0, 0), slope=1, color=MUTED, linestyle="--", label="right")
        axes.axline((0, 0), slope=later.slope, color=HOT, label="found")
        change = ", ".join(filter(None, (f"change in {objective.variable}", objective.unit)))
        axes.set(xlabel=f"predicted {change}", ylabel=f"observed {change}")
        axes.legend()
        return to_svg(figure)
