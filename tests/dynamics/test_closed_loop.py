from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from hensoc.case.loading import case_from_data
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.dynamics.closed_loop import run_scenario
from hensoc.dynamics.running import LocalLink
from hensoc.dynamics.standard_scenario import sample_range, standard_scenario
from hensoc.dynamics.verdict import Thresholds, checks_of
from hensoc.errors import InputError
from hensoc.operability.structure import ControlStructure, Loop, Takeover
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.law.readings import Quality, Reason
from tests.dynamics.plants import at, changed, model_of, quick_model, run, scenario
from tests.operability.networks import network
from tests.soc.handmade import balance_model

COLD_SIDE = {"H1.supply": 180, "C2.mcp": 0.55}
HOT_SIDE = {"H1.supply": 200, "C2.mcp": 0.45}


def failed(result, **thresholds):
    return [x.name for x in checks_of(result.phases, result.integrated_loss, Thresholds(**thresholds)) if not x.passed]


@pytest.mark.parametrize("by_law", [False, True], ids=["split range", "law"])
def test_three_stream_holds_its_targets_and_tracks_the_optimum_through_both_regions(by_law):
    events = scenario(3700, {"at": 100, "set": COLD_SIDE}, {"at": 2200, "set": HOT_SIDE, "over": 300})
    result = run("three-stream", model_of("three-stream") if by_law else None, events)
    # The costs and bypasses are those of an independent steady-state calculation.
    for seconds, cost, first, second in (
        (100, 145.006, 0, None),
        (2200, 160.282, 0.6799, 0),
        (3700, 153.234, 0, 0.118),
    ):
        values = at(result, seconds)
        assert [values[f"{name}.outlet"] for name in ("H1", "C1", "C2")] == pytest.approx([30, 160, 130], abs=0.01)
        assert values["cost"] == pytest.approx(cost, abs=0.01)
        assert values["E1.bypass"] == pytest.approx(first, abs=1e-3)
        assert second is None or values["E2.bypass"] == pytest.approx(second, abs=1e-3)
    assert [phase.optimum for phase in result.phases] == pytest.approx([145.006, 160.282, 153.234], abs=1e-3)
    # The law waits for the response to each move.
    assert not failed(result, loss=0.01, settling_time=1400 if by_law else 900, violation=0.01)
    assert failed(result, settling_time=60, peak_violation=1) == ["settling_time", "peak_violation"]
    worst = max(result.record.values["C2.outlet"] - 130, key=abs)
    assert next(x.peak for x in result.violations if x.variable == "C2.outlet") == pytest.approx(worst)


def test_three_branches_settle_after_a_tenth_more_in_a_hot_inlet():
    # The layout of Edvardsen's (2011) Perstorp network: a small branch with two exchangers, and two large ones.
    hot = {"H11": (110, 8), "H1": (150, 6), "H2": (153.2, 70), "H3": (145, 55)}
    streams = {
        name: {"kind": "hot", "supply": t, "mcp": mcp, "path": [f"E{name[1:]}"]} for name, (t, mcp) in hot.items()
    }
    case = case_from_data(
        {
            "format": 1,
            "maximize": "feed.outlet",
            "streams": streams | {"feed": {"kind": "cold", "supply": 85, "mcp": 150, "path": ["S"]}},
            "splits": {
                "S": {"branches": {"A": ["E11", "E1"], "B": ["E2"], "C": ["E3"]}, "fractions": {"A": 0.05, "B": 0.57}}
            },
            "exchangers": {"E11": {"ua": 2.4}, "E1": {"ua": 3.9}, "E2": {"ua": 200}, "E3": {"ua": 200}},
            "disturbances": {f"{name}.supply": [0.95 * t, 1.12 * t] for name, (t, _) in hot.items()},
        }
    )
    result = run(case, quick_model(case), scenario(3000, {"at": 1200, "set": {"H2.supply": 168.5}}, noise=0))
    connector, before, after = BuiltinConnector(case), at(result, 1200), at(result, 3000)

    def coldness(x):
        inputs = {"H2.supply": 168.5, "S.A": x[0], "S.B": x[1], "S.C": 1 - sum(x)}
        return -connector.evaluate(inputs).values["feed.outlet"][0]

    best = minimize(coldness, [0.05, 0.57], method="Nelder-Mead")
    assert after["feed.outlet"] == pytest.approx(-best.fun, abs=0.01)
    assert [after["S.A"], after["S.B"]] == pytest.approx(best.x, abs=0.01)
    assert after["S.B"] > before["S.B"] + 0.01
    assert 0 < result.phases[1].settling_time < 900


