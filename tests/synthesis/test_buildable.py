"""Furnaces, limited utilities, bounds on branches, segments, shells and data sheets."""

import json
import math

import ht
import pytest
from pytest import approx

from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.errors import InputError
from hensoc.flowsheet.periods import solution_at
from hensoc.flowsheet.solver import Flowsheet
from hensoc.processes import header_text
from hensoc.reports.synthesis_tables import data_sheet_columns
from hensoc.synthesis import pinch_design, stagewise
from hensoc.synthesis.notes import network_notes
from hensoc.synthesis.problem import SynthesisProblem
from hensoc.synthesis.search import search_without_bound
from hensoc.synthesis.synthesize import synthesize
from hensoc.targeting.cross_pinch import against_pinch
from hensoc.targeting.stream_table import case_from_table
from hensoc.targeting.targets import case_targets
from tests.synthesis.problems import assert_can_be_built, posed, random_site, run_here, search

FOUR = case_data(load_case("four-stream"))
FURNACE = {"kind": "hot", "supply": 1800, "target": 160, "ambient": 20, "h": 0.1, "price": 100}
WATER = {"kind": "cold", "supply": 20, "target": 30, "h": 1, "price": 10}
STEAM = {"kind": "hot", "supply": 180, "h": 1, "price": 100}


def site(streams, **utilities):
    """Streams as (supply, target, mcp), with any further keys in a fourth place."""
    tables = {
        name: dict(zip(("supply", "target", "mcp"), row, strict=False), h=0.5) | (row[3] if row[3:] else {})
        for name, row in streams.items()
    }
    return {"format": 1, "dtmin": 10, "streams": tables, "utilities": utilities}


def best(source, iterations=150, method=search):
    return run_here(source, method, iterations=iterations, periods=[0])[0][0].network


PREHEAT = site({"residue": (330, 100, 80), "crude": (30, 360, 100)}, furnace=FURNACE, water=WATER)


@pytest.mark.parametrize("seed", range(10))
def test_no_network_is_under_its_target_past_a_limit_or_priced_otherwise_by_simulate(seed):
    assert_can_be_built(best(random_site(seed), 80))


@pytest.mark.parametrize("method", [search, stagewise.run, pinch_design.run])
def test_a_furnace_whose_feed_is_hotter_than_its_coldest_stack(method):
    network = best(site({"feed": (250, 360, 100)}, fuel=FURNACE), 20, method)
    (furnace,) = network.units
    assert furnace.sheets["nominal"].hot_out == approx(260)
    assert network.utility_costs == approx({"fuel": 100 * 11_000 * 1780 / 1540})


def test_crude_is_preheated_and_then_fired_and_no_branch_is_overheated():
    network = best(PREHEAT)
    assert [unit.service for unit in network.units] == ["exchanger", "furnace"] and not network.case.splits
    fuel = 100 * 14_600 * 1780 / (1800 - 224)
    areas = 18_400 * 4 / ht.LMTD(330, 100, 30, 214), 14_600 * 12 / ht.LMTD(1800, 224, 214, 360)
    assert network.total_annual_cost == approx(fuel + sum(0.2 * (10_000 + 800 * area**0.8) for area in areas))


def test_a_stated_bound_holds_in_a_furnace_too():
    (branch,) = best(PREHEAT | {"synthesis": {"max_overshoot": 20}}, 300).branches
    assert (branch.unit, branch.outlet) == ("heater1", approx(380))


def test_the_bound_may_be_lifted_and_the_notes_say_what_it_costs():
    free = best(PREHEAT | {"synthesis": {"any_overshoot": True}})
    assert max(sheet.cold_out for unit in free.units for sheet in unit.sheets.values()) > 500
    found, messages = run_here(PREHEAT, lambda task: (search(task), search_without_bound(task)), iterations=150)
    saving = found[0].estimate - min(message.get("unbounded_cost", math.inf) for message in messages)
    assert saving == approx(found[0].network.total_annual_cost - free.total_annual_cost, rel=1e-3)
    assert f"It costs about {saving:,.0f} a year" in network_notes(found, saving)[0]


@pytest.mark.parametrize(("keys", "hottest"), [({}, 170), ({"max_temperature": 165}, 165)])
def test_a_branch_stops_at_its_bound_and_the_notes_say_where(keys, hottest):
    # Both hot streams must end near the cold one's supply, so they stand side by side, and the hotter wants less flow.
    data = site({"H1": (400, 60, 2), "H2": (150, 60, 8), "C": (50, 150, 14, keys)}, steam=STEAM, water=WATER)
    found, _ = run_here(data | {"costs": {"fixed": 20_000, "area": 100}}, iterations=200)
    (branch,) = found[0].network.branches
    assert (branch.stream, branch.outlet) == ("C", approx(hottest, abs=1e-3))
    assert f"C in {branch.unit} ({hottest} °C)" in network_notes(found, None)[0]


def test_streams_in_segments_need_one_exchanger(tmp_path):
    rows = "oil,250,200,11", "oil,200,150,10", "oil,150,100,9", "feed,40,90,9", "feed,90,140,10", "feed,140,190,11"
    (path := tmp_path / "streams.csv").write_text("\n".join(["name,supply,target,mcp", *rows]))
    network = best(case_data(case_from_table(path)[0]), 40)
    assert len(network.units) == 1  # of 100 m², with 60 K all along
    assert network.total_annual_cost == approx(0.2 * (10_000 + 800 * 100**0.8))


def test_a_limited_utility_is_used_up_and_does_not_hold_the_target():
    flash = STEAM | {"supply": 130, "price": 0, "max_duty": 200}
    network = best(site({"feed": (50, 100, 20)}, flash=flash, steam=STEAM))
    assert network.utility_duties == approx({"flash": 200, "steam": 800}, abs=0.01)
    assert network.case.heaters[network.case.streams["feed"].held_by].utility == "steam"


