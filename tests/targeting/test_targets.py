from itertools import pairwise

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import brentq, linprog

from hensoc.case.loading import case_from_data, load_case
from hensoc.targeting.problem import problem_of_case
from hensoc.targeting.target_study import target
from hensoc.targeting.targets import case_targets, problem_targets


def case_of(streams, dtmin=10, **tables):
    """Streams as (supply, target, mcp), or as the tables of a case."""
    tables["streams"] = {
        f"S{n}": s if isinstance(s, dict) else dict(zip(("supply", "target", "mcp"), s, strict=True))
        for n, s in enumerate(streams)
    }
    return case_from_data({"format": 1, "dtmin": dtmin} | tables)


def nominal(*arguments, **tables):
    return case_targets(case_of(*arguments, **tables)).periods["nominal"]


def latent(kind, temperature, duty):
    return {"kind": kind, "supply": temperature, "target": temperature, "duty": duty}


def transshipment(case, utilities, forbidden=()):
    """The loads by the model of Papoulias and Grossmann, with a flow for every match and interval.

    Latent heat is spread over a millionth of a kelvin, on the side that lets it be used at exactly ΔTmin.
    No two utilities are matched, nor the pairs of stream numbers in `forbidden`.
    """
    members = []
    for item in (*case.streams.values(), *utilities):
        hot = getattr(item, "side", item.kind) == "hot"
        share = case.dtmin / 2 if item.dt_contribution is None else item.dt_contribution
        low, high = (round(end + (-share if hot else share), 5) for end in sorted((item.supply, item.target)))
        load = None if hasattr(item, "price") else item.duty or item.mcp * abs(item.supply - item.target)
        members.append((hot, low, high + 1e-6 * (low == high), load))
    intervals = list(pairwise(sorted({end for _, low, high, _ in members for end in (low, high)}, reverse=True)))
    columns, rows, totals = {("load", n): n - len(case.streams) for n in range(len(case.streams), len(members))}, [], []
    for k, (top, bottom) in enumerate(intervals):
        for n, (hot, low, high, load) in enumerate(members):
            part = max(min(top, high) - max(bottom, low), 0) / (high - low)
            others = [m for m, other in enumerate(members) if other[0] != hot and (load or other[3])]
            others = [m for m in others if (n, m) not in forbidden and (m, n) not in forbidden]
            row = {("match", *((n, m) if hot else (m, n)), k): 1.0 for m in others}
            if hot:
                row |= {("residual", n, j): sign for j, sign in ((k, 1), (k - 1, -1)) if 0 <= j < len(intervals) - 1}
            rows.append(row | ({("load", n): -part} if load is None else {}))
            totals.append(part * (load or 0.0))
    for row in rows:
        for key in row:
            columns.setdefault(key, len(columns))
    matrix, costs = np.zeros((len(rows), len(columns))), np.zeros(len(columns))
    for index, row in enumerate(rows):
        matrix[index, [columns[key] for key in row]] = list(row.values())
    costs[: len(utilities)] = [utility.price for utility in utilities]
    bounds = [(0, utility.max_duty) for utility in utilities] + [(0, None)] * (len(columns) - len(utilities))
    result = linprog(costs, A_eq=matrix, b_eq=totals, bounds=bounds)
    assert result.success
    return result.x[: len(utilities)], result.fun


def random_problem(seed):
    """Round temperatures make streams meet exactly, which is where a cascade goes wrong."""
    rng, streams = np.random.default_rng(seed), []
    for _ in range(rng.integers(1, 8)):
        supply, end = (10.0 * rng.choice(np.arange(3, 25), 2, replace=False)).tolist()
        stream = {"supply": supply, "target": end, "mcp": float(rng.integers(1, 9))}
        if rng.random() < 0.25:
            stream = latent(str(rng.choice(["hot", "cold"])), supply, rng.uniform(50, 400))
        streams.append(stream | ({"dt_contribution": rng.uniform(0, 15)} if seed % 3 == 0 else {}))
    utilities = {
        "furnace": {"kind": "hot", "supply": 400, "price": 200},
        "oil": {"kind": "hot", "supply": 260, "target": 170, "price": rng.uniform(90, 190)},
        "steam": {"kind": "hot", "supply": 10.0 * rng.integers(10, 20), "price": rng.uniform(50, 120)},
        "raised steam": {"kind": "cold", "supply": 80, "price": -rng.uniform(0, 8)},
        "flash": {"kind": "hot", "supply": 10.0 * rng.integers(9, 20), "max_duty": rng.uniform(0, 300)},
        "water": {"kind": "cold", "supply": 25, "target": 60, "price": 10, "return_limit": False},
        "brine": {"kind": "cold", "supply": -20, "price": 60},
    }
    pairs = rng.integers(0, len(streams), (seed % 2 * 6, 2)).tolist()
    return case_of(streams, utilities=utilities, synthesis={"forbidden": [[f"S{a}", f"S{b}"] for a, b in pairs]})


