"""Solve the linear programme of one operating point with Pyomo, breaking ties in order."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from hensoc.numerics.arrays import Floats
from hensoc.numerics.pyomo_solvers import solve
from hensoc.operability.linear import LinearNetwork
from hensoc.operability.pairing import independent_rows, rank

_SECONDS = 30.0


def solve_in_order(network: LinearNetwork, allowance: float) -> Floats | None:
    """Minimise each objective in turn. A constraint with a multiplier then stays active, which keeps that optimum."""
    size = len(network.scales)
    model = pyo.ConcreteModel()
    model.duty = pyo.Var(range(size))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.rules = pyo.ConstraintList()
    model.goal = pyo.Objective(expr=0)

    def value_of(row: Floats) -> Any:
        return sum(row[column] * model.duty[column] for column in np.flatnonzero(row[:-1]).tolist()) + row[-1]

    # A target that follows from the others is kept by its own two constraints, which allow for rounding.
    held = list(network.equations[independent_rows(network.equations[:, :-1], range(len(network.equations)))])
    for row in held:
        model.rules.add(value_of(row) == 0)
    loose = [(row, model.rules.add(value_of(row) <= allowance)) for row in network.constraints if row[:-1].any()]
    for level, objective in enumerate(network.objectives):
        fixed = np.array(held).reshape(-1, size + 1)[:, :-1]
        scaled = objective / (np.abs(objective[:-1]).max() or 1.0)
        if level and rank(np.vstack([fixed, scaled[:-1]])) == rank(fixed):
            continue
        model.goal.set_value(value_of(scaled))
        if solve(model, time_limit=_SECONDS, options={"dual_feasibility_tolerance": 1e-9}).status != "optimal":
            return None
        for row, rule in loose:
            if not rule.equality and abs(model.dual[rule]) > 1e-8:
                rule.set_value(value_of(row) == allowance)
                held.append(row)
    return np.array([*(model.duty[column].value for column in range(size)), 1.0])
