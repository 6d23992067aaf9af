import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy.optimize import minimize_scalar

from hensoc.case.loading import case_data, case_from_data, load_case, write_case
from hensoc.connectors.opening import open_connector
from hensoc.services.client import Client
from hensoc.services.server import Server
from hensoc.services.settings import Permits, Settings
from hensoc.soc.design.campaign import design
from tests.connectors.plant import FAULTS, outlets
from tests.services.running import PLUG_IN, refused, wait_until


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    settings = Settings(tmp_path_factory.mktemp("store"), permits=Permits([PLUG_IN]), normal_priority=True)
    with pytest.MonkeyPatch.context() as patch, Server(settings) as server:
        patch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
        yield server


@pytest.fixture
def client(server, closing):
    return closing(Client(server.address))


def two_branch_outlet(share, hot_supply=120.0):
    """The example, from the textbook's counterflow effectiveness."""

    def duty(cold, hot, ua, inlet):
        least, ratio = min(cold, hot), min(cold, hot) / max(cold, hot)
        decay = math.exp(-ua / least * (1 - ratio))
        return (1 - decay) / (1 - ratio * decay) * least * (inlet - 60)

    return 60 + (duty(100 * share, 30, 50, hot_supply) + duty(100 * (1 - share), 50, 80, 140)) / 100


def test_points_are_solved_and_one_that_fails_fails_alone(client):
    values, errors = client.simulate("two-branch", {"S.A": [0.2, 1.5, 0.6]})
    np.testing.assert_allclose(values["feed.outlet"], [two_branch_outlet(0.2), np.nan, two_branch_outlet(0.6)])
    assert list(errors) == [1] and "S.A is 1.5" in errors[1]


def test_each_point_gets_its_optimum(client):
    values, optima = client.optimize("two-branch", {"H1.supply": [110, 135, -400]})
    for point, supply in enumerate((110, 135)):
        best = minimize_scalar(lambda x, supply=supply: -two_branch_outlet(x, supply), bounds=(0.01, 0.49))
        assert (values["S.A"][point], values["feed.outlet"][point]) == pytest.approx((best.x, -best.fun), abs=1e-4)
    assert [(x.feasible, bool(x.error)) for x in optima] == [(True, False), (True, False), (False, True)]
    assert math.isnan(values["S.A"][2])
    assert "E1.bypass min" in client.optimize("three-stream")[1][0].active_constraints


def test_faulty_requests_are_refused(client):
    with refused("INVALID_ARGUMENT", "INVALID_INPUT", "no variable 'H1.suply'"):
        client.optimize("two-branch", {"H1.suply": 1})
    with refused("NOT_FOUND", "NOT_FOUND", "Did you mean 'two-branch'"):
        client.describe("two-brunch")
    with refused("RESOURCE_EXHAUSTED", "OVER_LIMIT"):
        client.simulate("two-branch", {"S.A": np.zeros(100_001)})
    with refused("RESOURCE_EXHAUSTED", "OVER_LIMIT"):
        client.optimize("two-branch", {"H1.supply": np.zeros(10_001)})


def test_a_campaign_through_the_remote_connector_designs_the_local_model(server):
    local = load_case("three-stream")
    remote = case_from_data(case_data(local) | {"simulator": {"remote": server.address}})
    with open_connector(local) as near, open_connector(remote) as far:
        assert replace(far.description, case_hash="") == replace(near.description, case_hash="")
        here, there = (design(x, method="gradient-linear", samples=300, fallbacks=False).model for x in (near, far))
    np.testing.assert_allclose(there.law.gradient.linear, here.law.gradient.linear, rtol=1e-9, atol=1e-12)


def plug_in_case(**table):
    return case_from_data({"format": 1, "maximize": "mixed", "simulator": {"connector": PLUG_IN, **table}})


def test_the_remote_connector_runs_an_external_simulator(server):
    with open_connector(plug_in_case(remote=server.address)) as connector:
        batch = connector.evaluate({"flow": np.linspace(10, 40, 40), "fault": [0] * 39 + [FAULTS["raise"]]})
    assert batch.values["mixed"][:39] == pytest.approx([outlets(0.5, x)["mixed"] for x in np.linspace(10, 40, 40)[:39]])
    assert list(batch.errors) == [39] and "no convergence" in batch.errors[39]


def test_a_deadline_stops_the_simulator(server, client, closing, tmp_path):
    log, case = tmp_path / "solves.log", tmp_path / "case.toml"
    write_case(plug_in_case(options={"log": str(log), "seconds": 60}), case)
    client.describe(case)
    with refused("DEADLINE_EXCEEDED", ""):
        closing(Client(server.address, timeout=2)).simulate(case)
    solver = int(wait_until(log.read_text).split()[0])

    def has_ended():
        try:
            return psutil.Process(solver).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_ended, 30)
