"""What the plant left on the table, and what its fouling costs, by the calibrated model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hensoc.flowsheet.units.exchanger import SIDES
from hensoc.monitoring.condition import Condition
from hensoc.monitoring.learning.blocks import hours_of
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.result import Reconciliation, Series
from hensoc.monitoring.reconciliation.summary import thinned
from hensoc.numerics.arrays import Floats, Indices
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem, take
from hensoc.tolerances import FEASIBLE_WITHIN

_MOST_NUMBERS = 4000  # optima × exchangers
_OPTIMA = (60, 400)  # for the largest network, and the smallest
_POINTS_IN_A_DRAW = 60
_NINETY_FIVE = 1.96


@dataclass(frozen=True)
class Gain:
    """In the objective's unit, with the range that holds it 19 times in 20."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Hindsight:
    """The objective as the plant ran, and at the calibrated model's optimum for the same disturbances."""

    rows: Indices
    achieved: Floats
    optimal: Floats
    losses: Floats
    unit: str
    over_present: Gain
    """What those optima would have gained over the positions that the plant had."""
    over_constant: Gain | None
    """The same over standing still at their mean. None for one steady state."""


def hindsight(
    result: Reconciliation,
    balances: NetworkBalances,
    problem: ControlProblem,
    fitted: Mapping[str, float],
    conditions: Mapping[str, Condition],
) -> Hindsight | None:
    handles, variables = problem.handles, problem.description.variables
    if not handles.each or not all(name in result.values for name in handles.names):
        return None
    one_state = Series(result.history.usable[:1], {name: np.array([value]) for name, value in fitted.items()}, {})
    series = result.series or one_state
    observed = [name for name in fitted if variables[name].role == "parameter" and name not in balances.sizes]
    inputs = {name: np.maximum(series.values[name], variables[name].lower) for name in observed}
    # The optimum must deliver the temperatures that the plant delivered, or a missed target would count as a saving.
    for target in problem.description.targets:
        if target.parameter and target.variable in fitted:
            inputs[target.parameter] = series.values[target.variable]
    positions = np.column_stack([series.values[name] for name in handles.names])
    points = np.flatnonzero(np.isfinite(np.column_stack([positions, *inputs.values()])).all(axis=1))
    every, points = len(points), thinned(points, int(np.clip(_MOST_NUMBERS / max(len(conditions), 1), *_OPTIMA)))
    if not len(points):
        return None
    blocks = _blocks_of(result, series.rows[points])
    inputs = take(inputs, points)
    for name, condition in conditions.items():
        # A row's own UA fits its flows and temperatures, so that the plant as it ran meets the targets that it met.
        own = 1 / series.values[f"{name}.ua"][points] + condition.shift if condition.law else np.nan
        inputs[f"{name}.ua"] = 1 / np.where(own > 0, own, condition.course[blocks % len(condition.course)])
    ends = np.array([(variables[name].lower, variables[name].upper) for name in handles.names]).T
    positions = np.clip(positions[points], *ends)
    achieved = problem.observe(positions, inputs).cost
    best = find_optimum(problem, inputs, len(points), restarts=0)
    if not len(kept := np.flatnonzero(best.feasible & np.isfinite(achieved + best.cost))):
        return None
    achieved, best, inputs = achieved[kept], best.take(kept), take(inputs, kept)
    some = thinned(np.arange(len(kept)), _POINTS_IN_A_DRAW)
    plants = _possible_plants(result, balances, problem, conditions, take(inputs, some), blocks[kept][some])
    draws = len(result.parameter_draws)

    def costs(held: Floats) -> Floats:
        return problem.observe(np.tile(held[some], (draws, 1)), plants).cost.reshape(draws, -1)

    least = costs(best.positions)

    def gain_over(held: Floats) -> Gain:
        # What is saved by passing a limit is not the plant's to keep, so such a moment gains nothing or more.
        seen = problem.observe(held, inputs)
        counted = (seen.violation <= FEASIBLE_WITHIN) | (seen.cost > best.cost)
        gains = (seen.cost - best.cost) * counted
        doubt = np.ma.masked_invalid((costs(held) - least) * counted[some]).mean(axis=1).std()
        sampling = np.nanstd(gains) * np.sqrt(1 / len(points) - 1 / every)
        mean, reach = float(np.nanmean(gains)), _NINETY_FIVE * float(np.hypot(doubt, sampling))
        return Gain(mean, mean - reach, mean + reach)

    still = np.tile(best.positions.mean(axis=0), (len(kept), 1))
    return Hindsight(
        series.rows[points[kept]],
        problem.sign * achieved,
        problem.sign * best.cost,
        achieved - best.cost,
        problem.loss_unit,
        gain_over(positions[kept]),
        gain_over(still) if len(kept) > 1 else None,
    )


def cost_of_fouling(problem: ControlProblem, conditions: Mapping[str, Condition]) -> float | None:
    """In the objective's unit: today against all exchangers clean, at the usual flows and positions."""
    fouled = {f"{name}.ua": 1 / np.array([x.today, x.clean]) for name, x in conditions.items() if x.fouling}
    if not fouled:
        return None
    today, clean = problem.observe(np.tile(problem.handles.start, (2, 1)), fouled).cost
    return float(today - clean) if np.isfinite(today - clean) else None


def _blocks_of(result: Reconciliation, rows: Indices) -> Indices:
    if not result.learned:
        return np.zeros(len(rows), int)
    middles = result.learned.blocks.hours
    within = np.searchsorted(result.learned.blocks.first, rows, side="right") - 1
    nearest = np.abs(hours_of(result.history, rows)[:, None] - middles).argmin(axis=1)
    return np.where((within >= 0) & (rows <= result.learned.blocks.last[within]), within, nearest)


def _possible_plants(
    result: Reconciliation,
    balances: NetworkBalances,
    problem: ControlProblem,
    conditions: Mapping[str, Condition],
    inputs: Mapping[str, Floats],
    blocks: Indices,
) -> dict[str, Floats]:
    """The same points in each plant that the readings cannot rule out, one plant after another."""
    variables, draws = problem.description.variables, len(result.parameter_draws)
    states, errors = result.parameters[None], result.parameter_draws[:, None]
    if result.learned:
        states, errors = result.learned.states[blocks], result.learned.state_draws[:, blocks]
    names = [name for name in balances.parameters if name in variables and variables[name].role == "parameter"]
    moved = balances.state((states + errors).reshape(-1, states.shape[1]), names).reshape(draws, len(states), -1)
    shifts = dict(zip(names, (moved - balances.state(states, names)).transpose(2, 0, 1), strict=True))
    plants = dict(inputs) | {name: inputs.get(name, variables[name].value) + shifts[name] for name in names}
    for name, condition in conditions.items():
        index = blocks % len(condition.course)
        plants[f"{name}.ua"] = 1 / (1 / inputs[f"{name}.ua"] + condition.course_draws[:, index])
        for side, share, error in zip(SIDES, condition.films, condition.film_draws.T, strict=True):
            plants[f"{name}.{side}_film"] = share + error[:, None]
    return {
        name: np.broadcast_to(np.clip(x, variables[name].lower, variables[name].upper), (draws, len(blocks))).ravel()
        for name, x in plants.items()
    }
