"""One operating point, simulated or optimized, as users see it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hensoc.connectors.base import Connector
from hensoc.errors import InputError
from hensoc.soc.design.objective_check import check_objective
from hensoc.soc.design.optimum import active_constraints, find_optimum
from hensoc.soc.design.problem import ControlProblem, requirements_of
from hensoc.tolerances import FEASIBLE_WITHIN

_RESTARTS = 12


@dataclass(frozen=True)
class OperatingPoint:
    values: dict[str, float]
    """Every variable, by name."""
    violations: dict[str, float]
    """Each target that is missed and each limit that is passed: the variable's value minus what it should be."""
    active: dict[str, str] | None = None
    """At an optimum, the variables that rest on a bound or limit, each with "min" or "max"."""

    @property
    def feasible(self) -> bool:
        return not self.violations


def simulate_point(connector: Connector, inputs: Mapping[str, float]) -> OperatingPoint:
    batch = connector.evaluate(inputs)
    if batch.errors:
        raise InputError(f"{connector.description.name}: {batch.errors[0]}")
    violations = {}
    for entry in requirements_of(connector.description, []):
        if (excess := float(entry.excess(batch.values)[0])) > FEASIBLE_WITHIN * entry.scale:
            violations[entry.watched] = entry.sign * excess
    return OperatingPoint({name: float(values[0]) for name, values in batch.values.items()}, violations)


def optimize_point(connector: Connector, inputs: Mapping[str, float]) -> OperatingPoint:
    """The best positions of the free handles that `inputs` does not set; if none is feasible, those that miss least."""
    problem = ControlProblem(connector, inputs)
    check_objective(problem)
    optimum = find_optimum(problem, {}, 1, restarts=0 if connector.description.expensive else _RESTARTS)
    positions = dict(zip(problem.handles.names, optimum.positions[0].tolist(), strict=True))
    for handle in problem.handles.each:
        if None in (handle.lower, handle.upper) and abs(positions[handle.name] - handle.start) > 10 * handle.span:
            raise InputError(
                f"{connector.description.name}: there is no optimum: the objective improves without end as "
                f"{handle.name} moves. Bound it under [limits]."
            )
    point = simulate_point(connector, {**inputs, **positions})
    if np.isnan(optimum.cost[0]):
        raise InputError(f"{connector.description.name}: the simulator gave no finite result to optimize.")
    return replace(point, active=active_constraints(problem, optimum)[0])
