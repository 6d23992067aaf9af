import math

import ht
import numpy as np
import pytest
from scipy.integrate import quad

from hensoc.case.loading import case_from_data, load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.errors import InputError
from hensoc.soc.design.operating_point import simulate_point
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.sampling import anywhere, draw_disturbances
from tests.cases import example, pair, solved
from tests.random_networks import random_case


@pytest.mark.parametrize(
    ("case", "variable", "expected", "within"),
    [
        ("three-stream", "cooler.duty", 65, 0.01),
        ("three-stream", "heater.duty", 80, 0.01),
        ("three-stream", "cost", 145.006, 5e-4),
        ("crude-preheat", "crude.outlet", 213.056, 5e-4),
        ("power-plant", "HU1.duty", 127_657, 0.5),
        ("power-plant", "cost", 169_690, 0.5),
        ("preheat-retrofit", "HU91.duty", 14_453, 0.5),
    ],
)
def test_reference_figures(case, variable, expected, within):
    assert solved(case)[variable] == pytest.approx(expected, abs=within)


def test_power_plant_with_shut_bypasses_misses_its_feedwater_target_on_a_quarter_of_the_range():
    connector = BuiltinConnector(load_case("power-plant"))
    values = connector.evaluate(draw_disturbances(connector.description, 4000, np.random.default_rng(0))).values
    assert np.mean(values["lp_feedwater.outlet"] < 110 - 0.01) == pytest.approx(0.25, abs=0.03)


def heat_content(stream, values, name, start, end):
    if stream.mcp is not None:
        return values[f"{name}.mcp"] * (end - start)
    knots, heats = np.array(stream.specific_heat).T
    inside = [knot for knot in knots if min(start, end) < knot < max(start, end)]
    return stream.mass_flow * quad(lambda t: np.interp(t, knots, heats), start, end, points=inside or None)[0]


@pytest.mark.parametrize("seed", range(24))
def test_random_networks_conserve_energy_and_obey_the_second_law(seed):
    flows = ("counter", "parallel", "cross", "shell")
    case = random_case(seed, 3 + seed % 9, targets=seed % 3 > 0, varying=seed % 2 == 1, flows=flows)
    problem, rng = ControlProblem(BuiltinConnector(case)), np.random.default_rng(seed)
    disturbances = draw_disturbances(problem.description, 4, rng)
    batch = problem.connector.evaluate(problem.inputs(anywhere(problem.handles, 4, rng), disturbances))
    assert not batch.errors
    for point in range(4):
        values = {name: array[point] for name, array in batch.values.items()}
        scale = sum(abs(values[f"{name}.duty"]) for name in case.exchangers)
        for name, units in problem.connector.simulator.topology.units_on.items():
            stream = case.streams[name]
            gained = heat_content(stream, values, name, values[f"{name}.supply"], values[f"{name}.outlet"])
            duties = sum(values[f"{unit}.duty"] for unit in units) * (1 if stream.side == "cold" else -1)
            assert gained == pytest.approx(duties, abs=1e-9 * scale)
        for name in case.exchangers:
            low, high = sorted((values[f"{name}.cold_in"], values[f"{name}.hot_in"]))
            assert low - 1e-7 <= min(values[f"{name}.hot_out"], values[f"{name}.cold_out"])
            assert max(values[f"{name}.hot_out"], values[f"{name}.cold_out"]) <= high + 1e-7
            assert values[f"{name}.duty"] * (values[f"{name}.hot_in"] - values[f"{name}.cold_in"]) >= -1e-9


@pytest.mark.parametrize("seed", range(6))
def test_every_exchanger_of_a_random_network_agrees_with_ht(seed):
    case = random_case(seed, 8, flows=("counter", "parallel"))
    problem = ControlProblem(BuiltinConnector(case))
    positions = anywhere(problem.handles, 1, np.random.default_rng(seed))[0]
    values = simulate_point(problem.connector, dict(zip(problem.handles.names, positions, strict=True))).values
    for name, exchanger in case.exchangers.items():
        rates = {side: values[f"{name}.{side}_mcp"] for side in ("hot", "cold")}
        if exchanger.bypass:
            rates[exchanger.bypass] *= 1 - values[f"{name}.bypass"]
        least, most = sorted(rates.values())
        kind = "counterflow" if exchanger.flow == "counter" else "parallel"
        duty = ht.effectiveness_from_NTU(exchanger.ua / least, least / most, kind) * least
        assert values[f"{name}.duty"] == pytest.approx(duty * (values[f"{name}.hot_in"] - values[f"{name}.cold_in"]))


def test_two_exchangers_in_a_counter_current_loop_act_as_one():
    streams = {
        "H": {"kind": "hot", "supply": 150, "mcp": 2, "path": ["A", "B"]},
        "C": {"kind": "cold", "supply": 50, "mcp": 4, "path": ["B", "A"]},
    }
    looped = case_from_data({"format": 1, "streams": streams, "exchangers": {"A": {"ua": 1}, "B": {"ua": 2}}})
    assert solved(looped)["H.outlet"] == pytest.approx(150 - 100 * ht.effectiveness_from_NTU(1.5, 0.5, "counterflow"))


