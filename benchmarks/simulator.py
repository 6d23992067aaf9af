"""The built-in simulator."""

import math

import numpy as np

from benchmarks.measuring import best_seconds
from hensoc.case.loading import case_from_data, load_case
from hensoc.case.schema import Case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.soc.design.sampling import draw_disturbances


def train(exchangers: int) -> Case:
    """A feed split over five branches, each a row of exchangers with hot streams of their own."""
    names = [f"E{index}" for index in range(exchangers)]
    streams = {
        f"H{x}": {"kind": "hot", "supply": 120 + 150 * i / exchangers, "mcp": 20, "path": [x]}
        for i, x in enumerate(names)
    }
    data = {
        "format": 1,
        "maximize": "feed.outlet",
        "streams": streams | {"feed": {"kind": "cold", "supply": 30, "mcp": 150, "path": ["S"]}},
        "splits": {"S": {"branches": {f"B{branch}": names[branch::5] for branch in range(5)}}},
        "exchangers": {name: {"ua": 15} for name in names},
        "disturbances": {"feed.supply": [20, 40], "feed.mcp": [120, 180]},
    }
    return case_from_data(data)


def plain_point(case: Case, point: dict[str, float]) -> dict[str, float]:
    """The peer: one point of a split feed in plain Python, by the textbook formulas."""
    name, feed = next((name, stream) for name, stream in case.streams.items() if stream.side == "cold")
    hot_of = {stream.path[0]: other for other, stream in case.streams.items() if stream.side == "hot"}
    (low, low_heat), (high, high_heat) = feed.specific_heat if feed.mass_flow else ((0, 1), (1, 1))
    slope, flow = (high_heat - low_heat) / (high - low), feed.mass_flow or feed.mcp
    flow = point.get(f"{name}.mass_flow", point.get(f"{name}.mcp", flow))
    values, mixed = {}, 0.0
    for branch, share in case.splits["S"].start.items():
        cold = point.get(f"{name}.supply", feed.supply)
        for unit in case.splits["S"].branches[branch]:
            table, stream = case.exchangers[unit], case.streams[hot_of[unit]]
            hot, hot_rate = (
                point.get(f"{hot_of[unit]}.supply", stream.supply),
                point.get(f"{hot_of[unit]}.mcp", stream.mcp),
            )
            ua, out, before = point.get(f"{unit}.ua", table.ua), cold, math.inf
            while abs(out - before) > 1e-9:
                cold_rate = share * flow * (low_heat + slope * ((cold + out) / 2 - low))
                least, most = min(hot_rate, cold_rate), max(hot_rate, cold_rate)
                duty = plain_effectiveness(ua / least, least / most, table.flow, table.shells) * least * (hot - cold)
                out, before = cold + duty / cold_rate, out if slope else cold + duty / cold_rate
            values |= {f"{unit}.duty": duty, f"{unit}.hot_out": hot - duty / hot_rate, f"{unit}.cold_out": out}
            cold = out
        mixed += share * (cold - low) * (low_heat + slope * (cold - low) / 2)
    return values | {f"{name}.outlet": low + 2 * mixed / (low_heat + math.sqrt(low_heat**2 + 2 * slope * mixed))}


def plain_effectiveness(ntu: float, ratio: float, flow: str, shells: int) -> float:
    if flow == "counter":
        decay = math.exp(-ntu * (1 - ratio))
        return (1 - decay) / (1 - ratio * decay)
    root = math.sqrt(1 + ratio**2)
    one = 2 / (1 + ratio + root / math.tanh(ntu / shells * root / 2))
    growth = ((1 - one * ratio) / (1 - one)) ** shells
    return (growth - 1) / (growth - ratio)


def batch_seconds(case: Case, count: int) -> float:
    connector = BuiltinConnector(case)
    inputs = draw_disturbances(connector.description, count, np.random.default_rng(0))
    return best_seconds(lambda: connector.evaluate(inputs))


def against_loops(case: Case) -> str:
    connector = BuiltinConnector(case)
    inputs = draw_disturbances(connector.description, 200, np.random.default_rng(0))
    points = [{name: float(values[index]) for name, values in inputs.items()} for index in range(200)]
    expected = connector.evaluate(inputs).values[case.objective]
    np.testing.assert_allclose([plain_point(case, point)[case.objective] for point in points], expected, atol=1e-6)
    batch = 50_000 / batch_seconds(case, 50_000)
    plain = 200 / best_seconds(lambda: [plain_point(case, point) for point in points])
    single = 200 / best_seconds(lambda: [connector.evaluate(point) for point in points])
    return f"| {case.name} | {batch:,.0f} | {batch / plain:.0f}× | {batch / single:,.0f}× |"


def run() -> str:
    base, larger, longer = (batch_seconds(train(n), count) for n, count in ((10, 50_000), (100, 50_000), (10, 500_000)))
    rows = "\n".join(against_loops(load_case(name)) for name in ("two-branch", "crude-preheat"))
    return f"""
| case | points a second, in a batch | against a plain Python loop | against itself, a point at a time |
|---|---|---|---|
{rows}

The plain loop uses `math` and the textbook formulas, checks nothing, and gives the same outlet to 10⁻⁶ K.
Against 10 exchangers at 50,000 points, ten times the exchangers take {larger / base:.1f} times as long,
and ten times the points {longer / base:.1f} times.
"""
