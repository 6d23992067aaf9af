from dataclasses import replace

import numpy as np
import pytest

from hensoc.case.loading import load_case
from hensoc.connectors.base import Batch, Connector
from hensoc.connectors.opening import open_connector
from hensoc.errors import InputError
from hensoc.soc.design.budget.sparse import fit_sparse
from hensoc.soc.design.campaign import design
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.validation import Trial, draw_trial, validate
from hensoc.soc.law.model import Model

QUICK = {"samples": 1500, "fallbacks": False}


class BlackBox(Connector):
    """The built-in simulator, with a record of every point, and failures or scatter if asked."""

    def __init__(self, name, fails=lambda values: False, scatter=0.0):
        self.inner, self.fails, self.scatter, self.points = open_connector(load_case(name)), fails, scatter, []
        self.description = replace(self.inner.description, expensive=True, precision=max(scatter, 1e-12))

    def evaluate(self, inputs):
        self.points += np.column_stack(list(inputs.values())).tolist()
        values, rng = self.inner.evaluate(inputs).values, np.random.default_rng(len(self.points))
        failed = np.broadcast_to(self.fails(values), values[self.description.objective].shape)
        for name, variable in self.description.variables.items():
            if variable.role == "output" and (self.scatter or failed.any()):
                values[name] = np.where(
                    failed, np.nan, values[name] * (1 + self.scatter * rng.normal(size=len(failed)))
                )
        return Batch(values, dict.fromkeys(np.flatnonzero(failed).tolist(), "no convergence"))


def true_performance(box, law):
    problem = ControlProblem(box.inner)
    return validate(problem, law, draw_trial(problem, 400, np.random.default_rng(7))).performance(problem)


@pytest.mark.parametrize("seed", range(2))
def test_500_calls_give_a_fifth_of_jaeschkes_loss_on_two_branch(seed):
    box = BlackBox("two-branch")
    result = design(box, budget=500, seed=seed, **QUICK)
    assert 480 <= len(box.points) == result.calls <= 500
    assert true_performance(box, result.model.law).mean_loss < 0.0079 / 5


@pytest.mark.parametrize(("name", "within"), [("two-branch", 3e-5), ("stirred-reactor", 2e-3), ("three-stream", 0.03)])
def test_each_measured_loss_is_that_of_the_full_loop_against_the_true_optimum(name, within):
    box = BlackBox(name)
    result, problem = design(box, budget=400, **QUICK), ControlProblem(box.inner)
    for method in (result.model.method, "constant"):
        measured = result.candidates[method]
        trial = measured.outcome.trial
        exact = Trial(trial.disturbances, find_optimum(problem, trial.disturbances, trial.count), trial.errors)
        true = validate(problem, measured.fitted.law, exact)
        assert measured.outcome.losses == pytest.approx(true.losses, rel=0.1, abs=within, nan_ok=True)
    assert true_performance(box, result.model.law).violations == 0


def test_a_model_says_which_losses_were_measured():
    result = design(BlackBox("two-branch"), budget=200, samples=1000)
    model = Model.from_json(result.model.to_json())
    assert not model.validation.estimated
    assert model.validation.runs < 20 < result.estimates[model.method].performance.runs
    assert all(fallback.validation.estimated for fallback in model.fallbacks.values())
    assert {name for name, x in result.candidates.items() if not x.performance.estimated} == {model.method, "constant"}
    assert any("measured on the simulator" in note for note in model.notes)
    assert any("few measured runs" in note for note in model.notes)


def test_an_expensive_simulator_gets_100_calls_for_each_input():
    box = BlackBox("two-branch")
    assert design(box, method="constant", **QUICK).budget == 900
    assert len(box.points) <= 900


def test_the_same_seed_asks_for_the_same_points():
    boxes = [BlackBox("two-branch") for _ in range(3)]
    models = [design(x, budget=130, seed=s, **QUICK).model.to_json() for x, s in zip(boxes, (1, 1, 2), strict=True)]
    assert boxes[0].points == boxes[1].points != boxes[2].points
    assert models[0] == models[1]


@pytest.mark.parametrize(
    "options",
    [
        {"fails": lambda values: (values["S.A"] * 1e6 % 1 < 0.15) | (values["S.A"] > 0.7)},
        {"scatter": 1e-4},
    ],
)
def test_failed_points_and_scatter_are_survived(options):
    box = BlackBox("two-branch", **options)
    result = design(box, budget=500, **QUICK)
    assert len(box.points) <= 500
    assert (result.model.validation.failed > 0) == ("fails" in options)
    assert true_performance(box, result.model.law).mean_loss < 0.0079 / 5


def test_a_simulator_that_always_fails_is_given_up_early_with_its_reason():
    box = BlackBox("two-branch", fails=lambda values: True)
    with pytest.raises(InputError, match=r"solved only 0 of .* no convergence"):
        design(box, budget=500)
    assert len(box.points) < 150


def test_a_model_is_kept_but_unproven_if_the_simulator_dies_before_validation():
    box = BlackBox("two-branch", fails=lambda values: len(box.points) > 140)
    result = design(box, budget=200, **QUICK).model.validation
    assert (result.failed, result.mean_loss) == (result.runs, None)


@pytest.mark.parametrize("budget", [-1, 129, 20_001])
def test_a_budget_out_of_range_is_refused_before_any_call(budget):
    box = BlackBox("two-branch")
    with pytest.raises(InputError, match="from 130 to 20,000"):
        design(box, budget=budget)
    assert not box.points


def test_a_sparse_polynomial_is_recovered_from_fewer_points_than_it_could_have_terms():
    def function(x):
        return np.column_stack(
            [3 + x[:, 0] + x[:, 0] * x[:, 5] - 0.5 * x[:, 0] ** 2 * x[:, 5] + x[:, 9] ** 2, 0 * x[:, 0]]
        )

    inputs, fresh = np.random.default_rng(0).uniform(-1, 1, (2, 150, 20))
    inputs[:, 1], fresh[:, 1] = -inputs[:, 0], -fresh[:, 0]
    found = fit_sparse(inputs, function(inputs), np.ones(150), np.full(2, 1e-5))
    assert found(fresh) == pytest.approx(function(fresh), abs=1e-4)
