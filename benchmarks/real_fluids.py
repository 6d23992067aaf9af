"""Real fluids in the built-in simulator, against TESPy and DWSIM."""

import numpy as np

from benchmarks.measuring import best_seconds
from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.connectors.base import Connector
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.connectors.plugins import build_simulator
from tests.connectors.flowsheets import stored_points

DUTIES = ("E1.duty", "E2.duty")


def random_points(connector: Connector, count: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    ranges = {**connector.description.disturbances, "S.A": (0.1, 0.9)}
    return {name: random.uniform(*ends, count) for name, ends in ranges.items()}


def points_per_second(connector: Connector, count: int) -> float:
    inputs = random_points(connector, count)
    if failed := connector.evaluate(inputs).errors:
        raise RuntimeError(next(iter(failed.values())))
    return count / best_seconds(lambda: connector.evaluate(inputs), 3)


def largest_gap(found: dict, expected: dict) -> str:
    return f"{100 * max(np.abs(found[name] / expected[name] - 1).max() for name in DUTIES):.2g} %"


def run() -> str:
    case = load_case("water-branches")
    water, tespy = BuiltinConnector(case), build_simulator(load_case("tespy-branches"), False)
    data = case_data(case)
    data["streams"]["H2"] |= {"pressure": 3, "mass_flow": 0.6}
    steam = BuiltinConnector(case_from_data(data))

    peer = points_per_second(tespy, 60)
    rows = [f"| TESPy, in this process | {peer:,.0f} | 1 |"]
    for label, connector, count in (
        ("built-in, batches of 100,000", water, 100_000),
        ("built-in, batches of 1,000", water, 1_000),
        ("built-in, one point at a time", water, 1),
    ):
        speed = points_per_second(connector, count)
        rows.append(f"| {label} | {speed:,.0f} | {speed / peer:,.0f} |")
    zoned = points_per_second(steam, 20_000)

    inputs, stored = stored_points()
    sample = random_points(water, 60)
    from_dwsim = largest_gap(water.evaluate(inputs).values, stored)
    from_tespy = largest_gap(water.evaluate(sample).values, tespy.evaluate(sample).values)
    return "\n".join(
        [
            "The network of `water-branches`, at random disturbances and splits, by processor time.\n",
            "| simulator | points a second | times TESPy |\n|---|--:|--:|",
            *rows,
            f"\nWith one hot stream as condensing steam, and so with zones: {zoned:,.0f} points a second.",
            f"The largest difference in duty is {from_dwsim} from DWSIM's 54 stored points,",
            f"and {from_tespy} from TESPy at 60 random ones.",
        ]
    )
