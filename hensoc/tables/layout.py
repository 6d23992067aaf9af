"""Finding a table's header, units and first row of data among titles and notes."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from hensoc.errors import InputError
from hensoc.tables.spelling import Cell, as_text, fold, is_blank, means_no_value, parse_number
from hensoc.tables.times import looks_like_time

Row = tuple[int, Sequence[Cell]]
"""A line number and that line's cells."""

HEADER_SEARCH_ROWS = 200
MAX_COLUMNS = 20_000

_UNIT = (
    r"(?:[°º˚℃℉%].*|deg(?:rees?)?[ ._]?[cfkr]|celsius|fahrenheit|kelvin|[cfk]|percent|[kmg]?w|bar[ag]?|[km]?pa|"
    r"psi[ag]?|m\^?[23²³]|ft\^?[2²]|(?:[kmg]?[wj]|kg|t|tonnes?|k?lbs?|(?:mm|k)?btu|[kmg]?cal|m\^?[3³]) ?/.+)"
)
_IS_UNIT = re.compile(_UNIT, re.IGNORECASE)
_BRACKETED = re.compile(r"(.+?) ?(?:\[(.*)\]|\((.*)\)|\{(.*)\})")
_APPENDED = re.compile(rf"(.+?)(?:, ?| ?/ ?| in |[ _])({_UNIT})", re.IGNORECASE)
_NO_UNIT = {"", "-", "–", "—", "unit", "units", "avg", "average", "mean", "pv", "value", "n/a", "none"}
_LONGEST_NAME = 300


@dataclass(frozen=True)
class Heading:
    text: str
    """The header cell as written."""
    name: str
    """The same without a unit."""
    unit: str | None
    """The unit in the header cell."""
    unit_below: str | None = None
    """The unit in the row of units."""


@dataclass(frozen=True)
class Layout:
    headings: list[Heading]
    header: Sequence[Cell]
    first_data_row: int
    """Position among the rows that were searched."""
    notes: list[str]


def clean_unit(cell: Cell) -> str | None:
    text = as_text(cell)
    if text[:1] + text[-1:] in ("[]", "()"):
        text = text[1:-1].strip()
    return None if text.casefold() in _NO_UNIT else text


def split_heading(cell: Cell, unit_below: str | None = None) -> Heading:
    """Take 'T1 [°C]', 'T1 (°C)', 'T1, °C' or 'T1 in °C' apart."""
    text = " ".join(as_text(cell).split())
    if len(text) <= _LONGEST_NAME:
        if match := _BRACKETED.fullmatch(text.translate(str.maketrans("（）［］", "()[]"))):
            return Heading(text, match[1], clean_unit(match[match.lastindex or 0]), unit_below)
        # 'pump_C' is more likely the third pump than a temperature.
        if (match := _APPENDED.fullmatch(text)) and not re.search(r"[^,/][ _][a-z]$", text, re.IGNORECASE):
            return Heading(text, match[1], match[2], unit_below)
    return Heading(text, text, None, unit_below)


def known_names(cells: Sequence[Cell], expected: Collection[str]) -> int:
    """How many of the expected (folded) names a row holds."""
    headings = (split_heading(cell) for cell in cells if isinstance(cell, str) and cell)
    return len({key for heading in headings for key in (fold(heading.text), fold(heading.name)) if key in expected})


def holds_data(cell: Cell) -> bool:
    """Whether a cell can only be data: a number, a time or a historian's word."""
    if _IS_UNIT.fullmatch(as_text(cell)) or as_text(cell).casefold() in _NO_UNIT or as_text(cell).startswith("1/"):
        return False
    return bool(parse_number(cell, ".") or parse_number(cell, ",") or means_no_value(cell) or looks_like_time(cell))


def find_layout(rows: Sequence[Row], expected: Collection[str], header_line: int | None, source: str) -> Layout:
    """Locate the header among a table's first rows, none of which is empty."""
    if not rows:
        raise InputError(f"{source}: the table is empty.")
    position = _header_position(rows[:HEADER_SEARCH_ROWS], expected) if header_line is None else None
    if position is None:
        position = next((index for index, (line, _) in enumerate(rows) if line == header_line), None)
    if position is None:
        cause = "no row of column names was found" if header_line is None else f"line {header_line} holds no names"
        raise InputError(f"{source}: {cause}. Give the header's line with --header-line.")
    line, header = rows[position]
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{source}: the table has {len(header):,} columns; the limit is {MAX_COLUMNS:,}.")
    notes = [f"Left out what stands above the header on line {line}."] if position else []

    first = position + 1
    while first < min(len(rows), position + 6) and not any(map(holds_data, rows[first][1])):
        first += 1
    if first == len(rows) or not any(map(holds_data, rows[first][1])):
        first = position + 1  # a table of text alone has no row of units
    below = rows[position + 1 : first]
    above = [row for row in rows[max(position - 2, 0) : position] if 2 * _unit_count(row[1]) > max(_filled(row[1]), 2)]
    unit_row = _unit_row([*below, *above])
    notes += [f"Left out line {row[0]}, which holds no number." for row in below if row is not unit_row]
    units = [clean_unit(cell) for cell in unit_row[1]] if unit_row else []
    units += [None] * (len(header) - len(units))
    return Layout([split_heading(cell, unit) for cell, unit in zip(header, units, strict=False)], header, first, notes)


def _header_position(rows: Sequence[Row], expected: Collection[str]) -> int | None:
    # A long table has an expected name in each row of data, so rows without data go first among equals.
    def rank(index: int) -> tuple[int, bool, int, int]:
        cells = rows[index][1]
        names = known_names(cells, expected)
        return names, names > 0 and not any(map(holds_data, cells)), _filled(cells) if names else 0, -index

    best = max(range(len(rows)), key=rank)
    if rank(best)[0]:
        return best
    widest = max(_filled(cells) for _, cells in rows)
    for wanted in (widest, widest - 1):
        for index, (_, cells) in enumerate(rows):
            if _filled(cells) >= wanted and not any(map(holds_data, cells)):
                return index
    return None


def _unit_row(rows: Sequence[Row]) -> Row | None:
    best = max(rows, key=lambda row: _unit_count(row[1]), default=None)
    if best is not None and _unit_count(best[1]):
        return best
    # Short words that are no unit we know are still taken for units, so that they are refused and not ignored.
    short = (row for row in rows if all(re.fullmatch(r"\S{0,12}", as_text(cell)) for cell in row[1]))
    return next((row for row in short if not any(re.fullmatch(":?-{3,}:?", as_text(c)) for c in row[1])), None)


def _unit_count(cells: Sequence[Cell]) -> int:
    return sum(bool(_IS_UNIT.fullmatch(clean_unit(cell) or "")) for cell in cells)


def _filled(cells: Sequence[Cell]) -> int:
    return sum(not is_blank(cell) for cell in cells)
