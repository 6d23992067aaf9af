"""Between the control system's values and the model's: units, ranges, and splits that are metered as flows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hensoc import units
from hensoc.case.toml_input import key_path, to_number
from hensoc.errors import InputError, listing
from hensoc.services.bridge.bridge_file import BridgeFile, HandleTable, Point
from hensoc.services.bridge.connection import Snapshot
from hensoc.soc.law.readings import Quality, Reading
from hensoc.v1 import models_pb2

# A healthy transmitter reads from 1.25 % below its range to 3.1 % above (NAMUR NE 43: 3.8 to 20.5 mA).
_UNDER_RANGE, _OVER_RANGE = 0.0125, 0.03125
# Below this share of their ranges, flow meters say nothing of a split.
_LOW_FLOW = 0.02
# Flow setpoints that add up to so much more or less than the meters do are not being followed.
_FLOW_MISMATCH = 0.1
# Defaults, as shares of the model's largest step.
_DEADBAND, _TOLERANCE = 0.01, 0.2
_FLOW_UNITS = ("kg/s", "m³/h", "mol/s")
_BAD = Reading(None, Quality.BAD)


@dataclass(frozen=True)
class Scale:
    """A point's values as the model's, or as a flow in the unit common to its split."""

    point: Point
    factor: float
    offset: float
    is_flow: bool = False

    def to_model(self, value: float) -> float:
        return value * self.factor + self.offset

    def to_plant(self, value: float) -> float:
        return (value - self.offset) / self.factor

    def reading(self, snapshot: Snapshot) -> Reading:
        value, quality = snapshot[self.point.node]
        return _BAD if quality is Quality.BAD else Reading(value * self.factor + self.offset, quality)


@dataclass(frozen=True)
class MappedHandle:
    nodes: HandleTable
    position: Scale
    setpoint: Scale
    lower: float
    upper: float
    """The model's bounds."""
    max_move: float
    deadband: float
    tolerance: float


@dataclass(frozen=True)
class HandleState:
    """One handle now. Numbers are in the model's unit, and NaN where they cannot be read."""

    position: Reading
    setpoint: float
    low: float
    high: float
    """The operator's limits, within the setpoint's range."""
    remote: bool
    """False too when its flag, setpoint or limits cannot be read."""
    readable: bool
    flow_per_share: float = 1.0

    @property
    def where(self) -> float:
        return math.nan if self.position.value is None else self.position.value


def valid_range(point: Point) -> tuple[float, float]:
    low, high = point.range
    return low - _UNDER_RANGE * (high - low), high + _OVER_RANGE * (high - low)


