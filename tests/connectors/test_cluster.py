"""A real Dask scheduler and two worker processes, on loopback."""

import socket
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from distributed import LocalCluster, Worker

from hensoc.connectors import cluster
from hensoc.connectors.dispatch import Tally
from hensoc.connectors.opening import Execution, open_connector
from hensoc.errors import InputError
from tests.connectors.plant import FAULTS
from tests.connectors.plants import plant_case, solves


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.1)


def loopback_cluster(workers, **options):
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": None}
    return LocalCluster(n_workers=workers, threads_per_worker=1, protocol="tcp://", **addresses, **options)


def test_a_cluster_gives_the_same_samples_as_local_processes(tmp_path):
    random = np.random.default_rng(1)
    inputs = {"flow": random.uniform(10, 40, 60), "S.A": random.uniform(0, 1, 60), "fault": np.zeros(60)}
    inputs["fault"][[3, 4]] = FAULTS["nan"], FAULTS["raise"]
    case = plant_case(tmp_path, options={"seconds": 0.01})
    with open_connector(case) as local:
        expected = local.evaluate(inputs)
    with loopback_cluster(2) as dask:
        execution = Execution(scheduler=dask.scheduler_address, journal=tmp_path / "journal")
        with open_connector(case, execution) as remote:
            found = remote.evaluate(inputs)
            assert remote.description == local.description
            assert remote.evaluate({"flow": []}).size == 0
            assert len({pid for pid, _ in solves(tmp_path)[60:]}) == 2
            assert not remote.evaluate({}).errors
    assert found.errors == expected.errors and sorted(found.errors) == [3, 4]
    for name, column in expected.values.items():
        np.testing.assert_array_equal(found.values[name], column)
    # What the cluster solved serves a local run.
    execution = Execution(journal=tmp_path / "journal")
    with open_connector(case, execution) as again:
        again.evaluate(inputs)
    assert (execution.tally.solved, execution.tally.replayed) == (0, 60)


def test_a_missing_scheduler_or_worker_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            open_connector(plant_case(tmp_path), Execution(scheduler=f"127.0.0.1:{silent.getsockname()[1]}"))
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 30)
    monkeypatch.setenv("HENSOC_CLUSTER_WAIT", "0.1")
    with loopback_cluster(0) as dask, pytest.raises(InputError, match="has no workers"):
        open_connector(plant_case(tmp_path), Execution(scheduler=dask.scheduler_address))


def test_when_the_last_worker_goes_it_says_so_goes_on_or_gives_up_and_keeps_its_points(tmp_path, monkeypatch):
    monkeypatch.setenv("HENSOC_CLUSTER_WAIT", "1")
    case, flows, told = plant_case(tmp_path, options={"seconds": 0.05}), np.linspace(10, 40, 30), []

    def on_solve(tally):
        if tally.solved in (3, 8):
            dask.scale(0)

    def on_wait(text):
        told.append(text)
        if len(told) == 1:
            dask.scale(1)
            dask.wait_for_workers(1)

    with loopback_cluster(1, processes=False) as dask:
        tally = Tally(on_solve=on_solve, on_wait=on_wait)
        execution = Execution(scheduler=dask.scheduler_address, journal=tmp_path / "journal", tally=tally)
        with open_connector(case, execution) as connector, pytest.raises(InputError, match=r"no workers.*waited 1 s"):
            connector.evaluate({"flow": flows})
    assert "has no workers" in told[0] and "Waiting up to 1 s" in told[0] and "is working" in told[1]
    with closing(sqlite3.connect(tmp_path / "journal")) as journal:
        assert 8 <= journal.execute("SELECT count(*) FROM points").fetchone()[0] == tally.solved < 30


@pytest.mark.parametrize(("package", "named"), [("hensoc", "hensoc 0.0.1"), ("python", "Python 0.0,")])
def test_a_worker_of_another_version_is_named(tmp_path, monkeypatch, caplog, package, named):
    def older(self, packages=None, own=Worker.versions):
        found = own(self, packages=packages)
        return found | {"packages": found["packages"] | {package: "0.0.1"}}

    monkeypatch.setattr(Worker, "versions", older)
    monkeypatch.setenv("HENSOC_CLUSTER_WAIT", "0.1")
    with loopback_cluster(1, processes=False) as dask, pytest.raises(InputError, match=f"the worker .* has {named}"):
        open_connector(plant_case(tmp_path), Execution(scheduler=dask.scheduler_address))
    assert "Waiting up to" in caplog.text
