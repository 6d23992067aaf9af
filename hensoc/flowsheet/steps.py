"""A network's units as calculation steps on specific enthalpies.

A holder gets a demand: the duty that would meet its target, in kelvin of that stream. It delivers as much of it as it
can, so the demand also tells how far the holder is from saturation, or past it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from hensoc.case.schema import Case
from hensoc.flowsheet.loops import Block, State, Step, Tear, order_steps
from hensoc.flowsheet.media import Isothermal, Medium
from hensoc.flowsheet.topology import Passage, Topology
from hensoc.flowsheet.transfer import Inlet, exchanger_duty
from hensoc.numerics.arrays import Floats


@dataclass(frozen=True)
class Mode:
    """What decides each unit's duty."""

    holding: frozenset[str]
    """The streams whose holders are at work."""
    imposed: frozenset[str] = frozenset()
    """The exchangers whose duty is given, whatever their size."""
    saturate: bool = True


def enthalpy(port: int) -> str:
    return f"enthalpy {port}"


def flow(port: int) -> str:
    return f"flow {port}"


def entry(kind: str, name: str) -> str:
    """The state's key for a unit's "duty", "demand" or "capacity", or a stream's "goal". No variable ends in a dot."""
    return f"{kind} {name}."


class Steps:
    """Builds the steps of one network."""

    def __init__(self, case: Case, topology: Topology, media: Mapping[str, Medium]) -> None:
        self.case, self.topology, self.media = case, topology, media
        self.warming: dict[str, int] = {}
        """For each held stream: 1 if more duty in its holder warms it, else -1."""
        for stream, unit in topology.holders.items():
            own_exchanger = unit in case.exchangers and unit in topology.units_on[stream]
            warms = case.streams[stream].side == "cold" if own_exchanger else unit not in case.coolers
            self.warming[stream] = 1 if warms else -1

    def blocks(self, mode: Mode) -> list[Block]:
        tears = {
            enthalpy(index): Tear(
                enthalpy(self.topology.streams[port.stream].inlet), self.media[port.stream].per_kelvin
            )
            for index, port in enumerate(self.topology.ports)
        }
        held = {self.topology.holders[stream]: stream for stream in mode.holding}
        tears |= {entry("demand", unit): Tear(None, 1.0, forced=True) for unit in held}
        steps = [step for name in self.case.splits for step in self._split(name)]
        steps += [self._exchanger(name, held.get(name), mode) for name in self.case.exchangers]
        steps += [self._utility_unit(name, held.get(name), mode) for name in self.case.utility_units]
        steps += [self._demand(stream, unit) for stream, unit in self.topology.holders.items() if unit in held]
        return order_steps(steps, tears)

    def temperature(self, state: State, port: int) -> Floats:
        stream = self.topology.ports[port].stream
        medium = self.media[stream]
        if isinstance(medium, Isothermal) or port == self.topology.streams[stream].inlet:
            return state[f"{stream}.supply"]
        return medium.temperature(state[enthalpy(port)])

    def inlet(self, state: State, passage: Passage) -> Inlet:
        port = passage.inlet
        return Inlet(
            self.media[passage.stream], state[flow(port)], state[enthalpy(port)], self.temperature(state, port)
        )

    def duty_per_kelvin(self, state: State, stream: str) -> Floats:
        """What turns a demand into kW."""
        return state[flow(self.topology.streams[stream].inlet)] * self.media[stream].per_kelvin

    def _inlet_keys(self, *passages: Passage) -> tuple[str, ...]:
        return tuple(key for way in passages for key in (flow(way.inlet), enthalpy(way.inlet), f"{way.stream}.supply"))

    def _holder_keys(self, unit: str, stream: str | None) -> tuple[str, ...]:
        return (entry("demand", unit), flow(self.topology.streams[stream].inlet)) if stream else ()

    def _deliver(self, state: State, unit: str, stream: str, capacity: Floats, mode: Mode) -> Floats:
        state[entry("capacity", unit)] = capacity
        wanted = state[entry("demand", unit)] * self.duty_per_kelvin(state, stream)
        return np.clip(wanted, np.minimum(capacity, 0), np.maximum(capacity, 0)) if mode.saturate else wanted

    def _split(self, name: str) -> Iterator[Step]:
        whole, branches = self.topology.splits[name], self.topology.branches[name]
        starts = tuple(enthalpy(branch.inlet) for branch in branches.values())
        ends = [(f"{name}.{branch}", enthalpy(passage.outlet)) for branch, passage in branches.items()]

        def divide(state: State) -> None:
            state.update(dict.fromkeys(starts, state[enthalpy(whole.inlet)]))

        def mix(state: State) -> None:
            state[enthalpy(whole.outlet)] = np.sum([state[share] * state[end] for share, end in ends], axis=0)

        yield Step((enthalpy(whole.inlet),), starts, divide)
        yield Step(tuple(key for pair in ends for key in pair), (enthalpy(whole.outlet),), mix)

    def _exchanger(self, name: str, stream: str | None, mode: Mode) -> Step:
        table, sides = self.case.exchangers[name], self.topology.exchangers[name]
        imposed = name in mode.imposed
        settings = [] if imposed else [f"{name}.ua", *([f"{name}.bypass"] if table.bypass and not stream else [])]
        writes = (enthalpy(sides["hot"].outlet), enthalpy(sides["cold"].outlet), entry("duty", name))

        def run(state: State) -> None:
            hot, cold = self.inlet(state, sides["hot"]), self.inlet(state, sides["cold"])
            if imposed:
                duty = np.full_like(hot.flow, table.duty)
            else:
                duty = exchanger_duty(table, hot, cold, *(state[key] for key in settings))
            if stream:
                duty = self._deliver(state, name, stream, duty, mode)
            results = (hot.enthalpy - duty / hot.flow, cold.enthalpy + duty / cold.flow, duty)
            state.update(zip(writes, results, strict=True))

        return Step((*self._inlet_keys(*sides.values()), *settings, *self._holder_keys(name, stream)), writes, run)

    def _utility_unit(self, name: str, stream: str | None, mode: Mode) -> Step:
        table, passage = self.case.utility_units[name], self.topology.utility_units[name]
        sign = 1 if name in self.case.heaters else -1

        def run(state: State) -> None:
            inlet = self.inlet(state, passage)
            capacity = np.full_like(inlet.flow, np.inf if table.max_duty is None else table.max_duty)
            if table.utility:
                reach = inlet.heat_to_reach(np.full_like(capacity, self.case.utilities[table.utility].supply))
                capacity = np.clip(sign * reach, 0, capacity)
            duty = (
                self._deliver(state, name, stream, capacity, mode)
                if stream
                else np.minimum(state[f"{name}.duty"], capacity)
            )
            state[entry("duty", name)] = duty
            state[enthalpy(passage.outlet)] = inlet.enthalpy + sign * duty / inlet.flow

        reads = (*self._inlet_keys(passage), *(self._holder_keys(name, stream) or (f"{name}.duty",)))
        return Step(reads, (enthalpy(passage.outlet), entry("duty", name)), run)

    def _demand(self, stream: str, unit: str) -> Step:
        whole, scale = self.topology.streams[stream], self.warming[stream] / self.media[stream].per_kelvin
        goal, demand, path = entry("goal", stream), entry("demand", unit), self.case.streams[stream].path
        if path[-1:] == [unit]:
            # The last unit on the path sees its whole task at its inlet, so it forms no loop.
            own = (
                self.topology.utility_units.get(unit) or self.topology.exchangers[unit][self.case.streams[stream].side]
            )

            def from_inlet(state: State) -> None:
                state[demand] = scale * (state[goal] - state[enthalpy(own.inlet)])

            return Step((goal, enthalpy(own.inlet)), (demand,), from_inlet)

        def from_outlet(state: State) -> None:
            delivered = state[entry("duty", unit)] / self.duty_per_kelvin(state, stream)
            state[demand] = delivered + scale * (state[goal] - state[enthalpy(whole.outlet)])

        return Step((goal, enthalpy(whole.outlet), entry("duty", unit), flow(whole.inlet)), (demand,), from_outlet)
