"""`hensoc bridge --check`: all that can be found wrong with a bridge file without writing."""

import asyncio
import time
from dataclasses import dataclass, field

from hensoc.case.toml_input import key_path
from hensoc.errors import listing
from hensoc.services.bridge.bridge_file import FROZEN_SCANS, BridgeFile
from hensoc.services.bridge.connection import Connection, LinkError, Snapshot
from hensoc.services.bridge.counters import Heartbeat
from hensoc.services.bridge.node_checks import NodeReport, check_nodes, faults_of
from hensoc.services.bridge.tag_map import TagMap, valid_range
from hensoc.services.client import Client, ServiceError
from hensoc.soc.law.readings import Quality

# A reading that is this far outside the trained range, as a share of that range, is most likely another quantity.
_FAR_OUTSIDE = 0.5
_NOISE_WIDTHS = 4
_LOOKS_A_SCAN = 5


@dataclass
class Findings:
    nodes: list[NodeReport] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


async def check_bridge(file: BridgeFile, service: Client) -> Findings:
    findings, link, tags = Findings(), Connection(file), None
    try:
        tags = TagMap(file, service.get_model(file.model))
        findings.faults += tags.faults
    except ServiceError as error:
        findings.faults.append(f"service: {error} So the file was not compared with the model.")
    try:
        await link.open()
        findings.nodes = await check_nodes(file, link)
        snapshot = await link.read(list(link.ids))
        for report in findings.nodes:
            if not report.faults:
                report.faults += _value_faults(report, snapshot)
        findings.faults += faults_of(findings.nodes)
        named = {report.use.node for report in findings.nodes if report.faults}
        if tags and not tags.faults:
            findings.faults += _implausible(tags, snapshot, named)
        if file.status.heartbeat not in named and not await _heart_beats(file, link):
            findings.faults.append(
                f"status.heartbeat: {file.status.heartbeat} did not advance in {FROZEN_SCANS} scans."
            )
    except LinkError as error:
        findings.faults.append(f"server: {error}")
    finally:
        await link.close()
    return findings


def _value_faults(report: NodeReport, snapshot: Snapshot) -> list[str]:
    use, (value, quality) = report.use, snapshot[report.use.node]
    if use.written and not use.place.endswith(".setpoint"):
        return []
    if quality is Quality.BAD:
        return [f"{use.node} has no usable value ({report.status})."]
    if use.point and not (valid := valid_range(use.point))[0] <= value <= valid[1]:
        low, high = use.point.range
        return [f"{use.node} reads {value:g}, outside its range of {low:g} to {high:g}. Check its unit and range."]
    return []


def _implausible(tags: TagMap, snapshot: Snapshot, named: set[str]) -> list[str]:
    """Many servers state no unit, so a wrong one shows only in the value. Nodes in `named` have a fault already."""
    faults, readings, states = [], tags.readings(snapshot), tags.states(snapshot)
    for sensor in tags.model.sensors:
        if sensor.tag not in readings or tags.sensors[sensor.tag].point.node in named:
            continue
        value = readings[sensor.tag].value
        room = _FAR_OUTSIDE * (sensor.high - sensor.low) + _NOISE_WIDTHS * sensor.noise
        if value is not None and not sensor.low - room <= value <= sensor.high + room:
            faults.append(
                f"{key_path('sensors', sensor.tag)}: it reads {value:.4g} {sensor.unit}, and the model was trained on "
                f"{sensor.low:.4g} to {sensor.high:.4g}. Check its node and its unit."
            )
    sound = {tag for tag, x in tags.handles.items() if not {x.nodes.position.node, x.nodes.setpoint.node} & named}
    for tag, handle in tags.handles.items():
        state, place = states[tag], key_path("handles", tag)
        if tag in sound and abs(state.where - state.setpoint) > handle.tolerance:
            faults.append(
                f"{place}: its position is {state.where:.4g} but its setpoint {state.setpoint:.4g}, in the model's "
                "unit. Check both units, and that the setpoint tracks while the bridge is not ON."
            )
        if state.low > state.high:
            faults.append(f"{place}: the operator's low limit is above the high one.")
    for branches, total in tags.splits.items():
        found = sum(states[tag].where for tag in branches)
        if sound.issuperset(branches) and not abs(found - total) <= sum(tags.handles[x].tolerance for x in branches):
            faults.append(f"handles: the positions of {listing(branches)} add up to {found:.4g}, not {total:g}.")
    return faults


async def _heart_beats(file: BridgeFile, link: Connection) -> bool:
    heartbeat, node = Heartbeat(), file.status.heartbeat
    deadline = time.monotonic() + FROZEN_SCANS * file.timing.scan
    while True:
        late = time.monotonic() > deadline
        heartbeat.see((await link.read([node]))[node][0])
        if heartbeat.advanced or late:
            return heartbeat.advanced
        await asyncio.sleep(file.timing.scan / _LOOKS_A_SCAN)
