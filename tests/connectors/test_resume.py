"""A campaign that is killed, as a power cut would kill it."""

import json
import random
import signal
import sqlite3
import subprocess
import sys
import time

from hensoc.case.loading import write_case
from tests.connectors.plants import plant_case, solves
from tests.connectors.test_workers import ended


def test_a_killed_campaign_solves_no_stored_point_again_and_ends_with_the_same_model(cli, tmp_path):
    sensors = {"first": {"noise": 0.1}, "second": {"noise": 0.1}}
    write_case(plant_case(tmp_path, measurements=sensors), tmp_path / "case.toml")
    design = ["design", tmp_path / "case.toml", "--method", "gradient-linear", "--samples", 400, "--budget", 150]
    whole = cli(*design, "--out", tmp_path / "whole", "--json").json
    (tmp_path / "solves.log").unlink()

    moment = random.Random(0).randrange(5, whole["simulator"]["solved"] - 20)
    command = [sys.executable, "-m", "hensoc", *map(str, design), "--out", tmp_path / "run", "--workers", "2"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as campaign:
        while len(solves(tmp_path)) < moment and campaign.poll() is None:
            time.sleep(0.002)
        campaign.kill()
    assert campaign.returncode == -signal.SIGKILL and not (tmp_path / "run" / "model.json").exists()
    assert all(ended(pid) for pid in {pid for pid, _ in solves(tmp_path)}), "a worker outlived its campaign"
    before = len(solves(tmp_path))
    journal = sqlite3.connect(tmp_path / "run" / "journal.sqlite")
    (stored,) = journal.execute("SELECT count(*) FROM points").fetchone()
    journal.close()
    assert moment - 4 <= stored <= before

    resumed = cli(*design, "--out", tmp_path / "run", "--json").json
    assert len(solves(tmp_path)) - before == resumed["simulator"]["solved"] == whole["simulator"]["solved"] - stored
    models = [json.loads((tmp_path / folder / "model.json").read_text()) for folder in ("whole", "run")]
    assert models[0] == models[1]
