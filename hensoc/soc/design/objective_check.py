"""Whether there is anything to optimise."""

import numpy as np

from hensoc.errors import InputError, listing
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.sampling import anywhere

_TRIES = 8


def check_objective(problem: ControlProblem) -> None:
    """Refuse an objective that no handle can move. Only the built-in simulator is tried, as that costs nothing."""
    description, handles = problem.description, problem.handles
    name, advice = description.objective, "Choose another with maximize or minimize"
    if description.variables[name].role == "parameter":
        raise InputError(f"{description.name}: the objective, {name}, is an input that no handle moves. {advice}.")
    # With no objective stated, the handles may be there just to meet the targets.
    only_targets = name == "cost" and problem.requirements
    if only_targets or problem.fixed or not handles.each or problem.connector.unsaturated() is None:
        return
    found = ControlProblem(problem.connector).smooth(anywhere(handles, _TRIES, np.random.default_rng(0)), {})[:, 0]
    if np.ptp(found) <= 10 * description.precision * np.abs(found).max():
        raise InputError(
            f"{description.name}: no free handle ({listing(handles.names)}) moves the objective, {name}. "
            f"{advice}, or give a stream a margin."
        )
