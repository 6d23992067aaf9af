import itertools

import numpy as np
import pytest

from hensoc.case.loading import case_data, load_case
from hensoc.operability.controllability import controllability
from hensoc.synthesis import pinch_design, sequential, stagewise
from hensoc.synthesis.composites import average_mean_differences
from hensoc.synthesis.design import SizedNetwork
from hensoc.synthesis.layout import Unit, in_series
from hensoc.synthesis.task import Task
from hensoc.targeting.targets import case_targets
from tests.synthesis.problems import posed, random_streams, run_here

FOUR = case_data(load_case("four-stream"))
PAIR = FOUR | {
    "streams": {
        "H": {"supply": 200, "target": 80, "mcp": 10, "h": 1},
        "C": {"supply": 70, "target": 190, "mcp": 12, "h": 1},
    },
    "periods": {"usual": {}, "hot": {"set": {"H.supply": 215, "C.mcp": 13}}},
}


def test_scip_finds_the_published_four_stream_network_and_a_bound_below_it():
    found, messages = run_here("four-stream", stagewise.run, stages=2, iterations=500)
    (bound,) = (message["bound"] for message in messages if "bound" in message)
    assert bound["objective"] == pytest.approx(154_997, abs=3)  # Yee and Grossmann, by Chen's mean
    assert found[0].network.total_annual_cost == pytest.approx(154_911, abs=1)
    assert 450 * 80 + 2100 * 15 < bound["value"] <= bound["objective"]


def test_scip_and_the_search_agree_on_two_periods():
    scip = run_here(PAIR, stagewise.run, stages=1, iterations=200)[0][0].network
    assert scip.total_annual_cost == pytest.approx(run_here(PAIR, iterations=200)[0][0].network.total_annual_cost, 1e-3)


def test_scip_improves_on_the_linear_start_in_several_periods():
    task = Task(posed("hydrotreater")[1], print, iterations=1, stages=2)
    (start, _, _), (sized, origin, _) = itertools.islice(stagewise.solve_stagewise(task), 2)
    assert "areas optimised" in origin and sized.cost(task.problem) < 0.99 * start.cost(task.problem)


def test_the_stagewise_model_obeys_the_rules():
    rules = {"forbidden": [["H1", "C2"]], "required": [["HU", "C2"]], "no_splits": True, "min_subnetworks": 2}
    network = run_here(FOUR | {"synthesis": rules | {"max_units": 6}}, stagewise.run, stages=2, iterations=5)[0][
        0
    ].network
    matches = {(unit.hot, unit.cold) for unit in network.units}
    assert ("HU", "C2") in matches and ("H1", "C2") not in matches
    assert len(network.units) <= 6 and not network.case.splits
    assert len(controllability(network.case).subnetworks) >= 2


def test_average_mean_differences_match_the_published_table():
    """The light crude. The thesis does not print its approach; 13 K gives its figures."""
    means = average_mean_differences(posed("crude-unit")[1], 0, 8.0)
    published = [[22.0, 16.8, 17.7], [5, 16.5, 28.3], [5, 5, 45.2], [5, 5, 5], [19.8, 16.8, 22.2], [19.8, 16.8, 28.1]]
    assert means[:6, 8:11] == pytest.approx(np.array(published), rel=0.02)


def adapted(model, data=PAIR):
    """The areas [unit, period] of an exchanger, a heater and a cooler that were designed for the first period."""
    _, problem = posed(data)
    exchanger, heater, cooler = Unit(0, 1, 0), Unit(2, 1, 0), Unit(0, 3, 0)
    duties = {exchanger: np.array([1000.0]), heater: np.array([440.0]), cooler: np.array([200.0])}
    initial = SizedNetwork({0: in_series(exchanger, cooler), 1: in_series(exchanger, heater)}, duties, {})
    design = sequential.adapted(Task(problem, print, iterations=200), 0, initial, model, 1.0)
    areas = design.needed_areas(problem, design.differences(problem))
    return np.array([areas[unit] for unit in duties]), design


def test_each_adaptation_model_is_best_by_its_own_measure():
    changes = {model: np.diff(adapted(model)[0]).ravel() for model in "ABC"}
    assert changes["A"][0] == pytest.approx(0, abs=0.01)
    squared = {model: (change**2).sum() for model, change in changes.items()}
    added = {model: np.maximum(change, 0).sum() for model, change in changes.items()}
    assert squared["B"] < min(squared["A"], squared["C"]) and added["C"] <= min(added["A"], added["B"]) + 1e-3


def test_model_a_reheats_a_hot_stream_that_the_fixed_area_overcools():
    _, design = adapted("A", PAIR | {"periods": {"usual": {}, "other": {"set": {"H.target": 120}}}})
    (reheater,) = (duty for unit, duty in design.duties.items() if (unit.hot, unit.cold) == (2, 0))
    assert reheater == pytest.approx([0, 200], abs=0.1)


def test_the_sequential_method_tries_every_period_with_every_model():
    found, messages = run_here(PAIR, sequential.run, stages=1, iterations=50, periods=[0, 1], adaptations="ABC")
    origins = {message["origin"].split(" with ")[0] for message in messages}
    assert origins == {f"period {period}, adapted by model {model}" for period in ("usual", "hot") for model in "ABC"}
    assert found[0].network.total_annual_cost >= run_here(PAIR, iterations=200)[0][0].network.total_annual_cost - 0.01


def at_dtmin(task):
    design, steps = pinch_design.pinch_design(task.problem, 0.0)
    task.offer(design, steps=steps)


def test_the_pinch_design_of_three_streams_meets_gireis_targets():
    data = case_data(load_case("three-stream")) | {"dtmin": 10}
    network = run_here(data, at_dtmin)[0][0].network
    assert (network.hot_utility, network.cold_utility, len(network.units)) == pytest.approx((45, 30, 5))  # 3 + 2 units


def test_the_capacity_rate_rule_splits_a_stream_at_the_pinch():
    streams = {"H1": (200, 100, 4), "H2": (180, 100, 5), "C": (90, 200, 12)}
    streams = {name: {"supply": a, "target": b, "mcp": mcp, "h": 1} for name, (a, b, mcp) in streams.items()}
    (found,), _ = run_here(FOUR | {"streams": streams}, at_dtmin)
    (split,) = found.network.case.splits.values()
    assert sorted(split.fractions.values()) == pytest.approx([4 / 9, 5 / 9])
    assert found.network.cold_utility == 0 and any("capacity rate rule" in step for step in found.steps)


@pytest.mark.parametrize("seed", range(10))
def test_the_pinch_design_meets_the_energy_targets(seed):
    network = run_here(random_streams(seed, 4 + seed % 5, latent=seed % 2), at_dtmin)[0][0].network
    assert network.hot_utility == pytest.approx(case_targets(network.case).hot_utility, abs=0.05)


def test_a_pinch_design_serves_several_periods():
    network = run_here("hydrotreater", pinch_design.run, periods=[1], wider=5.0)[0][0].network
    assert len(network.periods) == 3 and network.total_annual_cost < 1.1 * 2_713_354
