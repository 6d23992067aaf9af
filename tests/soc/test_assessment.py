"""The gain, the margins and the harder trials of a design."""

import json
from functools import cache

import numpy as np
import pytest

from hensoc.case.loading import case_from_data
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.reports.design import design_report
from hensoc.reports.design_summary import design_answer, design_fields
from hensoc.soc.design.campaign import design
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.sampling import draw_corners
from hensoc.soc.design.scouting import scout
from hensoc.soc.design.validation import draw_trial
from tests.true_plant import TrueNetwork, example

ECONOMICS = {"currency": "EUR", "hours": 8000, "fuel_price": 10, "efficiency": 0.8, "co2": 50}


def designed(data, **options):
    options = {"method": "gradient-linear", "samples": 1200, "fallbacks": False} | options
    return design(BuiltinConnector(case_from_data(data)), **options)


def two_branch(films=None, **sensor):
    data = example("two-branch")
    exchangers = {name: table | (films or {}) for name, table in data["exchangers"].items()}
    measurements = {name: table | sensor for name, table in data["measurements"].items()}
    return data | {"exchangers": exchangers, "measurements": measurements, "economics": ECONOMICS}


@cache
def as_written():
    return designed(two_branch())


def test_the_gain_is_that_of_the_independent_plant_in_heat_money_and_co2():
    result, plant = as_written(), TrueNetwork(two_branch())
    outcome, names = result.chosen.outcome, result.model.law.handles.names
    inputs, moved = dict(outcome.trial.disturbances), dict(zip(names, outcome.runs.positions.T, strict=True))
    kelvin = np.mean(plant.steady(inputs | moved)["feed.outlet"] - plant.steady(inputs)["feed.outlet"])
    kilowatts = kelvin * plant.nominal["feed.mcp"]
    fuel = kilowatts * 8000 * 3600 / 1e6 / 0.8  # GJ a year
    gain = json.loads(json.dumps(design_fields(result)))["gain"]["over_present"]
    found = [gain["mean"], *(gain[name]["mean"] for name in ("kilowatts", "money", "co2"))]
    assert found == pytest.approx([kelvin, kilowatts, 10 * fuel, 0.05 * fuel], rel=1e-4)
    assert 0 < gain["low"] < gain["mean"] < gain["high"]
    assert design_answer(result).startswith(f"The law gains {float(f'{kilowatts:.2g}'):g} kW (95 % range")
    assert all(words in design_answer(result) for words in ("EUR a year", "t of CO₂ a year", "1 K off, expect"))


def test_a_silent_case_is_also_tried_on_an_ordinary_plant_and_a_stated_one_is_trained_for_it():
    silent = as_written()
    ordinary = silent.assessment.ordinary
    assert ordinary.films and ordinary.thermometers
    assert ordinary.performance.mean_loss > 5 * silent.model.validation.mean_loss
    films = {"films": {"hot": 0.25, "cold": 0.4}, "film_uncertainty": {"hot": 0.1, "cold": 0.15}}
    stated = designed(two_branch(films, bias=1.0, offset=0.7))
    assert stated.assessment.ordinary is None
    trial = stated.chosen.outcome.trial
    assert trial.disturbances["E1.cold_film"].std() == pytest.approx(0.15, rel=0.1)
    assert trial.errors.std() == pytest.approx(1.0, rel=0.1)
    assert 3 * silent.model.validation.mean_loss < stated.model.validation.mean_loss < ordinary.performance.mean_loss
    assert {sensor.offset for sensor in stated.model.sensors} == {0.7}


def test_the_estimated_loss_adds_up_to_the_true_one():
    model, plant, rng = as_written().model, TrueNetwork(data := two_branch()), np.random.default_rng(3)
    inputs = {name: rng.uniform(low, high, 200) for name, (low, high) in data["disturbances"].items()}

    def at(split):
        return plant.steady(inputs | {"S.A": split, "S.B": 1 - split})

    best = np.max([at(np.full(200, x))["feed.outlet"] for x in np.linspace(0.2, 0.55, 71)], axis=0)
    values = at(split := rng.uniform(0.42, 0.58, 200))
    readings = np.column_stack([values[sensor.variable] for sensor in model.sensors])
    estimated = model.loss_scale * model.law.step(readings, np.column_stack([split, 1 - split])).loss
    assert estimated.sum() == pytest.approx((best - values["feed.outlet"]).sum(), rel=0.15)


