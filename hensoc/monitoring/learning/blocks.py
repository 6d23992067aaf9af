"""A history as a few hundred means over neighbouring rows.

Noise in a flow would otherwise pass for a change from which a film can be learned.
"""

from dataclasses import dataclass

import numpy as np

from hensoc.monitoring.cleaning import robust_deviation
from hensoc.monitoring.history import History
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.sensors import AVERAGED_ROWS, Instruments
from hensoc.numerics.arrays import Floats, Indices

_MOST_BLOCKS = 240
_MOST_NUMBERS = 8e6  # blocks × parameters², which the time of a fit follows
_FEWEST_BLOCKS = 40  # a shorter history is not averaged at all
_LEAST_AVERAGED = 4  # rows, where there are enough
_MOVE = 6.0  # deviations of a position's noise
_EXACT_POSITION = 1e-3  # the noise of a position that shows none


@dataclass(frozen=True, eq=False)
class Blocks:
    first: Indices
    last: Indices
    """Rows of the history."""
    hours: Floats
    """The middle of each, from the start of the history."""
    readings: Floats
    """[block, instrument], with their offsets still in them; NaN where there is none."""
    errors: Floats
    parameters: Floats
    """[block, parameter]: the states that the balances alone give."""

    def __len__(self) -> int:
        return len(self.hours)


def hours_of(history: History, rows: Indices) -> Floats:
    """Without times, a row counts as an hour."""
    if history.times is None:
        return rows.astype(float)
    return (history.times[rows] - history.times[0]) / np.timedelta64(1, "h")


def in_blocks(
    balances: NetworkBalances,
    history: History,
    instruments: Instruments,
    rows: Indices,
    parameters: Floats,
    cuts: list[int],
) -> Blocks:
    """`parameters` are those of `rows`. No block reaches across a cut, a long gap, or a large move of a handle."""
    most = int(np.clip(_MOST_NUMBERS / len(balances.start) ** 2, 2 * _FEWEST_BLOCKS, _MOST_BLOCKS))
    size = max(-(-len(rows) // most), min(_LEAST_AVERAGED, len(rows) // _FEWEST_BLOCKS))
    values, hours, noise = history.values[rows], hours_of(history, rows), instruments.noise.copy()
    moves = np.zeros(len(rows) - 1)
    for index, tag in enumerate(history.tags):
        if tag.is_fraction:
            steps = np.diff(values[:, index])
            if len(rows) > _FEWEST_BLOCKS:
                scatter = robust_deviation(steps[np.isfinite(steps)]) / np.sqrt(2)
                noise[index] = min(tag.noise, max(scatter, _EXACT_POSITION))
            moves = np.fmax(moves, np.abs(steps) / noise[index])
    largest = np.argsort(-moves)[: most // 3]
    gaps = np.diff(hours) > size * np.median(np.diff(hours))
    starts = np.r_[largest[moves[largest] > _MOVE] + 1, np.flatnonzero(gaps) + 1, np.searchsorted(rows, cuts)]
    groups = [
        _alike(values, group)
        for spell in np.split(np.arange(len(rows)), np.unique(starts).astype(int))
        if len(spell)
        for group in np.array_split(spell, max(1, round(len(spell) / size)))
    ]
    groups = sorted(sorted(groups, key=len)[-2 * most :], key=min)
    # The mean of readings of different states would not close the balances; the mean state and misfit do.
    raw = np.hstack([values, np.tile(instruments.usual[instruments.tags :], (len(rows), 1))])
    misfit = np.where(instruments.used, raw - balances.state(parameters, instruments.variables), np.nan)
    middle = np.array([parameters[group].mean(axis=0) for group in groups])
    readings = balances.state(middle, instruments.variables) + [misfit[group].mean(axis=0) for group in groups]
    return Blocks(
        rows[[group[0] for group in groups]],
        rows[[group[-1] for group in groups]],
        np.array([hours[group].mean() for group in groups]),
        readings,
        noise * np.sqrt([[1 / len(group) + 1 / AVERAGED_ROWS] for group in groups]),
        middle,
    )


def _alike(values: Floats, group: Indices) -> Indices:
    """The rows that have the same sensors as the most complete one."""
    absent = np.isnan(values[group])
    return group[(absent == absent[absent.sum(axis=1).argmin()]).all(axis=1)]
