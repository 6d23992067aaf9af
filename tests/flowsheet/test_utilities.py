"""Utilities, segments and the limits that they imply, as `simulate` sees them."""

import ht
import numpy as np
import pytest
from pytest import approx

from hensoc.case.loading import case_from_data, case_text, parse_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.errors import InputError
from hensoc.flowsheet.shells import ShellRules, shell_correction
from hensoc.soc.design.operating_point import optimize_point, simulate_point

FUEL = {"kind": "hot", "supply": 1800, "target": 160, "ambient": 20, "price": 100}


def case_of(**tables):
    return case_from_data({"format": 1, "dtmin": 10} | tables)


def point(case, **inputs):
    return simulate_point(BuiltinConnector(case), inputs)


def heated(utility, **stream):
    return case_of(streams={"C": stream | {"path": ["F"]}}, heaters={"F": {"utility": "U"}}, utilities={"U": utility})


@pytest.mark.parametrize(("supply", "stack"), [(250, 260), (100, 160)])
def test_a_stack_follows_the_feed_and_the_fuel_follows_the_stack(supply, stack):
    values = point(heated(FUEL, supply=supply, target=supply + 110, mcp=100)).values
    assert (values["F.stack"], values["cost"]) == approx((stack, 100 * 11_000 * 1780 / (1800 - stack)))


def test_a_stack_stays_clear_of_where_the_feed_starts_to_boil():
    gas = FUEL | {"supply": 400, "target": 50}
    segments = [{"to": 300, "duty": 500}, {"to": 300, "duty": 500}]
    # Half of the heat must pass above 310 °C, so the gas falls by twice 90 K.
    assert point(heated(gas, supply=100, segments=segments)).values["F.stack"] == approx(220)


def test_oil_that_would_return_colder_than_its_stream_enters_is_flagged():
    oil = {"kind": "hot", "supply": 280, "target": 170, "price": 80}
    assert point(heated(oil, supply=200, target=240, mcp=10)).violations == approx({"F.temperature_cross": 30})
    assert point(heated(oil, supply=160, target=240, mcp=10)).feasible
    assert point(heated(oil | {"return_limit": True}, supply=200, target=240, mcp=10)).feasible


def test_a_largest_duty_and_a_largest_flow_are_limits():
    gas = {"kind": "hot", "supply": 400, "target": 150, "ambient": 20, "max_mcp": 2, "max_duty": 450}
    # The stack is at 210 °C, so 500 kW take 500/190 kW/K.
    expected = {"U.total_duty": 50, "U.total_mcp": 500 / 190 - 2}
    assert point(heated(gas, supply=200, target=300, mcp=5)).violations == approx(expected)


def test_the_optimum_uses_a_limited_utility_up_and_earns_by_raising_steam():
    case = case_of(
        streams={
            "C": {"supply": 50, "target": 100, "mcp": 20, "path": ["first", "second"]},
            "H": {"supply": 300, "target": 200, "mcp": 3, "path": ["boiler"]},
        },
        heaters={"first": {"utility": "flash"}, "second": {"utility": "steam"}},
        coolers={"boiler": {"utility": "steam"}},
        utilities={
            "flash": {"kind": "hot", "supply": 130, "max_duty": 200},
            "steam": {"kind": "hot", "supply": 180, "price": 100, "raised": True},
        },
    )
    assert optimize_point(BuiltinConnector(case), {}).values["cost"] == approx(100 * (800 - 300), rel=1e-5)


@pytest.mark.parametrize(("price", "yearly"), [("30 /MWh", 240), ("8 USD/GJ", 230.4), ("$0.05/kWh", 400), (7, 7)])
def test_a_price_for_energy_is_converted_at_the_running_hours(price, yearly):
    streams, steam = {"C": {"supply": 1, "target": 2, "mcp": 1}}, {"kind": "hot", "supply": 150, "price": price}
    case = case_of(streams=streams, utilities={"steam": steam}, economics={"hours": 8000})
    assert parse_case(case_text(case)).utilities["steam"].price == approx(yearly)


