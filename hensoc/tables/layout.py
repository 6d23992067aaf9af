"""Finding a table's header, units and first row of data among titles and notes."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from hensoc.errors import InputError
from hensoc.tables.headings import (
    NO_UNIT,
    Heading,
    clean_unit,
    count_known,
    is_unit,
    known_names,
    split_heading,
    tags_with_parts,
    two_rows,
)
from hensoc.tables.spelling import Cell, as_text, fold, is_blank, is_number, means_no_value, parse_number, quoted
from hensoc.tables.times import looks_like_time
from hensoc.tables.vocabulary import role_of

Row = tuple[int, Sequence[Cell]]
"""A line number and that line's cells."""

HEADER_SEARCH_ROWS = 200
MAX_COLUMNS = 20_000
_MOST_ROWS_BELOW_HEADER = 30  # a historian lists a tag's attributes there: description, range, unit and so on
_ATTRIBUTE = re.compile(r"(?i)(min|max|low|high|zero|span|range|unit|eu|eng|desc|type|number of|count).{0,20}")


@dataclass(frozen=True)
class Layout:
    headings: list[Heading]
    header: Sequence[Cell]
    first_data_row: int
    """Position among the rows that were searched."""
    notes: list[str]
    remarks: list[Row] = field(default_factory=list)
    """The rows before the data that gave no name and no unit. They may still mention one."""


def holds_data(cell: Cell) -> bool:
    """Whether a cell can only be data: a number, a time or a historian's word."""
    if as_text(cell).casefold() in NO_UNIT or as_text(cell).startswith("1/"):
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

    first = position + 1 + _rows_before_data(header, rows[position + 1 : position + HEADER_SEARCH_ROWS])
    above, below = list(rows[:position]), list(rows[position + 1 : first])
    headings, second_row = _headings(header, above if header_line is None else [], below, expected)
    if first < len(rows) and len(rows[first][1]) == len(headings) + 1 > 3 and not headings[-2].text:
        headings.append(split_heading(""))  # each name stands over two columns, the last one too
    above, below = ([row for row in part if row is not second_row] for part in (above, below))
    if unit_row := _unit_row(header, above, below):
        for index, cell in enumerate(unit_row[1][: len(headings)]):
            if (unit := clean_unit(cell)) and unit != headings[index].text and role_of(unit) not in ("unit", "time"):
                headings[index] = replace(headings[index], unit_below=unit)
    above, below = ([row for row in part if row is not unit_row] for part in (above, below))
    notes = [f"Left out what stands above the header on line {line}."] if above else []
    notes += [f"Left out line {at}, which is no row of data: {quoted(_texts(cells)[0])}." for at, cells in below]
    return Layout(headings, header, first, notes, above + below)


def _header_position(rows: Sequence[Row], expected: Collection[str]) -> int | None:
    # A long table has an expected name in each row of data, so rows without data go first among equals.
    def rank(index: int) -> tuple[int, bool, int, int]:
        cells = rows[index][1]
        names = known_names(cells, expected)
        if names == 1 and any(map(looks_like_time, cells)) and any(map(is_number, cells)):
            names = 0
        is_text = names > 0 and not any(map(holds_data, cells))
        return names, is_text, len(_texts(cells)) if names else 0, -index

    ranks = [rank(index) for index in range(len(rows))]
    best = max(range(len(rows)), key=ranks.__getitem__)
    if ranks[best][0]:
        # 'Tag,TI101' or a list of the tags may precede the header, which is then the last such row before the data.
        for index in range(best + 1, len(rows) - 1):
            roles = {role_of(split_heading(cell).name) for cell in rows[index][1]}
            if ranks[index][1] and roles >= {"time", "value"} and _is_key_and_value(rows[best][1]):
                return index
        return best
    widest = max(len(_texts(cells)) for _, cells in rows)
    for wanted in (widest, widest - 1):
        for index, (_, cells) in enumerate(rows):
            if len(_texts(cells)) >= wanted and not any(map(holds_data, cells)):
                return index
    return None


def _is_key_and_value(cells: Sequence[Cell]) -> bool:
    return len(_texts(cells)) <= 2 and role_of(_texts(cells)[0]) == "tag"


