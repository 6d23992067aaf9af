"""The one reader of users' tables: CSV, TSV, xlsx and Parquet, as people really save them."""

import io
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from hensoc.errors import InputError, listing, suggest
from hensoc.tables.delimited import read_delimited
from hensoc.tables.headings import clean_unit, is_unit, split_heading
from hensoc.tables.options import TableOptions
from hensoc.tables.spelling import as_text, fold, is_blank, means_no_value, parse_number, quoted
from hensoc.tables.store import Cells, TableStore
from hensoc.tables.vocabulary import role_of
from hensoc.units import conversion, converts

MAX_FILE_BYTES = 4 * 2**30
_MAX_PIPED_BYTES = 2**28
_MOST_WORDS_EXAMINED = 100
# Units that are not also everyday words or abbreviations.
_TELLING_UNIT = re.compile(r"[°º℃℉/]|^(deg|fahr|kelv|psi|bar[ag]|k?pph|tph|k?bpd|gpm|mw$)", re.IGNORECASE)
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    unit: str | None
    """From the header or the row of units."""
    position: int
    cells: Cells
    table: "DataTable"

    def unit_for(self, wanted: str | None, density: float | None = None) -> str | None:
        """The unit that the table states for this column, in any row of its header."""
        heading = self.table.headings[self.position]
        units = [unit for unit in (heading.unit, heading.unit_below) if unit and self.name == heading.name]
        fitting = [unit for unit in units if len(units) > 1 and wanted is not None and converts(unit, wanted, density)]
        if len(fitting) > 1 and not np.allclose(conversion(fitting[0], fitting[1], density=density), (1, 0)):
            raise InputError(f"its name says {fitting[0]} and the row of units says {fitting[1]}")
        if self.unit is None and heading.group_unit and wanted and converts(heading.group_unit, wanted, density):
            return heading.group_unit
        return fitting[0] if fitting else self.unit

    def text(self) -> list[str]:
        """Each cell as text, trimmed."""
        cells = self.cells.all_coded()
        words = [as_text(word) for word in cells.words]
        return [words[code] for code in cells.codes.tolist()]

    def numbers(self, unit: str | None = None, strict: bool = False) -> NDArray[np.float64]:
        """Each cell's number, converted to `unit` from whatever unit the column or the cell states.

        An empty cell gives NaN. So does a word, which is noted, or refused if `strict`.
        """
        cells = self.cells
        by_word, typed_units = self._parse_words()
        by_word = self._in_unit(by_word, unit)
        for typed_unit, typed in typed_units.items():
            target = self.unit if unit is None else unit
            try:
                if target is not None:
                    factor, offset = conversion(typed_unit, target)
                    by_word[list(typed)] = np.array(list(typed.values())) * factor + offset
            except InputError as error:
                if strict:
                    raise InputError(f"{self._place(next(iter(typed)))}: {error}.") from error
        self._account_for_words(np.isnan(by_word), strict)
        return self._by_row(by_word, None if cells.plain is None else self._in_unit(cells.plain, unit))

    def as_written(self) -> tuple[NDArray[np.float64], Cells | None]:
        """Each cell's number, and the unit typed after it if any cell has one."""
        cells = self.cells
        by_word, typed_units = self._parse_words()
        units = [unit for unit in typed_units if is_unit(unit)]
        unit_of_word = np.zeros(len(by_word), np.int32)
        for code, unit in enumerate(units, 1):
            by_word[list(typed_units[unit])] = list(typed_units[unit].values())
            unit_of_word[list(typed_units[unit])] = code
        self._account_for_words(np.isnan(by_word), strict=False)
        typed = Cells(["", *units], cells.by_row(unit_of_word, 0)) if units else None
        return self._by_row(by_word, cells.plain), typed

    def blanks(self) -> NDArray[np.bool_]:
        cells = self.cells
        blank = np.array([is_blank(word) for word in cells.words], bool)
        return cells.by_row(blank, False if cells.plain is None else np.isnan(cells.plain))

    def _by_row(self, by_word: NDArray[np.float64], values: NDArray[np.float64] | None) -> NDArray[np.float64]:
        if values is None:
            return by_word[self.cells.codes]
        # A column of a long table is too large to copy, so the words' values go into its gaps.
        values[self.cells.coded_rows] = by_word[self.cells.codes]
        values[np.isinf(values)] = np.nan
        return values

    def _in_unit(self, values: NDArray[np.float64], unit: str | None) -> NDArray[np.float64]:
        if unit is None or self.unit is None or self.unit == unit:
            return values
        try:
            factor, offset = conversion(self.unit, unit)
        except InputError as error:
            raise InputError(f"{self.table.source}, column {quoted(self.name)}: {error}.") from error
        return values * factor + offset

    def _parse_words(self) -> tuple[NDArray[np.float64], dict[str, dict[int, float]]]:
        """The words that are bare numbers (NaN for the rest), and by unit those that have one typed after them."""
        mark = self.table.decimal_mark
        values = np.full(len(self.cells.words), np.nan)
        typed_units: dict[str, dict[int, float]] = defaultdict(dict)
        for code, word in enumerate(self.cells.words):
            number = parse_number(word, mark or ".")
            if number is None or mark is None:
                other = parse_number(word, "." if mark == "," else ",")
                if other and mark:
                    raise InputError(
                        f"{self._place(code)}: {quoted(word)} does not go with the table's decimal "
                        f"{'point' if mark == '.' else 'comma'}. Correct it, or set the mark with --decimal."
                    )
                if number and other and number != other:
                    raise InputError(
                        f"{self._place(code)}: {quoted(word)} may be {number[0]:g} or {other[0]:g}. "
                        "Settle it with --decimal point or --decimal comma."
                    )
                number = number or other
            if number and number[1]:
                typed_units[number[1]][code] = number[0]
            elif number:
                values[code] = number[0]
        return values, typed_units

    def _account_for_words(self, no_number: NDArray[np.bool_], strict: bool) -> None:
        words = self.cells.words
        codes = [code for code in np.flatnonzero(no_number).tolist() if not is_blank(words[code])]
        if strict:
            codes = [code for code in codes if as_text(words[code]) not in ("-", "–", "—")]
        if not codes:
            return
        if strict:
            raise InputError(f"{self._place(codes[0])}: {quoted(words[codes[0]])} is not a number.")
        for code in codes[:_MOST_WORDS_EXAMINED]:
            self._refuse_other_header(code)
            unit = clean_unit(words[code]) if is_unit(words[code]) else split_heading(words[code]).unit
            if unit and unit != self.unit and len(unit) > 1 and is_unit(unit):
                self.table.warn(
                    f"Column {quoted(self.name)} has the unit {quoted(unit)} among its values, on "
                    f"{self.table.line(self.cells.first_row(code))}, and it was not used. Give each export as a file."
                )
        count = int(self.cells.counts()[codes].sum())
        codes.sort(key=lambda code: means_no_value(words[code]))  # unknown words are the ones to look at
        self.table.note(
            f"Column {quoted(self.name)}: left out {count:,} {'cell' if count == 1 else 'cells'} with no number: "
            f"{listing((quoted(words[code]) for code in codes), most=3)} "
            f"({self.table.line(self.cells.first_row(codes[0]))})."
        )

    def _refuse_other_header(self, code: int) -> None:
        """Exports that were pasted together may have their columns in different orders."""
        word = self.cells.words[code]
        name = fold(split_heading(word).name)
        is_tag = not (is_unit(word) or means_no_value(word) or role_of(name))
        if is_tag and name != fold(self.table.headings[self.position].name) and self.table.has_heading(name):
            raise InputError(
                f"{self._place(code)}: {quoted(word)} stands here, so another header starts, with its columns in "
                "another order. Give each export as a file."
            )

    def _place(self, code: int) -> str:
        return f"{self.table.place(self.cells.first_row(code))}, column {quoted(self.name)}"


