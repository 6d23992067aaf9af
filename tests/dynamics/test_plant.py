import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array
from scipy.stats import gamma

from hensoc.case.loading import case_from_data, load_case
from hensoc.dynamics.plant import DynamicPlant
from hensoc.errors import InputError
from hensoc.flowsheet.solver import Flowsheet
from tests.random_networks import random_case, random_train


def pair(hot=None, cold=None, exchanger=None, **tables):
    streams = {
        "H": {"kind": "hot", "supply": 150, "path": ["E"]} | (hot or {"mcp": 10}),
        "C": {"kind": "cold", "supply": 30, "path": ["E"]} | (cold or {"mcp": 20}),
    }
    return case_from_data({"format": 1, "streams": streams, "exchangers": {"E": exchanger or {"ua": 25}}} | tables)


def steady(simulator, inputs):
    values, errors = simulator.solve(inputs)
    assert not errors
    return {name: float(column[0]) for name, column in values.items()}


def inputs_of(simulator, values):
    return {name: values[name] for name, variable in simulator.variables.items() if variable.role != "output"}


def resting(case, **inputs):
    plant = DynamicPlant(Flowsheet(case))
    plant.rest_at(inputs_of(plant.simulator, steady(plant.simulator, inputs)))
    return plant


def response(plant, changes, names, seconds):
    for name, value in changes.items():
        handle = plant.simulator.variables[name].role == "handle"
        (plant.commands if handle else plant.values)[plant.columns[name]] = value
    rows = []
    for _ in range(round(seconds / plant.scan)):
        plant.advance()
        rows.append(plant.values[[plant.columns[name] for name in names]])
    return plant.scan * np.arange(1, len(rows) + 1), np.array(rows)


def assert_agrees(plant, expected, within=1e-5):
    assert dict(zip(plant.columns, plant.values, strict=True)) == pytest.approx(expected, rel=within / 10, abs=within)


@pytest.mark.parametrize("name", ["three-stream", "two-branch", "crude-preheat", "power-plant", "crude-train"])
def test_the_cells_of_an_example_rest_at_the_steady_state(name):
    plant = resting(load_case(name))
    assert_agrees(plant, steady(plant.simulator, {}))


