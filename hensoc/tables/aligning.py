"""Putting readings that each have their own time into rows, one sensor after another to spare memory."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from hensoc.errors import InputError, listing
from hensoc.tables.reader import DataTable
from hensoc.tables.store import MAX_CELLS
from hensoc.tables.time_column import Stamps
from hensoc.tables.times import Times, parse_interval

Ticks = NDArray[np.int64]
"""Milliseconds."""
Values = NDArray[np.float64]
Screen = Callable[[int, Times, Values], None]
"""Blanks, in place, those of a sensor's entries that must not be averaged. They are in the order of time."""

_MOST_CLASHES = 0.2  # more than the hour that clocks repeat, or the overlap of two exports, can explain
_LEAST_FILLED = 0.6
_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True, eq=False)
class Track:
    """One sensor's entries in one table: the `rows()` of `values`. NaN is an entry without a good value."""

    sensor: int
    table: DataTable
    label: str
    """Its column or tag, for a message."""
    values: Values
    rows: Callable[[], NDArray[np.intp]]
    stamps: Stamps | None


def align(
    tracks: Sequence[Track], sensors: Sequence[int], interval: str | None, screen: Screen | None = None
) -> tuple[Values, Times | None]:
    """A column for each of `sensors`, and a row for each time or each interval, in order."""
    table = tracks[0].table
    dated = _check_clocks(tracks, interval)

    @cache
    def moments_of(clocks: frozenset[Stamps | None]) -> Ticks:
        return np.unique(np.concatenate([stamps.used() for stamps in clocks if stamps])).astype(np.int64)

    moments = moments_of(frozenset(track.stamps for track in tracks))
    if not len(moments):
        raise InputError(f"{table.source}: none of the sensors' readings has a time.")
    step = int(parse_interval(interval).astype(np.int64)) if interval else 1
    grid = np.unique(moments // step * step)
    if len(grid) * len(sensors) > MAX_CELLS // 4:
        raise _unaligned(table, len(grid))

    values = np.full((len(grid), len(sensors)), np.nan, order="F")
    entries = filled = spanned = clashes = 0
    first_clash, held = "", Counter[str]()
    for column, sensor in zip(values.T, sensors, strict=True):
        own = [track for track in tracks if track.sensor == sensor]
        ticks, numbers = _entries(own)
        if not len(ticks):
            continue
        if interval and screen:
            screen(sensor, ticks.astype("M8[ms]"), numbers)
        entries += len(ticks)
        ticks, numbers, clashing = _one_for_each_time(ticks, numbers)
        if clashing.any() and not clashes:
            when = f" at {ticks[clashing][0].astype('M8[ms]').astype('M8[s]')}" if dated else ""
            first_clash = f"{own[0].label}{when}"
        clashes += int(clashing.sum())
        if interval:
            ends = _ends(ticks, moments_of(frozenset(track.stamps for track in own)))
            column[:] = _averages(ticks, ends, numbers, grid, step)
            held[own[0].label] += int((~np.isnan(column) & ~np.isin(grid, ticks // step * step)).sum())
            continue
        rows = np.searchsorted(grid, ticks)
        column[rows] = np.where(clashing, np.nan, numbers)
        filled, spanned = filled + len(rows), spanned + rows[-1] - rows[0] + 1
    if held.total():
        most = listing((f"{label} ({count:,})" for label, count in (+held).most_common()), most=3)
        table.note(f"In {held.total():,} intervals a tag had no entry, and its last value was held: {most}.")
    if clashes and interval:
        table.warn(
            f"At {clashes:,} times a tag has several values (first {first_clash}), and their mean was used. "
            "Check that they are all readings of that sensor. If the clocks went back then, give --timezone."
        )
    elif clashes:
        _report_clashes(tracks, clashes, entries, first_clash)
    if not interval and (filled < _LEAST_FILLED * spanned or _rarely_together(values, filled)):
        raise _unaligned(table, len(grid))
    return values, grid.astype("M8[ms]") if dated else None


def _check_clocks(tracks: Sequence[Track], interval: str | None) -> bool:
    """Whether the rows have dates. Tables can only be joined if their times mean the same."""
    undated = [track.table for track in tracks if track.stamps is None or not track.stamps.dated]
    if undated and interval:
        raise InputError(f"{undated[0].source}: --interval needs a column of dates and times.")
    if undated and len({track.table for track in tracks}) > 1:
        raise InputError(
            f"{undated[0].source}: it has no dates, so it cannot be joined with the other files or sheets. "
            "Name the dates with --time-column, or pick one sheet with --sheet."
        )
    zones = {track.stamps.in_utc: track.table for track in tracks if track.stamps}
    if len(zones) > 1:
        raise InputError(
            f"{zones[False].source}: these times have no offset from UTC, but those of {zones[True].source} have. "
            "Give their zone with --timezone."
        )
    return not undated


def _entries(tracks: Sequence[Track]) -> tuple[Ticks, Values]:
    """A sensor's entries from all tables, in the order of time."""
    times, numbers = [np.zeros(0, "M8[ms]")], [np.zeros(0)]
    for track in tracks:
        assert track.stamps is not None
        rows = track.rows()
        instants, values = track.stamps.instants[track.stamps.codes[rows]], track.values[rows]
        undated = np.isnat(instants)
        if lost := int((undated & ~np.isnan(values)).sum()):
            track.table.note(f"Left out {lost:,} readings of {track.label} without a readable time.")
        times.append(instants[~undated])
        numbers.append(values[~undated])
    ticks = np.concatenate(times).astype(np.int64)
    order = np.argsort(ticks, kind="stable")
    return ticks[order], np.concatenate(numbers)[order]


def _one_for_each_time(ticks: Ticks, numbers: Values) -> tuple[Ticks, Values, NDArray[np.bool_]]:
    """The distinct times, the mean value at each, and whether the values at that time differ."""
    starts = np.flatnonzero(np.r_[True, ticks[1:] != ticks[:-1]])
    if len(starts) == len(ticks):
        return ticks, numbers, np.zeros(len(ticks), bool)
    least, most = np.fmin.reduceat(numbers, starts), np.fmax.reduceat(numbers, starts)
    counts = np.add.reduceat(~np.isnan(numbers), starts, dtype=np.intp)
    means = np.add.reduceat(np.nan_to_num(numbers), starts) / np.maximum(counts, 1)
    differ = (counts > 1) & ~np.isclose(least, most, rtol=1e-9, atol=0)
    return ticks[starts], np.where(differ, means, least), differ


def _ends(ticks: Ticks, moments: Ticks) -> Ticks:
    """Until when each entry holds.

    Historians store a value only when it changes, so it holds until the tag's next entry, good or bad. But a tag that
    is read at even steps does not hold across a time in which its own tables recorded nothing: `moments` are theirs.
    """
    ends, steps = np.r_[ticks[1:], _NEVER], np.diff(ticks)
    period = int(np.median(steps)) if len(steps) > 2 else 0
    if not period or np.mean(np.abs(steps - period) <= 0.1 * period) < 0.8:
        return ends
    last_sign_of_life = moments[np.searchsorted(moments, ends) - 1]
    return np.where(ends - last_sign_of_life > 2 * period, last_sign_of_life + period, ends)


def _averages(ticks: Ticks, ends: Ticks, numbers: Values, grid: Ticks, step: int) -> Values:
    """The mean over each interval's time with a good value."""
    cuts = np.sort(np.concatenate([ticks, ends[ends < _NEVER], grid, grid + step]), kind="stable")
    starts, lengths = cuts[:-1], np.diff(cuts)
    entry, row = (np.searchsorted(edges, starts, side="right") - 1 for edges in (ticks, grid))
    good = (entry >= 0) & (starts < ends[entry]) & (starts < grid[row] + step) & ~np.isnan(numbers[entry])
    weights = lengths[good] / step
    sums, covered = (np.bincount(row[good], w, len(grid)) for w in (weights * numbers[entry[good]], weights))
    return np.divide(sums, covered, out=np.full(len(grid), np.nan), where=covered > 0)


def _rarely_together(values: Values, filled: int) -> bool:
    """Whether nearly every time belongs to one sensor alone, as when each tag has few entries at times of its own."""
    return sum(not np.isnan(column).all() for column in values.T[:50]) > 1 and filled < 1.2 * len(values)


def _unaligned(table: DataTable, instants: int) -> InputError:
    return InputError(
        f"{table.source}: the tags were not read at the same times (there are {instants:,} different ones). "
        "Put them on one grid with --interval, such as --interval 10min."
    )


def _report_clashes(tracks: Sequence[Track], clashes: int, entries: int, first: str) -> None:
    table, *others = dict.fromkeys(track.table for track in tracks)
    if clashes > _MOST_CLASHES * entries:
        advice = "Export the times in full, or average the values with --interval."
        raise InputError(
            f"{table.source}: {first} has more than one value, as have many. "
            + ("Give only files that agree, or pick one sheet with --sheet." if others else advice)
        )
    table.note(
        f"Left out {clashes:,} readings that have another value at the same time (first {first}). "
        "If the clocks went back then, give --timezone."
    )
