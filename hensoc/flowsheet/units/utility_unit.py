"""Heaters and coolers."""

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from hensoc import units
from hensoc.case.quantities import Kind, Name, Power
from hensoc.case.tables import Limit
from hensoc.case.toml_input import Number
from hensoc.errors import InputError, suggest
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.loops import Step
from hensoc.flowsheet.solution import Quantity, Solution, output, temperature
from hensoc.flowsheet.state import Mode, State, enthalpy, entry, without_trickle
from hensoc.flowsheet.units.base import Place, Unit
from hensoc.flowsheet.utilities import Utility
from hensoc.flowsheet.variables import Variable
from hensoc.numerics.arrays import Floats

if TYPE_CHECKING:
    from hensoc.case.schema import Case
    from hensoc.flowsheet.holders import Holder
    from hensoc.flowsheet.network import Network


class UtilityUnit(Unit):
    """A heater or a cooler."""

    tables = ("heaters", "coolers")
    has_duty = True

    price: Number | None = None
    """Per kW and year."""
    utility: Name | None = None
    """The utility that it uses, whose price and temperatures then apply. A cooler may raise a hot one."""
    fired: Annotated[bool, Field(strict=True)] = False
    """A heater that burns the fuel of [economics]."""
    max_duty: Power | None = None
    """The most heat that it gives to or takes from its stream, kW."""
    duty: Power | None = None
    """The start value, kW, when it holds no target. By default 0."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.price is not None) + (self.utility is not None) + self.fired != 1:
            raise InputError("give either price or utility, or for a furnace fired = true")
        if self.duty is not None and self.max_duty is not None and self.duty > self.max_duty:
            raise InputError("duty is above max_duty")
        return self

    @property
    def handle(self) -> str:
        return "duty"

    def price_of_heat(self, case: "Case") -> float:
        """What a kW costs a year. With flue gas it is the least, and `running_cost` follows the stack."""
        if self.fired:
            return (case.economics and case.economics.price_of_heat) or 0.0
        if self.utility is None:
            return self.price or 0.0
        utility = case.utilities[self.utility]
        raises = utility.raised and any(self is cooler for cooler in case.coolers.values())
        return (utility.as_raised() if raises else utility).price_of_heat

    def check(self, place: Place) -> None:
        case, kind = place.network.case, "hot" if place.table == "heaters" else "cold"
        fitting = [name for name, utility in case.utilities.items() if utility.kind == kind or utility.raised]
        if self.utility is not None and self.utility not in fitting:
            raise place.error(
                f"there is no {kind} utility '{self.utility}'. {suggest(self.utility, fitting)}", "utility"
            )
        if self.fired and kind == "cold":
            raise place.error("only a heater can be fired.", "fired")
        if self.fired and (case.economics is None or case.economics.fuel_price is None):
            raise place.error("its fuel has no price. Add fuel_price under [economics].", "fired")

    def quantities(self, place: Place) -> Iterator[Quantity]:
        most, delivered = math.inf if self.max_duty is None else self.max_duty, entry("duty", place.name)
        duty = Variable(place.variable("duty"), units.POWER, "handle", 0, most, self.duty or 0.0)
        yield Quantity(duty, lambda solution: without_trickle(solution.state[delivered]))
        yield temperature(place.variable("inlet"), place.passage.inlet)
        yield temperature(place.variable("outlet"), place.passage.outlet)
        if self._may_cross(place):
            yield output(place.variable("temperature_cross"), units.DIFFERENCE, partial(self._temperature_cross, place))
        if (gas := self.supplier(place)) and gas.ambient is not None:
            stack = place.variable("stack")
            yield output(stack, units.TEMPERATURE, partial(self.utility_outlet, place))
            yield output(place.variable("fuel"), units.POWER, lambda x: x[duty.name] * gas.fuel_per_heat(x[stack]))
        elif self.fired and (economics := place.network.case.economics):
            yield output(place.variable("fuel"), units.POWER, lambda x: x[duty.name] / economics.efficiency)

    def heating(self, place: Place, side: Kind) -> float:
        return _sign(place)

    def capacity(self, place: Place, inlet: Inlet) -> Floats:
        """The largest duty: its stream cannot pass the utility's supply temperature."""
        capacity = np.full_like(inlet.flow, np.inf if self.max_duty is None else self.max_duty)
        if (utility := self.supplier(place)) is None:
            return capacity
        reach = inlet.heat_to_reach(np.full_like(capacity, utility.supply))
        return np.clip(reach if place.table == "heaters" else -reach, 0, capacity)

    def steps(self, place: Place, mode: Mode, holder: "Holder | None") -> Iterator[Step]:
        network, passage, wanted = place.network, place.passage, place.variable("duty")
        sign, outlet, delivered = (
            self.heating(place, *place.passages),
            enthalpy(passage.outlet),
            entry("duty", place.name),
        )

        def run(state: State) -> None:
            inlet = network.inlet(state, passage)
            if holder:
                duty = holder.deliver(state, self.capacity(place, inlet), mode)
            elif place.name in mode.imposed:
                duty = state[wanted]
            else:
                duty = np.minimum(state[wanted], self.capacity(place, inlet))
            state[delivered], state[outlet] = duty, inlet.enthalpy + sign * duty / inlet.flow

        yield Step((*network.inlet_keys(passage), *(holder.reads if holder else (wanted,))), (outlet, delivered), run)

    def is_linear(self, place: Place) -> bool:
        utility = self.supplier(place)
        if utility is None:
            return True
        return utility.ambient is None and not (utility.slides and utility.max_mcp)

    def running_cost(self, place: Place, solution: Solution) -> Floats:
        duty, utility = solution[place.variable("duty")], self.supplier(place)
        if utility is None:
            return self.price_of_heat(place.network.case) * duty
        return utility.price * (duty if utility.ambient is None else solution[place.variable("fuel")])

    def limits(self, place: Place) -> Iterator[tuple[str, Limit]]:
        if self._may_cross(place):
            yield place.variable("temperature_cross"), Limit(max=0.0)

    def supplier(self, place: Place) -> Utility | None:
        return place.network.case.utility_of(place.name)

    def utility_outlet(self, place: Place, solution: Solution) -> Floats:
        """Where its utility leaves, °C: as far as keeps the least approach, also where the stream's curve bends."""
        case, utility = place.network.case, self.supplier(place)
        assert utility is not None
        inlet, duty = solution.inlet(place.passage), solution[place.variable("duty")]
        approach, sign = case.least_approach(utility, case.streams[place.passage.stream]), _sign(place)
        outlet = utility.outlet(inlet.temperature, approach)
        for bend in inlet.medium.bends if utility.slides else ():
            beyond = duty - sign * inlet.flow * (bend - inlet.enthalpy)
            inside = (beyond > 0) & (beyond < duty)
            passed = np.divide(beyond, duty, out=np.ones_like(beyond), where=inside)
            there = utility.outlet(inlet.medium.temperature(np.array([bend])), approach, passed)
            outlet = np.where(inside & (sign * there > sign * outlet), there, outlet)
        return outlet

    def utility_rate(self, place: Place, solution: Solution) -> Floats:
        """The flow of a utility that changes its temperature, kW/K."""
        utility = self.supplier(place)
        assert utility is not None
        return solution[place.variable("duty")] / np.abs(utility.supply - self.utility_outlet(place, solution))

    def _may_cross(self, place: Place) -> bool:
        """Whether its utility has a fixed return that the stream can pass on the way to its target."""
        utility, end = self.supplier(place), place.network.case.streams[place.passage.stream].target
        if utility is None or utility.slides or not utility.span:
            return False
        return end is None or _sign(place) * (end - utility.target) > 0

    def _temperature_cross(self, place: Place, solution: Solution) -> Floats:
        """By how much the stream enters beyond the utility's return. It falls to zero with the duty."""
        utility, inlet = self.supplier(place), solution.inlet(place.passage)
        assert utility is not None
        change = solution[place.variable("duty")] / (inlet.flow * inlet.medium.per_kelvin)
        return np.minimum(_sign(place) * (inlet.temperature - utility.target), change)


def utility_totals(network: "Network") -> Iterator[tuple[Quantity, Limit]]:
    """For each utility with a largest duty or flow: what all its units take together, and the limit on that."""

    def duty(users: list[Place], solution: Solution) -> Floats:
        return np.sum([solution[place.variable("duty")] for place in users], axis=0)

    def rate(users: list[Place], solution: Solution) -> Floats:
        return np.sum([served[place.name].utility_rate(place, solution) for place in users], axis=0)

    case, served = network.case, network.case.utility_units
    for name, utility in case.utilities.items():
        own = case.heaters if utility.kind == "hot" else case.coolers
        users = [network.places[unit] for unit, table in own.items() if table.utility == name]
        if users and utility.max_duty is not None:
            yield output(f"{name}.total_duty", units.POWER, partial(duty, users)), Limit(max=utility.max_duty)
        if users and utility.max_mcp is not None:
            yield output(f"{name}.total_mcp", units.CAPACITY_RATE, partial(rate, users)), Limit(max=utility.max_mcp)


def _sign(place: Place) -> float:
    return 1.0 if place.table == "heaters" else -1.0
