import math
from random import Random

import numpy as np
import pytest
from scipy.optimize import minimize

from hensoc.synthesis.annealing import Annealer
from hensoc.synthesis.layout import Unit, in_series
from hensoc.synthesis.pricing import Pricer
from hensoc.synthesis.sizing import Sizer
from tests.synthesis.problems import posed, random_streams

UTILITIES = {
    "HU": {"kind": "hot", "supply": 300, "h": 1, "price": 100},
    "CU": {"kind": "cold", "supply": 10, "h": 1, "price": 10},
}


def problem_of(streams, exponent=1.0, **more):
    streams = {name: dict(zip(("supply", "target", "mcp", "h"), row, strict=True)) for name, row in streams.items()}
    costs = {"fixed": 1000, "area": 400, "exponent": exponent}
    return posed({"format": 1, "dtmin": 1, "streams": streams, "utilities": UTILITIES, "costs": costs} | more)[1]


def area(duty, a, b):
    return 2 * duty * math.log(a / b) / (a - b)


@pytest.mark.parametrize("exponent", [0.6, 1.0])
def test_a_split_with_unequal_outlets_matches_a_general_optimiser(exponent):
    problem = problem_of({"H1": (220, 60, 10, 1), "H2": (140, 60, 14, 1), "C": (50, 200, 22, 1)}, exponent)

    def cost(x):
        q1, q2, share = 1000 * x[0], 1000 * x[1], x[2]
        heating, mixed = 3300 - q1 - q2, 50 + (q1 + q2) / 22
        units = [
            (q1, 170 - q1 / 22 / share, 170 - q1 / 10),
            (q2, 90 - q2 / 22 / (1 - share), 90 - q2 / 14),
            (heating, 100, 300 - mixed),
            (1600 - q1, 210 - q1 / 10, 50),
            (1120 - q2, 130 - q2 / 14, 50),
        ]
        if min(map(min, units)) <= 0:
            return math.inf
        return 100 * heating + 10 * (2720 - q1 - q2) + sum(1000 + 400 * area(*unit) ** exponent for unit in units)

    expected = minimize(cost, [1.2, 0.6, 0.5], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-7})
    one, two, heater, first, second = (Unit(hot, cold, 500) for hot, cold in ((0, 2), (1, 2), (3, 2), (0, 4), (1, 4)))
    layout = {0: in_series(one, first), 1: in_series(two, second), 2: (((one,), (two,)), ((heater,),))}
    design = Pricer(problem).finish(layout)
    assert design.cost(problem) == pytest.approx(expected.fun, rel=1e-6)
    assert design.shares[one, 2] == pytest.approx(expected.x[2], abs=1e-3)


def test_an_area_is_the_largest_over_the_periods():
    periods = {"low": {"duration": 3}, "high": {"set": {"C.mcp": 20}}}
    problem, heater = problem_of({"C": (100, 200, 10, 1)}, periods=periods), Unit(1, 0, 100)
    (part,) = Pricer(problem).price([{0: in_series(heater)}], math.inf)
    assert part.cost == pytest.approx(1000 + 400 * area(2000, 100, 200) + 100 * 1250, rel=1e-5)


def test_the_order_of_units_changes_the_fingerprint_and_their_numbering_does_not():
    sizer = Sizer(problem_of({"H1": (220, 60, 10, 1), "H2": (140, 60, 14, 1), "C": (50, 200, 22, 1)}))
    one, two = Unit(0, 2, 1), Unit(1, 2, 1)
    hot = {0: in_series(one), 1: in_series(two)}
    paths = in_series(one, two), in_series(two, one), (((one,), (two,)),), (((two,), (one,)),)
    prints = [sizer.load(hot | {2: path}) for path in paths]
    assert len(set(prints)) == 3 and prints[2] == prints[3]
    assert sizer.load({2: paths[1]} | hot) == prints[1]


@pytest.mark.parametrize("seed", range(4))
def test_the_kernels_cost_is_the_one_that_the_temperatures_give(seed):
    _, problem = posed(random_streams(seed, 6, periods=1 + seed % 2) | {"costs": {"fixed": 2000, "area": 300}})
    annealer = Annealer(problem, Random(seed), lambda state: None)
    annealer.anneal(annealer.best, 1.0, 0.1, np.linspace(0, 1, 300))
    assert len(annealer.archive) > 3
    for state in annealer.archive.values():
        assert annealer.pricer.finish(state.layout).cost(problem) == pytest.approx(state.cost, rel=1e-4)


def test_a_structure_is_sized_however_far_its_start_breaks_the_approach():
    streams = {"H1": (144, 40, 138, 1), "H2": (63, 45, 27, 1), "C": (40, 124, 156, 1)}
    problem = problem_of(streams, dtmin=10)
    for duty in np.linspace(20, 400, 39):
        large, small, first, second = Unit(0, 2, 12_900), Unit(1, 2, duty), Unit(0, 4, 1400), Unit(1, 4, 486 - duty)
        layout = {0: in_series(large, first), 1: in_series(small, second), 2: (((large,), (small,)),)}
        assert Pricer(problem).price([layout], math.inf), duty
