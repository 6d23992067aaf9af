"""Tables with a row for each reading: tag, time and value, and perhaps unit and quality."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hensoc.errors import InputError, listing
from hensoc.tables.aligning import Track
from hensoc.tables.quality import MarkCounts, Qualities, holds_qualities
from hensoc.tables.reader import Column, DataTable
from hensoc.tables.sensor_names import Match, SensorNames
from hensoc.tables.sensor_units import SensorUnits
from hensoc.tables.spelling import fold, is_blank, is_number, quoted
from hensoc.tables.store import Cells
from hensoc.tables.time_column import Stamps, read_stamps, time_columns, time_of_day_beside
from hensoc.tables.vocabulary import VALUE_NAMES, role_of
from hensoc.tables.wide import holds_units

_MOST_TAGS = 20_000


def tag_column(table: DataTable, names: SensorNames) -> Column | None:
    """The column whose cells name the most sensors."""

    def sensors_named(column: Column) -> int:
        return len(names.in_cells(word for word in column.cells.words[:_MOST_TAGS] if isinstance(word, str)))

    if chosen := table.chosen("tag"):
        return chosen
    named = [column for column in table.columns if role_of(column.name) == "tag"]
    for columns in (named, [column for column in table.columns if not _holds_numbers(column)]):
        if columns and sensors_named(best := max(columns, key=sensors_named)):
            return best
    return None


def unit_column(table: DataTable, taken: set[int]) -> Column | None:
    if table.is_switched_off("unit"):
        return None
    found = [column for column in table.columns if column.position not in taken and holds_units(column)]
    return table.chosen("unit") or min(found, key=lambda column: role_of(column.name) != "unit", default=None)


def value_column(table: DataTable, taken: set[int]) -> Column | None:
    """The column that is called so, or else the only one with numbers that is not called something else."""
    if column := table.chosen("value") or table.find(*VALUE_NAMES):
        return column
    rest = [column for column in table.columns if column.position not in taken and role_of(column.name) is None]
    named = [column for column in rest if "value" in fold(column.name) and _holds_numbers(column)]
    numeric = named or [column for column in rest if _holds_numbers(column)]
    return numeric[0] if len(numeric) == 1 else None


def _holds_numbers(column: Column) -> bool:
    some = [word for word in column.cells.words[:50] if not is_blank(word)]
    return column.cells.plain is not None or 2 * sum(map(is_number, some)) > len(some)


def long_tracks(
    table: DataTable, tags: Column, names: SensorNames, units: SensorUnits, counts: MarkCounts
) -> list[Track]:
    """The sensors' readings in their own units, without those marked as bad."""
    cells = _filled_down(tags.cells.all_coded(), table)
    matches = _matches(table, cells, names, units)
    if not matches:
        return []
    wanted_tags = np.zeros(len(cells.words), bool)
    wanted_tags[[match.position for found in matches.values() for match in found]] = True
    if unused := [quoted(cells.words[code]) for code in np.flatnonzero(~wanted_tags).tolist()]:
        table.note(f"Tags that were not asked for: {listing(unused, most=5)}.")
    wanted = None if wanted_tags.all() else wanted_tags[cells.codes]

    named_value = table.chosen("value") or table.find(*VALUE_NAMES)
    clocks = time_columns(table, {tags.position, named_value.position if named_value else -1})[:1]
    taken = {tags.position, *(c.position for clock in clocks for c in (clock, time_of_day_beside(clock) or clock))}
    if (column := value_column(table, taken)) is None:
        raise InputError(
            f"{table.source}: it is not clear which column holds the values. Name it with --value-column. "
            f"{table.describe_header()}"
        )
    taken.add(column.position)
    by_row, marks = unit_column(table, taken), _quality_columns(table, taken)
    taken |= {other.position for other in (*marks, by_row) if other}
    if unused := [quoted(other.name) for other in table.columns if other.position not in taken and other.name]:
        table.note(f"Columns that were not used: {listing(unused, most=12)}.")

    values, typed = column.as_written()
    qualities = Qualities(table, [(other, other.name) for other in marks], counts)
    for other in marks:
        qualities.drop_bad(other, values, True if wanted is None else wanted)
    qualities.report()
    if clocks:
        stamps = replace(read_stamps(clocks[0], table.options, cells.codes), wanted=wanted)
    else:  # a list of tags and values is a single instant
        stamps = Stamps(np.zeros(1, "M8[ms]"), np.zeros(len(table), np.uint8), dated=False)
    units_by_row = [typed, by_row.cells.all_coded() if by_row else None]
    tracks = []
    for sensor, found in matches.items():
        for match in found:
            label, rows = f"tag {quoted(cells.words[match.position])}", partial(_rows_of, cells, match.position)
            tracks.append(Track(sensor, table, label, values, rows, stamps))
            units.convert(tracks[-1], match.unit or column.unit, units_by_row)
    return tracks


def _rows_of(cells: Cells, code: int) -> NDArray[np.intp]:
    return np.flatnonzero(cells.codes == code)


def _filled_down(cells: Cells, table: DataTable) -> Cells:
    """Reports often name a tag only on its first row."""
    blank = np.array([is_blank(word) for word in cells.words], bool)
    if not blank.any() or (cells.counts()[~blank] > 1).any():
        return cells
    table.note("Each tag is named once, so the rows below it were taken to be its own.")
    named_at = np.maximum.accumulate(np.where(blank[cells.codes], 0, np.arange(len(cells.codes))))
    return Cells(cells.words, cells.codes[named_at])


def _matches(table: DataTable, cells: Cells, names: SensorNames, units: SensorUnits) -> Mapping[int, Sequence[Match]]:
    """Each tag goes to one sensor: that which has its name, before one that has it as an alias."""
    matches, claimed = {}, set[int]()
    found = names.in_cells(cells.words)

    def is_by_alias(sensor: int) -> bool:
        return not fold(str(cells.words[found[sensor][0].position])).startswith(fold(names.names[sensor]))

    for sensor in sorted(found, key=is_by_alias):
        if own := [match for match in found[sensor] if match.position not in claimed]:
            matches[sensor] = own
            claimed |= {match.position for match in own}
            if not own[0].is_whole:
                spelled = listing(quoted(cells.words[match.position]) for match in own)
                if len(own) > 1:
                    units.faults.append(f"{table.source}: the tags {spelled} could each be {names.names[sensor]}.")
    if partly := [quoted(cells.words[own[0].position]) for own in matches.values() if not own[0].is_whole]:
        table.note(f"Found sensors by a part of the tag in {listing(partly, most=5)}.")
    return matches


def _quality_columns(table: DataTable, taken: set[int]) -> list[Column]:
    if table.is_switched_off("quality"):
        return []
    if chosen := table.chosen("quality"):
        return [chosen]
    free = [column for column in table.columns if column.position not in taken]
    return [c for c in free if role_of(c.name) == "quality" or "quality" in fold(c.name) or holds_qualities(c)]
