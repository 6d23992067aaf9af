import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hensoc.errors import InputError
from hensoc.soc.law.controller import Controller
from hensoc.soc.law.instants import evaluate
from hensoc.soc.law.polynomial import Polynomial
from hensoc.soc.law.readings import Quality, Reading, Reason, Timing
from tests.soc.handmade import HEALTHY, balance_model, random_instants, random_model

MODELS = [random_model(seed) for seed in range(12)]


def step(changes, time=0.0):
    return Controller(balance_model()).step(HEALTHY | changes, time)


def test_a_good_answer_has_the_values_worked_out_by_hand():
    answer = step({})
    assert (answer.quality, answer.reason, answer.message) == (Quality.GOOD, Reason.NONE, "")
    assert answer.cvs == pytest.approx({"S.A": 0.04})
    assert answer.setpoints == pytest.approx({"S.A": 0.48, "S.B": 0.52})
    assert answer.estimated_loss == pytest.approx(0.04**2)


FAILURES = [
    (None, Reason.MISSING),
    (math.nan, Reason.NOT_FINITE),
    (-math.inf, Reason.NOT_FINITE),
    (-9999.0, Reason.IMPOSSIBLE),
    (Reading(100.0, Quality.BAD), Reason.BAD_QUALITY),
    (Reading(100.0, source_time=-61), Reason.STALE),
    (Reading(100.0, source_time=61), Reason.STALE),
]


@pytest.mark.parametrize(("reading", "reason"), FAILURES)
def test_a_failed_reading_takes_the_fallback_or_else_gives_no_setpoint(reading, reason):
    answer = step({"T2": reading})
    assert (answer.quality, answer.reason, answer.fallback) == (Quality.UNCERTAIN, reason, "T2")
    assert answer.setpoints["S.A"] == pytest.approx(0.48)
    for changes in ({"T1": reading}, {"T2": reading, "T3": reading}, {"S.A": reading}):
        answer = step(changes)
        assert (answer.quality, answer.reason, answer.setpoints, answer.cvs) == (Quality.BAD, reason, {}, {})


@pytest.mark.parametrize(
    ("changes", "reason", "named"),
    [
        ({"T1": 130.0, "T3": 115.0}, Reason.OUT_OF_RANGE, "T1 reads 130 °C"),
        ({"T3": 108.0}, Reason.INCONSISTENT, "T3"),
        ({"S.A": 0.56}, Reason.INCONSISTENT, "add up to 1.06"),
        ({"S.A": 0.07, "S.B": 0.93}, Reason.OUT_OF_RANGE, "outside its bounds"),
        ({"T1": Reading(104.0, Quality.UNCERTAIN)}, Reason.UNCERTAIN_QUALITY, "T1"),
    ],
)
def test_doubtful_readings_give_an_uncertain_setpoint(changes, reason, named):
    answer = step(changes)
    assert (answer.quality, answer.reason) == (Quality.UNCERTAIN, reason)
    assert named in answer.message and answer.setpoints


def test_a_sensor_freezes_and_thaws_alike_live_and_in_a_table():
    times = 30.0 * np.arange(40)
    wobble = 0.01 * np.sin(times)
    columns = {tag: np.full(40, value) for tag, value in HEALTHY.items()}
    columns["T1"], columns["T3"] = columns["T1"] + wobble, columns["T3"] + wobble
    columns["T2"][30:] += wobble[30:]
    expected = [Reason.NONE] * 20 + [Reason.FROZEN] * 10 + [Reason.NONE] * 10  # valves at rest are never frozen
    controller = Controller(balance_model())
    live = [controller.step({tag: x[row] for tag, x in columns.items()}, time).reason for row, time in enumerate(times)]
    assert live == expected
    assert evaluate(balance_model(), columns, times).reasons.tolist() == expected
    assert (
        evaluate(balance_model(), {tag: x[::-1] for tag, x in columns.items()}, times[::-1]).reasons.tolist()
        == expected[::-1]
    )
    assert not evaluate(balance_model(), columns, times, Timing(frozen_after=0)).reasons.any()


@pytest.mark.parametrize("projected", [False, True])
def test_a_free_quadratic_law_steps_alike_alone_and_in_a_batch(projected):
    rng, model = np.random.default_rng(2), balance_model()
    parts = rng.normal(size=1), rng.normal(size=(1, 3)), rng.normal(size=(1, 3 if projected else 6))
    projection = rng.normal(size=(3, 2)) if projected else None
    gradient = Polynomial(np.array([99.0, 100, 101]), np.array([5.0, 6, 7]), *(0.03 * x for x in parts), projection)
    model = replace(model, law=replace(model.law, gradient=gradient))
    expected = evaluate(model, HEALTHY)[0]
    assert (
        Controller(model).step(HEALTHY).cvs == pytest.approx(expected.cvs, abs=1e-12)
        and not expected.active_constraints
    )


