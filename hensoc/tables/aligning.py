"""Putting readings that each have their own time into rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hensoc.errors import InputError
from hensoc.tables.reader import DataTable
from hensoc.tables.store import MAX_CELLS
from hensoc.tables.time_column import Stamps
from hensoc.tables.times import Times, parse_interval

_SLICE = 2**20


@dataclass(frozen=True)
class Samples:
    """For each row of the table a time, a sensor (-1 for none that is wanted) and a value."""

    stamps: Stamps
    sensors: NDArray[Any]
    values: NDArray[np.float64]


def align(
    samples: Sequence[Samples], sensor_count: int, interval: str | None, table: DataTable
) -> tuple[NDArray[np.float64], Times | None]:
    """A row for each time, or for each interval, in order."""
    dated = all(part.stamps.dated for part in samples)
    if interval and not dated:
        raise InputError(f"{table.source}: --interval needs a column of dates and times.")
    step = parse_interval(interval).astype(np.int64) if interval else np.int64(1)

    def pieces() -> Iterator[tuple[NDArray[np.intp], NDArray[np.int64], NDArray[np.intp], NDArray[np.float64]]]:
        for part in samples:
            for start in range(0, len(part.values), _SLICE):
                instants = part.stamps.instants[part.stamps.codes[start : start + _SLICE]]
                rows = np.flatnonzero(~np.isnat(instants) & (part.sensors[start : start + _SLICE] >= 0))
                ticks = instants[rows].astype(np.int64) // step * step
                yield rows + start, ticks, part.sensors[rows + start].astype(np.intp), part.values[rows + start]

    # The grid comes from the distinct times, which in a long table are a hundredth of the rows.
    used, placed = [], 0
    for part in samples:
        counts_of_times = np.zeros(len(part.stamps.instants), np.int64)
        for start in range(0, len(part.values), _SLICE):
            codes = part.stamps.codes[start : start + _SLICE][part.sensors[start : start + _SLICE] >= 0]
            np.add.at(counts_of_times, codes, 1)
        counts_of_times[np.isnat(part.stamps.instants)] = 0
        used.append(part.stamps.instants[counts_of_times > 0].astype(np.int64) // step * step)
        placed += int(counts_of_times.sum())
    grid = np.unique(np.concatenate(used))
    if not placed:
        raise InputError(f"{table.source}: none of the sensors' readings has a time.")
    undated = sum(
        int((np.isnat(p.stamps.instants)[p.stamps.codes] & (p.sensors >= 0) & ~np.isnan(p.values)).sum())
        for p in samples
    )
    if undated:
        table.note(f"Left out {undated:,} readings without a readable time.")
    if len(grid) * sensor_count > MAX_CELLS // 4:
        raise _unaligned(table, len(grid), placed)

    values = np.zeros((len(grid), sensor_count), order="F")
    flat = values.reshape(-1, order="F")
    seen = np.zeros(flat.shape, bool)
    if interval:
        counts = np.zeros(flat.shape, np.float32)
        for _, ticks, sensors, numbers in pieces():
            cells, good = sensors * len(grid) + np.searchsorted(grid, ticks), ~np.isnan(numbers)
            seen[cells] = True
            np.add.at(flat, cells[good], numbers[good])
            np.add.at(counts, cells[good], np.float32(1))
        with np.errstate(invalid="ignore"):
            flat /= counts
        _hold(values, seen.reshape(values.shape, order="F"), table)
    else:
        flat[:] = np.nan
        clashes = np.zeros(flat.shape, bool)
        first_clash = None
        for rows, ticks, sensors, numbers in pieces():
            cells, good = sensors * len(grid) + np.searchsorted(grid, ticks), ~np.isnan(numbers)
            seen[cells] = True
            rows, cells, numbers = rows[good], cells[good], numbers[good]
            earlier = flat[cells]
            flat[cells] = numbers
            differs = (flat[cells] != numbers) | (~np.isnan(earlier) & (earlier != numbers))
            clashes[cells[differs]] = True
            if first_clash is None and differs.any():
                first_clash = int(rows[differs][0])
        if first_clash is not None:
            _drop_clashes(flat, clashes, placed, first_clash, table)
        by_sensor = seen.reshape(values.shape, order="F")
        if by_sensor.sum() < 0.6 * len(grid) * by_sensor.any(axis=0).sum():
            raise _unaligned(table, len(grid), placed)
    return values, grid.astype("M8[ms]") if dated else None


def _unaligned(table: DataTable, instants: int, readings: int) -> InputError:
    return InputError(
        f"{table.source}: the tags were not read at the same times ({readings:,} readings at {instants:,} times). "
        "Put them on one grid with --interval, such as --interval 10min."
    )


def _drop_clashes(
    flat: NDArray[np.float64], clashes: NDArray[np.bool_], placed: int, row: int, table: DataTable
) -> None:
    if clashes.sum() > 0.2 * placed:
        raise InputError(
            f"{table.place(row)}: this tag has another value at the same time, as have many. "
            "Export the times in full, or average the values with --interval."
        )
    flat[clashes] = np.nan
    table.note(
        f"Left out {clashes.sum():,} readings that have another value at the same time (first on {table.line(row)}). "
        "If the clocks went back then, give --timezone."
    )


def _hold(values: NDArray[np.float64], seen: NDArray[np.bool_], table: DataTable) -> None:
    """Historians store a value only when it changes, so it holds until the tag's next entry, good or bad."""
    held = 0
    for column, has_entry in zip(values.T, seen.T, strict=True):
        column[:] = column[np.maximum.accumulate(np.where(has_entry, np.arange(len(column)), 0))]
        held += int((~has_entry & ~np.isnan(column)).sum())
    if held:
        table.note(f"In {held:,} intervals a tag had no entry, and its last value was held.")
