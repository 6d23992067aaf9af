"""The store's checks, its lock, and the ways out of a bad model."""

import sqlite3
import sys
from contextlib import closing as closed
from dataclasses import replace

import grpc
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from hensoc.errors import InputError
from hensoc.services.client import Client, ServiceError
from hensoc.services.same_plant import plant_difference
from hensoc.v1 import models_pb2 as pb
from tests.services.running import refused
from tests.soc.handmade import HEALTHY, balance_model, random_model


def health(address):
    """Whether the server as a whole, and its control calls, are serving."""
    with grpc.insecure_channel(address) as channel:
        check = health_pb2_grpc.HealthStub(channel).Check
        replies = [check(health_pb2.HealthCheckRequest(service=name)) for name in ("", "hensoc.v1.ControlService")]
    return [reply.status == health_pb2.HealthCheckResponse.SERVING for reply in replies]


def run_sql(statement):
    def damage(file):
        with closed(sqlite3.connect(file, isolation_level=None)) as connection:
            connection.execute(statement)

    return damage


def blank_a_page(file):
    """The page of the changes, which a start does not otherwise read."""
    with closed(sqlite3.connect(file)) as connection:
        ((page,),) = connection.execute("SELECT rootpage FROM sqlite_master WHERE name = 'changes'")
        ((size,),) = connection.execute("PRAGMA page_size")
    content = bytearray(file.read_bytes())
    content[(page - 1) * size : page * size] = bytes(size)
    file.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda file: file.write_bytes(b""), "empty or missing, but the folder holds models"),
        (lambda file: file.unlink(), "empty or missing, but the folder holds models"),
        (lambda file: file.write_bytes(file.read_bytes()[:9000]), "damaged"),
        (blank_a_page, "damaged"),
        (run_sql("DROP TABLE given"), "lacks the table 'given'"),
        (run_sql("DELETE FROM versions"), "a version of model 'balance' is missing"),
    ],
)
def test_a_damaged_store_is_refused_at_every_start_and_keeps_its_models(damage, words, serve, model_file, tmp_path):
    serve(model_file()).stop()
    damage(tmp_path / "store" / "store.sqlite")
    for models in ([], [model_file()]):
        with pytest.raises(InputError, match=words):
            serve(*models)
    assert len(list((tmp_path / "store" / "models").iterdir())) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="an open file cannot be removed there")
def test_removing_the_lock_admits_no_second_server(serve, tmp_path):
    with serve():
        (tmp_path / "store" / "lock").unlink()
        with pytest.raises(InputError, match="another server uses this store"):
            serve()
    serve()


def test_a_deactivated_model_answers_nothing_until_that_is_rolled_back(serve, model_file):
    with serve(model_file()) as server, Client(server.address) as client:
        with refused("ABORTED", "CONFLICT"):
            client.deactivate("balance", expected_version=2)
        with client.stream() as stream:
            stream.step(HEALTHY)
            assert not client.deactivate("balance", "turnaround").active
            with refused("FAILED_PRECONDITION", "WRONG_STATE", "no active version"):
                stream.step(HEALTHY)
        client.deactivate("balance")  # a retry changes nothing
    with serve(model_file()) as server, Client(server.address) as client:
        with refused("FAILED_PRECONDITION", "WRONG_STATE"):
            client.evaluate(HEALTHY)
        assert client.roll_back("balance").version == client.evaluate(HEALTHY).version == 1
        assert [(x.action, x.version, x.previous_version) for x in client.list_changes()[:2]] == [
            (pb.ACTION_ROLL_BACK, 1, 0),
            (pb.ACTION_DEACTIVATE, 0, 1),
        ]
        client.deactivate("balance")
        client.activate("balance", 1)
        with refused("FAILED_PRECONDITION", "WRONG_STATE", "was inactive before"):
            client.roll_back("balance")


def test_health_says_when_nothing_can_be_evaluated(serve, model_file, tmp_path):
    with serve() as server, Client(server.address) as client:
        assert health(server.address) == [True, False]
        client.activate("balance", client.add_model(model_file()).version)
        assert health(server.address) == [True, True]
        client.deactivate("balance")
        assert health(server.address) == [False, False]
        client.roll_back("balance")
    next((tmp_path / "store" / "models").iterdir()).write_text("{}")
    with serve() as server, Client(server.address) as client:
        assert health(server.address) == [False, False]
        client.add_model(model_file())
        assert health(server.address) == [True, True]


def test_another_plants_model_cannot_take_a_name(serve, model_file, tmp_path):
    replace(random_model(1), name="balance").save(other := tmp_path / "other.json")
    with serve(model_file()) as server, Client(server.address) as client:
        with refused("FAILED_PRECONDITION", "WRONG_STATE", "belongs to another plant.*not S.A, S.B"):
            client.add_model(other)
        assert len(client.list_models("balance")) == client.add_model(other, "its own").version == 1
    with pytest.raises(InputError, match=r"other\.json: The name 'balance' belongs to another plant"):
        serve(other)


def test_plants_with_the_same_handles_are_told_apart_by_their_equipment():
    def with_exchangers(*names):
        return replace(balance_model(), case="".join(f"[exchangers.{name}]\n" for name in names))

    plant = with_exchangers("E1", "E2", "E3")
    assert not plant_difference(plant, with_exchangers("E1", "E2", "E3", "E4"))
    assert not plant_difference(plant, balance_model(0.02))
    assert "are E1, X2, X3, not E1, E2, E3" in plant_difference(plant, with_exchangers("E1", "X2", "X3"))


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits")
def test_roll_back_and_deactivation_work_on_a_full_disk_and_outlast_a_crash(launch, serve, model_file, closing):
    server = launch(model_file(), model_file(0.02, "other"))
    client, process = server.client, psutil.Process(server.process.pid)
    for gain in (0.02, 0.03):
        client.activate("balance", client.add_model(model_file(gain)).version)
    process.rlimit(psutil.RLIMIT_FSIZE, (0, process.rlimit(psutil.RLIMIT_FSIZE)[1]))  # no file can take a byte
    assert client.roll_back("balance").version == client.evaluate(HEALTHY, "balance").version == 2
    client.deactivate("other")
    assert client.roll_back("balance", expected_version=2).version == 1
    with pytest.raises(ServiceError, match=r"disk.*full"):
        client.activate("balance", 3)
    server.kill()

    client = closing(Client(serve().address))
    assert [(x.model, x.version, x.active) for x in client.list_models()] == [("balance", 1, True), ("other", 1, False)]
    assert [(x.actor, x.action, x.model, x.previous_version) for x in client.list_changes()[:3]] == [
        ("anonymous", pb.ACTION_ROLL_BACK, "balance", 2),
        ("anonymous", pb.ACTION_DEACTIVATE, "other", 1),
        ("anonymous", pb.ACTION_ROLL_BACK, "balance", 3),
    ]