class DataTable:
    """Named columns of equal length, and notes on what was left out and why."""

    def __init__(self, store: TableStore, line_word: str, options: TableOptions) -> None:
        self.source, self.title, self.options = store.source, store.title, options
        self.columns = [
            Column(heading.name, heading.unit_below or heading.unit, position, cells, self)
            for position, (heading, cells) in enumerate(zip(store.layout.headings, store.finish(), strict=True))
        ]
        self.notes = list(dict.fromkeys(store.notes))
        self.warnings = store.warnings
        """Doubts that may make every result wrong."""
        self.remarks = [(f"{line_word} {line}", cells) for line, cells in store.layout.remarks]
        """The rows before the data that are no part of the header. Whoever makes use of one removes it."""
        self.decimal_mark = store.mark.settled()
        self.headings, self._length, self._line_word = store.layout.headings, store.rows, line_word
        self._run_rows, self._run_lines = store.run_rows, store.run_lines
        self._positions: dict[str, list[int]] = defaultdict(list)
        for position, heading in enumerate(self.headings):
            for key in {fold(heading.text), fold(heading.name)}:
                self._positions[key].append(position)

    def __len__(self) -> int:
        return self._length

    def find(self, *names: str) -> Column | None:
        """The column with the first of these names that the table has, in any letter case, with or without a unit."""
        for name in names:
            found = self._positions.get(fold(name), [])
            found = [at for at in found if name in (self.headings[at].text, self.headings[at].name)] or found
            if len(found) > 1 and not all(self.same_cells(found[0], at) for at in found[1:]):
                raise InputError(
                    f"{self.source}: columns {found[0] + 1} and {found[1] + 1} are both called {quoted(name)}. "
                    "Rename or delete one."
                )
            if found:
                heading, column = self.headings[found[0]], self.columns[found[0]]
                if fold(heading.name) != fold(name):  # what looked like a unit belongs to the name
                    return replace(column, name=heading.text, unit=heading.unit_below)
                return column
        return None

    def has_heading(self, name: str) -> bool:
        return fold(name) in self._positions

    def chosen(self, role: str) -> Column | None:
        """The column that the user named for a role, if any."""
        named = {fold(key): heading for key, heading in (self.options.columns or {}).items()}
        if (heading := named.get(fold(role))) is None or self.is_switched_off(role):
            return None
        if column := self.find(heading):
            return column
        names = [heading.text for heading in self.headings if heading.text]
        raise InputError(f"{self.source}: no column is called {quoted(heading)}. {suggest(heading, names)}")

    def is_switched_off(self, role: str) -> bool:
        return (self.options.columns or {}).get(role, "").casefold() == "none"

    def require(self, *names: str) -> Column:
        """As `find`, but the column must be there."""
        if column := self.find(*names):
            return column
        raise InputError(f"{self.source}: no column is called {quoted(names[0])}. {self.describe_header()}")

    def describe_header(self) -> str:
        """A sentence for a message about a column that is missing."""
        names = listing(quoted(heading.text) for heading in self.headings if heading.text)
        return f"The columns are {names}. If those are not its column names, set --header-line or --separator."

    def line(self, row: int) -> str:
        run = bisect_right(self._run_rows, row) - 1
        return f"{self._line_word} {self._run_lines[run] + row - self._run_rows[run]}"

    def place(self, row: int) -> str:
        """Where a row (counted from 0) stands in the file, to start a message."""
        return f"{self.source}, {self.line(row)}"

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def warn_of_unused_units(self) -> None:
        """A title such as 'All temperatures in °F' bears on the values, but it is no row of units."""
        for line, cells in self.remarks:
            text = " ".join(filter(None, map(as_text, cells)))
            words = re.split(r"[\s,;:=()\[\]]+", re.sub(r"(?i)\b(deg|degrees?) ", r"\1", text[:2000]))
            found = [word for word in words if _TELLING_UNIT.search(word) and is_unit(word.rstrip("."))]
            if found:
                self.warn(f"The unit {quoted(found[0])} on {line} was not used. If it applies, give it with --unit.")

    def same_cells(self, first: int, second: int) -> bool:
        one, other = self.columns[first], self.columns[second]
        return one.unit == other.unit and one.text() == other.text()


