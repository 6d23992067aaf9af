"""Made-up preheat trains of any size, for the benchmarks of the design."""

from typing import Any

import numpy as np


def long_train(splits: int, branches: int, per_branch: int, seed: int = 0) -> dict[str, Any]:
    """Crude passes `splits` in series. Each hot stream heats one exchanger of the hot half, then one of the cold half.

    Every flow, supply temperature and UA is a disturbance, and every exchanger's four temperatures are measured.
    """
    rng, count = np.random.default_rng(seed), splits * branches * per_branch
    names = np.array([f"E{number + 1}" for number in range(count)])
    exchangers = {name: {"ua": round(rng.uniform(25, 75), 1)} for name in names.tolist()}
    crude = {"kind": "cold", "supply": 30, "mass_flow": 200, "specific_heat": [[0, 1.9], [400, 3.4]]}
    streams: dict[str, Any] = {"crude": crude | {"path": [f"S{number + 1}" for number in range(splits)]}}
    ranges = {"crude.supply": [20, 40], "crude.mass_flow": [180, 215]}
    ranges |= {f"{name}.ua": [0.7 * each["ua"], each["ua"]] for name, each in exchangers.items()}
    half = count // 2
    for number in range(half):
        supply, mcp = round(240 + 130 * number / half + rng.uniform(-25, 25)), round(rng.uniform(12, 36))
        path = names[[half + number, number]].tolist()
        streams[f"H{number + 1}"] = {"kind": "hot", "supply": supply, "mcp": mcp, "path": path}
        ranges |= {f"H{number + 1}.supply": [supply - 8, supply + 8], f"H{number + 1}.mcp": [0.8 * mcp, 1.2 * mcp]}
    layout = names.reshape(splits, per_branch, branches).transpose(0, 2, 1).tolist()
    return {
        "format": 1,
        "name": f"train-{count}",
        "maximize": "crude.outlet",
        "streams": streams,
        "splits": {
            f"S{number + 1}": {"branches": dict(zip("ABCDEFGHIJKL", each, strict=False))}
            for number, each in enumerate(layout)
        },
        "exchangers": exchangers,
        "disturbances": ranges,
    }
