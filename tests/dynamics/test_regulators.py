import math

import numpy as np
import pytest
from scipy import signal

from hensoc.dynamics.regulators import Regulators
from hensoc.dynamics.simc import Response, Tuning, fit_response, simc
from hensoc.operability.structure import ControlStructure, Loop, Override, Takeover

UNIT = (0.0, 1.0)


def regulators(loops, gains, overrides=(), ranges=None, **positions):
    handles = {handle for _, handle in gains}
    structure = ControlStructure(tuple(loops), tuple(overrides), dict.fromkeys(handles, UNIT) | (ranges or {}))
    tunings = {pair: Tuning(*settings) for pair, settings in gains.items()}
    return Regulators(structure, tunings, dict.fromkeys(handles, 0.0) | positions)


def act(controllers, errors, scans=1, reach=None):
    return [controllers.act(errors, 1.0, reach or {}) for _ in range(scans)][-1]


def test_the_fit_recovers_a_lag_with_delay():
    times = np.arange(0, 600, 0.5)
    fitted = fit_response(times, -3 * -np.expm1(-np.maximum(times - 12, 0) / 40), -1)
    assert (fitted.gain, fitted.time_constant, fitted.delay) == pytest.approx((-3, 40, 12), abs=0.01)


def test_simc_gives_the_published_settings():
    # Skogestad (2003), with τc = θ: Kc = τ/(2kθ) and τI = min(τ, 8θ).
    lagging, delayed = simc(Response(2, 30, 1), 1), simc(Response(1, 1, 1))
    assert (lagging.gain, lagging.integral_time) == (7.5, 8)
    assert (delayed.gain, delayed.integral_time) == (0.5, 1)


def test_within_its_range_a_loop_is_a_linear_pi_controller():
    loop = regulators([Loop("S", "T", 0, "u", -1)], {("T", "u"): (-0.01, 20)}, u=0.5)
    errors = np.random.default_rng(0).normal(size=200)
    expected = 0.5 - 0.01 * signal.lfilter([1, 1 / 20 - 1], [1, -1], errors)
    assert [act(loop, [error])["u"] for error in errors] == pytest.approx(expected)


@pytest.mark.parametrize(("upper", "reach"), [(1.0, {}), (math.inf, {"u": 1.0})])
def test_a_saturated_handle_leaves_its_bound_as_soon_as_the_error_turns(upper, reach):
    loop = regulators([Loop("S", "T", 0, "u", 1)], {("T", "u"): (0.1, 10)}, ranges={"u": (0, upper)})
    assert act(loop, [50], 1000, reach)["u"] == pytest.approx(1)
    assert act(loop, [-1], 1, reach)["u"] == pytest.approx(0.9)


def test_a_loop_without_its_sensor_holds_its_output_and_resumes_from_there():
    loop = regulators([Loop("S", "T", 0, "u", 1)], {("T", "u"): (0.1, 10)}, u=0.3)
    before = act(loop, [1], 3)
    assert act(loop, [math.nan], 50) == before
    assert act(loop, [0]) == pytest.approx(before)


@pytest.mark.parametrize("when", ["min", "max"])
@pytest.mark.parametrize("rest", ["min", "max"])
@pytest.mark.parametrize("direction", [1, -1])
def test_split_range_moves_one_handle_at_a_time_without_a_jump(when, rest, direction):
    second = direction * (-1 if when == rest else 1)
    loops = [Loop("S", "T", 0, "u", direction, (Takeover("v", when, rest, second),))]
    gains = {("T", "u"): (0.02 * direction, 10), ("T", "v"): (0.05 * second, 50)}
    bound, resting = float(when == "max"), float(rest == "max")
    loop, push = regulators(loops, gains, u=0.5, v=resting), direction * (1 if when == "max" else -1)
    path = np.array([list(act(loop, [push]).values()) for _ in range(1500)])
    assert (np.isclose(path[:, 0], bound) | (path[:, 1] == resting)).all()
    assert path[-1] == pytest.approx([bound, 1 - resting])
    # Each handle ramps at its own gain over its own integral time.
    assert np.abs(np.diff(path, axis=0)).max(axis=0) == pytest.approx([0.002, 0.001], rel=0.01, abs=4e-3)
    assert np.abs(path[700, 1] - path[600, 1]) == pytest.approx(0.1)
    assert act(loop, [-push], 2000) == pytest.approx({"u": 1 - bound, "v": resting})


def test_a_start_in_the_second_range_has_no_bump():
    loops = [Loop("S", "T", 0, "u", -1, (Takeover("v", "min", "min", 1),))]
    loop = regulators(loops, {("T", "u"): (-0.02, 10), ("T", "v"): (0.05, 50)}, v=0.4)
    assert act(loop, [0]) == pytest.approx({"u": 0, "v": 0.4})


def test_a_selector_passes_the_larger_demand_and_the_other_controller_stands_ready():
    overrides = [Override(name, "max", 0, "v", "min", -1) for name in "AB"]
    both = regulators([], {("A", "v"): (-0.01, 10), ("B", "v"): (-0.01, 10)}, overrides)
    assert act(both, [5, 5], 10) == {"v": 0}
    act(both, [-1, 5], 400)
    assert act(both, [0, 5])["v"] == pytest.approx(0.4)
    # B takes over from where A has the handle, without first integrating up to there.
    assert 0.41 < act(both, [0, -1], 3)["v"] < 0.42
    assert act(both, [5, 5], 200) == {"v": 0}
