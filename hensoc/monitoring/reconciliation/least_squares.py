"""Weighted least squares for many rows of readings at once, and what the readings can and cannot tell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hensoc.monitoring.reconciliation.balances import SolvedBalances
from hensoc.numerics.arrays import Flags, Floats

_STEP = 1e-5
_RANK_TOLERANCE = 1e-7  # central differences are good to about 1e-10
_ITERATIONS = 100
_MOST_NUMBERS = 6_000_000


@dataclass(frozen=True, eq=False)
class Observations:
    variables: Sequence[str]
    """What each column reads."""
    values: Floats
    """[row, column]; NaN where there is no reading."""
    errors: Floats
    """[column]: standard deviations."""

    @property
    def weights(self) -> Floats:
        return np.where(np.isnan(self.values), 0.0, 1 / self.errors)

    def take(self, rows: slice | np.ndarray) -> "Observations":
        return Observations(self.variables, self.values[rows], self.errors)

    def without(self, columns: Sequence[int]) -> "Observations":
        values = self.values.copy()
        values[:, list(columns)] = np.nan
        return Observations(self.variables, values, self.errors)

    def residuals(self, balances: SolvedBalances, parameters: Floats) -> Floats:
        """[row, column]: reading less estimate, in standard deviations; zero where there is no reading."""
        misfit = (self.values - balances.state(parameters, self.variables)) / self.errors
        return np.where(np.isnan(self.values), 0.0, misfit)


def jacobian(balances: SolvedBalances, parameters: Floats, names: Sequence[str]) -> Floats:
    """[row, name, parameter], by central differences."""
    rows, size = parameters.shape
    step = _STEP * np.maximum(1.0, np.abs(parameters).max(axis=1))[:, None, None]
    probes = parameters[:, None, :] + step * np.vstack([np.eye(size), -np.eye(size)])
    found = balances.state(probes.reshape(-1, size), names).reshape(rows, 2, size, len(names))
    return ((found[:, 0] - found[:, 1]) / (2 * step)).transpose(0, 2, 1)


def solve(
    balances: SolvedBalances, seen: Observations, start: Floats, free: Flags | None = None
) -> tuple[Floats, Flags]:
    """Each row's best parameters, and whether they converged. What no reading depends on stays near its start."""
    parameters = np.array(np.broadcast_to(start, (len(seen.values), len(balances.start))))
    converged = np.zeros(len(parameters), bool)
    with np.errstate(all="ignore"):
        for rows in _chunks(balances, len(parameters)):
            converged[rows] = _levenberg_marquardt(balances, seen.take(rows), parameters[rows], free)
    return parameters, converged


def _chunks(balances: SolvedBalances, count: int) -> Iterator[slice]:
    size = max(1, _MOST_NUMBERS // (2 * len(balances.start) * len(balances.variables)))
    return (slice(first, first + size) for first in range(0, count, size))


def _levenberg_marquardt(balances: SolvedBalances, seen: Observations, parameters: Floats, free: Flags | None) -> Flags:
    residuals = seen.residuals(balances, parameters)
    cost, damping = (residuals**2).sum(axis=1), np.full(len(parameters), 1e-5)
    converged = np.zeros(len(parameters), bool)
    for _ in range(_ITERATIONS):
        if not len(rows := np.flatnonzero(~converged & np.isfinite(cost))):
            break
        part = seen.take(rows)
        slopes = np.nan_to_num(jacobian(balances, parameters[rows], seen.variables), posinf=0, neginf=0)
        slopes *= part.weights[..., None] * (1 if free is None else free)
        lengths = np.linalg.norm(slopes, axis=1)
        lengths = np.maximum(lengths, 1e-5 * lengths.max(axis=1, keepdims=True)) + 1e-300
        slopes /= lengths[:, None, :]
        normal = slopes.mT @ slopes + damping[rows, None, None] * np.eye(parameters.shape[1])
        pull = slopes.mT @ residuals[rows, :, None]
        scaled = np.linalg.solve(normal, pull)
        promised, step = (scaled * pull).sum(axis=(1, 2)), scaled[..., 0] / lengths
        step /= np.maximum(1.0, (np.abs(step) / balances.largest_step).max(axis=1, keepdims=True))
        trial = part.residuals(balances, parameters[rows] + step)
        better = (trial**2).sum(axis=1) < cost[rows]
        converged[rows] = promised < 1e-9 * (1 + cost[rows])
        moved = rows[better]
        parameters[moved] += step[better]
        residuals[moved], cost[moved] = trial[better], (trial[better] ** 2).sum(axis=1)
        damping[rows] = np.clip(damping[rows] * np.where(better, 0.1, 30.0), 1e-11, 1e6)
    return converged


class Linearised:
    """The problem near each row's solution."""

    def __init__(self, balances: SolvedBalances, seen: Observations, parameters: Floats) -> None:
        self._balances, self._parameters = balances, parameters
        size = parameters.shape[1]
        slopes = np.nan_to_num(jacobian(balances, parameters, seen.variables)) * seen.weights[..., None]
        slopes = np.concatenate([slopes, np.zeros((len(slopes), max(0, size - slopes.shape[1]), size))], axis=1)
        # What can be determined depends on which sensors there are, not on how good they are.
        lengths = np.linalg.norm(slopes, axis=2, keepdims=True)
        _, strengths, directions = np.linalg.svd(slopes / np.maximum(lengths, 1e-300), full_matrices=False)
        visible = strengths > _RANK_TOLERANCE
        self.blind = directions.mT * ~visible[:, None, :]
        """[row, parameter, direction]: the changes that no sensor would notice."""
        self.redundancy = (~np.isnan(seen.values)).sum(axis=1) - visible.sum(axis=1)
        basis = directions.mT * visible[:, None, :]
        padded = np.concatenate([slopes @ basis, np.eye(size) * ~visible[:, None, :]], axis=1)
        orthogonal, triangle = np.linalg.qr(padded)
        self._spread = basis @ np.linalg.inv(triangle)
        self.fitted = orthogonal[:, : len(seen.variables)]
        """[row, column, direction]: F, with F Fᵀ the matrix that takes weighted readings to their estimates."""

    def uncertainty(self, names: Sequence[str]) -> Floats:
        """[row, name]: one standard deviation; NaN for what the readings do not determine."""
        with np.errstate(all="ignore"):
            slopes = jacobian(self._balances, self._parameters, names)
            known = np.linalg.norm(slopes @ self.blind, axis=2) <= 1e-5 * np.linalg.norm(slopes, axis=2)
            return np.where(known, np.linalg.norm(slopes @ self._spread, axis=2), np.nan)


def uncertainties(
    balances: SolvedBalances, seen: Observations, parameters: Floats, names: Sequence[str]
) -> tuple[Floats, Floats]:
    """`Linearised.uncertainty` and `redundancy` for any number of rows, in bounded memory."""
    spread, redundancy = np.empty((len(parameters), len(names))), np.empty(len(parameters))
    for rows in _chunks(balances, len(parameters)):
        near = Linearised(balances, seen.take(rows), parameters[rows])
        spread[rows], redundancy[rows] = near.uncertainty(names), near.redundancy
    return spread, redundancy
