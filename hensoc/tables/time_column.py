"""From a table's time columns to an instant for each row."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hensoc.errors import InputError
from hensoc.tables.options import TableOptions
from hensoc.tables.reader import Column, DataTable
from hensoc.tables.spelling import Cell, as_text, is_blank, is_number, parse_number, quoted
from hensoc.tables.store import Cells
from hensoc.tables.times import NO_TIME, Times, clock_to_utc, looks_like_time, parse_times, times_from_numbers
from hensoc.tables.vocabulary import bare_word, role_of

_SLICE = 2**20
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d.{0,20}")


@dataclass(frozen=True, eq=False)
class Stamps:
    """Row i was read at `instants[codes[i]]`; the indirection keeps a long table small."""

    instants: Times
    codes: NDArray[Any]
    dated: bool = True
    """False when the column only counts or gives the time of day, so that the instants only order the rows."""
    in_utc: bool = False
    wanted: NDArray[np.bool_] | None = None
    """The rows whose times count, if not all."""

    def used(self) -> Times:
        """The instants that some wanted row has."""
        occurs = np.zeros(len(self.instants), bool)
        for start in range(0, len(self.codes), _SLICE):
            part = slice(start, start + _SLICE)
            occurs[self.codes[part] if self.wanted is None else self.codes[part][self.wanted[part]]] = True
        return self.instants[occurs & ~np.isnat(self.instants)]


def time_columns(table: DataTable, taken: set[int]) -> list[Column]:
    """The columns that say when a row was read, apart from those at the positions `taken`."""
    if chosen := table.chosen("time"):
        return [chosen]
    free = [column for column in table.columns if column.position not in taken]
    if dated := [column for column in free if _mostly(column, looks_like_time)]:
        return [column for column in dated if not _is_coarser(column, dated)]
    named = [column for column in free if role_of(column.name) == "time" and _mostly(column, lambda _: True)]
    # Times as numbers may also stand beside each tag: under its name, or under one such as 'TI101 time'.
    beside = (c for c in free if c.position + 1 in taken and holds_times(c))
    own = [c for c in beside if not table.columns[c.position + 1].name or re.search("time|date", c.name.casefold())]
    own = own or [c for c in free[:1] if not c.position and role_of(c.name or "tag") == "tag" and holds_times(c)]
    return [column for column in named if bare_word(column.name) == bare_word(named[0].name)] or own


def _is_coarser(column: Column, others: list[Column]) -> bool:
    """A column of days beside one of full times is there for grouping. It would put a day's rows at midnight."""
    different = len(column.cells.words)
    return 2 * different < max(len(other.cells.words) for other in others) and 2 * different < (~column.blanks()).sum()


def holds_times(column: Column) -> bool:
    """Whether a column starts with dates, or with rising numbers that can be dates."""
    if _mostly(column, looks_like_time):
        return True
    parsed = [parse_number(word, column.table.decimal_mark or ".") for word in column.cells.words[:20]]
    numbers = np.array([number[0] for number in parsed if number])
    return len(numbers) > 1 and bool((np.diff(numbers) > 0).all()) and times_from_numbers(numbers, []) is not None


def _mostly(column: Column, test: Callable[[Cell], bool]) -> bool:
    some = [word for word in column.cells.words[:20] if not is_blank(word)]
    return 2 * sum(map(test, some)) > len(some)


def read_stamps(column: Column, options: TableOptions, series: NDArray[Any] | None = None) -> Stamps:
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
    instants = _unswapped(_without_zeros(instants), texts, column)
    in_utc |= bool(re.search(r"(?:^|[^a-z])(?:utc|gmt)$", (column.unit or column.name).casefold()))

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
        return Stamps(instants, cells.codes, in_utc=True)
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
    if (other := time_of_day_beside(column)) is None:
        return dates
    clocks = other.cells.all_coded()
    count = len(clocks.words)
    pairs, codes = np.unique(dates.codes.astype(np.int64) * count + clocks.codes, return_inverse=True)
    joined = (f"{days[pair // count]} {as_text(clocks.words[pair % count])}" for pair in pairs.tolist())
    return Cells([text.strip() for text in joined], codes.astype(np.int32))


def time_of_day_beside(column: Column) -> Column | None:
    for other in reversed(column.table.columns[max(column.position - 1, 0) : column.position + 2]):
        if other.position != column.position and _mostly(other, lambda w: bool(_TIME_OF_DAY.fullmatch(as_text(w)))):
            return other
    return None


def _without_zeros(instants: Times) -> Times:
    """A missing time is often stored as zero, which shows as 1970 or 1900."""
    is_zero = instants < np.datetime64("1970-01-03")
    return np.where(is_zero, NO_TIME, instants) if 2 * is_zero.sum() < len(instants) else instants


def _unswapped(instants: Times, texts: list[str], column: Column) -> Times:
    """Undo what a spreadsheet does to dates in a foreign order.

    It takes those of the days 1 to 12 with day and month swapped, and leaves the others as text.
    """
    known = ~np.isnat(instants)
    converted = known & np.array([text[4:5] == "-" and text[:4].isdigit() for text in texts], bool)
    months, days = instants[converted].astype("M8[M]"), instants[converted].astype("M8[D]")
    day_of_month = (days - months).astype(np.int64)
    if not converted.any() or day_of_month.max() >= 12:
        return instants
    swapped = instants.copy()
    new_months = months.astype("M8[Y]").astype("M8[M]") + day_of_month
    swapped[converted] += new_months.astype("M8[D]") + months.astype(np.int64) % 12 - days
    steps, swapped_steps = (np.diff(np.unique(times[known])) for times in (instants, swapped))
    if not len(steps) or 2 * swapped_steps.max() > steps.max():
        return instants
    if (converted != known).any():
        start = swapped[known].min().astype("M8[D]")
        column.table.warn(
            f"In column {quoted(column.name)} a spreadsheet has swapped day and month on the days 1 to 12, and left "
            f"the other dates as text. They were swapped back, so the history starts on {start}."
        )
        return swapped
    if steps.min() < np.timedelta64(1, "D"):
        column.table.warn(
            f"The times in column {quoted(column.name)} jump by a month at midnight. A spreadsheet may have swapped "
            "day and month: check them against the historian."
        )
    return instants


def _unfold(first: Times, second: Times, codes: NDArray[Any], series: NDArray[Any] | None) -> Stamps:
    """Tell the two passings of the hour that clocks repeat apart, by the order of the rows."""
    rows = np.flatnonzero((first < second)[codes])
    if not len(rows):
        return Stamps(first, codes, in_utc=True)
    codes = codes.astype(np.int32)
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
    return Stamps(np.concatenate([first, second]), codes, in_utc=True)
