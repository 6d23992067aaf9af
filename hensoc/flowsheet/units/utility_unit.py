"""Heaters and coolers."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from hensoc import units
from hensoc.case.quantities import Kind, Name, Power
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

_LEAST_COOLING = 1.0
"""K. Flue gas is taken to cool by at least this, so that a furnace fed at its flame burns a finite amount."""


class UtilityUnit(Unit):
    """A heater or a cooler."""

    tables = ("heaters", "coolers")
    has_duty = True

    price: Number | None = None
    """Per kW and year."""
    utility: Name | None = None
    """The utility that it uses, whose price and supply temperature then apply."""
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
        return case.utilities[self.utility].price_of_heat if self.utility else self.price or 0.0

    def check(self, place: Place) -> None:
        case, kind = place.network.case, "hot" if place.table == "heaters" else "cold"
        if self.utility is not None and not (
            self.utility in case.utilities and case.utilities[self.utility].kind == kind
        ):
            fitting = [name for name, utility in case.utilities.items() if utility.kind == kind]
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
        if gas := self._flue_gas(place):
            stack = place.variable("stack")
            yield output(stack, units.TEMPERATURE, lambda solution: _stack(place, gas, solution))
            yield output(place.variable("fuel"), units.POWER, lambda x: x[duty.name] * gas.fuel_per_heat(x[stack]))
        elif self.fired and (economics := place.network.case.economics):
            yield output(place.variable("fuel"), units.POWER, lambda x: x[duty.name] / economics.efficiency)

    def heating(self, place: Place, side: Kind) -> float:
        return 1.0 if place.table == "heaters" else -1.0

    def capacity(self, place: Place, inlet: Inlet) -> Floats:
        """The largest duty: its stream cannot pass the utility's supply temperature."""
        capacity = np.full_like(inlet.flow, np.inf if self.max_duty is None else self.max_duty)
        if self.utility is None:
            return capacity
        reach = inlet.heat_to_reach(np.full_like(capacity, place.network.case.utilities[self.utility].supply))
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

    def running_cost(self, place: Place, solution: Solution) -> Floats:
        if gas := self._flue_gas(place):
            return gas.price * solution[place.variable("fuel")]
        return self.price_of_heat(place.network.case) * solution[place.variable("duty")]

    def _flue_gas(self, place: Place) -> Utility | None:
        utility = place.network.case.utilities.get(self.utility or "")
        return utility if utility and utility.ambient is not None else None


def _stack(place: Place, gas: Utility, solution: Solution) -> Floats:
    """The coldest stack at which the gas stays the least approach above the stream, where that starts to boil too."""
    case, inlet, duty = place.network.case, solution.inlet(place.passage), solution[place.variable("duty")]
    shares = (gas.dt_contribution, case.streams[place.passage.stream].dt_contribution)
    room = gas.supply - sum((case.dtmin or 0.0) / 2 if share is None else share for share in shares)
    cooling = np.minimum(gas.supply - gas.target, room - inlet.temperature)
    for bend, boils in zip(inlet.medium.bends, inlet.medium.temperature(inlet.medium.bends), strict=True):
        beyond = duty - inlet.flow * (bend - inlet.enthalpy)
        inside = (beyond > 0) & (beyond < duty)
        cooling = np.where(inside, np.minimum(cooling, (room - boils) * duty / np.where(inside, beyond, 1)), cooling)
    return gas.supply - np.maximum(cooling, min(_LEAST_COOLING, gas.supply - gas.target))
