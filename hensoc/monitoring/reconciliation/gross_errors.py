"""Naming faulty sensors: the measurement test, and a likelihood ratio between the sensors that fail it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from hensoc.monitoring.reconciliation.balances import SolvedBalances
from hensoc.monitoring.reconciliation.least_squares import Linearised, Observations, solve
from hensoc.numerics.arrays import Floats

FALSE_ALARMS = 0.02
"""The chance that clean readings name any sensor."""
GROSS = 3.0
"""A bias counts as gross from this many times the sensor's noise. Enough rows would show up any smaller one too."""

_TOLD_APART = 4.0  # in chi-square: one explanation must be e² times as likely as the other
_MOST_CANDIDATES = 24
_LEAST_CHECK = 1e-7


@dataclass(frozen=True, eq=False)
class Finding:
    """One of these columns is biased, and the readings do not tell which. The likeliest is first."""

    columns: list[int]
    biases: list[float]
    """What each would read too high by, were it the one."""
    statistic: float


def critical_value(tests: int) -> float:
    """The size that the largest of so many normal statistics passes only as a false alarm (Bonferroni)."""
    return float(-ndtri(FALSE_ALARMS / 2 / max(tests, 1)))


def checked_share(near: Linearised, seen: Observations) -> Floats:
    """[column]: the share of a sensor's error that shows in its residual. Zero when nothing checks the sensor."""
    share = 1 - (near.fitted[0] ** 2).sum(axis=1)
    return np.where((share > _LEAST_CHECK) & ~np.isnan(seen.values[0]), share, 0.0)


def worst_sensor(
    balances: SolvedBalances, seen: Observations, parameters: Floats, noise: Floats, periods: int
) -> Finding | None:
    """The best single explanation of one solved row's misfit, if it needs one. `periods` such rows are being tested."""
    residuals = seen.residuals(balances, parameters)[0]
    share = checked_share(Linearised(balances, seen, parameters), seen)
    statistics = np.abs(residuals) / np.sqrt(np.where(share > 0, share, np.inf))
    critical = critical_value(int((share > 0).sum()) * periods)
    if not statistics.max() > critical:
        return None
    # A large error bends the balances, so each candidate is judged by really solving without it.
    close = np.flatnonzero(statistics**2 > statistics.max() ** 2 - _TOLD_APART)
    candidates = np.argsort(-statistics)[: max(len(close), min(_MOST_CANDIDATES, int((share > 0).sum())))]
    trials = Observations(seen.variables, np.vstack([seen.without([c]).values for c in candidates]), seen.errors)
    solved = solve(balances, trials, parameters[0])[0]
    gains = np.nan_to_num((residuals**2).sum() - (trials.residuals(balances, solved) ** 2).sum(axis=1))
    estimates = balances.state(solved, seen.variables)[np.arange(len(candidates)), candidates]
    biases = seen.values[0, candidates] - estimates
    group = [index for index in np.argsort(-gains.round(4), kind="stable") if gains[index] > gains.max() - _TOLD_APART]
    if gains.max() < critical**2 or (np.abs(biases) < GROSS * noise[candidates])[group].any():
        return None
    group.sort(key=lambda index: (round(gains.max() - gains[index], 2), candidates[index]))
    return Finding(candidates[group].tolist(), biases[group].tolist(), float(np.sqrt(gains.max())))