@pytest.mark.parametrize("seed", range(40))
def test_targets_and_utility_cost_equal_a_transshipment_model(seed):
    case = random_problem(seed)
    targets, barred = case_targets(case), [(int(a[1:]), int(b[1:])) for a, b in case.synthesis.forbidden]
    extremes, _ = transshipment(case, [case.utilities["furnace"], case.utilities["brine"]], barred)
    assert (targets.hot_utility, targets.cold_utility) == approx(extremes, abs=1e-3)
    _, cost = transshipment(case, list(case.utilities.values()), barred)
    assert targets.utility_cost == approx(cost, rel=1e-5, abs=0.05)


def test_three_streams_as_in_girei():
    period = case_targets(load_case("three-stream")).periods["nominal"]
    assert (period.hot_utility, period.cold_utility, period.cascade.recovery) == approx((45, 30, 130))
    assert period.pinches == [(85, 90, 80)]
    assert [row.surplus for row in period.cascade.intervals] == approx([20, -15, -50, 30])


def test_power_plant_as_in_girei():
    targets = case_targets(load_case("power-plant"))
    assert (targets.hot_utility, targets.cold_utility) == approx((115_260, 29_640), abs=5)
    assert targets.periods["nominal"].pinches == [approx((117.6, 122.6, 112.6))]
    assert case_targets(load_case("power-plant"), 20).recovery == approx(78_400, abs=50)


def test_every_pinch_is_found():
    period = nominal([(190, 210, 1), (200, 170, 1), (130, 160, 1), (140, 100, 1)])
    assert [pinch.shifted for pinch in period.pinches] == [195, 135]
    assert (period.hot_utility, period.cold_utility, period.units) == (20, 40, 3)


def test_a_threshold_problem_has_no_pinch_and_says_how_far_it_holds():
    study = target(case_of([(200, 100, 2), (50, 170, 1)]))
    period = study.targets.periods["nominal"]
    assert (period.hot_utility, period.cold_utility, period.pinches, period.threshold) == (0, 80, [], True)
    assert study.thresholds["nominal"] == approx(200 - 170, abs=0.01)


@pytest.mark.parametrize(("streams", "expected"), [([(90, 40, 2)], (0, 100)), ([(0, 40, 2), (5, 15, 1)], (90, 0))])
def test_streams_of_one_kind_recover_nothing(streams, expected):
    targets = target(case_of(streams)).targets
    assert (targets.hot_utility, targets.cold_utility, targets.recovery) == approx((*expected, 0))
    assert targets.units == len(streams)


@pytest.mark.parametrize(("boiling", "heating"), [(110, 200), (110.01, 500)])
def test_latent_heat_passes_at_exactly_dtmin_and_no_closer(boiling, heating):
    assert nominal([latent("hot", 120, 300), latent("cold", boiling, 500)]).hot_utility == approx(heating)


def test_a_narrow_heavy_stream_leaves_no_residue_below_it():
    heavy = {"supply": 400.000001, "target": 400, "duty": 1e6}
    period = nominal([heavy, (400.000001, 100, 0.3), (20, 390, 0.7)])
    assert period.cold_utility == approx(1e6 + 0.3 * 300.000001 - 0.7 * 370, abs=1e-6)


def test_a_varying_specific_heat_pinches_inside_the_stream():
    # Against 3 kW/K, cp = 1 + 0.02 T has a deficit above 100 °C of 0.01 × 100².
    curved = {"supply": 0, "target": 200, "mass_flow": 1, "specific_heat": [[0, 1], [200, 5]]}
    period = nominal([curved, (210, 10, 3)])
    assert period.hot_utility == approx(100, abs=0.02)
    assert period.pinches[0].cold == approx(100, abs=1)


def test_each_period_has_its_own_targets_and_the_year_their_mean():
    periods = {"summer": {"duration": 3}, "winter": {"set": {"S1.mcp": 4}}}
    targets = case_targets(case_of([(200, 100, 2), (50, 150, 3)], periods=periods))
    assert [period.hot_utility for period in targets.periods.values()] == approx([100, 200])
    assert targets.hot_utility == approx(125)
    assert targets.area == max(period.area for period in targets.periods.values())


