"""Spreadsheets: xlsx, and the older and open formats that Calamine also reads."""

import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import BinaryIO

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from hensoc.errors import InputError, listing, suggest
from hensoc.tables.layout import HEADER_SEARCH_ROWS, Row, find_layout, known_names
from hensoc.tables.options import TableOptions
from hensoc.tables.spelling import Cell, DecimalMark, fold, is_blank
from hensoc.tables.store import TableStore

MAX_UNPACKED_BYTES = 2**30
MAX_SHEET_CELLS = 20_000_000
_BLOCK_ROWS = 5000


def read_workbook(
    file: BinaryIO, source: str, options: TableOptions, expected: Collection[str], labels: Collection[str]
) -> TableStore:
    try:
        _check_size(file, source)
        file.seek(0)
        sheet, others = _choose_sheet(CalamineWorkbook.from_filelike(file), source, options.sheet, expected)
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(
            f"{source}: this is no workbook that can be read ({error}). Save it as xlsx or CSV."
        ) from error
    if others:
        source = f"{source}, sheet '{sheet.name}'"
    rows = _rows(sheet)
    block = list(islice(rows, _BLOCK_ROWS))
    layout = find_layout(block, expected, options.header_line, source)
    store = TableStore(source, layout, DecimalMark.from_option(options.decimal), labels)
    if others:
        store.notes.insert(0, f"Read the sheet '{sheet.name}' and not {listing(others)}; --sheet picks another.")
    block = block[layout.first_data_row :]
    while block:
        following = list(islice(rows, _BLOCK_ROWS))
        if len(following) < _BLOCK_ROWS:
            block, following = block + following, []
        is_first = not store.rows
        store.add_rows(store.data_rows(block, is_last=not following))
        if is_first and following:
            store.expect_many_rows()
        block = following
    return store


def _check_size(file: BinaryIO, source: str) -> None:
    """Calamine holds the whole rectangle of a sheet, so one far-off cell in a tiny file could exhaust memory."""
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{source}: the workbook unpacks to more than the limit of 1 GiB. Use CSV or Parquet.")
        for name in archive.namelist():
            if not re.search(r"worksheets/[^/]+$", name):
                continue
            rows = columns = 0
            with archive.open(name) as member:
                tail = b""
                while chunk := member.read(2**22):
                    places = re.findall(rb"""\sr=["']([A-Za-z]{1,7})(\d{1,10})["']""", tail + chunk)
                    tail = chunk[-30:]
                    rows = max([rows, *map(int, {row for _, row in places})])
                    columns = max([columns, *map(_column_number, {letters for letters, _ in places})])
                    if rows * columns > MAX_SHEET_CELLS:
                        raise InputError(
                            f"{source}: a sheet spans {rows:,} rows and {columns:,} columns, more than the limit of "
                            f"{MAX_SHEET_CELLS:,} cells. Delete stray cells, or use CSV or Parquet."
                        )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters.upper())))


def _choose_sheet(
    book: CalamineWorkbook, source: str, wanted: str | None, expected: Collection[str]
) -> tuple[CalamineSheet, list[str]]:
    """The sheet to read, and the names of the other sheets."""
    listed = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in listed]
    if wanted is not None:
        candidates = [name for name in names if name == wanted] or [n for n in names if fold(n) == fold(wanted)]
        if not candidates:
            raise InputError(f"{source}: there is no sheet {wanted!r}. {suggest(wanted, names)}")
    else:
        candidates = [sheet.name for sheet in listed if sheet.visible == SheetVisibleEnum.Visible]
    if len(candidates) > 1:
        merits = {}
        for name in candidates:
            head = islice(_rows(book.get_sheet_by_name(name)), HEADER_SEARCH_ROWS)
            merits[name] = max((known_names(cells, expected) for _, cells in head), default=-1)
        best = max(merits.values())
        candidates = [name for name, merit in merits.items() if merit == best or merit > max(best / 2, 1)]
        if len(candidates) > 1 and best >= 0:
            raise InputError(f"{source}: the sheets {listing(candidates)} could each be meant. Pick one with --sheet.")
    if not candidates:
        raise InputError(f"{source}: the workbook has no visible sheet.")
    return book.get_sheet_by_name(candidates[0]), [name for name in names if name != candidates[0]]


def _rows(sheet: CalamineSheet) -> Iterator[Row]:
    for line, values in enumerate(sheet.iter_rows() if sheet.start is not None else (), start=1):
        cells = [value if type(value) is float else _cell(value) for value in values]
        if not all(map(is_blank, cells)):
            yield line, cells


def _cell(value: object) -> Cell:
    if isinstance(value, datetime):
        # Times are stored as fractions of a day, which miss the whole second by a little.
        nearest = (value + timedelta(milliseconds=500)).replace(microsecond=0) if value.year < 9999 else value
        return (nearest if abs(nearest - value) <= timedelta(milliseconds=5) else value).isoformat()
    if isinstance(value, date | time):
        return value.isoformat()
    return float(value) if type(value) is int else str(value)
