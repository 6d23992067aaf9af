"""What every method must do, and the figures that tell a fair run of each from a faulty one."""

from functools import cache

import numpy as np
import pytest
from scipy.linalg import null_space
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import BayesianRidge, Ridge
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.connectors.opening import open_connector
from hensoc.errors import InputError
from hensoc.soc.design.campaign import design
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.comparison import beats
from hensoc.soc.design.effort import Effort
from hensoc.soc.design.methods.catalogue import METHODS
from hensoc.soc.design.methods.girei import compressed, differences
from hensoc.soc.design.methods.linearisation import linearised
from hensoc.soc.design.methods.regressor import Regressor
from hensoc.soc.design.methods.whole_range import operating_grid
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.law.instants import evaluate
from hensoc.soc.law.model import Model


def designed(name, **options):
    case = load_case(name) if isinstance(name, str) else name
    return design(open_connector(case), **{"samples": 2000, "fallbacks": False} | options)


@cache
def compared(name):
    return designed(name, compare=True, samples=6000)


def study_of(case):
    return Study(ControlProblem(open_connector(case)), Effort(600, 100, 50, 50, 1), 0, lambda text: None, case)


def served_step(model, name="two-branch"):
    """The first setpoint that the saved model gives at the case's own values, and that of its law in memory."""
    values = {key: float(x[0]) for key, x in open_connector(load_case(name)).evaluate({}).values.items()}
    law, stored = model.law, Model.from_json(model.to_json())
    row = {key: [values[key]] for key in (*(sensor.name for sensor in model.sensors), *law.handles.names)}
    step = law.step(np.array([[values[x] for x in law.sensors]]), np.array([[values[x] for x in law.handles.names]]))
    return evaluate(stored, row)[0].setpoints["S.A"], step.setpoints[0, 0]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_stored_and_served_as_designed(method):
    result = designed("two-branch", method=method, samples=400)
    assert result.model.method == method
    served, expected = served_step(result.model)
    assert served == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("name", ["two-branch", "three-stream", "stirred-reactor"])
def test_no_method_beats_the_default(name):
    result = compared(name)
    assert set(result.candidates) | set(result.skipped) == set(METHODS)
    assert not [method for method, each in result.candidates.items() if beats(each, result.chosen, 1e-6)]
    assert all(each.outcome.trial is result.chosen.outcome.trial for each in result.candidates.values())
    assert result.chosen.performance.violations == 0


def test_a_clearly_better_method_is_pointed_out():
    notes = designed("two-branch", method="equal-temperatures", compare=True, samples=400).model.notes
    assert any("clearly lower loss" in note and "-quadratic" in note for note in notes)


@pytest.mark.parametrize("method", [name for name in METHODS if name.startswith(("girei", "nco", "two-step"))])
def test_whole_range_regressions_do_at_least_as_well_as_an_independent_one(method):
    limit = 0.0089 if method.endswith("linear") else 0.0012
    assert compared("two-branch").candidates[method].performance.mean_loss < limit


def test_calls_do_not_depend_on_which_methods_ran_before():
    alone = designed("two-branch", method="girei-constrained-quadratic", samples=6000)
    assert alone.chosen.calls == compared("two-branch").candidates["girei-constrained-quadratic"].calls > 4000


def test_local_methods_say_when_constraints_leave_nothing_to_choose():
    assert "constraints fix every handle" in compared("three-stream").skipped["exact-local"]


def test_the_three_differences_bracket_the_gradient():
    study = study_of(load_case("two-branch"))
    grid = operating_grid(study)
    forward, backward, central = (differences(study, grid, x)[:, 0, 0] for x in ("forward", "backward", "central"))
    exact = study.problem.gradients(grid.positions, grid.disturbances)[:, 0, 0]
    assert (backward < exact).all()
    assert (exact < forward).all()
    assert central == pytest.approx((forward + backward) / 2)
    assert central == pytest.approx(exact, abs=5e-3)


