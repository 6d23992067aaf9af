"""Live loops that follow only `apply`, on a plant that shares no code with the model."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize

import hensoc
from hensoc import Controller, HandleLimits, Quality, Reason
from hensoc.case.loading import case_from_data
from hensoc.errors import InputError
from hensoc.soc.law import controller as clocked
from hensoc.soc.law.handles import Handle, Handles
from hensoc.soc.law.safeguards import Safeguards
from tests.soc.handmade import HEALTHY, balance_model, random_instants, random_model
from tests.soc.live_loops import Loops, as_modelled, disturbances, frozen, swapped, thermometer_pairs
from tests.true_plant import TruePlant

SHARES = {"S.A": 0.15, "S.B": 0.25, "S.C": 0.25, "S.D": 0.35}
HOT = {"A": (260, 20), "B": (230, 45), "C": (240, 40), "D": (220, 75)}
CASE = {
    "format": 1,
    "name": "four-branches",
    "maximize": "feed.outlet",
    "streams": {"feed": {"kind": "cold", "supply": 100, "mcp": 200, "path": ["S"]}}
    | {f"H{x}": {"kind": "hot", "supply": t, "mcp": mcp, "path": [f"E{x}"]} for x, (t, mcp) in HOT.items()},
    "splits": {"S": {"branches": {x: [f"E{x}"] for x in HOT}, "fractions": {x[2]: y for x, y in SHARES.items()}}},
    "exchangers": {f"E{x}": {"ua": 2 * mcp} for x, (_, mcp) in HOT.items()},
    "disturbances": {f"H{x}.supply": [t - 10, t + 10] for x, (t, _) in HOT.items()}
    | {f"H{x}.mcp": [0.8 * mcp, 1.2 * mcp] for x, (_, mcp) in HOT.items()},
    "measurements": {f"E{x}.{end}": {"noise": 0.2} for x in HOT for end in ("hot_in", "hot_out", "cold_out")}
    | {"feed.supply": {"noise": 0.2}},
}
EXACT, REAL = as_modelled(CASE), TruePlant(CASE, seed=1)


@cache
def model():
    designed = hensoc.design(case_from_data(CASE), method="gradient-linear", samples=1200).model
    return hensoc.Model.from_json(designed.to_json())


def loops(count, plant=EXACT, positions=SHARES):
    return Loops(plant, model(), disturbances(plant, count, np.random.default_rng(count)), positions)


def losses(live, held=()):
    """Against SciPy's optimum of the true plant, over the branches that are not held."""
    free, found = [name for name in SHARES if name not in held], []
    for loop, reached in enumerate(live.cost()):
        point = {name: x[loop] for name, x in (live.inputs | live.positions).items()}
        total = sum(point[name] for name in free)

        def cost_and_slope(weights, point=point, total=total):
            probes = weights + np.vstack([np.zeros(len(free)), 1e-6 * np.eye(len(free))])
            shares = dict(zip(free, total * probes.T / probes.sum(axis=1), strict=True))
            costs = live.plant.cost(live.plant.network.steady(point | shares))
            return costs[0], (costs[1:] - costs[0]) / 1e-6

        bounds = [(1e-9, 1)] * len(free)
        found.append(reached - minimize(cost_and_slope, np.full(len(free), 0.3), jac=True, bounds=bounds).fun)
    return np.array(found)


def readings_of(live):
    return {tag: x.item() for tag, x in (live.plant.read(live.values(), live.rng) | live.positions).items()}


def test_a_healthy_plant_is_led_to_its_optimum_from_anywhere_in_small_first_moves():
    starts = np.vstack([np.eye(4), [[0.25] * 4, [0.5, 0, 0, 0.5]]])
    live = loops(6, positions=dict(zip(SHARES, starts.T, strict=True))).run(40)
    assert losses(live).max() < 0.01
    first = live.answers[0][0]
    assert (first.quality, first.reason, first.apply) == (Quality.UNCERTAIN, Reason.UNTRAINED, True)
    assert first.setpoints["S.A"] == pytest.approx(1 - 0.1 / 16)
    assert all(answer.quality is Quality.GOOD and answer.apply for answer in live.answers[-1])


