"""The OPC UA bridge."""

import asyncio
import statistics
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from asyncua import Client as BareClient
from asyncua import ua

import hensoc
from hensoc.case.loading import load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.dynamics.closed_loop import run_scenario
from hensoc.services.bridge.bridge_file import BridgeFile, bridge_from_data
from hensoc.services.bridge.certificates import application_uri, read_certificate
from hensoc.services.bridge.connection import resolve
from hensoc.services.bridge.cycle import Bridge
from hensoc.services.bridge.running import silence_library
from hensoc.services.client import Client
from hensoc.soc.law.model import Model
from hensoc.soc.law.polynomial import Polynomial
from tests.contract.installing import Installation, uv
from tests.services.bridge.foreign_dcs import ON, PASSWORD, SCAN, ForeignDcs, at
from tests.services.bridge.own_plant import bridge_data, integrated_loss
from tests.services.running import Process
from tests.soc.handmade import balance_model

TAGS, OTHER_NODES, CYCLES = 500, 22, 600
SCANS_TO_A_CALL, SCANS_TO_A_MOVE = 3, 6


def wide_model(extra: list[str]) -> Model:
    """The balance model, with further sensors that the law reads and gives no weight."""
    model = balance_model()
    sensors = (*model.sensors, *(replace(model.sensors[0], name=tag, variable=tag, noise=0.0) for tag in extra))
    weights = np.zeros((1, len(sensors)))
    weights[0, :2] = 0.0004, -0.0004  # so slow that it moves to the end of the run
    gradient = Polynomial(np.zeros(len(sensors)), np.ones(len(sensors)), np.zeros(1), weights)
    law = replace(model.law, sensors=tuple(x.name for x in sensors), gradient=gradient)
    return replace(model, sensors=sensors, law=law, fallbacks={}, consistency=None)


async def bare_client(file: BridgeFile) -> BareClient:
    client, own = BareClient(file.server.url, timeout=60, watchdog_intervall=60), file.beside("bridge.der")
    client.application_uri = application_uri(read_certificate(own), own)
    client.set_user("apc")
    client.set_password(PASSWORD)
    (key := file.beside("key.pem")).write_bytes(file.beside("bridge.key").read_bytes())
    await client.set_security_string(f"Basic256Sha256,SignAndEncrypt,{own},{key},{file.beside('server.pem')}")
    return client


async def time_cycles(dcs: ForeignDcs, file: BridgeFile, service: Client) -> dict[str, list[float]]:
    """Each cycle of the bridge is followed by the bare ones, so that all meet the same load."""
    bridge, times = Bridge(file, service), dict[str, list[float]]()
    async with await bare_client(file) as client:
        namespaces = await client.get_namespace_array()
        nodes = [client.get_node(resolve(use.node, namespaces)) for use in file.uses()]
        spare = [client.get_node(resolve(at(name), namespaces)) for name in dcs.values if name.startswith("X")]
        value = ua.DataValue(ua.Variant(100.0, ua.VariantType.Float))
        for cycle in range(CYCLES):
            moves, start = bridge.moves, time.perf_counter()
            await bridge.scan()
            middle = time.perf_counter()
            written = spare if cycle % 2 else spare[: len(file.server.writable)]
            await client.read_values(nodes)
            await client.write_values(written, [value] * len(written))
            end = time.perf_counter()
            dcs.scan()
            if cycle == 10:
                dcs.set({"request": ON})
            elif cycle > 20:
                times.setdefault("move" if bridge.moves > moves else "other", []).append(middle - start)
                times.setdefault("all" if cycle % 2 else "outputs", []).append(end - middle)
    await bridge.stop()
    return times


