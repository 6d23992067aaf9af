"""Limited, raised and sliding utilities, soft streams, zones, and what the headline says."""

import pytest
from pytest import approx

from benchmarks.zones import random_site
from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.errors import InputError
from hensoc.flowsheet.periods import simulated_periods
from hensoc.reports.target import target_page
from hensoc.reports.target_tables import target_answer
from hensoc.targeting.problem import problem_of_case
from hensoc.targeting.site import site_targets
from hensoc.targeting.stream_table import case_from_table
from hensoc.targeting.target_study import target
from hensoc.targeting.targets import case_targets
from tests.targeting.test_targets import case_of, nominal


@pytest.fixture
def table(tmp_path):
    def write(*lines):
        (path := tmp_path / "streams.csv").write_text("\n".join(lines), encoding="utf-8")
        return path

    return write


def loads(source):
    return target(source).as_json()["periods"]["nominal"]["utilities"]


@pytest.mark.parametrize(
    ("feed", "free", "duty", "steam"),
    [
        ("50,100,20", "hot utility,130,,,200", 200, 800),
        ("100,200,6", "flue gas,400,150,1,", 250, 350),
        ("180,230,6", "flue gas,400,150,1,", 210, 90),  # the stack cannot be colder than 190 °C
    ],
)
def test_a_utility_gives_no_more_than_it_has(table, feed, free, duty, steam):
    header = "name,kind,supply,target,mcp,duty,price"
    found = loads(table(header, f"feed,,{feed},,", f"free,{free},0", "steam,hot utility,250,,,,100"))
    assert (found["free"]["duty"], found["steam"]["cost"]) == approx((duty, 100 * steam))


def test_more_cooling_water_flows_where_it_cannot_get_as_warm_as_it_may(table):
    streams = "name,kind,supply,target,mcp,price", "product,,38,32,100,", "feed,,60,90,5,"
    found = loads(table(*streams, "steam,hot utility,150,,,100", "water,cold utility,20,40,,10"))
    assert (found["steam"]["cost"] + found["water"]["cost"], found["water"]["return"]) == approx((21_000, 28))


@pytest.mark.parametrize(("unit", "hours", "yearly"), [("€/MWh", "8000", 240), ("$/GJ", "", 30 * 3.6e-3 * 8400)])
def test_a_table_may_price_energy(table, unit, hours, yearly):
    rows = f"name,kind,supply,target,mcp,price ({unit}),hours", "feed,,50,100,2,,", f"steam,HU,180,,,30,{hours}"
    assert loads(table(*rows))["steam"]["cost"] == approx(100 * yearly)


def test_steam_is_raised_below_the_pinch_and_makes_a_utility_pinch():
    utilities = {
        "steam": {"kind": "hot", "supply": 150, "price": 80, "raised": True},
        "water": {"kind": "cold", "supply": 20, "price": 10},
    }
    period = nominal([(260, 60, 2)], utilities=utilities)
    assert period.as_json()["utilities"]["steam"] == approx({"duty": 0, "raised": 200, "cost": -16_000, "return": 150})
    assert period.utility_pinches == [(155, 160, 150)]


@pytest.mark.parametrize(
    ("feed", "heating", "used", "outlet"), [((20, 60, 10), 0, 400, 220), ((190, 290, 8), 300, 500, 200)]
)
def test_an_exhaust_gives_what_is_useful_and_needs_no_cooler(feed, heating, used, outlet):
    period = nominal([{"supply": 300, "target": 100, "mcp": 5, "soft": True}, feed])
    assert (period.hot_utility, period.cold_utility, period.recovery) == approx((heating, 0, used))
    assert period.soft_streams["S0"] == approx((used, 1000, outlet))
    assert period.units == 1 + bool(heating)


def test_a_soft_cold_stream_saves_cooling_and_asks_for_no_heating():
    period = nominal([{"supply": 20, "target": 200, "mcp": 1, "soft": True}, (110, 30, 2)])
    assert (period.hot_utility, period.cold_utility, period.soft_streams["S0"].outlet) == approx((0, 80, 100))


def test_a_report_is_made_when_no_stream_is_of_use():
    assert "0 kW of heating and 0 kW" in target_page(
        target(case_of([{"supply": 90, "target": 40, "mcp": 1, "soft": True}]))
    )


def test_a_forbidden_match_raises_the_target_and_other_rules_are_named():
    study = target(case_of([(200, 60, 10), (30, 170, 10)], synthesis={"forbidden": [["S0", "S1"]], "max_units": 3}))
    assert "forbidden matches, the streams need at least 1,400 kW of heating and 1,400 kW" in target_answer(study)
    assert study.targets.recovery == 0 and "The targets ignore synthesis.max_units." in study.notes