def test_a_sensor_in_the_wrong_unit_moves_nothing_and_is_told_from_far_handles():
    tags = list(CASE["measurements"])

    def misread(loop, readings):
        tag = tags[loop // 2]
        readings[tag] = readings[tag] + 273.15 if loop % 2 else 1.8 * readings[tag] + 32

    answers = loops(2 * len(tags)).run(1, misread).answers[0]
    assert not any(answer.apply for answer in answers)
    assert [(x.reason, x.suspects) for x in answers[1::2]] == [(Reason.OUT_OF_RANGE, [tag]) for tag in tags]


def test_no_swap_of_two_thermometers_costs_half_a_kelvin_and_a_stop_names_one_of_them():
    pairs = thermometer_pairs(model())
    pairs = [x for x, answer in zip(pairs, loops(len(pairs), REAL).run(1, swapped(pairs)).answers[0]) if answer.apply]  # noqa: B905
    live = loops(len(pairs), REAL)
    assert live.harm(25, swapped(pairs))[0].max() < 0.5
    stops = [(pair, x) for pair, x in zip(pairs, live.answers[-1], strict=True) if x.reason == Reason.WRONG_RESPONSE]
    assert stops and all(answer.suspects[0] in pair and not answer.apply for pair, answer in stops)


def test_frozen_sensors_cost_next_to_nothing_even_when_the_plant_changes_behind_them():
    tags, rng = list(CASE["measurements"]), np.random.default_rng(0)
    sets = [tags, *([tag] for tag in tags[:3]), *([tag for tag in tags if rng.random() < 0.5] for _ in range(8))]
    live, misread = loops(len(sets), REAL).run(10), frozen(sets)
    live.run(1, misread).inputs = disturbances(REAL, len(sets), rng)
    assert live.harm(14, misread)[0].max() < 0.1


@pytest.mark.parametrize("stored", [False, True], ids=["designed", "without safeguards"])
def test_a_missing_response_stops_the_loop_whatever_the_clock_and_outlasts_a_restart(stored):
    law = replace(model(), safeguards=None, outages={}, manual={}) if stored else model()
    controller, readings, moves = Controller(law), readings_of(loops(1)), 0
    for _ in range(25):
        controller = Controller(law, state=controller.state())
        answer = controller.step(readings, time=5.0)
        if answer.apply:
            readings, moves = readings | answer.setpoints, moves + 1
    assert moves <= 3 and not answer.apply


def test_a_thermometer_out_of_its_well_is_named_and_holds_the_loop():
    live, noise, stuck = loops(2), np.random.default_rng(0), frozen([["EA.cold_out"]] * 2)

    def misread(loop, readings):
        stuck(loop, readings)
        readings["EA.cold_out"] += noise.normal(0, 0.2)

    assert live.harm(40, misread)[0].max() < 0.1
    assert [(answer.apply, answer.suspects) for answer in live.answers[-1]] == [(False, ["EA.cold_out"])] * 2


def test_a_stop_lasts_until_a_request_or_until_its_suspects_are_marked_bad():
    pair, live = ("EB.cold_out", "EC.cold_out"), loops(3)
    live.inputs = {name: np.full(3, EXACT.network.nominal[name]) for name in live.inputs} | {"HC.mcp": np.full(3, 36.0)}
    misread = swapped([pair] * 3)
    for answer in live.run(40, misread).answers[-1]:
        assert (answer.reason, answer.apply, set(answer.suspects)) == (Reason.WRONG_RESPONSE, False, set(pair))
    live.states[0].resume()
    assert [answer.apply for answer in live.run(1, misread).answers[-1]] == [True, False, False]
    live.run(3, lambda loop, readings: readings.update(dict.fromkeys(pair)) if loop == 1 else misread(loop, readings))
    assert [answer.apply for answer in live.answers[-1][1:]] == [True, False]


def test_an_upset_that_meets_a_move_is_waited_out_and_stops_nothing():
    live = loops(8).run(2)
    live.inputs = disturbances(REAL, 8, np.random.default_rng(1))
    assert not any(answer.apply for answer in live.run(1).answers[-1])
    assert "not steady" in live.answers[-1][0].hold and live.answers[-1][0].quality is Quality.GOOD
    assert losses(live.run(30)).max() < 0.01 and not any(state.stopped for state in live.states)


@pytest.mark.parametrize("told", [False, True], ids=["found", "told"])
def test_each_outage_is_followed_to_its_optimum_and_back(told):
    names, live = list(CASE["exchangers"]), loops(4).run(2)
    usual = live.inputs
    live.inputs = usual | {f"{x}.ua": CASE["exchangers"][x]["ua"] * (np.array(names) != x) for x in names}
    live.run(25, out_of_service=[[name] for name in names] if told else None)
    assert [answer.apply for answer in live.answers[2]] == [False] * 4  # the dwell
    assert [answer.out_of_service for answer in live.answers[-1]] == names and losses(live).max() < 0.1
    live.inputs = usual
    assert losses(live.run(30)).max() < 0.02


@pytest.mark.parametrize(("names", "words"), [(["EA"], "do not fit EA"), (["EA", "EB"], "no law for EA, EB")])
def test_an_outage_that_is_told_and_not_covered_or_not_seen_holds(names, words):
    answer = Controller(model()).step(readings_of(loops(1)), out_of_service=names)
    assert not answer.apply and words in answer.hold


@pytest.mark.parametrize(("name", "share"), [("S.A", 0.15), ("S.A", 0.33), ("S.D", 0.12), ("S.B", 0.0)])
def test_with_a_branch_in_manual_the_others_find_the_best_that_is_left(name, share):
    positions = {other: x * (1 - share) / (1 - SHARES[name]) for other, x in SHARES.items()} | {name: share}
    live = loops(3, positions=positions).run(22, limits=[{name: HandleLimits(manual=True)}] * 3)
    assert (live.positions[name] == share).all() and sum(live.positions.values()) == pytest.approx(1, abs=1e-9)
    assert losses(live, held=[name]).max() < 0.01


def test_a_handle_outside_its_operator_s_limit_is_brought_to_it_at_its_own_pace():
    live = loops(1).run(25, limits=[{"S.A": HandleLimits(low=0.25, max_move=0.01)}])
    course = np.array([0.15, *(row[0].setpoints["S.A"] for row in live.answers if row[0].apply)])
    assert np.diff(course).min() + 1e-9 >= 0 and np.diff(course).max() <= 0.01 + 1e-9
    assert course[-1] == pytest.approx(0.25) and losses(live, held=["S.A"]).max() < 0.01


def test_two_failed_sensors_hold_their_branches_and_the_others_go_on():
    live = loops(2).run(20, lambda _, readings: readings.update({"EA.hot_out": None, "EC.cold_out": None}))
    assert [answer.apply for answer, _ in live.answers[:4]] == [False, False, True, True]
    assert live.positions["S.A"] == pytest.approx(0.15) and live.positions["S.C"] == pytest.approx(0.25)
    assert losses(live, held=["S.A", "S.C"]).max() < 0.01 < losses(loops(2), held=["S.A", "S.C"]).max()
    three = dict.fromkeys(["EA.hot_out", "EB.hot_out", "EC.hot_out"])
    assert Controller(model()).step(readings_of(loops(1)) | three).quality is Quality.BAD


def test_a_fallback_that_is_blind_to_a_branch_leaves_it_where_it_is():
    live = loops(3).run(15, lambda _, readings: readings.update({"EA.cold_out": None}))
    assert live.positions["S.A"] == pytest.approx(0.15) and losses(live, held=["S.A"]).max() < 0.02


def test_two_swapped_positions_move_nothing():
    readings = readings_of(loops(1))
    answer = Controller(model()).step(readings | {"S.A": readings["S.D"], "S.D": readings["S.A"]})
    assert not answer.apply and set(answer.suspects) == {"S.A", "S.D"}


def test_a_fallback_is_entered_and_left_with_a_dwell_and_a_glitch_changes_nothing():
    controller, course = Controller(balance_model()), "..x.xxxx...."
    applied = [controller.step(HEALTHY | ({"T2": None} if x == "x" else {})).apply for x in course]
    assert "".join("-+"[x] for x in applied) == "++-+--++--++"


def test_frozen_readings_are_found_with_a_stopped_clock_and_behind_another_caller(monkeypatch):
    controller, live = Controller(model()), loops(1)
    stuck = readings_of(live)
    for minute in range(12):
        monkeypatch.setattr(clocked, "clock", lambda minute=minute: 60.0 * minute)
        assert controller.step(readings_of(live), time=0.0).reason != Reason.FROZEN
        answer = controller.step(stuck, time=0.0)
    assert (answer.reason, answer.apply) == (Reason.FROZEN, False)


def test_six_shares_that_add_up_to_more_than_one_are_not_good():
    names, base = [f"S.{x}" for x in "ABCDEF"], balance_model()
    handles = Handles(tuple(Handle(name, "", 0, 1, 1, 1 / 6, 0.1) for name in names), (tuple(names),))
    flat = replace(base.law.gradient, constant=np.zeros(5), linear=np.zeros((5, 3)))
    law = replace(base.law, handles=handles, gradient=flat, curvature=np.eye(5))
    six = replace(base, law=law, fallbacks={}, consistency=None)
    answers = hensoc.evaluate(six, {x: [100, 100] for x in HEALTHY} | dict.fromkeys(names, (1.02 / 6, 1.11 / 6)))
    assert answers[0].apply and (answers[1].reason, answers[1].apply) == (Reason.INCONSISTENT, False)
    assert "add up to 1.11" in answers[1].message


def test_a_known_offset_is_taken_off_and_only_a_model_with_new_fields_needs_the_new_format():
    plain = balance_model()
    biased = replace(plain, sensors=(replace(plain.sensors[0], offset=2.0), *plain.sensors[1:]))
    assert hensoc.evaluate(biased, HEALTHY | {"T1": 106.0})[0].setpoints["S.A"] == pytest.approx(0.48)
    formats = [json.loads(x.to_json())["format"] for x in (plain, biased, replace(plain, safeguards=Safeguards()))]
    assert formats == [1, 2, 2]


@pytest.mark.parametrize("law", [random_model(seed) for seed in range(8)], ids=lambda law: law.name)
def test_setpoints_obey_any_operator_s_limits_and_add_up(law):
    rng = np.random.default_rng(0)
    for _ in range(25):
        limits = {}
        for name in law.law.handles.names:
            numbers = [*sorted(rng.random(2)), rng.uniform(0, 0.05)]
            limits[name] = HandleLimits(*(x if rng.random() < 0.3 else None for x in numbers), rng.random() < 0.25)
        readings = {tag: x.item() for tag, x in random_instants(law, 1, rng).items()}
        check_limits(law.law.handles, readings, Controller(law).step(readings, limits=limits).setpoints, limits)


def check_limits(handles, readings, setpoints, limits):
    for handle, lower, upper in zip(handles.each, handles.lower, handles.upper, strict=True):
        now, then, limit = readings[handle.name], setpoints[handle.name], limits.get(handle.name, HandleLimits())
        most = 0 if limit.manual else min(handle.max_step, np.inf if limit.max_move is None else limit.max_move)
        assert abs(then - now) <= most + 1e-6 and lower - 1e-9 <= then <= upper + 1e-9
        assert min(now, lower if limit.low is None else limit.low) - 1e-6 <= then
        assert then <= max(now, upper if limit.high is None else limit.high) + 1e-6
    for split in handles.splits:
        assert sum(setpoints[name] for name in split) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"S.a": HandleLimits()}, "Did you mean 'S.A'"),
        ({"S.A": HandleLimits(0.6, 0.4)}, "above its high limit"),
        ({"S.A": HandleLimits(max_move=-1)}, "below zero"),
        ({"S.A": HandleLimits(low=float("nan"))}, "not a number"),
    ],
)
def test_limits_that_make_no_sense_are_refused(limits, words):
    with pytest.raises(InputError, match=words):
        Controller(balance_model()).step(HEALTHY, limits=limits)


@pytest.mark.parametrize("text", ["", "[]", '{"format": 1}', '{"format": 2}'])
def test_a_damaged_state_is_refused(text):
    with pytest.raises(InputError, match="state"):
        Controller(balance_model(), state=text)
