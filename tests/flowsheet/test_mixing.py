"""Streams that start as others end."""

import pytest
from CoolProp.CoolProp import PropsSI

from hensoc.case.loading import case_from_data
from hensoc.flowsheet.solver import Flowsheet


def mixed(sources, **mixture):
    streams = {name: {"kind": "hot"} | keys for name, keys in sources.items()}
    streams["mix"] = {"from": [*sources], "target": 60, "kind": "hot", "path": ["K"]} | mixture
    return Flowsheet(case_from_data({"format": 1, "streams": streams, "coolers": {"K": {"price": 1}}}))


def test_steam_and_water_of_different_pressures_mix_without_making_heat():
    steam = {"fluid": "Water", "pressure": 10, "supply": 200, "mass_flow": 1}
    water = {"fluid": "Water", "pressure": 20, "supply": 100, "mass_flow": 2}
    values, errors = mixed({"steam": steam, "water": water}, fluid="Water", pressure=5).solve({})
    heat = [PropsSI("H", "T", t + 273.15, "P", bar * 1e5, "Water") / 1e3 for t, bar in ((200, 10), (100, 20), (60, 5))]
    assert not errors and values["K.duty"][0] == pytest.approx(heat[0] + 2 * heat[1] - 3 * heat[2], rel=1e-3)


def test_a_mixture_that_stands_still_has_the_temperature_of_its_source():
    oil = {"supply": 200, "volume_flow": 10, "density": 800, "specific_heat": 2}
    assert mixed({"oil": oil}).solve({"oil.volume_flow": 0})[0]["mix.supply"][0] == pytest.approx(200)
