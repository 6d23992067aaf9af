"""Spreadsheets: xlsx, and the older and open formats that Calamine also reads."""

import zipfile
import zlib
from collections.abc import Collection, Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import BinaryIO

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from hensoc.errors import InputError, listing, suggest
from hensoc.tables.headings import known_names
from hensoc.tables.layout import HEADER_SEARCH_ROWS, Row, find_layout
from hensoc.tables.options import TableOptions
from hensoc.tables.sheet_xml import as_shown
from hensoc.tables.spelling import Cell, DecimalMark, fold, is_blank
from hensoc.tables.store import TableStore

_BLOCK_ROWS = 5000
_UNREADABLE = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)


def read_workbook(
    file: BinaryIO,
    source: str,
    options: TableOptions,
    expected: Collection[str],
    labels: Collection[str],
    tags: Collection[str] = (),
) -> list[TableStore]:
    """The one sheet that has the expected names; or, where there are `tags`, every sheet that names one of them."""
    try:
        book, is_xlsx = _open(file, source)
        names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        chosen = _choose_sheets(book, source, options.sheet, expected, tags)
        stores = []
        for name in chosen:
            place = f"{source}, sheet '{name}'" if len(names) > 1 else source
            stores.append(_read_sheet(book.get_sheet_by_name(name), place, options, expected, labels))
    except _UNREADABLE as error:
        raise InputError(
            f"{source}: this is no workbook that can be read ({error}). Save it as xlsx or CSV."
        ) from error
    if len(names) > 1:
        others = [name for name in names if name not in chosen]
        read = f"sheet '{chosen[0]}'" if len(chosen) == 1 else f"sheets {listing(chosen)}"
        stores[0].notes.insert(0, f"Read the {read}{f' and not {listing(others)}' * bool(others)}; --sheet picks one.")
    if not is_xlsx:
        stores[0].warnings.append(
            "In this kind of workbook an error such as #REF! reads as an empty cell, and 35 % as 0.35. "
            "If it has such cells, save it as xlsx."
        )
    return stores


def _open(file: BinaryIO, source: str) -> tuple[CalamineWorkbook, bool]:
    if file.read(2) != b"PK":
        file.seek(0)
        return CalamineWorkbook.from_filelike(file), False
    with zipfile.ZipFile(file) as archive:
        is_xlsx = any(name.endswith("workbook.xml") for name in archive.namelist())
    return CalamineWorkbook.from_filelike(as_shown(file, source)), is_xlsx


def _read_sheet(
    sheet: CalamineSheet, source: str, options: TableOptions, expected: Collection[str], labels: Collection[str]
) -> TableStore:
    rows = _rows(sheet)
    block = list(islice(rows, _BLOCK_ROWS))
    layout = find_layout(block, expected, options.header_line, source)
    store = TableStore(source, layout, DecimalMark.from_option(options.decimal), labels)
    store.title = sheet.name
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


def _choose_sheets(
    book: CalamineWorkbook, source: str, wanted: str | None, expected: Collection[str], tags: Collection[str]
) -> list[str]:
    listed = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in listed]
    if wanted is not None:
        candidates = [name for name in names if name == wanted] or [n for n in names if fold(n) == fold(wanted)]
        if not candidates:
            raise InputError(f"{source}: there is no sheet {wanted!r}. {suggest(wanted, names)}")
    else:
        candidates = [sheet.name for sheet in listed if sheet.visible == SheetVisibleEnum.Visible]
    if not candidates:
        raise InputError(f"{source}: the workbook has no visible sheet.")
    if len(candidates) == 1:
        return candidates
    merits, tagged = {}, []
    for name in candidates:
        head = [cells for _, cells in islice(_rows(book.get_sheet_by_name(name)), HEADER_SEARCH_ROWS)]
        merits[name] = max((known_names(cells, expected) for cells in head), default=-1)
        if len(head) > 1 and any(known_names(cells, tags) for cells in ([name], *head)):
            tagged.append(name)
    best = max(merits.values())
    candidates = [name for name, merit in merits.items() if merit == best or merit > max(best / 2, 1)]
    if not tagged and len(candidates) > 1 and best >= 0:
        raise InputError(f"{source}: the sheets {listing(candidates)} could each be meant. Pick one with --sheet.")
    return tagged or candidates[:1]


def _rows(sheet: CalamineSheet) -> Iterator[Row]:
    """The rows that are not empty. A merged cell's text stands in each cell that it covers."""
    if sheet.start is None:
        return
    waiting = sorted(sheet.merged_cell_ranges or (), reverse=True)
    merged: list[tuple[int, range, Cell]] = []
    for index, values in enumerate(sheet.iter_rows()):
        cells = [value if type(value) is float else _cell(value) for value in values]
        is_empty = all(map(is_blank, cells))
        shift = (sheet.end or sheet.start)[1] + 1 - len(cells)  # empty columns on the left are not handed over
        while waiting and waiting[-1][0][0] <= index:
            (_, left), (bottom, right) = waiting.pop()
            columns = range(left - shift, min(right - shift + 1, len(cells)))
            text = cells[columns[0]] if columns and columns[0] >= 0 else ""
            is_title = columns[:1] == range(1) and len(columns) > 1 and all(map(is_blank, cells[1:]))
            # A number is not repeated, since it may be the sum of the rows that it covers.
            if isinstance(text, str) and text and not is_title:
                merged.append((bottom, columns, text))
        merged = [entry for entry in merged if entry[0] >= index]
        for _, columns, text in merged:
            cells[columns.start : columns.stop] = [text] * len(columns)
        if not is_empty:
            yield index + 1, cells


def _cell(value: object) -> Cell:
    if isinstance(value, datetime):
        # Times are stored as fractions of a day, which miss the whole second by a little.
        nearest = (value + timedelta(milliseconds=500)).replace(microsecond=0) if value.year < 9999 else value
        return (nearest if abs(nearest - value) <= timedelta(milliseconds=5) else value).isoformat()
    if isinstance(value, date | time):
        return value.isoformat()
    return float(value) if type(value) is int else str(value)
