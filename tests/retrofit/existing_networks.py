"""Seeded networks that meet their targets and leave something to gain, for retrofit."""

from itertools import count

import numpy as np

from hensoc.case.loading import case_data, case_from_data
from hensoc.flowsheet.periods import simulated_periods
from tests.random_networks import random_case

YONG_TABLE_5_4 = [(115, 58, 4.35), (75, 50, 34.2), (159, 153, 71.9)]
COSTS = {"fixed": 10_000, "area": 600, "exponent": 0.85, "annualization": 0.3}


def with_changes(case, **tables):
    """The case with entries of its tables replaced; None removes a table."""
    data = case_data(case)
    for name, table in tables.items():
        data[name] = data.get(name, {}) | table if isinstance(table, dict) else table
    return case_from_data({name: table for name, table in data.items() if table is not None})


def coolers_only(streams, **tables):
    """Hot streams H0, H1... as (supply, target, mcp) or as tables, each with its cooler K0, K1..."""
    data = {"format": 1, "dtmin": 10, "streams": {}, "coolers": {}}
    for n, stream in enumerate(streams):
        table = stream if isinstance(stream, dict) else dict(zip(("supply", "target", "mcp"), stream, strict=True))
        data["streams"][f"H{n}"], data["coolers"][f"K{n}"] = table | {"h": 1, "path": [f"K{n}"]}, {"price": 5}
    return case_from_data(data | tables)


def tangled_network(seed, exchangers=4, *, periods=False, **features):
    """Any order of units, with loops, nested splits and bypasses. Some streams have no heater or cooler."""
    for attempt in count(1000 * seed):
        rng = np.random.default_rng(attempt)
        data = case_data(random_case(attempt, exchangers, targets=False, **features))
        del data["maximize"], data["disturbances"]
        if periods:
            changes = {"H1.supply": data["streams"]["H1"]["supply"] - 6, "E1.ua": 0.8 * data["exchangers"]["E1"]["ua"]}
            data["periods"] = {"clean": {"duration": 2}, "fouled": {"set": changes}}
        runs = list(simulated_periods(case_from_data(data)).values())
        if min(values[f"{name}.duty"] for values in runs for name in data["exchangers"]) > 20:
            break
    data |= {"dtmin": 10, "costs": COSTS, "heaters": {}, "coolers": {}}
    data["utilities"] = {
        "oil": {"kind": "hot", "supply": 420, "target": 380, "price": 150},
        "brine": {"kind": "cold", "supply": -40, "price": 15},
    }
    for name, stream in data["streams"].items():
        hot, outlets = name[0] == "H", [values[f"{name}.outlet"] for values in runs]
        stream |= {"h": rng.uniform(0.3, 2), "target": outlets[0]}
        if periods or name[1:] == "1" or rng.random() < 0.7:
            stream["target"] = min(outlets) - rng.uniform(10, 50) if hot else max(outlets) + rng.uniform(10, 60)
            stream["path"].append(f"U{name}")
            data["coolers" if hot else "heaters"][f"U{name}"] = {"utility": "brine" if hot else "oil"}
    return case_from_data(data)


def refinery_network(seed, exchangers=20):
    """As plants grow: many streams, and each exchanger added at the end of two of them, given by its duty."""
    rng = np.random.default_rng(seed)
    hot, cold = max(exchangers * 2 // 5, 2), max(exchangers // 4, 1)
    streams = {f"H{n + 1}": {"supply": rng.uniform(150, 380), "mcp": rng.uniform(15, 80)} for n in range(hot)}
    streams |= {f"C{n + 1}": {"supply": rng.uniform(20, 140), "mcp": rng.uniform(40, 120)} for n in range(cold)}
    data = {"format": 1, "name": f"refinery-{seed}", "dtmin": 10, "streams": streams, "costs": COSTS}
    data |= {"exchangers": {}, "heaters": {}, "coolers": {}}
    now = {}
    for name, stream in streams.items():
        stream |= {"h": rng.uniform(0.4, 1.5), "path": []}
        now[name] = stream["supply"]
    while len(data["exchangers"]) < exchangers:
        giver, taker = f"H{rng.integers(hot) + 1}", f"C{rng.integers(cold) + 1}"
        room = (now[giver] - now[taker] - 12) * min(streams[giver]["mcp"], streams[taker]["mcp"])
        if room > 0:
            unit, duty = f"E{len(data['exchangers']) + 1}", room * rng.uniform(0.2, 0.6)
            data["exchangers"][unit] = {"duty": duty}
            for name, sign in (giver, -1), (taker, 1):
                now[name] += sign * duty / streams[name]["mcp"]
                streams[name]["path"].append(unit)
    for name, stream in streams.items():
        table, price, sign = ("coolers", 10, -1) if name[0] == "H" else ("heaters", 120, 1)
        stream["target"] = now[name] + sign * rng.uniform(15, 70)
        stream["path"].append(f"U{name}")
        data[table][f"U{name}"] = {"price": price}
    return case_from_data(data)