def heated(**tables):
    """A feed that a bypassed exchanger warms and a heater finishes."""
    streams = {
        "H": {"kind": "hot", "supply": 150, "mcp": 10, "path": ["E"]},
        "C": {"supply": 30, "target": 120, "mcp": 10, "path": ["E", "U"]},
    }
    data = {"streams": streams, "exchangers": {"E": {"ua": 10, "bypass": "hot"}}, "heaters": {"U": {"price": 1}}}
    return case_from_data({"format": 1} | data | tables)


def test_an_override_opens_a_bypass_only_as_far_as_a_limit_needs():
    case = heated(limits={"H.outlet": {"min": 85}}, disturbances={"C.supply": [5, 35]})
    events = scenario(1800, {"at": 20, "set": {"C.supply": 10}}, {"at": 900, "set": {"C.supply": 30}})
    result = run(case, None, events)
    cold, warm = at(result, 900), at(result, 1800)
    # Shut, the exchanger has ε = 1/2. At its limit H gives 650 kW.
    assert (cold["H.outlet"], cold["C.outlet"], cold["cost"]) == pytest.approx((85, 120, 1100 - 650), abs=0.1)
    assert (warm["E.bypass"], warm["H.outlet"], warm["cost"]) == pytest.approx((0, 90, 900 - 600), abs=0.01)


def test_a_selector_gives_one_bypass_to_whichever_limit_needs_more_of_it():
    limits = {"H.outlet": {"min": 85}, "E.cold_out": {"max": 95}}
    events = scenario(2000, {"at": 20, "set": {"C.supply": 10}}, {"at": 1000, "set": {"C.supply": 55}})
    result = run(heated(limits=limits, disturbances={"C.supply": [5, 60]}), None, events)
    cold, warm = at(result, 1000), at(result, 2000)
    assert result.structure.selectors == {"E.bypass": "high"}
    assert (cold["H.outlet"], cold["E.cold_out"]) == pytest.approx((85, 10 + 65), abs=0.1)
    assert (warm["H.outlet"], warm["E.cold_out"]) == pytest.approx((150 - 40, 95), abs=0.2)


def test_a_heater_that_its_steam_limits_does_not_wind_up():
    steam = {"steam": {"kind": "hot", "supply": 125, "price": 1}}
    case = heated(heaters={"U": {"utility": "steam"}}, utilities=steam)
    result = run(
        case, None, scenario(1500, {"at": 10, "set": {"C.target": 140}}, {"at": 1000, "set": {"C.target": 120}})
    )
    assert at(result, 1000)["C.outlet"] == pytest.approx(125, abs=0.01)
    assert [phase.feasible for phase in result.phases] == [True, False, True]
    assert result.phases[1].loss is None
    assert result.phases[2].settling_time < 150


def test_a_loop_condenses_a_stream_completely():
    streams = {
        "H": {"kind": "hot", "supply": 150, "target": 150, "duty": 1000, "path": ["E", "K"]},
        "C": {"kind": "cold", "supply": 30, "mcp": 10, "path": ["E"]},
    }
    case = case_from_data(
        {"format": 1, "streams": streams, "exchangers": {"E": {"ua": 10}}, "coolers": {"K": {"price": 1}}}
    )
    end = at(run(case, None, scenario(600, {"at": 10, "scale": {"H.duty": 1.2}})), 600)
    assert (end["H.remaining"], end["K.duty"]) == pytest.approx((0, 1200 - 1200 * (1 - np.exp(-1))), abs=0.01)


