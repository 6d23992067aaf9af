"""Ridge regression of many targets on polynomials of noisy readings."""

from collections.abc import Sequence

import numpy as np
from sklearn.linear_model import Ridge

from hensoc.numerics.arrays import Floats, Indices
from hensoc.soc.law.polynomial import Polynomial, pairs

MOST_FACTORS = 32
"""With more sensors than this, the quadratic terms are formed from their principal components."""

_JITTER = 1e-3  # of a sensor's spread: even an exact sensor is rounded, so no coefficient may lean on less
_RIDGE = 1e-10
_CHUNK = 2048


class Regression:
    """Samples in groups, condensed so that a fit with other weights, degree or sensors needs no pass over them."""

    def __init__(
        self,
        readings: Floats,
        noise: Floats,
        targets: Floats,
        groups: Indices,
        rng: np.random.Generator,
        most_degree: int = 2,
    ) -> None:
        """Readings are [sample, sensor], without noise; targets [sample, target]; groups are numbered from 0."""
        self.centre, spread = readings.mean(axis=0), np.hypot(readings.std(axis=0), noise)
        self._varies = spread > 1e-9 * np.maximum(np.abs(self.centre), 1e-3)
        self.scale = np.where(self._varies, spread, 1.0)
        scaled = (readings - self.centre) / self.scale
        self._projection, self._most_degree = None, most_degree
        if len(noise) > MOST_FACTORS:
            variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
            self._projection = axes[:, -MOST_FACTORS:] / np.maximum(variances[-MOST_FACTORS:], 1.0) ** 0.5
        self._target_scale = np.sqrt(np.mean(targets**2, axis=0)) + 1e-300
        # Few samples get several draws of the noise, or the fit would learn the draws.
        draws = int(np.clip(10_000 // len(readings), 1, 50))
        blur = np.hypot(noise / self.scale, _JITTER)
        self._moments = []
        for group in range(groups.max() + 1):
            rows = np.tile(np.flatnonzero(groups == group), draws)
            size = self._terms(scaled[:1]).shape[1] + targets.shape[1]
            moments = np.zeros((size, size))
            for chunk in np.split(rows, range(_CHUNK, len(rows), _CHUNK)):
                errors = blur * rng.standard_normal((len(chunk), len(noise)))
                for sign in (1, -1):
                    table = np.hstack([self._terms(scaled[chunk] + sign * errors), targets[chunk] / self._target_scale])
                    moments += table.T @ table
            self._moments.append(moments / (2 * draws))
        self._roots: dict[tuple[float, ...], Floats] = {}

    def _terms(self, scaled: Floats) -> Floats:
        factors = scaled if self._projection is None else scaled @ self._projection
        first, second = pairs(factors.shape[1] if self._most_degree == 2 else 0)
        return np.hstack([np.ones((len(scaled), 1)), scaled, factors[:, first] * factors[:, second]])

    def _root(self, weights: tuple[float, ...]) -> Floats:
        """A few rows that have the same least-squares solutions as all the weighted samples."""
        if weights not in self._roots:
            moments = np.tensordot(weights[: len(self._moments)], self._moments, axes=1)
            values, axes = np.linalg.eigh(moments / moments[0, 0])
            self._roots = {weights: (axes * np.sqrt(np.maximum(values, 0.0))).T}
        return self._roots[weights]

    def fit(self, degree: int, weights: tuple[float, ...] = (1.0,), sensors: Sequence[int] | None = None) -> Polynomial:
        """The polynomial in all sensors or, where there are at most MOST_FACTORS, in these, in rising order."""
        count, targets = len(self.centre), len(self._target_scale)
        kept = np.arange(count) if sensors is None else np.array(sensors, dtype=np.intp)
        terms, useful = np.r_[0, 1 + kept], np.r_[True, self._varies[kept]]
        if degree == 2 and self._projection is None:
            first, second = pairs(count)
            own = np.flatnonzero(np.isin(first, kept) & np.isin(second, kept))
            terms = np.r_[terms, 1 + count + own]
            useful = np.r_[useful, self._varies[first[own]] & self._varies[second[own]]]
        elif degree == 2:
            assert len(kept) == count, "principal components need every sensor"
            terms = np.arange(1 + count + len(pairs(MOST_FACTORS)[0]))
            useful = np.r_[useful, np.ones(len(terms) - len(useful), dtype=bool)]
        root = self._root(weights)
        ridge = Ridge(_RIDGE, fit_intercept=False, solver="cholesky").fit(root[:, terms[useful]], root[:, -targets:])
        found = np.zeros((targets, len(terms)))
        found[:, useful] = ridge.coef_.reshape(targets, -1) * self._target_scale[:, None]
        found[self._target_scale < 1e-290] = 0.0
        constant, linear, quadratic = np.split(found, [1, 1 + len(kept)], axis=1)
        curved = (quadratic, self._projection) if degree == 2 else (None, None)
        return Polynomial(self.centre[kept], self.scale[kept], constant[:, 0], linear, *curved)
