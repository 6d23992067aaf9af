import csv
import json
import re
import time
from pathlib import Path

import pytest

from hensoc.case.loading import case_data, case_from_data, case_text, load_case, write_case
from hensoc.services.server import Server
from hensoc.services.server_link import ServerLink
from hensoc.services.settings import Settings
from tests.dynamics.plants import changed, model_of, quick_model


@pytest.fixture
def model(tmp_path):
    model_of("two-branch").save(path := tmp_path / "design" / "model.json")
    return path


def written(tmp_path, text):
    (path := tmp_path / "scenario.toml").write_text(f"format = 1\n{text}", encoding="utf-8")
    return path


def test_the_standard_scenario_is_reported_and_can_be_run_again(cli, model, tmp_path):
    out = tmp_path / "out"
    first = cli("loop", "two-branch", model, "--steady", "--out", out, "--max-loss", 0.05, "--json").json
    assert first["passed"]
    assert [phase["event"].split()[0] for phase in first["phases"]][1:3] == ["step:", "ramp:"]
    assert first["answers"]["none"] == 8  # a quarter of a phase of 32 calls
    again = cli("loop", "two-branch", model, "--steady", "--scenario", out / "standard-scenario.toml", "--json").json
    assert again["phases"] == first["phases"]
    with (out / "trend.csv").open(encoding="utf-8-sig") as file:
        last = list(csv.DictReader(file))[-1]
    assert (float(last["time [s]"]), float(last["S.A"])) == (first["duration"], first["values"]["S.A"])
    page = (out / "report.html").read_text(encoding="utf-8")
    for words in ("steady-state optimum", "True temperatures", "Handle positions", "The CVs", "No connection"):
        assert words in page


def test_a_threshold_sets_the_exit_status(cli, tmp_path):
    events = written(tmp_path, 'duration = "15 min"\nevents = [{ at = 10, set = { "H1.supply" = 195 } }]')
    outcome = cli("loop", "three-stream", "--scenario", events, "--max-peak-violation", 0.1, "--max-violation", 0.1)
    assert outcome.status == 1
    assert "Failed: peak violation." in outcome.out
    assert "takes over at E2.bypass min" in outcome.out


def test_names_stay_text_in_the_report(cli, tmp_path):
    name = "=<script>$x"
    streams = {name: {"supply": 30, "target": 60, "mcp": 1, "path": ["_U"]}}
    data = {"format": 1, "name": name, "streams": streams, "heaters": {"_U": {"price": 1}}}
    write_case(case_from_data(data | {"limits": {"_U.outlet": {"max": 70}}}), tmp_path / "case.toml")
    events = written(tmp_path, f'duration = 400\nevents = [{{ at = 10, set = {{ "{name}.supply" = 35 }} }}]')
    result = cli("loop", tmp_path / "case.toml", "--scenario", events, "--out", tmp_path, "--json").json
    assert result["values"]["_U.duty"] == pytest.approx(25, abs=0.01)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "_U.duty</text>" in page
    assert ",=" not in (tmp_path / "trend.csv").read_text(encoding="utf-8-sig")


def test_it_runs_against_a_server_at_a_set_speed(cli, model, tmp_path):
    events = written(tmp_path, "duration = 600")
    with Server(Settings(store=tmp_path / "store", port=0), [model]) as server:
        began = time.monotonic()
        arguments = ("--scenario", events, "--server", server.address, "--speed", 600, "--steady", "--json")
        result = cli("loop", "two-branch", model, *arguments).json
    assert time.monotonic() - began >= 1
    assert result["answers"] == {"good": 10, "uncertain": 0, "bad": 0, "none": 0}
    assert result["values"]["S.A"] == pytest.approx(0.3452, abs=0.01)


def test_a_server_that_stays_away_fails_the_run(cli, model, tmp_path, monkeypatch):
    events, step = written(tmp_path, "duration = 6000"), ServerLink.step
    with Server(Settings(store=tmp_path / "store", port=0), [model]) as server:

        def step_then_stop(link, readings, time):
            if answer := step(link, readings, time):
                link.drop()
                server.stop()
            return answer

        monkeypatch.setattr(ServerLink, "step", step_then_stop)
        monkeypatch.setattr("hensoc.services.server_link._PATIENCE", 0.5)
        outcome = cli("loop", "two-branch", model, "--scenario", events, "--server", server.address, "--steady")
    assert outcome.status == 1
    assert "was not back by the end" in outcome.out
    assert "1 good, 99 none" in outcome.out


def test_it_steps_an_external_simulator(cli, tmp_path):
    pytest.importorskip("tespy")
    flowsheet = case_data(load_case("tespy-branches"))
    shared = {key: flowsheet[key] for key in ("limits", "disturbances", "measurements")}
    quick_model(changed("water-branches", **shared)).save(tmp_path / "model.json")
    events = written(tmp_path, 'duration = 720\nnoise = 0\nstart = { "S.A" = 0.7, "H2.supply" = 165 }')
    result = cli("loop", "tespy-branches", tmp_path / "model.json", "--scenario", events, "--json").json
    best = cli("optimize", "water-branches", "--set", "H2.supply=165", "--json").json["values"]
    assert result["plant"] == "steady"
    assert result["values"]["S.A"] == pytest.approx(best["S.A"], abs=0.02)
    assert result["phases"][0]["loss"] < 0.02
    assert result["phases"][0]["settling_time"] >= 120


def test_bad_input_ends_in_one_message(cli, model, tmp_path):
    (tmp_path / "other.json").write_text(json.dumps({"format": 1}))
    for arguments, message in (
        (["two-branch"], "Give the MODEL"),
        (["three-stream", "--steady"], "give a MODEL"),
        (["three-stream", "--server", "127.0.0.1"], "--server needs the MODEL"),
        (["two-branch", model, "--server", "127.0.0.1"], "Write HOST:PORT"),
        (["two-branch", model, "--max-loss", "inf"], "finite"),
        (["two-branch", model, "--out", model.parent], "holds a design"),
        (["two-branch", tmp_path / "other.json"], "not a sound hensoc model"),
        (["two-branch", model, "--scenario", tmp_path / "none.toml"], "cannot be read"),
        (["two-branch", model, "--scenario", written(tmp_path, "duration = 20")], "before the law has acted"),
    ):
        outcome = cli("loop", *arguments)
        assert (outcome.status, outcome.out) == (2, "")
        assert message in outcome.err


def test_the_manual_s_tables_run(cli, tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "loop.md").read_text(encoding="utf-8")
    events, dynamics = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    (tmp_path / "events.toml").write_text(events, encoding="utf-8")
    (tmp_path / "case.toml").write_text(case_text(load_case("three-stream")) + dynamics, encoding="utf-8")
    model_of("three-stream").save(tmp_path / "model.json")
    result = cli("loop", tmp_path / "case.toml", tmp_path, "--scenario", tmp_path / "events.toml", "--json").json
    assert [phase["start"] for phase in result["phases"]] == [0, 600, 2400, 9000, 10200, 11700, 12300]
    assert result["values"]["E1.ua"] == pytest.approx(0.8 * 0.523)
    assert result["values"]["C2.outlet"] == pytest.approx(130, abs=0.01)
