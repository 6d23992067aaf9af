"""The measures that need the layout alone. Tables and cases are those of Lersbamrungsuk (2008)."""

from itertools import combinations, permutations
from math import inf

import numpy as np
import pytest

from hensoc.case.loading import load_case
from hensoc.errors import InputError
from hensoc.operability.controllability import MAX_UNITS, controllability, with_all_bypasses
from hensoc.operability.pairing import DEFAULT_PREFERENCE, preference_from, rank
from tests.operability.networks import figure_6, heat_loop, network, one_exchanger
from tests.random_networks import random_case

every_preference = pytest.mark.parametrize("preference", list(permutations(DEFAULT_PREFERENCE)))


@pytest.mark.parametrize(
    ("case", "freedom", "loops", "subnetworks"),
    [
        (one_exchanger(), 1, 0, 1),
        (load_case("three-stream"), 1, 0, 1),
        (heat_loop(), 1, 1, 1),
        (load_case("power-plant"), 3, 2, 3),
        (load_case("two-branch"), 1, 0, 1),
        (load_case("preheat-retrofit"), -1, 2, 1),
    ],
)
def test_degrees_of_freedom_loops_and_subnetworks(case, freedom, loops, subnetworks):
    layout = controllability(case)
    assert (layout.degrees_of_freedom, len(layout.heat_loops), len(layout.subnetworks)) == (freedom, loops, subnetworks)


@pytest.mark.parametrize("seed", range(8))
def test_each_heat_loop_takes_one_degree_of_freedom_from_the_cost(seed):
    """Equation 36, and Euler's count of loops."""
    case = with_all_bypasses(random_case(seed, 7, splits=False))
    layout = controllability(case)
    assert len(layout.heat_loops) == len(case.exchangers) - len(case.streams) + len(layout.subnetworks)
    assert layout.degrees_of_freedom == layout.handles - layout.targets - len(layout.heat_loops)


def test_figure_6_has_the_ranks_orders_and_opposing_effects_of_tables_6_22_and_23():
    influences = controllability(figure_6()).influences
    assert [rank(influences.gains[:, list(columns)]) for columns in combinations(range(4), 3)] == [2, 2, 3, 3]
    assert influences.orders.tolist() == [[2, 1, 3, inf], [inf, inf, 1, 1], [1, 2, 2, inf]]
    assert influences.opposing.tolist() == [[1, 1, 1, 0], [0, 0, 0, 0], [1, 1, 1, 0]]


@every_preference
def test_figure_6_gets_the_pairing_of_table_24_in_any_order_of_preference(preference):
    pairing = controllability(figure_6(), preference).pairing
    assert pairing.handles == {"H1": "Q2.bypass", "H2": "Q4.bypass", "C1": "Q3.bypass"}
    assert (pairing.relative_order_sum, pairing.opposing_effects) == (4, 2)
    assert pairing.decoupling_index == pytest.approx(2.33, abs=0.005)


@every_preference
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_the_pairing_is_the_best_of_all_that_are_not_singular(seed, preference):
    layout = controllability(with_all_bypasses(random_case(seed, 4, splits=False)), preference)
    orders, opposing, gains = layout.influences.orders, layout.influences.opposing, layout.influences.gains
    targets, scores = range(len(orders)), []
    for columns in permutations(range(orders.shape[1]), len(orders)):
        own = orders[targets, columns]
        if np.isfinite(own).all() and abs(np.linalg.det(gains[:, columns])) > 1e-9:
            decoupling = sum(own[k] / orders[k, columns[j]] for k in targets for j in targets if j != k)
            measures = dict(
                zip(DEFAULT_PREFERENCE, (own.sum(), opposing[targets, columns].sum(), decoupling), strict=True)
            )
            scores.append(tuple(round(measures[criterion], 9) for criterion in preference))
    assert layout.pairing.score(preference) == pytest.approx(min(scores))


def test_a_singular_network_names_the_stream_and_a_bypass_that_cures_it():
    case = load_case("preheat-retrofit")
    layout = controllability(case)
    assert (layout.unheld, layout.remedies) == (("H5",), ("E7",))
    assert not controllability(with_all_bypasses(case)).singular


def test_two_bypasses_in_a_loop_cannot_hold_both_of_its_streams():
    case = network({"H": (200, 100, 20, ["E1", "E2"]), "C": (40, 80, 50, ["E2", "E1"])}, {"E1": 20, "E2": 20})
    layout = controllability(case)
    assert (layout.handles, layout.targets, layout.degrees_of_freedom, layout.unheld) == (2, 2, -1, ("C",))


def test_holders_that_form_a_singular_set_are_noticed():
    """The last units on the paths of figure 6 are Q1, Q2 and Q4."""
    assert controllability(figure_6()).holders_clash
    assert not controllability(load_case("power-plant")).holders_clash


def test_preferences_are_completed_and_checked():
    assert preference_from(["decoupling"]) == ("decoupling", "relative-order", "opposing-effects")
    with pytest.raises(InputError, match="Did you mean 'decoupling'"):
        preference_from(["decouple"])


def test_too_large_a_network_is_refused():
    units = [f"E{index}" for index in range(MAX_UNITS + 1)]
    with pytest.raises(InputError, match=f"the limit is {MAX_UNITS}"):
        controllability(network({"H": (200, None, 1, units), "C": (20, None, 1, units)}, dict.fromkeys(units, 1)))
