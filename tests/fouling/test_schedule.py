import csv

import numpy as np
import pytest

from hensoc.errors import InputError
from hensoc.fouling import search
from hensoc.fouling.cleaning_study import plan_cleaning
from tests.cases import example
from tests.fouling.small_trains import FEED, FUEL, SmallTrain, U

RULES = [
    {},
    {"at_once": 1, "forbidden": [1, 4]},
    {"together": [["E1", "E3"]], "at_once": 2},
    {"no_bypass": ["E2"], "turnaround": 5},
]


@pytest.fixture(params=["exact", "search", "rough search"])
def method(request, monkeypatch):
    """Small trains by the methods that large ones get."""
    if request.param != "exact":
        monkeypatch.setattr(search, "_EXACT_STATES", 0)
        monkeypatch.setattr(search, "_KICKS", 10)
    if request.param == "rough search":
        monkeypatch.setattr(search, "_STATES_WITHOUT_INTERPOLATION", 0)
    return request.param


@pytest.mark.parametrize(
    ("periods", "never", "best", "schedule"),
    [
        (12, 134_470, 106_058, {"E1": [], "E2": [], "E3": [6], "E4": [7]}),
        (18, 288_729, 178_310, {"E1": [10], "E2": [9], "E3": [6, 12], "E4": [7, 13]}),
    ],
)
def test_four_fouling_has_the_optima_of_an_independent_dynamic_programme(cli, periods, never, best, schedule):
    found = cli("cleaning", "four-fouling", "--periods", periods, "--json").json
    assert found["schedule"] == schedule
    assert (found["cost_without_cleaning"], found["total_cost"]) == pytest.approx((never, best), abs=1)


@pytest.mark.parametrize("seed", range(len(RULES)))
def test_a_random_train_gets_its_cheapest_schedule_within_the_rules(seed, method):
    train = SmallTrain(seed, periods=6, split=seed % 2 == 1, **RULES[seed])
    plan = plan_cleaning(train.case()).plan
    assert plan.proved == (method == "exact")
    assert train.cost_of(plan.best.cleanings) == pytest.approx(train.least_cost(), rel=0.002)
    for each in (plan.best, plan.fixed, plan.never):
        assert each.total_cost == pytest.approx(train.cost_of(each.cleanings), rel=5e-4)


def test_a_limit_comes_before_cost(method):
    train = SmallTrain(11, count=4, periods=6)
    train.takes[:], train.cost[:] = 0.0, 1e6
    coldest = train.outlet(train.ua(train.since[None] + 3000))[0]
    plan = plan_cleaning(train.case(limits={"feed.outlet": {"min": coldest}})).plan
    assert plan.never.passes and not plan.best.passes
    assert train.cost_of(plan.best.cleanings, coldest - 0.01) <= 1.002 * train.least_cost(coldest) < np.inf


def test_a_limit_that_no_schedule_keeps_is_told():
    train = SmallTrain(2, count=2, periods=4)
    study = plan_cleaning(train.case(limits={"feed.outlet": {"min": train.outlet(train.ua(train.since[None]))[0] - 1}}))
    assert all(entry.passes == ["feed.outlet"] for entry in study.ranking)
    assert "No schedule was found that keeps feed.outlet" in study.notes[-1]


def test_the_ranking_has_the_gain_of_the_whole_network_at_its_best_split():
    train = SmallTrain(5, periods=2, split=True)
    ranking = plan_cleaning(train.case(economics={"fuel_price": FUEL, "co2": 56.1})).ranking
    today, own = train.ua(train.since[None]), np.eye(3, dtype=bool)
    gains, outages = (FEED * (train.outlet(np.where(own, x, today)) - train.outlet(today)) for x in (U * train.area, 0))
    assert [entry.exchanger for entry in ranking] == [train.names[i] for i in np.argsort(-gains)]
    for entry, i in zip(ranking, np.argsort(-gains), strict=True):
        a_day, lost = gains[i] * 24 * 0.0036 * FUEL, -outages[i] * train.takes[i] * 0.0036 * FUEL
        found = entry.gain.kilowatts, entry.gain.money, entry.gain.co2, entry.outage_cost, entry.payback_days
        expected = gains[i], 350 * a_day, gains[i] * 8400 * 0.0036 * 0.0561, lost, (train.cost[i] + lost) / a_day
        assert found == pytest.approx(expected, rel=2e-3)


def test_other_rates_keep_todays_deposits():
    train = SmallTrain(3, count=2, periods=5)
    plan = plan_cleaning(train.case()).plan
    train.fouling, train.since = 1.3 * train.fouling, train.since / 1.3
    gain = train.cost_of(plan.never.cleanings) - train.cost_of(plan.best.cleanings)
    assert plan.trials[1].gain == pytest.approx(gain, rel=1e-3)


def test_the_files_hold_the_schedule(cli, tmp_path):
    found = cli("cleaning", "four-fouling", "--periods", 8, "--cost", 100, "--out", tmp_path, "--json").json
    with (tmp_path / "schedule.csv").open(encoding="utf-8-sig") as file:
        rows = {(row["exchanger"], int(row["period"])) for row in csv.DictReader(file)}
    assert rows == {(name, period) for name, periods in found["schedule"].items() for period in periods} != set()
    assert (tmp_path / "report.html").read_text("utf-8").count("<svg") == 2


def test_without_prices_there_is_a_ranking_and_no_schedule():
    study = plan_cleaning(SmallTrain(0).case(cleaning=None, economics=None))
    assert study.plan is None and study.ranking[0].gain.money is None and study.ranking[0].gain.kilowatts > 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"takes": "40 d"}, "cleaning.takes: 960 h is longer than a period"),
        ({"cost": {"E1": 1}}, "cleaning.cost: it has no value for E2"),
        ({"cost": -1}, "at least 0"),
        ({"no_bypass": ["E9"]}, "there is no exchanger 'E9'"),
        ({"together": [["E1", "E2"]], "at_once": 1}, "more than at_once"),
        ({"together": [["E1", "E2"], ["E2", "E3"]]}, "E2 is listed twice"),
        ({"periods": 10_000}, "120"),
    ],
)
def test_bad_rules_are_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        plan_cleaning(example("four-fouling", cleaning={"takes": 100, "cost": 1} | keys))
