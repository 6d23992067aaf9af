"""How a case's units are connected: a graph of ports, one for each length of pipe."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from hensoc.case.quantities import Kind
from hensoc.errors import suggest

if TYPE_CHECKING:
    from hensoc.case.schema import Case
    from hensoc.flowsheet.units.base import Unit

MAX_SPLIT_DEPTH = 20


@dataclass(frozen=True)
class Port:
    """A length of pipe. It knows each (split, branch) that it lies in, the outermost first."""

    stream: str
    branches: tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Passage:
    """A stream's way through a unit or a branch, between two port numbers."""

    stream: str
    inlet: int
    outlet: int


@dataclass
class Topology:
    ports: list[Port] = field(default_factory=list)
    streams: dict[str, Passage] = field(default_factory=dict)
    passages: dict[str, dict[Kind, Passage]] = field(default_factory=dict)
    """Of every unit, by the kind of the stream that passes. An outlet is where a bypass has rejoined."""
    exchangers: dict[str, dict[Kind, Passage]] = field(default_factory=dict)
    utility_units: dict[str, Passage] = field(default_factory=dict)
    splits: dict[str, Passage] = field(default_factory=dict)
    branches: dict[str, dict[str, Passage]] = field(default_factory=dict)
    units_on: dict[str, list[str]] = field(default_factory=dict)
    """Each stream's exchangers, heaters and coolers in flow order, branch after branch."""
    inline_on: dict[str, list[str]] = field(default_factory=dict)
    """Each stream's units that have no duty, such as desalters."""
    holders: dict[str, str] = field(default_factory=dict)
    """The unit that holds each stream's target, for the streams that have one."""


def build_topology(case: "Case") -> Topology:
    """Follow every stream's path. A unit that is unknown, unused or used twice is an error."""
    units = case.units
    topology = Topology(passages={name: {} for name in units})
    for name, stream in case.streams.items():
        topology.units_on[name], topology.inline_on[name] = [], []
        topology.streams[name] = _walk(case, units, topology, Port(name, ()), stream.path, ("streams", name, "path"))
    for table, listed in case.unit_tables.items():
        for name, unit in listed.items():
            missing = [side for side in ("hot", "cold") if side not in topology.passages[name]]
            if unit.two_sided and missing:
                raise case.error((table, name), f"no {missing[0]} stream passes it. Add it to that stream's path.")
            if not topology.passages[name]:
                raise case.error((table, name), "no stream passes it. Add it to a stream's path.")
    topology.exchangers = {name: topology.passages[name] for name in case.exchangers}
    topology.holders = _assign_holders(case, topology)
    return topology


def _walk(
    case: "Case", units: dict[str, "Unit"], topology: Topology, pipe: Port, path: list[str], place: tuple[str, ...]
) -> Passage:
    def new_port() -> int:
        topology.ports.append(pipe)
        return len(topology.ports) - 1

    if len(pipe.branches) > MAX_SPLIT_DEPTH:
        raise case.error(place, f"splits are nested more than {MAX_SPLIT_DEPTH} deep.")
    first = port = new_port()
    side = case.streams[pipe.stream].side
    for name in path:
        if name not in units:
            raise case.error(
                place, f"there is no exchanger, split, heater or other unit '{name}'. {suggest(name, units)}"
            )
        unit, passages = units[name], topology.passages[name]
        if not unit.two_sided and (passages or name in topology.branches):
            raise case.error(place, f"'{name}' is passed twice. Each unit but an exchanger stands in one place.")
        for branch, branch_path in unit.inner_paths.items():
            inside, branches = (
                Port(pipe.stream, (*pipe.branches, (name, branch))),
                topology.branches.setdefault(name, {}),
            )
            branches[branch] = _walk(case, units, topology, inside, branch_path, ("splits", name, "branches", branch))
        if other := passages.get(side):
            message = f"'{name}' already has {other.stream} on its {side} side. It needs one hot and one cold stream."
            raise case.error(place, message)
        passages[side] = Passage(pipe.stream, port, port := new_port())
        if unit.inner_paths:
            topology.splits[name] = passages[side]
        else:
            (topology.units_on if unit.has_duty else topology.inline_on)[pipe.stream].append(name)
        if name in case.heaters or name in case.coolers:
            topology.utility_units[name] = passages[side]
    return Passage(pipe.stream, first, port)


def _assign_holders(case: "Case", topology: Topology) -> dict[str, str]:
    able = {name for name, unit in case.units.items() if unit.handle}
    stream_of: dict[str, str] = {}
    for name, stream in case.streams.items():
        if stream.held_by is None:
            continue
        place = ("streams", name, "held_by")
        if stream.held_by in case.exchangers and stream.held_by not in able:
            raise case.error(place, f"{stream.held_by} has no bypass, so it cannot hold a target. Give it one.")
        if stream.held_by not in able:
            raise case.error(
                place, f"must be a heater, cooler or bypassed exchanger. {suggest(stream.held_by, sorted(able))}"
            )
        if stream.held_by in stream_of:
            raise case.error(place, f"{stream.held_by} already holds the target of {stream_of[stream.held_by]}.")
        stream_of[stream.held_by] = name
    able -= stream_of.keys()

    def take(name: str, tried: set[str]) -> bool:
        """Take the last free unit on the path, or else one whose stream can make do with another."""
        candidates = [unit for unit in reversed(topology.units_on[name]) if unit in able]
        for unit in sorted(candidates, key=lambda unit: unit in stream_of):
            if unit not in tried:
                tried.add(unit)
                if unit not in stream_of or (len(tried) < 200 and take(stream_of[unit], tried)):
                    stream_of[unit] = name
                    return True
        return False

    for name, stream in case.streams.items():
        if stream.has_target and stream.held_by is None:
            take(name, set())
    holders = {stream: unit for unit, stream in stream_of.items()}
    return {name: holders[name] for name in case.streams if name in holders}


def handle_of(case: "Case", unit: str) -> str:
    """The variable that moves a bypassed exchanger, a heater or a cooler."""
    return f"{unit}.bypass" if unit in case.exchangers else f"{unit}.duty"
