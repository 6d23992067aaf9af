"""The bridge against node-opcua, with SignAndEncrypt, a real service, and faults.

The server's setpoints are Float, it refuses a write with a timestamp, and its source times are years old.
"""

import signal
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise

import pytest

from hensoc.services.bridge.bridge_file import bridge_from_data
from hensoc.services.bridge.certificates import ensure_certificate
from hensoc.services.bridge.cycle import Bridge
from hensoc.services.bridge.starter import bridge_text
from hensoc.services.client import Client
from tests.services.bridge.foreign_dcs import ADVISORY, BEST, NAMESPACE, OFF, ON, SCAN, WATCHDOG, at, free_port
from tests.services.running import wait_until
from tests.soc.handmade import balance_model

pytestmark = pytest.mark.xdist_group("node-opcua")

SCANS_TO_TRIP = round(WATCHDOG / SCAN) + 1
SETPOINTS = {"A.ratio", "B.ratio"}


class Loop:
    """The control system and a bridge, scanning in turn, so that no test depends on the machine's speed."""

    def __init__(self, dcs, run, data):
        self.dcs, self._run = dcs, run
        file = bridge_from_data(data, dcs.folder / "bridge.toml")
        self.service = Client(file.service, timeout=60)
        self.bridge = Bridge(file, self.service)

    def scan(self, count=1):
        for _ in range(count):
            self._run(self.bridge.scan())
            self.dcs.scan()

    def until(self, condition, most=100):
        for _ in range(most):
            if condition():
                return
            self.scan()
        pytest.fail(f"it did not happen: {self.bridge.status}")

    def turn_on(self):
        """Asks for ON, and waits for a move."""
        self.dcs.set({"request": ADVISORY})
        self.until(lambda: self.dcs.watch.alive)
        self.scan(2)
        self.dcs.set({"request": ON})
        moves = self.bridge.moves
        self.until(lambda: self.bridge.moves > moves)
        assert self.dcs.watch.in_control and not self.dcs.values["alarm"]

    def assert_shed_until_asked_again(self, working):
        self.dcs.writes.clear()
        self.scan(12)
        values = self.dcs.values
        assert (values["mode"], values["alarm"], self.dcs.watch.alive) == (ADVISORY, True, True)
        assert "fresh request" in values["message"] and not SETPOINTS & set(self.dcs.writes)
        assert self.dcs.working == working and sum(working.values()) == pytest.approx(100, abs=1e-4)
        self.turn_on()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._run(self.bridge.stop())
        self.service.close()


@pytest.fixture
def service(serve, model_file):
    return serve(model_file(), review_window=0)


@pytest.fixture
def connect(dcs, run, service, closing):
    return lambda **timing: closing(Loop(dcs, run, dcs.bridge_data(service.address, **timing)))


def test_it_only_advises_until_asked_and_then_closes_the_loop(dcs, connect):
    loop = connect()
    loop.scan(12)
    assert dcs.values["mode"] == ADVISORY and dcs.watch.alive and not SETPOINTS & set(dcs.writes)
    assert (dcs.values["A.next"], dcs.values["B.next"]) == pytest.approx((45, 55))

    loop.turn_on()
    assert dcs.working == pytest.approx({"A": 45, "B": 55})
    (status,) = loop.service.get_status().plants
    assert [handle.applied for handle in status.handles] == pytest.approx([0.45, 0.55])
    loop.scan(3)
    assert loop.bridge.moves == 1  # the interval is four scans
    loop.scan(70)
    assert dcs.share == pytest.approx(BEST, abs=0.002)
    moves = loop.bridge.moves
    loop.scan(12)
    assert loop.bridge.moves == moves  # the deadband

    dcs.set({"request": OFF})
    loop.scan()
    dcs.writes.clear()
    loop.scan(4)
    assert dcs.values["mode"] == OFF and set(dcs.writes) == {"mode", "alarm", "watchdog"}


