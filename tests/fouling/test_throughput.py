import numpy as np
import pytest
from scipy.optimize import brentq

import hensoc
from hensoc.case.loading import case_from_data
from hensoc.errors import InputError
from hensoc.fouling.cleaning_study import plan_cleaning
from tests.cases import example

FURNACE, PRICE, HOURS = 40_000.0, 250.0, 8400


def train(margin, **tables):
    crude = {"supply": 30, "target": 340, "mass_flow": 80, "specific_heat": 2.5, "density": 850, "path": ["S", "F"]}
    fouling = {"u": 0.5, "area": 400, "fouling": {"rate": 2, "since": 8760}}
    data = {
        "format": 1,
        "streams": {
            "crude": crude | {"margin": margin},
            "H1": {"kind": "hot", "supply": 250, "mcp": 120, "path": ["E1"]},
            "H2": {"kind": "hot", "supply": 330, "mcp": 90, "path": ["E2"]},
        },
        "splits": {"S": {"branches": {"A": ["E1"], "B": ["E2"]}}},
        "exchangers": {"E1": fouling, "E2": fouling},
        "heaters": {"F": {"price": PRICE, "max_duty": FURNACE}},
        "limits": {"crude.mass_flow": {"min": 60, "max": 104}},
    }
    return case_from_data(data | tables)


def firing(flow, ua):
    """At the best split, from the closed form of counter flow."""
    share, recovered = np.linspace(0.01, 0.99, 1500), 0.0
    for part, rate, hot, size in zip((share, 1 - share), (120, 90), (250, 330), ua, strict=True):
        least, most = np.minimum(2.5 * flow * part, rate), np.maximum(2.5 * flow * part, rate)
        decay = np.exp(-size / least * (1 - least / most))
        recovered += (1 - decay) / (1 - least / most * decay) * least * (hot - 30)
    return 2.5 * flow * 310 - recovered.max()


def most_flow(ua=(100, 100)):
    return brentq(lambda flow: firing(flow, ua) - FURNACE, 50, 150)


@pytest.mark.parametrize(
    ("margin", "a_tonne"), [({"tonne": 30}, 30), ({"barrel": 4}, 4 / (0.85 * 0.158987295))], ids=["tonne", "barrel"]
)
def test_a_margin_takes_the_flow_to_the_furnaces_limit(margin, a_tonne):
    values, flow = hensoc.optimize(train(margin)).values, most_flow()
    assert values["crude.mass_flow"] == pytest.approx(flow, rel=1e-4)
    assert values["cost"] == pytest.approx(PRICE * FURNACE - a_tonne * 3.6 * flow * HOURS, rel=2e-4)


def test_a_margin_below_the_fuel_takes_the_flow_down():
    assert hensoc.optimize(train({"tonne": 1})).values["crude.mass_flow"] == pytest.approx(60)


def test_a_flow_that_is_the_objective_is_free():
    values = hensoc.optimize(train(None, maximize="crude.mass_flow")).values
    assert values["crude.mass_flow"] == pytest.approx(most_flow(), rel=1e-4)


def test_at_the_furnaces_limit_a_cleaning_gains_throughput_and_saves_no_fuel():
    study = plan_cleaning(train({"tonne": 30}), {"periods": 3, "takes": 48, "cost": 20_000})
    gain, rise = next(x.gain for x in study.ranking if x.exchanger == "E2"), most_flow((100, 200)) - most_flow()
    assert gain.throughput == pytest.approx({"crude.mass_flow": rise}, rel=2e-3)
    assert gain.money == pytest.approx(30 * 3.6 * HOURS * rise, rel=2e-3)
    assert gain.kilowatts == pytest.approx(0, abs=1)
    lost = [most_flow((200, 200)) - most_flow([400 / (4 + 2 * 730 * (x + 0.5) / 8760)] * 2) for x in range(3)]
    assert study.plan.never.total_cost == pytest.approx(30 * 3.6 * 730 * sum(lost), rel=2e-3)


@pytest.mark.parametrize("objective", ["H1.supply", "E1.hot_in", "crude.outlet"])
@pytest.mark.parametrize("command", [hensoc.optimize, hensoc.design])
def test_an_objective_that_no_handle_moves_is_refused(command, objective):
    with pytest.raises(InputError, match=f"objective, {objective}"):
        command(train(None, maximize=objective))


def test_a_margin_needs_the_cost_as_objective_and_a_flow_to_weigh():
    with pytest.raises(InputError, match="it counts in the cost"):
        train({"tonne": 30}, maximize="F.inlet")
    with pytest.raises(InputError, match="a margin needs"):
        example("two-branch", streams={"feed": {"kind": "cold", "supply": 20, "mcp": 1, "margin": {"tonne": 1}}})
