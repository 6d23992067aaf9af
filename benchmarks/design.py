"""The default design, and the time to start."""

import json
import tempfile
from pathlib import Path

from benchmarks.measuring import run_python
from hensoc.case.loading import EXAMPLES

CASES = ("crude-preheat", "two-branch", "three-stream", "power-plant")


def designed(name: str, folder: Path) -> str:
    done = run_python("-m", "hensoc", "design", name, "--out", folder / name, "--json")
    result = json.loads(done.output)
    chosen, constant = result["methods"][result["chosen"]], result["methods"]["constant"]
    loss = (
        f"{chosen['mean_loss']:.2g} K" if chosen["relative_loss"] is None else f"{100 * chosen['relative_loss']:.1g} %"
    )
    fixed = f"violate in {constant['violations']}" if constant["violations"] else f"{constant['mean_loss']:.2g} K"
    counts = (chosen[key] for key in ("violations", "unsettled", "infeasible"))
    cells = name, result["chosen"], loss, f"{chosen['worst_violation']:.1g}", *counts, fixed
    return f"| {' | '.join(map(str, cells))} | {done.seconds:.1f} | {done.megabytes:.0f} |"


def quickest(*arguments: object) -> float:
    return min(run_python(*arguments).seconds for _ in range(5))


def run() -> str:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = "\n".join(designed(case, folder) for case in CASES)
        readings = folder / "readings.csv"
        readings.write_bytes(b"".join((EXAMPLES / "two-branch.csv").read_bytes().splitlines(keepends=True)[:23]))
        evaluate = quickest("-m", "hensoc", "evaluate", folder / "two-branch" / "model.json", readings)
    return f"""
`hensoc design CASE --out DIR`, with fallbacks and the report. The counts are of 1,000 fresh disturbances, and a loss in
per cent is of the cost. The last two columns are the whole command's wall time and peak memory.

| case | method | mean loss | worst miss, K | violations | unsettled | infeasible | constant handles | s | MB |
|---|---|--:|--:|--:|--:|--:|--:|--:|--:|
{rows}

`hensoc --help` takes {quickest("-m", "hensoc", "--help"):.2f} s, and `hensoc evaluate` on 20 rows {evaluate:.2f} s.
Python takes {quickest("-c", "import numpy"):.2f} s to start and import numpy.
"""
