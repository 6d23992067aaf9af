import re

import numpy as np
import pytest

from hensoc.case.loading import load_case
from hensoc.connectors.opening import open_connector
from hensoc.monitoring.drift import review
from hensoc.monitoring.states import estimate_states
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.sampling import around, disturbance_ranges, draw_disturbances


def reviewed(name, changes=(), offsets=(), swapped=(), share=1.0, seed=0):
    """The finding on 30 noisy instants, of which `share` have the changed parameters."""
    connector, rng = open_connector(load_case(name)), np.random.default_rng(seed)
    problem, description = ControlProblem(connector), connector.description

    def readings(count, changed):
        disturbances = draw_disturbances(description, count, rng)
        for variable, value in dict(changed).items():
            usual = disturbances.get(variable, description.variables[variable].value)
            disturbances[variable] = np.where(np.arange(count) < share * count, value, usual)
        positions = around(problem.handles, np.tile(problem.handles.start, (count, 1)), 0.05, rng)
        values = problem.observe(positions, disturbances).readings + problem.noise * rng.normal(
            size=(count, len(problem.noise))
        )
        columns = {x.name: column for x, column in zip(problem.sensors, values.T, strict=True)}
        return columns | dict(zip(problem.handles.names, positions.T, strict=True))

    window = {tag: column + dict(offsets).get(tag, 0.0) for tag, column in readings(30, changes).items()}
    window |= {tag: window[other] for tag, other in zip(swapped, swapped[::-1], strict=True)}
    return review(connector, window, disturbance_ranges(description))


@pytest.mark.parametrize("name", ["two-branch", "three-stream", "crude-preheat"])
def test_a_healthy_plant_shows_no_drift(name):
    assert reviewed(name).outcome == "healthy"


@pytest.mark.parametrize(
    ("name", "variable", "value"),
    [
        ("two-branch", "E1.ua", 18),
        ("two-branch", "H2.supply", 175),
        ("three-stream", "E1.ua", 0.4),  # the design took it as constant
        ("crude-preheat", "E1.ua", 60),
    ],
)
def test_the_parameter_that_has_left_its_range_is_found(name, variable, value):
    (drift,) = reviewed(name, {variable: value}).drifts
    assert (drift.variable, drift.estimate) == (variable, pytest.approx(value, rel=0.15))
    assert drift.new[0] <= min(value, drift.trained[0]) and drift.new[1] >= max(value, drift.trained[1])


def test_a_passing_upset_is_no_drift():
    assert reviewed("two-branch", {"E1.ua": 18}, share=0.5).outcome == "healthy"


def test_a_sensor_that_is_off_is_named():
    assert "sensor B1.cold_out" in reviewed("crude-preheat", offsets={"B1.cold_out": 25}).finding


@pytest.mark.parametrize(
    ("name", "pair"),
    [("two-branch", ("E1.hot_in", "E1.cold_out")), ("crude-preheat", ("B1.cold_out", "B2.hot_out"))],
)
def test_swapped_thermometers_are_named_and_start_no_design(name, pair):
    found = reviewed(name, swapped=pair)
    assert (found.outcome, found.drifts) == ("unexplained", [])
    assert "swapped" in found.finding and all(tag in found.finding for tag in pair)


@pytest.mark.parametrize(("ua", "words"), [(250, "not credible|fault|swapped"), (0, "out of service")])
def test_a_size_that_no_fouling_or_cleaning_gives_is_no_drift(ua, words):
    found = reviewed("two-branch", {"E1.ua": ua})
    assert not found.drifts and re.search(words, found.finding)


def test_ordinary_offsets_are_no_drift():
    tags = load_case("crude-preheat").measurements
    offsets = dict(zip(tags, np.random.default_rng(0).normal(size=len(tags)), strict=True))
    assert reviewed("crude-preheat", offsets=offsets).outcome == "healthy"


def test_the_state_of_a_plant_is_found_with_an_exchanger_nearly_out_of_service():
    connector = open_connector(load_case("two-branch"))
    values = connector.evaluate({"E1.ua": [40.0, 1.0], "S.A": 0.3}).values
    readings = {x.name: values[x.variable] for x in connector.description.sensors} | {"S.B": values["S.B"]}
    states = estimate_states(connector, readings | {"S.A": values["S.A"]}, dict(connector.description.disturbances))
    assert states.explained.all() and states.inputs["E1.ua"][1] < 3
    assert (np.abs(states.inputs["E1.ua"] - [40, 1]) < 2 * states.spreads["E1.ua"]).all()
