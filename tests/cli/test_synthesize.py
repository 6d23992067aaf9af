import csv
import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from hensoc.case.loading import case_text, load_case
from hensoc.synthesis.synthesize import synthesize
from hensoc.synthesis.verification import verify
from hensoc.synthesis.worker_pool import WorkerPool
from tests.synthesis.problems import posed

TABLE = "name,supply,target,mcp\n<b>flue</b>,250,40,15\nE1,200,80,25\nfeed,20,180,20\nrecycle,140,230,30\n"


def test_a_stream_table_becomes_a_network_that_the_other_commands_accept(cli, tmp_path):
    table, out = tmp_path / "streams.csv", tmp_path / "new" / "network.toml"
    table.write_text(TABLE)
    run = cli("synthesize", table, "--iterations", 1500, "--forbid", "E1:feed", "--out", out, "--json")
    result = run.json
    assert "a year with" in run.err and "Assumed" in run.err and "[disturbances] was filled in" in run.err
    assert ("E1", "feed") not in {(unit["hot"], unit["cold"]) for unit in result["units"]}
    assert len(result["files"]) == 4 and all(network["controllability"] for network in result["networks"])
    for file, network in zip(result["files"], result["networks"], strict=True):
        assert verify(load_case(file)).total_annual_cost == pytest.approx(network["total_annual_cost"])
    simulated = cli("simulate", out, "--json").json
    assert simulated["feasible"] and simulated["values"] == pytest.approx(result["periods"]["nominal"]["values"])
    freedom = cli("operability", out, "--json").json["degrees_of_freedom"]
    assert freedom == result["networks"][0]["controllability"]["degrees_of_freedom"] > 0
    assert cli("design", out, "--method", "gradient-linear", "--samples", 300, "--json").json["chosen"]
    report = out.with_suffix(".html").read_text(encoding="utf-8")
    assert "<b>flue" not in report and all(word in report for word in ("Grid diagram", "Distance from the targets"))
    with open(result["data_sheets"], encoding="utf-8-sig") as file:
        sheets = {row["unit"]: float(row["duty (kW)"]) for row in csv.DictReader(file)}
    assert sheets == pytest.approx({name: simulated["values"][f"{name}.duty"] for name in sheets})
    assert len(sheets) == result["unit_count"] and "Data sheets" in report and "pinch, 150 / 140 °C" in report
    assert result["branch_bound"]["cost"] >= 0


def test_the_same_seed_and_iterations_give_the_same_network():
    first, second = (synthesize("hydrotreater", iterations=400, seed=3, networks=2) for _ in range(2))
    assert [case_text(found.network.case) for found in first.found] == [case_text(f.network.case) for f in second.found]
    assert first.iterations == 400


def test_the_pinch_design_prints_its_steps(cli, tmp_path):
    (table := tmp_path / "streams.csv").write_text("supply,target,mcp\n200,80,10\n50,150,20\n")
    run = cli("synthesize", table, "--method", "pinch", "--networks", 1, "--out", tmp_path / "n.toml")
    assert run.status == 0 and "the pinch, match" in run.out and "Hot utility at 10 K" in run.out
    assert "`design` has nothing to optimise" in run.err


def test_rules_that_no_network_obeys_are_named(cli, tmp_path):
    run = cli("synthesize", "four-stream", "--max-units", 2, "--iterations", 300, "--out", tmp_path / "n.toml")
    assert run.status == 2 and "max_units" in run.err and not list(tmp_path.iterdir())


def test_the_case_itself_is_never_overwritten(cli, tmp_path):
    case = tmp_path / "case.toml"
    case.write_text(text := case_text(load_case("four-stream")))
    assert "would be lost" in cli("synthesize", case, "--out", case).err and case.read_text() == text
    assert ".toml" in cli("synthesize", case, "--out", tmp_path).err


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_an_interrupt_leaves_the_best_network_and_no_worker(tmp_path):
    out = tmp_path / "network.toml"
    arguments = ["synthesize", "four-stream", "--time-limit", "500", "--workers", "1", "--out", out, "--json"]
    with psutil.Popen([sys.executable, "-m", "hensoc", *arguments], stdout=subprocess.PIPE) as process:
        while not out.exists() and process.poll() is None:
            time.sleep(0.1)
        workers, so_far = process.children(), verify(load_case(out)).total_annual_cost
        process.send_signal(signal.SIGINT)
        result = json.loads(process.communicate()[0])
    assert process.returncode == 130 and result["interrupted"] and out.with_suffix(".html").exists()
    assert verify(load_case(out)).total_annual_cost == pytest.approx(result["total_annual_cost"])
    assert result["total_annual_cost"] <= so_far
    assert workers and not psutil.wait_procs(workers, timeout=120)[1]


def test_the_uncompiled_kernel_solves_four_stream_too():
    pool, costs, message = WorkerPool(posed("four-stream")[1]), [], {}
    try:
        pool.ask(pool.hire(interpreted=True), "search", iterations=300)
        while pool.busy:
            _, message = pool.receive(300)
            costs += [message["cost"]] if "cost" in message else []
    finally:
        pool.dismiss(pool.workers)
    assert "done" in message and min(costs) == pytest.approx(154_911, abs=1)
