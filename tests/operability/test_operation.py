"""The linear programme, against published figures and the nonlinear optimum."""

import numpy as np
import pytest
from scipy.optimize import linprog

from hensoc.case.loading import case_from_data, load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.operability.lexicographic import solve_in_order
from hensoc.operability.vertices import Programme, optimal_vertex
from hensoc.operability.window import window_of
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem
from tests.operability.networks import heat_loop, network, one_exchanger, operator_for, random_network
from tests.random_networks import random_case


def optimum(case, **inputs):
    operator = operator_for(case)
    operation = operator.operation({name.replace("_", "."): value for name, value in inputs.items()})
    return operator.simulate(operation), dict(operation.active)


@pytest.mark.parametrize(
    ("supply", "active", "cooler", "heater"),
    [(190, "CU.duty", 0, 200), (200, "E.bypass", 51, 51), (210, "HU.duty", 200, 0)],
)
def test_example_1_1_has_another_active_constraint_at_each_inlet(supply, active, cooler, heater):
    values, found = optimum(one_exchanger(), H_supply=supply)
    assert found == {active: "min"}
    assert (values["CU.duty"], values["HU.duty"]) == pytest.approx((cooler, heater), abs=0.5)


@pytest.mark.parametrize(("supply", "largest"), [(190, 1827), (200, 1949)])
def test_example_1_1_has_the_published_largest_duty(supply, largest):
    streams = {"H": (supply, None, 20, ["E"]), "C": (40, None, 50, ["E"])}
    assert optimum(network(streams, {"E": 22}, maximize="E.duty"))[0]["E.duty"] == pytest.approx(largest, abs=0.5)


@pytest.mark.parametrize(
    ("supply", "mcp", "cost", "bypasses"),
    [(190, 0.5, 145.006, (0, 0)), (180, 0.55, 160.282, (0.6799, 0)), (200, 0.45, 153.234, (0, 0.118))],
)
def test_three_stream(supply, mcp, cost, bypasses):
    values, _ = optimum(load_case("three-stream"), H1_supply=supply, C2_mcp=mcp)
    assert values["cost"] == pytest.approx(cost, abs=1e-3)
    assert (values["E1.bypass"], values["E2.bypass"]) == pytest.approx(bypasses, abs=5e-4)


def test_a_tie_in_a_heat_loop_shuts_the_bypass_that_is_farther_from_the_target():
    values, active = optimum(heat_loop())
    assert active == {"CU.duty": "min", "E1.bypass": "min"}
    assert (values["HU.duty"], values["E1.bypass"]) == pytest.approx((500, 0))
    assert 0 < values["E2.bypass"] < 1


RANDOM = {
    "feasible by design": lambda seed: random_network(seed, 2 + seed % 2, 4 + seed % 3, flows_vary=True),
    "any layout": lambda seed: random_case(seed, 5, splits=False, flows=("counter", "parallel", "shell")),
    "varying heats": lambda seed: random_case(seed, 4, splits=False, varying=True),
}
# In "any layout" 8 and 21 the optimum needs exchangers whose inlet temperatures are crossed.
SEEDS = {"feasible by design": range(10), "any layout": (0, 1, 2, 3, 8, 21), "varying heats": (0, 1)}


@pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for kind in RANDOM for seed in SEEDS[kind]])
def test_the_linear_programme_and_the_nonlinear_optimum_agree(kind, seed):
    case = RANDOM[kind](seed)
    operator = operator_for(case).holding_splits
    window = window_of(operator.description)
    inputs = window.inputs(window.samples(4, seed))
    nonlinear = find_optimum(ControlProblem(BuiltinConnector(case)), inputs, 4, restarts=4)
    operations = operator.operations(inputs)
    assert [operation.active is not None for operation in operations] == nonlinear.feasible.tolist()
    assert nonlinear.feasible.any()
    for operation, cost in zip(operations, nonlinear.cost, strict=True):
        if operation.active is not None:
            values = operator.simulate(operation)
            assert values["cost"] == pytest.approx(cost, rel=1e-4)
            assert max(abs(values[f"{s}.outlet"] - values[f"{s}.target"]) for s in case.streams) < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_pyomo_and_the_pivots_break_ties_alike(seed):
    operation = operator_for(random_network(seed, 2, 8)).operation({})
    assert solve_in_order(operation.network, 0.0) == pytest.approx(operation.unknowns, abs=1e-6)


def test_the_pivots_agree_with_highs_on_degenerate_programmes():
    random, statuses = np.random.default_rng(0), set()
    for _ in range(120):
        rows, limits = random.integers(-2, 3, (9, 4)).astype(float), random.integers(-1, 4, 9).astype(float)
        objectives = np.vstack([random.integers(-2, 3, 4), np.eye(4)])
        bounded = np.vstack([rows, -np.eye(4)]), np.append(limits, np.zeros(4))
        vertex = optimal_vertex(Programme(objectives, *bounded))
        expected = linprog(objectives[0], rows, limits, options={"presolve": False})
        statuses.add(vertex.status)
        assert vertex.status == {0: "optimal", 2: "infeasible", 3: "unbounded"}[expected.status]
        if expected.success:
            assert objectives[0] @ vertex.point == pytest.approx(expected.fun, abs=1e-7)
    assert len(statuses) == 3


def test_free_splits_come_from_the_nonlinear_optimum():
    values, active = optimum(load_case("two-branch"))
    assert (values["S.A"], values["feed.outlet"], active) == (
        pytest.approx(0.3452, abs=1e-4),
        pytest.approx(98.1279),
        {},
    )


def test_a_heater_cannot_pass_its_utility():
    steam = {"steam": {"kind": "hot", "supply": 78, "price": 1}}
    operation = operator_for(one_exchanger(utilities=steam, heaters={"HU": {"utility": "steam"}})).operation({})
    assert operation.active is None


@pytest.mark.parametrize(("supply", "feasible"), [(160, True), (180, False), (220, True)])
def test_hot_oil_heats_only_what_arrives_below_its_return(supply, feasible):
    """At 220 °C the stream is on target, so the heater is off and nothing crosses."""
    data = {"format": 1, "streams": {"C": {"supply": 150, "target": 220, "mcp": 10, "path": ["Q"]}}}
    data |= {
        "heaters": {"Q": {"utility": "oil"}},
        "utilities": {"oil": {"kind": "hot", "supply": 300, "target": 170, "price": 1}},
    }
    operator = operator_for(case_from_data(data))
    assert operator.is_linear and (operator.operation({"C.supply": supply}).active is not None) == feasible
