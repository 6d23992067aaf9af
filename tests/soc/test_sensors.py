"""Choosing sensors, and losing one."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest

from hensoc.case.loading import load_case
from hensoc.connectors.opening import open_connector
from hensoc.errors import InputError
from hensoc.soc.design.campaign import design
from hensoc.soc.design.validation import draw_trial, validate
from hensoc.soc.law.model import Model


def designed(name, **options):
    return design(open_connector(load_case(name)), **{"samples": 2000, "fallbacks": False} | options)


@pytest.mark.parametrize(("name", "published"), [("two-branch", 0.0079), ("crude-preheat", 0.049)])
def test_with_jaeschkes_sensors_the_default_beats_his_rule(name, published):
    unused = [sensor for sensor in load_case(name).measurements if sensor.endswith("hot_out")]
    result = designed(name, exclude=unused, method="gradient-quadratic")
    assert not set(result.model.law.sensors) & set(unused)
    assert result.model.validation.mean_interval[1] < 0.8 * published


def test_the_chosen_sensors_are_as_good_as_the_best_of_all_subsets():
    names = list(load_case("two-branch").measurements)
    options = {"method": "gradient-quadratic", "samples": 1000}
    chosen = designed("two-branch", max_sensors=6, **options)
    others = [designed("two-branch", exclude=left, **options).model.validation for left in combinations(names, 1)]
    assert len(chosen.model.sensors) == 6
    assert chosen.model.validation.mean_loss < 1.2 * min(other.mean_loss for other in others)
    losses = [point.performance.mean_loss for point in chosen.selection.curve]
    assert losses[0] > 3 * losses[3] > 9 * losses[6]


def test_required_and_excluded_sensors_are_honoured_at_every_size():
    result = designed("two-branch", max_sensors=4, require=["E1.hot_out"], exclude=["E2.hot_in"], samples=600)
    assert len(result.model.law.sensors) == 4
    for sensors in (result.model.law.sensors, *(point.sensors for point in result.selection.curve)):
        assert "E1.hot_out" in sensors
        assert "E2.hot_in" not in sensors


def test_the_sensors_that_show_a_constraint_are_kept():
    result = designed("three-stream", max_sensors=2)
    assert set(result.model.law.sensors) == {"C2.outlet", "E2.bypass"}
    assert result.model.validation.violations == 0


def test_a_rule_keeps_its_own_sensors_if_they_are_few_enough():
    assert len(designed("two-branch", method="jaeschke", max_sensors=5, samples=300).model.sensors) == 5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"require": ["E1.hot_inn"]}, "Did you mean 'E1.hot_in'"),
        ({"require": ["E1.hot_in"], "exclude": ["E1.hot_in"]}, "both required and excluded"),
        ({"max_sensors": 0}, "at least one"),
        ({"max_sensors": 1, "require": ["E1.hot_in", "E2.hot_in"]}, "2 are required"),
        ({"exclude": list(load_case("two-branch").measurements)}, "every one is excluded"),
    ],
)
def test_impossible_wishes_are_named(options, words):
    with pytest.raises(InputError, match=words):
        designed("two-branch", **options)


def test_fewer_sensors_than_cvs_are_refused():
    with pytest.raises(InputError, match="too few sensors"):
        designed("stirred-reactor", max_sensors=1, samples=300)


@cache
def with_fallbacks(name, method):
    return designed(name, method=method, fallbacks=True)


@pytest.mark.parametrize(("name", "method"), [("two-branch", None), ("two-branch", "jaeschke"), ("three-stream", None)])
def test_each_sensor_has_a_fallback_whose_stated_loss_holds_on_other_disturbances(name, method):
    result = with_fallbacks(name, method)
    model, problem = Model.from_json(result.model.to_json()), result.problem
    trial = draw_trial(problem, 600, np.random.default_rng(5))
    assert set(model.fallbacks) == set(model.law.sensors) - set(model.law.handles.names)
    for failed, fallback in model.fallbacks.items():
        assert failed not in fallback.law.sensors
        found = validate(problem, fallback.law, trial).performance(problem)
        assert found.mean_loss == pytest.approx(fallback.validation.mean_loss, rel=0.4, abs=1e-4)
        assert found.violations <= 6


def test_no_fallback_is_worse_than_constant_handles_and_most_are_far_better():
    result = with_fallbacks("two-branch", None)
    losses = sorted(fallback.validation.mean_loss for fallback in result.model.fallbacks.values())
    constant = result.candidates["constant"].performance.mean_loss
    assert losses[-1] < 1.25 * constant
    assert losses[3] < constant / 4
