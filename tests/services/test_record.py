"""The record of live instants, a plant's status, and the commands that show them."""

import csv
import math
import os
import sqlite3
import sys
from contextlib import closing as closed

import numpy as np
import psutil
import pytest
from prometheus_client import generate_latest

from hensoc.services.client import Client, Quality, Reading
from hensoc.services.record.entries import PlantName
from hensoc.services.record.reader import Period
from hensoc.services.settings import Retention
from tests.services.running import refused, wait_until
from tests.soc.handmade import HEALTHY

MIDNIGHT = 1_772_323_200  # 2026-03-01
BALANCE = PlantName("balance", "")


def noisy(number):
    return HEALTHY | {tag: HEALTHY[tag] + 0.001 * (number % 100) for tag in ("T1", "T2", "T3")}


def exported(client, tmp_path, **period):
    client.export_record(file := tmp_path / "record.csv", **period)
    with file.open(encoding="utf-8-sig", newline="") as table:
        return list(csv.DictReader(table))


def test_a_period_exports_as_a_table_that_evaluate_replays(serve, model_file, closing, cli, tmp_path):
    server = serve(model_file())
    client = closing(Client(server.address))
    changes = [{}, {"T2": Reading(99.5, Quality.BAD)}, {"T1": None}, {"T2": -9999.0}, {"S.B": None}, {"T3": math.nan}]
    answers = []
    for minute, change in enumerate([{}, *changes, {}]):
        answers.append(client.evaluate(noisy(minute) | change, time=MIDNIGHT + 60 * minute))
        client.report_cycle("on", {"S.A": 0.49, "S.B": 0.51} if minute == 1 else None)
    client.evaluate(HEALTHY, time=MIDNIGHT + 70, version=1)  # tried aside, so no instant of the plant
    client.evaluate_batch({tag: [value] for tag, value in HEALTHY.items()}, times=[MIDNIGHT + 80])

    file, period = tmp_path / "night.csv", ("--from", "2026-03-01T01:01+01:00", "--to", "2026-03-01 00:07")
    assert cli("record", file, *period, "--server", server.address, "--json").json["instants"] == 6
    first, bad, *_ = rows = list(csv.DictReader(file.read_text(encoding="utf-8-sig").splitlines()))
    assert (first["time"], first["T1 [°C]"], first["model version"]) == ("2026-03-01T00:01:00.000Z", "104.001", "1")
    assert (first["gateway mode"], first["applied S.A"], bad["applied S.A"]) == ("on", "0.49", "")
    assert bad["T2 [°C]"] == "Bad: bad_quality at 99.5"
    replayed = cli("evaluate", model_file(), file, "--json").json["rows"]
    for row, again, answer in zip(rows, replayed, answers[1:-1], strict=True):
        assert row["answer"] == again["status"] == str(answer.quality)
        assert again["setpoints"] == pytest.approx(answer.setpoints, abs=1e-12)
        assert row["setpoint S.A"] == (repr(answer.setpoints["S.A"]) if answer.setpoints else "")

    nothing = cli("record", file, "--from", "2027-01-01", "--server", server.address)
    assert nothing.status == 2 and "runs from 2026-03-01T00:00:00.000Z to 2026-03-01T00:07" in nothing.err
    assert "night" in cli("record", file, "--from", "night").err
    assert len(file.read_text(encoding="utf-8").splitlines()) == 7


def test_an_export_has_each_instant_once_though_the_clock_stands_or_is_absurd(client, tmp_path, monkeypatch):
    monkeypatch.setattr("hensoc.services.record.reader._PIECE", 50)
    with client.stream() as stream:
        for number in range(105):
            stream.step(noisy(number) | {"T3": 102 + 1e-6 * number}, MIDNIGHT)
        stream.step(HEALTHY, -62_135_596_800)
    first, *rows = exported(client, tmp_path)
    assert first["time"] == "0001-01-01T00:00:00.000Z"
    assert [float(row["T3 [°C]"]) for row in rows] == [102 + 1e-6 * number for number in range(105)]