def test_the_compressed_gradient_is_the_gradient_in_the_constraints_null_space():
    rng = np.random.default_rng(0)
    equations, full = rng.normal(size=(3, 5)), rng.normal(size=5)
    tangents = np.vstack([np.eye(2), -np.linalg.solve(equations[:, 2:], equations[:, :2])])
    found = compressed(np.array([full @ tangents, 0 * full[:2]]), np.array([tangents, 3 * tangents]))[0]
    # The mean of the two points' lengths is twice the first's.
    reduced = null_space(equations) @ null_space(equations).T @ full
    assert tangents @ np.linalg.solve(tangents.T @ tangents, found / 2) == pytest.approx(reduced)


def with_a_binding_limit():
    data = case_data(load_case("two-branch"))
    data["streams"]["H3"] = {"kind": "hot", "supply": 130, "mcp": 40, "path": ["E3"]}
    data["exchangers"]["E3"] = {"ua": 60}
    data["splits"]["S"] = {"branches": {"A": ["E1"], "B": ["E2"], "C": ["E3"]}}
    data["disturbances"] = {"feed.mcp": [97, 103], "H1.supply": [118, 122], "H3.mcp": [38, 42]}
    data["measurements"] |= {"E3.cold_out": {"noise": 0.02}, "E3.hot_out": {"noise": 0.2}}
    return case_from_data(data | {"limits": {"E3.cold_out": {"max": 105}}})


@pytest.mark.parametrize("case", [load_case("two-branch"), load_case("stirred-reactor"), with_a_binding_limit()])
def test_the_linearisation_predicts_how_the_optimal_readings_move(case):
    study = study_of(case)
    problem, ranges = study.problem, study.problem.description.disturbances
    steps = 0.2 * np.hstack([np.eye(len(ranges)), -np.eye(len(ranges))])
    shifted = {x: (a + b) / 2 + row * (b - a) / 12**0.5 for (x, (a, b)), row in zip(ranges.items(), steps, strict=True)}
    ahead, behind = np.split(
        problem.observe(find_optimum(problem, shifted, 2 * len(ranges)).positions, shifted).readings, 2
    )
    expected = (ahead - behind).T / 0.4
    assert linearised(study).model.sensitivity == pytest.approx(expected, abs=0.01 * np.abs(expected).max())


def test_a_local_method_holds_the_active_limit_and_optimizes_the_rest():
    result = designed(with_a_binding_limit(), method="exact-local")
    assert (result.chosen.performance.violations, result.chosen.performance.unsettled) == (0, 0)
    assert result.chosen.performance.mean_loss < 1.5 * designed(with_a_binding_limit()).chosen.performance.mean_loss


@pytest.mark.parametrize(
    ("estimator", "kind", "limit"),
    [
        (BayesianRidge(), "polynomial", 0.002),
        (make_pipeline(PolynomialFeatures(2), Ridge(1e-3)), "polynomial", 0.0006),
        (MLPRegressor(hidden_layer_sizes=(8,), activation="tanh", solver="lbfgs", max_iter=200), "perceptron", 0.002),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_regressors_that_can_be_stored(estimator, kind, limit):
    model = designed("two-branch", method=Regressor(estimator)).model
    assert model.law.gradient.kind == kind
    assert model.validation.mean_loss < limit
    served, expected = served_step(model)
    assert served == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    "estimator", [RandomForestRegressor(3, max_depth=4), make_pipeline(PolynomialFeatures(3), Ridge(1e-3))]
)
def test_any_other_regressor_is_validated_but_refuses_to_be_saved(estimator, tmp_path):
    model = designed("two-branch", method=Regressor(estimator, "mine"), samples=600).model
    assert (model.method, model.validation.failed) == ("mine", 0)
    with pytest.raises(InputError, match="cannot be saved"):
        model.save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())
