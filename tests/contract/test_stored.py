"""What users stored keeps opening, whole. The files in stored/ are as a release wrote them: never edit one."""

import csv
import json
import shutil
import tomllib

import pyarrow.parquet as pq
import pytest

import hensoc
from hensoc.case.loading import case_data, load_case
from hensoc.connectors.journal import Journal
from hensoc.dynamics.scenario import load_scenario
from hensoc.monitoring.fitting.plant import load_plant
from hensoc.services.access import load_access
from hensoc.services.bridge.bridge_file import load_bridge
from hensoc.services.server import Server
from hensoc.services.settings import Retention, Settings
from tests.contract.interface import STORED


def holds(whole, part):
    """Whether `whole` has everything that `part` has."""
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], value) for key, value in part.items())
    if isinstance(part, list):
        return len(whole) == len(part) and all(map(holds, whole, part))
    return whole == part


@pytest.mark.parametrize("file", sorted(STORED.glob("model-*.json")), ids=lambda file: file.name)
def test_a_model_opens_whole_and_answers(file):
    model = hensoc.load_model(file)
    assert holds(json.loads(model.to_json()), json.loads(file.read_text(encoding="utf-8")))
    readings = {sensor.name: (sensor.low + sensor.high) / 2 for sensor in model.sensors}
    assert hensoc.Controller(model).step(readings | {x.name: x.start for x in model.law.handles.each}).setpoints


def test_a_stored_model_still_finds_the_published_optimum():
    controller, inputs = hensoc.Controller(hensoc.load_model(STORED / "model-1.json")), {"E1.bypass": 0.0}
    for _ in range(40):
        values = hensoc.simulate("three-stream", {"H1.supply": 180, "C2.mcp": 0.55} | inputs).values
        inputs = controller.step(values).setpoints
    assert inputs["E1.bypass"] == pytest.approx(0.6799, abs=1e-3)


@pytest.mark.parametrize("file", sorted(STORED.glob("case-*.toml")), ids=lambda file: file.name)
def test_a_case_opens_whole_and_simulates(file):
    assert holds(case_data(load_case(file)), tomllib.loads(file.read_text(encoding="utf-8")))
    assert hensoc.simulate(file).values["cost"] >= 0


def test_the_other_files_that_users_write_open():
    assert load_case(STORED / "site-1.toml", allow_site=True).site.headers
    assert load_plant(STORED / "fit-case-1.toml").handles.names == ["S.A", "S.B"]
    assert len(load_scenario(STORED / "scenario-1.toml").events) == 4
    assert load_access(STORED / "access-1.toml").identify("Bearer a-token-for-the-dcs", ()).name == "dcs"


def test_bridge_files_open_whole():
    for file in STORED.glob("bridge-*.toml"):
        assert holds(load_bridge(file).model_dump(mode="json"), tomllib.loads(file.read_text(encoding="utf-8")))


def test_samples_keep_their_columns(cli, tmp_path):
    cli("design", "three-stream", "--method", "gradient-linear", "--samples", 100, "--no-fallbacks", "--out", tmp_path)
    released, now = (pq.read_schema(file) for file in (STORED / "samples-1.parquet", tmp_path / "samples.parquet"))
    assert set(released) <= set(now) and now.metadata[b"hensoc.format"] == b"1"


def test_a_journal_of_simulated_points_replays(tmp_path):
    journal = Journal(shutil.copy(STORED / "journal-1.sqlite", tmp_path / "journal.sqlite"), "sample", 300.0)
    assert journal.find({"flow": 20.0}).values["mixed"] == 94.5
    journal.close()


def test_the_services_store_opens_with_its_models_changes_and_campaigns(tmp_path):
    store = shutil.copytree(STORED / "store-1", tmp_path / "store")
    with Server(Settings(store), ()) as server, hensoc.Client(server.address) as client:
        assert sorted(entry.version for entry in client.list_models("balance")) == [1, 2]
        assert len(client.list_changes()) == 4
        assert [campaign.id for campaign in client.list_campaigns()] == ["60913f648827a3f1"]
        readings = {"T1": 104.0, "T2": 100.0, "T3": 102.0, "S.A": 0.5}
        assert client.evaluate(readings).version == 2
        client.roll_back("balance")
        assert client.evaluate(readings).setpoints["S.A"] == pytest.approx(0.48)


def test_a_store_of_format_1_is_upgraded_and_then_keeps_plants(tmp_path):
    store = shutil.copytree(STORED / "store-1", tmp_path / "store")
    for calls in (1, 0):
        with Server(Settings(store), ()) as server, hensoc.Client(server.address) as client:
            for _ in range(calls):
                client.evaluate({"T1": 104.0, "T2": 100.0, "T3": 102.0, "S.A": 0.5}, plant="north")
            assert [(x.plant, x.version) for x in client.get_status().plants] == [("north", 2)]


def test_a_store_of_format_2_opens_with_its_stopped_loop_and_its_record(tmp_path, caplog):
    store = shutil.copytree(STORED / "store-2", tmp_path / "store")
    settings = Settings(store, retention=Retention(days=1e6))
    with Server(settings, ()) as server, hensoc.Client(server.address) as client:
        assert [(x.plant, x.stopped) for x in client.get_status().plants] == [("north", True), ("south", False)]
        assert "trust_lost" not in caplog.messages
        client.export_record(tmp_path / "north.csv", plant="north")
        assert client.resume_plant(plant="north")
    tables = (file.read_text(encoding="utf-8-sig") for file in (tmp_path / "north.csv", STORED / "record-1.csv"))
    assert holds(*(list(csv.DictReader(text.splitlines())) for text in tables))


def test_a_plug_in_copied_from_the_released_example_still_runs(tmp_path):
    shutil.copy(STORED / "plugin_1.py", tmp_path)
    case = tmp_path / "case.toml"
    case.write_text('format = 1\n[simulator]\nconnector = "plugin_1:StirredReactor"\nin_process = true\n')
    # At the reference temperature the first rate is 4/h, and 2 m³ hold 4 m³/h for half an hour.
    values = hensoc.simulate(case, {"feed.flow": 4, "reactor.temperature": 80}).values
    assert values["product.a"] == pytest.approx(2 / (1 + 4 * 0.5))