def _rows_before_data(header: Sequence[Cell], rows: Sequence[Row]) -> int:
    """Rows of text alone, and rows such as 'Max, 400, 400' that have a label where the others have their time."""

    def is_time(cells: Sequence[Cell], column: int) -> bool:
        role = role_of(split_heading(header[column]).name)
        return column < len(cells) and (looks_like_time(cells[column]) or (role == "time" and is_number(cells[column])))

    def is_labelled(cells: Sequence[Cell]) -> bool:
        if clock is None:  # the rows of a stream table have labels too, so only a known one counts
            return bool(_ATTRIBUTE.fullmatch(_texts(cells)[0])) and not is_number(cells[0]) and is_number(sample[-1][0])
        has_time = clock < len(cells) and holds_data(cells[clock])
        label = as_text(cells[clock]) if clock < len(cells) else ""
        # Away from the first column a word for a date may be a remark on a real row, as in a stream table.
        has_label = (label and clock == 0) or _ATTRIBUTE.fullmatch(label or _texts(cells)[0])
        names_parts = not label and any(role_of(text) == "value" for text in _texts(cells))  # 'Value, Questionable'
        return bool(has_label or names_parts) and not has_time

    sample = [cells for _, cells in rows[: 2 * _MOST_ROWS_BELOW_HEADER]][-3:]
    clock = next((at for at in range(len(header)) if any(is_time(cells, at) for cells in sample)), None)
    for count, (_, cells) in enumerate(rows[:_MOST_ROWS_BELOW_HEADER]):
        if any(map(holds_data, cells)) and not is_labelled(cells):
            return count
    return 0  # a table of text alone has no row of units


def _headings(
    header: Sequence[Cell], above: Sequence[Row], below: Sequence[Row], expected: Collection[str]
) -> tuple[list[Heading], Row | None]:
    """The headings, and the header's second row if it has one."""
    plain = [split_heading(cell) for cell in header]
    known = count_known(plain, expected)
    for row in (*below, *above[-2:]):
        if headings := tags_with_parts(header, row[1]):
            return headings + plain[len(headings) :], row
    for row in reversed(above[-3:]) if "tag" not in (role_of(heading.name) for heading in plain) else ():
        tags = [cell for cell in _texts(row[1]) if role_of(split_heading(cell).name) is None]
        if known_names(tags, expected) and (headings := tags_with_parts(row[1], header)):
            return headings, row
    pairs = [(row, header, row[1]) for row in below[:1]] + [(row, row[1], header) for row in above[-1:]]
    for row, upper, lower in pairs:
        if any(map(holds_data, row[1])) or (len(_texts(row[1])) < 2 and not split_heading(_texts(row[1])[0]).unit):
            continue
        if role_of(_texts(row[1])[0]) == "unit" or all(map(is_unit, _texts(row[1])[1:] or _texts(row[1]))):
            continue
        headings = two_rows(upper, lower, expected)
        both = {fold(split_heading(cell).name) for cell in (*upper, *lower)}
        adds = any(h.group_unit or (fold(h.name) in expected and fold(h.name) not in both) for h in headings)
        if count_known(headings, expected) + adds > known and len(headings) <= MAX_COLUMNS:
            # A title that mentions a unit is still named, since it may be meant for other columns too.
            return headings, row if len(_texts(row[1])) > 1 else None
    return plain, None


def _unit_row(header: Sequence[Cell], above: Sequence[Row], below: Sequence[Row]) -> Row | None:
    def is_labelled(row: Row) -> bool:
        return "unit" in (role_of(_texts(row[1])[0]), role_of(_texts(row[1])[-1]))

    def count(row: Row) -> int:
        return sum(map(is_unit, row[1]))

    def is_in_line(row: Row) -> bool:
        """Whether a row above the header has its units over the columns, unlike a remark."""
        alone = count(row) == len(_texts(row[1])) and not is_unit(row[1][0])
        return count(row) >= (1 if is_labelled(row) or alone else 2) and len(_texts(row[1])) <= len(header)

    candidates = [row for row in below if count(row) or is_labelled(row)] + list(filter(is_in_line, reversed(above)))
    if candidates:
        return max(candidates, key=lambda row: (is_labelled(row), count(row)))
    # Short words that are no unit we know are still taken for units, so that they are refused and not ignored.
    for row in below:
        texts = _texts(row[1])
        is_short = all(re.fullmatch(r"\S{1,12}", text) and not re.fullmatch(":?-{3,}:?", text) for text in texts)
        if is_short and clean_unit(row[1][0]) is None and not any(map(holds_data, texts)):
            return row
    return None


def _texts(cells: Sequence[Cell]) -> list[str]:
    return [as_text(cell) for cell in cells if not is_blank(cell)]
