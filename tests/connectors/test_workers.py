"""Real worker processes, with simulators that misbehave."""

import json
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from hensoc.case.loading import write_case
from hensoc.cli.simulator_options import campaign_simulator, tally_fields
from hensoc.connectors import worker
from hensoc.connectors.opening import Execution, open_connector
from hensoc.errors import InputError
from tests.connectors.plant import FAULTS, outlets
from tests.connectors.plants import plant_case, solves


def ended(pid):
    for _ in range(200):
        try:
            if psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


def test_hangs_crashes_and_nan_cost_only_their_points_and_are_reported_with_inputs(tmp_path, capsys):
    faults = [code for number in FAULTS.values() for code in (number, 0)]
    flows = np.arange(len(faults)) + 10.0
    case, out = plant_case(tmp_path, {"timeout": 3}), tmp_path / "run"
    with campaign_simulator(case, out, 2, None, False, print) as (connector, tally):
        batch = connector.evaluate({"fault": faults, "flow": flows})
    assert batch.errors == {
        0: "the simulator gave no answer within 3 s.",
        2: "the simulator crashed (exit code 3; licence lost).",
        4: "the simulator returned nan for first.",
        6: "ArithmeticError: no convergence",
        8: "the simulator returned no number for first.",
    }
    assert batch.values["mixed"][batch.ok].tolist() == [outlets(0.5, flow)["mixed"] for flow in flows[batch.ok]]
    assert np.isnan(batch.values["mixed"][~batch.ok]).all() and batch.values["flow"].tolist() == flows.tolist()
    assert tally_fields(tally) == {"simulator": {"solved": 14, "replayed": 0, "failed": 5}}
    report = json.loads((out / "failed-points.json").read_text())
    assert [point["inputs"]["flow"] for point in report["points"]] == [10, 12, 14, 16, 18]
    assert "licence lost). At S.A=0.5, S.B=0.5, flow=12, fault=2" in capsys.readouterr().err
    assert all(ended(pid) for pid, _ in solves(tmp_path)), "a worker, or a program that it started, is left"


def test_workers_are_recycled_and_changed_code_is_not_mixed_in(tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "POINTS_PER_PROCESS", 3)
    with open_connector(plant_case(tmp_path)) as connector:
        assert connector.description.expensive
        assert not connector.evaluate({"flow": [11, 12, 13, 11, 14, 15, 16]}).errors
        processes = [pid for pid, _ in solves(tmp_path)]
        assert processes == [processes[0]] * 3 + [processes[3]] * 3 and processes[0] != processes[3]
        assert ended(processes[0])
        plugin = tmp_path / "plant.py"
        plugin.write_text(plugin.read_text().replace("150 - 120", "160 - 130"))
        with pytest.raises(InputError, match="changed during the run"):
            connector.evaluate({"flow": 17})


def test_a_worker_in_a_long_solve_does_not_outlive_a_killed_caller(tmp_path):
    write_case(plant_case(tmp_path), tmp_path / "case.toml")
    command = [sys.executable, "-m", "hensoc", "simulate", tmp_path / "case.toml", "--set", f"fault={FAULTS['hang']}"]
    with subprocess.Popen(command) as caller:
        while len(solves(tmp_path)) < 2 and caller.poll() is None:
            time.sleep(0.02)
        caller.kill()
    assert [ended(pid) for pid, _ in solves(tmp_path)] == [True, True]


def test_a_plug_in_that_crashes_on_import_does_not_take_the_caller_with_it(tmp_path):
    (tmp_path / "fragile.py").write_text("import os; os._exit(9)")
    with pytest.raises(InputError, match=r"did not start: it crashed \(exit code 9\)"):
        open_connector(plant_case(tmp_path, {"connector": "fragile:Plant"}))


@pytest.mark.parametrize("workers", [0, 257])
def test_the_number_of_workers_is_bounded(workers):
    with pytest.raises(InputError, match="from 1 to 256"):
        open_connector(plant_case(), Execution(workers))
