import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest

from hensoc.errors import InputError
from hensoc.services.client import Client, Quality
from hensoc.v1 import models_pb2 as pb
from tests.services.running import refused
from tests.soc.handmade import HEALTHY


def test_versions_are_added_activated_rolled_back_and_recorded(client, model_file):
    assert client.add_model(model_file(0.02), comment="steeper").version == 2
    assert client.add_model(model_file(0.02)).version == 2
    assert client.evaluate(HEALTHY).version == 1
    assert client.evaluate(HEALTHY, version=2).setpoints["S.A"] == pytest.approx(0.46)
    with refused("ABORTED", "CONFLICT"):
        client.activate("balance", 2, expected_version=3)
    assert client.activate("balance", 2, "trial", expected_version=1).active
    assert client.evaluate(HEALTHY).setpoints["S.A"] == pytest.approx(0.46)
    assert client.roll_back("balance").version == client.evaluate(HEALTHY).version == 1
    with refused("FAILED_PRECONDITION", "WRONG_STATE"):
        client.roll_back("balance")
    assert [(x.version, x.active) for x in client.list_models("balance")] == [(1, True), (2, False)]
    assert [(x.actor, x.action, x.version, x.previous_version, x.comment) for x in client.list_changes()[:4]] == [
        ("anonymous", pb.ACTION_ROLL_BACK, 1, 2, ""),
        ("anonymous", pb.ACTION_ACTIVATE, 2, 1, "trial"),
        ("anonymous", pb.ACTION_ADD, 2, 1, "steeper"),
        ("command line", pb.ACTION_ACTIVATE, 1, 0, "balance-0.01.json"),
    ]
    assert client.get_model(version=2, include_file=True).file == model_file(0.02).read_bytes()


def test_a_model_tells_what_to_wire(client):
    described = client.get_model()
    assert [(x.tag, x.unit, x.has_fallback) for x in described.sensors[:2]] == [("T1", "°C", False), ("T2", "°C", True)]
    assert [(x.tag, x.low, x.high, x.max_step) for x in described.handles] == [
        (tag, 0.1, 0.9, 0.05) for tag in ("S.A", "S.B")
    ]


def test_no_call_is_dropped_or_mixed_while_versions_change(client, model_file):
    client.add_model(model_file(0.02))

    def switch():
        for _ in range(55):
            client.activate("balance", 2)
            client.roll_back("balance")

    answers = []
    with ThreadPoolExecutor(1) as pool, client.stream() as stream:
        switching = pool.submit(switch)
        while not switching.done() and len(answers) < 20_000:
            answers += [stream.step(HEALTHY, time=0), client.evaluate(HEALTHY, time=0)]
        switching.result()
    assert {(x.quality, x.version, round(x.setpoints["S.A"], 9)) for x in answers} == {
        (Quality.GOOD, 1, 0.48),
        (Quality.GOOD, 2, 0.46),
    }
    assert len(client.list_changes()) == 3 + 110  # more than one page


def test_what_is_no_model_is_not_stored(client, model_file, tmp_path):
    (tmp_path / "cut.json").write_text(model_file().read_text()[:900])
    with refused("INVALID_ARGUMENT", "INVALID_INPUT", "not a sound hensoc model"):
        client.add_model(tmp_path / "cut.json")
    assert len(client.list_models("balance")) == 1


def test_a_name_is_never_a_path(client, model_file, tmp_path):
    name = "../../x'; DROP TABLE versions; --"
    client.activate(name, client.add_model(model_file(0.02), name).version)
    assert client.evaluate(HEALTHY, name).model == name
    assert {path.parent.name for path in (tmp_path / "store").rglob("*.json")} == {"models"}
    with refused("INVALID_ARGUMENT", "INVALID_INPUT", "which model"):
        client.evaluate(HEALTHY)


def test_a_corrupt_file_is_named_and_mended_while_other_models_serve(serve, model_file, tmp_path, closing):
    first = serve(model_file(), model_file(0.02, "other"))
    stored = tmp_path / "store" / "models" / f"{first.registry.find('balance').version.sha256}.json"
    first.stop()
    stored.write_text(stored.read_text().replace("0.02", "0.03"))  # still a model, with a wrong number
    client = closing(Client(serve().address))
    with refused("DATA_LOSS", "DAMAGED", f"{stored.name} has changed"):
        client.evaluate(HEALTHY, "balance")
    assert [bool(version.fault) for version in client.list_models()] == [True, False]
    assert client.evaluate(HEALTHY, "other").quality is Quality.GOOD
    client.add_model(model_file())
    assert client.evaluate(HEALTHY, "balance").setpoints["S.A"] == pytest.approx(0.48)


def test_a_restart_with_the_same_file_undoes_no_activation(serve, model_file, closing):
    with serve(model_file()) as server, Client(server.address) as client:
        client.activate("balance", client.add_model(model_file(0.02)).version)
    with serve(model_file()) as server:
        assert server.registry.find("").version.version == 2
    assert serve(model_file(0.03)).registry.find("").version.version == 3


def test_a_store_in_use_damaged_or_from_a_later_release_is_refused(serve, tmp_path):
    with serve(), pytest.raises(InputError, match="another server uses this store"):
        serve()
    database = tmp_path / "store" / "store.sqlite"
    connection = sqlite3.connect(database)
    connection.execute("PRAGMA user_version = 99")
    connection.close()
    with pytest.raises(InputError, match="Upgrade hensoc"):
        serve()
    database.write_bytes(b"no database" * 500)
    with pytest.raises(InputError, match="damaged"):
        serve()
