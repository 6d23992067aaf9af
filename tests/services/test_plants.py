"""What the server remembers of a plant, and for how long."""

import json
import sqlite3
from contextlib import closing as closed

import pytest

from hensoc.services.client import Client, Quality, Reason
from hensoc.soc.law.controller import Controller
from tests.services.running import refused
from tests.soc.handmade import HEALTHY, balance_model

MIDNIGHT = 1_772_323_200  # 2026-03-01


class FrozenPlant:
    """Its valves follow every answer that is to be applied, and its temperatures never change."""

    def __init__(self):
        self.readings, self.time = HEALTHY | {"T1": 110.0, "T3": 105.0}, MIDNIGHT

    def step(self, answer_to, **names):
        self.time += 300
        answer = answer_to(self.readings, time=self.time, **names)
        self.readings = self.readings | (answer.setpoints if answer.apply else {})
        return answer

    def run_until_stopped(self, answer_to, **names):
        assert any(self.step(answer_to, **names).reason is Reason.NO_RESPONSE for _ in range(8))


def test_a_restart_after_every_call_changes_no_answer(serve, model_file):
    served, alone, controller = FrozenPlant(), FrozenPlant(), Controller(balance_model())
    reasons = []
    for _ in range(6):
        with serve(model_file()) as server, Client(server.address) as client:
            answer, expected = served.step(client.evaluate), alone.step(controller.step)
        assert (answer.apply, answer.hold, answer.setpoints) == (expected.apply, expected.hold, expected.setpoints)
        reasons.append(answer.reason)
    assert reasons[0] is Reason.NONE and reasons[-1] is Reason.NO_RESPONSE


def test_a_stop_outlasts_a_crash_until_someone_resumes_that_plant(launch, serve, model_file, closing, cli):
    process, plant = launch(model_file()), FrozenPlant()
    plant.run_until_stopped(process.client.evaluate, plant="north")
    process.kill()

    server = serve()
    client, address = closing(Client(server.address)), ("--server", server.address)
    assert "balance (north): Stopped" in cli("status", *address).out
    assert FrozenPlant().step(client.evaluate, plant="south").apply
    assert "Say which" in cli("plant", "resume", *address).err
    assert not client.resume_plant(plant="south")
    assert plant.step(client.evaluate, plant="north").reason is Reason.NO_RESPONSE
    assert cli("plant", "resume", "--plant", "north", *address, "--json").json["was_stopped"]
    assert plant.step(client.evaluate, plant="north").apply


def test_a_forgotten_plant_stays_forgotten_and_keeps_its_record(serve, model_file, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("hensoc.services.limits.PLANTS", 2)
    with serve(model_file()) as server, Client(server.address) as client:
        for name in ("", "trial"):
            client.evaluate(HEALTHY, plant=name)
        with refused("RESOURCE_EXHAUSTED", "OVER_LIMIT", "2 plants"):
            client.evaluate(HEALTHY, plant="third")
        with refused("INVALID_ARGUMENT", "INVALID_INPUT"):
            client.evaluate(HEALTHY, plant="two\nlines")
        with refused("NOT_FOUND", "NOT_FOUND", r"It knows: balance, balance \(trial\)"):
            client.forget_plant("balance", "trail")
        assert cli("plant", "forget", "balance", "--plant", "trial", "--server", server.address).status == 0
    with serve() as server, Client(server.address) as client:
        assert [x.plant for x in client.get_status().plants] == [""]
        client.export_record(tmp_path / "trial.csv", plant="trial")
    assert len((tmp_path / "trial.csv").read_text(encoding="utf-8").splitlines()) == 2


def test_unusable_trust_is_reported_and_stops_no_server(serve, model_file, tmp_path, caplog):
    with serve(model_file()) as server, Client(server.address) as client:
        client.evaluate(HEALTHY)
    with closed(sqlite3.connect(tmp_path / "store" / "store.sqlite", isolation_level=None)) as connection:
        connection.execute("UPDATE plants SET trust = ?", [json.dumps({"format": 1})])
    with serve() as server, Client(server.address) as client:
        assert client.evaluate(HEALTHY).apply and "trust_lost" in caplog.messages


@pytest.mark.parametrize("share", [0.61, 0.39])
def test_shares_that_do_not_add_up_are_not_good(client, share):
    answer = client.evaluate(HEALTHY | {"S.B": share})
    assert answer.quality is not Quality.GOOD and not answer.apply and f"add up to {0.5 + share:g}" in answer.message
