"""The three parts talk over loopback as they would in a plant, but scan in turn, so a slow machine only slows them."""

import asyncio
import math
import socket
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hensoc.case.dynamics_table import DynamicsTable, LoopSettings
from hensoc.case.loading import load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.dynamics.live_plant import LivePlant
from hensoc.dynamics.scenario import load_scenario
from hensoc.flowsheet.worth import objective_worth
from hensoc.services.bridge.cycle import Bridge
from hensoc.services.bridge.running import repeat
from hensoc.services.bridge.starter import starter_data, write_bridge
from hensoc.services.client import Client, Credentials
from hensoc.services.server import Server
from hensoc.services.settings import Settings
from hensoc.services.simulated_dcs.control_system import ControlSystem
from hensoc.services.simulated_dcs.running import Operator
from hensoc.soc.law.model import Model, load_model

CASE = "crude-train"
MODEL = Path(__file__).with_name("model.json")
"""Designed by `python -m hensoc.services.demo.redesign`, which takes too long for the start of a demonstration."""
SCENARIO = Path(__file__).with_name("scenario.toml")
SPEED = 150.0

# Seconds of plant time, but for the timeout.
_TIMING = {"scan": 20.0, "interval": 240.0, "watchdog": 120.0, "timeout": 60.0}
# About what the step tests of `hensoc loop` find, which would take half a minute here.
_GAINS = {"furnace.duty": 500, "bottom_trim.duty": 150, "top_trim.duty": 200}
_DYNAMICS = DynamicsTable(scan=3, loops={x: LoopSettings(gain=gain, integral_time=32) for x, gain in _GAINS.items()})
_ADVISORY_FOR = 600.0
_BETWEEN_GAINS = 240.0
_BETWEEN_REPORTS = 3600.0


@dataclass
class Outcome:
    moves: int = 0
    gain: float = 0.0
    """The mean over the run, against the start positions, kW."""
    latest_gain: float = 0.0
    plant_hours: float = 0.0
    page: str = ""


class Demonstration:
    def __init__(self, system: ControlSystem, bridge: Bridge, kilowatts: float, say: Callable[[str], None]) -> None:
        self._system, self._bridge, self._kilowatts = system, bridge, kilowatts
        self._operator = Operator(system, _ADVISORY_FOR, say)
        self._start, self._message = system.plant.positions, ""
        self.outcome = Outcome()

    async def scan(self) -> None:
        bridge, outcome, before = self._bridge, self.outcome, self._system.plant.time
        await bridge.scan()
        await self._system.advance(bridge.file.timing.scan)
        await self._operator.look()
        if bridge.moves and not outcome.moves:
            self._operator.tell("the first move")
        if bridge.status.alarm and bridge.status.message != self._message:
            self._operator.tell(f"alarm: {bridge.status.message}")
        outcome.moves, self._message, now = bridge.moves, bridge.status.message, self._system.plant.time
        if now // _BETWEEN_GAINS > before // _BETWEEN_GAINS:
            self.count_gain()
        if now // _BETWEEN_REPORTS > before // _BETWEEN_REPORTS:
            self._operator.tell(f"{outcome.moves} moves, and {outcome.latest_gain:,.0f} kW gained over holding still")

    def count_gain(self) -> None:
        outcome, plant = self.outcome, self._system.plant
        hours, gain = plant.time / 3600, self._kilowatts * plant.resting_gain(self._start)
        if hours > outcome.plant_hours and math.isfinite(gain):
            outcome.gain += ((gain + outcome.latest_gain) / 2 - outcome.gain) * (1 - outcome.plant_hours / hours)
            outcome.latest_gain, outcome.plant_hours = gain, hours

    async def run(self, seconds: float, speed: float, stopped: Callable[[], bool]) -> None:
        async with self._system:
            end = time.monotonic() + seconds
            try:
                await repeat(self.scan, _TIMING["scan"] / speed, lambda: stopped() or time.monotonic() > end)
            finally:
                await self._bridge.stop()
        self.count_gain()


def run_demo(
    seconds: float,
    stopped: Callable[[], bool],
    say: Callable[[str], None],
    on_page: Callable[[str], None],
    speed: float = SPEED,
) -> Outcome:
    """Run for so many seconds after the start, which may be infinite. Nothing is left on disk."""
    case, model = load_case(CASE).model_copy(update={"dynamics": _DYNAMICS}), load_model(MODEL)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hensoc-demo-")))
        connector = stack.enter_context(BuiltinConnector(case))
        plant = LivePlant(case, connector, load_scenario(SCENARIO))
        settings = Settings(folder / "store", review_window=0, normal_priority=True, web_port=0)
        server = stack.enter_context(Server(settings, [MODEL]))
        file = write_bridge(folder / "bridge.toml", _bridge_data(model, server.address))
        service = stack.enter_context(Client(server.address, Credentials(), timeout=file.timing.timeout))
        kilowatts = objective_worth(connector.simulator).kilowatts
        assert kilowatts and server.page_url
        demonstration = Demonstration(ControlSystem(file, plant), Bridge(file, service), kilowatts, say)
        demonstration.outcome.page = server.page_url
        on_page(server.page_url)
        asyncio.run(demonstration.run(seconds, speed, stopped))
    return demonstration.outcome


def _bridge_data(model: Model, service: str) -> dict[str, Any]:
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    data = starter_data(model)
    data.update(service=service, timing=_TIMING)
    data["server"]["url"] = f"opc.tcp://127.0.0.1:{port}"
    data["status"]["clock"] = "ns=2;s=hensoc.clock"
    return data
