import numpy as np
import pytest

from hensoc.case.loading import case_from_data, load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.errors import InputError
from hensoc.soc.design.operating_point import optimize_point
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.sampling import anywhere, draw_disturbances
from tests.cases import example
from tests.random_networks import random_case
from tests.soc.pyomo_optimum import pyomo_optimum


@pytest.mark.parametrize(
    ("case", "inputs", "expected", "active"),
    [
        ("three-stream", {}, {"cost": 145.006, "E1.bypass": 0}, {"E1.bypass"}),
        ("three-stream", {"H1.supply": 180, "C2.mcp": 0.55}, {"cost": 160.282, "E1.bypass": 0.6799}, {"E2.bypass"}),
        ("three-stream", {"H1.supply": 200, "C2.mcp": 0.45}, {"cost": 153.234, "E2.bypass": 0.118}, {"E1.bypass"}),
        ("two-branch", {}, {"S.A": 0.3452, "feed.outlet": 98.1279}, set()),
        ("crude-preheat", {}, {"crude.outlet": 213.198}, set()),
    ],
)
def test_reference_optima(case, inputs, expected, active):
    point = optimize_point(BuiltinConnector(load_case(case)), inputs)
    assert point.feasible and set(point.active) == active
    assert {name: point.values[name] for name in expected} == pytest.approx(expected, abs=5e-4)


def test_edvardsen_case_with_two_exchangers_on_one_branch():
    hot = {"HX11": (30, 120, 50), "HX1": (50, 140, 80), "HX2": (20, 140, 65)}
    streams = {
        f"H{x}": {"kind": "hot", "mcp": mcp, "supply": supply, "path": [x]} for x, (mcp, supply, _) in hot.items()
    }
    data = {
        "format": 1,
        "maximize": "feed.outlet",
        "streams": streams | {"feed": {"kind": "cold", "supply": 60, "mcp": 100, "path": ["S"]}},
        "splits": {"S": {"branches": {"A": ["HX11", "HX1"], "B": ["HX2"]}}},
        "exchangers": {name: {"ua": ua} for name, (_, _, ua) in hot.items()},
    }
    values = optimize_point(BuiltinConnector(case_from_data(data)), {}).values
    assert (values["S.A"], values["feed.outlet"]) == pytest.approx((0.7541, 107.5905), abs=1e-4)


def test_each_region_of_three_stream_covers_about_half_its_range():
    problem = ControlProblem(BuiltinConnector(load_case("three-stream")))
    optimum = find_optimum(problem, draw_disturbances(problem.description, 500, np.random.default_rng(0)), 500)
    assert optimum.feasible.all()
    assert np.mean(optimum.positions[:, 0] < 1e-9) == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize(
    ("case", "count"),
    [
        pytest.param(load_case("three-stream"), 4, id="three-stream"),
        pytest.param(load_case("two-branch"), 2, id="two-branch"),
        pytest.param(example("two-branch", limits={"E2.cold_out": {"max": 98}}), 2, id="limit"),
        pytest.param(load_case("power-plant"), 3, id="power-plant"),
        *(pytest.param(random_case(seed, 4, splits=False), 2, id=f"random-{seed}") for seed in (0, 3, 4)),
    ],
)
def test_the_optimum_agrees_with_an_independent_pyomo_model(case, count):
    problem = ControlProblem(BuiltinConnector(case))
    disturbances = draw_disturbances(problem.description, count, np.random.default_rng(3))
    optimum = find_optimum(problem, disturbances, count)
    for point in range(count):
        expected = pyomo_optimum(case, {name: values[point] for name, values in disturbances.items()})
        found = problem.sign * optimum.cost[point] if optimum.feasible[point] else None
        assert found is None if expected is None else found == pytest.approx(expected, rel=3e-5)


def test_a_target_is_reached_through_a_weak_handle_when_a_strong_one_is_blocked():
    case, inputs = (
        load_case("power-plant"),
        {"flue_gas.supply": 150.6, "flue_gas.mcp": 417.3, "lp_feedwater.mcp": 552.7},
    )
    optimum = find_optimum(ControlProblem(BuiltinConnector(case), inputs), {}, 1, restarts=0)
    assert optimum.feasible[0] and optimum.cost[0] == pytest.approx(pyomo_optimum(case, inputs), rel=3e-5)


@pytest.mark.parametrize("seed", range(8))
def test_no_feasible_position_beats_the_optimum(seed):
    case = random_case(seed, 5, targets=seed % 2 == 0, varying=seed % 4 > 1, flows=("counter", "parallel", "shell"))
    problem = ControlProblem(BuiltinConnector(case))
    optimum = find_optimum(problem, {}, 1, restarts=8)
    tried = problem.observe(anywhere(problem.handles, 2000, np.random.default_rng(seed)), {})
    there = problem.observe(optimum.positions, {})
    assert there.violation[0] < 0.01 and there.cost == pytest.approx(optimum.cost, rel=1e-5)
    assert optimum.cost[0] <= tried.cost[tried.violation < 1e-6].min() + 1e-9


def test_where_nothing_is_feasible_the_miss_is_reported():
    point = optimize_point(BuiltinConnector(load_case("three-stream")), {"H1.supply": 120})
    assert not point.feasible and point.violations["C2.outlet"] < -10


def test_a_limit_outside_a_handles_range_is_refused():
    with pytest.raises(InputError, match="no feasible point"):
        optimize_point(BuiltinConnector(example("two-branch", limits={"S.A": {"min": 0.7}, "S.B": {"min": 0.7}})), {})
