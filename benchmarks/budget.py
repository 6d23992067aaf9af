"""Loss against simulator calls"""

from pathlib import Path

import numpy as np

from hensoc.case.loading import load_case
from hensoc.connectors.opening import open_connector
from hensoc.files import write_atomic
from hensoc.reports.figures import COLD, MUTED, WARNING, log_scale, new_figure, to_svg
from hensoc.reports.numbers import number
from hensoc.soc.design.campaign import design
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.validation import draw_trial, validate

BUDGETS = {"two-branch": (130, 250, 500, 1000, 2000), "crude-preheat": (1000, 2000, 5000)}
PICTURE = Path(__file__).parent.parent / "docs" / "budget.svg"


def _case(name: str, axes) -> list[str]:
    connector = open_connector(load_case(name))
    problem = ControlProblem(connector)
    trial = draw_trial(problem, 1000, np.random.default_rng(1))

    def true_loss(result) -> float:
        return validate(problem, result.model.law, trial).performance(problem).mean_loss

    rule = true_loss(design(connector, method="jaeschke", samples=400, fallbacks=False))
    results = [design(connector, budget=budget, fallbacks=False) for budget in BUDGETS[name]]
    calls, losses = [result.calls for result in results], [true_loss(result) for result in results]
    measured = [result.model.validation for result in results]
    axes.plot(calls, losses, "o-", color=COLD, label="true mean loss")
    axes.vlines(calls, *np.transpose([x.mean_interval or (np.nan,) * 2 for x in measured]), color=WARNING, zorder=1)
    axes.plot(
        calls, [x.mean_loss for x in measured], "_", color=WARNING, markersize=9, label="measured within the budget"
    )
    axes.axhline(rule, color=MUTED, label="Jäschke")
    axes.axhline(rule / 5, color=MUTED, linestyle="--", label="a fifth of it")
    log_scale(axes, "x")
    log_scale(axes, "y")
    axes.set(title=name, xlabel="simulator calls", ylabel="loss, K", xticks=BUDGETS[name])
    return [
        f"| {name} | {result.budget:,} | {number(loss, 2)} | {number(loss / rule, 2)} | {number(own.mean_loss, 2)} in "
        f"{own.runs} runs | {number(result.estimates[result.model.method].performance.mean_loss, 2)} |"
        for result, loss, own in zip(results, losses, measured, strict=True)
    ]


def run() -> str:
    with new_figure(height=3.4) as figure:
        panels = figure.subplots(1, len(BUDGETS))
        rows = [row for name, axes in zip(BUDGETS, panels, strict=True) for row in _case(name, axes)]
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
        write_atomic(PICTURE, to_svg(figure))
    return "\n".join(
        [
            "`design --budget N`, with the built-in simulator as a black box. The true loss is from 1,000 more runs.\n",
            f"![Loss against simulator calls]({PICTURE.name})\n",
            "| case | budget | true loss, K | as a share of Jäschke's | measured, K | estimated, K |",
            "|---|---|---|---|---|---|",
            *rows,
        ]
    )