NOMINAL = 2 * ht.effectiveness_from_NTU(1.5, 0.5, "counterflow")


@pytest.mark.parametrize(
    ("case", "duty"),
    [
        pytest.param(pair(cold={"mcp": 2}), 200 * 1.5 / 2.5, id="equal rates and end differences"),
        pytest.param(pair({"mcp": 0.1 + 0.2}, {"mcp": 0.3}), 30 * 10 / 11, id="rates equal but for rounding"),
        pytest.param(pair(cold={"supply": 0}), 150 * NOMINAL, id="an inlet at 0 °C"),
        pytest.param(pair(ua=0), 0, id="no area"),
        pytest.param(pair(ua=1e25), 200, id="huge area"),
        pytest.param(pair(cold={"mcp": 0}), 0, id="no flow"),
        pytest.param(pair({"supply": 20}), -30 * NOMINAL, id="the hot inlet is the colder"),
        pytest.param(pair({"mcp": None, "duty": 1000, "target": 150}), 400 * (1 - math.exp(-0.75)), id="condensing"),
        pytest.param(pair({"mcp": None, "duty": 50, "target": 150}), 50, id="condensing completely"),
        pytest.param(pair(cold={"mcp": None, "duty": 900, "target": 50}), 200 * (1 - math.exp(-1.5)), id="boiling"),
    ],
)
def test_inputs_on_which_other_tools_have_failed(case, duty):
    values = solved(case)
    assert values["E.duty"] == pytest.approx(duty)
    assert all(math.isfinite(value) for value in values.values())


def test_a_branch_with_no_flow():
    values = solved("two-branch", S__A=0.0)
    assert (values["E1.duty"], values["E1.hot_out"]) == (0, pytest.approx(120))
    assert values["feed.outlet"] == pytest.approx(60 + 40 * ht.effectiveness_from_NTU(1.6, 0.5, "counterflow"))


def test_only_hot_streams_and_a_utility_that_is_not_needed():
    utilities = {
        "steam": {"kind": "hot", "supply": 200, "price": 80},
        "water": {"kind": "cold", "supply": 20, "price": 5},
    }
    streams = {"H": {"supply": 150, "target": 50, "mcp": 2, "path": ["K"]}}
    case = case_from_data(
        {"format": 1, "streams": streams, "coolers": {"K": {"utility": "water"}}, "utilities": utilities}
    )
    assert solved(case)["cost"] == pytest.approx(1000)


def test_a_holder_holds_until_it_saturates():
    connector = BuiltinConnector(load_case("three-stream"))
    held, missed = (simulate_point(connector, {"H1.supply": supply}) for supply in (200, 180))
    assert held.feasible and held.values["C2.outlet"] == pytest.approx(130) and held.values["E2.bypass"] > 0
    assert missed.values["E2.bypass"] == 0
    reached = 20 + (missed.values["E2.hot_in"] - 20) * ht.effectiveness_from_NTU(1.322 / 0.5, 0.5, "counterflow")
    assert missed.violations == {"C2.outlet": pytest.approx(reached - 130)}


def test_a_heater_stops_at_its_largest_duty():
    values = solved(example("three-stream", heaters={"heater": {"price": 1, "max_duty": 50}}))
    assert values["heater.duty"] == 50
    assert values["C1.outlet"] == pytest.approx(values["E1.cold_out"] + 50 / 1.5)


@pytest.mark.parametrize("duty", [100, 100 + 1e-9])
def test_an_exchanger_that_takes_all_of_a_latent_heat_is_just_large_enough(duty):
    case = pair({"mcp": None, "duty": 100, "target": 150}, duty=duty)
    assert solved(case)["E.ua"] == pytest.approx(100 / ht.LMTD(150, 150, 50, 75))


def test_an_exchanger_given_by_its_duty_gets_the_ua_of_the_log_mean():
    assert solved(pair(duty=120))["E.ua"] == pytest.approx(120 / ht.LMTD(150, 90, 50, 80))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: pair(duty=250), "exchangers.E.duty.*cross"),
        (lambda: pair(duty=180, flow="shell"), "exchangers.E.duty.*add shells"),
        (lambda: pair({"mcp": -1}), "streams.H.mcp"),
        (lambda: pair(area=-5, u=1), "exchangers.E.area"),
        (lambda: pair(cold={"supply": -300}), "streams.C.supply.*absolute zero"),
    ],
)
def test_impossible_cases_are_refused_by_name(make, words):
    with pytest.raises(InputError, match=words):
        solved(make())


def test_a_failed_point_does_not_fail_its_batch():
    batch = BuiltinConnector(pair()).evaluate({"H.mcp": [2, -1, math.nan, 2]})
    assert batch.ok.tolist() == [True, False, False, True]
    assert "H.mcp is -1 kW/K" in batch.errors[1]
    assert batch.values["E.duty"] == pytest.approx([100 * NOMINAL, math.nan, math.nan, 100 * NOMINAL], nan_ok=True)