@pytest.mark.parametrize(("lowest_stack", "stack"), [(100, 210), (300, 300)])
def test_flue_gas_leaves_at_the_pinch_or_at_its_lowest_temperature(lowest_stack, stack):
    flue = {"kind": "hot", "supply": 1800, "target": lowest_stack, "ambient": 10, "price": 50}
    load = nominal([(200, 400, 5)], utilities={"fuel": flue}).placement.loads[0]
    efficiency = (1800 - stack) / (1800 - 10)
    # Below the stream's supply the gas is of no use, and it holds 1000 kW above that.
    assert (load.duty, load.outlet, load.furnace_efficiency) == approx((1000, stack, efficiency))
    assert load.cost == approx(50 * 1000 / efficiency)


def test_steam_that_takes_the_low_end_raises_the_stack():
    utilities = {
        "fuel": {"kind": "hot", "supply": 1800, "target": 100, "ambient": 10, "price": 50},
        "steam": {"kind": "hot", "supply": 260, "price": 20},
        "spare": {"kind": "hot", "supply": 500, "price": 900},
    }
    fuel, steam, spare = nominal([(200, 400, 5)], utilities=utilities).placement.loads[:3]
    # The gas that supplies 750 kW above 260 °C goes on cooling to 210 °C for nothing.
    rate = 750 / (1800 - 260)
    assert (fuel.purchased, spare.duty) == approx((rate * 1790, 0))
    assert steam.duty == approx(250 - rate * 50, abs=rate * 50 * 1e-3 + 1e-6)


def test_utilities_that_fall_short_give_energy_targets_and_no_cost():
    targets = case_targets(case_of([(100, 200, 1)], utilities={"steam": {"kind": "hot", "supply": 160, "price": 1}}))
    assert (targets.hot_utility, targets.total_annual_cost) == (100, None)
    assert any("hot enough for 50 kW" in note and "S0" in note for note in targets.notes)


def test_no_utility_is_bought_to_raise_another():
    utilities = {"high": {"kind": "hot", "supply": 250, "price": 5}, "low": {"kind": "cold", "supply": 90, "price": -9}}
    assert [load.duty for load in nominal([(100, 200, 1)], utilities=utilities).placement.loads] == approx([100, 0])


def test_area_equals_the_integral_along_the_balanced_curves():
    case = load_case("four-stream")
    targets = case_targets(case)
    # (low, high, duty, h); the utility loads of 450 and 2100 kW are those of Yee and Grossmann's problem at 10 K.
    sides = {"hot": [(406.85, 406.85 + 1e-7, 450, 5)], "cold": [(26.85, 46.85, 2100, 1)]}
    for s in case.streams.values():
        sides[s.side].append((*sorted((s.supply, s.target)), s.mcp * abs(s.supply - s.target), s.h))

    def state(side, heat):
        def below(t):
            return sum(duty * np.clip((t - low) / (high - low), 0, 1) for low, high, duty, _ in sides[side])

        t = brentq(lambda t: below(t) - heat, 0, 500, xtol=1e-12)
        rates = [(duty / (high - low), h) for low, high, duty, h in sides[side] if low <= t <= high]
        return t, sum(rate / h for rate, h in rates) / sum(rate for rate, _ in rates)

    def area_per_kw(heat):
        (hot, hot_resistance), (cold, cold_resistance) = state("hot", heat), state("cold", heat)
        return (hot_resistance + cold_resistance) / (hot - cold)

    area = quad(area_per_kw, 0, 7650, points=[2100, 2880, 5400, 6600, 7200], epsrel=1e-6)[0]
    assert (targets.area, targets.units) == (approx(area, rel=1e-5), 6)
    assert targets.total_annual_cost == approx(6 * 5500 + 150 * area + 80 * 450 + 15 * 2100, rel=1e-5)


def test_the_cheapest_dtmin_of_a_balanced_pair_follows_the_square_root_law():
    # Utilities need next to no area here, so the cost is 110 × 10 ΔT + 50 × 10 × (100 − ΔT)/ΔT.
    utilities = {
        "hot": {"kind": "hot", "supply": 9000, "h": 1e6, "price": 100},
        "cold": {"kind": "cold", "supply": -273, "h": 1e6, "price": 10},
    }
    streams = [{"supply": a, "target": b, "mcp": 10, "h": 2} for a, b in ((5100, 5000), (5000, 5100))]
    best = target(case_of(streams, utilities=utilities, costs={"area": 50})).tradeoff.best
    assert best.dtmin == approx((50 * 10 * 100 / 1100) ** 0.5, abs=0.05)


@pytest.mark.parametrize("name", ["four-stream", "hydrotreater"])
def test_no_dtmin_on_a_fine_grid_is_cheaper(name):
    problem = problem_of_case(load_case(name))
    costs = [problem_targets(problem.at(dtmin)).total_annual_cost for dtmin in np.arange(0.5, 40, 0.5)]
    assert target(name).tradeoff.best.total_annual_cost <= min(filter(None, costs)) * (1 + 1e-4)
