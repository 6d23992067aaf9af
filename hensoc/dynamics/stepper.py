"""A stiff solver for sparse heat balances, made to be stopped at every scan of a controller.

A sampled controller changes the inputs every second or two. A multistep solver such as scipy's BDF must start afresh
each time, which is where its time then goes. This is the one-step Rosenbrock method ROS2 (Verwer, Spee, Blom and
Hundsdorfer 1999): L-stable, and of second order even with an old matrix, so one factorization serves many steps.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from hensoc.numerics.arrays import Floats, Indices

_GAMMA = 1 - 0.5**0.5
# The change in a coefficient, relative to its row's diagonal, that calls for a new factorization.
_STALE = 0.03


class Stepper:
    """Advances dx/dt = A·x + b, where A has entries at fixed `rows` and `columns` (repeats add up)."""

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        self._rows, self._columns, self._size = rows, columns, size
        diagonal = np.arange(size)
        keys, self._slots = np.unique(np.r_[columns * size + rows, diagonal * (size + 1)], return_inverse=True)
        self._indices = (keys % size).astype(np.int32)
        self._pointers = np.searchsorted(keys // size, np.arange(size + 1)).astype(np.int32)
        self._factored: tuple[float, Floats, Floats, Callable[[Floats], Floats]] | None = None

    def step(self, x: Floats, entries: Floats, constant: Floats, interval: float) -> Floats:
        """The state after `interval` seconds with these coefficients."""
        solve = self._solver(entries, _GAMMA * interval)
        first = solve(self._rate(x, entries, constant))
        second = solve(self._rate(x + interval * first, entries, constant) - 2 * first)
        return x + interval * (1.5 * first + 0.5 * second)

    def rest(self, x: Floats, entries: Floats, constant: Floats) -> Floats:
        """The state after a very long time. What nothing flows through keeps its value."""
        ages = 1e12
        return x + ages * self._factor(entries, ages)[0](self._rate(x, entries, constant))

    def _rate(self, x: Floats, entries: Floats, constant: Floats) -> Floats:
        return np.bincount(self._rows, entries * x[self._columns], self._size) + constant

    def _solver(self, entries: Floats, weight: float) -> Callable[[Floats], Floats]:
        if self._factored is not None:
            old_weight, old_entries, allowed, solve = self._factored
            if weight == old_weight and (np.abs(entries - old_entries) <= allowed).all():
                return solve
        solve, diagonal = self._factor(entries, weight)
        self._factored = (weight, entries, _STALE / weight * np.abs(diagonal)[self._rows], solve)
        return solve

    def _factor(self, entries: Floats, weight: float) -> tuple[Callable[[Floats], Floats], Floats]:
        """A solver for (I − weight·A), and that matrix's diagonal."""
        data = np.bincount(self._slots, np.concatenate([-weight * entries, np.ones(self._size)]))
        diagonal = np.asarray(data[self._slots[-self._size :]], dtype=float)
        # Rows differ in size by many orders, and unscaled the pivoting would lose the small ones.
        scaled = (data / diagonal[self._indices], self._indices, self._pointers)
        solve = splu(csc_array(scaled, shape=(self._size, self._size))).solve
        return lambda right: solve(right / diagonal), diagonal
