"""Operability of a network of 30 exchangers."""

import json
import os
import tempfile
import time
from pathlib import Path

from benchmarks.measuring import run_python
from hensoc.case.loading import write_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.operability.window import window_of
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem
from tests.operability.networks import operator_for, random_network
from tests.random_networks import random_case

POINTS = 8


def networks():
    return {
        "12 streams; their supplies vary": random_network(0, 6, 30),
        "16 streams; their supplies vary": random_network(1, 8, 30),
        "16 streams; supplies and flows vary": random_network(1, 8, 30, flows_vary=True),
        "10 streams, 16 free splits; supplies and flows vary": random_case(0, 30),
    }


def whole_command(case, folder: Path) -> str:
    write_case(case, folder / "case.toml")
    arguments = "operability", str(folder / "case.toml"), "--out", str(folder), "--json"
    before = os.times().children_user + os.times().children_system
    finished = run_python("-m", "hensoc", *arguments)
    busy = os.times().children_user + os.times().children_system - before
    result = json.loads(finished.output)
    kind = "exact" if result["regions_exact"] else "sampled, splits held" if result["held_splits"] else "sampled"
    return f"{len(result['regions']):,}, {kind} | {finished.seconds:.1f} | {busy:.1f} | {finished.megabytes:.0f}"


def against_the_nonlinear_optimum(case) -> str:
    operator = operator_for(case)
    window = window_of(operator.description)
    inputs = window.inputs(window.samples(POINTS, 0))
    start = time.process_time()
    operations = operator.operations(inputs)
    middle = time.process_time()
    optimum = find_optimum(ControlProblem(BuiltinConnector(case)), inputs, POINTS, restarts=0)
    ratio = (time.process_time() - middle) / (middle - start)
    costs = [operation.network.objectives[0] @ operation.unknowns for operation in operations]
    apart = max(abs(cost / other - 1) for cost, other in zip(costs, optimum.cost, strict=True))
    return (
        f"At {POINTS} points of the third network the linear programme is {ratio:.0f} times as fast as the nonlinear "
        f"optimum,\nand their costs differ by at most {100 * apart:.2g} %."
    )


def run() -> str:
    cases = networks()
    with tempfile.TemporaryDirectory() as folder:
        rows = [f"| {name} | {whole_command(case, Path(folder))} |" for name, case in cases.items()]
    lines = ["The whole command with its report, on seeded random networks. The goal is 30 s.", ""]
    lines += ["| network | regions | seconds | processor seconds | MB |", "|---|---|---:|---:|---:|", *rows, ""]
    return "\n".join([*lines, against_the_nonlinear_optimum(list(cases.values())[2])])
