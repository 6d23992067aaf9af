from itertools import product

import numpy as np
import pytest
from pytest import approx

from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.flowsheet.periods import simulated_periods
from hensoc.retrofit.plant import existing_plant
from hensoc.retrofit.waste_heat.stages import NewUtility, Source, operate
from hensoc.retrofit.waste_heat.utility_raising import waste_heat_study
from tests.retrofit.existing_networks import YONG_TABLE_5_4, coolers_only

HOT_WATER = NewUtility(50, 90, dtmin=5, price=100)


def study_of(case, utility=HOT_WATER):
    return waste_heat_study(existing_plant(case), utility, 1.0)


def simulate(case, arrangement, utility=HOT_WATER):
    """The arrangement built into a case of one period, with its areas."""
    data, duties = case_data(case), arrangement.periods["nominal"]
    data |= {"exchangers": {}, "splits": {}}
    for cooler, area in arrangement.areas.items():
        data["exchangers"][f"W{cooler}"] = {"area": area}
        data["streams"][f"H{cooler[1:]}"]["path"].insert(0, f"W{cooler}")
    path = [f"W{stage[0]}" if len(stage) == 1 else f"S{n}" for n, stage in enumerate(arrangement.stages)]
    for name, stage in zip(path, arrangement.stages, strict=True):
        if len(stage) > 1:
            shares = {cooler: duties[cooler].share for cooler in stage}
            data["splits"][name] = {"branches": {cooler: [f"W{cooler}"] for cooler in stage}, "fractions": shares}
    rate = arrangement.heat / utility.rise
    data["streams"]["water"] = {"kind": "cold", "supply": utility.supply, "mcp": rate, "h": 1, "path": path}
    return simulated_periods(case_from_data(data))["nominal"]


def test_the_preheat_train_s_coolers_as_in_yong():
    made = study_of(load_case("preheat-retrofit"))
    assert {each.kind for each in made.arrangements} == {"parallel", "series", "mixed"}
    best = made.arrangements[0]
    assert (best.heat, made.limit) == approx((3497, 3497), abs=1)
    assert made.water_flow(best.heat) == approx(20.8, abs=0.05)
    assert best.payback == approx((4 * 44_186 + 388.8 * sum(best.areas.values())) / (105.5 * best.heat))


def test_yong_s_refinery_makes_far_more_than_his_parallel_design():
    made = study_of(coolers_only(YONG_TABLE_5_4))
    heat = {each.kind: each.heat for each in made.arrangements}
    assert made.limit == approx(1211, abs=0.5)
    assert 659 <= heat["parallel"] < 1100 <= heat["mixed"] <= heat["series"] <= made.limit + 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_arrangements_hold_when_simulated_and_none_is_missed(seed):
    rng = np.random.default_rng(seed)
    inlets = [rng.uniform(100, 150), *rng.uniform(62, 110, 3)]
    streams = [(inlet, inlet - rng.uniform(3, 50), rng.uniform(2, 30)) for inlet in inlets] if seed else YONG_TABLE_5_4
    case = coolers_only(streams)
    made = study_of(case)
    for each in made.arrangements:
        values = simulate(case, each)
        assert values["water.outlet"] == approx(90, abs=1e-4)
        for cooler, work in each.periods["nominal"].items():
            assert values[f"W{cooler}.duty"] == approx(work.duty, rel=1e-4)
            assert values[f"W{cooler}.hot_in"] - values[f"W{cooler}.cold_out"] > 5 - 1e-3
            assert values[f"W{cooler}.hot_out"] - values[f"W{cooler}.cold_in"] > 5 - 1e-3
            assert values[f"H{cooler[1:]}.outlet"] == approx(values[f"H{cooler[1:]}.target"], abs=1e-3)
    sources, count = [Source(((0, a), (mcp * (a - b), b))) for a, b, mcp in streams], len(streams)
    every = {
        tuple(tuple(i for i in range(count) if rank[i] == stage) for stage in sorted(set(rank)))
        for rank in product(range(count), repeat=count)
    }
    most = max(sum(branch.duty for branch in operate(stages, sources, HOT_WATER, 5)) for stages in every)
    assert made.arrangements[0].heat == approx(most, rel=1e-6) and most <= made.limit + 1e-6


def test_each_exchanger_is_as_large_as_its_hardest_period_needs():
    periods = {"winter": {"duration": 3}, "summer": {"set": {"H0.mcp": 20}}, "cool": {"set": {"H0.supply": 94}}}
    (only,) = study_of(coolers_only([(110, 70, 10)], periods=periods)).arrangements
    # Both ends are 20 K apart and U is 0.5. At 94 °C the water cannot reach 90 °C.
    assert (only.heat, only.areas["K0"]) == approx(((3 * 400 + 800) / 5, 800 / 20 / 0.5))
    assert only.periods["cool"] == {}


def test_steam_takes_the_heat_above_its_temperature():
    made = study_of(coolers_only([(200, 100, 2), (150, 100, 9)]), NewUtility(150, 150))
    (only,) = made.arrangements
    assert (only.heat, only.stages, made.water_flow(only.heat)) == (approx(80), [["K0"]], None)


def test_a_condensing_cooler_is_followed_along_its_curve():
    props = pytest.importorskip("CoolProp.CoolProp").PropsSI
    steam = {"supply": 200, "target": 60, "mass_flow": 1, "fluid": "Water", "pressure": 0.4}
    made = study_of(coolers_only([steam]))
    # Only the superheat can warm water past the dew point less 5 K.
    dew = props("T", "P", 4e4, "Q", 1, "Water") - 273.15
    superheat = (props("H", "P", 4e4, "T", 473.15, "Water") - props("H", "P", 4e4, "Q", 1, "Water")) / 1000
    assert (made.arrangements[0].heat, made.limit) == approx([superheat * 40 / (90 - dew + 5)] * 2, rel=2e-3)


def test_a_cooler_that_does_not_pay_is_left_out_of_one_arrangement():
    made = study_of(coolers_only([(150, 100, 20), (150, 100, 0.1)], costs={"fixed": 10_000, "area": 100}))
    assert made.arrangements[0].heat == approx(1005)
    assert min(made.arrangements, key=lambda each: each.payback).stages == [["K0"]]


def test_without_a_hot_enough_cooler_nothing_is_made():
    made = study_of(coolers_only([(94, 40, 100)]))
    assert not made.arrangements and "95 °C" in made.notes[0]
