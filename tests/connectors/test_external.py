"""What a case adds to a plug-in: cost, held targets, limits and sensors."""

import numpy as np
import pytest

from hensoc.case.loading import load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.connectors.contract import check_contract
from hensoc.connectors.dispatch import Tally
from hensoc.connectors.holding import Holding
from hensoc.connectors.opening import Execution, open_connector
from hensoc.errors import InputError
from tests.connectors import plant
from tests.connectors.plant import outlets
from tests.connectors.plants import plant_case
from tests.random_networks import random_case

TARGETS = {"trimmed": {"value": "383.15 K", "held_by": "trim"}, "cooled": {"value": 60, "held_by": "cooling"}}


def valves(simulator, **tables):
    return open_connector(plant_case(None, simulator, {"valves": True}, **tables))


@pytest.mark.parametrize("most", [1.0, 0.5])
def test_coupled_holders_settle_where_the_closed_form_says_or_saturate(most):
    random = np.random.default_rng(0)
    flow, share = random.uniform(4, 45, 300), random.uniform(0.05, 0.95, 300)
    connector = valves({"targets": TARGETS, "cost": {"trim": 7, "cooling": 2}}, limits={"trim": {"max": most}})
    batch = connector.evaluate({"flow": flow, "S.A": share})

    mixed = np.array([outlets(*point)["mixed"] for point in zip(share, flow, strict=True)])
    trim = np.clip((np.maximum(110 - mixed, 0) * flow / 800) ** 2 - 0.05, 0, most)
    cooling = np.clip(np.sqrt((mixed + 800 * np.sqrt(trim + 0.05) / flow - 60) / 90), 0, 1)
    assert (trim == 0).any() and (trim == most).any() and (cooling == 1).any()
    assert not batch.errors
    assert batch.values["trim"] == pytest.approx(trim, abs=1e-6)
    assert batch.values["cost"] == pytest.approx(7 * trim + 2 * cooling, abs=1e-5)
    assert [(target.holder, target.direction) for target in connector.description.targets] == [
        ("trim", 1),
        ("cooling", -1),
    ]
    assert all(check.ok for check in check_contract(connector))


@pytest.mark.parametrize("source", ["three-stream", "power-plant", 0, 1])
def test_a_network_held_as_a_black_box_ends_where_the_built_in_holders_do(source):
    network = BuiltinConnector(load_case(source) if isinstance(source, str) else random_case(source))
    about, random = network.description, np.random.default_rng(0)
    inputs = {name: random.uniform(*ends, 40) for name, ends in about.disturbances.items()}
    holding = Holding(network, about, [target for target in about.targets if target.holder], Tally())
    found, exact = holding.evaluate(inputs), network.evaluate(inputs)
    for target in holding.targets:
        assert found.values[target.variable] == pytest.approx(exact.values[target.variable], abs=1e-5)


def test_a_target_that_the_simulator_jumps_over_is_a_reported_failure(monkeypatch):
    smooth = plant.outlets
    monkeypatch.setattr(plant, "outlets", lambda *point: {k: round(v / 2) * 2 for k, v in smooth(*point).items()})
    execution, targets = Execution(), {"cooled": {"value": 61, "held_by": "cooling"}}
    batch = open_connector(plant_case(None, {"targets": targets}, {"valves": True}), execution).evaluate({"flow": 25})
    assert "cooled did not settle" in batch.errors[0]
    assert np.isnan([batch.values["cooled"], batch.values["cooling"]]).all()
    assert [failure.inputs["flow"] for failure in execution.tally.failures] == [25]


def test_a_holder_that_is_set_stops_holding():
    values = valves({"targets": TARGETS}).evaluate({"trim": 0.95}).values
    assert values["trimmed"] == pytest.approx(outlets(0.5, 20, 0.95)["trimmed"])
    assert values["cooled"] == pytest.approx(60)


def test_the_case_overrides_the_objective_and_the_default_sensors():
    own = open_connector(plant_case()).description
    assert (own.objective, own.maximize) == ("mixed", True)
    assert {sensor.name: sensor.noise for sensor in own.sensors}.items() >= {("first", 0.2), ("S.A", 0.0)}
    stated = open_connector(plant_case(minimize="first", measurements={"TI-1": {"of": "second"}})).description
    assert (stated.objective, stated.maximize) == ("first", False)
    assert [(sensor.name, sensor.variable) for sensor in stated.sensors] == [("TI-1", "second")]


def test_a_unit_that_cannot_be_checked_is_refused():
    with pytest.raises(InputError, match=r"limits.*write a plain number"):
        plant_case(limits={"flow": {"max": "50 %"}})


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        ({"cost": {"trimm": 1}}, "simulator.cost.trimm: there is no variable"),
        ({"targets": {"flow": {"value": 1}}}, "only what the simulator computes"),
        ({"targets": {"mixed": {"value": 90, "held_by": "S.A"}}}, "in no split and holds nothing else: cooling, trim"),
        ({"targets": {"mixed": {"value": 90, "held_by": "trim"}}}, "trim cannot hold mixed"),
        ({"targets": {"mixed": {"value": "3 kg"}}}, "cannot be converted to °C"),
        ({"connector": "builtin"}, "is for an external simulator"),
        ({"connector": "dwsim"}, "always runs in workers"),
    ],
)
def test_mistakes_name_their_place(simulator, message):
    with pytest.raises(InputError, match=message):
        valves(simulator)
