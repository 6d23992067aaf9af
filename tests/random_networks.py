"""Seeded random cases: series, nested splits, loops, bypasses, every flow arrangement, utilities and targets."""

import numpy as np

from hensoc.case.loading import case_from_data


def random_case(seed, exchangers=6, *, splits=True, bypasses=True, targets=True, varying=False, flows=("counter",)):
    """With `targets`, each stream ends in a utility that holds one; without, the first cold outlet is maximized."""
    rng = np.random.default_rng(seed)
    count = max(1, round(exchangers**0.5 + rng.uniform(-0.5, 0.5)))
    data = {"format": 1, "name": f"random-{seed}", "streams": {}, "exchangers": {}, "splits": {}, "disturbances": {}}
    data |= {"heaters": {}, "coolers": {}}
    on = {f"{side}{index}": [] for side in "HC" for index in range(1, count + 1)}
    for index in range(1, exchangers + 1):
        name, flow = f"E{index}", str(rng.choice(flows))
        data["exchangers"][name] = {"ua": rng.uniform(3, 25), "flow": flow}
        if flow == "shell":
            data["exchangers"][name]["shells"] = int(rng.integers(1, 4))
        if bypasses and rng.random() < 0.6:
            data["exchangers"][name]["bypass"] = str(rng.choice(["hot", "cold"]))
        for side in "HC":
            on[f"{side}{index if index <= count else rng.integers(1, count + 1)}"].append(name)

    def arrange(units):
        if not splits or len(units) < 2 or rng.random() < 0.35:
            return units
        first = int(rng.integers(0, len(units) - 1))
        cut = int(rng.integers(first + 1, len(units)))
        name = f"S{len(data['splits']) + 1}"
        data["splits"][name] = {}
        share = rng.uniform(0.3, 0.7)
        branches = {"A": arrange(units[first:cut]), "B": arrange(units[cut:])}
        data["splits"][name] = {"branches": branches, "fractions": {"A": share, "B": 1 - share}}
        return [*units[:first], name]

    for name, units in on.items():
        hot = name[0] == "H"
        supply, mcp = rng.uniform(170, 300) if hot else rng.uniform(30, 90), rng.uniform(10, 40)
        stream = {"kind": "hot" if hot else "cold", "supply": supply}
        stream["path"] = arrange([str(unit) for unit in rng.permutation(units)])
        data["disturbances"][f"{name}.supply"] = [supply - 8, supply + 8]
        if varying and rng.random() < 0.7:
            table = [[20, rng.uniform(1.5, 2.5)], [150, rng.uniform(2, 3)], [280, rng.uniform(2, 4)]]
            stream |= {"mass_flow": mcp / 2.5, "specific_heat": table}
        else:
            stream["mcp"] = mcp
            data["disturbances"][f"{name}.mcp"] = [0.85 * mcp, 1.15 * mcp]
        if targets:
            stream["target"] = rng.uniform(20, 90) if hot else rng.uniform(170, 280)
            stream["path"].append(f"U{name}")
            data["coolers" if hot else "heaters"][f"U{name}"] = {
                "price": rng.uniform(0.1, 0.5) if hot else rng.uniform(1, 3)
            }
        data["streams"][name] = stream
    return case_from_data(data if targets else data | {"maximize": "C1.outlet"})
