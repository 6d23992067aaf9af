"""The local methods on given matrices: a quadratic cost and linear sensors around one optimum."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hensoc.errors import InputError
from hensoc.numerics.arrays import Floats
from hensoc.soc.design.methods.subset_search import Criterion, Ranking, search_subsets

_RANK_TOLERANCE = 1e-6


class LocalModel:
    """J = ½ uᵀ Juu u + uᵀ Jud d and y = Gy u + Gyd d + n, with d and n of the sizes `wd` and `wn`.

    Each method returns the matrix H of the CVs c = H y, with a row for each handle and a column for each sensor.
    `wd` and `wn` are diagonal matrices or their diagonals.

    >>> model = LocalModel(juu=[[2]], jud=[[-2]], gy=[[1], [1]], gyd=[[0], [-1]], wd=[1], wn=[0.1, 0.1])
    >>> round(model.worst_loss(model.null_space()), 6)
    0.01
    """

    def __init__(
        self, juu: ArrayLike, jud: ArrayLike, gy: ArrayLike, gyd: ArrayLike, wd: ArrayLike, wn: ArrayLike
    ) -> None:
        self.gy = _matrix("gy", gy)
        sensors, handles = self.gy.shape
        self.wd, self.wn = _diagonal("wd", wd), _diagonal("wn", wn)
        self.juu, self.jud = _matrix("juu", juu, (handles, handles)), _matrix("jud", jud, (handles, len(self.wd)))
        self.gyd = _matrix("gyd", gyd, (sensors, len(self.wd)))
        if len(self.wn) != sensors or not (self.wn > 0).all():
            raise InputError(f"wn needs an error above zero for each of the {sensors} sensors.")
        values, axes = np.linalg.eigh(self.juu)
        if not np.allclose(self.juu, self.juu.T, atol=1e-6 * np.abs(values).max()) or values[0] <= 0:
            raise InputError("juu must be symmetric and positive definite, as it is at a minimum.")
        self._root = axes * np.sqrt(values) @ axes.T
        self._gains = self.gy @ np.linalg.inv(self._root)
        self.sensitivity = self.gyd - self.gy @ np.linalg.solve(self.juu, self.jud)
        """F: how the readings at the optimum change with the disturbances."""
        self._spread = np.hstack([self.sensitivity * self.wd, np.diag(self.wn)])

    def with_sensors(self, sensors: Sequence[int]) -> "LocalModel":
        """The same process with only these rows of y."""
        rows = list(sensors)
        return LocalModel(self.juu, self.jud, self.gy[rows], self.gyd[rows], self.wd, self.wn[rows])

    def null_space(self) -> Floats:
        """H F = 0 (Alstad and Skogestad 2007): no loss from disturbances, whatever the sensors' errors then cost."""
        combination = self._matching(np.linalg.norm(np.hstack([self.gy, self.gyd * self.wd]), axis=1) + self.wn)
        handles, moves = len(self.juu), np.linalg.solve(self._root, self.jud * self.wd)
        left = np.linalg.norm(combination @ self.sensitivity * self.wd)
        if left > 1e-3 * np.linalg.norm(moves) or np.linalg.matrix_rank(combination @ self.gy) < handles:
            raise InputError(
                f"no combination of the {len(self.gy)} sensors cancels every disturbance. That takes up to "
                f"{handles + len(self.wd)} independent ones: one for each CV and each disturbance."
            )
        return combination

    def extended_null_space(self) -> Floats:
        """Cancel the disturbances as far as possible, and then the errors (Alstad, Skogestad and Hori 2009)."""
        return self._matching(self.wn)

    def _matching(self, weights: Floats) -> Floats:
        """The H with H [Gy Gyd] nearest to [Juu^½  Juu^-½ Jud], and of those the least in these weights."""
        plant = np.hstack([self.gy, self.gyd * self.wd]) / weights[:, None]
        wanted = np.hstack([self._root, np.linalg.solve(self._root, self.jud * self.wd)])
        return wanted @ np.linalg.pinv(plant, _RANK_TOLERANCE) / weights

    def exact_local(self) -> Floats:
        """The least mean and worst-case loss (Halvorsen and others 2003; Kariwala, Cao and Janardhanan 2008)."""
        scale = np.linalg.norm(self._spread, axis=1, keepdims=True)
        spread = self._spread / scale
        return (np.linalg.solve(spread @ spread.T, self.gy / scale) / scale).T

    def _errors(self, combination: ArrayLike) -> Floats:
        """The singular values of M = Juu^½ (H Gy)⁻¹ H [F Wd  Wn]."""
        rows = _matrix("H", combination, self.gy.T.shape)
        if np.linalg.matrix_rank(rows @ self.gy) < len(self.juu):
            return np.full(1, np.inf)
        return np.linalg.svd(self._root @ np.linalg.solve(rows @ self.gy, rows @ self._spread), compute_uv=False)

    def worst_loss(self, combination: ArrayLike) -> float:
        """½ σ̄(M)², over all scaled disturbances and errors of length at most 1."""
        return float(0.5 * self._errors(combination)[0] ** 2)

    def mean_loss(self, combination: ArrayLike) -> float:
        """½ ‖M‖², with `wd` and `wn` as standard deviations. It can be compared between numbers of sensors."""
        return float(0.5 * (self._errors(combination) ** 2).sum())

    def best_sensors(
        self,
        count: int,
        *,
        required: Sequence[int] = (),
        criterion: Criterion = "mean",
        keep: int = 1,
        most_nodes: float = math.inf,
    ) -> Ranking:
        """The `keep` subsets of `count` sensors whose exact local combination has the least loss."""
        sensors, least = len(self.gy), max(len(self.juu), len(set(required)))
        if not least <= count <= sensors or not all(0 <= index < sensors for index in required):
            raise InputError(f"choose from {least} to {sensors} sensors, and require only rows 0 to {sensors - 1}.")
        if criterion not in ("mean", "worst") or keep < 1:
            raise InputError('the criterion must be "mean" or "worst", and keep at least 1.')
        covariance = self._spread @ self._spread.T
        return search_subsets(self._gains, covariance, count, required, criterion, keep, most_nodes)

    def maximum_gain(self, most_nodes: float = math.inf) -> Floats:
        """The single sensors with the largest least singular value of their scaled gains (Skogestad 2000)."""
        spans = np.abs(self._spread).sum(axis=1)
        best = search_subsets(self._gains, np.diag(spans**2), len(self.juu), (), "worst", 1, most_nodes)
        if not best.subsets:
            raise InputError("the sensors do not see every direction of the handles.")
        return np.eye(len(self.gy))[list(best.subsets[0])]


def _matrix(name: str, values: ArrayLike, shape: tuple[int, ...] | None = None) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2 or not array.size or not np.isfinite(array).all() or array.shape != (shape or array.shape):
        size = f" with {shape[0]} rows and {shape[1]} columns" if shape else ""
        raise InputError(f"{name} must be a matrix of finite numbers{size}.")
    return array


def _diagonal(name: str, values: ArrayLike) -> Floats:
    array = _matrix(name, np.atleast_2d(np.array(values, dtype=object)))
    if len(array) > 1 and not np.array_equal(array, np.diag(np.diag(array))):
        raise InputError(f"{name} must be a diagonal matrix, or a list of its diagonal.")
    return np.diag(array) if len(array) > 1 else array[0]
