"""The networks of Lersbamrungsuk (2008), and seeded random ones."""

import numpy as np

from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.operability.controllability import controllability
from hensoc.operability.operation import Operator


def network(streams, exchangers, **tables):
    """A case from (supply, target, mcp, path) tuples. Units named CU... and HU... cost 1 unless `tables` has them."""
    table = {}
    for name, (supply, target, mcp, path) in streams.items():
        table[name] = {"kind": "hot" if name.startswith("H") else "cold", "supply": supply, "mcp": mcp, "path": path}
        table[name] |= {} if target is None else {"target": target}
    placed = [unit for *_, path in streams.values() for unit in path]
    return case_from_data(
        {
            "format": 1,
            "streams": table,
            "exchangers": {
                name: e if isinstance(e, dict) else {"ua": e, "bypass": "hot"} for name, e in exchangers.items()
            },
            "coolers": {unit: {"price": 1} for unit in placed if unit.startswith("CU")},
            "heaters": {unit: {"price": 1} for unit in placed if unit.startswith("HU")},
        }
        | tables
    )


def one_exchanger(**tables):
    """Example 1.1."""
    return network({"H": (190, 100, 20, ["E", "CU"]), "C": (40, 80, 50, ["E", "HU"])}, {"E": 22}, **tables)


def edited(example, edit):
    """A case or a bundled example, after `edit` has changed its tables."""
    data = case_data(load_case(example) if isinstance(example, str) else example)
    edit(data)
    return case_from_data(data)


def operator_for(case):
    return Operator(case, controllability(case))


def heat_loop(**tables):
    """Two exchangers in a loop, laid out as in case 1.2."""
    streams = {"H": (200, 100, 20, ["E1", "E2", "CU"]), "C": (30, 80, 50, ["E2", "E1", "HU"])}
    return network(streams, {"E1": 10, "E2": 12}, **tables)


def figure_6():
    streams = {
        "H1": (200, 100, 1, ["Q1", "Q2"]),
        "H2": (180, 90, 1, ["SH"]),
        "C1": (20, 160, 1, ["SC", "Q1"]),
        "C2": (20, None, 1, ["Q4"]),
    }
    splits = {
        "SH": {"branches": {"A": ["Q3"], "B": ["Q4"]}, "fixed": ["A", "B"]},
        "SC": {"branches": {"A": ["Q2"], "B": ["Q3"]}, "fixed": ["A", "B"]},
    }
    return network(streams, dict.fromkeys(["Q1", "Q2", "Q3", "Q4"], 1), splits=splits)


def random_network(seed, pairs=2, exchangers=4, flows_vary=False, spread=8.0, **tables):
    """A counter-current network with a bypass on every exchanger, built around a point that is feasible.

    Most streams end in a utility; the others end at their last exchanger, which then has to hold them.
    """
    random = np.random.default_rng(seed)
    hot, cold = [f"H{i}" for i in range(pairs)], [f"C{i}" for i in range(pairs)]
    mcp = {name: random.uniform(5, 20) for name in hot + cold}
    supply = {name: random.uniform(250, 330) if name in hot else random.uniform(20, 70) for name in mcp}
    matches = [(hot[i], cold[i]) if i < pairs else (random.choice(hot), random.choice(cold)) for i in range(exchangers)]
    matches = {f"E{i + 1}": matches[index] for i, index in enumerate(random.permutation(exchangers))}
    paths = {name: [unit for unit, sides in matches.items() if name in sides] for name in mcp}
    paths |= {name: paths[name][::-1] for name in cold}
    duty = {
        unit: random.uniform(0.4, 1) * min(110 * mcp[s] / len(paths[s]) for s in sides)
        for unit, sides in matches.items()
    }

    def after(stream, units):
        return supply[stream] + (1 if stream in cold else -1) * sum(duty[unit] for unit in units) / mcp[stream]

    sizes = {}
    for unit, (h, c) in matches.items():
        difference = after(h, paths[h][: paths[h].index(unit)]) - after(c, paths[c][: paths[c].index(unit)])
        mean = difference - duty[unit] * (1 / mcp[h] + 1 / mcp[c]) / 2
        sizes[unit] = {
            "ua": duty[unit] / mean * random.uniform(1.1, 1.4),
            "bypass": str(random.choice(["hot", "cold"])),
        }
    streams, prices, bare = {}, {"coolers": {}, "heaters": {}}, set()
    for name in mcp:
        target = after(name, paths[name])
        partners = {stream for unit in paths[name] for stream in matches[unit]}
        if random.random() < 0.3 and not partners & bare:
            bare.add(name)
        else:
            target += random.uniform(5, 30) * (1 if name in cold else -1)
            unit = f"HU{name[1:]}" if name in cold else f"CU{name[1:]}"
            prices["heaters" if name in cold else "coolers"][unit] = {"price": random.uniform(1, 10)}
            paths[name] = [*paths[name], unit]
        streams[name] = (supply[name], target, mcp[name], paths[name])
    ranges = {f"{name}.supply": [supply[name] - spread, supply[name] + spread] for name in mcp}
    ranges |= {f"{name}.mcp": [0.95 * mcp[name], 1.05 * mcp[name]] for name in mcp if flows_vary}
    return network(streams, sizes, **{"disturbances": ranges} | prices | tables)
