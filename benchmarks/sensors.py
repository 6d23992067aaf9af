"""Choosing sensors"""

import math
import time

import numpy as np

from benchmarks.measuring import best_seconds
from hensoc.case.loading import load_case
from hensoc.connectors.opening import open_connector
from hensoc.reports.numbers import number
from hensoc.soc.design.campaign import design
from hensoc.soc.design.methods.local_model import LocalModel
from hensoc.soc.design.methods.subset_search import subset_losses

SENSORS, CHOSEN = 40, 10
MOST_NODES = 2_500_000


def _search(handles: int, disturbances: int, criterion: str) -> str:
    rng = np.random.default_rng(0)
    root = rng.normal(size=(handles, handles))
    shapes = (handles, disturbances), (SENSORS, handles), (SENSORS, disturbances)
    matrices = [rng.normal(size=shape) for shape in shapes]
    sizes = rng.uniform(0.5, 1.5, disturbances), rng.uniform(0.05, 0.5, SENSORS)
    model = LocalModel(root @ root.T + np.eye(handles), *matrices, *sizes)
    start = time.process_time()
    proven = model.best_sensors(CHOSEN, criterion=criterion, most_nodes=MOST_NODES).proven
    seconds = time.process_time() - start
    if not proven:
        return f"| {handles} | {disturbances} | {criterion} | stopped after {seconds:.0f} | not proven best |"
    some = rng.random((5000, SENSORS)).argsort(axis=1)[:, :CHOSEN]
    each = best_seconds(lambda: subset_losses(model.gy, np.eye(SENSORS), some, criterion), 3) / len(some)
    ratio = each * math.comb(SENSORS, CHOSEN) / seconds
    return f"| {handles} | {disturbances} | {criterion} | {seconds:.2g} | {float(f'{ratio:.2g}'):,.0f} |"


def run() -> str:
    problems = (2, 3, "mean"), (3, 6, "mean"), (3, 6, "worst"), (5, 5, "mean"), (1, 20, "mean"), (5, 15, "mean")
    searches = [_search(*problem) for problem in problems]
    result = design(open_connector(load_case("crude-preheat")), max_sensors=10, samples=8000, fallbacks=False)
    curve = result.selection.curve
    return "\n".join(
        [
            f"Branch and bound for the best {CHOSEN} of {SENSORS} sensors, on random matrices.",
            f"The time for all {math.comb(SENSORS, CHOSEN):,} subsets is extrapolated from 5,000 of them.\n",
            "| CVs | disturbances | criterion | seconds | times faster than enumeration |",
            "|---|---|---|---|---|",
            *searches,
            "\nThe default method on crude-preheat with the best sensors of each number (`--max-sensors`):\n",
            f"| sensors | {' | '.join(str(len(point.sensors)) for point in curve)} |",
            "|---" * (1 + len(curve)) + "|",
            f"| mean loss, K | {' | '.join(number(point.performance.mean_loss, 2) for point in curve)} |",
        ]
    )
