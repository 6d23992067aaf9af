"""Case files for the plant, as plain data."""

import tomllib
from pathlib import Path

import numpy as np


def example(name):
    return tomllib.loads((Path(__file__).parents[2] / "hensoc" / "examples" / f"{name}.toml").read_text("utf-8"))


def without_films(case):
    """The case as an engineer has it, who does not know the films' shares."""
    exchangers = {name: {k: v for k, v in table.items() if k != "films"} for name, table in case["exchangers"].items()}
    return case | {"exchangers": exchangers}


def random_train(seed, splits=None):
    """A feed through one to three splits in series, of two or three branches with one or two exchangers each.

    Some hot streams pass a second, colder exchanger. Every temperature is measured, and the feed's flow.
    """
    rng = np.random.default_rng([seed, 3])
    count, feed = splits or int(rng.integers(1, 4)), rng.uniform(150, 400)
    streams = {"feed": {"kind": "cold", "supply": rng.uniform(25, 60), "mcp": feed, "path": []}}
    case = {"format": 1, "name": f"train-{seed}", "maximize": "feed.outlet", "streams": streams}
    case |= {"splits": {}, "exchangers": {}, "measurements": {"TI-feed": {"of": "feed.supply", "noise": 0.2}}}
    measured, unpaired = [], []
    for stage in reversed(range(count)):
        branches = {letter: [] for letter in "ABC"[: rng.integers(2, 4)]}
        hotter, unpaired = unpaired, []
        for path in branches.values():
            for place in range(rng.integers(1, 3)):
                name, rate = f"E{len(case['exchangers']) + 1}", feed / len(branches) * rng.uniform(0.4, 1.1)
                path.append(name)
                measured += [f"{name}.hot_out", f"{name}.cold_out"]
                if hotter and rng.random() < 0.3:
                    hot = streams[hotter.pop()]
                    hot["path"].append(name)
                    rate = hot["mcp"]
                else:
                    supply = 150 + 65 * stage + 35 * place + rng.uniform(-20, 20)
                    streams[f"H{name[1:]}"] = {"kind": "hot", "supply": supply, "mcp": rate, "path": [name]}
                    measured.append(f"{name}.hot_in")
                    unpaired.append(f"H{name[1:]}")
                arrangement = {"flow": "shell", "shells": int(rng.integers(2, 4))} if rng.random() < 0.5 else {}
                case["exchangers"][name] = {"ua": rate * rng.uniform(0.8, 2.0)} | arrangement
        case["splits"][f"S{stage + 1}"] = {"branches": branches}
        streams["feed"]["path"].insert(0, f"S{stage + 1}")
        measured.append(f"S{stage + 1}.outlet")
    case["measurements"] |= {f"TI-{101 + index}": {"of": name, "noise": 0.2} for index, name in enumerate(measured)}
    case["measurements"]["FI-feed"] = {"of": "feed.mcp", "noise": round(0.005 * feed, 3)}
    case["disturbances"] = {}
    for name, stream in streams.items():
        case["disturbances"][f"{name}.supply"] = [stream["supply"] - 8, stream["supply"] + 8]
        case["disturbances"][f"{name}.mcp"] = [0.75 * stream["mcp"], 1.25 * stream["mcp"]]
    return case
