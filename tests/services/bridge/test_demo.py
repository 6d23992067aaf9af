import json
import os
import re
import signal
import subprocess
import sys
import urllib.request
from itertools import takewhile

import psutil
import pytest

from hensoc.dynamics.scenario import load_scenario
from hensoc.services.demo.running import MODEL, SCENARIO
from hensoc.soc.law.model import load_model


@pytest.mark.skipif(sys.platform == "win32", reason="a test cannot send Ctrl+C on Windows")
def test_the_demo_goes_from_advisory_to_on_gains_and_leaves_nothing_behind(tmp_path):
    command = [sys.executable, "-m", "hensoc", "demo", "--no-browser", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(tmp_path)}, **pipes) as demo:
        try:
            story = "".join(takewhile(lambda line: not re.search("first move|gained", line), demo.stderr))
            assert re.search("is ADVISORY.*asks for ON.*is ON", story, re.DOTALL), story
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(re.search(r"http://127\.0\.0\.1\S+", story)[0] + "panel/operator") as page:
                assert "S2.A" in page.read().decode()
            children = psutil.Process(demo.pid).children(recursive=True)
            assert list(tmp_path.iterdir())
            demo.send_signal(signal.SIGINT)
            out, err = demo.communicate()
        finally:
            demo.kill()
    assert demo.returncode == 0, err
    outcome = json.loads(out)
    assert outcome["moves"] > 0 and outcome["gain"] > 0
    assert not psutil.wait_procs(children, timeout=30)[1] and not list(tmp_path.iterdir())


def test_the_demos_model_has_a_law_for_each_fault_of_its_scenario():
    model, events = load_model(MODEL), load_scenario(SCENARIO).events
    assert set(model.fallbacks) == {event.sensor for event in events if event.sensor} and set(model.outages) == {"E10"}
