import numpy as np
import pytest

from hensoc.case.loading import case_from_data, load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.numerics.memory import Memory
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.sampling import around, draw_disturbances
from tests.true_plant import TrueNetwork


def counter_current(stages):
    """A feed against as many hot streams as it has splits, each of which meets it twice: a loop with many tears."""
    hot = {
        f"H{i}": {"kind": "hot", "supply": 200 + 10 * i, "mcp": 20, "path": [f"B{i + 1}", f"A{i}"]}
        for i in range(stages)
    }
    hot["first"] = {"kind": "hot", "supply": 150, "mcp": 20, "path": ["B0"]}
    hot["last"] = {"kind": "hot", "supply": 300, "mcp": 20, "path": [f"A{stages}"]}
    splits = {f"S{i}": {"branches": {"A": [f"A{i}"], "B": [f"B{i}"]}} for i in range(stages + 1)}
    feed = {"kind": "cold", "supply": 30, "mass_flow": 40, "specific_heat": [[0, 2], [400, 3]], "path": list(splits)}
    exchangers = {f"{x}{i}": {"ua": 20, "films": {"cold": 0.4}} for i in range(stages + 1) for x in "AB"}
    case = {"format": 1, "maximize": "feed.outlet", "streams": hot | {"feed": feed}, "splits": splits}
    return case | {"exchangers": exchangers, "disturbances": {"feed.supply": [20, 40], "H0.mcp": [15, 25]}}


def points_of(case, count=6):
    problem, rng = ControlProblem(BuiltinConnector(case)), np.random.default_rng(0)
    positions = around(problem.handles, np.tile(problem.handles.start, (count, 1)), 0.2, rng)
    return problem, positions, draw_disturbances(problem.description, count, rng)


def test_a_loop_with_many_tears_agrees_with_the_independent_plant():
    problem, positions, disturbances = points_of(case_from_data(data := counter_current(6)))
    expected = TrueNetwork(data).steady(problem.inputs(positions, disturbances))["feed.outlet"]
    assert -problem.observe(positions, disturbances).cost == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["crude-train", "power-plant", "three-stream", "many tears"])
def test_the_chain_rule_gives_the_slopes_of_whole_solutions(name):
    problem, positions, disturbances = points_of(
        case_from_data(counter_current(6)) if name == "many tears" else load_case(name)
    )
    here = problem.smooth(positions, disturbances)
    expected = problem.differences(problem.smooth, positions, disturbances, 1e-6, here)
    size = np.abs(expected).max(axis=(0, 2), keepdims=True) + 1e-3
    assert problem.gradients(positions, disturbances) / size == pytest.approx(expected / size, abs=1e-3)


def test_rough_solutions_from_memory_close_in_on_the_exact_one():
    problem, positions, disturbances = points_of(load_case("crude-train"))
    exact, memory = problem.observe(positions, disturbances).readings, Memory(len(positions))
    problem.observe(positions[::-1], disturbances, memory)
    errors = [np.abs(problem.observe(positions, disturbances, memory, True).readings - exact).max() for _ in range(4)]
    assert errors[0] < 0.02
    assert errors[-1] < 1e-6
