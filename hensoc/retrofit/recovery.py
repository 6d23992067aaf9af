"""Linear programmes over one structure: the most that it can recover (Asante and Zhu 1997), and what pays."""

from typing import NamedTuple

import numpy as np

from hensoc.numerics.arrays import Flags, Floats
from hensoc.numerics.linear_programme import solve_linear
from hensoc.retrofit.model import COLD_IN, HOT_IN, DutyModel

# Moving a duty costs this share of the dearest cost, so that loops keep their loads unless that helps.
_RELUCTANCE = 1e-7
# Each further kW takes more area than the one before, so the slope at the start is too low.
_CURVATURE = 1.5


class Recovery(NamedTuple):
    """`binding` holds the entries of the model's `constraints` that stop the recovery from growing."""

    x: Floats
    binding: list[tuple[int, str]]


class _Linearised:
    """Approaches and balances as rows over the scaled changes of duty. With constant capacity rates they are exact."""

    def __init__(self, model: DutyModel, start: Floats) -> None:
        self.model, self.start, self.count = model, start, len(model.units)
        self.points = model.around(start, self.count)
        self.temperatures = model.temperatures(self.points)
        margins, misses = model.margins(self.points, self.temperatures), model.misses(self.points) / model.duty_scale
        self.rows = np.vstack([model.slopes(margins), model.slopes(misses)])
        self.row_lower = np.concatenate([-margins[0] - 1e-9, -misses[0]])
        self.row_upper = np.concatenate([np.full(margins.shape[1], np.inf), -misses[0]])
        self.lower, self.upper = (((end - start) / model.scale)[: self.count] for end in (model.lower, model.upper))

    def moved(self, change: Floats) -> Floats:
        x = self.start.copy()
        x[: self.count] += change * self.model.duty_scale
        return np.clip(x, self.model.lower, self.model.upper)


def most_recovery(model: DutyModel, start: Floats, costs: Floats) -> Recovery | None:
    """Minimise `costs @ x` when area is free and the fractions stay. None when the structure cannot work."""
    linear = _Linearised(model, start)
    costs = costs[: linear.count] / (np.abs(costs).max() or 1.0)
    solution = solve_linear(
        np.concatenate([costs, -costs]) + _RELUCTANCE,
        np.hstack([linear.rows, -linear.rows]),
        linear.row_lower,
        linear.row_upper,
        0.0,
        np.maximum(np.concatenate([linear.upper, -linear.lower]), 0.0),
    )
    if solution is None:
        return None
    worth = np.abs(solution.row_duals) * np.abs(linear.rows).max(axis=1, initial=0.0)
    binding = [constraint for constraint, value in zip(model.constraints, worth, strict=False) if value > 1e-4]
    return Recovery(linear.moved(solution.x[: linear.count] - solution.x[linear.count :]), binding)


def paying_duties(model: DutyModel, start: Floats, weight: float, paid_for: Flags) -> Floats | None:
    """A first guess at the best duties: each kW past an exchanger's capacity is charged for the area that it takes.

    The fixed cost of a new shell is spread over a typical gain of duty, except for the exchangers `paid_for`.
    """
    linear, count, costs = _Linearised(model, start), len(model.exchangers), model.plant.case.costs
    spare = model.capacities(linear.points, linear.temperatures, model.installed[None]) - linear.points[:, :count]
    now, least = linear.temperatures[:1], model.approaches[:count] + 2.0
    ends = np.maximum(model.end_differences(now)[0, :count], least[:, None])
    inlets = np.maximum(now[0, :count, HOT_IN] - now[0, :count, COLD_IN], ends.max(axis=1))
    charge = _CURVATURE * inlets / (model.coefficients * ends.prod(axis=1))
    if costs:
        charge *= costs.marginal(charge * model.duty_scale) / costs.exponent
        charge += ~paid_for * costs.fixed / model.duty_scale
    objective = np.concatenate([model.prices[: linear.count], weight * charge])
    capacity_rows = np.hstack([model.slopes(spare) / model.duty_scale, np.eye(count)])
    solution = solve_linear(
        objective / (np.abs(model.prices).max() or 1.0),
        np.vstack([np.hstack([linear.rows, np.zeros((len(linear.rows), count))]), capacity_rows]),
        np.concatenate([linear.row_lower, -spare[0] / model.duty_scale - 1e-9]),
        np.concatenate([linear.row_upper, np.full(count, np.inf)]),
        np.concatenate([linear.lower, np.zeros(count)]),
        np.concatenate([linear.upper, np.full(count, np.inf)]),
    )
    return None if solution is None else linear.moved(solution.x[: linear.count])
