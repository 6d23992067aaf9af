"""The bridge's rules, without a server."""

import copy
import math
import random
from dataclasses import replace

import pytest

from hensoc.errors import InputError
from hensoc.services.bridge import moves
from hensoc.services.bridge.averaging import Averager
from hensoc.services.bridge.bridge_file import bridge_from_data, load_bridge
from hensoc.services.bridge.connection import quality_of
from hensoc.services.bridge.counters import COUNTER_WRAP
from hensoc.services.bridge.modes import Mode, Modes
from hensoc.services.bridge.starter import starter_data, watchdog_code, write_bridge
from hensoc.services.bridge.tag_map import TagMap
from hensoc.services.simulated_dcs.node_server import NodeServer
from hensoc.services.simulated_dcs.supervision import Supervision
from hensoc.soc.law.readings import Quality
from hensoc.v1 import models_pb2
from tests.soc.handmade import balance_model

DATA = starter_data(balance_model())
GOOD = Quality.GOOD


def changed(path, value):
    data = table = copy.deepcopy(DATA)
    *tables, key = path.split("/")
    for name in tables:
        table = table[name]
    table[key] = value
    return data


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("format", 2, "upgrade hensoc"),
        ("server/url", "dcs:4840", "server.url: write it as opc.tcp"),
        ("server/trusted", None, "SignAndEncrypt needs certificate, key and trusted"),
        ("server/writable", [], "status.mode: .* is not listed in server.writable"),
        ("timing/watchdog", "10 s", "at least 3 scans"),
        ("timing/average", "6 min", "longer than interval"),
        ("sensors/T1/node", "TI101.PV", "sensors.T1.node: 'TI101.PV' is not a node id"),
        ("sensors/T1/node", "ns=2;s=T2.PV", "sensors.T2: .* is already the node of sensors.T1"),
        ("sensors/T1/range", [100, 0], "low below high"),
        ("handles/S.A/maxmove", 0.1, "Did you mean 'max_move'"),
    ],
)
def test_a_faulty_file_is_refused_with_the_place(path, value, message, tmp_path):
    with pytest.raises(InputError, match=message):
        bridge_from_data(changed(path, value), tmp_path / "bridge.toml")


def test_the_starter_keeps_odd_tags_and_replaces_no_file(cli, tmp_path):
    model, tag = balance_model(), '<b>"x"\\ 1;°</b>'
    replace(model, sensors=(*model.sensors, replace(model.sensors[0], name=tag)), consistency=None).save(tmp_path / "m")
    assert cli("bridge", tmp_path / "bridge.toml", "--starter", tmp_path / "m").status == 0
    file = load_bridge(tmp_path / "bridge.toml")
    assert file.sensors[tag].node == f"ns=2;s={tag}.PV" and file.server.security == "SignAndEncrypt"
    assert "is not replaced" in cli("bridge", tmp_path / "bridge.toml", "--watchdog-code").err


def test_the_simulated_plant_refuses_a_real_plants_file(tmp_path):
    with pytest.raises(InputError, match="only on loopback"):
        NodeServer(bridge_from_data(changed("server/url", "opc.tcp://dcs.invalid:4840"), tmp_path / "bridge.toml"))
    file = write_bridge(tmp_path / "bridge.toml", DATA)
    (tmp_path / "server.der").write_bytes((tmp_path / "bridge.der").read_bytes())
    with pytest.raises(InputError, match="another server's certificate"):
        NodeServer(file)


@pytest.mark.parametrize(
    ("status", "quality"),
    [
        (0x0000_0500, GOOD),  # Good, at its low limit
        (0x0096_0000, Quality.UNCERTAIN),  # GoodLocalOverride
        (0x4093_0000, Quality.UNCERTAIN),  # UncertainSensorNotAccurate
        (0x4090_0000, Quality.BAD),  # UncertainLastUsableValue
        (0x808C_0000, Quality.BAD),  # BadSensorFailure
    ],
)
def test_status_codes_become_qualities(status, quality):
    assert quality_of(status) is quality


