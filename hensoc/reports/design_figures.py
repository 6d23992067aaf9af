"""The plots of a design's losses."""

import numpy as np

from hensoc.reports.figures import COLD, HOT, MUTED, WARNING, log_scale, new_figure, to_svg
from hensoc.reports.page import Figure
from hensoc.soc.design.campaign import Design
from hensoc.soc.law.model import Performance

MOST_CURVES = 6


def _loss_label(design: Design) -> str:
    objective = design.model.objective
    label = f"loss in {objective.variable}, {objective.unit}".removesuffix(", ")
    return f"estimated {label}" if design.budget else label


def _ranked(design: Design) -> list[str]:
    """The methods, best first: a low loss counts only after few violations."""

    def rank(name: str) -> tuple[int, float]:
        result = design.compared[name].performance
        return 100 * (result.violations + result.unsettled) // result.runs, result.mean_loss or 0.0

    return sorted(design.compared, key=rank)


def _least_shown(results: list[Performance]) -> float:
    """Where a logarithmic axis starts. Smaller losses are drawn there."""
    largest = max(result.max_loss or 0.0 for result in results) or 1.0
    return max(1e-8 * largest, 0.3 * min(result.mean_loss or 0.0 for result in results))


def distribution_figure(design: Design) -> Figure:
    names = list(dict.fromkeys([design.model.method, "constant", *_ranked(design)]))[:MOST_CURVES]
    largest = max(design.compared[name].performance.max_loss or 0.0 for name in names) or 1.0
    least = 1e-6 * largest
    with new_figure() as figure:
        axes = figure.subplots()
        for name in names:
            outcome = design.compared[name].outcome
            losses = np.sort(np.maximum(outcome.losses[np.isfinite(outcome.losses)], least))
            shares = 100 * np.arange(len(losses) + 1) / max(1, outcome.judged.sum())
            width = 2.6 if name == design.model.method else 1.2
            axes.step([least, *losses, 2 * largest], [*shares, shares[-1]], where="post", label=name, linewidth=width)
        log_scale(axes, "x")
        axes.set(
            xlim=(least, 2 * largest), ylim=(0, 102), xlabel=_loss_label(design), ylabel="% of feasible disturbances"
        )
        figure.legend(loc="outside right upper")
        caption = (
            "The share of runs with at most a given loss: further left is better. Violations keep a curve below 100 %."
        )
        return Figure(to_svg(figure), caption)


def comparison_figure(design: Design) -> Figure:
    names = _ranked(design)
    results = [design.compared[name].performance for name in names]
    least = _least_shown(results)
    with new_figure(height=1.2 + 0.22 * len(names)) as figure:
        axes = figure.subplots()
        kinds = (
            ([(x.mean_loss, x.mean_interval) for x in results], "o", COLD, "mean"),
            ([(x.p95_loss, x.p95_interval) for x in results], "D", WARNING, "95th percentile"),
            ([(x.max_loss, None) for x in results], "x", MUTED, "worst"),
        )
        for figures, marker, colour, label in kinds:
            values = np.array([np.nan if value is None else max(value, least) for value, _ in figures])
            axes.plot(values, range(len(names)), marker, color=colour, markersize=4, label=label)
            for row, (_, interval) in enumerate(figures):
                if interval:
                    axes.plot(np.maximum(interval, least), [row, row], "|-", color=colour, markersize=7)
        log_scale(axes, "x")
        labels = [
            name
            + f", {x.violations:,} violations" * bool(x.violations)
            + f", {x.unsettled:,} unsettled" * bool(x.unsettled)
            for name, x in zip(names, results, strict=True)
        ]
        axes.set_yticks(range(len(names)), labels)
        for name, result, tick in zip(names, results, axes.get_yticklabels(), strict=True):
            tick.set_fontweight("bold" if name == design.model.method else "normal")
            if result.violations:
                tick.set_color(HOT)
        axes.set(xlabel=_loss_label(design), ylim=(len(names) - 0.5, -0.5))
        figure.legend(loc="outside right upper")
        caption = (
            "Every method on the same runs, with 95 % confidence intervals. The worst run has none: with the same "
            f"confidence, at most {100 * (1 - 0.05 ** (1 / results[0].runs)):.2g} % of all disturbances are worse. "
            f"A loss below {least:.1g} is drawn there."
        )
        return Figure(to_svg(figure), caption)


def sensor_figure(design: Design) -> Figure:
    assert design.selection is not None
    counts = np.array([len(x.sensors) for x in design.selection.curve])
    results, constant = [x.performance for x in design.selection.curve], design.compared["constant"].performance
    least = _least_shown(results)
    means = np.array([np.nan if x.mean_loss is None else max(x.mean_loss, least) for x in results])
    ends = np.maximum([x.mean_interval or (np.nan, np.nan) for x in results], least)
    troubled = np.array([x.violations > 0 for x in results])
    with new_figure(height=3.2) as figure:
        axes = figure.subplots()
        axes.plot(counts, means, "o-", color=COLD, markersize=4, label="mean loss")
        axes.vlines(counts, *ends.T, color=COLD)
        if troubled.any():
            axes.plot(counts[troubled], means[troubled], "^", color=HOT, markersize=8, label="with violations")
        if constant.mean_loss and not constant.violations:
            axes.axhline(constant.mean_loss, color=MUTED, linestyle="--", label="constant handles")
        axes.axvline(len(design.selection.sensors), color=WARNING, label="chosen")
        log_scale(axes, "y")
        axes.set(xlabel="number of sensors", ylabel=_loss_label(design), xticks=counts)
        figure.legend(loc="outside right upper")
        return Figure(to_svg(figure), "The best sensors of each number, with 95 % confidence intervals.")
