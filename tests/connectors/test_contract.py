"""One suite for every connector. All three simulate the same network, for which DWSIM's results are stored."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.tespy_campaign import losses_on_the_twin
from hensoc.case.loading import load_case
from hensoc.connectors.base import Batch, Connector
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.connectors.contract import check_contract
from hensoc.connectors.opening import open_connector
from hensoc.errors import InputError
from hensoc.soc.design.campaign import design
from hensoc.soc.design.problem import ControlProblem
from tests.connectors.flowsheets import stored_points
from tests.random_networks import random_case


def failures(connector):
    return {check.name: check.detail for check in check_contract(connector) if not check.ok}


@pytest.mark.parametrize("simulator", ["water-branches", "tespy-branches", "dwsim"])
def test_a_connector_keeps_the_contract_and_matches_the_points_that_dwsim_solved(simulator, request):
    if simulator == "dwsim":
        request.getfixturevalue("dwsim")
        simulator = request.getfixturevalue("two_branch")
    inputs, stored = stored_points()
    with open_connector(load_case(simulator)) as connector:
        assert failures(connector) == {}
        batch = connector.evaluate(inputs)
        problem, feed = ControlProblem(connector), {"feed.mass_flow": np.array([10.0])}
        slope = problem.gradients(np.array([[0.4, 0.6]]), feed)[0, 0, 0]
    assert batch.size == 54 and not batch.errors
    for name, expected in stored.items():
        assert batch.values[name] == pytest.approx(expected, rel=3e-3), name
    # Finite differences must see through the simulator's own convergence error.
    exact = ControlProblem(BuiltinConnector(load_case("water-branches"))).gradients(np.array([[0.4, 0.6]]), feed)[
        0, 0, 0
    ]
    assert slope == pytest.approx(exact, rel=0.03)


def test_a_campaign_on_tespy_loses_under_a_fifth_of_what_a_constant_split_does():
    with open_connector(load_case("tespy-branches")) as connector:
        result = design(connector, method="gradient-linear", budget=120, samples=1000, fallbacks=False)
    law, constant = losses_on_the_twin(result, 200)
    assert 0 <= law < constant / 5
    assert result.chosen.performance.mean_loss < result.candidates["constant"].performance.mean_loss / 5


@pytest.mark.parametrize("source", ["three-stream", "power-plant", "crude-preheat", 1, 2, 3])
def test_the_built_in_simulator_keeps_the_contract_with_targets_bypasses_and_loops(source):
    assert failures(BuiltinConnector(load_case(source) if isinstance(source, str) else random_case(source))) == {}


class Faulty(Connector):
    def __init__(self, fault):
        self.sound = BuiltinConnector(load_case("three-stream"))
        self.fault, self.description, self.calls = fault, self.sound.description, 0
        if fault == "unknown objective":
            self.description = replace(self.description, objective="profit")

    def evaluate(self, inputs):
        self.calls += 1
        try:
            batch = self.sound.evaluate(inputs)
        except InputError:
            if self.fault != "ignores unknown names":
                raise
            batch = self.sound.evaluate({})
        values, errors = batch.values, batch.errors
        outputs = [name for name, variable in self.description.variables.items() if variable.role == "output"]
        match self.fault:
            case "forgets an output":
                del values["cost"]
            case "changes an input":
                values["H1.supply"] = values["H1.supply"] + 1
            case "drifts":
                values["cost"] += self.calls
            case "fails the batch" if errors:
                errors = dict.fromkeys(range(batch.size), "failed")
            case "keeps old values":
                values["cost"] = np.nan_to_num(values["cost"], nan=145.0)
            case "stale":
                values |= {name: values[name] * 0 + self.sound.evaluate({}).values[name] for name in outputs}
            case "needs a point" if not batch.size:
                raise IndexError
            case "misses a target":
                values["C1.outlet"] -= 1
        return Batch(values, errors)


@pytest.mark.parametrize(
    ("fault", "check"),
    [
        ("unknown objective", "the description is consistent"),
        ("forgets an output", "the nominal point solves"),
        ("changes an input", "a batch solves and returns its inputs"),
        ("drifts", "results do not depend on order or batch"),
        ("fails the batch", "an impossible point fails alone"),
        ("keeps old values", "an impossible point fails alone"),
        ("ignores unknown names", "only inputs can be set"),
        ("needs a point", "an empty batch is empty"),
        ("stale", "the results follow the inputs"),
        ("misses a target", "held targets are met, or their holders saturated"),
    ],
)
def test_each_check_catches_its_fault(fault, check):
    assert check in failures(Faulty(fault))
