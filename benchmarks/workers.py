"""Worker processes for external simulators."""

import tempfile
import time
from pathlib import Path

import numpy as np

from hensoc.case.loading import load_case
from hensoc.case.schema import Case
from hensoc.connectors.opening import Execution, open_connector
from tests.connectors.plants import plant_case


def points_per_second(case: Case, workers: int, count: int) -> float:
    """By the clock, with the journal on, once every worker has started."""
    random = np.random.default_rng(0)
    with (
        tempfile.TemporaryDirectory() as folder,
        open_connector(case, Execution(workers, journal=Path(folder) / "journal")) as connector,
    ):
        speeds = []
        for _ in range(3):
            inputs = {name: random.uniform(*ends, count) for name, ends in connector.description.disturbances.items()}
            start = time.perf_counter()
            solved = connector.evaluate(inputs).ok.sum()
            speeds.append(solved / (time.perf_counter() - start))
    return max(speeds[1:])


def run() -> str:
    simulators = {
        "the TESPy example": (load_case("tespy-branches"), 150),
        "a plug-in that waits 50 ms": (plant_case(None, {"in_process": False}, {"seconds": 0.05}), 60),
        "a plug-in that takes no time": (plant_case(None, {"in_process": False}), 500),
    }
    rows = []
    for label, (case, count) in simulators.items():
        one, two = (points_per_second(case, workers, count) for workers in (1, 2))
        rows.append(f"| {label} | {one:,.1f} | {two:,.1f} | {two / one:.2f} |")
    return "\n".join(
        [
            "Points a second, each stored in the journal as it arrives. The last row is hensoc's own ceiling.\n",
            "| simulator | one worker | two workers | ratio |\n|---|--:|--:|--:|",
            *rows,
        ]
    )
