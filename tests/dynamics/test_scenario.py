import numpy as np
import pytest

from hensoc.connectors.builtin import BuiltinConnector
from hensoc.dynamics.scenario import load_scenario, scenario_text
from hensoc.dynamics.timeline import lay_out
from hensoc.errors import InputError
from tests.dynamics.plants import changed, scenario

PERIODS = {"summer": {"set": {"C2.supply": 30}}, "winter": {"set": {"H1.mcp": 1.2}}}


def laid(events):
    description = BuiltinConnector(changed("three-stream", periods=PERIODS)).description
    return lay_out(events, description, 1.0, {"TI-1": "E1.hot_out"})


def test_steps_ramps_and_periods_in_any_order_and_unit(tmp_path):
    path = tmp_path / "scenario.toml"
    path.write_text("""
format = 1
duration = "1 min"
start = { H1.supply = "392 degF" }
events = [
  { at = 30, scale = { "E1.ua" = 0.5 } },
  { at = 10, set = { H1.supply = 180, "E1.ua" = 1.523 }, over = 40 },
  { at = 20, period = "summer" },
  { at = 40, period = "winter", over = 10 },
]
""")
    events = load_scenario(path)
    values = laid(events).at(np.array([10, 20, 30, 31, 45, 60]))
    assert values["H1.supply"] == pytest.approx([200, 195, 190, 189.5, 182.5, 180])
    assert values["E1.ua"] == pytest.approx([0.523, 0.773, 1.023, 0.5115, 0.5115, 0.5115])
    assert values["C2.supply"] == pytest.approx([20, 20, 30, 30, 25, 20])
    assert values["H1.mcp"] == pytest.approx([1, 1, 1, 1, 1.1, 1.2])
    path.write_text(scenario_text(events))
    assert load_scenario(path) == events


def test_two_changes_of_one_input_at_one_time_are_refused():
    events = scenario(60, {"at": 10, "scale": {"E1.ua": 2}}, {"at": 10, "scale": {"E1.ua": 3}})
    with pytest.raises(InputError, match=r"events\[1\]: E1.ua is changed twice"):
        laid(events)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"set": {"H1.suply": 1}}, r"events\[0\].set.\"H1.suply\": there is no variable"),
        ({"set": {"H1.outlet": 1}}, "is computed"),
        ({"set": {"E1.bypass": 0.5}}, "is a handle"),
        ({"set": {"H1.mcp": -1}}, "outside its range"),
        ({"set": {"H1.mcp": "3 degC"}}, "cannot be converted"),
        ({"set": {"H1.mcp": True}}, "must be a number"),
        ({"set": {"H1.mcp": float("nan")}}, "finite"),
        ({"scale": {"H1.supply": 1.1}}, "a factor on a temperature"),
        ({"scale": {"nothing": 1.1}}, "there is no variable"),
        ({"period": "sumer"}, "Did you mean 'summer'"),
        ({"sensor": "TI-2"}, "Did you mean 'TI-1'"),
        ({"sensor": "TI-1", "fault": "offset"}, "go together"),
        ({"sensor": "TI-1", "over": 5}, "Did you mean lasts"),
        ({"sensor": "TI-1", "disconnect": True}, "one thing"),
        ({}, "one thing"),
        ({"set": {"H1.mcp": 1}, "lasts": 5}, "add another event"),
        ({"disconect": True}, "Did you mean 'disconnect'"),
        ({"at": "2 min", "disconnect": True}, "not before the end"),
    ],
)
def test_a_faulty_event_is_refused_with_its_place(event, message):
    with pytest.raises(InputError, match=message):
        laid(scenario(60, {"at": 10} | event))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"format": 2}, "upgrade hensoc"),
        ({"duration": "1 year"}, "the limit is 200,000"),
        ({"start": {"heater.duty": 5}}, "Only a free one"),
    ],
)
def test_a_faulty_scenario_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        laid(scenario(**{"duration": 60} | keys))
