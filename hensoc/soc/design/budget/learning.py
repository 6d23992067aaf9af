"""Spending simulator calls on a surrogate: widely at first, then where the loop will settle."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from hensoc.errors import InputError
from hensoc.numerics.arrays import Floats
from hensoc.soc.design.budget.ledger import Ledger
from hensoc.soc.design.budget.surrogate import Surrogate, fit_surrogate
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem, Inputs
from hensoc.soc.design.sampling import anywhere, around, draw_disturbances

_SHARES = (0.2, 0.2, 0.25, 0.35)
"""Of the calls, in each round. The first knows nothing of the optimum."""
_SPREADS = (0.08, 0.16, 0.3)
_LEAST_SOLVED = 10


def learn_surrogate(
    ledger: Ledger, calls: int, plan: str, rng: np.random.Generator, progress: Callable[[str], None]
) -> Surrogate:
    problem, handles = ledger.problem, ledger.problem.handles
    drawn = draw_disturbances(problem.description, calls, rng, plan)
    ends = np.round(calls * np.cumsum([0, *_SHARES])).astype(int)
    points: dict[str, Floats] = {}
    surrogate = None
    for start, end in pairwise(ends):
        count, disturbances = end - start, {name: values[start:end] for name, values in drawn.items()}
        if surrogate is None:
            positions = handles.start + rng.random((count, 1)) ** 0.5 * (anywhere(handles, count, rng) - handles.start)
        else:
            positions = around(handles, _optimal(surrogate, disturbances), rng.choice(_SPREADS, count), rng)
        progress(f"Simulating points {start + 1:,} to {end:,} of a budget of {ledger.budget:,}")
        observed, solved = ledger.solve(handles.project(positions), disturbances)
        points = {name: np.r_[points.get(name, []), column[observed.ok]] for name, column in solved.items()}
        if len(points[handles.names[0]]) >= _LEAST_SOLVED:
            progress("Fitting a surrogate to them")
            weights = _weights(problem, points, surrogate)
            surrogate = fit_surrogate(problem, points, weights, with_sensors=end == ends[-1])
        elif start:
            break
    if surrogate is None:
        raise InputError(
            f"{problem.description.name}: the simulator solved only {len(points[handles.names[0]])} of "
            f"{ledger.spent:,} points, too few to go on. At the first failure: "
            f"{ledger.first_failure or 'it gave no finite result.'}"
        )
    return surrogate


def _optimal(surrogate: Surrogate, disturbances: Inputs) -> Floats:
    count = len(next(iter(disturbances.values())))
    return find_optimum(ControlProblem(surrogate), disturbances, count, restarts=0).positions


def _weights(problem: ControlProblem, points: dict[str, Floats], surrogate: Surrogate | None) -> Floats:
    """Points far from their disturbance's optimum only show the way there, so they must not spoil the fit."""
    handles = problem.handles
    positions = np.column_stack([points[name] for name in handles.names])
    if surrogate is None:
        return np.ones(len(positions))
    optimal = _optimal(surrogate, {name: points[name] for name in surrogate.scaling.names if name not in handles.names})
    sizes = np.tile(handles.span, (len(positions), 1))
    for group, total in zip(handles.groups, handles.totals, strict=True):
        sizes[:, group] = np.maximum(optimal[:, group], 0.3 * total / len(group))
    distances = np.sqrt(np.mean(((positions - optimal) / sizes) ** 2, axis=1))
    return 1 / (1 + (distances / max(0.15, np.median(distances))) ** 2)