@pytest.mark.parametrize("seed", range(8))
def test_a_random_network_runs_from_one_steady_state_to_another(seed):
    case = random_case(seed, 5, varying=True, flows=("counter", "parallel", "shell", *["cross"] * (seed == 0)))
    case = case.model_copy(update={"dynamics": pair(dynamics={"scan": 3, "cells": 2 + seed}).dynamics})
    plant, rng = resting(case), np.random.default_rng(seed)
    assert_agrees(plant, steady(plant.simulator, {}))
    changes = {name: rng.uniform(*ends) for name, ends in case.disturbances.items()}
    changes |= {f"{name}.bypass": rng.uniform(0, 0.5) for name, unit in case.exchangers.items() if unit.bypass}
    changes |= {f"{name}.A": rng.uniform(0.3, 0.7) for name in case.splits}
    expected = steady(plant.simulator, changes)
    response(plant, inputs_of(plant.simulator, expected), [], 1800)
    assert_agrees(plant, expected, 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_train_runs_from_one_steady_state_to_another(seed):
    case = random_train(seed, 4)
    case = case.model_copy(update={"dynamics": pair(dynamics={"scan": 5, "cells": 3}).dynamics})
    plant, rng = resting(case), np.random.default_rng(seed)
    assert_agrees(plant, steady(plant.simulator, {}))
    changes = {name: rng.uniform(*ends) for name, ends in case.disturbances.items()}
    changes |= {f"{name}.bypass": rng.uniform(0, 0.5) for name, unit in case.exchangers.items() if unit.bypass}
    changes |= {f"{name}.A": rng.uniform(0.3, 0.7) for name in case.splits} | {"D0.vapour": 0.1}
    expected = steady(plant.simulator, changes)
    response(plant, inputs_of(plant.simulator, expected), [], 2000)
    assert_agrees(plant, expected, 1e-3)


def test_a_desalter_is_a_mixed_vessel():
    case = pair(
        cold={"mcp": 20, "path": ["D", "E"]}, desalters={"D": {"drop": 4}}, dynamics={"residences": {"D": "10 min"}}
    )
    times, outlet = response(resting(case), {"C.supply": 40}, ["D.outlet"], 900)
    assert outlet[:, 0] == pytest.approx(36 - 10 * np.exp(-times / 600), abs=1e-3)


STEAM = {"supply": 150, "target": 150, "duty": 3000}


@pytest.mark.parametrize(
    ("case", "inputs"),
    [
        (pair(cold={"mcp": 10}), {}),
        (pair(cold={"mcp": 10 + 1e-13}, exchanger={"ua": 25, "flow": "shell", "shells": 2}), {}),
        (pair(exchanger={"ua": 0}), {}),
        (pair(exchanger={"ua": 1e9}), {}),
        (pair(exchanger={"ua": 1e9, "flow": "parallel"}), {}),
        (pair(), {"H.mcp": 0}),
        (pair(), {"H.supply": 0}),
        (pair(), {"H.supply": 30}),
        (pair(exchanger={"ua": 25, "bypass": "cold"}), {"E.bypass": 1}),
        (pair(hot=STEAM), {}),
        (pair(hot=STEAM | {"duty": 300}), {}),
        (pair(hot=STEAM, cold={"supply": 100, "target": 100, "duty": 5000}), {}),
        (
            pair(
                cold={"mcp": 20, "path": ["E", "U"]},
                heaters={"U": {"utility": "steam", "duty": 1e4}},
                utilities={"steam": {"kind": "hot", "supply": 140, "price": 2}},
            ),
            {},
        ),
    ],
)
def test_awkward_exchangers_rest_and_stay_at_the_steady_state(case, inputs):
    plant = resting(case, **inputs)
    response(plant, {}, [], 40)
    assert_agrees(plant, steady(plant.simulator, inputs), 1e-4)


def test_steam_that_condenses_in_zones_comes_to_its_steady_state():
    pytest.importorskip("CoolProp")
    plant = resting(pair(hot={"mass_flow": 0.5, "fluid": "Water", "pressure": 2}, dynamics={"scan": 3}))
    response(plant, {"C.supply": 40}, [], 450)
    expected = steady(plant.simulator, {"C.supply": 40})
    assert expected["H.outlet"] < 115
    for name in ("H.outlet", "C.outlet"):
        assert plant.values[plant.columns[name]] == pytest.approx(expected[name], abs=0.01)


def test_without_heat_transfer_a_step_follows_tanks_in_series():
    # Eight cells and the pipe are nine equal lags, whose step response is the gamma distribution.
    case = pair(exchanger={"ua": 0}, dynamics={"cells": 8, "residence": 40, "pipe_lag": 5, "scan": 1})
    times, rows = response(resting(case), {"H.supply": 151}, ["H.outlet"], 120)
    assert rows[:, 0] - 150 == pytest.approx(gamma.cdf(times, 9, scale=5), abs=1e-3)


def test_the_heat_that_a_step_leaves_behind_is_what_the_hold_ups_store():
    hold_ups = {"hot_mass": "0.2 t", "cold_residence": "1 min", "wall_capacity": 700}
    case = pair(
        hot={"mass_flow": 4, "specific_heat": 2.5, "supply": 30},
        dynamics={"exchangers": {"E": hold_ups}, "pipe_lag": 3, "scan": 2},
    )
    times, rows = response(resting(case), {"H.supply": 31, "C.supply": 31}, ["H.outlet", "C.outlet"], 1200)
    stored = np.trapezoid(np.r_[30, (31 - rows) @ [10, 20]], np.r_[0, times])
    assert stored == pytest.approx(200 * 2.5 + 60 * 20 + 700 + 3 * (10 + 20), rel=1e-3)


def test_many_cells_approach_the_distributed_exchanger():
    # Against a side at one temperature and with a light wall, a step arrives after the residence time, times exp(−NTU).
    dynamics = {"cells": 100, "scan": 0.25, "wall_time": 0.01, "pipe_lag": 0.01}
    plant = resting(pair(hot=STEAM, exchanger={"ua": 20}, dynamics=dynamics))
    before = plant.values[plant.columns["C.outlet"]]
    times, rows = response(plant, {"C.supply": 40}, ["C.outlet"], 50)
    rise = (rows[:, 0] - before) / (10 * np.exp(-1))
    assert np.abs(rise[times < 20]).max() < 0.01
    assert rise[times > 40] == pytest.approx(1, abs=0.01)
    assert np.interp(0.5, rise, times) == pytest.approx(30, abs=0.6)


def test_valves_and_sensors_are_first_order_lags():
    case = pair(exchanger={"ua": 25, "bypass": "hot"}, dynamics={"lags": {"E.bypass": 20}, "sensor_lag": 12})
    plant = resting(case)
    times, rows = response(plant, {"E.bypass": 0.5, "H.supply": 160}, ["E.bypass"], 24)
    assert rows[:, 0] == pytest.approx(0.5 * -np.expm1(-times / 20))
    assert plant.measured[plant.columns["E.bypass"]] == rows[-1, 0]
    assert plant.measured[plant.columns["H.supply"]] == pytest.approx(160 - 10 * np.exp(-2))


def test_a_split_adds_up_while_its_valves_move_at_different_speeds():
    case = load_case("two-branch")
    plant = resting(case.model_copy(update={"dynamics": pair(dynamics={"lags": {"S.A": 40}}).dynamics}))
    _, rows = response(plant, {"S.A": 0.6, "S.B": 0.4}, ["S.A", "S.B"], 300)
    assert rows.sum(axis=1) == pytest.approx(1)
    assert rows[-1] == pytest.approx([0.6, 0.4], abs=1e-3)


def test_the_stepper_agrees_with_radau():
    plant = resting(load_case("crude-preheat"))
    balances, start = plant.balances, plant.state.copy()
    times, rows = response(plant, {"HB2.supply": 290, "crude.mass_flow": 200}, ["HB2.outlet"], 100)
    inputs = np.r_[plant.values, 0, 1]
    balances.feed(start, inputs)

    def system(state):
        entries, constant = balances.coefficients(state, inputs)
        return csr_array((entries, (balances.rows, balances.entry_columns)), shape=(len(state),) * 2), constant

    def rate(_, state):
        matrix, constant = system(state)
        return matrix @ state + constant

    exact = solve_ivp(rate, (0, 100), start, "Radau", times, jac=lambda _, x: system(x)[0], rtol=1e-6).y
    outlet = exact[plant.simulator.topology.streams["HB2"].outlet]
    assert np.ptp(outlet) > 10
    assert rows[:, 0] == pytest.approx(outlet, abs=0.03)


@pytest.mark.parametrize(
    ("dynamics", "message"),
    [
        ({"exchangers": {"E1": {"wall_capacity": 1}}}, "dynamics.exchangers.E1: there is no exchanger 'E1'. Did you"),
        ({"exchangers": {"E": {"hot_mass": 5}}}, "H has no mass flow"),
        ({"exchangers": {"E": {"hot_mass": 5, "hot_residence": 5}}}, "either hot_residence or hot_mass"),
        ({"lags": {"E.bypass": 5}}, "there is no variable 'E.bypass'"),
        ({"residences": {"E": 5}}, "there is no heater, cooler, desalter or flash 'E'"),
        ({"loops": {"E.bypass": {"gain": 1}}}, "gain with integral_time"),
        ({"residence": "3 kg"}, "dynamics.residence: 'kg' cannot be converted to s"),
        ({"scan": 0}, "dynamics.scan"),
    ],
)
def test_a_faulty_table_is_refused(dynamics, message):
    with pytest.raises(InputError, match=message):
        DynamicPlant(Flowsheet(pair(dynamics=dynamics)))