def one_limit(**limit):
    """With its bypass shut, E takes C halfway to H's supply. Each kelvin less there costs 10 kW at a price of 3."""
    return {
        "format": 1,
        "streams": {
            "H": {"kind": "hot", "supply": 200, "mcp": 10, "path": ["E"]},
            "C": {"supply": 40, "target": 180, "mcp": 10, "path": ["E", "Q"]},
        },
        "exchangers": {"E": {"ua": 10, "bypass": "hot"}},
        "heaters": {"Q": {"price": 3}},
        "limits": {"Q.inlet": {"max": 120} | limit},
        "disturbances": {"H.supply": [180, 220]},
        "measurements": {"Q.inlet": {"noise": 0.2}, "E.hot_in": {"noise": 0.2}, "E.hot_out": {"noise": 0.2}},
    }


@pytest.mark.parametrize(("limit", "margin"), [({}, 0.6), ({"margin": 2}, 2.0)])
def test_a_margin_has_its_cost_and_the_report_says_where_the_law_is_dearer(limit, margin):
    result = designed(data := one_limit(**limit))
    (cost,), dearer = result.assessment.margins, result.assessment.dearer
    # C leaves E at 110 to 130 °C, evenly. Above 120 the whole margin is lost, and just below a part of it.
    assert cost.constraint.margin == pytest.approx(margin)
    assert cost.worst == pytest.approx(30 * margin, rel=1e-3)
    assert cost.mean == pytest.approx(30 * margin * (10 + margin / 2) / 20, rel=0.1)
    assert result.model.validation.mean_loss == pytest.approx(cost.mean, rel=0.1)
    assert result.assessment.gains.over_present.missing == pytest.approx(0.5, abs=0.05)
    assert dearer.share == pytest.approx(margin / 20, abs=0.025)
    assert dearer.margin == "Q.inlet max"
    page = design_report(case_from_data(data), result)
    assert "dearer than holding still" in page and "margin =" in page


def test_noise_on_every_scan_is_tried_afresh_and_every_corner_is_met():
    found = as_written().assessment
    # Damped by d, a loop passes on d/(2 − d) of the variance of fresh noise, and all of that of a held error.
    assert 0.3 < found.scan_noise.mean_loss / as_written().model.validation.mean_loss < 1.2
    assert found.corners.mean_loss > as_written().model.validation.mean_loss
    description = BuiltinConnector(case_from_data(example("three-stream"))).description
    corners = draw_corners(description, 5, np.random.default_rng(0))
    assert set(zip(*corners.values(), strict=True)) == {(180, 0.45), (180, 0.55), (200, 0.45), (200, 0.55)}


def test_the_model_is_kept_before_its_fallbacks_and_progress_shows_the_time_left():
    events = []
    result = designed(example("two-branch"), samples=200, fallbacks=True, keep=events.append, progress=events.append)
    (kept,) = (index for index, event in enumerate(events) if not isinstance(event, str))
    assert not events[kept].fallbacks and events[kept].law is result.model.law and result.model.fallbacks
    assert any("fallback" in text for text in events[kept + 1 :])
    assert all(text.endswith("left)") for text in events[1:] if isinstance(text, str))


def test_the_shortcut_for_large_networks_finds_the_same_optima():
    problem = ControlProblem(BuiltinConnector(case_from_data(example("crude-preheat"))))
    exact = draw_trial(problem, 20, rng := np.random.default_rng(0), restarts=0)
    found = scout(problem, rng).optimum(exact.disturbances, exact.count)
    assert found.cost == pytest.approx(exact.optimum.cost, abs=5e-5)


def test_a_network_with_many_cvs_gets_a_short_campaign_and_a_good_law():
    names = "ABCDEFGHIJ"
    hot = {f"H{x}": {"kind": "hot", "supply": 150 + 8 * i, "mcp": 10, "path": [x]} for i, x in enumerate(names)}
    data = {
        "format": 1,
        "maximize": "feed.outlet",
        "streams": hot | {"feed": {"kind": "cold", "supply": 30, "mcp": 100, "path": ["S"]}},
        "splits": {"S": {"branches": {x: [x] for x in names}}},
        "exchangers": {x: {"ua": 15} for x in names},
        "disturbances": {f"H{x}.mcp": [7, 13] for x in names},
    }
    result = designed(data, method=None, samples=800)
    assert set(result.candidates) == {"gradient-linear", "gradient-quadratic", "constant"}
    assert result.model.validation.mean_loss < result.candidates["constant"].performance.mean_loss / 30
    assert "best constant positions" in design_report(case_from_data(data), result)