def test_a_request_that_stands_at_the_start_is_not_obeyed(dcs, connect):
    loop = connect()
    dcs.set({"request": ON})
    loop.scan(12)
    assert dcs.values["message"] == "ON needs a fresh request." and not SETPOINTS & set(dcs.writes)


@pytest.mark.parametrize(("fault", "cause"), [("refuse", "BadDeviceFailure"), ("swallow", "reads back otherwise")])
def test_a_write_that_fails_halfway_is_restored(dcs, run, connect, fault, cause):
    loop = connect(timeout=3)
    loop.turn_on()
    working = dict(dcs.working)
    loop.scan(3)
    dcs.faults["B.ratio"] = fault
    dcs.set({})
    dcs.writes.clear()
    counter = dcs.values["watchdog"]
    run(loop.bridge.scan())
    dcs.set({})  # the nodes as the bridge left them, before the control system's logic has run
    assert [name for name in dcs.writes if name in SETPOINTS] == ["A.ratio", "B.ratio"] * 2
    assert {x: dcs.values[f"{x}.ratio"] for x in "AB"} == working
    assert (dcs.values["mode"], dcs.values["watchdog"]) == (ADVISORY, counter)
    assert cause in dcs.values["message"] and "are restored" in dcs.values["message"]
    dcs.faults.clear()
    loop.assert_shed_until_asked_again(working)


def test_a_server_that_restarts_with_other_namespace_numbers(dcs, run, connect):
    loop = connect()
    loop.turn_on()
    working = dict(dcs.working)
    dcs.kill()
    try:
        run(loop.bridge.scan())
        (status,) = loop.service.get_status().plants
        assert status.gateway_alarm and status.gateway_message.startswith("Shed.")
    finally:
        dcs.start(["urn:tests:another", NAMESPACE])
    dcs.set({"request": ON, "mode": ON, "clock": dcs.values["clock"]})
    for _ in range(SCANS_TO_TRIP + 1):
        dcs.scan()
    assert not dcs.watch.alive
    loop.assert_shed_until_asked_again(working)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot suspend a process by a signal")
def test_a_server_that_goes_silent_with_its_socket_open(dcs, run, connect):
    loop = connect(timeout=3)
    loop.turn_on()
    working = dict(dcs.working)
    dcs.process.send_signal(signal.SIGSTOP)
    try:
        run(loop.bridge.scan())
    finally:
        dcs.process.send_signal(signal.SIGCONT)
    assert loop.bridge.status.mode == ADVISORY and "no answer in time" in loop.bridge.status.message
    for _ in range(SCANS_TO_TRIP):
        dcs.scan()
    assert not dcs.watch.alive
    loop.assert_shed_until_asked_again(working)


def test_a_frozen_gateway_is_found_within_three_scans(dcs, connect):
    loop = connect()
    loop.turn_on()
    loop.scan(2)
    working = dict(dcs.working)
    dcs.faults["heartbeat"] = "freeze"
    dcs.set({})
    loop.scan(3)
    assert dcs.values["mode"] == ADVISORY and "heartbeat has stopped" in dcs.values["message"]
    loop.scan(SCANS_TO_TRIP)
    assert not dcs.watch.alive
    dcs.faults.clear()
    loop.assert_shed_until_asked_again(working)


def test_a_bridge_that_was_held_up_past_the_watchdog_sheds(dcs, connect):
    loop = connect()
    loop.turn_on()
    working = dict(dcs.working)
    dcs.set({"clock": dcs.values["clock"] + WATCHDOG})
    loop.scan()
    assert "held up" in dcs.values["message"]
    loop.assert_shed_until_asked_again(working)


