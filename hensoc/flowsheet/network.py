"""A case's streams and units in their places, with every variable. It solves nothing."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import numpy as np

from hensoc import units
from hensoc.case.quantities import Kind
from hensoc.case.tables import Limit
from hensoc.flowsheet.costs import Economics
from hensoc.flowsheet.feeds import Feed, feeds_of
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.media import Isothermal, Medium
from hensoc.flowsheet.solution import Quantity, Solution, output
from hensoc.flowsheet.state import State, enthalpy, flow, without_trickle
from hensoc.flowsheet.substances import mass_per_flow, medium_of
from hensoc.flowsheet.topology import Passage, build_topology
from hensoc.flowsheet.units.base import Place
from hensoc.flowsheet.units.utility_unit import utility_totals
from hensoc.flowsheet.variables import Variable
from hensoc.numerics.arrays import Floats

if TYPE_CHECKING:
    from hensoc.case.schema import Case


class Network:
    def __init__(self, case: "Case") -> None:
        self.case, self.topology = case, build_topology(case)
        self.feeds: dict[str, Feed] = feeds_of(self)
        """In an order in which each comes after those that it is mixed from."""
        self.places = {
            name: Place(name, table, unit, self.topology.passages[name], self)
            for table, listed in case.unit_tables.items()
            for name, unit in listed.items()
        }
        for place in self.places.values():
            place.unit.check(place)

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        return {quantity.variable.name: quantity for quantity in self._quantities()}

    @cached_property
    def ports(self) -> dict[str, int]:
        """The port of every temperature in a pipe."""
        return {name: quantity.port for name, quantity in self.quantities.items() if quantity.port is not None}

    @cached_property
    def media(self) -> dict[str, Medium]:
        """Left until needed, since a real fluid takes time to tabulate."""
        return {name: medium_of(self.case, name) for name in self.case.streams}

    @cached_property
    def limits(self) -> dict[str, Limit]:
        """The case's [limits], with those that its streams, utilities and units imply."""
        limits = dict(self.case.limits)
        for name, implied in (
            *(entry for feed in self.feeds.values() for entry in feed.limits()),
            *(entry for place in self.places.values() for entry in place.unit.limits(place)),
            *((total.variable.name, limit) for total, limit in utility_totals(self)),
        ):
            stated = limits.get(name, implied)
            lowest = max((x for x in (stated.min, implied.min) if x is not None), default=None)
            highest = min((x for x in (stated.max, implied.max) if x is not None), default=None)
            limits[name] = stated.model_copy(update={"min": lowest, "max": highest})
        return limits

    @cached_property
    def is_linear(self) -> bool:
        """Whether, at fixed flows, every temperature and the cost are linear in the duties."""
        places = self.places.values()
        return all(x.constant for x in self.media.values()) and all(x.unit.is_linear(x) for x in places)

    def temperature(self, state: State, port: int) -> Floats:
        stream = self.topology.ports[port].stream
        medium, feed = self.media[stream], self.feeds[stream]
        if isinstance(medium, Isothermal) or (port == feed.passage.inlet and not feed.stream.sources):
            return state[feed.supply]
        return medium.temperature(state[enthalpy(port)])

    def inlet(self, state: State, passage: Passage) -> Inlet:
        port = passage.inlet
        return Inlet(
            self.media[passage.stream], state[flow(port)], state[enthalpy(port)], self.temperature(state, port)
        )

    def inlet_keys(self, *passages: Passage) -> tuple[str, ...]:
        """All that `inlet` reads."""
        supplies = (self.feeds[way.stream].supply for way in passages if not self.case.streams[way.stream].sources)
        return (*(key for way in passages for key in (flow(way.inlet), enthalpy(way.inlet))), *supplies)

    def carry(self, stream: str, path: Sequence[str], state: State) -> None:
        """Give the flow at every port along a path, from that at its start."""
        side = self.case.streams[stream].side
        for place in map(self.places.__getitem__, path):
            place.unit.carry(place, place.passages[side], state)

    def keeps_flow(self, path: Sequence[str]) -> bool:
        return all(self.places[name].unit.keeps_flow(self.places[name]) for name in path)

    def resists_flow(self, path: Sequence[str], side: Kind) -> bool:
        return any(self.places[name].unit.resists_flow(self.places[name], side) for name in path)

    def drop_in_pressure(self, path: Sequence[str], side: Kind, solution: Solution) -> Floats:
        places = (self.places[name] for name in path if self.resists_flow([name], side))
        return reduce(np.add, (place.unit.drop_in_pressure(place, side, solution) for place in places))

    def mass_per_flow(self, stream: str) -> float | None:
        return mass_per_flow(self.case, stream)

    def mass_flow(self, name: str, port: int) -> Quantity:
        """The kg/s at a port of a stream that has a mass flow."""
        stream = self.topology.ports[port].stream
        density = self.case.streams[stream].standard_density
        return _scaled_flow(name, units.MASS_FLOW, port, self.mass_per_flow(stream) or 0.0, density)

    def flows(self, owner: str, port: int) -> Iterator[Quantity]:
        """The flow at a port, in each way in which its stream can be metered."""
        stream = self.case.streams[name := self.topology.ports[port].stream]
        if (mass := self.mass_per_flow(name)) is not None:
            yield self.mass_flow(f"{owner}.mass_flow", port)
            if density := stream.standard_density:
                yield _scaled_flow(f"{owner}.volume_flow", units.VOLUME_FLOW, port, 3600 * mass / density, density)
        elif not stream.isothermal:
            yield _scaled_flow(f"{owner}.mcp", units.CAPACITY_RATE, port, 1.0)

    def _quantities(self) -> Iterator[Quantity]:
        for name in self.case.streams:
            yield from self.feeds[name].quantities()
        for place in self.places.values():
            yield from place.unit.quantities(place)
        yield from (total for total, _ in utility_totals(self))
        yield output("cost", "", self._cost)

    def _cost(self, solution: Solution) -> Floats:
        costs = [place.unit.running_cost(place, solution) for place in self.places.values()]
        for feed in self.feeds.values():
            if feed.stream.margin:
                hours = (self.case.economics or Economics()).hours
                costs.append(-hours * feed.stream.margin_per_flow * solution.state[feed.size.name])
        return reduce(np.add, (cost for cost in costs if cost is not None), np.zeros_like(solution.state[flow(0)]))

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """Temperatures of the same pipe are marked as the same."""
        upstream: dict[int, int] = {}
        for split, branches in self.topology.branches.items():
            inlet = self.topology.splits[split].inlet
            upstream |= {branch.inlet: upstream.get(inlet, inlet) for branch in branches.values()}
        variables, first_name = (
            {name: quantity.variable for name, quantity in self.quantities.items()},
            dict[int, str](),
        )
        for name, port in self.ports.items():
            if (first := first_name.setdefault(upstream.get(port, port), name)) != name:
                variables[name] = replace(variables[name], same_as=first)
        return variables


def _scaled_flow(name: str, unit: str, port: int, factor: float, density: float | None = None) -> Quantity:
    def read(solution: Solution) -> Floats:
        amount = without_trickle(solution.state[flow(port)])
        return amount if factor == 1 else factor * amount

    return Quantity(Variable(name, unit, "output", density=density), read)