def cycle_table(folder: Path) -> str:
    extra = [f"X{index}" for index in range(TAGS - OTHER_NODES)]
    wide_model(extra).save(folder / "wide.json")
    dcs = ForeignDcs(folder, {tag: {"type": "Float", "value": 100.0, "writable": True} for tag in extra})
    try:
        dcs.reset()
        with Process(folder / "wide.json", "--store", folder / "store", "--port", 0, "--no-web") as server:
            timing = {"average": SCANS_TO_A_CALL * SCAN, "interval": SCANS_TO_A_MOVE * SCAN}
            data = dcs.bridge_data(server.announced["address"], **timing)
            data["sensors"] |= {tag: {"node": at(tag), "unit": "degC", "range": [0, 250]} for tag in extra}
            for handle in data["handles"].values():
                handle["deadband"] = 0
            file = bridge_from_data(data, folder / "bridge.toml")
            assert len(list(file.uses())) == TAGS
            times = asyncio.run(time_cycles(dcs, file, server.client))
    finally:
        dcs.kill()
    rows = {
        f"bare: read all, write the {len(file.server.writable)} outputs": statistics.mean(times["outputs"]),
        "bare: read all, write all sensors": statistics.mean(times["all"]),
        "the bridge, mean cycle": statistics.mean(times["move"] + times["other"]),
        "the bridge, a cycle that calls the law and moves": statistics.mean(times["move"]),
    }
    outputs, everything, *_ = rows.values()
    lines = [f"| {name} | {1e3 * x:.1f} | {x / outputs:.2f} | {x / everything:.2f} |" for name, x in rows.items()]
    return "\n".join(
        [
            f"{TAGS} tags on node-opcua, with SignAndEncrypt. The service is a process of its own, and records. "
            f"The law is called in every {SCANS_TO_A_CALL}rd cycle, and moves in every {SCANS_TO_A_MOVE}th.\n",
            "| | ms | times the first row | times the second |\n|---|---|---|---|",
            *lines,
        ]
    )


def loss_row(name: str, folder: Path) -> str:
    case = load_case(name)
    model, connector = hensoc.design(case, fallbacks=False).model, BuiltinConnector(case)
    model.save(folder / name / "model.json")
    direct = run_scenario(case, connector, model)
    # A lost connection ends ON until an operator asks again, which `loop` knows nothing of.
    events = [event for event in direct.scenario.events if event.changes]
    scenario = direct.scenario.model_copy(update={"events": events})
    direct = run_scenario(case, connector, model, scenario)
    assert direct.interval and direct.integrated_loss
    with Process(folder / name / "model.json", "--store", folder / name / "store", "--port", 0, "--no-web") as server:
        timing = {"interval": direct.interval, "scan": direct.interval / 8, "watchdog": direct.interval}
        data = bridge_data(model, server.announced["address"], **timing)
        loss = asyncio.run(integrated_loss(folder / name, case, connector, scenario, data))
    return f"| {name} | {direct.integrated_loss:.3g} | {loss:.3g} | {loss / direct.integrated_loss:.2f} |"


def demo_start(folder: Path) -> str:
    """The first run of a fresh installation, which compiles every module that it imports."""
    installation = Installation.create(folder / "environment")
    uv("build", "--wheel", "--out-dir", folder)
    installation.install(next(folder.glob("*.whl")))
    start, command = time.perf_counter(), ["hensoc", "demo", "--no-browser", "--for", "60"]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=folder, env=installation.environment, text=True, **pipes) as demo:
        next(line for line in demo.stderr if "the first move" in line)
        seconds = time.perf_counter() - start
        demo.terminate()
    return f"From a fresh wheel outside the checkout, `hensoc demo` makes its first move after {seconds:.0f} s."


def run() -> str:
    silence_library()
    with tempfile.TemporaryDirectory() as name:
        cycles = cycle_table(Path(name))
        start = demo_start(Path(name))
        rows = [loss_row(case, Path(name)) for case in ("two-branch", "crude-preheat")]
    losses = "The integrated loss in K h, over the step and the ramp of `loop`'s standard scenario."
    return "\n".join(
        [cycles, "", losses, "", "| case | `loop` | through the bridge | ratio |\n|---|---|---|---|", *rows, "", start]
    )
