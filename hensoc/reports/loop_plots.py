"""The trends of a run of `hensoc loop`, all on one time axis."""

from collections.abc import Callable, Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from hensoc import units
from hensoc.dynamics.closed_loop import LoopRun
from hensoc.numerics.arrays import Floats
from hensoc.reports.figures import COLD, HOT, MUTED, PALETTE, WARNING, log_scale, new_figure, to_svg
from hensoc.reports.loop_summary import loss_unit, quality_of
from hensoc.reports.page import Figure

_MOST_POINTS = 1_200
_MOST_MARKS = 60
_SHADES = {"uncertain": WARNING, "bad": HOT, "none": MUTED}
_LONGEST_LABEL = 22

Curves = Mapping[str, Floats]


def objective_plots(run: LoopRun) -> Iterator[Figure]:
    description = run.problem.description
    name, unit = description.objective, description.variables[description.objective].unit
    caption = "The objective, and its steady-state optimum (dashed), which has a gap where no operation is feasible."
    if run.model:
        caption += " Answers are uncertain in yellow bands and bad in red ones; in grey ones there is no connection."
    yield _trend(run, unit or name, {name: run.record.values[name]}, caption, {name: run.optimum})
    floor = 1e-9 * max(abs(phase.optimum) for phase in run.phases)
    if not (run.losses > floor).any():
        return

    def draw(axes: Any, to_axis: float) -> None:
        known = np.flatnonzero(np.isfinite(run.losses))
        known = known[:: len(known) // _MOST_POINTS + 1]
        least = max(floor, 1e-5 * np.nanmax(run.losses))
        axes.plot(run.times[known] * to_axis, np.maximum(run.losses[known], least), ".", ms=2, c=COLD, label="loss")
        expected = run.model.validation if run.model else None
        for label, value, style in (("mean", "mean_loss", "--"), ("largest", "max_loss", ":")):
            if (level := getattr(expected, value, None) or 0.0) > least:
                axes.axhline(level, color=MUTED, linestyle=style, linewidth=1, label=f"design: {label}")
        log_scale(axes, "y")

    caption = (
        "The loss if the plant came to rest with the free handles where they are. Smaller losses lie on the lowest "
        "row of dots, and there is none where a target would be missed."
    )
    yield _plot(run, loss_unit(run), draw, caption)


def temperature_plots(run: LoopRun) -> Iterator[Figure]:
    values, description = run.record.values, run.problem.description
    for unit in dict.fromkeys(entry.unit for entry in run.problem.requirements if entry.target):
        entries = [entry for entry in run.problem.requirements if entry.target and entry.unit == unit]
        misses = {entry.watched: entry.sign * entry.excess(values) for entry in entries}
        yield _trend(run, unit, misses, "Each variable that has a target, minus that target.", least_span=0.5)
    for name in list(dict.fromkeys(x.variable for x in run.problem.requirements if not x.target))[: len(PALETTE)]:
        bounds = [limit.bound for limit in description.limits if limit.variable == name]

        def draw(axes: Any, to_axis: float, name: str = name, bounds: list[float] = bounds) -> None:
            axes.plot(*_thinned(run.times * to_axis, values[name]), linewidth=1.2, label=_label(name))
            for bound in bounds:
                axes.axhline(bound, color=HOT, linestyle="--", linewidth=1)

        yield _plot(run, description.variables[name].unit, draw, f"{name} and its limits (dashed).")
    if temperatures := _by_unit(run, "output").get(units.TEMPERATURE):
        yield _trend(run, units.TEMPERATURE, temperatures, "True temperatures, without the sensors' lag and errors.")


def handle_plots(run: LoopRun) -> Iterator[Figure]:
    for unit, curves in _by_unit(run, "handle").items():
        best = {name: run.best_positions[name] for name in curves if name in run.best_positions}
        dashed = " Dashed: an optimum for the free ones. Where the cost is flat, others are as good." * bool(best)
        kind = "Duties" if unit == units.POWER else "Handle positions"
        yield _trend(run, unit or "fraction", curves, f"{kind}.{dashed}", best, 0.01)


def cv_plots(run: LoopRun) -> Iterator[Figure]:
    calls, variables = run.record.calls, run.problem.description.variables
    names = run.model.law.cv_names if run.model else []
    times = run.times[[call.scan for call in calls]]
    for unit in dict.fromkeys(variables[name].unit for name in names):
        curves = {
            name: np.array([call.answer.cvs.get(name, np.nan) if call.answer else np.nan for call in calls])
            for name in names
            if variables[name].unit == unit
        }
        caption = "The CVs at each call: how far the law holds each handle to be above its best position."
        yield _trend(run, unit or "fraction", curves, caption, least_span=0.002, times=times)


def disturbance_plots(run: LoopRun) -> Iterator[Figure]:
    for unit, curves in _by_unit(run, "parameter").items():
        if moving := {name: curve for name, curve in curves.items() if np.ptp(curve) > 0}:
            yield _trend(run, unit, moving, "What the scenario changes.")


def _by_unit(run: LoopRun, role: str) -> dict[str, dict[str, Floats]]:
    groups: dict[str, dict[str, Floats]] = {}
    for name, curve in run.record.values.items():
        if (variable := run.problem.description.variables[name]).role == role:
            groups.setdefault(variable.unit, {})[name] = curve
    return groups


def _trend(
    run: LoopRun,
    unit: str,
    curves: Curves,
    caption: str,
    dashed: Curves | None = None,
    least_span: float = 1e-3,
    times: Floats | None = None,
) -> Figure:
    """As many curves as there are colours: those that move most."""
    moving = set(sorted(curves, key=lambda name: -np.ptp(np.nan_to_num(curves[name])))[: len(PALETTE)])
    if len(moving) < len(curves):
        caption += f" These {len(moving)} of {len(curves)} move most; trend.csv has all."

    def draw(axes: Any, to_axis: float) -> None:
        axis = (run.times if times is None else times) * to_axis
        for name, colour in zip((name for name in curves if name in moving), PALETTE, strict=False):
            axes.plot(*_thinned(axis, curves[name]), color=colour, linewidth=1.2, label=_label(name))
            if dashed and name in dashed:
                shade = colour if len(curves) > 1 else "black"
                axes.plot(*_thinned(axis, dashed[name]), color=shade, linewidth=0.8, linestyle="--")
        low, high = axes.get_ylim()
        if high - low < least_span:
            axes.set_ylim((low + high - least_span) / 2, (low + high + least_span) / 2)

    return _plot(run, unit, draw, caption)


def _plot(run: LoopRun, unit: str, draw: Callable[[Any, float], None], caption: str) -> Figure:
    end = run.times[-1]
    name, seconds = next(
        x for x in (("days", 86_400), ("h", 3_600), ("min", 60), ("s", 1)) if end > 4 * x[1] or x[1] == 1
    )
    with new_figure(height=2.5) as figure:
        # Fixed margins keep the time axes of all plots under each other.
        figure.set_layout_engine("none")
        axes = figure.add_axes((0.1, 0.18, 0.7, 0.78), xlim=(0, end / seconds), xlabel=f"time, {name}", ylabel=unit)
        draw(axes, 1 / seconds)
        for phase in run.phases[1:_MOST_MARKS]:
            axes.axvline(phase.start / seconds, color=MUTED, linewidth=0.5)
        series = [(quality, list(calls)) for quality, calls in groupby(run.record.calls, quality_of)]
        bands = [
            (run.times[calls[0].scan] / seconds, len(calls) * (run.interval or 0.0) / seconds, _SHADES[quality])
            for quality, calls in series
            if quality in _SHADES
        ]
        if bands:
            spans, colours = [band[:2] for band in bands], [band[2] for band in bands]
            across = axes.get_xaxis_transform()
            limits = axes.get_ylim()
            axes.broken_barh(spans, (0, 1), facecolors=colours, alpha=0.13, transform=across)
            axes.set_ylim(limits)
        axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.04), fontsize=8, labelspacing=0.35)
        return Figure(to_svg(figure), caption)


def _label(name: str) -> str:
    """Matplotlib leaves out of the legend a label that starts with an underscore."""
    return " " + (name if len(name) <= _LONGEST_LABEL else f"{name[:9]}…{name[-12:]}")


def _thinned(times: Floats, curve: Floats) -> tuple[Floats, Floats]:
    """The lowest and the highest point of each stretch, so that no peak is lost."""
    width = 2 * len(curve) // _MOST_POINTS
    if width < 3:
        return times, curve
    starts = np.arange(0, len(curve) - width + 1, width)
    table = curve[: len(starts) * width].reshape(-1, width)
    rest = np.arange(len(starts) * width - 1, len(curve))
    kept = np.unique(np.concatenate([[0], starts + table.argmin(axis=1), starts + table.argmax(axis=1), rest]))
    return times[kept], curve[kept]