def test_a_handle_that_goes_to_manual_sheds_and_is_then_left_alone(dcs, connect):
    loop = connect()
    loop.turn_on()
    working = dict(dcs.working)
    dcs.set({"A.cas": False})
    loop.scan(2)
    assert dcs.values["message"].startswith("Shed. The mode of S.A changed") and not dcs.watch.in_control
    dcs.writes.clear()
    dcs.set({"request": ADVISORY})
    loop.scan(2)
    dcs.set({"request": ON})
    loop.scan(12)
    # The other branch cannot move alone.
    assert dcs.watch.in_control and dcs.working == working and not SETPOINTS & set(dcs.writes)
    assert [handle.manual for handle in loop.service.get_status().plants[0].handles] == [True, False]
    dcs.set({"A.cas": True})
    loop.assert_shed_until_asked_again(working)


def test_the_operators_limits_hold_and_the_split_still_adds_up(dcs, connect):
    loop = connect()
    dcs.set({"B.high": 58})
    loop.turn_on()
    loop.scan(28)
    assert 57.8 < dcs.working["B"] <= 58
    dcs.set({"A.low": 53})
    path = [dcs.working["A"]]
    for _ in range(20):
        loop.scan()
        path.append(dcs.working["A"])
        assert sum(dcs.working.values()) == pytest.approx(100, abs=1e-4)
    assert all(-1e-4 < after - before < 5 + 1e-4 for before, after in pairwise(path))
    assert path[-1] == pytest.approx(53, abs=1e-4) and dcs.watch.in_control


def test_a_stuck_valve_holds_and_alarms(dcs, connect):
    loop = connect(hold_alarm=60)
    dcs.stuck = True
    loop.turn_on()
    loop.scan(8)
    assert dcs.values["message"] == "Holding. The last setpoint was not reached by S.A, S.B."
    assert not dcs.values["alarm"]
    loop.scan(12)
    assert (dcs.values["alarm"], dcs.values["mode"], loop.bridge.moves) == (True, ON, 1)
    dcs.stuck = False
    loop.scan(6)
    assert not dcs.values["alarm"] and loop.bridge.moves == 2


@pytest.mark.parametrize("status", ["BadSensorFailure", "UncertainLastUsableValue"])
def test_repeated_bad_answers_shed(dcs, connect, status):
    loop = connect()
    loop.turn_on()
    working = dict(dcs.working)
    dcs.faults["TI;1"] = status
    dcs.set({})
    loop.scan(4)
    assert dcs.values["mode"] == ON and "T1" in dcs.values["message"]
    assert dcs.values["A.next"] == pytest.approx(working["A"])
    loop.scan(2)
    assert dcs.values["message"].startswith("Shed. 3 Bad answers")
    dcs.faults.clear()
    loop.assert_shed_until_asked_again(working)


def test_a_new_version_is_followed_unless_it_has_other_tags(dcs, connect, model_file, tmp_path):
    loop = connect()
    loop.turn_on()
    loop.service.activate("balance", loop.service.add_model(model_file(0.002)).version)
    loop.scan(4)
    assert dcs.working["A"] == pytest.approx(45 - 100 * 0.002 * 80 * 0.15 / 2, abs=0.01)
    working, model = dict(dcs.working), balance_model()
    law = model.fallbacks["T2"].law
    replace(model, sensors=model.sensors[::2], law=law, fallbacks={}, consistency=None).save(tmp_path / "fewer.json")
    loop.service.activate("balance", loop.service.add_model(tmp_path / "fewer.json").version)
    loop.scan(4)
    assert "Version 3 of the model has other tags" in dcs.values["message"]
    loop.assert_shed_until_asked_again(working)


def test_a_second_bridge_writes_nothing(dcs, run, connect):
    first, second = connect(), connect()
    first.turn_on()
    for _ in range(8):
        dcs.writes.clear()
        run(second.bridge.scan())
        dcs.set({})
        assert not dcs.writes
        first.scan()
    assert "Only one bridge" in second.bridge.status.message and dcs.watch.in_control


