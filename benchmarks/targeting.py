"""Pinch targeting."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import best_seconds
from hensoc.tables.csv_writer import write_csv
from hensoc.targeting.stream_table import read_stream_table
from hensoc.targeting.target_study import target
from hensoc.targeting.targets import problem_targets

PEER = "openpinch==0.7.5"
PEER_SCRIPT = """
import csv, json, sys, time
from OpenPinch import PinchProblem
with open(sys.argv[1]) as file:
    streams = [
        {"name": row["name"], "zone": "plant", "t_supply": float(row["supply"]), "t_target": float(row["target"]),
         "heat_flow": float(row["duty"]), "dt_cont": 5.0, "htc": 1.0}
        for row in csv.DictReader(file)
    ]
loading, solving = [], []
for _ in range(5):
    start = time.process_time()
    problem = PinchProblem({"streams": streams, "utilities": []}, project_name="benchmark")
    loaded = time.process_time()
    result = problem.target.direct_heat_integration()
    loading.append(loaded - start)
    solving.append(time.process_time() - loaded)
print(json.dumps([min(loading), min(solving), float(result.hot_utility_target), float(result.cold_utility_target)]))
"""


def in_peer_environment(script: str, *arguments: str) -> str:
    """Run a script in a throwaway environment that holds OpenPinch. That needs an installed Python 3.12 or later."""
    pyenv = sorted(map(str, Path.home().glob(".pyenv/versions/3.1[2-9]*/bin")), reverse=True)
    environment = os.environ | {"PATH": os.pathsep.join([os.environ["PATH"], *pyenv])}
    command = ["uv", "run", "--quiet", "--no-project", "--isolated", "--no-python-downloads", "--python", ">=3.12"]
    command += ["--with", PEER, "python", "-c", script, *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=900, env=environment).stdout


def write_streams(path: Path, count: int) -> Path:
    random = np.random.default_rng(count)
    supply, end = random.uniform(20, 400, (2, count)).round(2)
    end += supply == end
    duty = (random.uniform(1, 50, count) * np.abs(supply - end)).round(2)
    write_csv(path, {"name": [f"S{n}" for n in range(count)], "supply": supply, "target": end, "duty": duty})
    return path


def own_times(path: Path) -> list[float]:
    problem = read_stream_table(path).problem(10)
    return [
        best_seconds(lambda: problem_targets(problem)),
        best_seconds(lambda: problem_targets(read_stream_table(path).problem(10))),
        best_seconds(lambda: target(path, 10)),
    ]


def run() -> str:
    with tempfile.TemporaryDirectory() as folder:
        small, large = (write_streams(Path(folder) / f"{count}.csv", count) for count in (200, 10_000))
        loading, solving, heating, cooling = json.loads(in_peer_environment(PEER_SCRIPT, str(small)).splitlines()[-1])
        ours, ours_large, targets = own_times(small), own_times(large), target(small, 10).targets
    difference = max(abs(targets.hot_utility - heating), abs(targets.cold_utility - cooling))
    labels = ("targets of loaded streams", "loading included", "with the search for the cheapest ΔTmin")
    rows = [
        f"| {label} | {1000 * own:,.1f} | {f'{1000 * peer:,.0f}' if peer else ''} | "
        f"{f'{peer / own:,.0f}×' if peer else ''} | {1000 * many:,.0f} |"
        for label, own, peer, many in zip(labels, ours, (solving, loading + solving, None), ours_large, strict=True)
    ]
    return "\n".join(
        [
            "Processor time in ms for random streams, the best of five runs, without starting Python. hensoc's targets",
            f"include utilities, area, units and cost. OpenPinch (`{PEER}`, in an environment of its own) runs its",
            f"direct integration. The two programs' utility targets differ by {difference:.1g} kW.",
            "",
            "| | hensoc, 200 streams | OpenPinch, 200 streams | ratio | hensoc, 10,000 streams |",
            "|---|---:|---:|---:|---:|",
            *rows,
        ]
    )
