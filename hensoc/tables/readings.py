"""Sensor readings from one table or several: wide (a column for each tag), long (tag, time, value), or one a tag."""

import glob
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hensoc.errors import InputError, listing
from hensoc.tables.aligning import Track, align
from hensoc.tables.headings import clean_unit, is_unit
from hensoc.tables.long import long_tracks, tag_column, unit_column, value_column
from hensoc.tables.options import TableOptions
from hensoc.tables.quality import MarkCounts
from hensoc.tables.reader import DataTable, read_tables
from hensoc.tables.sensor_names import SensorNames
from hensoc.tables.sensor_units import Meter, SensorUnits
from hensoc.tables.spelling import as_text, fold, quoted
from hensoc.tables.time_column import time_columns
from hensoc.tables.times import Times
from hensoc.tables.vocabulary import QUALITY_NAMES, TAG_NAMES, TIME_NAMES, UNIT_NAMES, VALUE_NAMES, role_of
from hensoc.tables.wide import value_columns, wide_tracks

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
"""A file, several, or a pattern such as 'march-*.csv'."""

_LABELS = (*TIME_NAMES, *TAG_NAMES, *QUALITY_NAMES, *UNIT_NAMES)
_MOST_NOTES = 30


@dataclass(frozen=True)
class Readings:
    names: tuple[str, ...]
    values: NDArray[np.float64]
    """A row for each instant and a column for each name; NaN where there is no reading."""
    times: Times | None = None
    """None when the table has no dates; NaT for a row whose own is missing."""
    absent: tuple[str, ...] = ()
    """The names that the table does not have at all."""
    notes: list[str] = field(default_factory=list)
    """What was left out or assumed, and why."""
    warnings: list[str] = field(default_factory=list)
    """Doubts that may make every result wrong."""
    source: str = ""

    def __len__(self) -> int:
        return len(self.values)

    def column(self, name: str) -> NDArray[np.float64]:
        return self.values[:, self.names.index(name)]


def files_of(paths: Paths) -> list[Path]:
    """Patterns are expanded here because Windows' shells leave that to the program."""
    files: list[str] = []
    for path in (os.fspath(each) for each in ([paths] if isinstance(paths, str | os.PathLike) else paths)):
        is_pattern = re.search(r"[*?]", path) and not os.path.exists(path)
        files += (sorted(glob.glob(path)) if is_pattern else []) or [path]
    if not files:
        raise InputError("No file of readings was given.")
    return list(map(Path, dict.fromkeys(files)))


def read_readings(
    paths: Paths,
    units: Mapping[str, str | None],
    options: TableOptions | None = None,
    aliases: Mapping[str, str] | None = None,
    keep_absent: bool = True,
    *,
    meters: Mapping[str, Meter] | None = None,
    screen: Callable[[str, Times, NDArray[np.float64]], None] | None = None,
) -> Readings:
    """The named sensors' readings, each converted to its unit, without those that the table marks as bad.

    A sensor that is not found by its name is looked for by its alias. A single wide table keeps its rows and their
    order; all else gives a row for each time, in order. Without `keep_absent`, a name that is lacking gets no column.
    `screen` may blank a sensor's entries, in place, before they are averaged over intervals.
    """
    options, names, files = options or TableOptions(), tuple(units), files_of(paths)
    finder = SensorNames(names, aliases or {}, options.columns or {})
    given = {finder.position_of(name, "--unit"): unit for name, unit in (options.units or {}).items()}
    converter = SensorUnits(names, list(units.values()), [(meters or {}).get(name, Meter()) for name in names], given)
    tags = finder.every_spelling
    labels = {*map(fold, _LABELS)} - {*map(fold, tags)}
    labels |= {heading for role, heading in (options.columns or {}).items() if role in ("tag", "time", "unit")}
    expected = [*tags, *_LABELS, *VALUE_NAMES]
    tables = [(table, file) for file in files for table in read_tables(file, options, expected, labels, tags)]

    tracks, layouts = _tracks(tables, finder, converter)
    converter.refuse_faults()
    found = {track.sensor for track in tracks}
    kept = [index for index in range(len(names)) if index in found or keep_absent]
    if layouts == ["wide"] and len({track.stamps for track in tracks}) == 1 and not options.interval:
        values, times = _as_they_stand(tracks, kept)
    else:
        by_name = (lambda sensor, times, values: screen(names[sensor], times, values)) if screen else None
        values, times = align(tracks, kept, options.interval, by_name)
    for table, _ in tables:
        table.warn_of_unused_units()
    return Readings(
        tuple(names[index] for index in kept),
        values,
        times,
        tuple(name for index, name in enumerate(names) if index not in found),
        [*_gathered([(table.source, table.notes) for table, _ in tables]), *converter.notes()],
        [*_gathered([(table.source, table.warnings) for table, _ in tables]), *converter.warnings(kept, values)],
        str(files[0]) + (f" and {len(files) - 1} more" if len(files) > 1 else ""),
    )


