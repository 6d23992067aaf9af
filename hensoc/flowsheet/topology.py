"""How a case's units are connected: a graph of ports, one for each length of pipe."""

from dataclasses import dataclass, field

from hensoc.case.schema import Case
from hensoc.case.tables import Kind
from hensoc.errors import suggest

MAX_SPLIT_DEPTH = 20


@dataclass(frozen=True)
class Port:
    """A length of pipe. Its flow is the stream's, times the fraction of each (split, branch) that it lies in."""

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
    exchangers: dict[str, dict[Kind, Passage]] = field(default_factory=dict)
    """By side. The outlet is where the bypass has rejoined."""
    utility_units: dict[str, Passage] = field(default_factory=dict)
    splits: dict[str, Passage] = field(default_factory=dict)
    branches: dict[str, dict[str, Passage]] = field(default_factory=dict)
    units_on: dict[str, list[str]] = field(default_factory=dict)
    """Each stream's exchangers, heaters and coolers in flow order, branch after branch."""
    holders: dict[str, str] = field(default_factory=dict)
    """The unit that holds each stream's target, for the streams that have one."""


def build_topology(case: Case) -> Topology:
    """Follow every stream's path. A unit that is unknown, unused or used twice is an error."""
    topology = Topology(exchangers={name: {} for name in case.exchangers})
    for name, stream in case.streams.items():
        topology.units_on[name] = []
        topology.streams[name] = _walk(case, topology, Port(name, ()), stream.path, ("streams", name, "path"))
    for name, sides in topology.exchangers.items():
        for side in ("hot", "cold"):
            if side not in sides:
                raise case.error(("exchangers", name), f"no {side} stream passes it. Add it to that stream's path.")
    for table, placed in (
        ("heaters", topology.utility_units),
        ("coolers", topology.utility_units),
        ("splits", topology.splits),
    ):
        for name in getattr(case, table):
            if name not in placed:
                raise case.error((table, name), "no stream passes it. Add it to a stream's path.")
    topology.holders = _assign_holders(case, topology)
    return topology


def _walk(case: Case, topology: Topology, pipe: Port, path: list[str], place: tuple[str, ...]) -> Passage:
    def new_port() -> int:
        topology.ports.append(pipe)
        return len(topology.ports) - 1

    if len(pipe.branches) > MAX_SPLIT_DEPTH:
        raise case.error(place, f"splits are nested more than {MAX_SPLIT_DEPTH} deep.")
    first = port = new_port()
    side = case.streams[pipe.stream].side
    for unit in path:
        if unit in topology.branches or unit in topology.utility_units:
            raise case.error(place, f"'{unit}' is passed twice. Each split, heater and cooler stands in one place.")
        if unit in case.splits:
            topology.branches[unit] = {}
            for branch, branch_path in case.splits[unit].branches.items():
                inside = Port(pipe.stream, (*pipe.branches, (unit, branch)))
                branch_place = ("splits", unit, "branches", branch)
                topology.branches[unit][branch] = _walk(case, topology, inside, branch_path, branch_place)
        passage = Passage(pipe.stream, port, port := new_port())
        if unit in case.splits:
            topology.splits[unit] = passage
            continue
        if unit in case.exchangers:
            if other := topology.exchangers[unit].get(side):
                raise case.error(
                    place,
                    f"'{unit}' already has {other.stream} on its {side} side. It needs one hot and one cold stream.",
                )
            topology.exchangers[unit][side] = passage
        elif unit in case.heaters or unit in case.coolers:
            topology.utility_units[unit] = passage
        else:
            known = [*case.exchangers, *case.splits, *case.utility_units]
            raise case.error(place, f"there is no exchanger, split, heater or cooler '{unit}'. {suggest(unit, known)}")
        topology.units_on[pipe.stream].append(unit)
    return Passage(pipe.stream, first, port)


def _assign_holders(case: Case, topology: Topology) -> dict[str, str]:
    able = {*case.utility_units, *(name for name, exchanger in case.exchangers.items() if exchanger.bypass)}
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
        if stream.target is not None and stream.held_by is None:
            take(name, set())
    holders = {stream: unit for unit, stream in stream_of.items()}
    return {name: holders[name] for name in case.streams if name in holders}


def handle_of(case: Case, unit: str) -> str:
    """The variable that moves a bypassed exchanger, a heater or a cooler."""
    return f"{unit}.bypass" if unit in case.exchangers else f"{unit}.duty"