def test_the_record_follows_activations_and_outlasts_a_restart(serve, model_file, tmp_path):
    with serve(model_file()) as server, Client(server.address) as client:
        client.evaluate(noisy(0), time=MIDNIGHT)
        client.activate("balance", client.add_model(model_file(0.02)).version)
        client.evaluate(noisy(1), time=MIDNIGHT + 60)
        exported(client, tmp_path)  # so the report amends an instant that is already written
        client.report_cycle("on", {"S.A": 0.46, "S.B": 0.54})
        client.report_cycle("off", {"S.A": 0.5, "S.B": 0.5}, "A write failed.", alarm=True)
    with serve() as server, Client(server.address) as client:
        rows = exported(client, tmp_path)
        assert [(row["model version"], row["applied S.A"]) for row in rows] == [("1", ""), ("2", "0.46")]
        assert client.get_status().plants[0].handles[0].applied == 0.46
        with server.plants.recorder.reading() as record:
            events = [event.text for event in record.events(BALANCE, Period(), 2)]
        assert events == ["The gateway wrote S.A = 0.5, S.B = 0.5.", "Off. A write failed."]


def test_time_in_service_adds_up_over_any_period(serve, model_file, closing):
    server, rng = serve(model_file()), np.random.default_rng(0)
    client = closing(Client(server.address))
    times = MIDNIGHT + np.cumsum(rng.integers(60, 900, 60))
    states = rng.choice(["on", "advisory", "holding"], 60).tolist()
    for number, (time, state) in enumerate(zip(times.tolist(), states, strict=True)):
        client.evaluate(noisy(number) | ({"T1": None} if state == "holding" else {}), time=time)
        client.report_cycle("advisory" if state == "advisory" else "on")
    with server.plants.recorder.reading() as record:
        for start, end in np.sort(rng.uniform(times[0], times[-1], (20, 2))).tolist():
            expected = dict.fromkeys(states, 0.0)
            for state, before, time in zip(states, times, times[1:], strict=False):
                expected[state] += (time - before) * (start <= time < end)
            assert dict.fromkeys(states, 0.0) | record.service(BALANCE, Period(start, end)) == expected
            inside = times[(start <= times) & (times < end)]
            firsts = inside[np.unique(inside // 1800, return_index=True)[1]]
            assert [x.time for x in record.sampled(BALANCE, Period(start, end), 1800)] == firsts.tolist()


def test_the_record_keeps_to_its_size_and_its_days(serve, model_file, tmp_path, monkeypatch):
    monkeypatch.setattr("hensoc.services.record.file._DELETED_AT_ONCE", 50)
    file = tmp_path / "store" / "record.sqlite"
    with serve(model_file()) as server, Client(server.address) as client, client.stream() as stream:
        for number in range(400):
            stream.step(noisy(number), MIDNIGHT + 60 * number)
    limit = 0.8 * file.stat().st_size
    with serve(retention=Retention(mebibytes=limit / 2**20)) as server, Client(server.address) as client:
        rows = exported(client, tmp_path)
    assert file.stat().st_size <= limit
    assert 100 < len(rows) < 320 and rows[-1]["time"] == "2026-03-01T06:39:00.000Z"
    with serve(retention=Retention(days=1e-9)) as server, Client(server.address) as client:
        client.report_cycle("off")
        with refused("NOT_FOUND", "NOT_FOUND"):
            exported(client, tmp_path)
    with serve(retention=Retention(days=0)) as server, Client(server.address) as client:
        client.evaluate(HEALTHY)
        assert client.get_status().plants[0].quality == "good"
        with refused("FAILED_PRECONDITION", "WRONG_STATE", "keeps no record"):
            exported(client, tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits")
def test_a_full_disk_stops_no_control_and_the_record_catches_up(launch, model_file, tmp_path):
    server = launch(model_file())
    client, process = server.client, psutil.Process(server.process.pid)
    usual = process.rlimit(psutil.RLIMIT_FSIZE)
    process.rlimit(psutil.RLIMIT_FSIZE, (0, usual[1]))  # no file can take a byte
    for number in range(10):
        assert client.evaluate(noisy(number), time=MIDNIGHT + number).quality is Quality.GOOD
        client.report_cycle("advisory")
        if number == 4:
            wait_until(lambda: any("record.sqlite cannot be written" in x for x in client.get_status().faults))
    process.rlimit(psutil.RLIMIT_FSIZE, usual)
    assert [row["gateway mode"] for row in exported(client, tmp_path)] == ["advisory"] * 10
    wait_until(lambda: not client.get_status().faults)


def test_a_damaged_record_is_set_aside_and_a_later_format_is_left_alone(serve, model_file, tmp_path):
    serve(model_file()).stop()
    file = tmp_path / "store" / "record.sqlite"
    file.write_bytes(rubbish := os.urandom(5_000))
    with serve() as server, Client(server.address) as client:
        client.evaluate(HEALTHY)
        assert len(exported(client, tmp_path)) == 1 and "was damaged" in client.get_status().faults[0]
    assert next(file.parent.glob("record-damaged-*.sqlite")).read_bytes() == rubbish
    with closed(sqlite3.connect(file)) as connection:
        connection.execute("PRAGMA user_version = 99")
    content = file.read_bytes()
    with serve() as server, Client(server.address) as client:
        assert client.evaluate(HEALTHY).setpoints and "Upgrade hensoc" in client.get_status().faults[0]
    assert file.read_bytes() == content


def test_a_caller_that_falls_silent_is_logged_and_its_gauges_go_stale(serve, model_file, closing, caplog, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("hensoc.services.live_plant.monotonic", lambda: now[0])
    server = serve(model_file(), silent_after=100)
    client = closing(Client(server.address))

    def after(seconds):
        now[0] += seconds
        lines = generate_latest(server.metrics.registry).decode().splitlines()
        wanted = "hensoc_estimated_loss{", "hensoc_silent{", "hensoc_call_age_seconds{"
        return [float(line.split()[-1]) for start in wanted for line in lines if line.startswith(start)]

    client.evaluate(noisy(0))
    assert after(90) == pytest.approx([0.04**2, 0, 90]) and not caplog.messages
    assert after(20) == pytest.approx([math.nan, 1, 110], nan_ok=True)
    assert after(90)[1] == 1 and caplog.messages == ["caller_silent"]
    assert client.get_status().plants[0].needs_attention
    client.evaluate(noisy(1))
    assert [after(590)[1], after(20)[1]] == [0, 1]  # it has shown that it calls every 200 s


def test_status_shows_why_a_plant_holds_and_since_when(serve, model_file, closing, cli):
    server = serve(model_file())
    client, address = closing(Client(server.address)), ("--server", server.address)
    assert "balance (version 1). No plant has called yet." in cli("status", *address).out
    client.report_cycle("advisory")
    client.evaluate(noisy(0), time=MIDNIGHT)
    (plant,) = cli("status", *address, "--json").json["plants"]
    assert (plant["mode"], plant["quality"], plant["handles"][0]["low"]) == ("advisory", "good", 0.1)
    for minute in (1, 2):
        client.evaluate(noisy(minute) | {"T1": Reading(104, Quality.BAD)}, time=MIDNIGHT + 60 * minute)
    client.report_cycle("on")
    shown = cli("status", *address)
    assert shown.status == 1 and "On, holding" in shown.out and "since 2026-03-01T00:01:00Z" in shown.out
    assert "T1 (bad quality)" in shown.out
    assert "Did you mean 'balance'" in cli("status", "balanse", *address).err
    with refused("INVALID_ARGUMENT", "INVALID_INPUT", "no handle 'S.C'"):
        client.report_cycle("on", {"S.C": 0.5})
    with refused("INVALID_ARGUMENT", "INVALID_INPUT", "not a finite"):
        client.report_cycle("on", {"S.A": math.nan})
    server.stop()
    assert cli("status", *address).status == 2


def test_models_are_listed_activated_and_rolled_back_by_command(serve, model_file, cli):
    address = "--server", serve(model_file()).address

    def active():
        return [x["version"] for x in cli("models", "list", *address, "--json").json["versions"] if x["active"]]

    assert "Version 2 of balance is stored, and not active" in cli("models", "add", model_file(0.02), *address).out
    assert "is 1, not 2" in cli("models", "activate", "balance", 2, "--expect", 2, *address).err and active() == [1]
    assert cli("models", "activate", "balance", 2, "--comment", "Reviewed", *address).status == 0 and active() == [2]
    assert cli("models", "roll-back", "balance", *address).status == 0 and active() == [1]
    assert cli("models", "deactivate", "balance", *address).status == 0 and active() == []
    assert "No model is active" in cli("status", *address).out
    changes = cli("models", "changes", *address, "--json").json["changes"]
    assert [(x["action"], x["comment"]) for x in changes[1:3]] == [("roll_back", ""), ("activate", "Reviewed")]
