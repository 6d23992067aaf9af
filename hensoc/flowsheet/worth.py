"""What a unit of a case's objective is worth in heat, money and CO2."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hensoc import units
from hensoc.flowsheet.state import flow

if TYPE_CHECKING:
    from hensoc.flowsheet.solver import Flowsheet


@dataclass(frozen=True)
class Worth:
    """For a gain of one unit of the objective. A figure that the case does not allow is None."""

    kilowatts: float | None = None
    money: float | None = None
    """For a year."""
    co2: float | None = None
    """Tonnes a year."""
    currency: str = ""
    assumption: str = ""
    """How the figures come about, as a sentence for a report."""


def objective_worth(flowsheet: "Flowsheet") -> Worth:
    """At the case's own operating point. Heat that is gained counts as fuel that is not burnt."""
    case = flowsheet.case
    economics, currency = case.economics, (case.economics and case.economics.currency) or ""
    if case.objective == "cost":
        return _worth_of_cost(flowsheet, currency)
    kilowatts, how = _heat_per_unit(flowsheet)
    if kilowatts is None or economics is None:
        return Worth(kilowatts, assumption=f"{how} Add [economics] to see money and CO2." if kilowatts else "")
    money, co2 = (None if x is None else kilowatts * x for x in (economics.price_of_heat, economics.co2_per_kw))
    return Worth(kilowatts, money, co2, currency, f"{how} {economics.assumption}")


def _heat_per_unit(flowsheet: "Flowsheet") -> tuple[float | None, str]:
    case = flowsheet.case
    name = case.objective
    heater, _, quantity = name.rpartition(".")
    if quantity == "fuel" and heater in case.heaters and case.economics:
        efficiency = case.economics.efficiency
        return efficiency, f"A kW of fuel is {efficiency:g} kW of heat."
    if flowsheet.variables[name].unit == units.POWER:
        return 1.0, "The objective is itself heat."
    if name not in flowsheet.ports:
        return None, ""
    port, solution = flowsheet.ports[name], flowsheet.rate({}, holding=flowsheet.holders)
    stream = flowsheet.topology.ports[port].stream
    if case.streams[stream].isothermal:
        return None, ""
    rate = float((solution.state[flow(port)] * flowsheet.media[stream].specific_heat(solution[name]))[0])
    return (rate, f"A kelvin of {name} is {rate:,.4g} kW at the case's own flow.") if np.isfinite(rate) else (None, "")


def _worth_of_cost(flowsheet: "Flowsheet", currency: str) -> Worth:
    """Money is turned into heat at the price of the heater that costs most."""
    case, solution = flowsheet.case, flowsheet.rate({}, holding=flowsheet.holders)
    prices = {name: price for name, unit in case.heaters.items() if (price := case.price_of(unit)) > 0}
    if not prices:
        return Worth(money=1.0, currency=currency, assumption="The objective is itself the yearly cost.")
    name = max(prices, key=lambda name: prices[name] * float(solution[f"{name}.duty"][0]))
    kilowatts, how = (
        1 / prices[name],
        f"Money is turned into heat at the price of {name}, {prices[name]:,.4g} a kW and year.",
    )
    if case.heaters[name].fired and (economics := case.economics):
        co2 = None if economics.co2_per_kw is None else kilowatts * economics.co2_per_kw
        return Worth(kilowatts, 1.0, co2, currency, f"{how} {economics.assumption}")
    return Worth(kilowatts, 1.0, None, currency, how)