def test_the_step_test_finds_a_heater_s_gain_and_lag():
    dynamics = {
        "residences": {"U": 100},
        "valve_lag": 0,
        "sensor_lag": 0,
        "loops": {"U.duty": {"closed_loop_time": 30}},
    }
    result = run(heated(dynamics=dynamics), None, scenario(400, {"at": 10, "set": {"C.target": 121}}))
    response = result.tunings["C.outlet", "U.duty"].response
    assert (response.gain, response.time_constant) == pytest.approx((0.1, 100), rel=0.04)
    assert result.tunings["C.outlet", "U.duty"].slowest_time == pytest.approx(30, abs=3)
    # SIMC makes the closed loop a lag of τc. The duty is last to settle: from 23 kW too high to within 0.5 %.
    assert at(result, 10 + 30)["C.outlet"] - 120 == pytest.approx(1 - np.exp(-1), abs=0.03)
    assert result.phases[1].settling_time == pytest.approx(30 * np.log(23.3 / (0.005 * 333)), abs=4)


def test_an_unstable_loop_is_not_called_settled():
    case = heated(dynamics={"loops": {"U.duty": {"gain": 200, "integral_time": 10}}})
    result = run(case, None, scenario(900, {"at": 10, "set": {"C.supply": 32}}))
    assert result.phases[1].settling_time is None
    assert failed(result, settling_time=1e9) == ["settling_time"]


@pytest.mark.parametrize(
    ("fault", "outlet"), [({"fault": "bad"}, 122), ({"fault": "missing"}, 122), ({"offset": "9 degF"}, 115)]
)
def test_a_loop_s_failed_sensor_shows_as_a_missed_target(fault, outlet):
    events = [{"at": 10, "sensor": "C.outlet"} | fault, {"at": 10, "set": {"C.supply": 34}}]
    result = run(heated(measurements={"C.outlet": {}}), None, scenario(800, *events))
    assert at(result, 800)["C.outlet"] == pytest.approx(outlet, abs=0.01)
    assert failed(result, loss=1e9, violation=1) == ["loss", "violation"]


def test_a_film_coefficient_that_fouls_takes_the_ua_with_it():
    streams = {
        "H": {"kind": "hot", "supply": 150, "mcp": 10, "h": 2, "path": ["E"]},
        "C": {"supply": 30, "target": 120, "mcp": 10, "h": 2, "path": ["E", "U"]},
    }
    case = heated(streams=streams, exchangers={"E": {"area": 10}})
    result = run(case, None, scenario(900, {"at": 10, "scale": {"H.h": 1 / 3}, "over": 200}))
    assert at(result, 900)["cost"] == pytest.approx(900 - 1200 * 0.5 / 1.5, abs=0.01)


def test_a_frozen_sensor_is_found_by_the_service_s_rule():
    model = model_of("two-branch")
    events = scenario(1800, {"at": 300, "sensor": model.law.sensors[1], "fault": "frozen"}, noise=0)
    calls = run("two-branch", model, events, steady=True).record.calls
    assert [60 * call.scan for call in calls if call.answer.reason == Reason.FROZEN] == list(range(960, 1801, 60))


def test_a_fallback_law_follows_a_disturbance_while_a_sensor_is_out():
    model = model_of("two-branch")
    events = [{"at": 0, "sensor": next(iter(model.fallbacks))}, {"at": 0, "set": {"H1.mcp": 40, "H2.mcp": 35}}]
    result = run("two-branch", model, scenario(1200, *events, noise=0), steady=True)
    assert {call.answer.quality for call in result.record.calls} == {Quality.UNCERTAIN}
    assert result.phases[0].loss < 0.1 * result.losses[1]


