"""The exact critical regions of a linear programme whose limits move linearly with its parameters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hensoc.numerics.arrays import Flags, Floats
from hensoc.numerics.linear_programme import LinearProgramme, solve_linear
from hensoc.operability.vertices import FEASIBLE, Programme, Vertex, optimal_vertex

# Parameters run from 0 to 1. A region narrower than this is a border, not a region.
_THIN = 1e-7
_STEP = 1e-6


@dataclass(frozen=True)
class Polytope:
    """The points u with `rows` @ u <= `limits`."""

    rows: Floats
    limits: Floats

    def contains(self, points: Floats) -> Flags:
        return np.asarray((points @ self.rows.T <= self.limits + 1e-9).all(axis=1))


@dataclass(frozen=True)
class ParametricProgramme:
    """`base` with its limits raised by `shifts` @ u, for u in `domain`, which lies in the unit cube."""

    base: Programme
    shifts: Floats
    domain: Polytope

    def at(self, point: Floats) -> Programme:
        return Programme(self.base.objectives, self.base.rows, self.base.limits + self.shifts @ point)


@dataclass(frozen=True)
class CriticalRegion:
    """The part of the domain where one basis is optimal. The rows in `tight` hold with equality all over it."""

    basis: tuple[int, ...]
    tight: frozenset[int]
    polytope: Polytope
    centre: Floats


def explore(programme: ParametricProgramme, seeds: Floats) -> Iterator[tuple[Floats, Vertex, CriticalRegion | None]]:
    """Step across every facet of every region, and yield each solve with the new region that it found, if any.

    The feasible parameters form a convex set, so all regions are reached from one. Any of `seeds` that
    is still in no region is solved too: where two rows turn active together, a facet can border on more
    than one region.
    """
    seen: set[frozenset[int]] = set()
    starts = np.vstack([_deepest_feasible(programme), seeds])
    uncovered = np.ones(len(starts), dtype=bool)
    basis: tuple[int, ...] = ()
    for index, seed in enumerate(starts):
        pending = [(seed, basis)] if uncovered[index] else []
        while pending:
            point, basis = pending.pop()
            vertex = optimal_vertex(programme.at(point), basis)
            basis, region = vertex.basis, None
            if vertex.status == "optimal" and frozenset(basis) not in seen:
                seen.add(frozenset(basis))
                region, beyond = _region_of(programme, basis)
                pending += [(neighbour, basis) for neighbour in beyond]
            if region is not None:
                uncovered[uncovered] = ~region.polytope.contains(starts[uncovered])
            yield point, vertex, region


def _deepest_feasible(programme: ParametricProgramme) -> Floats:
    """Parameters well inside the feasible set, however small a part of the domain that is; none if it is empty."""
    base, domain = programme.base, programme.domain
    size, count = base.rows.shape[1], programme.shifts.shape[1]
    rows = np.block([[base.rows, -programme.shifts], [np.zeros((len(domain.rows), size)), domain.rows]])
    found = solve_linear(
        np.append(np.zeros(size + count), -1.0),
        np.column_stack([rows, np.linalg.norm(rows, axis=1)]),
        -np.inf,
        np.concatenate([base.limits + FEASIBLE, domain.limits]),
        np.append(np.full(size + count, -np.inf), 0.0),
        np.append(np.full(size + count, np.inf), 1.0),
    )
    return found.x[None, size:-1] if found else np.empty((0, count))


def _region_of(programme: ParametricProgramme, basis: tuple[int, ...]) -> tuple[CriticalRegion | None, list[Floats]]:
    """The region of a basis, unless it is only a border, and a point just beyond each of its facets."""
    base, domain, chosen = programme.base, programme.domain, list(basis)
    weights = base.rows @ np.linalg.inv(base.rows[chosen])
    rows = weights @ programme.shifts[chosen] - programme.shifts
    limits = base.limits - weights @ base.limits[chosen]
    norms = np.linalg.norm(rows, axis=1)
    moving = norms > 10 * FEASIBLE
    tight = frozenset(np.flatnonzero(~moving & (limits <= 10 * FEASIBLE)).tolist())
    reachable = moving & (np.maximum(rows, 0).sum(axis=1) > limits)
    facets = np.column_stack([rows, limits])[reachable] / norms[reachable, None]
    facets = facets[np.unique(facets.round(8) + 0.0, axis=0, return_index=True)[1]]
    polytope = Polytope(facets[:, :-1], facets[:, -1])

    solver = _Geometry(np.vstack([polytope.rows, domain.rows]), np.concatenate([polytope.limits, domain.limits]))
    centre, radius = solver.largest_ball()
    if radius < _THIN:
        return None, []
    beyond = []
    for index, (row, limit) in enumerate(zip(polytope.rows, polytope.limits, strict=True)):
        farthest = solver.farthest_without(index)
        if row @ farthest > limit + _THIN:
            # Every other row holds strictly between the centre and that point.
            reach = min(limit + _STEP, (limit + row @ farthest) / 2)
            beyond.append(centre + (farthest - centre) * (reach - row @ centre) / (row @ (farthest - centre)))
    return CriticalRegion(basis, tight, polytope, centre), beyond


class _Geometry:
    """Small linear programmes over one polytope."""

    def __init__(self, rows: Floats, limits: Floats) -> None:
        self._rows, self._limits, self._size = rows, limits, rows.shape[1]
        with_radius = np.column_stack([rows, np.linalg.norm(rows, axis=1)])
        self._programme = LinearProgramme(with_radius, -np.inf, limits, 0.0, 1.0)

    def _maximise(self, gains: Floats) -> Floats:
        found = self._programme.minimise(-gains)
        return found.x if found else np.zeros(len(gains))

    def largest_ball(self) -> tuple[Floats, float]:
        found = self._maximise(np.append(np.zeros(self._size), 1.0))
        return found[:-1], float(found[-1])

    def farthest_without(self, index: int) -> Floats:
        """The point that breaks one row the most while it keeps the others."""
        self._programme.bound_row(index, -np.inf, np.inf)
        found = self._maximise(np.append(self._rows[index], 0.0))
        self._programme.bound_row(index, -np.inf, self._limits[index])
        return found[:-1]
