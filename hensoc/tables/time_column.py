"""From a table's time columns to an instant for each row."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hensoc.errors import InputError
from hensoc.tables.options import TableOptions
from hensoc.tables.reader import Column, DataTable
from hensoc.tables.spelling import Cell, as_text, fold, is_blank, is_number, parse_number, quoted
from hensoc.tables.store import Cells
from hensoc.tables.times import Times, clock_to_utc, looks_like_time, parse_times, times_from_numbers
from hensoc.tables.vocabulary import TIME_NAMES

_TIME_KEYS = {fold(name) for name in TIME_NAMES}
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d.{0,20}")


@dataclass(frozen=True)
class Stamps:
    """Row i was read at `instants[codes[i]]`; the indirection keeps a long table small."""

    instants: Times
    codes: NDArray[np.int32]
    dated: bool = True
    """False when the column only counts or gives the time of day, so that the instants only order the rows."""


def time_columns(table: DataTable, taken: set[int]) -> list[Column]:
    """The columns that say when a row was read, apart from those at the positions `taken`."""
    free = [column for column in table.columns if column.position not in taken]
    dated = [column for column in free if _mostly(column, looks_like_time)]
    named = [column for column in free if fold(column.name) in _TIME_KEYS and _mostly(column, lambda _: True)]
    return dated or named[:1]


def _mostly(column: Column, test: Callable[[Cell], bool]) -> bool:
    some = [word for word in column.cells.words[:20] if not is_blank(word)]
    return 2 * sum(map(test, some)) > len(some)


def read_stamps(column: Column, options: TableOptions, series: NDArray[np.int32] | None = None) -> Stamps:
    """Each row's instant, in UTC where the zone is known. `series` tells the tags of a long table apart."""
    table = column.table
    cells = _with_time_of_day(column)

    def place(code: int) -> str:
        return table.place(cells.first_row(code))

    texts = [as_text(word) for word in cells.words]
    instants, in_utc = parse_times(texts, options.date_order, options.timezone is not None, place, table.notes)
    written = np.array([bool(text) for text in texts])
    if 2 * np.isnat(instants[written]).sum() > written.sum():
        if not (
            _mostly(column, is_number) or _mostly(column, lambda word: bool(_TIME_OF_DAY.fullmatch(as_text(word))))
        ):
            code = int((np.isnat(instants) & written).argmax())
            raise InputError(
                f"{place(code)}: {quoted(texts[code])} is not a date and time"
                + (f" in the order {options.date_order}." if options.date_order else ". Write it as 2024-01-31 14:05.")
            )
        parsed = (parse_number(word, table.decimal_mark or ".") or parse_number(word, ",") for word in cells.words)
        numbers = np.array([number[0] if number and not number[1] else np.nan for number in parsed])
        counted = None if column.unit in ("s", "min", "h") and np.nanmax(numbers, initial=0) < 3e8 else numbers
        if counted is None or (found := times_from_numbers(counted, table.notes)) is None:
            table.note(f"Column {quoted(column.name)} holds no dates, so the rows are taken in the file's order.")
            return Stamps(np.arange(len(texts)).astype("M8[ms]"), cells.codes, dated=False)
        instants, in_utc = found[0], np.full(len(texts), found[1])
    in_utc |= (column.unit or column.name).casefold() in ("utc", "gmt")

    on_clock = ~in_utc & ~np.isnat(instants)
    if on_clock.any() and options.timezone is None:
        if (in_utc & ~np.isnat(instants)).any():
            raise InputError(
                f"{place(int(on_clock.argmax()))}: this time has no offset from UTC, but others have. "
                "Give its zone with --timezone."
            )
        return Stamps(instants, cells.codes)
    table.note("Times are given in UTC.")
    if options.timezone is None:
        return Stamps(instants, cells.codes)
    first, second = (np.where(in_utc, instants, times) for times in clock_to_utc(instants, options.timezone))
    if (first > second).any():
        code = int((first > second).argmax())
        raise InputError(
            f"{place(code)}: clocks in {options.timezone} skipped {quoted(texts[code])}. If the historian keeps "
            "standard time all year, leave out --timezone or give a fixed zone such as Etc/GMT-1."
        )
    return _unfold(first, second, cells.codes, series)


def _with_time_of_day(column: Column) -> Cells:
    """The column's cells, joined with the time of day if that has a column of its own beside it."""
    dates = column.cells.all_coded()
    days = [re.sub(r"[T ]00:00(:00(\.0+)?)?$", "", as_text(word)) for word in dates.words[:5000]]
    if any(":" in day for day in days) or len(days) < len(dates.words):
        return dates
    for other in column.table.columns[max(column.position - 1, 0) : column.position + 2]:
        if other.position != column.position and _mostly(other, lambda w: bool(_TIME_OF_DAY.fullmatch(as_text(w)))):
            clocks = other.cells.all_coded()
            count = len(clocks.words)
            pairs, codes = np.unique(dates.codes.astype(np.int64) * count + clocks.codes, return_inverse=True)
            joined = (f"{days[pair // count]} {as_text(clocks.words[pair % count])}" for pair in pairs.tolist())
            return Cells([text.strip() for text in joined], codes.astype(np.int32))
    return dates


def _unfold(first: Times, second: Times, codes: NDArray[np.int32], series: NDArray[np.int32] | None) -> Stamps:
    """Tell the two passings of the hour that clocks repeat apart, by the order of the rows."""
    rows = np.flatnonzero((first < second)[codes])
    if not len(rows):
        return Stamps(first, codes)
    codes = codes.copy()
    known = first[~np.isnat(first)]
    if known[0] > known[-1]:
        rows = rows[::-1]
    year = first[codes[rows]].astype("M8[Y]").astype(np.int64)
    groups = year if series is None else year * (int(series.max()) + 1) + series[rows]
    for group in np.unique(groups):
        members = rows[groups == group]
        clock = first[codes[members]]
        later = np.ones(len(members), bool)
        later[np.unique(clock, return_index=True)[1]] = False
        if (back := np.flatnonzero(np.diff(clock) < np.timedelta64(0))).size:
            later = np.arange(len(members)) > back[0]
        codes[members[later]] += len(first)
    return Stamps(np.concatenate([first, second]), codes)
