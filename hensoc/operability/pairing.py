"""The best pairing of targets and handles from the structure alone: problem P3 of Lersbamrungsuk (2008)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linear_sum_assignment

from hensoc.errors import InputError, suggest
from hensoc.numerics.arrays import Flags, Floats
from hensoc.numerics.pyomo_solvers import solve

Criterion = Literal["relative-order", "opposing-effects", "decoupling"]
DEFAULT_PREFERENCE: tuple[Criterion, ...] = ("relative-order", "opposing-effects", "decoupling")

_SECONDS = 30.0
_NODES = 2000


@dataclass(frozen=True)
class Influences:
    """How each handle (column) reaches each target (row).

    `orders` counts the units on the shortest downstream path, and is infinite without one. `opposing`
    marks parallel opposing effects. `gains` are generic steady-state gains: only their ranks mean anything.
    """

    targets: tuple[str, ...]
    handles: tuple[str, ...]
    orders: Floats
    opposing: Flags
    gains: Floats


@dataclass(frozen=True)
class Pairing:
    """One handle for each target. `proven` is false if the search stopped before it had ruled out a better one."""

    handles: dict[str, str]
    relative_order_sum: int
    opposing_effects: int
    decoupling_index: float
    proven: bool = True

    def score(self, preference: Sequence[Criterion]) -> tuple[float, ...]:
        """The measures in order of preference; less is better."""
        measures = (self.relative_order_sum, self.opposing_effects, round(self.decoupling_index, 9))
        return tuple(measures[DEFAULT_PREFERENCE.index(criterion)] for criterion in preference)


def preference_from(names: Sequence[str]) -> tuple[Criterion, ...]:
    """All criteria: these first, then the others in their default order."""
    for name in names:
        if name not in DEFAULT_PREFERENCE:
            raise InputError(f"'{name}' is no criterion for the pairing. {suggest(name, DEFAULT_PREFERENCE)}")
    return tuple(sorted(DEFAULT_PREFERENCE, key=[*names, *DEFAULT_PREFERENCE].index))


def rank(matrix: Floats) -> int:
    """The rank of a matrix of generic gains, whose entries are of order one unless they are rounding errors."""
    return int(np.linalg.matrix_rank(matrix, tol=1e-9)) if matrix.size else 0


def independent_rows(matrix: Floats, order: Sequence[int]) -> list[int]:
    """A largest set of independent rows, taken first come, first served."""
    kept: list[int] = []
    for row in order:
        if rank(matrix[[*kept, row]]) > len(kept):
            kept.append(row)
    return kept


def measure(influences: Influences, columns: Sequence[int], proven: bool = True) -> Pairing:
    """The measures of the pairing that gives each target the handle in its entry of `columns`.

    The decoupling index is the sum of r_kk / r_kj over the targets k and the other loops' handles j (Lee et al. 2001).
    """
    square = influences.orders[:, list(columns)]
    own = np.diag(square)
    return Pairing(
        {target: influences.handles[column] for target, column in zip(influences.targets, columns, strict=True)},
        int(own.sum()),
        int(np.diag(influences.opposing[:, list(columns)]).sum()),
        float((own[:, None] / square).sum() - len(own)),
        proven,
    )


def best_pairing(influences: Influences, preference: Sequence[Criterion] = DEFAULT_PREFERENCE) -> Pairing:
    """The pairing without structural singularity that is best by each criterion in turn.

    The gains must have full row rank. The source lists every singular set of handles beforehand; here
    a set is cut off only when a solution uses it, which keeps large networks quick.
    """
    if not influences.targets:
        return measure(influences, [])
    model = _pairing_model(influences)
    columns, proven = _any_pairing(influences), True
    for criterion in preference:
        goal = model.measures[criterion].expr
        model.goal.set_value(goal)
        while True:
            outcome = solve(model, time_limit=_SECONDS, gap=0.0, options={"mip_max_nodes": _NODES})
            if not outcome.found:
                return measure(influences, columns, proven=False)
            chosen = [column for _, column in sorted(key for key, pair in model.pair.items() if pair.value > 0.5)]
            if rank(influences.gains[:, chosen]) == len(chosen):
                break
            for members, most in _dependent_sets(influences.gains, chosen):
                model.rules.add(sum(pair for (_, column), pair in model.pair.items() if column in members) <= most)
        columns, proven = chosen, proven and outcome.status == "optimal"
        model.rules.add(goal <= pyo.value(goal) + 1e-6)
    return measure(influences, columns, proven)


def _any_pairing(influences: Influences) -> list[int]:
    columns = independent_rows(influences.gains.T, range(len(influences.handles)))
    return [columns[index] for index in linear_sum_assignment(influences.orders[:, columns])[1]]


def _pairing_model(influences: Influences) -> Any:
    orders = influences.orders
    keys = [(int(row), int(column)) for row, column in np.argwhere(np.isfinite(orders))]
    reach = [[column for row, column in keys if row == target] for target in range(len(orders))]
    model = pyo.ConcreteModel()
    model.pair = pyo.Var(keys, domain=pyo.Binary)
    model.excess = pyo.VarList(domain=pyo.NonNegativeReals)
    model.rules = pyo.ConstraintList()
    columns = sorted({column for _, column in keys})
    model.used = pyo.Var(columns, bounds=(0, 1))
    for column in columns:
        model.rules.add(model.used[column] == sum(model.pair[key] for key in keys if key[1] == column))
    decoupling = []
    for row, candidates in enumerate(reach):
        model.rules.add(sum(model.pair[row, column] for column in candidates) == 1)
        # A target adds its own order times `closeness` to the index. That product is made linear by
        # adding `closeness` once more for each level that the order reaches.
        closeness = sum(model.used[column] / orders[row, column] for column in candidates)
        most = math.fsum(sorted(1 / orders[row, candidates], reverse=True)[: len(orders)])
        levels = sorted(set(orders[row, candidates]))
        decoupling.append(levels[0] * closeness - 1)
        for below, level in pairwise(levels):
            far = [column for column in candidates if orders[row, column] >= level]
            excess = model.excess.add()
            model.rules.add(excess >= closeness - most * (1 - sum(model.pair[row, column] for column in far)))
            model.rules.add(excess >= sum(model.pair[row, column] / orders[row, column] for column in far))
            decoupling.append((level - below) * excess)
    measures = (
        sum(orders[key] * model.pair[key] for key in keys),
        sum(int(influences.opposing[key]) * model.pair[key] for key in keys),
        sum(decoupling),
    )
    model.measures = pyo.Expression(DEFAULT_PREFERENCE, initialize=dict(zip(DEFAULT_PREFERENCE, measures, strict=True)))
    model.goal = pyo.Objective(expr=measures[0])
    return model


def _dependent_sets(gains: Floats, chosen: list[int]) -> list[tuple[set[int], int]]:
    """Sets of handles of which `chosen` uses too many, each with the most that can be independent."""

    def span(columns: list[int]) -> tuple[set[int], int]:
        return {other for other in range(gains.shape[1]) if rank(gains[:, [*columns, other]]) == len(columns)}, len(
            columns
        )

    basis = independent_rows(gains.T, chosen)
    sets = [span(basis)]
    for extra in sorted(set(chosen) - set(basis)):
        weights = np.linalg.lstsq(gains[:, basis], gains[:, extra])[0]
        sets.append(span([column for column, weight in zip(basis, weights, strict=True) if abs(weight) > 1e-9]))
    return sets
