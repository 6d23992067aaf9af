"""A case's network as it runs in each period."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.solver import Flowsheet

if TYPE_CHECKING:
    from hensoc.case.schema import Case


def simulated_periods(case: "Case", simulator: Flowsheet | None = None) -> dict[str, dict[str, float]]:
    """Every variable's value in each period, with free handles where the case and the period set them."""
    simulator, periods = simulator or Flowsheet(case), {}
    for name, period in case.all_periods.items():
        values, errors = simulator.solve(period.set)
        if errors:
            raise case.error(("periods", name) if case.periods else (), errors[0])
        periods[name] = {variable: float(value[0]) for variable, value in values.items()}
    return periods


def solution_at(flowsheet: Flowsheet, values: Mapping[str, float]) -> Solution:
    """The flows and enthalpies behind one simulated point. Temperatures do not tell how far a stream has boiled."""
    inputs = [name for name, variable in flowsheet.variables.items() if variable.role != "output"]
    return flowsheet.balance({name: values[name] for name in (*inputs, *(f"{x}.duty" for x in flowsheet.duty_units))})
