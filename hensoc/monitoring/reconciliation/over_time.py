"""Reconciling a history: row by row, with what all its rows teach about the plant."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from hensoc.errors import InputError
from hensoc.monitoring.history import History
from hensoc.monitoring.learning.blocks import hours_of, in_blocks
from hensoc.monitoring.learning.learn import learn
from hensoc.monitoring.learning.learned import Learned
from hensoc.monitoring.reconciliation.balances import SolvedBalances
from hensoc.monitoring.reconciliation.least_squares import Observations, uncertainties
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.result import Event, Series
from hensoc.monitoring.reconciliation.sensors import Instruments
from hensoc.monitoring.reconciliation.summary import solve_rows, thinned
from hensoc.monitoring.reconciliation.typical import typical_state, with_assumptions
from hensoc.numerics.arrays import Floats, Indices

_MOST_NUMBERS = 3e6  # rows × parameters², which the time follows
_MOST_ROWS = (600, 9000)  # for the largest network, and the smallest
_ROW_BY_CHANCE = 1e-4
_FEWEST_ROWS_TO_LEARN = 12


@dataclass(frozen=True, eq=False)
class OverTime:
    series: Series
    instruments: Instruments
    learned: Learned | None
    centre: Floats
    """The parameters of the typical state."""
    readings: Floats
    """[1, column]: what the instruments would read in it, less their offsets."""


def reconcile_rows(
    balances: SolvedBalances,
    history: History,
    instruments: Instruments,
    first_offsets: Floats,
    centre: Floats,
    assumed: dict[str, float],
    stops: list[Event],
) -> OverTime:
    """`first_offsets` are those that close the balances on average. They serve until better ones are learned."""
    usable = history.usable
    rows = thinned(usable, int(np.clip(_MOST_NUMBERS / balances.varying.sum() ** 2, *_MOST_ROWS)))
    if len(rows) < len(usable):
        history.notes.append(f"{len(rows):,} of the {len(usable):,} usable rows were reconciled, evenly spaced.")
    corrected, learned = instruments.shifted(first_offsets), None
    seen = with_assumptions(corrected.observe(history.values[rows]), assumed)
    rows, parameters = _rows_that_close(balances, history, rows, seen, centre)
    given: dict[str, float | Floats] = dict(assumed)
    if isinstance(balances, NetworkBalances) and len(rows) >= _FEWEST_ROWS_TO_LEARN:
        blocks = in_blocks(balances, history, instruments, rows, parameters, [stop.last for stop in stops])
        learned = learn(balances, instruments, blocks, assumed, stops)
        courses = balances.state(learned.states, list(assumed)).T
        hours, corrected = hours_of(history, rows), learned.instruments
        given = {name: np.interp(hours, blocks.hours, x) for name, x in zip(assumed, courses, strict=True)}
    seen = with_assumptions(corrected.observe(history.values[rows]), given)
    parameters = solve_rows(balances, seen, parameters)[0]
    names = list(balances.variables)
    spread = uncertainties(balances, seen, parameters, names)[0]
    state = np.where(np.isnan(spread), np.nan, balances.state(parameters, names))
    series = Series(rows, dict(zip(names, state.T, strict=True)), dict(zip(names, spread.T, strict=True)))
    if learned and isinstance(balances, NetworkBalances):
        solution = balances.solution(parameters)
        for name, exchanger in learned.exchangers.items():
            effective, factors = series.values[f"{name}.effective_ua"], balances.film_factors(solution, name)
            series.values[f"{name}.ua"] = exchanger.at_own_flows(effective, factors)
    centre, columns = typical_state(balances, parameters, series), corrected.variables
    misfit = np.nanmean(seen.values - balances.state(parameters, seen.variables), axis=0)[: len(columns)]
    return OverTime(series, corrected, learned, centre, balances.state(centre[None], columns) + misfit)


def _rows_that_close(
    balances: SolvedBalances, history: History, rows: Indices, seen: Observations, centre: Floats
) -> tuple[Indices, Floats]:
    """With their parameters. The others are left out of the history."""
    parameters, sound = solve_rows(balances, seen, centre)
    redundancy = uncertainties(balances, seen, np.where(sound[:, None], parameters, centre), seen.variables[:1])[1]
    residuals = seen.residuals(balances, parameters)
    scatter = np.where(np.isnan(seen.values), 0, residuals - np.nanmedian(residuals, axis=0))
    least = np.minimum((scatter**2).sum(axis=1), (residuals**2).sum(axis=1))
    freedom = np.maximum(redundancy, 1)
    # The constant errors are not known yet, and they move the balances a little as the flows change.
    usual = max(1.0, float(np.nanmedian(least / chdtri(freedom, 0.5))))
    sound &= least <= usual * chdtri(freedom, _ROW_BY_CHANCE)
    history.leave_out("the balances do not close", np.isin(np.arange(len(history)), rows[~sound]))
    if not sound.any():
        raise InputError(f"{history.source}: the balances close in no row. Check the units, paths and noise.")
    return rows[sound], parameters[sound]


def cleanings_of(learned: Learned | None) -> list[Event]:
    if learned is None:
        return []
    first, last = learned.blocks.first, learned.blocks.last
    return [
        Event("cleaning", name, int(last[block - 1]), int(first[block]))
        for name, exchanger in learned.exchangers.items()
        for block in exchanger.cleanings
    ]
