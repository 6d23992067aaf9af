"""Where each stream starts and what it must reach: its variables, and the calculations before its first unit."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

import numpy as np

from hensoc import units
from hensoc.case.tables import Limit
from hensoc.errors import suggest
from hensoc.flowsheet.loops import Step
from hensoc.flowsheet.media import Isothermal
from hensoc.flowsheet.solution import Quantity, Solution, output, setting, temperature
from hensoc.flowsheet.state import LEAST_FLOW, State, enthalpy, entry, flow, without_trickle
from hensoc.flowsheet.substances import check_mixture, flow_of, has_free_flow, substance_of
from hensoc.flowsheet.topology import Passage
from hensoc.flowsheet.variables import Variable
from hensoc.numerics.arrays import Floats
from hensoc.numerics.roots import find_roots

if TYPE_CHECKING:
    from hensoc.flowsheet.network import Network

_FLOW_SPAN = 0.3  # of its stated flow: about the range in which a unit can run


class Feed:
    """A stream with a supply temperature and a flow of its own."""

    def __init__(self, name: str, network: "Network") -> None:
        self.name, self.network, self.stream = name, network, network.case.streams[name]
        self.passage, self.size = network.topology.streams[name], flow_of(network.case, name)
        self.supply = f"{name}.supply"
        if has_free_flow(network.case, name):
            self.size = replace(self.size, role="handle", span=_FLOW_SPAN * (self.size.value or 1.0))

    def quantities(self) -> Iterator[Quantity]:
        name, stream, network, whole = self.name, self.stream, self.network, self.passage
        yield temperature(self.supply, whole.inlet, "output" if stream.sources else "parameter", stream.supply)
        if stream.target is not None:
            yield Quantity(
                Variable(f"{name}.target", units.TEMPERATURE, "parameter", units.ABSOLUTE_ZERO, value=stream.target)
            )
        if stream.removes is not None:
            yield setting(f"{name}.removes", units.POWER, stream.removes)
            yield output(
                f"{name}.target", units.TEMPERATURE, lambda x: network.media[name].temperature(self.goal(x.state))
            )
            yield output(f"{name}.excess", units.DIFFERENCE, lambda x: x[f"{name}.outlet"] - x[f"{name}.target"])
        if not stream.sources:
            yield Quantity(self.size)
        yield from (x for x in network.flows(name, whole.inlet) if stream.sources or x.variable.name != self.size.name)
        if network.mass_per_flow(name) is not None:
            yield output(f"{name}.mcp", units.CAPACITY_RATE, self._capacity_rate)
        if stream.h is not None:
            yield setting(f"{name}.h", units.FILM_COEFFICIENT, stream.h)
        yield temperature(f"{name}.outlet", whole.outlet)
        if stream.ends_latent or stream.soft:
            yield output(f"{name}.remaining", "%" if stream.isothermal else units.DIFFERENCE, self._remaining)
        if network.resists_flow(stream.path, stream.side):
            yield output(
                f"{name}.pressure_drop", units.PRESSURE, lambda x: network.drop_in_pressure(stream.path, stream.side, x)
            )

    def limits(self) -> Iterator[tuple[str, Limit]]:
        """A soft target may not be passed, and no unit may take the stream past its highest or lowest temperature."""
        stream, network = self.stream, self.network
        if stream.soft and stream.path:
            yield f"{self.name}.remaining", Limit(min=0.0)
        if stream.min_temperature is None and stream.max_temperature is None:
            return
        for unit in network.topology.units_on[self.name]:
            place = network.places[unit]
            warms = place.unit.heating(place, stream.side) > 0
            if (bound := stream.max_temperature if warms else stream.min_temperature) is not None:
                outlet = place.variable(f"{stream.side}_out" if place.unit.two_sided else "outlet")
                yield outlet, Limit(max=bound) if warms else Limit(min=bound)

    def carry(self, state: State) -> None:
        """Give the flow at each of its ports."""
        state[flow(self.passage.inlet)] = np.maximum(self._inflow(state), LEAST_FLOW)
        self.network.carry(self.name, self.stream.path, state)

    def start(self, state: State) -> None:
        """Give the enthalpy with which it enters, which is also the first guess wherever a loop is cut on it."""
        medium, supply = self.network.media[self.name], state[self.supply]
        first = (
            np.full_like(supply, self.stream.side == "hot")
            if isinstance(medium, Isothermal)
            else medium.enthalpy(supply)
        )
        state[enthalpy(self.passage.inlet)] = state[entry("guess", self.name)] = first

    def steps(self, held: bool) -> Iterator[Step]:
        if held:
            key, inlet = entry("goal", self.name), self.passage.inlet
            reads = (f"{self.name}.target",) if self.stream.removes is None else (f"{self.name}.removes", flow(inlet))
            yield Step((*reads, enthalpy(inlet)), (key,), lambda state: state.update({key: self.goal(state)}))

    def goal(self, state: State) -> Floats:
        """The enthalpy with which it should leave."""
        entering = state[enthalpy(self.passage.inlet)]
        if self.stream.isothermal:
            return 1 - entering
        if self.stream.removes is None:
            return self.network.media[self.name].enthalpy(state[f"{self.name}.target"])
        return entering - state[f"{self.name}.removes"] / state[flow(self.passage.inlet)]

    def _inflow(self, state: State) -> Floats:
        return state[self.size.name]

    def _capacity_rate(self, solution: Solution) -> Floats:
        return without_trickle(solution.inlet(self.passage).mean_rate_to(solution.state[enthalpy(self.passage.outlet)]))

    def _remaining(self, solution: Solution) -> Floats:
        """The heat that it is short of its target: per cent of a latent heat, or else K at its mean capacity rate."""
        left = solution.state[enthalpy(self.passage.outlet)] - self.goal(solution.state)
        if self.stream.soft:  # standing still, it takes on its partner's temperature and gives no heat
            left = left * (without_trickle(solution.state[flow(self.passage.inlet)]) > 0)
        return (left if self.stream.side == "hot" else -left) / self.network.media[self.name].per_kelvin


class Mixture(Feed):
    """A stream that starts as others end."""

    def _ends(self) -> list[Passage]:
        ways = (self.network.topology.streams[source] for source in self.stream.sources)
        return [Passage(way.stream, way.outlet, way.outlet) for way in ways]

    def _inflow(self, state: State) -> Floats:
        network, by_mass = self.network, self.network.mass_per_flow(self.name) is not None
        weights = (network.mass_per_flow(x) if by_mass else network.media[x].per_kelvin for x in self.stream.sources)
        return reduce(
            np.add,
            ((weight or 0.0) * state[flow(end.inlet)] for weight, end in zip(weights, self._ends(), strict=True)),
        )

    def start(self, state: State) -> None:
        media, first = self.network.media, self.stream.sources[0]
        state[entry("guess", self.name)] = media[self.name].enthalpy(
            media[first].temperature(state[entry("guess", first)])
        )

    def steps(self, held: bool) -> Iterator[Step]:
        network, ends, inlet = self.network, self._ends(), self.passage.inlet
        own = substance_of(network.case, self.name)
        # One fluid has one zero of enthalpy at all pressures, and a valve keeps the enthalpy.
        alike = own is None or all(
            other and (other.substance == own.substance or (own.fluid and other.fluid == own.fluid))
            for other in (substance_of(network.case, source) for source in self.stream.sources)
        )

        def mix(state: State) -> None:
            parts = [network.inlet(state, end) for end in ends]
            if alike:
                state[enthalpy(inlet)] = reduce(np.add, (x.flow * x.enthalpy for x in parts)) / self._inflow(state)
                return
            # Each substance counts its enthalpy from a zero of its own, so only changes can be added.
            arriving = np.array([part.temperature for part in parts])
            mixed = find_roots(
                lambda t: reduce(np.add, (x.heat_to_reach(t) for x in parts)), arriving.min(0), arriving.max(0)
            )
            state[enthalpy(inlet)] = network.media[self.name].enthalpy(mixed)

        yield Step((*network.inlet_keys(*ends), flow(inlet)), (enthalpy(inlet),), mix)
        yield from super().steps(held)


def feeds_of(network: "Network") -> dict[str, Feed]:
    case, taken = network.case, dict[str, str]()
    for name, stream in case.streams.items():
        for source in stream.sources:
            place = ("streams", name, "from")
            if source not in case.streams:
                raise case.error(place, f"there is no stream '{source}'. {suggest(source, case.streams)}")
            if case.streams[source].isothermal:
                raise case.error(place, f"{source} boils or condenses at one temperature, and has no flow to mix.")
            if case.streams[source].segments:
                raise case.error(place, f"{source} is in segments, so the curve of a mixture with it is not known.")
            if source in taken:
                raise case.error(
                    place, f"all of {source} already goes into {taken[source]}. To divide it, use a split."
                )
            taken[source] = name
        if stream.removes is not None and network.topology.inline_on[name]:
            raise case.error(
                ("streams", name, "removes"), "only exchangers, splits, heaters and coolers may be on its path."
            )
    try:
        order = list(TopologicalSorter({name: stream.sources for name, stream in case.streams.items()}).static_order())
    except CycleError as error:
        circle = error.args[1]
        raise case.error(
            ("streams", circle[0], "from"), f"{' feeds '.join(circle)}, so nothing says how much flows."
        ) from None
    for name in order:
        check_mixture(case, name)
    return {name: (Mixture if case.streams[name].sources else Feed)(name, network) for name in order}
