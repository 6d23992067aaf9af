"""The named variables of a network: their units, roles, bounds and start values."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from hensoc import units
from hensoc.case.schema import Case
from hensoc.case.tables import Stream
from hensoc.errors import suggest
from hensoc.flowsheet.topology import Topology

Role = Literal["handle", "parameter", "output"]


@dataclass(frozen=True)
class Variable:
    """A handle is moved by control, a parameter by the surroundings, and an output is computed."""

    name: str
    unit: str
    role: Role
    lower: float = -math.inf
    upper: float = math.inf
    value: float | None = None
    """The nominal value of a parameter, or the start value of a handle."""
    span: float | None = None
    """For a handle without two finite bounds: the size of its useful range."""
    same_as: str | None = None
    """An earlier variable that always has the same value, so that a sensor on either reads both."""


def unknown_variable(name: str, variables: Mapping[str, Variable]) -> str:
    """What to say about a name that is no variable."""
    owner = name.rpartition(".")[0]
    siblings = [other for other in variables if owner and other.rpartition(".")[0] == owner]
    if siblings:
        return f"there is no variable '{name}'. {owner} has: {', '.join(siblings)}."
    return f"there is no variable '{name}'. {suggest(name, variables)}"


def flow_of(name: str, stream: Stream) -> Variable:
    """The parameter that says how much of a stream there is."""
    if stream.mass_flow is not None:
        return Variable(f"{name}.mass_flow", units.MASS_FLOW, "parameter", 0, value=stream.mass_flow)
    if stream.isothermal:
        return Variable(f"{name}.duty", units.POWER, "parameter", 0, value=stream.duty)
    mcp = stream.mcp
    if stream.duty is not None and stream.target is not None:
        mcp = stream.duty / abs(stream.target - stream.supply)
    return Variable(f"{name}.mcp", units.CAPACITY_RATE, "parameter", 0, value=mcp)


def temperature_ports(topology: Topology) -> dict[str, int]:
    """The port of every temperature variable."""
    ports = {f"{name}.supply": passage.inlet for name, passage in topology.streams.items()}
    ports |= {f"{name}.outlet": passage.outlet for name, passage in (topology.streams | topology.splits).items()}
    for name, sides in topology.exchangers.items():
        for side in ("hot", "cold"):
            ports |= {f"{name}.{side}_in": sides[side].inlet, f"{name}.{side}_out": sides[side].outlet}
    for name, passage in topology.utility_units.items():
        ports |= {f"{name}.inlet": passage.inlet, f"{name}.outlet": passage.outlet}
    return ports


def stated_ua(case: Case, topology: Topology, name: str) -> float | None:
    """An exchanger's UA from ua or area. None when it is given by its duty, or not at all."""
    exchanger = case.exchangers[name]
    if exchanger.area is None:
        return exchanger.ua
    if exchanger.u is not None:
        return exchanger.u * exchanger.area
    resistance = 0.0
    for passage in topology.exchangers[name].values():
        film = case.streams[passage.stream].h
        if film is None:
            raise case.error(("exchangers", name), f"area needs u, or an h for the stream {passage.stream}.")
        resistance += 1 / film
    return exchanger.area / resistance


def network_variables(case: Case, topology: Topology) -> dict[str, Variable]:
    """Every variable of the network, by name."""
    return {variable.name: variable for variable in _variables(case, topology)}


def _variables(case: Case, topology: Topology) -> Iterator[Variable]:
    ports = temperature_ports(topology)
    upstream: dict[int, int] = {}
    for split, branches in topology.branches.items():
        inlet = topology.splits[split].inlet
        upstream |= {branch.inlet: upstream.get(inlet, inlet) for branch in branches.values()}
    first_name: dict[int, str] = {}

    def temperature(name: str, role: Role = "output", value: float | None = None) -> Variable:
        same = first_name.setdefault(upstream.get(ports[name], ports[name]), name) if name in ports else name
        return Variable(
            name, units.TEMPERATURE, role, units.ABSOLUTE_ZERO, value=value, same_as=None if same == name else same
        )

    for name, stream in case.streams.items():
        yield temperature(f"{name}.supply", "parameter", stream.supply)
        if stream.target is not None:
            yield temperature(f"{name}.target", "parameter", stream.target)
        yield flow_of(name, stream)
        if stream.mass_flow is not None:
            yield Variable(f"{name}.mcp", units.CAPACITY_RATE, "output")
        if stream.h is not None:
            yield Variable(f"{name}.h", units.FILM_COEFFICIENT, "parameter", 0, value=stream.h)
        yield temperature(f"{name}.outlet")
        if stream.isothermal:
            yield Variable(f"{name}.remaining", "%", "output")
    for name, table in case.splits.items():
        movable = table.movable
        for branch, start in table.start.items():
            yield Variable(
                f"{name}.{branch}", units.FRACTION, "handle" if branch in movable else "parameter", 0, 1, start
            )
        yield temperature(f"{name}.outlet")
    for name, exchanger in case.exchangers.items():
        yield Variable(f"{name}.ua", units.CAPACITY_RATE, "parameter", 0, value=stated_ua(case, topology, name))
        if exchanger.bypass:
            yield Variable(f"{name}.bypass", units.FRACTION, "handle", 0, 1, exchanger.opening or 0.0)
        yield Variable(f"{name}.duty", units.POWER, "output")
        for side in ("hot", "cold"):
            yield temperature(f"{name}.{side}_in")
            yield temperature(f"{name}.{side}_out")
            if not case.streams[topology.exchangers[name][side].stream].isothermal:
                yield Variable(f"{name}.{side}_mcp", units.CAPACITY_RATE, "output")
    for name, unit in case.utility_units.items():
        most = math.inf if unit.max_duty is None else unit.max_duty
        yield Variable(f"{name}.duty", units.POWER, "handle", 0, most, unit.duty or 0.0)
        yield temperature(f"{name}.inlet")
        yield temperature(f"{name}.outlet")
    yield Variable("cost", "", "output")