class TagMap:
    """The file, joined to one version of the model. If there are `faults`, it must not be used."""

    def __init__(self, file: BridgeFile, model: models_pb2.GetModelResponse) -> None:
        self.model, self.version = model, model.version.version
        self.tags = {x.tag: x.unit for x in model.sensors} | {x.tag: x.unit for x in model.handles}
        self.faults: list[str] = []
        self.sensors: dict[str, Scale] = {}
        self.handles: dict[str, MappedHandle] = {}
        self.splits = {tuple(handle.split): handle.split_total for handle in model.handles if handle.split}
        """The branches of each split, and what their shares add up to."""
        moved = {handle.tag for handle in model.handles}
        read = [sensor for sensor in model.sensors if sensor.tag not in moved]
        if absent := [sensor.tag for sensor in read if sensor.tag not in file.sensors]:
            self.faults.append(f"sensors: the model reads {listing(absent)}, which the file lacks.")
        if moved != file.handles.keys():
            self.faults.append(f"handles: the model moves {listing(sorted(moved))}, not {listing(file.handles)}.")
            return
        for sensor in read:
            if point := file.sensors.get(sensor.tag):
                place = key_path("sensors", sensor.tag)
                self.sensors[sensor.tag] = self._scale(point, (sensor.unit,), place, sensor.density or None)
        for handle in model.handles:
            self.handles[handle.tag] = self._handle(handle, file.handles[handle.tag])
        for branches in self.splits:
            self._check_split(branches)

    def _scale(self, point: Point, wanted: tuple[str, ...], place: str, density: float | None = None) -> Scale:
        """Any unit after the first of `wanted` is a flow."""
        errors = []
        for unit in wanted:
            try:
                return Scale(point, *units.conversion(point.unit, unit, density=density), is_flow=unit != wanted[0])
            except InputError as error:
                errors.append(error)
        self.faults.append(f"{place}.unit: {errors[0]}{' or a flow' if len(wanted) > 1 else ''}.")
        return Scale(point, 1.0, 0.0)

    def _handle(self, handle: models_pb2.Handle, nodes: HandleTable) -> MappedHandle:
        place, wanted = key_path("handles", handle.tag), (handle.unit, *(_FLOW_UNITS if handle.split else ()))

        def size(key: str, given: Any, default: float) -> float:
            if given is None:
                return default
            try:
                value = to_number(given, handle.unit, difference=True)
            except InputError as error:
                self.faults.append(f"{place}.{key}: {error}.")
                return default
            if value < 0 or (value == 0 and key != "deadband"):
                self.faults.append(f"{place}.{key}: must be above zero.")
            elif not handle.unit and value >= 1:
                self.faults.append(f'{place}.{key}: {value:g} is the whole travel or more. For per cent, write "2 %".')
            return value

        max_move = min(size("max_move", nodes.max_move, handle.max_step), handle.max_step)
        deadband = size("deadband", nodes.deadband, min(_DEADBAND * handle.max_step, max_move / 2))
        if deadband >= max_move > 0:
            self.faults.append(
                f"{place}.deadband: it is not below the largest move, {max_move:g}, so nothing would move."
            )
        return MappedHandle(
            nodes,
            self._scale(nodes.position, wanted, f"{place}.position"),
            self._scale(nodes.setpoint, wanted, f"{place}.setpoint"),
            handle.low if handle.HasField("low") else -math.inf,
            handle.high if handle.HasField("high") else math.inf,
            max_move,
            deadband,
            size("tolerance", nodes.tolerance, _TOLERANCE * handle.max_step),
        )

    def _check_split(self, branches: tuple[str, ...]) -> None:
        positions = [self.handles[tag].position for tag in branches]
        setpoints = [self.handles[tag].setpoint for tag in branches]
        alike = positions + setpoints if any(scale.is_flow for scale in setpoints) else positions
        try:
            for scale in alike:
                units.conversion(scale.point.unit, alike[0].point.unit)
        except InputError:
            self.faults.append(
                f"handles: {listing(branches)} are one split. Their positions must be all shares or all flows of one "
                "kind, and their setpoints all shares or flows of that kind."
            )

    def readings(self, snapshot: Snapshot) -> dict[str, Reading]:
        return {tag: scale.reading(snapshot) for tag, scale in self.sensors.items()}

    def states(self, snapshot: Snapshot) -> dict[str, HandleState]:
        positions = {tag: handle.position.reading(snapshot) for tag, handle in self.handles.items()}
        flows_per_share: dict[str, float] = {}
        for branches, total in self.splits.items():
            shares, flow_per_share = self._shares({tag: positions[tag] for tag in branches}, total)
            positions |= shares
            if self.handles[branches[0]].setpoint.is_flow:
                flows_per_share |= dict.fromkeys(branches, self._asked_flow(shares, snapshot, flow_per_share))
        return {
            tag: _state(handle, positions[tag], snapshot, flows_per_share.get(tag, 1.0))
            for tag, handle in self.handles.items()
        }

    def _shares(self, readings: Mapping[str, Reading], total: float) -> tuple[dict[str, Reading], float]:
        handles = [self.handles[tag] for tag in readings]
        values = [math.nan if x.value is None else max(x.value, 0.0) for x in readings.values()]
        if handles[0].position.is_flow:
            if not sum(values) > _LOW_FLOW * sum(x.position.to_model(x.position.point.range[1]) for x in handles):
                return dict.fromkeys(readings, _BAD), math.nan
        elif not abs(sum(values) - total) <= sum(handle.tolerance for handle in handles):
            return dict(readings), math.nan  # scaling them would hide the fault from the law
        quality, scale = max(reading.quality for reading in readings.values()), sum(values) / total
        return {tag: Reading(value / scale, quality) for tag, value in zip(readings, values, strict=True)}, scale

    def _asked_flow(self, shares: Mapping[str, Reading], snapshot: Snapshot, measured: float) -> float:
        """The flow for a share of one, such that a move keeps the sum of the setpoints.

        To share out the measured flow would let each meter's error change the plant's throughput, move after move.
        """
        remote = [tag for tag in shares if is_set(snapshot[self.handles[tag].nodes.remote])]
        asked = sum(self.handles[tag].setpoint.reading(snapshot).value or 0.0 for tag in remote)
        share = sum(shares[tag].value or 0.0 for tag in remote)
        return asked / share if abs(asked - share * measured) < _FLOW_MISMATCH * share * measured else measured

    def plant_value(self, tag: str, value: float, state: HandleState) -> float:
        """A position as the setpoint's node has it."""
        scale = self.handles[tag].setpoint
        low, high = scale.point.range
        return min(max(scale.to_plant(value * state.flow_per_share), low), high)


def is_set(flag: tuple[float, Quality]) -> bool:
    return flag[1] is Quality.GOOD and flag[0] != 0


def _state(handle: MappedHandle, position: Reading, snapshot: Snapshot, flow_per_share: float) -> HandleState:
    nodes, (least, most) = handle.nodes, handle.nodes.setpoint.range
    low, high = (snapshot[node][0] if node else end for node, end in ((nodes.low, least), (nodes.high, most)))
    setpoint = snapshot[nodes.setpoint.node][0]
    readable = not math.isnan(setpoint + low + high + flow_per_share) and max(low, least) <= min(high, most)
    setpoint, low, high = (
        handle.setpoint.to_model(value) / flow_per_share for value in (setpoint, max(low, least), min(high, most))
    )
    remote = readable and is_set(snapshot[nodes.remote])
    return HandleState(position, setpoint, low, high, remote, readable, flow_per_share)
