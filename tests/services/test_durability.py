"""A real server process that is killed, stopped or out of disk space."""

import json
import sys
import threading
from pathlib import Path

import psutil
import pytest

from hensoc.case.loading import case_from_data, write_case
from hensoc.services.client import Client, ServiceError
from hensoc.services.settings import Permits
from hensoc.soc.law.model import Model
from hensoc.v1 import campaigns_pb2 as pb
from tests.services.running import PLUG_IN, refused, wait_until
from tests.soc.handmade import HEALTHY

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and resource limits")


def test_after_sigkill_in_a_campaign_and_in_an_activation_nothing_acknowledged_is_lost(launch, model_file):
    first = launch(model_file())
    campaign = first.client.start_campaign("two-branch", samples=1000)
    waiting = first.client.start_campaign("crude-preheat")
    added, activated = {}, [1]

    def change_models():
        with pytest.raises(ServiceError):
            for number in range(2, 2000):
                version = first.client.add_model(file := model_file(0.01 + number * 1e-6)).version
                added[version] = file.read_bytes()
                activated.append(first.client.activate("balance", version).version)

    changing = threading.Thread(target=change_models)
    changing.start()
    wait_until(lambda: len(activated) > 3)
    next(x for x in first.client.watch_campaign(campaign.id, 300) if x.attempts and x.message != "Starting.")
    workers = psutil.Process(first.process.pid).children(recursive=True)
    assert changing.is_alive()
    first.kill()
    changing.join()
    wait_until(lambda: not any(x.is_running() and x.status() != psutil.STATUS_ZOMBIE for x in workers), 30)

    client = launch(model_file()).client
    assert client.cancel_campaign(waiting.id).attempts == 0
    assert client.evaluate(HEALTHY).version in (activated[-1], activated[-1] + 1)
    assert all(client.get_model("balance", x, include_file=True).file == content for x, content in added.items())
    *_, ended = client.watch_campaign(campaign.id, 300)
    assert (ended.state, ended.attempts, ended.version) == (pb.CAMPAIGN_STATE_SUCCEEDED, 2, 1), ended.message
    model = Model.from_json(client.get_model("two-branch", 1, include_file=True).file.decode())
    assert model.validation.mean_loss == ended.mean_loss < 0.01
    assert "two-branch: controlled variables" in client.get_report(campaign.id)


def test_a_full_disk_refuses_changes_while_control_goes_on_and_sigterm_stops_cleanly(launch, model_file):
    server = launch(model_file())
    client, process = server.client, psutil.Process(server.process.pid)
    client.add_model(model_file(0.02))
    unlimited = process.rlimit(psutil.RLIMIT_FSIZE)
    process.rlimit(psutil.RLIMIT_FSIZE, (0, unlimited[1]))  # from now on no file can take a byte
    with refused("RESOURCE_EXHAUSTED", "DISK_FULL", "disk is full"):
        client.add_model(model_file(0.03))
    with pytest.raises(ServiceError, match=r"disk.*full"):
        client.activate("balance", 2)
    assert (client.evaluate(HEALTHY).version, len(client.list_models("balance"))) == (1, 2)
    process.rlimit(psutil.RLIMIT_FSIZE, unlimited)
    client.activate("balance", client.add_model(model_file(0.03)).version)

    with client.stream() as stream:
        assert stream.step(HEALTHY).version == 3
        server.process.terminate()
        log = server.process.communicate(timeout=60)[1]
        with pytest.raises(ServiceError):
            stream.step(HEALTHY)
    events = [json.loads(line)["event"] for line in log.splitlines()]
    assert server.process.returncode == 0 and "call_refused" in events and events[-2:] == ["stopping", "stopped"]


def test_a_campaign_that_is_stopped_does_not_solve_a_slow_simulators_points_again(serve, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    log, permits = tmp_path / "solves.log", Permits([PLUG_IN])
    simulator = {"connector": PLUG_IN, "options": {"log": str(log), "seconds": 0.02}}
    tables = {"disturbances": {"flow": [12, 40]}, "measurements": {"first": {}, "second": {}}}
    write_case(
        case_from_data({"format": 1, "maximize": "mixed", "simulator": simulator, **tables}), tmp_path / "slow.toml"
    )

    def solved():
        return [line.split(" ", 1) for line in log.read_text().splitlines()] if log.exists() else []

    with serve(permits=permits) as server, Client(server.address) as client:
        campaign = client.start_campaign(tmp_path / "slow.toml", method="gradient-linear", samples=300, budget=150)
        wait_until(lambda: len(solved()) >= 10)
    with Client(serve(permits=permits).address) as client:
        *_, ended = client.watch_campaign(campaign.id, 300)
    assert (ended.state, ended.attempts) == (pb.CAMPAIGN_STATE_SUCCEEDED, 2), ended.message
    processes, points = zip(*solved(), strict=True)
    # A worker is handed two points at a time, so one may be solved but not stored while the next is under way.
    assert len(set(processes)) == 2 and len(points) <= len(set(points)) + 2
