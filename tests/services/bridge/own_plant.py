"""The simulated plant, a service and a bridge on loopback, scanning in turn."""

from contextlib import asynccontextmanager

import numpy as np

from hensoc.dynamics.live_plant import LivePlant
from hensoc.dynamics.reference_optimum import measure_out, resting_losses
from hensoc.services.bridge.cycle import Bridge
from hensoc.services.bridge.starter import starter_data, write_bridge
from hensoc.services.client import Client
from hensoc.services.simulated_dcs.control_system import ControlSystem
from hensoc.services.simulated_dcs.running import Operator
from hensoc.soc.design.problem import ControlProblem
from tests.services.bridge.foreign_dcs import free_port


def bridge_data(model, service, **timing):
    data = starter_data(model)
    data["service"], data["server"]["url"] = service, f"opc.tcp://127.0.0.1:{free_port()}"
    data["timing"] |= {"timeout": 60} | timing
    data["status"]["clock"] = "ns=2;s=clock"
    return data


class Rig:
    """The operator asks for ON as soon as a new bridge is alive."""

    def __init__(self, system, service):
        self.system, self._service = system, service
        self.bridge = Bridge(system.file, service)
        self._operator = Operator(system, 0, lambda text: None)

    async def replace_bridge(self, file, adviser=None):
        await self.bridge.stop()
        await self.system.advance(file.timing.watchdog)
        self.bridge, self._operator = Bridge(file, self._service, adviser), Operator(self.system, 0, lambda text: None)

    async def scan(self, count=1):
        for _ in range(count):
            await self.bridge.scan()
            await self.system.advance(self.bridge.file.timing.scan)
            await self._operator.look()


@asynccontextmanager
async def rig(folder, plant, data):
    file = write_bridge(folder / "bridge.toml", data)
    async with ControlSystem(file, plant) as system:
        with Client(file.service) as service:
            loop = Rig(system, service)
            try:
                yield loop
            finally:
                await loop.bridge.stop()


async def integrated_loss(folder, case, connector, scenario, data):
    """Of a run through the bridge, by the measure of `hensoc loop`."""
    plant, problem = LivePlant(case, connector, scenario), ControlProblem(connector)
    scans, positions = [0], [plant.positions]
    async with rig(folder, plant, data) as loop:
        while not plant.finished:
            await loop.scan()
            scans.append(plant.scans)
            positions.append(plant.positions)
    every = np.arange(plant.timeline.count + 1)
    values = {x: np.interp(every, scans, y) for x, y in zip(plant.handles.names, np.transpose(positions), strict=True)}
    reference = measure_out(problem, plant.timeline, None, np.zeros(len(problem.sensors)))
    return resting_losses(problem, reference, values, steady=False)[1]