def test_a_stuck_valve_winds_nothing_up():
    controller = Controller(balance_model(), Timing(frozen_after=0))
    for time in range(100):
        answer = controller.step(HEALTHY | {"T1": 118.0, "T2": 86.0}, time)
        assert answer.setpoints["S.A"] == pytest.approx(0.45)  # the rate limit, from the real position
    assert controller.step(HEALTHY | {"T1": 100.0, "T2": 104.0}, 100).setpoints["S.A"] == pytest.approx(0.52)


def test_constant_handles_stand_in_for_one_sensor_only_and_claim_no_loss():
    controller = Controller(MODELS[0])
    sound = {tag: x.item() for tag, x in random_instants(MODELS[0], 1, np.random.default_rng(0)).items()}
    answer = controller.step(sound | {"TI-3": None})
    assert (answer.quality, answer.fallback, answer.estimated_loss) == (Quality.UNCERTAIN, "TI-3", None)
    assert controller.step(sound).estimated_loss >= 0
    assert controller.step(sound | {"TI-3": None, "TI-4": None}).quality is Quality.BAD


def test_the_last_branch_of_a_split_may_be_left_out():
    assert step({"S.B": None, "S.A": 0.3}).setpoints == pytest.approx({"S.A": 0.28, "S.B": 0.72})


def test_columns_that_do_not_fit_are_refused():
    with pytest.raises(InputError, match="one length"):
        evaluate(balance_model(), {"T1": [1, 2], "T2": [1, 2, 3]})
    with pytest.raises(InputError, match="None of the model's tags"):
        evaluate(balance_model(), {"t9": [1]})


@pytest.mark.parametrize("model", [*MODELS[:6], balance_model(0.002)], ids=lambda model: model.name)
def test_one_instant_and_a_batch_agree(model):
    rng = np.random.default_rng(0)
    columns = random_instants(model, 60, rng)
    for handle in model.law.handles.each:  # away from the bounds, and not quite adding up
        columns[handle.name][30:] = handle.start + rng.normal(size=30) * rng.choice([0, 0.002, 0.03], 30)
    if "T3" in columns:
        columns["T3"] = (columns["T1"] + columns["T2"]) / 2 + rng.normal(size=60)
    columns[model.sensors[1].name][::4] = np.nan
    batch = evaluate(model, columns)
    for row in range(60):
        alone = Controller(model).step({tag: column[row] for tag, column in columns.items()})
        assert (alone.quality, alone.message) == (batch[row].quality, batch[row].message)
        assert alone.setpoints == pytest.approx(batch[row].setpoints, abs=1e-5)
        assert alone.cvs == pytest.approx(batch[row].cvs, abs=1e-5)
        assert (alone.estimated_loss or 0) == pytest.approx(batch[row].estimated_loss or 0, rel=1e-4, abs=1e-6)


wrong_values = st.one_of(st.none(), st.floats(), st.floats(-0.2, 1.2), st.floats(-300, 5000))
wrong_readings = st.builds(Reading, wrong_values, st.integers(-1, 4), st.none() | st.floats())


@settings(max_examples=400)
@given(st.sampled_from(MODELS), st.integers(0, 999), st.data())
def test_no_reading_gives_a_setpoint_out_of_bounds_too_far_or_not_finite(model, seed, data):
    sound = {tag: x.item() for tag, x in random_instants(model, 1, np.random.default_rng(seed)).items()}
    wrong = data.draw(st.dictionaries(st.sampled_from(list(sound)), wrong_values | wrong_readings, max_size=3))
    answer, handles = Controller(model).step(sound | wrong, 0.0), model.law.handles
    if answer.quality is Quality.BAD:
        assert not answer.setpoints and answer.message
        return
    assert all(map(math.isfinite, answer.cvs.values()))
    for handle, lower, upper in zip(handles.each, handles.lower, handles.upper, strict=True):
        setpoint, real = answer.setpoints[handle.name], (sound | wrong)[handle.name]
        real = real.value if isinstance(real, Reading) else real
        assert math.isfinite(setpoint) and lower <= setpoint <= upper
        assert real is None or abs(setpoint - real) <= handle.max_step * 1.00001
    for split in handles.splits:
        assert sum(answer.setpoints[name] for name in split) == pytest.approx(1, abs=1e-9)