def test_the_headline_names_the_approach_that_was_used(table):
    path = table("name,supply,target,mcp,dt_contribution", "A,200,60,10,5", "B,30,195,12,5")
    study = target(path, 40)
    assert target_answer(study) == target_answer(target(path)) and target_answer(study).startswith(
        "At a least approach of 10 K"
    )
    assert study.as_json()["dtmin"] == 10 and any("40 K is not used" in note for note in study.notes)


def test_no_approach_is_best_where_all_cost_the_same():
    study = target(case_of([(300, 100, 10), (30, 100, 10)]))
    assert study.as_json()["best_dtmin"] is None and "the same at every approach" in target_answer(study)


SITE = (
    "name,zone,kind,supply,target,mcp,price",
    "gas,reformer,,400,100,10,",
    "feed,reformer,,50,150,10,",
    "feed,still,,100,200,25,",
    "product,still,,120,40,5,",
    "HP,,hot utility,250,,,150",
    "LP,,steam main,160,,,90",
    "water,,cold utility,20,30,,10",
)


def test_zones_have_targets_alone_through_their_utilities_and_pooled(table):
    # The reformer has 2,000 kW to spare, all above 170 °C. The still takes 50 kW from its product, and of the rest
    # 1,200 kW below 150 °C, which LP steam can give.
    study = target(table(*SITE))
    found = study.as_json()
    assert found["zones"]["reformer"] == approx({"hot_utility": 0, "cold_utility": 2000, "recovery": 1000})
    assert found["zones"]["still"] == approx({"hot_utility": 2450, "cold_utility": 350, "recovery": 50})
    assert found["site"] == approx({"hot_utility": 1250, "cold_utility": 1150, "recovery": 1200})
    assert found["hot_utility"] == approx(3500 - 3000 - 300) and "all streams pooled" in target_page(study)
    assert target(case_from_table(table(*SITE))[0]).as_json()["site"] == approx(found["site"])


@pytest.mark.parametrize(("seed", "site"), [(0, [8420.32104, 1460.42104]), (1, [1631.64355, 1770.04355])])
def test_a_site_of_four_zones_has_the_targets_that_openpinch_gives(seed, site):
    found = site_targets(problem_of_case(case_from_data(random_site(seed))), "nominal")
    assert [found.hot_utility, found.cold_utility] == approx(site)


def test_zones_share_a_limited_utility(table):
    rows = "name,zone,kind,supply,target,duty,price", "a,A,,20,60,300,", "b,B,,20,60,300,", "flash,,HU,120,,400,0"
    assert target(table(*rows, "steam,,HU,180,,,100")).sites["nominal"].utility_cost == approx(100 * 200)


def test_segments_of_a_table_are_one_stream_of_the_case_with_the_same_targets(table):
    path = table(
        "name,supply,target,duty",
        "top,100,60,80",
        "top,100,100,900",
        "top,130,100,60",
        "boil,50,90,100",
        "boil,90,90,2000",
    )
    case, _ = case_from_table(path)
    assert list(case.streams) == ["top", "boil"]
    assert case_targets(case).hot_utility == approx(target(path).targets.hot_utility) == 2100 - 1040


def test_a_crude_train_is_targeted_leg_by_leg():
    case = load_case("crude-train")
    (values,), targets = simulated_periods(case).values(), case_targets(case)
    surplus = values["bottom_trim.duty"] + values["top_trim.duty"] - values["furnace.duty"]
    assert targets.cold_utility - targets.hot_utility == approx(surplus, rel=1e-6)
    assert 0.7 * values["furnace.duty"] < targets.hot_utility < values["furnace.duty"]
    assert targets.problem.utilities["hot utility"].price == approx(8 * 3.6e-3 * 8400 / 0.9)


def test_pumparounds_and_mixtures_are_targeted():
    streams = {
        "around": {"supply": 200, "mcp": 10, "removes": 500, "path": ["trim"]},
        "a": {"supply": 20, "target": 40, "mcp": 1, "path": ["heater"]},
        "b": {"supply": 80, "target": 100, "mcp": 3, "path": ["other"]},
        "mixed": {"from": ["a", "b"], "kind": "cold", "target": 185},
    }
    units = {"coolers": {"trim": {"price": 1}}, "heaters": {"heater": {"price": 1}, "other": {"price": 1}}}
    targets = case_targets(case_from_data({"format": 1, "streams": streams} | units))
    assert (targets.hot_utility, targets.cold_utility) == approx((0, 500 - 20 - 60 - 4 * (185 - 85)))


def test_a_desalter_in_a_branch_is_refused_by_name():
    data = case_data(load_case("crude-train"))
    data["streams"]["crude"]["path"].remove("desalter")
    data["splits"]["S1"]["branches"]["A"].append("desalter")
    with pytest.raises(InputError, match="cannot represent desalter in a branch"):
        target(case_from_data(data))
