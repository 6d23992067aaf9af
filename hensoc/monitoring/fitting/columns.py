"""From a cleaned history to the steady rows, and the moves between them, that the regression takes."""

from dataclasses import dataclass

import numpy as np

from hensoc.errors import InputError, listing
from hensoc.monitoring.cleaning import SETTLING, settling_time
from hensoc.monitoring.fitting.drift import gaps
from hensoc.monitoring.fitting.gradient import Record
from hensoc.monitoring.fitting.moves import jumps, rows_to_settle
from hensoc.monitoring.fitting.plant import Plant
from hensoc.monitoring.history import History, Tag
from hensoc.numerics.arrays import Floats, Indices

_LEAST_COVERAGE = 0.7
_LEAST_ROWS = 40
_MOST_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Prepared:
    record: Record
    rows: Indices
    """The history's row at which each of the record's starts."""
    sensors: list[Tag]
    recorded: list[Tag]
    """The columns of `record.upstream`."""
    positions: Floats
    """[row, handle], with every branch of a split."""
    settling: float
    """The spacings that were left out after each move."""


def prepare(plant: Plant, history: History, settling: str | None) -> Prepared:
    handles = plant.handles
    cost, positions = _cost(plant, history), _positions(plant, history)
    needed = np.isfinite(cost) & np.isfinite(positions).all(axis=1)
    watched = {limit.variable for limit in (*plant.limits, *plant.holders)}
    sensors: list[int] = []
    recorded: list[int] = []
    for index, tag in enumerate(history.tags):
        wanted = (not tag.optional or tag.variable in watched) and tag.variable not in handles.names
        if wanted or (tag.variable in plant.upstream and not tag.rests):
            if np.isfinite(history.values[needed, index]).sum() >= _LEAST_COVERAGE * needed.sum():
                (sensors if wanted else recorded).append(index)
            else:
                history.notes.append(f"{tag.name} has no usable reading in too many rows, and is not used.")
    if not sensors:
        raise InputError(f"{history.source}: it has none of the case's sensors, beside the handles' positions.")
    table = np.column_stack([cost, positions, history.values[:, sensors], history.values[:, recorded]])
    rows = np.flatnonzero(np.isfinite(table).all(axis=1))
    _need_rows(history, len(rows))
    spacing, table = history.spacing, table[rows]
    times = rows.astype(float)
    if history.times is not None and spacing is not None:
        # Rows that share a time are taken to follow each other closely.
        times = np.cumsum(np.maximum(np.diff(history.times[rows], prepend=history.times[:1]) / spacing, 0.1))
    own = 1 + np.array(handles.independent)
    jumped = jumps(table[:, own], handles.span[handles.independent])
    wait = 0.0 if spacing is None else float(settling_time(SETTLING if settling is None else settling) / spacing)
    if settling is None:
        signals = np.delete(table, np.arange(1, 1 + len(handles.each)), axis=1)
        found = rows_to_settle(times, table[:, own], jumped, signals)
        wait = found if found is not None else wait if wait >= 0.25 and jumped.any(axis=1).mean() < 0.5 else 0.0
    counts = np.vstack([np.zeros(len(own)), np.cumsum(jumped, axis=0)])
    last_move = np.maximum.accumulate(np.where(np.r_[False, jumped.any(axis=1)], times, -np.inf))
    steady = times - last_move >= wait - 1e-6
    history.leave_out("settling after a move", np.isin(np.arange(len(history)), rows[~steady]))
    rows, times, table, counts = rows[steady], times[steady], table[steady], counts[steady]
    _need_rows(history, len(rows))
    if len(rows) > _MOST_ROWS:
        length = np.ceil(len(rows) / _MOST_ROWS)
        starts = np.flatnonzero(np.r_[True, (np.diff(times // length) != 0) | np.diff(counts, axis=0).any(axis=1)])
        means = (
            np.add.reduceat(np.column_stack([times / length, table]), starts)
            / np.diff(starts, append=len(rows))[:, None]
        )
        rows, times, table, counts = rows[starts], means[:, 0], means[:, 1:], counts[starts]
    cost, positions, readings, upstream = np.split(table, np.cumsum([1, len(handles.each), len(sensors)]), axis=1)
    moves = np.diff(table[:, own], axis=0) * (np.diff(counts, axis=0) > 0)
    moves[gaps(times, moves.any(axis=1))] = 0
    on_objective = np.array([history.tags[i].variable in (*plant.objective_names, *plant.prices) for i in sensors])
    record = Record(times, cost[:, 0], table[:, own], moves, readings, history.noise[sensors], upstream, on_objective)
    return Prepared(
        record, rows, [history.tags[i] for i in sensors], [history.tags[i] for i in recorded], positions, wait
    )


def _need_rows(history: History, count: int) -> None:
    if count < _LEAST_ROWS:
        raise InputError(
            f"{history.source}: {count} steady rows have the objective, the handles and all sensors, and at least "
            f"{_LEAST_ROWS} are needed."
        )


def _reading(history: History, variable: str) -> Floats | None:
    """The mean of the sensors on a variable."""
    columns = [index for index, tag in enumerate(history.tags) if tag.variable == variable]
    columns = [index for index in columns if not np.isnan(history.values[:, index]).all()]
    return history.values[:, columns].mean(axis=1) if columns else None


def _cost(plant: Plant, history: History) -> Floats:
    objective = next((found for name in plant.objective_names if (found := _reading(history, name)) is not None), None)
    if objective is None and plant.objective == "cost" and plant.prices:
        duties = [(price, _reading(history, name)) for name, price in plant.prices.items()]
        if len(known := [price * duty for price, duty in duties if duty is not None]) == len(duties):
            objective = np.sum(known, axis=0)
    if objective is None:
        instead = f", or for each of {listing(plant.prices)}" if plant.objective == "cost" and plant.prices else ""
        raise InputError(f"{history.source}: `fit` needs a column for the objective, {plant.objective}{instead}.")
    return -objective if plant.maximize else objective


def _positions(plant: Plant, history: History) -> Floats:
    handles = plant.handles
    found = {
        index: column for index, name in enumerate(handles.names) if (column := _reading(history, name)) is not None
    }
    for group, total in zip(handles.groups, handles.totals, strict=True):
        if len(missing := [index for index in group if index not in found]) == 1:
            found[missing[0]] = total - np.sum([found[index] for index in group if index in found], axis=0)
    if missing_names := [name for index, name in enumerate(handles.names) if index not in found]:
        raise InputError(
            f"{history.source}: `fit` needs the position of every free handle, and has no column for "
            f"{listing(missing_names)}. One branch of each split may be left out."
        )
    return np.column_stack([found[index] for index in range(len(handles.each))])
