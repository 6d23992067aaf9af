"""Differences between neighbouring rows, weighted for the drift and the noise that lie between them.

Unrecorded disturbances move a signal whether or not a handle moves. Its variogram says how far, in how long a time.
Generalised least squares then averages many rows around a move where noise rules, and few where drift does.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from hensoc.monitoring.cleaning import robust_deviation
from hensoc.numerics.arrays import Flags, Floats

_BLOCK = 96  # rows that are weighed together: more would add time and next to no information
_LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48])  # rows, at which the variogram is measured
_RANGES = np.array([2.0, 5, 12, 30, 100])  # rows, in which a drift may return
_OUTLYING = 3.0  # standard deviations
_UPSET = 0.4  # of a full weight: a pair that earns less is a break in the record
_GAP_SLACK = 3  # spacings, beyond twice the usual time that a move takes
_FEWEST_PAIRS = 0.1  # the share of a lag's pairs that must lie within one stretch
_SAME_LAG = 1.25  # times the usual time of a lag
_WILDEST = 0.99  # the quantile at which squared changes are clipped
_LEAST_NOISE = 0.01  # of the variance between neighbours, so that no row is taken as exact


def _shapes(lags: Floats) -> Floats:
    """[lag, shape]: variograms of white noise, a random walk, and rough and smooth drifts that return."""
    scaled = lags[:, None] / _RANGES
    return np.column_stack(
        [lags > 0, lags, -np.expm1(-scaled), 1 - (1 + scaled) * np.exp(-scaled), -np.expm1(-(scaled**2))]
    )


def gaps(times: Floats, moved: Flags) -> Flags:
    """[pair]: rows that are too far apart to be neighbours, since anything may have happened between them."""
    passed = np.diff(times)
    return passed > 2 * np.median(passed[moved] if moved.any() else passed) + _GAP_SLACK


def variogram(times: Floats, signal: Floats, breaks: Flags) -> Floats:
    """The weights of the shapes that fit half the mean squared change against the time passed, in usual spacings."""
    lags, found, stretch = [], [], np.r_[0, np.cumsum(breaks)]
    for lag in _LAGS[max(1, len(times) // 4) >= _LAGS]:
        passed = times[lag:] - times[:-lag]
        near = stretch[lag:] == stretch[:-lag]
        if lag > 1 and near.mean() < _FEWEST_PAIRS:
            break
        near &= passed <= _SAME_LAG * np.median(passed[near])
        squares = (signal[lag:] - signal[:-lag])[near] ** 2
        lags.append(passed[near].mean())
        found.append(np.minimum(squares, np.quantile(squares, _WILDEST)).mean() / 2)
    level = np.maximum(found, 1e-12 * np.var(signal) + 1e-200)
    weights = nnls(_shapes(np.array(lags)) / level[:, None] * level[0], np.ones(len(level)), maxiter=1000)[0] * level[0]
    weights[0] += _LEAST_NOISE * level[0]
    return weights


def whiten(times: Floats, weights: Floats, differences: Floats, breaks: Flags) -> Floats:
    """[pair of neighbours, column] transformed so that drift and noise leave independent errors of one size."""
    whitened = np.zeros_like(differences)
    ends = np.r_[-1, np.flatnonzero(breaks), len(breaks)]
    blocks = (
        slice(first, min(first + _BLOCK, end))
        for start, end in pairwise(ends)
        for first in range(start + 1, end, _BLOCK)
    )
    for rows in blocks:
        span = times[rows.start : rows.stop + 1]
        lags, where = np.unique(np.abs(span[:, None] - span).round(9), return_inverse=True)
        half_squares = (_shapes(lags) @ weights)[where].reshape(len(span), len(span))
        covariance = -np.diff(np.diff(half_squares, axis=0), axis=1)
        covariance[np.diag_indices_from(covariance)] *= 1 + 1e-9
        whitened[rows] = solve_triangular(
            np.linalg.cholesky(covariance), differences[rows], lower=True, check_finite=False
        )
    return whitened


def weighted(
    times: Floats, change: Floats, terms: Floats, moved: Flags, judged: Flags | None = None
) -> tuple[Floats, Floats]:
    """A regression's changes and terms, ready for ordinary least squares with errors of size one.

    The drift is judged from what the `judged` terms leave. Pairs with an upset between them count less.
    """
    table = np.column_stack([change, terms])
    used = 1 + (np.arange(terms.shape[1]) if judged is None else np.flatnonzero(judged))
    breaks = gaps(times, moved)
    coefficients, trust = _robust_fit(change[~breaks], table[~breaks][:, used], moved[~breaks])
    breaks[~breaks] = trust < _UPSET * trust.max()
    for _ in range(2):
        signal = np.r_[0, np.cumsum(change - table[:, used] @ coefficients)]
        whitened = whiten(times, variogram(times, signal, breaks), table, breaks)
        coefficients, trust = _robust_fit(whitened[:, 0], whitened[:, used], moved)
    whitened *= trust[:, None]
    return whitened[:, 0], whitened[:, 1:]


def _robust_fit(change: Floats, terms: Floats, moved: Flags) -> tuple[Floats, Floats]:
    """Coefficients, and each pair's weight. Moves set the scale too, or a poor fit would discount them all."""
    trust = np.ones(len(change))
    for _ in range(3):
        coefficients = np.linalg.lstsq(terms * trust[:, None], change * trust, rcond=1e-9)[0]
        errors = change - terms @ coefficients
        scale = max(robust_deviation(errors), robust_deviation(errors[moved]), 1e-6 * np.std(change), 1e-100)
        trust = _OUTLYING / np.maximum(np.abs(errors), _OUTLYING * scale)
    return np.asarray(coefficients, float), trust