def exchanging(hot, cold, ua):
    streams = {"H": hot | {"path": ["E"]}, "C": cold | {"path": ["E"]}}
    return case_of(streams=streams, exchangers={"E": {"ua": ua}})


def test_an_exchanger_is_rated_segment_by_segment():
    vapour = {"supply": 150, "segments": [{"to": 120, "mcp": 2}, {"to": 120, "duty": 900}, {"to": 80, "mcp": 1}]}
    ua = 60 / ht.LMTD(150, 120, 114, 120) + 900 / ht.LMTD(120, 120, 24, 114) + 40 / ht.LMTD(120, 80, 20, 24)
    found = point(exchanging(vapour, {"supply": 20, "target": 120, "mcp": 10}, ua))
    assert found.feasible and found.values["E.duty"] == approx(1000)


def test_a_stream_that_is_only_partly_condensed_misses_its_target():
    vapour = {"supply": 150, "segments": [{"to": 120, "mcp": 2}, {"to": 120, "duty": 900}]}
    found = point(exchanging(vapour, {"supply": 20, "kind": "cold", "mcp": 10}, 5))
    assert found.values["H.outlet"] == approx(120) and list(found.violations) == ["H.remaining"]


def test_a_soft_target_may_be_missed_but_not_passed():
    exhaust, feed = {"supply": 300, "target": 150, "mcp": 1, "soft": True}, {"supply": 20, "kind": "cold", "mcp": 50}
    assert point(exchanging(exhaust, feed, 0.1)).feasible
    assert list(point(exchanging(exhaust, feed, 5)).violations) == ["H.remaining"]


def test_a_highest_temperature_holds_at_every_unit():
    hot, cold = {"supply": 300, "kind": "hot", "mcp": 1}, {"supply": 100, "kind": "cold", "mcp": 1}
    found = point(exchanging(hot | {"min_temperature": 210}, cold | {"max_temperature": 180}, 1))
    assert found.violations == approx({"E.hot_out": -10, "E.cold_out": 20})


@pytest.mark.parametrize(
    ("stream", "words"),
    [
        ({"supply": 100, "segments": [{"to": 50, "mcp": 1}, {"to": 60, "mcp": 1}]}, "cannot go from 50 to 60"),
        ({"supply": 100, "segments": [{"to": 100, "mcp": 1}, {"to": 60, "mcp": 1}]}, "needs a duty"),
        ({"supply": 100, "mcp": 1, "segments": [{"to": 60, "mcp": 1}]}, "exactly one of"),
        ({"supply": 100, "mcp": 1, "kind": "hot", "soft": True}, "soft needs a target"),
        ({"supply": 100, "target": 200, "mcp": 1, "max_temperature": 150}, "above its max_temperature"),
    ],
)
def test_streams_that_contradict_themselves_are_refused(stream, words):
    with pytest.raises(InputError, match=words):
        case_of(streams={"S": stream})


@pytest.mark.parametrize("seed", range(5))
def test_the_correction_factor_and_the_shell_count_agree_with_ht(seed):
    hot_end, cold_end, rise = np.random.default_rng(seed).uniform([10, 10, 60], [50, 50, 150])
    fall = hot_end + rise - cold_end
    shells = ShellRules(largest=100).fewest(*(np.array([[x]]) for x in (hot_end, cold_end, fall, 50.0)))
    series = int(shells.series[0])
    expected = ht.F_LMTD_Fakheri(Thi=cold_end + fall, Tho=cold_end, Tci=0, Tco=rise, shells=series)
    assert (shells.area[0], shells.total[0]) == approx((50 / expected, series)) and expected >= 0.8
    assert series == 1 or shell_correction(hot_end, cold_end, fall, series - 1) < 0.8
