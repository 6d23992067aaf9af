"""Follow a linear programme's optimal vertex as its data change, by lexicographic dual simplex pivots.

Regions need the optimal basis at thousands of neighbouring points, under a whole list of tie-breaking
objectives. That is a few pivots from the last basis here, and one solver run per objective otherwise.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hensoc.numerics.arrays import Floats

# Rows and unknowns are scaled to kelvin.
FEASIBLE = 1e-8
_ZERO = 1e-9
_BOX = 1e6


@dataclass(frozen=True)
class Programme:
    """Minimise `objectives` @ z, row by row in order of preference, subject to `rows` @ z <= `limits`."""

    objectives: Floats
    rows: Floats
    limits: Floats


@dataclass(frozen=True)
class Vertex:
    """Where the pivots ended.

    `basis` has the rows that define `point`. If the programme is infeasible, `conflict` has rows that
    cannot hold together.
    """

    status: Literal["optimal", "infeasible", "unbounded"]
    point: Floats
    basis: tuple[int, ...]
    conflict: tuple[int, ...] = ()


def optimal_vertex(programme: Programme, start: tuple[int, ...] = ()) -> Vertex:
    """The one vertex that is best under the objectives in order, searched from the basis `start` if it serves."""
    count, size = programme.rows.shape
    # A large box around the origin gives a first vertex whose multipliers all have the right sign.
    rows = np.vstack([programme.rows, np.eye(size), -np.eye(size)])
    limits = np.concatenate([programme.limits, np.full(2 * size, _BOX)])
    objectives = programme.objectives
    if len(start) == size and _is_dual_feasible(objectives, rows[list(start)]):
        basis = list(start)
    else:
        basis = [count + i + (size if lead > 0 else 0) for i, lead in enumerate(_leading(objectives))]

    for _ in range(50 * (count + 1)):
        inverse = np.linalg.inv(rows[basis])
        point = inverse @ limits[basis]
        excess = rows @ point - limits
        excess[basis] = 0.0
        if not excess.size or excess.max() <= FEASIBLE + 1e-12 * np.abs(point).max(initial=0.0):
            return Vertex("unbounded" if max(basis, default=-1) >= count else "optimal", point, tuple(basis))
        entering = int(excess.argmax())
        weights = rows[entering] @ inverse
        zero = _ZERO * max(1.0, np.abs(weights).max(initial=0.0))
        leaving = np.flatnonzero(weights > zero)
        if not leaving.size:
            conflict = [entering, *(row for row, weight in zip(basis, weights, strict=True) if weight < -zero)]
            return Vertex("infeasible", point, tuple(basis), tuple(sorted(row for row in conflict if row < count)))
        multipliers = -objectives @ inverse[:, leaving]
        multipliers[np.abs(multipliers) <= _ZERO] = 0.0
        basis[leaving[_lexicographic_least(multipliers / weights[leaving])]] = entering
    raise ArithmeticError("The search for the optimal vertex did not end.")


def _leading(columns: Floats) -> Floats:
    """Each column's first entry that is not zero."""
    if not columns.size:
        return np.zeros(columns.shape[1])
    counts = np.abs(columns) > _ZERO
    return (columns * counts)[counts.argmax(axis=0), np.arange(columns.shape[1])]


def _is_dual_feasible(objectives: Floats, basis_rows: Floats) -> bool:
    try:
        inverse = np.linalg.inv(basis_rows)
    except np.linalg.LinAlgError:
        return False
    return bool(np.abs(inverse).max(initial=0.0) < 1e8 and (_leading(-objectives @ inverse) >= 0).all())


def _lexicographic_least(columns: Floats) -> int:
    tied = np.arange(columns.shape[1])
    for level in columns:
        if tied.size == 1:
            break
        values = level[tied]
        least = values.min()
        tied = tied[values <= least + 1e-10 * abs(least)]
    return int(tied[0])
