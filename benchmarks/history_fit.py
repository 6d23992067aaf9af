"""Controlled variables from a simulated history, without a model."""

import tempfile
from pathlib import Path

import numpy as np

from hensoc.case.loading import load_case
from hensoc.errors import InputError
from hensoc.monitoring.fitting.fit import fit
from tests.monitoring.histories import saved, simulated_history, true_losses

YEARS = 8
PLANTS = ((24, 0.15, 10), (36, 0.1, 30), (36, 0.1, 10), (36, 0.1, 3), (168, 0.1, 10))


def run() -> str:
    case = load_case("two-branch")
    lines = [
        f"{YEARS} simulated years a row of hourly two-branch history, with noise, lag, upsets, gaps, spikes "
        "and a frozen "
        "sensor. The figures are the law's true mean loss in closed loop over the case's whole range of "
        "disturbances, as a "
        "share of the best constant split's.",
        "",
        "| a move every | within ± | disturbances drift over | refused | mean | worst | at most ⅓ | Girei's "
        "linear: refused |",
        "|--:|--:|--:|--:|--:|--:|--:|--:|",
    ]
    with tempfile.TemporaryDirectory() as folder:
        for hold, move, days in PLANTS:
            shares: dict[str, list[float]] = {"steps": [], "girei-linear": []}
            for seed in range(100, 100 + YEARS):
                columns, _ = simulated_history(
                    case, seed, hold=hold, move=move, days=days, extra=[("feed.outlet", 0.2), ("S.A", 0)]
                )
                data = saved(Path(folder), columns)
                for method, found in shares.items():
                    try:
                        found.append(np.divide(*true_losses(case, fit(case, data, method=method).model.law)))
                    except InputError:
                        continue
            own, girei = np.array(shares["steps"]), shares["girei-linear"]
            figures = f"{own.mean():.2f} | {own.max():.2f} | {(own <= 1 / 3).sum()}" if len(own) else " | | 0"
            rest = f", the rest {np.mean(girei):.1f}" if girei else ""
            lines.append(
                f"| {hold} h | {move} | {days} days | {YEARS - len(own)} | {figures} | {YEARS - len(girei)}{rest} |"
            )
    return "\n".join(lines)
