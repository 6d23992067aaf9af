from importlib.util import find_spec

import ht
import pytest

from hensoc.case.loading import case_data, case_from_data, case_text, load_case, parse_case
from hensoc.flowsheet.periods import simulated_periods
from hensoc.flowsheet.topology import build_topology
from hensoc.operability.controllability import controllability
from hensoc.synthesis.verification import Unverified, verify
from hensoc.targeting.targets import case_targets
from tests.synthesis.problems import random_streams, run_here

FOUR = case_data(load_case("four-stream"))


def best(source, iterations=800):
    return run_here(source, iterations=iterations)[0][0].network


def matches(network):
    return {(unit.hot, unit.cold) for unit in network.units}


@pytest.mark.parametrize(
    ("name", "iterations", "goal"),
    [("four-stream", 1000, 154_912), ("hydrotreater", 4000, 2_570_000), ("crude-unit", 2500, 9_130_627)],
)
def test_the_bundled_cases_cost_less_than_the_published_designs(name, iterations, goal):
    network = best(name, iterations)
    assert network.total_annual_cost <= goal
    assert min(unit.approach for unit in network.units) >= network.case.dtmin


@pytest.mark.parametrize("seed", range(12))
def test_a_written_network_meets_every_target_with_the_areas_that_it_states(seed):
    data = random_streams(seed, 4 + seed % 3, periods=1 + 2 * (seed % 2), latent=seed % 3 == 1, curved=seed % 6 == 3)
    network = best(data, 120 if seed % 6 == 3 else 400)
    case = parse_case(case_text(network.case))
    sides, used = build_topology(case).exchangers, {}
    for values in simulated_periods(case).values():
        for name, stream in case.streams.items():
            miss = values.get(f"{name}.remaining", values[f"{name}.outlet"] - values[f"{name}.target"])
            assert stream.path and abs(miss) < 5e-3
        for name, exchanger in case.exchangers.items():
            ends = [values[f"{name}.{end}"] for end in ("hot_in", "hot_out", "cold_in", "cold_out")]
            resistance = sum(1 / case.streams[way.stream].h for way in sides[name].values())
            used[name] = max(used.get(name, 0), values[f"{name}.duty"] * resistance / ht.LMTD(*ends) / exchanger.area)
            assert min(ends[0] - ends[3], ends[1] - ends[2]) >= case.dtmin - 1e-4
    assert used == pytest.approx(dict.fromkeys(used, 1.0), rel=1e-4)
    assert network.hot_utility >= case_targets(case).hot_utility - 0.01
    assert not controllability(case).singular


def test_forbidden_and_required_matches():
    network = best(FOUR | {"synthesis": {"forbidden": [["C2", "H1"]], "required": [["H2", "C2"], ["HU", "C2"]]}})
    assert ("H1", "C2") not in matches(network)
    assert {("H2", "C2"), ("HU", "C2")} <= matches(network)
    assert min(unit.duties["nominal"] for unit in network.units if unit.cold == "C2") > 90


def test_no_splitting():
    streams = {"H1": (200, 60, 10), "H2": (200, 60, 10), "C": (45, 190, 20)}
    streams = {name: {"supply": a, "target": b, "mcp": mcp, "h": 1} for name, (a, b, mcp) in streams.items()}
    assert best(FOUR | {"streams": streams}).case.splits
    for rule in ({"no_splits": True}, {"unsplit": ["C"]}):
        assert not best(FOUR | {"streams": streams, "synthesis": rule}).case.splits


def test_caps_on_units_and_on_hot_utility():
    assert len(best(FOUR | {"synthesis": {"max_units": 5}}).units) == 5
    assert best(FOUR | {"synthesis": {"max_hot_utility": 460}}).hot_utility == pytest.approx(460, abs=1e-3)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_least_number_of_subnetworks(count):
    network = best(FOUR | {"synthesis": {"min_subnetworks": count}})
    assert len(controllability(network.case).subnetworks) == count


