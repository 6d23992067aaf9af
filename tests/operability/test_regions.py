"""Regions and the flexibility index, against closed forms and the nonlinear optimum."""

import numpy as np
import pytest
from ht import effectiveness_from_NTU

from hensoc.case.loading import load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.operability.flexibility import flexibility
from hensoc.operability.regions import area, find_regions
from hensoc.operability.window import window_of
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem
from tests.operability.networks import edited, network, one_exchanger, operator_for, random_network

# Example 1.1 transfers at most K (T − 40). That covers the hot stream's 20 (T − 100) up to the inlet FULL.
K = 20 * effectiveness_from_NTU(22 / 20, 20 / 50, "counterflow")
FULL = (2000 - 40 * K) / (20 - K)


def regions_of(case, samples=256):
    operator = operator_for(case)
    return find_regions(operator, window_of(operator.description), samples, seed=0)


def flexibility_of(case):
    operator = operator_for(case)
    return flexibility(operator, window_of(operator.description), 64, seed=0)


def without_cooler(**tables):
    return network({"H": (185, 100, 20, ["E"]), "C": (40, 90, 50, ["E", "HU"])}, {"E": 22}, **tables)


def test_example_1_1_has_its_borders_where_the_closed_form_puts_them():
    found = regions_of(one_exchanger(disturbances={"H.supply": [185, 215]}))
    assert found.exact
    spans = {
        next(iter(found.regions[index].active))[0]: (185 + 30 * polygon[:, 0].min(), 185 + 30 * polygon[:, 0].max())
        for index, polygon in found.map.patches
    }
    assert spans == {
        "CU.duty": pytest.approx((185, FULL)),
        "E.bypass": pytest.approx((FULL, 40 + 2000 / K)),
        "HU.duty": pytest.approx((40 + 2000 / K, 215)),
    }


def test_a_region_too_thin_for_any_sample_is_found():
    found = regions_of(one_exchanger(disturbances={"H.supply": [185, FULL + 1e-4]}))
    assert [dict(region.active) for region in found.regions] == [{"CU.duty": "min"}, {"E.bypass": "min"}]


def test_three_stream_has_two_sampled_regions_of_about_half_the_range():
    found = regions_of(load_case("three-stream"))
    assert "C2.mcp" in found.why_sampled
    shares = {tuple(region.active): region.share for region in found.regions}
    assert shares == {((f"{unit}.bypass", "min"),): pytest.approx(0.5, abs=0.05) for unit in ("E1", "E2")}


def test_power_plant_needs_its_free_bypasses_or_is_infeasible_on_a_quarter_of_its_range():
    found = regions_of(load_case("power-plant"))
    assert len(found.regions) == 2
    assert found.regions[0].active == {(f"E{unit}.bypass", "min") for unit in (101, 201, 601, 701, 702)}
    assert 1 - found.regions[0].share == pytest.approx(0.25, abs=0.03)


@pytest.mark.parametrize("seed", range(5))
def test_exact_regions_hold_every_sample_in_the_right_share(seed):
    case = random_network(seed, 2, 5, spread=15)
    found, operator = regions_of(case), operator_for(case)
    window = window_of(operator.description)
    actives = [operation.active for operation in operator.operations(window.inputs(window.samples(256, 9)))]
    shares = {region.active: region.share for region in found.regions} | {None: found.infeasible_share}
    assert found.exact
    assert set(actives) <= set(shares)
    assert {active: actives.count(active) / 256 for active in shares} == pytest.approx(shares, abs=0.04)
    assert all(operator.operation(region.example).active == region.active for region in found.regions)
    assert sum(area(polygon) for _, polygon in found.map.patches) <= 1 + 1e-6


def test_mixtures_of_periods_serve_without_disturbances():
    periods = {name: {"set": {"H.supply": supply, "E.bypass": 0.3}} for name, supply in (("low", 190), ("high", 210))}
    shares = {next(iter(r.active))[0]: r.share for r in regions_of(one_exchanger(periods=periods)).regions}
    # The weight of one period in two follows the arcsine distribution.
    assert shares["CU.duty"] == pytest.approx(2 / np.pi * np.arcsin(np.sqrt((FULL - 190) / 20)), abs=2e-3)
    assert len(shares) == 3


@pytest.mark.parametrize("high", [190, 200])
def test_the_flexibility_index_and_the_infeasible_share_have_their_closed_forms(high):
    case = without_cooler(disturbances={"H.supply": [180, high]})
    found = flexibility_of(case)
    assert (found.index, found.exact) == (pytest.approx((FULL - 185) / (high - 185)), True)
    assert (found.conflict.targets, found.conflict.constraints) == (("H",), (("E.bypass", "min"),))
    assert regions_of(case).infeasible_share == pytest.approx(max(high - FULL, 0) / (high - 180), abs=1e-3)


def test_the_search_finds_the_flow_at_which_the_exchanger_runs_out():
    found = flexibility_of(without_cooler(disturbances={"H.mcp": [19, 21]}))
    mcp = 20 + found.index
    assert not found.exact
    assert effectiveness_from_NTU(22 / mcp, mcp / 50, "counterflow") == pytest.approx(85 / 145, abs=2e-4)


def test_a_target_without_a_handle_leaves_no_flexibility():
    streams = {"H": (190, 190 - K * 150 / 20, 20, ["E"]), "C": (40, 90, 50, ["E", "HU"])}
    found = flexibility_of(network(streams, {"E": {"ua": 22}}, disturbances={"H.supply": [180, 200]}))
    assert (found.index, found.conflict.targets) == (pytest.approx(0, abs=0.01), ("H",))


@pytest.mark.parametrize(("seed", "flows_vary"), [(0, False), (2, False), (4, False), (2, True)])
def test_the_nonlinear_optimum_is_feasible_just_inside_the_index_and_not_just_outside(seed, flows_vary):
    case = random_network(seed, 2, 4, flows_vary, spread=25)
    found, connector = flexibility_of(case), BuiltinConnector(case)
    window = window_of(connector.description)
    inside = window.inputs(window.centre + 0.98 * found.index * (window.corners(16, 0) - window.centre))
    nominal = window.inputs_at(window.centre)
    inputs = {name: np.append(inside[name], at + 1.02 * (found.point[name] - at)) for name, at in nominal.items()}
    assert find_optimum(ControlProblem(connector), inputs, 17, restarts=1).feasible.tolist() == [True] * 16 + [False]


def test_with_a_varying_specific_heat_the_index_is_where_the_simulator_loses_the_target():
    def vary(data):
        del data["streams"]["H"]["mcp"]
        data["streams"]["H"] |= {"mass_flow": 8, "specific_heat": [[100, 2.0], [200, 3.0]]}

    case = edited(without_cooler(disturbances={"H.supply": [180, 190]}), vary)
    supply = 185 + 5 * flexibility_of(case).index
    outlets = BuiltinConnector(case).evaluate({"H.supply": [supply - 0.1, supply + 0.1]}).values["H.outlet"]
    assert outlets[0] == pytest.approx(100)
    assert outlets[1] > 100.01


@pytest.mark.parametrize(
    "tables", [{"limits": {"E.bypass": {"min": 0.2, "max": 0.2}}}, {"heaters": {"HU": {"price": 1, "max_duty": 0}}}]
)
def test_a_handle_without_range_stands_at_its_min(tables):
    (region,) = regions_of(one_exchanger(disturbances={"H.supply": [205, 215]}, **tables)).regions
    assert [bound for _, bound in region.active] == ["min"]
