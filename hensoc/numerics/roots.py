"""A root finder that works on a whole batch at once."""

from collections.abc import Callable

import numpy as np

from hensoc.numerics.arrays import Floats


def find_roots(function: Callable[[Floats], Floats], low: Floats, high: Floats, tolerance: float = 1e-13) -> Floats:
    """For each element, the x in [low, high] where `function` changes sign; without a change, the better end.

    Chandrupatla's (1997) method, to `tolerance` times the bracket's width. SciPy has it too, but its set-up
    costs more than solving a small network.
    """
    newest, other = low, high
    f_newest, f_other = function(low), function(high)
    resolution = tolerance * np.abs(high - low)
    done = ~(np.sign(f_newest) * np.sign(f_other) < 0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        share = np.clip(f_newest / (f_newest - f_other), 0.01, 0.99)
    for _ in range(100):
        if done.all():
            break
        trial = np.where(done, newest, newest + share * (other - newest))
        f_trial = function(trial)
        keep = done | (np.sign(f_trial) == np.sign(f_newest))
        dropped, f_dropped = np.where(keep, newest, other), np.where(keep, f_newest, f_other)
        other, f_other = np.where(keep, other, newest), np.where(keep, f_other, f_newest)
        newest, f_newest = trial, f_trial
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            least_share = resolution / np.abs(other - newest)
            done = done | ~(least_share < 0.5) | ~(np.abs(f_newest) > 0)
            position, rise = (newest - other) / (dropped - other), (f_newest - f_other) / (f_dropped - f_other)
            parabola = f_newest / (f_other - f_newest) * f_dropped / (f_other - f_dropped) + (dropped - newest) / (
                other - newest
            ) * f_newest / (f_dropped - f_newest) * f_other / (f_dropped - f_other)
            smooth = (rise**2 < position) & ((1 - rise) ** 2 < 1 - position)
            share = np.where(done, 0.0, np.clip(np.where(smooth, parabola, 0.5), least_share, 1 - least_share))
    return np.where(np.abs(f_newest) <= np.abs(f_other), newest, other)
