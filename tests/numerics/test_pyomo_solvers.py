import math

import pyomo.environ as pyo
import pytest

from hensoc.numerics.pyomo_solvers import solve

both_solvers = pytest.mark.parametrize("solver", ["highs", "scip"])


def knapsack():
    """Of the four items, the second and third fill the sack best: value 22."""
    model = pyo.ConcreteModel()
    model.take = pyo.Var(range(4), domain=pyo.Binary, initialize=0)
    model.fits = pyo.Constraint(expr=sum(w * model.take[i] for i, w in enumerate([1, 2, 3, 5])) <= 5)
    model.value = pyo.Objective(expr=sum(v * model.take[i] for i, v in enumerate([6, 10, 12, 21])), sense=pyo.maximize)
    return model


@both_solvers
@pytest.mark.parametrize("warm_start", [False, True])
def test_an_integer_programme_is_solved_silently_and_loaded(solver, warm_start, capfd):
    model = knapsack()
    outcome = solve(model, solver, time_limit=60, warm_start=warm_start)
    assert (outcome.status, outcome.objective, outcome.bound) == ("optimal", pytest.approx(22), pytest.approx(22))
    assert outcome.gap == pytest.approx(0, abs=1e-6)
    assert [round(model.take[i].value) for i in range(4)] == [0, 1, 1, 0]
    assert capfd.readouterr() == ("", "")


@both_solvers
def test_infeasible_and_unbounded_are_told_apart(solver):
    model = knapsack()
    model.too_many = pyo.Constraint(expr=sum(model.take.values()) >= 3)
    assert solve(model, solver, time_limit=60).status == "infeasible"

    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, None))
    model.y = pyo.Var(bounds=(0, None))
    model.order = pyo.Constraint(expr=model.x >= model.y + 1)
    model.cost = pyo.Objective(expr=-model.x - model.y)
    assert solve(model, solver, time_limit=60).status == "unbounded"


@both_solvers
def test_with_no_time_nothing_is_claimed(solver):
    outcome = solve(knapsack(), solver, time_limit=0)
    assert (outcome.status, outcome.found, outcome.gap) == ("unknown", False, None)


def test_scip_finds_the_global_optimum_of_a_nonconvex_model():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0.5, 8), initialize=0.5)
    model.y = pyo.Var(bounds=(0.5, 6))
    model.product = pyo.Constraint(expr=model.x * model.y == 4)
    model.gain = pyo.Objective(expr=pyo.sqrt(model.x) + pyo.sqrt(model.y), sense=pyo.maximize)
    outcome = solve(model, "scip", time_limit=60)
    assert outcome.objective == pytest.approx(math.sqrt(8) + math.sqrt(0.5), rel=1e-5)
