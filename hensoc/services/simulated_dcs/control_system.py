"""The simulated plant behind a control system: it shows readings, keeps the modes, and takes setpoints."""

import math
import time
from typing import Self

from hensoc.dynamics.live_plant import LivePlant
from hensoc.errors import InputError, listing
from hensoc.services.bridge.bridge_file import BridgeFile
from hensoc.services.bridge.modes import Mode
from hensoc.services.bridge.tag_map import Scale, TagMap
from hensoc.services.simulated_dcs.node_server import NodeServer
from hensoc.services.simulated_dcs.supervision import Supervision
from hensoc.v1 import models_pb2

# A split that is metered as flows carries this share of its smallest meter's range.
_FLOW_SHARE = 0.8


class ControlSystem:
    """A context manager that serves `plant`. Time passes only in `advance`.

    Every handle starts in remote, with its limits wide open. In manual, its setpoint node is the operator's.
    """

    def __init__(self, file: BridgeFile, plant: LivePlant) -> None:
        self.file, self.plant, self.nodes = file, plant, NodeServer(file)
        self.supervision = Supervision(file.timing.watchdog)
        self._tags = _map_tags(file, plant)
        self._flows: dict[str, float] = {}
        for branches, total in self._tags.splits.items():
            if (meters := [self._tags.handles[tag].position for tag in branches])[0].is_flow:
                flow = _FLOW_SHARE * min(meter.to_model(meter.point.range[1]) for meter in meters)
                self._flows |= dict.fromkeys(branches, flow / total)
        self.setpoints = dict(zip(plant.handles.names, plant.positions.tolist(), strict=True))
        """The controllers' working setpoints, in the model's units."""
        self._epoch, self._time = math.floor(time.time()), 0.0

    async def __aenter__(self) -> Self:
        await self.nodes.build()
        await self.nodes.show(self.file.status.request, Mode.ADVISORY)
        for tag, handle in self.file.handles.items():
            await self.nodes.show(handle.remote, True)
            await self._track(tag)
            for limit, end in zip((handle.low, handle.high), handle.setpoint.range, strict=True):
                if limit:
                    await self.nodes.show(limit, end)
        await self.advance(0.0)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.nodes.close()

    async def advance(self, seconds: float) -> None:
        """One scan of the control system, and then so much of the plant's time."""
        nodes, status, watch, plant = self.nodes, self.file.status, self.supervision, self.plant
        watch.scan(nodes.value(status.request), nodes.value(status.mode), nodes.value(status.watchdog), seconds)
        for tag, handle in self._tags.handles.items():
            remote, scale = nodes.value(handle.nodes.remote) is True, handle.setpoint
            if (watch.take or not remote) and math.isfinite(asked := nodes.value(scale.point.node)):
                self.setpoints[tag] = scale.to_model(asked) / self._per_share(tag, scale)
            elif not watch.in_control:
                await self._track(tag)
        if watch.withdraw:
            await nodes.show(status.request, Mode.ADVISORY)
        plant.command(self.setpoints)
        self._time += seconds
        while plant.time + plant.timeline.scan / 2 <= self._time:
            plant.advance()
        await self._show_readings()
        await nodes.listen(not plant.disconnected)

    async def _show_readings(self) -> None:
        nodes, status, readings = self.nodes, self.file.status, self.plant.readings()
        positions = {
            x: h.position for x, h in self._tags.handles.items() if h.position.point.node != h.setpoint.point.node
        }
        for tag, scale in (self._tags.sensors | positions).items():
            await nodes.show(scale.point.node, scale.to_plant(readings[tag] * self._per_share(tag, scale)))
        await nodes.show(status.heartbeat, self.supervision.heartbeat)
        if status.clock:
            await nodes.show(status.clock, self._epoch + self._time)

    async def _track(self, tag: str) -> None:
        scale = self._tags.handles[tag].setpoint
        await self.nodes.show(scale.point.node, scale.to_plant(self.setpoints[tag] * self._per_share(tag, scale)))

    def _per_share(self, tag: str, scale: Scale) -> float:
        return self._flows[tag] if scale.is_flow else 1.0


def _map_tags(file: BridgeFile, plant: LivePlant) -> TagMap:
    """The plant's tags go through the same map as a model's."""
    description, handles = plant.description, plant.handles
    measured = {sensor.name: description.variables[sensor.variable] for sensor in plant.sensors}
    if unknown := [tag for tag in file.sensors if tag not in measured]:
        raise InputError(f"sensors: {description.name} does not measure {listing(unknown)}.")
    if file.handles.keys() != set(handles.names):
        free = listing(handles.names) or "none"
        raise InputError(f"handles: the free handles of {description.name} are {free}, not {listing(file.handles)}.")
    described = models_pb2.GetModelResponse()
    for tag in file.sensors:
        described.sensors.add(tag=tag, unit=measured[tag].unit, density=measured[tag].density)
    for handle in handles.each:
        entry = described.handles.add(tag=handle.name, unit=handle.unit, max_step=handle.max_step)
        for split, total in zip(handles.splits, handles.totals, strict=True):
            if handle.name in split:
                entry.split[:], entry.split_total = split, total
    tags = TagMap(file, described)
    if tags.faults:
        raise InputError(tags.faults[0])
    return tags
