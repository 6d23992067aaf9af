import numpy as np
import pytest

from hensoc.case.loading import load_case
from hensoc.connectors.opening import open_connector
from hensoc.monitoring.drift import review
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.sampling import around, disturbance_ranges, draw_disturbances


def reviewed(name, changes=(), offsets=(), share=1.0, seed=0):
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

    spans = {tag: np.ptp(column) for tag, column in readings(500, ()).items()}
    window = {tag: column + dict(offsets).get(tag, 0.0) for tag, column in readings(30, changes).items()}
    return review(connector, window, spans, disturbance_ranges(description))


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
