"""A case's network as it runs in each period."""

from typing import TYPE_CHECKING

from hensoc.flowsheet.solver import Flowsheet

if TYPE_CHECKING:
    from hensoc.case.schema import Case


def simulated_periods(case: "Case") -> dict[str, dict[str, float]]:
    """Every variable's value in each period, with free handles where the case and the period set them."""
    simulator, periods = Flowsheet(case), {}
    for name, period in case.all_periods.items():
        values, errors = simulator.solve(period.set)
        if errors:
            raise case.error(("periods", name) if case.periods else (), errors[0])
        periods[name] = {variable: float(value[0]) for variable, value in values.items()}
    return periods