def test_a_killed_service(dcs, run, launch, serve, model_file, closing):
    port = free_port()
    process = launch(model_file(), "--port", port, "--review-window", 0, "--no-web")
    loop = closing(Loop(dcs, run, dcs.bridge_data(f"127.0.0.1:{port}")))
    loop.turn_on()
    working = dict(dcs.working)
    process.kill()
    loop.scan()
    assert (dcs.values["mode"], dcs.values["alarm"]) == (ADVISORY, True)
    loop.scan(SCANS_TO_TRIP)
    assert not dcs.watch.alive and "no hensoc server answers" in dcs.values["message"]
    serve(port=port, review_window=0)
    wait_until(lambda: loop.scan() or dcs.watch.alive)
    loop.assert_shed_until_asked_again(working)


def test_a_killed_bridge(dcs, service, connect):
    data = dcs.bridge_data(service.address, scan=0.05, interval=3600, average=0.1, watchdog=600)
    del data["status"]["clock"]
    (path := dcs.folder / "killed.toml").write_text(bridge_text(data))
    with ExitStack() as stack:
        process = stack.enter_context(subprocess.Popen([sys.executable, "-m", "hensoc", "bridge", path]))
        stack.callback(process.kill)
        wait_until(lambda: dcs.scan(0) or dcs.watch.alive)
        dcs.set({"request": ON})
        wait_until(lambda: dcs.scan(0) or dcs.working["A"] != 50)
    assert dcs.working == pytest.approx({"A": 45, "B": 55})
    for _ in range(SCANS_TO_TRIP + 1):
        dcs.scan()
    assert not dcs.watch.alive and dcs.watch.withdraw and dcs.values["mode"] == ON
    loop, working = connect(), dict(dcs.working)
    loop.scan(12)
    assert dcs.values["mode"] == ADVISORY and dcs.working == working
    loop.turn_on()


@pytest.fixture
def check(dcs, service, cli):
    def check(change=lambda data: None):
        change(data := dcs.bridge_data(service.address))
        (path := dcs.folder / "checked.toml").write_text(bridge_text(data))
        outcome = cli("bridge", path, "--check")
        dcs.set({})
        assert not dcs.writes
        return outcome.status, [line.removeprefix("fault: ") for line in outcome.out.splitlines() if "fault: " in line]

    return check


def test_check_names_a_wrong_node_type_access_and_unit(check):
    assert check() == (0, [])

    def spoil(data):
        data["sensors"]["T1"]["unit"] = "degC"
        data["sensors"]["T2"]["unit"] = "degF"
        data["sensors"]["T3"]["node"] = at("TI4")
        del data["status"]["message"], data["handles"]["S.A"]["low"]
        data["handles"]["S.A"]["recommendation"] = at("A.low")
        data["handles"]["S.B"]["recommendation"] = at("message")
        data["server"]["writable"].append(at("A.low"))

    status, faults = check(spoil)
    assert status == 1 and [fault.replace(f"nsu={NAMESPACE};s=", "") for fault in faults] == [
        "sensors.T2: the file says 'degF', but TI2 is in °C.",
        "sensors.T3: the server has no variable TI4 (BadNodeIdUnknown).",
        'handles."S.A".recommendation: the bridge must read and write A.low, but its access is: read.',
        'handles."S.B".recommendation: message has the type String, and must be Float or Double.',
        "sensors.T1: it reads 226.4 °C, and the model was trained on 80 to 120. Check its node and its unit.",
    ]


@pytest.mark.parametrize("keys", [("trusted",), ("certificate", "key"), ("password_file",)], ids=lambda keys: keys[0])
def test_no_session_opens_without_trust_on_both_sides(dcs, check, keys):
    ensure_certificate(dcs.folder / "other.der", dcs.folder / "other.key", "bridge")
    other = {"trusted": "other.der", "certificate": "other.der", "key": "other.key", "password_file": "settings.json"}

    def change(data):
        data["server"] |= {key: other[key] for key in keys}
        data["timing"]["timeout"] = 3

    status, (fault,) = check(change)
    assert status == 1 and "no session could be opened" in fault
