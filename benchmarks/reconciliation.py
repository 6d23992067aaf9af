"""Reconciliation: speed, faulty sensors and calibration, on simulated readings."""

import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from hensoc.case.loading import load_case
from hensoc.case.schema import Case
from hensoc.flowsheet.network import Network
from hensoc.flowsheet.topology import build_topology
from hensoc.monitoring.calibration import calibrate
from hensoc.monitoring.reconciliation.reconcile import reconcile
from tests.monitoring.histories import fully_metered, noisy_rows, reconciled_rows, saved, simulated_history
from tests.random_networks import random_case


def constrained_peer(case: Case, columns: dict[str, np.ndarray]) -> float:
    """The chi-square of the textbook form: every temperature and flow unknown, each balance a constraint."""
    topology, streams = build_topology(case), list(case.streams)
    place = Network(case).ports
    for name, sides in topology.exchangers.items():
        place |= {f"{name}.{side}_mcp": len(topology.ports) + streams.index(way.stream) for side, way in sides.items()}
    at, read = np.array([place[name] for name in columns]), np.array([values.mean() for values in columns.values()])
    weights = np.array([len(values) / case.measurements[name].noise ** 2 for name, values in columns.items()])
    start, scale = np.bincount(at, read * weights) / np.bincount(at, weights), np.bincount(at, weights) ** -0.5
    ends = np.array(
        [
            [[place[f"{name}.{side}_{key}"] for name in case.exchangers] for key in ("mcp", "in", "out")]
            for side in ("hot", "cold")
        ]
    )

    def balances(moves: np.ndarray) -> np.ndarray:
        x = (start + scale * moves)[ends]
        return (x[:, 0] * (x[:, 1] - x[:, 2])).sum(axis=0)

    def misfit(moves: np.ndarray) -> float:
        return float((weights * ((start + scale * moves)[at] - read) ** 2).sum())

    return float(minimize(misfit, 0 * start, constraints={"type": "eq", "fun": balances}, method="SLSQP").fun)


def speed(folder: Path) -> str:
    lines = ["| exchangers | sensors | hensoc, s | SLSQP, s | chi-square | SLSQP's |", "|--:|--:|--:|--:|--:|--:|"]
    for size in (9, 34, 100):
        case, truth = fully_metered(random_case(1, size, splits=False, bypasses=False, targets=False))
        columns = noisy_rows(case, truth, np.random.default_rng(0), 10)
        data = saved(folder, columns)
        reconcile(case, data)
        start = time.process_time()
        result = reconcile(case, data)
        middle = time.process_time()
        peer = constrained_peer(case, columns)
        times = f"{middle - start:.2f} | {time.process_time() - middle:.2f}"
        lines.append(f"| {size} | {len(columns)} | {times} | {result.chi_square:.2f} | {peer:.2f} |")
    return "\n".join(lines)


def detection(trials: int = 100) -> str:
    lines = [
        "| rows | false alarms | sensors biased in turn | named alone | named in a group | missed | wrong |",
        "|--:|--:|---|--:|--:|--:|--:|",
    ]
    case, truth = fully_metered(random_case(3, 8, targets=False, splits=False))
    ports = Network(case).ports
    sharing = [ports.get(name) for name in case.measurements]
    twins = [name for name in case.measurements if name in ports and sharing.count(ports[name]) > 1]
    groups = {
        "with a second in their pipe": twins,
        "all that any balance checks": [n for n in case.measurements if "bypass" not in n],
    }
    for rows in (1, 10):
        rng = np.random.default_rng(rows)
        alarms = np.mean(
            [bool(reconciled_rows(case, noisy_rows(case, truth, rng, rows)).suspects) for _ in range(trials)]
        )
        for label, names in groups.items():
            counts = np.zeros(4)
            for name in np.resize(names, trials).tolist():
                named = reconciled_rows(
                    case, noisy_rows(case, truth, rng, rows, {name: rng.choice([-10, 10])})
                ).suspects
                counts[0 if named == [name] else 1 if name in named else 3 if named else 2] += 1
            shares = " | ".join(f"{100 * count / trials:.1f} %" for count in counts)
            lines.append(f"| {rows} | {100 * alarms:.1f} % | {label} | {shares} |")
    return "\n".join(lines)


def calibration(folder: Path) -> str:
    case, errors, start = load_case("two-branch"), [], time.process_time()
    for seed in range(3):
        columns, truth = simulated_history(case, seed, extra=[("feed.mcp", 1.0), ("feed.outlet", 0.2)])
        result = reconcile(case, saved(folder, columns))
        for name, condition in calibrate(result).conditions.items():
            errors.append(abs(1 / condition.today / truth[f"{name}.ua"][-1] - 1))
    return (
        "Three simulated years of hourly two-branch history, with only the feed's flow metered and the split "
        "unrecorded: "
        f"the calibrated UAs are within {100 * max(errors):.1f} % of the last true ones, in "
        f"{(time.process_time() - start) / 3:.1f} s a year."
    )


def run() -> str:
    with tempfile.TemporaryDirectory() as folder:
        return "\n\n".join(
            (
                "Ten simulated rows of a random network, in processor time. hensoc's time includes reading, cleaning, "
                "the test of the sensors and all uncertainties; that of SciPy's SLSQP is the bare solution. "
                "Yong (2018) reports 100 to 1,485 s for 34 exchangers.",
                speed(Path(folder)),
                "A bias of ten times its noise on one sensor among exact ones, in a random network of 8 exchangers; "
                "100 trials a figure:",
                detection(),
                calibration(Path(folder)),
            )
        )