def test_an_exhaust_of_a_given_flow_gives_what_its_stack_allows():
    exhaust = FURNACE | {"supply": 400, "target": 150, "price": 0, "max_mcp": 1}
    network = best(site({"feed": (180, 230, 6)}, exhaust=exhaust, steam=STEAM | {"supply": 250}))
    assert network.utility_duties == approx({"exhaust": 210, "steam": 90}, abs=0.1)


def test_cooling_water_returns_cooler_from_a_cool_stream():
    network = best(site({"product": (38, 32, 100)}, water=WATER | {"target": 40}), 20)
    assert (network.units[0].sheets["nominal"].cold_out, network.units[0].sheets["nominal"].cold_mcp) == approx(
        (28, 75)
    )


def test_a_soft_stream_gets_no_cooler_and_steam_is_raised():
    streams = {"exhaust": (300, 100, 50, {"soft": True}), "feed": (20, 60, 10), "idle": (45, 30, 1, {"soft": True})}
    network = best(site(streams, steam=STEAM, water=WATER))
    assert [(unit.hot, unit.cold) for unit in network.units] == [("exhaust", "feed")]
    raising = best(site(streams, steam=STEAM | {"raised": True}, water=WATER))
    assert raising.utility_duties == approx({"steam, raised": 50 * (300 - 190)}, abs=0.1) and raising.hot_utility == 0


def test_streams_with_limits_may_stand_still_in_a_period():
    streams = {"H": (300, 100, 20, {"soft": True}), "C": (20, 150, 10, {"max_temperature": 155})}
    periods = {"both": {"duration": 8}, "no heat": {"set": {"H.mcp": 0}}, "no feed": {"set": {"C.mcp": 0}}}
    network = best(site(streams, steam=STEAM, water=WATER) | {"periods": periods}, 60)
    assert network.hot_utility == approx(1300 / 10, rel=1e-3)


@pytest.mark.parametrize(("largest", "shells"), [(None, 2), (15, 4)])
def test_shells_are_counted_corrected_and_costed(largest, shells):
    data = site({"H": (100, 60, 10), "C": (30, 70, 10)}, steam=STEAM, water=WATER)
    costs = {"fixed": 100, "area": 50, "exponent": 0.7, "shells": {"largest": largest}}
    (unit,) = best(data | {"costs": costs}, 40).units
    factor = ht.F_LMTD_Fakheri(100, 60, 30, 70, unit.shells_in_series)
    area = 400 * 4 / 30 / factor
    assert (unit.shells, unit.area, unit.sheets["nominal"].correction) == approx((shells, area, factor))
    assert unit.annual_cost == approx(shells * (100 + 50 * (area / shells) ** 0.7))


def test_a_furnace_and_a_cooler_have_laws_of_their_own():
    laws = {"furnaces": {"fixed": 50_000, "duty": 30, "exponent": 0.8}, "coolers": {"fixed": 700}}
    data = site({"C": (250, 360, 10), "H": (90, 60, 5)}, fuel=FURNACE, water=WATER)
    units = best(data | {"costs": {"fixed": 1, "area": 1} | laws}, 20).units
    assert [unit.annual_cost for unit in units] == approx([50_000 + 30 * 1100**0.8, 700])


def test_every_data_sheet_balances_and_the_heat_across_the_pinch_is_the_excess():
    network = best(FOUR | {"periods": {"usual": {}, "low": {"set": {"H1.mcp": 8}}}}, 300)
    columns = data_sheet_columns(network)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    assert {row["unit"] for row in rows} == {unit.name for unit in network.units}
    for row in rows:
        ends = [row[f"{end} (°C)"] for end in ("hot in", "hot out", "cold in", "cold out")]
        by_area = row["U (kW/m² K)"] * row["area needed (m²)"] * ht.LMTD(*ends)
        assert (by_area, row["cold mcp (kW/K)"] * (ends[3] - ends[2])) == approx([row["duty (kW)"]] * 2, rel=1e-4)
    for period, targets in case_targets(network.case).periods.items():
        values = network.periods[period]
        across = against_pinch(solution_at(Flowsheet(network.case), values), targets).heat
        heating = sum(values[f"{name}.duty"] for name in network.case.heaters)
        assert sum(across.values()) == approx(heating - targets.hot_utility, abs=1)


def test_a_pumparound_is_designed_for_the_heat_that_it_removes():
    data = site({"C": (20, 60, 10)}, steam=STEAM, water=WATER)
    data["streams"]["around"] = {"supply": 200, "mcp": 10, "removes": 500, "h": 1}
    network = best(data, 60)
    assert (network.hot_utility, network.cold_utility) == approx((0, 100), abs=0.01)


def test_a_worker_gets_the_whole_problem():
    _, problem = posed(random_site(4))
    sent = header_text(problem.as_json())
    assert header_text(SynthesisProblem.from_json(json.loads(sent)).as_json()) == sent


@pytest.mark.parametrize(
    ("case", "method", "words"),
    [
        (load_case("crude-train"), "search", "streams.crude.path: synthesis cannot place desalter"),
        (case_from_data(random_site(0)), "scip", "the method scip cannot represent this"),
        (case_from_data(site({"C": (50, 100, 20)}, steam=STEAM | {"max_duty": 10})), "search", "with steam used up"),
    ],
)
def test_what_cannot_be_represented_or_served_is_refused_by_name(case, method, words):
    with pytest.raises(InputError, match=words):
        synthesize(case, method=method, iterations=1)
