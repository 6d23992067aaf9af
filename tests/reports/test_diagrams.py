"""The grid diagram and the thermodynamic grid, measured with a real font."""

from functools import cache
from itertools import combinations
from xml.etree import ElementTree

import pytest
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextToPath
from pytest import approx

from hensoc.case.loading import case_text, load_case, parse_case
from hensoc.flowsheet.periods import simulated_periods, solution_at
from hensoc.flowsheet.solver import Flowsheet
from hensoc.reports.drawing import WIDEST
from hensoc.reports.grid import grid_diagram
from hensoc.reports.thermodynamic_grid import thermodynamic_grid
from hensoc.retrofit.model import present_model
from hensoc.retrofit.plant import existing_plant
from hensoc.targeting.cross_pinch import against_pinch
from hensoc.targeting.targets import case_targets
from tests.random_networks import random_case
from tests.retrofit.existing_networks import refinery_network, tangled_network

SVG = "{http://www.w3.org/2000/svg}"


@cache
def width_of(text, size):
    """DejaVu Sans is the widest of the usual fonts."""
    return TextToPath().get_text_width_height_descent(text, FontProperties(family="DejaVu Sans", size=size), False)[0]


def labels(svg):
    for text in ElementTree.fromstring(svg).iter(f"{SVG}text"):
        x, y, size = (float(text.get(key)) for key in ("x", "y", "font-size"))
        width = width_of(text.text, size)
        left = x - width * {"start": 0, "middle": 0.5, "end": 1}[text.get("text-anchor")]
        yield text.text, (left, y - 0.76 * size, left + width, y + 0.2 * size)


def assert_legible(svg, names):
    found = list(labels(svg))
    x, y, width, height = map(float, ElementTree.fromstring(svg).get("viewBox").split())
    assert set(names) <= {text for text, _ in found}
    for text, (left, top, right, bottom) in found:
        assert x <= left and right <= x + width and y <= top and bottom <= y + height, text
    for (one, a), (other, b) in combinations(found, 2):
        assert not (a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]), f"'{one}' overlaps '{other}'"


def shifted_grid(case, height="capacity rate", pinches=()):
    plant = existing_plant(case)
    return thermodynamic_grid(plant.case, present_model(plant, plant.period), plant.present.values, height, pinches)


def names_in(case):
    return [*case.streams, *case.exchangers, *case.utility_units]


@pytest.mark.parametrize("name", ["power-plant", "preheat-retrofit", "crude-preheat", "three-stream", "two-branch"])
def test_bundled_networks_are_legible(name):
    case = load_case(name)
    assert_legible(grid_diagram(case, simulated_periods(case)["nominal"]), names_in(case))
    for height in "capacity rate", "duty":
        assert_legible(shifted_grid(case, height, [100, 101]), names_in(case))


@pytest.mark.parametrize("seed", range(12))
def test_any_topology_is_legible_with_its_loops(seed):
    case = random_case(seed, 3 + 2 * seed)
    bypassed = [name for name, exchanger in case.exchangers.items() if exchanger.bypass]
    loops = [(f"{name}.bypass", f"{name}.cold_out", "TC") for name in bypassed]
    assert_legible(grid_diagram(case, simulated_periods(case)["nominal"], loops), names_in(case))
    assert_legible(grid_diagram(case), names_in(case))


@pytest.mark.parametrize("seed", range(3))
def test_any_thermodynamic_grid_is_legible(seed):
    for case in tangled_network(seed, 6), refinery_network(seed, 25):
        assert_legible(shifted_grid(case), names_in(case))


def drawn_width(svg):
    return float(ElementTree.fromstring(svg).get("viewBox").split()[2])


def test_a_crude_train_shows_its_vessels_and_its_furnace():
    case = load_case("crude-train")
    svg = grid_diagram(case, simulated_periods(case)["nominal"])
    assert_legible(svg, [*names_in(case), "desalter", "preflash", "5 % vapour", "F"])
    assert drawn_width(svg) <= WIDEST


def test_a_wide_network_is_folded_to_fit_the_page():
    case = refinery_network(0, 40)
    svg = grid_diagram(case, simulated_periods(case)["nominal"])
    assert_legible(svg, names_in(case))
    assert drawn_width(svg) <= WIDEST and [text for text, _ in labels(svg)].count(next(iter(case.streams))) > 1


def test_the_pinch_is_drawn_with_the_heat_across_it():
    case = load_case("preheat-retrofit")
    values = simulated_periods(case)["nominal"]
    pinch = against_pinch(solution_at(Flowsheet(case), values), case_targets(case).periods["nominal"])
    assert sum(pinch.heat.values()) == approx(14_453 - 10_957, abs=2)  # Yong's heater and target
    assert_legible(grid_diagram(case, values, pinch=pinch), ["657 kW, 657 across"])


def test_long_names_and_markup_stay_legible_text():
    name = "<b>WIDE & WÄRME</b>"
    text = case_text(load_case("preheat-retrofit")).replace("exchangers.E2", f'exchangers."{name}"')
    case = parse_case(text.replace('"E2"', f'"{name}"'))
    for svg in grid_diagram(case, simulated_periods(case)["nominal"]), shifted_grid(case):
        assert_legible(svg, [name])


@pytest.mark.parametrize(("height", "ratio"), [("capacity rate", 86 / 184.7), ("duty", 6141 / 3431)])
def test_bars_have_their_unit_s_span_and_height(height, ratio):
    def size(polygon):
        xs, ys = zip(*(map(float, point.split(",")) for point in polygon.get("points").split()), strict=True)
        return max(xs) - min(xs), max(ys) - min(ys)

    bars = list(
        map(size, ElementTree.fromstring(shifted_grid(load_case("preheat-retrofit"), height)).iter(f"{SVG}polygon"))
    )
    e1, e5 = bars[0], bars[6]
    assert (e1[0] / e5[0], e1[1] / e5[1]) == approx(((6141 / 86) / (3431 / 184.7), ratio), rel=0.01)
