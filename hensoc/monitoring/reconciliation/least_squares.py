"""The one estimator of a plant's state: weighted least squares for many rows of readings at once.

It also says what the readings can and cannot tell.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hensoc.monitoring.reconciliation.balances import SolvedBalances
from hensoc.numerics.arrays import Flags, Floats

_STEP = 1e-5  # of central differences, in parameters of the order of one
_RANK_TOLERANCE = 1e-7  # central differences are good to about 1e-10
_BLIND_SHARE = 1e-5  # of a variable's slope, that may lie in directions that no sensor sees
_ITERATIONS = 100
_MOST_PROBES = 12_000  # at a time: more leave the processor's cache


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
        return self.misfit(balances.state(parameters, self.variables))

    def misfit(self, state: Floats) -> Floats:
        return np.where(np.isnan(self.values), 0.0, (self.values - state) / self.errors)


def jacobian(balances: SolvedBalances, parameters: Floats, names: Sequence[str]) -> Floats:
    """[row, name, parameter], by central differences."""
    rows, size = parameters.shape
    step = _STEP * np.maximum(1.0, np.abs(parameters).max(axis=1))[:, None, None]
    probes = parameters[:, None, :] + step * np.vstack([np.eye(size), -np.eye(size)])
    found = balances.state(probes.reshape(-1, size), names).reshape(rows, 2, size, len(names))
    return ((found[:, 0] - found[:, 1]) / (2 * step)).transpose(0, 2, 1)


def forward_slopes(
    balances: SolvedBalances, parameters: Floats, names: Sequence[str], free: Flags, at: Floats
) -> Floats:
    """[row, name, free parameter], at half the cost of `jacobian`. `at` is the state of `parameters`."""
    step = np.sqrt(balances.precision) * np.maximum(1.0, np.abs(parameters[:, free]))[..., None]
    probes = parameters[:, None, :] + step * np.eye(len(free))[free]
    found = balances.state(probes.reshape(-1, len(free)), names).reshape(len(parameters), -1, len(names))
    return np.nan_to_num((found - at[:, None, :]) / step, posinf=0, neginf=0).mT


def solve(
    balances: SolvedBalances,
    seen: Observations,
    start: Floats,
    free: Flags | None = None,
    *,
    bounds: tuple[Floats | float, Floats | float] = (-np.inf, np.inf),
    tolerance: float = 1e-9,
    iterations: int = _ITERATIONS,
) -> tuple[Floats, Flags]:
    """Each row's best parameters, and whether they converged. What no reading depends on stays near its start.

    A row has converged when a step promises less than the share `tolerance` of its chi-square.
    """
    free = np.ones(len(balances.start), bool) if free is None else free
    parameters = np.array(np.broadcast_to(start, (len(seen.values), len(balances.start))))
    converged, ends = np.zeros(len(parameters), bool), np.array([np.broadcast_to(x, parameters.shape) for x in bounds])
    parameters = np.clip(parameters, *ends)
    with np.errstate(all="ignore"):
        for rows in chunks(balances, len(parameters)):
            converged[rows] = _levenberg_marquardt(
                balances, seen.take(rows), parameters[rows], free, ends[:, rows], tolerance, iterations
            )
    return parameters, converged


def chunks(balances: SolvedBalances, count: int) -> Iterator[slice]:
    size = max(1, _MOST_PROBES // len(balances.start))
    return (slice(first, first + size) for first in range(0, count, size))


def _levenberg_marquardt(
    balances: SolvedBalances,
    seen: Observations,
    parameters: Floats,
    free: Flags,
    ends: Floats,
    tolerance: float,
    iterations: int,
) -> Flags:
    if not free.any():
        return np.ones(len(parameters), bool)
    state = balances.state(parameters, seen.variables)
    residuals = seen.misfit(state)
    cost, damping = (residuals**2).sum(axis=1), np.full(len(parameters), 1e-5)
    converged = np.zeros(len(parameters), bool)
    for _ in range(iterations):
        if not len(rows := np.flatnonzero(~converged & np.isfinite(cost))):
            break
        part = seen.take(rows)
        slopes = forward_slopes(balances, parameters[rows], seen.variables, free, state[rows]) * part.weights[..., None]
        # A parameter that its residuals press against a bound stays there for this step.
        pressed = (slopes.mT @ residuals[rows, :, None])[..., 0]
        low, high = (parameters[rows] == ends[:, rows])[..., free]
        slopes *= ~((low & (pressed <= 0)) | (high & (pressed >= 0)))[:, None, :]
        lengths = np.linalg.norm(slopes, axis=1)
        lengths = np.maximum(lengths, 1e-5 * lengths.max(axis=1, keepdims=True)) + 1e-300
        slopes /= lengths[:, None, :]
        normal = slopes.mT @ slopes + damping[rows, None, None] * np.eye(free.sum())
        pull = slopes.mT @ residuals[rows, :, None]
        scaled = np.linalg.solve(normal, pull)
        promised, step = (scaled * pull).sum(axis=(1, 2)), np.zeros((len(rows), len(free)))
        step[:, free] = scaled[..., 0] / lengths
        step /= np.maximum(1.0, (np.abs(step) / balances.largest_step).max(axis=1, keepdims=True))
        goal = np.clip(parameters[rows] + step, *ends[:, rows])
        reached = balances.state(goal, seen.variables)
        trial = part.misfit(reached)
        better = (trial**2).sum(axis=1) < cost[rows]
        converged[rows] = promised < tolerance * (1 + cost[rows])
        moved = rows[better]
        parameters[moved] = goal[better]
        state[moved], residuals[moved], cost[moved] = reached[better], trial[better], (trial[better] ** 2).sum(axis=1)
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
        self.fitted = orthogonal[:, : len(seen.variables)]
        """[row, column, direction]: F, with F Fᵀ the matrix that takes weighted readings to their estimates."""
        self.gain = basis @ np.linalg.solve(triangle, self.fitted.mT) * seen.weights[:, None, :]
        """[row, parameter, column]: how each parameter follows each reading."""

    def sensitivity(self, names: Sequence[str]) -> Floats:
        """[row, name, column]: how each estimate follows each reading; NaN for what the readings do not determine."""
        with np.errstate(all="ignore"):
            slopes = jacobian(self._balances, self._parameters, names)
            known = np.linalg.norm(slopes @ self.blind, axis=2) <= _BLIND_SHARE * np.linalg.norm(slopes, axis=2)
            return np.where(known[..., None], slopes @ self.gain, np.nan)


def uncertainties(
    balances: SolvedBalances, seen: Observations, parameters: Floats, names: Sequence[str]
) -> tuple[Floats, Floats]:
    """[row, name]: the standard deviation from the readings' errors, NaN where undetermined; and each redundancy.

    Rows that have the same sensors differ little in these, so one row stands for them all.
    """
    _, firsts, kind = np.unique(np.isnan(seen.values), axis=0, return_index=True, return_inverse=True)
    distances = np.nan_to_num(np.abs(parameters - np.median(parameters, axis=0)).max(axis=1), nan=np.inf)
    usual = np.array([min(np.flatnonzero(kind == each), key=distances.__getitem__) for each in range(len(firsts))])
    spread, redundancy = np.empty((len(usual), len(names))), np.empty(len(usual))
    for part in chunks(balances, len(usual)):
        near = Linearised(balances, seen.take(usual[part]), parameters[usual[part]])
        spread[part], redundancy[part] = np.linalg.norm(near.sensitivity(names) * seen.errors, axis=2), near.redundancy
    return spread[kind], redundancy[kind]
