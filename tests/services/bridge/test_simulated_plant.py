"""The bridge against the simulated plant, with SignAndEncrypt."""

import copy
import json
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest

import hensoc
from hensoc.case.loading import load_case
from hensoc.connectors.opening import open_connector
from hensoc.dynamics.closed_loop import run_scenario
from hensoc.dynamics.live_plant import LivePlant
from hensoc.dynamics.scenario import scenario_from_data
from hensoc.dynamics.step_responses import compare_steps
from hensoc.services.bridge.bridge_file import bridge_from_data
from hensoc.services.bridge.commissioning import StepTest
from hensoc.services.bridge.modes import Mode
from hensoc.services.bridge.starter import write_bridge
from hensoc.services.client import Client
from tests.services.bridge.own_plant import bridge_data, integrated_loss, rig
from tests.services.running import wait_until

pytestmark = pytest.mark.xdist_group("simulated plant")

CASE = load_case("two-branch")
BEST_SPLIT = 0.3452  # Edvardsen (2011) gives 0.35


@pytest.fixture(scope="module")
def model():
    return hensoc.design(CASE, fallbacks=False, method="gradient-linear").model


@pytest.fixture
def connector(closing):
    return closing(open_connector(CASE))


@pytest.fixture
def service(serve, model, tmp_path):
    model.save(tmp_path / "model.json")
    return serve(tmp_path / "model.json", review_window=0).address


def scenario(duration, *events, **keys):
    return scenario_from_data({"format": 1, "duration": duration, "events": list(events), **keys})


def test_the_loss_is_within_a_fifth_of_what_loop_gives(model, connector, service, run, tmp_path):
    events = scenario(
        3600,
        {"at": 400, "set": {"H1.mcp": 39, "H2.mcp": 37, "H1.supply": 133}},
        {"at": 2000, "over": 600, "set": {"H1.mcp": 22, "H2.mcp": 62, "H1.supply": 108}},
    )
    direct = run_scenario(CASE, connector, model, events)
    data = bridge_data(model, service, interval=direct.interval, scan=direct.interval / 4, watchdog=direct.interval)
    loss = run(integrated_loss(tmp_path, CASE, connector, events, data))
    # It may be lower: the law sees means, and sees them several times between two moves.
    assert 0.5 < loss / direct.integrated_loss < 1.2


def test_commissioning_flow_setpoints_a_lost_connection_and_manual(model, connector, service, run, tmp_path):
    """One story, because the server takes seconds to start."""
    data = bridge_data(model, service, interval=360, scan=60, watchdog=180)
    for handle in data["handles"].values():
        for key in ("position", "setpoint"):
            handle[key] |= {"unit": "t/h", "range": [0, 250]}
    start = {"S.A": 0.45, "S.B": 0.55}
    plant = LivePlant(CASE, connector, scenario(20_000, {"at": 7200, "disconnect": True, "lasts": 300}, start=start))

    async def commission(loop):
        crossed, test = copy.deepcopy(data), StepTest(lambda text: None)
        first, second = crossed["sensors"]["E1.cold_out"], crossed["sensors"]["E2.cold_out"]
        first["node"], second["node"] = second["node"], first["node"]
        await loop.replace_bridge(bridge_from_data(crossed, tmp_path / "bridge.toml"), test)
        while not (test.is_over(loop.bridge) or plant.finished):
            await loop.scan()
        assert test.complete and plant.positions == pytest.approx([0.45, 0.55], abs=1e-5)
        found = {x.sensor: (x.verdict, x.swapped_with) for x in compare_steps(connector, test.steps, test.noises)}
        assert found.pop("E1.cold_out") == ("differs", "E2.cold_out")
        assert found.pop("E2.cold_out") == ("differs", "E1.cold_out")
        assert found["E1.hot_in"] == ("not tested", "")
        assert set(found.values()) == {("agrees", ""), ("not tested", "")}

    async def story():
        async with rig(tmp_path, plant, data) as loop:
            system, nodes, status = loop.system, loop.system.nodes, loop.system.file.status
            await commission(loop)

            await loop.replace_bridge(system.file)
            while plant.time < 7200:
                await loop.scan()
            assert system.supervision.in_control and plant.positions[0] == pytest.approx(BEST_SPLIT, abs=0.02)
            assert sum(nodes.value(x["setpoint"]["node"]) for x in data["handles"].values()) == pytest.approx(200)

            await loop.scan(5)
            assert not system.supervision.alive and nodes.value(status.request) == Mode.ADVISORY
            setpoints = dict(system.setpoints)
            await loop.scan(12)
            assert system.supervision.alive and system.setpoints == setpoints
            assert (nodes.value(status.mode), nodes.value(status.alarm)) == (Mode.ADVISORY, True)

            for handle, flow in zip(data["handles"].values(), (120, 80), strict=True):
                await nodes.show(handle["remote"], False)
                await nodes.show(handle["setpoint"]["node"], flow)
            await loop.scan(3)
            assert plant.positions == pytest.approx([0.6, 0.4], abs=0.001)

    run(story())


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM that a process can catch")
def test_the_commands_run_as_processes_and_stop_cleanly(model, service, cli, tmp_path):
    data = bridge_data(model, service, interval=120, scan=0.1, watchdog=3000)
    write_bridge(path := tmp_path / "bridge.toml", data)
    (events := tmp_path / "events.toml").write_text('format = 1\nduration = "48 h"\nstart = { S.A = 0.47, S.B = 0.53 }')

    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "hensoc", *map(str, arguments), "--json"]
            process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
            stack.callback(stack.enter_context(process).kill)
            return process

        def stop(process):
            process.send_signal(signal.SIGTERM)
            out, err = process.communicate()
            assert process.returncode == 0, err
            return json.loads(out), err

        plant = start("simulated-plant", "two-branch", path, "--scenario", events, "--speed", 100, "--on-after", 0)
        assert plant.stderr.readline().startswith("Serving two-branch")
        assert cli("bridge", path, "--check", "--json").json["passed"]
        bridge, client = start("bridge", path), stack.enter_context(Client(service))
        wait_until(lambda: any(x.position < 0.38 for one in client.get_status().plants for x in one.handles[:1]))
        result, log = stop(bridge)
        assert result["moves"] == [json.loads(line)["event"] for line in log.splitlines()].count("moved") >= 1
        assert client.get_status().plants[0].gateway_message == "The bridge was stopped."
        assert stop(plant)[0]["setpoints"]["S.A"] < 0.38
