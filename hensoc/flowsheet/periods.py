"""A case's network as it runs in each period, and in the mixtures of its periods."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.variables import Variable
from hensoc.numerics.arrays import Floats

if TYPE_CHECKING:
    from hensoc.case.schema import Case

_CONCENTRATION = 0.5  # below one, it favours mixtures near a pure period, where plants mostly run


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


def distinct_periods(
    periods: Mapping[str, Mapping[str, float]], variables: Mapping[str, Variable]
) -> dict[str, dict[str, float]]:
    """Each period's value of every parameter that some period sets. Periods that are alike count once.

    Handle positions are left out, since optimal operation chooses them for itself.
    """
    names = dict.fromkeys(name for inputs in periods.values() for name in inputs if variables[name].role == "parameter")
    distinct: dict[str, dict[str, float]] = {}
    for period, inputs in periods.items():
        values = {name: inputs.get(name, variables[name].value or 0.0) for name in names}
        if values not in distinct.values():
            distinct[period] = values
    return distinct


def mixture_weights(points: Floats) -> Floats:
    """[point, period]: the Dirichlet weights that points of the unit cube stand for."""
    from scipy.special import gammaincinv

    weights = gammaincinv(_CONCENTRATION, np.clip(points, 1e-6, 1 - 1e-6))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