def test_the_valves_stay_put_without_a_connection_and_the_loss_of_that_is_integrated():
    case, change = changed("two-branch"), {"H1.mcp": 40, "H2.mcp": 35}
    events = [{"at": 0, "disconnect": True, "lasts": "1 h"}, {"at": 0, "set": change}]
    result = run(case, model_of("two-branch"), scenario(7200, *events, noise=0), steady=True)
    shares = np.linspace(0.3, 0.7, 4001)
    outlets = BuiltinConnector(case).evaluate(change | {"S.A": shares}).values["feed.outlet"]
    stuck = outlets.max() - np.interp(0.35, shares, outlets)
    assert (result.record.values["S.A"][:62] == 0.35).all()
    assert result.phases[0].loss == pytest.approx(stuck, rel=1e-5)
    assert stuck < result.integrated_loss < 1.1 * stuck  # an hour, and at most six calls of small first moves
    assert result.integrated_difference == pytest.approx(result.integrated_loss)
    assert result.phases[1].loss < 0.05 * stuck
    assert 0.4 * stuck < result.gain < 0.5 * stuck  # the law acts in the second of two hours
    assert not result.faults


def test_a_fault_that_no_call_meets_is_pointed_out():
    events = scenario(600, {"at": 110, "disconnect": True, "lasts": 20}, interval=100)
    assert "tested nothing" in run("two-branch", model_of("two-branch"), events).notes[0]


@pytest.mark.parametrize("side", ["hot", "cold"])
def test_a_bypass_loop_is_stable_from_shut_to_nearly_open_despite_noise(side):
    # With eight transfer units, the gain grows many times over as the bypass opens.
    streams = {
        "H": {"kind": "hot", "supply": 150, "mcp": 30, "path": ["E"]},
        "C": {"supply": 30, "target": 148, "mcp": 10, "path": ["E"]},
    }
    case = heated(streams=streams, exchangers={"E": {"ua": 80, "bypass": side}}, heaters={}, maximize="H.outlet")
    result = run(case, None, scenario(1500, {"at": 10, "set": {"C.target": 60}}))
    assert at(result, 1500)["E.bypass"] > 0.7
    assert not failed(result, settling_time=1000, violation=0.1)


def test_a_takeover_that_works_the_wrong_way_is_left_out_and_a_first_handle_refused(monkeypatch):
    def structure(direction):
        loop = Loop("C", "C.outlet", 120, "U.duty", direction, (Takeover("E.bypass", "max", "min", 1),))
        return lambda _: ControlStructure((loop,), ranges={"U.duty": (0, 500), "E.bypass": (0, 1)})

    monkeypatch.setattr("hensoc.operability.analysis.control_structure", structure(1))
    result = run(heated(), None, scenario(20))
    assert list(result.tunings) == [("C.outlet", "U.duty")]
    assert "A step in E.bypass does not move C.outlet" in result.notes[0]
    monkeypatch.setattr("hensoc.operability.analysis.control_structure", structure(-1))
    with pytest.raises(InputError, match="cannot be tuned"):
        run(heated(), None, scenario(20))


def test_a_seed_repeats_a_run():
    def shares(seed):
        return run("two-branch", model_of("two-branch"), scenario(600, bias=1), steady=True, seed=seed).record.values[
            "S.A"
        ]

    assert (shares(1) == shares(1)).all()
    assert (shares(1) != shares(2)).any()


def test_a_run_that_never_leaves_its_ramp_passes_no_settling_threshold():
    events = scenario(3600, {"at": 0, "scale": {"E1.ua": 0.8}, "over": "2 h"})
    result = run("two-branch", model_of("two-branch"), events, steady=True)
    assert result.record.values["E1.ua"][-1] == pytest.approx(45)
    assert failed(result, loss=0.1, settling_time=1e9) == ["settling_time"]


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda answer: replace(answer, setpoints={"S.A": 0.9, "S.B": 0.1}), "1 answers passed a handle's bounds"),
        (lambda answer: replace(answer, quality=Quality.BAD, setpoints={}), "never gave a setpoint"),
        (lambda answer: None, "was not back"),
    ],
)
def test_a_law_that_breaks_its_contract_fails_the_run(spoil, fault):
    class Spoilt(LocalLink):
        def step(self, readings, time):
            return spoil(super().step(readings, time))

    model = model_of("two-branch")
    assert fault in run("two-branch", model, scenario(300), link=Spoilt(model), steady=True).faults[0]


