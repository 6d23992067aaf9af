"""Seeded random cases: series, nested splits, loops, bypasses, every flow arrangement, utilities and targets."""

import numpy as np

from hensoc.case.loading import case_data, case_from_data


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


def random_train(seed, exchangers=6):
    """A random case with all that a crude train has: films, losses, drops, drums, a pumparound and a mixed stream."""
    rng = np.random.default_rng(seed)
    data = case_data(random_case(seed, exchangers, flows=("counter", "shell", "parallel")))
    streams = data["streams"]
    data |= {"desalters": {}, "flashes": {}, "disturbances": {}, "economics": {"fuel_price": 8, "efficiency": 0.9}}
    heat = streams["H1"]["mcp"] * (streams["H1"]["supply"] - streams["H1"].pop("target")) / 2
    for name, stream in streams.items():
        flow = stream.pop("mcp") / 2.4
        size = {"mass_flow": flow} if rng.random() < 0.5 else {"volume_flow": flow * 4.2}
        stream |= size | {"api": rng.uniform(15, 50)}
        ((key, value),) = size.items()
        data["disturbances"][f"{name}.{key}"] = [0.7 * value, 1.2 * value]
    for exchanger in data["exchangers"].values():
        exchanger["films"] = {"hot": rng.uniform(0.1, 0.45), "cold": rng.uniform(0.1, 0.45)}
        exchanger["pressure_drop"] = {"cold": rng.uniform(0.2, 1)}
        if rng.random() < 0.4:
            exchanger["heat_loss"] = rng.uniform(0, 0.05)
    pumparound, paths = streams["H1"], [stream["path"] for name, stream in streams.items() if name != "H1"]
    for path in paths:
        paths += [x for unit in path if unit[0] == "S" for x in data["splits"][unit]["branches"].values()]
    for index, path in enumerate(paths):
        table, unit = ("flashes", {"vapour": rng.uniform(0.02, 0.3)}) if index % 2 == 0 else ("desalters", {})
        data[table][f"D{index}"] = unit | {"drop": rng.uniform(0, 6)}
        path.insert(int(rng.integers(0, len(path))), f"D{index}")
    pumparound["removes"] = heat
    sources = [name for name in streams if name[0] == "C"][:2]
    streams["mixed"] = {"kind": "cold", "from": sources, "api": 30, "target": 330, "path": ["furnace"]}
    data["heaters"]["furnace"] = {"fired": True}
    return case_from_data(data)
