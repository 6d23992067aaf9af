import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

from hensoc.case.loading import load_case, parse_case
from hensoc.errors import InputError
from hensoc.flowsheet.periods import simulated_periods
from hensoc.retrofit.diagnosis import diagnose
from hensoc.retrofit.model import present_model
from hensoc.retrofit.paths import direct_matches, heat_paths
from hensoc.retrofit.plant import existing_plant
from hensoc.targeting.targets import case_targets
from tests.retrofit.existing_networks import refinery_network, tangled_network, with_changes

PORTS = ("hot_in", "hot_out", "cold_in", "cold_out")
PAIR = """format = 1
dtmin = 10
[streams]
H = { supply = 200, target = 100, mcp = 2, h = 1, path = ["CU"] }
C = { supply = 60, target = 170, mcp = 4, h = 1, path = ["HU"] }
[coolers]
CU = { price = 1 }
[heaters]
HU = { price = 9 }
"""


def model_of(case):
    plant = existing_plant(case)
    return present_model(plant, plant.period)


@pytest.fixture(scope="module")
def preheat():
    return model_of(load_case("preheat-retrofit"))


def test_preheat_train_against_the_reference(preheat):
    found = diagnose(preheat.plant)
    assert (found.heating, found.heating_target) == approx((14_453, 10_957), abs=0.5)
    assert found.max_extra_recovery == approx(2007.5, abs=0.05)


@pytest.mark.parametrize(
    ("exchangers", "shift", "limit"),
    [({"E3"}, 960.2, "E6"), ({"E2"}, 588.7, "E2"), ({"E1"}, 588.7, "E2"), ({"E3", "E2", "E1"}, 960.2, "E6")],
)
def test_paths_from_the_first_cooler(preheat, exchangers, shift, limit):
    paths, complete = heat_paths(preheat)
    gaining = exchangers - {"E2"} or exchangers
    (path,) = (p for p in paths if (p.cooler, {*p.exchangers}, {*p.exchangers[::2]}) == ("CU61", exchangers, gaining))
    assert complete and (path.max_shift, path.limit) == (approx(shift, abs=0.05), limit)
    assert (path.heat, path.limited_by) == (approx(min(shift, 657), abs=0.05), "CU61" if shift > 657 else limit)
    assert path.saving == approx(405.5 * path.heat)
    assert path.payback == approx(sum(44_186 + 388.8 * area for area in path.added_area.values()) / path.saving)


def test_every_path_needs_the_area_that_the_simulator_needs_for_its_duties(preheat):
    case = preheat.plant.case
    before = simulated_periods(case)["nominal"]
    for path in heat_paths(preheat)[0][::3]:
        moved = {n: {"duty": case.exchangers[n].duty + (-1) ** i * path.heat} for i, n in enumerate(path.exchangers)}
        after = simulated_periods(with_changes(case, exchangers=moved))["nominal"]
        added = {name: 2 * (after[f"{name}.ua"] - before[f"{name}.ua"]) for name in case.exchangers}
        assert path.added_area == approx({name: area for name, area in added.items() if area > 0.01}, rel=1e-5)
        assert before["cost"] - after["cost"] == approx(path.saving)


def test_the_four_placements_of_a_new_match():
    case = parse_case(PAIR.replace("target = 100, mcp = 2", "target = 150, mcp = 10").replace("170", "130"))
    matches = {match.placement: match.path for match in direct_matches(model_of(case))}
    # The heater's 280 kW go in every placement; at the cooler's outlet the hot side runs from 178 to 150 °C.
    assert {name: path.heat for name, path in matches.items()} == approx(dict.fromkeys(matches, 280))
    ends = {"HICI": (70, 112), "HICO": (70, 112), "HOCI": (48, 90), "HOCO": (48, 90)}
    areas = {name: 2 * 280 * math.log(a / b) / (a - b) for name, (a, b) in ends.items()}
    assert {name: path.added_area["N1"] for name, path in matches.items()} == approx(areas)


def test_each_placement_has_its_own_limit():
    heats = {match.placement: match.path.heat for match in direct_matches(model_of(parse_case(PAIR)))}
    # HICO: 200 − Q/2 − (170 − Q/4) = 10. HOCO: the ends are 100 against 170 °C from the start.
    assert heats == approx({"HICI": 200, "HOCI": 200, "HICO": 80})


def test_heat_across_the_pinch_by_exchanger_cooler_and_heater():
    # The pinch is at 90/80 °C. E2 takes H1 from 150 to 95 °C for C2, which has 30 kW below 80 °C.
    duties = {"E1": {"duty": 40}, "E2": {"duty": 55}}
    case = with_changes(load_case("three-stream"), exchangers=duties, measurements=None)
    (crossing,) = diagnose(existing_plant(case)).cross_pinch
    assert crossing.heat == approx({"E1": 0, "E2": 30, "cooler": 5, "heater": 0}, abs=1e-5)


