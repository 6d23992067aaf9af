"""The goals of a design, checked as a plant would: by following `evaluate`'s setpoints."""

import numpy as np
import pytest

import hensoc
from hensoc.case.loading import case_data, load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.errors import InputError
from hensoc.soc.design.campaign import design
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.sampling import draw_disturbances
from hensoc.soc.law.model import Model
from tests.cases import example, pair
from tests.random_networks import random_case

RUNS = 300


def follow(case, **options):
    """Design, then run 40 steps. Returns the model, the plant's final values, and the optimum's objective."""
    connector = BuiltinConnector(case)
    model = Model.from_json(design(connector, fallbacks=False, **options).model.to_json())
    problem, rng = ControlProblem(connector), np.random.default_rng(2024)
    disturbances = draw_disturbances(connector.description, RUNS, rng)
    bias = {sensor.name: rng.normal(0, sensor.noise, RUNS) for sensor in model.sensors}
    positions = {handle.name: np.full(RUNS, handle.start) for handle in model.law.handles.each}
    for _ in range(40):
        values = connector.evaluate(disturbances | positions).values
        readings = {sensor.name: values[sensor.variable] + bias[sensor.name] for sensor in model.sensors}
        before, positions = positions, hensoc.evaluate(model, readings | positions).setpoints
    optimum = find_optimum(problem, disturbances, RUNS)
    assert max(np.abs(positions[name] - before[name])[optimum.feasible].max() for name in positions) < 1e-3
    values = connector.evaluate(disturbances | positions).values
    return (
        model,
        {name: x[optimum.feasible] for name, x in values.items()},
        problem.sign * optimum.cost[optimum.feasible],
    )


def worst_miss(case, values):
    return max(np.abs(values[f"{name}.outlet"] - stream.target).max() for name, stream in case.streams.items())


def test_crude_preheat_loses_half_a_millikelvin_at_most():
    _, values, best = follow(load_case("crude-preheat"), method="gradient-quadratic", samples=8000)
    assert -1e-7 < np.mean(best - values["crude.outlet"]) <= 0.0005


@pytest.mark.parametrize(("name", "infeasible"), [("three-stream", (0, 0)), ("power-plant", (0.1, 0.25))])
def test_networks_with_targets_run_at_their_constraints(name, infeasible):
    model, values, best = follow(case := load_case(name), method="gradient-linear", samples=4000)
    assert abs(np.mean(values["cost"] - best)) <= 1e-4 * best.mean()
    assert worst_miss(case, values) <= 0.05
    assert infeasible[0] <= model.validation.infeasible / model.validation.runs <= infeasible[1]
    assert any("no operation meets" in note for note in model.notes) == (name == "power-plant")
    assert any("not depend on E601.bypass, E701.bypass, E702.bypass" in x for x in model.notes) == (
        name == "power-plant"
    )


def limited(noise, without=()):
    sensors = {name: {"noise": noise} for name in load_case("two-branch").measurements if name not in without}
    return example("two-branch", limits={"E2.cold_out": {"max": 100}}, measurements=sensors)


def test_a_limit_that_binds_on_part_of_the_range_is_kept_with_exact_sensors():
    _, values, best = follow(limited(0.0), method="gradient-quadratic", samples=4000)
    assert 0.2 < np.mean(values["E2.cold_out"] > 99.99) < 0.8
    assert values["E2.cold_out"].max() <= 100.05
    assert abs(np.mean(best - values["feed.outlet"])) <= 0.0005


def test_with_noisy_sensors_the_law_backs_off_by_its_stated_margin():
    model, values, _ = follow(limited(0.2), method="gradient-linear", samples=2000)
    assert [(x.variable, x.margin) for x in model.law.constraints] == [("E2.cold_out", pytest.approx(0.6))]
    assert any("0.6 K inside E2.cold_out max" in note for note in model.notes)
    assert np.mean(values["E2.cold_out"] > 100) < 0.01
    assert np.median(values["E2.cold_out"][values["E2.cold_out"] > 98.9]) == pytest.approx(99.4, abs=0.1)


def test_a_limit_without_a_sensor_is_estimated_and_said_to_be():
    model, values, _ = follow(limited(0.2, without=["E2.cold_out"]), method="gradient-linear", samples=3000)
    assert not model.law.constraints[0].measured and any("No sensor shows E2.cold_out" in x for x in model.notes)
    assert np.mean(values["E2.cold_out"] > 100.05) < 0.02


@pytest.mark.parametrize("seed", [5, 10])
def test_random_networks_come_within_a_hundredth_of_a_per_cent(seed):
    _, values, best = follow(case := random_case(seed, 3 + seed % 5), method="gradient-quadratic", samples=4000)
    assert abs(np.mean(values["cost"] - best)) <= 1e-4 * best.mean()
    assert worst_miss(case, values) <= 0.05


def test_the_law_is_led_past_a_local_optimum_at_the_start_values():
    _, values, best = follow(random_case(3, 6, targets=False), method="gradient-linear", samples=3000)
    assert np.max(best - values["C1.outlet"]) < 0.01


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (pair(), "nothing is free to control. It has no handle"),
        (load_case("preheat-retrofit"), "nothing is free to control. Every handle holds a target"),
        (example("two-branch", measurements={"feed.supply": {}}), "too few sensors.*1 independent way.*show 0"),
        (example("two-branch", measurements={"S.A": {}}), "too few sensors: they show only the free handles"),
        (example("crude-preheat", measurements={"A1.cold_out": {}, "E1.cold_out": {}}), "too few sensors.*show 2"),
        (example("two-branch", limits={"feed.outlet": {"min": 160}}), "no feasible point.*min of feed.outlet"),
        (example("two-branch", disturbances={}), "nothing varies"),
    ],
)
def test_a_case_that_cannot_have_cvs_says_why(case, words):
    with pytest.raises(InputError, match=words):
        design(BuiltinConnector(case), samples=200)


def test_a_heater_that_saturates_at_its_utilitys_temperature_is_watched():
    streams = case_data(load_case("three-stream"))["streams"]
    streams["C1"]["path"] = ["heater", "E1"]
    streams["C1"]["held_by"], streams["C1"]["target"] = "heater", 150
    utilities = {"steam": {"kind": "hot", "supply": 141, "price": 1}}
    tables = {"streams": streams, "utilities": utilities, "heaters": {"heater": {"utility": "steam"}}}
    model, values, _ = follow(
        example("three-stream", measurements={}, **tables), method="gradient-linear", samples=2000
    )
    assert ("heater.duty", "max", None) in [(x.variable, x.side, x.bound) for x in model.law.constraints]
    assert np.mean(values["C1.outlet"] < 149.95) < 0.05