def test_cheap_steam_is_used_as_far_as_it_reaches():
    utilities = FOUR["utilities"] | {"LP": {"kind": "hot", "supply": 160, "h": 5, "price": 20}}
    network = best(FOUR | {"streams": {"C": {"supply": 50, "target": 250, "mcp": 30, "h": 1}}, "utilities": utilities})
    assert network.utility_duties == pytest.approx({"LP": 3000, "HU": 3000}, abs=0.01)


def test_each_stream_keeps_its_own_contribution():
    network = best(FOUR | {"streams": FOUR["streams"] | {"H1": FOUR["streams"]["H1"] | {"dt_contribution": 20}}})
    assert min(unit.approach for unit in network.units if unit.hot == "H1") == pytest.approx(25, abs=1e-3)


def test_streams_that_balance_at_exactly_dtmin_need_one_unit():
    hot, cold = {"supply": 200, "target": 100, "mcp": 10, "h": 1}, {"supply": 90, "target": 190, "mcp": 10, "h": 1}
    network = best(FOUR | {"streams": {"H": hot, "C": cold}}, 200)
    assert network.total_annual_cost == pytest.approx(5500 + 150 * 1000 / (0.5 * 10), rel=1e-5)


def test_a_stream_may_stand_still_or_need_no_heat_in_a_period():
    network = best(FOUR | {"periods": {"all": {}, "idle": {"set": {"H1.mcp": 0, "C2.target": 76.85}}}})
    for unit in network.units:
        if unit.hot == "H1" or unit.cold == "C2":
            assert unit.duties["idle"] == pytest.approx(0, abs=1e-3)
    assert network.periods["idle"]["C1.outlet"] == pytest.approx(376.85)


def test_an_area_margin_opens_every_bypass():
    plain, roomy = best(FOUR), best(FOUR | {"synthesis": {"area_margin": 0.2}})
    areas = [sorted(exchanger.area for exchanger in each.case.exchangers.values()) for each in (plain, roomy)]
    assert areas[1] == pytest.approx([1.2 * area for area in areas[0]])
    assert all(roomy.periods["nominal"][f"{name}.bypass"] > 0.01 for name in roomy.case.exchangers)


@pytest.mark.skipif(not find_spec("CoolProp"), reason="needs the fluids extra")
def test_condensing_steam_keeps_its_approach_at_the_dew_point():
    from CoolProp.CoolProp import PropsSI

    steam = {"supply": 220, "target": 60, "mass_flow": 1, "fluid": "Water", "pressure": 2, "h": 2}
    feed = {"supply": 40, "target": 170, "mcp": 22, "h": 1}
    network = best(FOUR | {"streams": {"steam": steam, "feed": feed}}, 60)
    dew, vapour = (PropsSI(what, "P", 2e5, "Q", 1, "Water") for what in "TH")
    superheat = (PropsSI("H", "P", 2e5, "T", 493.15, "Water") - vapour) / 1000
    most = superheat + 22 * (dew - 273.15 - 10 - 40)
    assert 0.98 * most < 22 * 130 - network.hot_utility <= most


def test_the_networks_are_distinct_and_in_order():
    found, _ = run_here("four-stream", count=4, iterations=1000)
    costs = [each.network.total_annual_cost for each in found]
    assert len({frozenset(matches(each.network)) for each in found}) == 4 and costs == sorted(costs)


def test_a_single_period_network_has_free_handles_and_a_range_that_it_can_hold():
    case = best("four-stream").case
    assert controllability(case).degrees_of_freedom == 2  # six units less four targets
    for end in (0, 1):
        corner = {"set": {name: ends[end] for name, ends in case.disturbances.items()}}
        values = simulated_periods(case_from_data(case_data(case) | {"periods": {"corner": corner}}))["corner"]
        assert all(values[f"{name}.outlet"] == pytest.approx(s.target, abs=5e-3) for name, s in case.streams.items())
    assert len(case.disturbances) > 1 and all(low < high for low, high in case.disturbances.values())


@pytest.mark.parametrize(("factor", "fault"), [(0.8, "misses its target"), (1.3, "approach of only")])
def test_verification_rejects_wrong_areas(factor, fault):
    data = case_data(best("four-stream").case)
    for exchanger in data["exchangers"].values():
        exchanger["area"] *= factor
    with pytest.raises(Unverified, match=fault):
        verify(case_from_data(data))