def test_the_mean_leaves_out_old_and_failed_values_and_keeps_a_frozen_one_exact():
    averager = Averager({"a": (0, 100), "frozen": (0, 100)}, window=15)
    for now, value in enumerate([90, 90, 10, 999, 30]):
        averager.add(5.0 * now, {"a": (value, GOOD), "frozen": (0.1, GOOD)})
    assert averager.mean() == {"a": (20, GOOD), "frozen": (0.1, GOOD)}
    averager.add(25.0, {"a": (999, GOOD), "frozen": (0.1, GOOD)})
    assert averager.mean()["a"][1] is Quality.BAD


def test_on_only_ever_follows_a_request_that_was_seen_to_change():
    rng, modes, before, entered = random.Random(0), Modes(), None, 0
    for _ in range(5_000):
        request, obstacle, was = rng.choice([0, 1, 2, 2, 2, 7, math.nan]), rng.choice(["", "", "No."]), modes.actual
        modes.follow(request, obstacle)
        if modes.actual is Mode.ON:
            assert request == 2 and not obstacle and (was is Mode.ON or before in (0, 1))
            entered += 1
        before = request
        if rng.random() < 0.1:
            modes.shed("A fault.")
            before = None
    assert entered > 100


def mapped(data, tmp_path, **values):
    """The balance model's map, and its handles' states with these values at the nodes."""
    split = {"low": 0.1, "high": 0.9, "max_step": 0.05, "split": ["S.A", "S.B"], "split_total": 1}
    model = models_pb2.GetModelResponse(handles=[models_pb2.Handle(tag=tag, **split) for tag in ("S.A", "S.B")])
    tags = TagMap(bridge_from_data(data, tmp_path / "bridge.toml"), model)
    usual = {"PV": 50, "SP": 50, "remote": 1, "low": 0, "high": 100}
    snapshot = {f"ns=2;s=S.{x}.{key}": (values.get(f"{x}_{key}", y), GOOD) for x in "AB" for key, y in usual.items()}
    return tags, tags.states(snapshot)


@pytest.mark.parametrize(
    ("first", "second", "values", "words"),
    [
        (0.45, 0.55, {}, ""),
        (0.44, 0.56, {}, "larger than its largest move"),
        (math.nan, 0.55, {}, "larger than its largest move"),
        (0.45, 0.55, {"A_low": 47}, "outside its limits"),
        (0.55, 0.45, {"A_low": 70}, ""),
        (0.45, 0.5, {}, "do not add up"),
        (0.45, 0.55, {"B_remote": 0}, "do not add up"),
    ],
)
def test_the_bridge_checks_the_laws_setpoints_itself(first, second, values, words, tmp_path):
    objection = moves.objection(*mapped(DATA, tmp_path, **values), {"S.A": first, "S.B": second})
    assert words in objection and bool(words) == bool(objection)


def test_meters_that_read_high_do_not_raise_the_throughput(tmp_path):
    data = copy.deepcopy(DATA)
    for handle in data["handles"].values():
        handle["position"]["unit"], handle["setpoint"]["unit"] = "t/h", "kg/s"
    tags, states = mapped(data, tmp_path, A_PV=36 * 1.03, B_PV=72 * 1.03, A_SP=10, B_SP=20)
    assert states["S.A"].where == pytest.approx(1 / 3)
    assert [tags.plant_value(x, y, states[x]) for x, y in (("S.A", 0.3), ("S.B", 0.7))] == pytest.approx([9, 21])


def test_the_structured_text_does_what_the_simulated_control_system_does():
    from tests.soc.export.controller import FunctionBlock

    block, logic, rng = FunctionBlock(watchdog_code()), Supervision(12.0), random.Random(1)
    request, mode, counter, running, seen = 1, 1, COUNTER_WRAP - 50, True, set()
    for _ in range(3_000):
        request, mode = (rng.choice([0, 1, 2, 2]) if rng.random() < 0.06 else x for x in (request, mode))
        running ^= rng.random() < 0.05
        if running and rng.random() < 0.5:
            counter = counter % COUNTER_WRAP + 1 if rng.random() < 0.995 else rng.choice([0, 777])
        logic.scan(request, mode, counter, 2.0)
        outputs = block(request=request, mode=mode, counter=counter, elapsed=2.0, timeout=12.0)
        assert outputs == {name: getattr(logic, name) for name in outputs}
        seen |= {(name, value) for name, value in outputs.items() if name != "heartbeat"}
    assert len(seen) == 8