def test_mixing_can_take_heat_across_the_pinch():
    text = PAIR.replace('path = ["CU"]', 'path = ["S"]').replace("supply = 60", "supply = 140")
    case = parse_case(text + '[splits.S]\nbranches = { A = ["CU"], B = [] }\nfractions = { A = 0.8, B = 0.2 }')
    (crossing,) = diagnose(existing_plant(case)).cross_pinch
    assert crossing.heat == approx({"CU": 80, "HU": 0, "mixing in S": 20}, abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_balances_agree_with_the_simulator_and_crossings_add_up_to_the_excess(seed):
    case = tangled_network(seed, 5, varying=seed % 4 == 3, flows=("counter", "shell", "parallel"))
    model = model_of(case)
    values = model.operation.values
    simulated = [[values[f"{name}.{port}"] for port in PORTS] for name in case.exchangers]
    assert model.temperatures(model.point(values)[None])[0, :5] == approx(np.array(simulated), abs=0.005)
    assert not model.added_areas(model.point(values)[None]).any()
    found = diagnose(model.plant)
    assert found.heating_target == approx(case_targets(case).hot_utility, abs=0.1)
    for crossing in found.cross_pinch:
        # The target follows a curved stream by chords, to 0.002 K.
        within = 0.01 if model.flowsheet.is_linear else 0.1
        assert sum(crossing.heat.values()) == approx(found.heating - found.heating_target, abs=within)


@pytest.mark.parametrize("seed", range(5))
def test_most_recovery_equals_a_programme_written_from_the_streams(seed):
    case = refinery_network(seed, 8)
    names = list(case.exchangers)
    ports, rows, bounds = {}, [], []
    for stream in case.streams.values():
        sign, taken = (-1 if stream.side == "hot" else 1), np.zeros(len(names))
        for name in stream.path[:-1]:
            after = taken + np.eye(len(names))[names.index(name)]
            ports[name, stream.side] = stream.supply, sign * taken / stream.mcp, sign * after / stream.mcp
            taken = after
        rows.append(taken)
        bounds.append(stream.mcp * abs(stream.target - stream.supply))
    for name in names:
        (hot, hot_in, hot_out), (cold, cold_in, cold_out) = ports[name, "hot"], ports[name, "cold"]
        rows += [cold_out - hot_in, cold_in - hot_out]
        bounds += [hot - cold - 10] * 2
    most = -linprog(-np.ones(len(names)), A_ub=rows, b_ub=bounds).fun
    now = sum(exchanger.duty for exchanger in case.exchangers.values())
    assert diagnose(existing_plant(case)).max_extra_recovery == approx(most - now, abs=0.01)


def test_the_network_pinch_is_the_end_that_stops_recovery():
    text = PAIR.replace('["CU"]', '["E", "CU"]').replace('["HU"]', '["E", "HU"]').replace("supply = 60", "supply = 120")
    found = diagnose(existing_plant(parse_case(text + "[exchangers]\nE = { duty = 100 }")))
    assert (found.max_extra_recovery, found.network_pinch) == (approx(2 * (200 - 130) - 100), [("E", "cold end")])


def test_moving_a_split_counts_as_recovery_without_a_new_exchanger():
    text = """format = 1
    dtmin = 10
    [streams]
    H1 = { supply = 110, target = 30, mcp = 1, path = ["E1", "K1"] }
    H2 = { supply = 110, target = 30, mcp = 3, path = ["E2", "K2"] }
    C = { supply = 20, target = 150, mcp = 4, path = ["S", "HU"] }
    [splits.S]
    branches = { A = ["E1"], B = ["E2"] }
    [exchangers]
    E1 = { duty = 50 }
    E2 = { duty = 50 }
    [coolers]
    K1 = { price = 1 }
    K2 = { price = 1 }
    [heaters]
    HU = { price = 1 }
    """
    assert diagnose(existing_plant(parse_case(text))).max_extra_recovery == approx(80 + 240 - 100, abs=0.01)
    fixed = text.replace("[exchangers]", 'fixed = ["A", "B"]\n[exchangers]')
    assert diagnose(existing_plant(parse_case(fixed))).max_extra_recovery == approx(80 + 160 - 100, abs=0.01)


def test_a_network_that_misses_its_targets_is_refused():
    with pytest.raises(InputError, match=r"H5 misses its target by 4\.82 K"):
        existing_plant(with_changes(load_case("preheat-retrofit"), exchangers={"E7": {"duty": 3000}}))