def _tracks(
    tables: Sequence[tuple[DataTable, Path]], finder: SensorNames, units: SensorUnits
) -> tuple[list[Track], list[str]]:
    """The tracks of all tables, and the layout of each table that has any."""
    data = [(table, file) for table, file in tables if len(tables) == 1 or not _read_tag_list(table, finder, units)]
    has_dates = [bool(time_columns(table, set())) for table, _ in data]
    tracks, layouts, counts = [], [], MarkCounts([table for table, _ in data])
    for (table, file), is_dated in zip(data, has_dates, strict=True):
        if table.title and any(has_dates) and not is_dated:
            table.note("This sheet was not used, since it has no times.")
            continue
        _read_units_in_remarks(table, finder, units)
        matches = {} if table.chosen("tag") else finder.in_headings(table.headings)
        if matches:
            layout, found = (
                "wide",
                wide_tracks(table, value_columns(table, matches, finder.names, units), units, counts),
            )
        elif tags := tag_column(table, finder):
            layout, found = "long", long_tracks(table, tags, finder, units, counts)
        else:
            layout, found = "wide", _single_tag(table, file, finder, units, counts)
        if not found:
            table.note("This table was not used, since it has none of the sensors.")
        tracks += found
        layouts += [layout] * bool(found)
    if not tracks:
        raise _no_sensor((data or tables)[0][0], finder.names)
    return tracks, layouts


def _read_tag_list(table: DataTable, finder: SensorNames, units: SensorUnits) -> bool:
    """Whether a table only lists tags with their units, which then hold for the other tables."""
    if time_columns(table, set()) or finder.in_headings(table.headings) or table.find(*VALUE_NAMES):
        return False
    tags = tag_column(table, finder)
    if tags is None or (column := unit_column(table, {tags.position})) is None:
        return False
    stated = column.text()
    for sensor, matches in finder.in_cells(tags.text()).items():
        if unit := clean_unit(stated[matches[0].position]):
            units.listed[sensor] = unit
    table.note("The tags' units were taken from this list.")
    return True


def _remark_cells(table: DataTable) -> Iterator[tuple[int, list[str]]]:
    """The rows above the data from the last to the first, with 'Unit: degF' as two cells."""
    for index, (_, cells) in reversed(list(enumerate(table.remarks))):
        parts = (part.strip("# ") for cell in cells for part in re.split(r"[:=]\s*", as_text(cell), maxsplit=1))
        yield index, list(filter(None, parts))


def _read_units_in_remarks(table: DataTable, finder: SensorNames, units: SensorUnits) -> None:
    """Some exports start with a line for each tag, such as 'TI101, crude in, degF'."""
    for index, cells in _remark_cells(table):
        if len(stated := list(filter(is_unit, cells))) == 1 and len(sensors := finder.in_cells(cells)) == 1:
            units.listed[next(iter(sensors))] = clean_unit(stated[0]) or ""
            del table.remarks[index]


def _single_tag(
    table: DataTable, file: Path, finder: SensorNames, units: SensorUnits, counts: MarkCounts
) -> list[Track]:
    """A table of times and values, whose tag is named above the header, by the sheet or by the file."""
    above = [cell for _, cells in _remark_cells(table) for cell in cells]
    named = next(filter(None, map(finder.in_cells, (above, [table.title], [file.stem]))), {})
    column = value_column(table, {clock.position for clock in time_columns(table, set())})
    if len(named) != 1 or column is None or table.find(*TAG_NAMES):
        return []
    ((sensor, matches),) = named.items()
    if matches[0].unit:
        units.listed[sensor] = matches[0].unit
    for index, cells in _remark_cells(table):
        if len(cells) == 2 and role_of(cells[0]) == "unit" and is_unit(cells[1]):
            units.listed[sensor] = clean_unit(cells[1]) or ""
            del table.remarks[index]
    return wide_tracks(table, {sensor: column}, units, counts)


def _no_sensor(table: DataTable, names: Sequence[str]) -> InputError:
    sensors, advice = listing(names, most=5), "--column SENSOR=HEADING says what the table calls a sensor."
    if named := table.chosen("tag") or table.find(*TAG_NAMES):
        tags = listing((quoted(word) for word in named.cells.words[:100]), most=5)
        return InputError(f"{table.source}: none of the tags ({tags}) is one of the sensors ({sensors}). {advice}")
    return InputError(
        f"{table.source}: no column is one of the sensors ({sensors}). {table.describe_header()} {advice}"
    )


def _as_they_stand(tracks: Sequence[Track], sensors: list[int]) -> tuple[NDArray[np.float64], Times | None]:
    values = np.full((len(tracks[0].table), len(sensors)), np.nan, order="F")
    for track in tracks:
        values[:, sensors.index(track.sensor)] = track.values
    stamps = tracks[0].stamps
    return values, stamps.instants[stamps.codes] if stamps and stamps.dated else None


def _gathered(remarks: Sequence[tuple[str, list[str]]]) -> list[str]:
    """Each remark once. One that is not about every table says which."""
    sources: dict[str, list[str]] = {}
    for source, texts in remarks:
        for text in dict.fromkeys(texts):
            sources.setdefault(text, []).append(source)
    found = [text if len(at) == len(remarks) else f"{listing(at, most=2)}: {text}" for text, at in sources.items()]
    if len(remarks) == 1 or len(found) <= _MOST_NOTES:
        return found
    return [
        *found[:_MOST_NOTES],
        f"There are {len(found) - _MOST_NOTES} more such remarks. Read one table to see its own.",
    ]
