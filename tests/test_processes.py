"""The manager of child processes, with real children."""

import os
import subprocess
import sys

import psutil
import pytest

from hensoc.processes import ChildCrashed, ChildLost, ChildProcess

ECHO = """
import os, subprocess, sys
print("noise while importing", flush=True)
from hensoc.processes import Parent
assert os.path.samestat(os.fstat(0), os.stat(os.devnull)) and sys.stdin.read() == ""
parent = Parent()
parent.ready()
for header, payload in parent.requests():
    if "crash" in header:
        sys.exit("out of licences")
    if "spawn" in header:
        header["pid"] = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"]).pid
    parent.send(header, payload[::-1])
"""


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *sys.path]))
    (tmp_path / "echo.py").write_text(ECHO)
    (tmp_path / "stuck.py").write_text("import time; time.sleep(600)")
    children = []

    def start(module, **options):
        children.append(ChildProcess(module, **options))
        return children[-1]

    yield start
    for child in children:
        child.close()


def test_frames_pass_whole_beside_the_standard_streams(program):
    printed, payload = [], os.urandom(2**20)
    child = program("echo", on_output=lambda _, line: printed.append(line))
    child.send({"unit": "°C"}, payload)
    assert child.receive(60) == ({"unit": "°C"}, payload[::-1])
    child.send({"crash": True})
    for _ in range(2):
        with pytest.raises(ChildCrashed, match=r"exit code 1; out of licences"):
            child.receive(60)
    assert printed == ["noise while importing", "out of licences"]


def test_a_start_has_a_deadline_even_if_the_answer_has_none(program):
    child = program("stuck", start_seconds=0.3)
    child.send({}, bytes(2**20))
    with pytest.raises(ChildLost, match=r"did not start within 0\.3 s"):
        child.receive()
    assert not child.alive


def test_what_a_child_started_ends_with_it(program):
    child = program("echo")
    child.send({"spawn": True})
    grandchild = psutil.Process(child.receive(60).header["pid"])
    with pytest.raises(ChildLost, match=r"no answer within 0\.1 s"):
        child.receive(0.1)
    child.close()
    assert all(left.status() == psutil.STATUS_ZOMBIE for left in psutil.wait_procs([grandchild], timeout=3)[1])


def test_a_parent_without_standard_input_still_reaches_its_child(program):
    script = "import os; os.close(0); from hensoc.processes import *; c = ChildProcess('echo'); c.send({'n': 7})"
    run = subprocess.run([sys.executable, "-c", f"{script}; print(c.receive(60).header)"], capture_output=True)
    assert run.stdout.strip() == b"{'n': 7}"
