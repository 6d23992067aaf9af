"""Every command must give the same figures for the same case, and they must be those of a hand calculation.

In each case a hot stream heats a feed until their cold ends are 10 K apart, which is also the energy target. A furnace
and a cooler do the rest.
"""

import csv
from typing import NamedTuple

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI

from hensoc.case.loading import case_from_data, load_case, write_case
from hensoc.flowsheet.solver import Flowsheet
from hensoc.synthesis.verification import verify

FUEL_PRICE, WATER_PRICE = 100, 10


class Expected(NamedTuple):
    path: object
    heating: dict
    """kW, in each period."""
    cost: dict


def water_heat(first, second):
    return np.diff(PropsSI("H", "T", np.array([first, second]) + 273.15, "P", 60e5, "Water"))[0] / 1e3


def plant(kind):
    hot, cold = {"mcp": 10}, {"mcp": 20}
    recovered, cooling = 10 * (220 - 110), 10 * (110 - 60)
    fuel, exchanger, tables = {"supply": 400}, {}, {}
    targets = {"nominal": 240}
    if kind == "real fluid":
        hot = {"fluid": "Water", "pressure": 60, "mass_flow": 2.5}
        recovered, cooling = 2.5 * water_heat(110, 220), 2.5 * water_heat(60, 110)
    if kind == "films":
        exchanger = {"films": {"hot": 0.3, "cold": 0.4}, "pressure_drop": {"cold": 0.5}}
    if kind in ("periods", "flue gas in periods"):
        targets = {"summer": 240, "winter": 260}
        tables["periods"] = {name: {"set": {"feed.target": target}} for name, target in targets.items()}
    fuel_per_heat = 1
    if "flue gas" in kind:
        # The oil runs 10 K above the feed all the way, so no heat from the stack can be used below 220 °C.
        hot, recovered, cooling = {"mcp": 20}, 2 * recovered, 2 * cooling
        fuel, stack = {"supply": 1800, "target": 120, "ambient": 20}, 220
        fuel_per_heat = (1800 - 20) / (1800 - stack)
    heating = {name: 20 * (target - 100) - recovered for name, target in targets.items()}
    cost = {name: FUEL_PRICE * fuel_per_heat * duty + WATER_PRICE * cooling for name, duty in heating.items()}
    data = {
        "format": 1,
        "dtmin": 10,
        "streams": {
            "oil": {"supply": 220, "target": 60, "h": 1, "path": ["E", "K"]} | hot,
            "feed": {"supply": 100, "target": 240, "h": 1, "path": ["E", "F"]} | cold,
        },
        "exchangers": {"E": {"duty": recovered, "bypass": "hot"} | exchanger},
        "heaters": {"F": {"utility": "fuel"}},
        "coolers": {"K": {"utility": "water"}},
        "utilities": {
            "fuel": {"kind": "hot", "h": 0.1, "price": FUEL_PRICE} | fuel,
            "water": {"kind": "cold", "supply": 20, "target": 30, "h": 1, "price": WATER_PRICE},
        },
        "costs": {"fixed": 1000, "area": 100},
    }
    return data | tables, heating, cost


@pytest.fixture(scope="module", params=["plain", "flue gas", "periods", "flue gas in periods", "real fluid", "films"])
def expected(request, tmp_path_factory):
    data, heating, cost = plant(request.param)
    area = Flowsheet(case_from_data(data)).variables["E.ua"].value / 0.5
    data["exchangers"]["E"] |= {"duty": None, "area": area, "u": 0.5}
    data["dynamics"] = {"cells": 2, "scan": 5}
    write_case(case_from_data(data), path := tmp_path_factory.mktemp("agreement") / "case.toml")
    return Expected(path, heating, cost)


def close(value):
    return pytest.approx(value, rel=2e-5)


@pytest.mark.parametrize("command", ["simulate", "optimize"])
def test_a_point(cli, expected, command):
    for period, heating in expected.heating.items():
        values = cli(command, expected.path, "--period", period, "--json").json["values"]
        assert (values["F.duty"], values["cost"]) == close((heating, expected.cost[period]))


def test_the_targets(cli, expected):
    found = cli("target", expected.path, "--json").json
    assert found["hot_utility"] == close(np.mean([*expected.heating.values()]))
    assert found["utility_cost"] == close(np.mean([*expected.cost.values()]))


def test_retrofit(cli, expected):
    for period, heating in expected.heating.items():
        found = cli("retrofit", expected.path, "--period", period, "--max-changes", 0, "--json").json
        assert (found["heating"], found["heating_target"]) == close((heating, heating))
        assert not found["plans"] and not any("Left out" in note for note in found["notes"])


def test_a_heat_path_saves_what_its_area_does(cli, expected):
    """With 5 K in place of 10 there is one path. Its area is an estimate where a real fluid's curve bows."""
    period = next(iter(expected.heating))
    (path,) = cli("retrofit", expected.path, "--dtmin", 5, "--max-changes", 0, "--json").json["paths"]
    moved = Flowsheet(case := load_case(expected.path)).solve(
        case.all_periods[period].set | {"E.ua": [Flowsheet(case).variables["E.ua"].value + path["added_area"]["E"] / 2]}
    )[0]
    assert moved["E.hot_out"] == pytest.approx([105], abs=0.1)
    assert path["saving"] == pytest.approx(expected.cost[period] - moved["cost"][0], rel=0.02)


def test_operability(cli, expected):
    found = cli("operability", expected.path, "--samples", 16, "--json").json
    for period, cost in expected.cost.items():
        assert found["periods"].get(period, found["nominal"])["values"]["cost"] == close(cost)


def test_the_plant_in_time(cli, expected, tmp_path):
    (scenario := tmp_path / "still.toml").write_text('format = 1\nduration = "2 min"\n')
    assert cli("loop", expected.path, "--scenario", scenario, "--out", tmp_path).status == 0
    with (tmp_path / "trend.csv").open(encoding="utf-8-sig") as file:
        *_, last = csv.DictReader(file)
    assert float(last["cost"]) == close(next(iter(expected.cost.values())))


def test_the_verification_of_a_synthesis(expected):
    network = verify(load_case(expected.path))
    assert network.hot_utility == close(np.mean([*expected.heating.values()]))
    assert sum(network.utility_costs.values()) == close(np.mean([*expected.cost.values()]))


@pytest.mark.parametrize("kind", ["plain", "flue gas", "real fluid", "films"])
def test_reconcile_finds_the_case_again(cli, tmp_path, kind):
    data, heating, cost = plant(kind)
    values = Flowsheet(case_from_data(data)).solve({})[0]
    flow = "oil.mass_flow" if kind == "real fluid" else "oil.mcp"
    measured = ["oil.supply", "feed.supply", "E.hot_out", "E.cold_out", "oil.outlet", "feed.outlet", flow, "feed.mcp"]
    data["measurements"] = {name: {"noise": 0.01} for name in measured}
    data["exchangers"]["E"] = {key: x for key, x in data["exchangers"]["E"].items() if key not in ("duty", "bypass")}
    write_case(case_from_data(data), tmp_path / "unsized.toml")
    rows = [measured, [repr(float(values[name][0])) for name in measured]]
    (tmp_path / "readings.csv").write_text("\n".join(map(",".join, rows)))
    assert cli("reconcile", tmp_path / "unsized.toml", tmp_path / "readings.csv", "--out", tmp_path).status == 0
    found = cli("simulate", tmp_path / "calibrated.toml", "--json").json["values"]
    assert (found["F.duty"], found["cost"]) == pytest.approx((heating["nominal"], cost["nominal"]), rel=2e-4)
