"""Targets for zones and for their site, against OpenPinch."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.targeting import PEER, in_peer_environment
from hensoc.case.loading import case_from_data
from hensoc.targeting.target_study import target

_SITES, _ZONES, _STREAMS = 6, 4, 6
_MAINS = {"HP": 260.0, "MP": 190.0, "LP": 130.0}
_GLIDE = 0.1  # K; OpenPinch gives a utility at one temperature a range of its own, so both get this one

PEER_SCRIPT = """
import json, sys
from OpenPinch import PinchProblem
answers = []
for site in json.load(open(sys.argv[1])):
    streams = [
        {"name": name, "zone": s["zone"], "t_supply": s["supply"], "t_target": s["target"], "heat_flow": s["duty"],
         "dt_cont": 5.0, "htc": 1.0}
        for name, s in site["streams"].items()
    ]
    utilities = [
        {"name": name, "type": u["kind"].title(), "t_supply": u["supply"], "t_target": u["target"], "heat_flow": 0.0,
         "dt_cont": 5.0, "htc": 1.0, "price": u["price"]}
        for name, u in site["utilities"].items()
    ]
    problem = PinchProblem({"streams": streams, "utilities": utilities}, project_name="site")
    both = lambda result: [float(result.hot_utility_target), float(result.cold_utility_target)]
    zones = sorted({s["zone"] for s in streams})
    answers.append({
        "pooled": both(problem.target.direct_heat_integration()),
        "site": both(problem.target.total_site_heat_integration()),
        "zones": [both(problem.target.direct_heat_integration(zone=zone)) for zone in zones],
    })
print(json.dumps(answers))
"""


def random_site(seed: int) -> dict:
    """Prices favour the mildest level, and make no gain of using one level to raise another, as OpenPinch assumes."""
    random, streams = np.random.default_rng(seed), {}
    for index in range(_ZONES * _STREAMS):
        supply, end = random.choice(np.arange(40.0, 360.0), 2, replace=False).tolist()
        duty = round(random.uniform(1, 30) * abs(supply - end), 1)
        streams[f"S{index}"] = {"zone": f"Z{index % _ZONES}", "supply": supply, "target": end, "duty": duty}
    utilities = {
        "fired": {"kind": "hot", "supply": 500.0, "target": 500.0 - _GLIDE, "price": 200.0},
        "water": {"kind": "cold", "supply": 10.0, "target": 10.0 + _GLIDE, "price": 10.0},
    }
    for rank, (name, level) in enumerate(_MAINS.items()):
        utilities[name] = {"kind": "hot", "supply": level, "target": level - _GLIDE, "price": 150.0 - 10 * rank}
        utilities[f"{name} raised"] = {"kind": "cold", "supply": level - _GLIDE, "target": level, "price": 1.0 + rank}
    return {"format": 1, "dtmin": 10, "streams": streams, "utilities": utilities}


def own_targets(site: dict) -> dict:
    found = target(case_from_data(site)).as_json()

    def both(result: dict) -> list[float]:
        return [result["hot_utility"], result["cold_utility"]]

    return {"pooled": both(found), "site": both(found["site"]), "zones": list(map(both, found["zones"].values()))}


def run() -> str:
    sites = [random_site(seed) for seed in range(_SITES)]
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "sites.json")).write_text(json.dumps(sites))
        theirs = json.loads(in_peer_environment(PEER_SCRIPT, str(file)).splitlines()[-1])
    ours, rows = list(map(own_targets, sites)), []
    for key, label in ("zones", "each zone"), ("site", "the site, through its utilities"), ("pooled", "pooled"):
        own, peer = (np.array([answer[key] for answer in answers]) for answers in (ours, theirs))
        rows.append(f"| {label} | {peer.mean():,.0f} | {np.abs(own - peer).max():.2g} |")
    return "\n".join(
        [
            f"{_SITES} random sites of {_ZONES} zones, with three steam mains. Heating and cooling against `{PEER}`.",
            "",
            "| target | mean, kW | largest difference, kW |",
            "|---|---:|---:|",
            *rows,
        ]
    )