def test_a_step_that_the_simulator_cannot_solve_is_reported_and_the_run_goes_on():
    class Fragile(BuiltinConnector):
        def evaluate(self, inputs):
            batch = super().evaluate(inputs)
            supplies = np.broadcast_to(inputs.get("H1.supply", 0), next(iter(batch.values.values())).shape)
            return replace(batch, errors=dict.fromkeys(np.flatnonzero(supplies > 130).tolist(), "too hot"))

    case = changed("two-branch")
    events = scenario(3000, {"at": 600, "set": {"H1.supply": 133}}, {"at": 1200, "set": {"H1.supply": 125}})
    result = run_scenario(case, Fragile(case), model_of("two-branch"), events, steady=True)
    assert result.record.failures == dict.fromkeys(range(11, 21), "too hot")
    assert [phase.settling_time is None for phase in result.phases] == [False, True, False]
    assert failed(result, loss=1) == ["loss"]


def test_a_model_must_fit_its_plant():
    with pytest.raises(InputError, match=r"moves S.A, S.B, but the free handles of three-stream are E1.bypass"):
        run("three-stream", model_of("two-branch"), scenario(600))
    with pytest.raises(InputError, match="reads T1, T2, T3, which two-branch does not measure"):
        run("two-branch", balance_model(), scenario(600))
    for tables, notes in (({"dynamics": {"cells": 5}}, 0), ({"exchangers": {"E1": {"ua": 40}, "E2": {"ua": 80}}}, 1)):
        assert (
            len(run(changed("two-branch", **tables), model_of("two-branch"), scenario(300), steady=True).notes) == notes
        )


def test_loops_that_disturb_each_other_both_ways_settle():
    """E1 and E3 each move both H2 and C1. Tuned with the other one open, their loops swing by 9 K without end."""
    streams = {
        "H1": (160, None, 8.8, ["E1"]),
        "H2": (248.9, 137.8, 10.6, ["E2", "E3"]),
        "C1": (60, 160, 7.6, ["E1", "E3"]),
        "C2": (115.6, 221.7, 6.1, ["E2"]),
    }
    sizes = {"E1": {"ua": 3.2, "bypass": "cold"}, "E2": {"ua": 14.04, "bypass": "cold"}, "E3": 14.4}
    case = network(streams, sizes, disturbances={"H2.supply": [248.9, 253.9]})
    result = run(case, None, scenario(1500, {"at": 10, "set": {"H2.supply": 253.9}}, noise=0))
    assert ("H2.outlet", "E1.bypass") in result.tunings
    assert [at(result, 1500)[name] for name in ("H2.outlet", "C1.outlet")] == pytest.approx([137.8, 160], abs=0.02)
    assert not failed(result, settling_time=1000, violation=0.02)


def test_the_standard_scenario_fails_a_temperature_and_not_a_position():
    case = changed("two-branch", measurements={"S.A": {}, "E1.cold_out": {}, "E2.cold_out": {}})
    problem, model = ControlProblem(BuiltinConnector(case)), quick_model(case)
    assert model.law.sensors[0] == "S.A"
    events = standard_scenario(problem, sample_range(problem), model, 240).events
    assert [event.sensor for event in events if event.sensor] == ["E1.cold_out"]


def test_an_oscillation_about_the_target_is_a_violation_and_has_no_loss():
    case = heated(dynamics={"loops": {"U.duty": {"gain": 150, "integral_time": 10}}})
    result = run(case, None, scenario(1000, {"at": 10, "scale": {"C.mcp": 1.01}}, noise=0))
    swing = np.abs(result.record.values["C.outlet"][-99:] - at(result, 0)["C.target"]).max()
    assert swing > 1
    assert result.phases[1].violation == pytest.approx(swing, rel=0.02)
    assert failed(result, loss=1e9, violation=1) == ["loss", "violation"]