def read_table(
    path: Path, options: TableOptions | None = None, expect: Iterable[str] = (), labels: Iterable[str] = ()
) -> DataTable:
    """Read a table; its kind is judged by content, not by its name.

    `expect` lists column names that the table may have. They tell the header from titles, and settle the separator,
    the sheet and the encoding. Columns named in `labels` stay text even in a large file, whatever they hold.
    """
    (table,) = read_tables(path, options, expect, labels)
    return table


def read_tables(
    path: Path, options: TableOptions | None, expect: Iterable[str], labels: Iterable[str], tags: Iterable[str] = ()
) -> Iterator[DataTable]:
    """As `read_table`, but a workbook gives each sheet that names one of the `tags`."""
    options, source = options or TableOptions(), str(path)
    expected = {fold(name) for name in (*expect, *(options.columns or {}).values())} - {""}
    kept_as_text = {fold(name) for name in labels}
    try:
        with Path(path).open("rb") as opened:
            file = _seekable(opened, source)
            start = file.read(4)
            file.seek(0)
            if start == b"PAR1":
                from hensoc.tables.parquet import read_parquet

                stores, line_word = [read_parquet(file, source, options, kept_as_text)], "row"
            elif start in _WORKBOOK_MARKS:
                from hensoc.tables.workbook import read_workbook

                stores = read_workbook(file, source, options, expected, kept_as_text, {fold(tag) for tag in tags})
                line_word = "row"
            else:
                stores, line_word = [read_delimited(file, source, options, expected, kept_as_text)], "line"
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror or error}.") from error
    if not any(store.rows for store in stores):
        raise InputError(f"{stores[0].source}: there is a header but no row of data.")
    return (DataTable(store, line_word, options) for store in stores if store.rows)


def _seekable(file: BinaryIO, source: str) -> BinaryIO:
    if not file.seekable():
        content = file.read(_MAX_PIPED_BYTES + 1)
        if len(content) > _MAX_PIPED_BYTES:
            raise InputError(f"{source}: more than 256 MiB came through a pipe. Save it to a file first.")
        return io.BytesIO(content)
    if file.seek(0, io.SEEK_END) > MAX_FILE_BYTES:
        raise InputError(f"{source}: the file is larger than the limit of 4 GiB.")
    file.seek(0)
    return file
