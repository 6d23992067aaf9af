"""Sensor readings from a wide table (a column for each tag) or a long one (tag, time, value)."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hensoc.errors import InputError, listing
from hensoc.tables.aligning import Samples, align
from hensoc.tables.headings import clean_unit, split_heading
from hensoc.tables.options import TableOptions
from hensoc.tables.reader import Column, DataTable, read_table
from hensoc.tables.spelling import as_text, fold, is_blank, is_number, means_no_value, quoted
from hensoc.tables.time_column import TIME_NAMES, Stamps, read_stamps, time_columns
from hensoc.tables.times import Times
from hensoc.units import conversion

_TAG_NAMES = ("tag", "tag name", "tag id", "sensor", "variable", "signal", "point", "point name", "item", "name")
_VALUE_NAMES = ("value", "reading", "val", "pv", "wert", "valeur", "valor")
_QUALITY_NAMES = ("quality", "status", "qualität")
_UNIT_NAMES = ("unit", "units", "uom", "eng units", "engineering units", "einheit")
_LABELS = (*TIME_NAMES, *_TAG_NAMES, *_QUALITY_NAMES, *_UNIT_NAMES)
_SLICE = 2**20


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

    def __len__(self) -> int:
        return len(self.values)

    def column(self, name: str) -> NDArray[np.float64]:
        return self.values[:, self.names.index(name)]


def read_readings(
    path: Path,
    units: Mapping[str, str | None],
    options: TableOptions | None = None,
    aliases: Mapping[str, str] | None = None,
    keep_absent: bool = True,
) -> Readings:
    """The named sensors' readings, each converted to its unit if the file states another.

    A sensor that is not found by its name is looked for by its alias. A wide table keeps its rows and their order;
    a long one gives a row for each time, in order. Without `keep_absent`, a name that the table lacks gets no column.
    """
    options, names = options or TableOptions(), tuple(units)
    spellings = [(name, *([aliases[name]] if aliases and name in aliases else [])) for name in names]
    wanted = [spelling for group in spellings for spelling in group]
    table = read_table(path, options, [*wanted, *_LABELS, *_VALUE_NAMES], {*map(fold, _LABELS)} - {*map(fold, wanted)})
    columns = [table.find(*group) for group in spellings]
    if any(columns):
        _refuse_shared_columns(table, names, columns)
        found = [column is not None for column in columns]
        kept = [index for index, is_found in enumerate(found) if is_found or keep_absent]
        values, times = _read_wide(table, [columns[i] for i in kept], [units[names[i]] for i in kept], options)
    else:
        tags = _tag_column(table, spellings)
        sensor_of_tag, tag_units = _match_tags(tags, spellings)
        found = [index in sensor_of_tag for index in range(len(names))]
        kept = [index for index, is_found in enumerate(found) if is_found or keep_absent]
        column_of_tag = np.where(sensor_of_tag < 0, -1, np.searchsorted(kept, sensor_of_tag)).astype(np.int16)
        values, times = _read_long(tags, column_of_tag, tag_units, [units[names[i]] for i in kept], options)
    absent = tuple(name for name, is_found in zip(names, found, strict=True) if not is_found)
    return Readings(tuple(names[i] for i in kept), values, times, absent, list(dict.fromkeys(table.notes)))


def _refuse_shared_columns(table: DataTable, names: Sequence[str], columns: Sequence[Column | None]) -> None:
    owners: dict[int, str] = {}
    for name, column in zip(names, columns, strict=True):
        if column and (other := owners.setdefault(column.position, name)) != name and fold(other) == fold(name):
            raise InputError(f"{table.source}: column {quoted(column.name)} may be '{other}' or '{name}'. Rename it.")


def _read_wide(
    table: DataTable, columns: Sequence[Column | None], units: Sequence[str | None], options: TableOptions
) -> tuple[NDArray[np.float64], Times | None]:
    present = [(index, column) for index, column in enumerate(columns) if column]
    taken = {column.position for _, column in present}
    clocks = time_columns(table, taken)
    others = taken | {clock.position for clock in clocks}
    if unused := [
        c.name for c in table.columns if c.position not in others and c.name and c.name.casefold() not in TIME_NAMES
    ]:
        table.note(f"Columns that were not asked for: {listing(map(quoted, unused), most=5)}.")

    # Some historians write a column of times to the left of each tag.
    own_clock = [next((c for c in reversed(clocks) if c.position < column.position), None) for _, column in present]
    used = list(dict.fromkeys(clock or clocks[0] for clock in own_clock)) if clocks else []
    stamps = {clock: read_stamps(clock, options) for clock in used}
    if len(used) > 1 or options.interval:
        if not used:
            raise InputError(f"{table.source}: --interval needs a column of dates and times.")
        samples = [
            Samples(
                stamps[clock or clocks[0]], np.broadcast_to(np.int32(index), len(table)), column.numbers(units[index])
            )
            for (index, column), clock in zip(present, own_clock, strict=True)
        ]
        return align(samples, len(columns), options.interval, table)

    values = np.full((len(table), len(columns)), np.nan, order="F")
    for index, column in present:
        values[:, index] = column.numbers(units[index])
    only = next(iter(stamps.values()), None)
    return values, only.instants[only.codes] if only and only.dated else None


def _tag_column(table: DataTable, spellings: Sequence[tuple[str, ...]]) -> Column:
    keys = {fold(spelling) for group in spellings for spelling in group}

    def names_held(column: Column) -> int:
        headings = map(split_heading, column.cells.words[:20_000])
        return sum(fold(heading.text) in keys or fold(heading.name) in keys for heading in headings)

    named = table.find(*_TAG_NAMES)
    if named and names_held(named):
        return named
    best = max(table.columns, key=names_held)
    if names_held(best):
        return best
    sensors = listing((group[0] for group in spellings), most=5)
    if named:
        tags = listing((quoted(word) for word in named.cells.words[:100]), most=5)
        raise InputError(f"{table.source}: none of the tags ({tags}) is one of the sensors ({sensors}).")
    raise InputError(f"{table.source}: no column is one of the sensors ({sensors}). {table.describe_header()}")


def _match_tags(tags: Column, spellings: Sequence[tuple[str, ...]]) -> tuple[NDArray[np.int16], list[str | None]]:
    """For each distinct tag: its sensor (-1 for none), and the unit that is written after it."""
    table, cells = tags.table, tags.cells.all_coded()
    exact = {spelling: index for index, group in reversed(list(enumerate(spellings))) for spelling in group}
    exact |= {group[0]: index for index, group in enumerate(spellings)}
    folded = {fold(spelling): index for spelling, index in exact.items()}
    sensor_of_tag = np.full(len(cells.words), -1, np.int16)
    tag_units: list[str | None] = []
    for code, heading in enumerate(map(split_heading, cells.words)):
        whole = exact.get(heading.text, folded.get(fold(heading.text)))
        sensor_of_tag[code] = folded.get(fold(heading.name), -1) if whole is None else whole
        tag_units.append(heading.unit if whole is None else None)
    if unused := [quoted(cells.words[code]) for code in np.flatnonzero(sensor_of_tag < 0)]:
        table.note(f"Tags that were not asked for: {listing(unused, most=5)}.")

    return sensor_of_tag, tag_units


def _read_long(
    tags: Column,
    sensor_of_tag: NDArray[np.int16],
    tag_units: Sequence[str | None],
    units: Sequence[str | None],
    options: TableOptions,
) -> tuple[NDArray[np.float64], Times | None]:
    table, cells = tags.table, tags.cells.all_coded()
    value_column = table.find(*_VALUE_NAMES)
    clocks = time_columns(table, {tags.position, value_column.position if value_column else -1})
    if value_column is None:
        rest = [c for c in table.columns if c.name and c.position not in {tags.position, *(k.position for k in clocks)}]
        value_column = rest[0] if len(rest) == 1 else table.require(*_VALUE_NAMES)

    values = value_column.numbers()
    _drop_bad_quality(table, values)
    for code, stated, rows in _stated_units(table, cells.codes, [unit or value_column.unit for unit in tag_units]):
        if sensor_of_tag[code] >= 0 and (unit := units[sensor_of_tag[code]]) is not None:
            try:
                factor, offset = conversion(stated, unit)
            except InputError as error:
                raise InputError(f"{table.place(int(rows[0]))}, tag {quoted(cells.words[code])}: {error}.") from error
            values[rows] = values[rows] * factor + offset
    if clocks:
        stamps = read_stamps(clocks[0], options, cells.codes)
    else:  # a list of tags and values is a single instant
        stamps = Stamps(np.zeros(1, "M8[ms]"), np.zeros(len(table), np.int32), dated=False)
    return align([Samples(stamps, sensor_of_tag[cells.codes], values)], len(units), options.interval, table)


def _stated_units(
    table: DataTable, tags: NDArray[np.int32], tag_units: Sequence[str | None]
) -> Iterator[tuple[int, str, NDArray[np.intp]]]:
    """Groups of rows that share a tag and a stated unit."""
    column = table.find(*_UNIT_NAMES)
    if column is None and not any(tag_units):
        return
    cells = column.cells.all_coded() if column else None
    names = [clean_unit(word) for word in cells.words] if cells else [None]
    for start in range(0, len(tags), _SLICE):
        part = slice(start, start + _SLICE)
        pairs = tags[part].astype(np.int64) * len(names) + (cells.codes[part] if cells else 0)
        order = np.argsort(pairs, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(pairs[order])) + 1):
            tag, name = divmod(int(pairs[rows[0]]), len(names))
            if stated := names[name] or tag_units[tag]:
                yield tag, stated, rows + start


def _drop_bad_quality(table: DataTable, values: NDArray[np.float64]) -> None:
    column = table.find(*_QUALITY_NAMES)
    if column is None:
        return
    cells = column.cells.all_coded()
    counts = np.bincount(cells.codes, minlength=len(cells.words))
    texts = [as_text(word).casefold() for word in cells.words]
    # Numeric codes differ between historians: 192 and up is good in OPC DA, and elsewhere the usual code is.
    opc_good = [text.isascii() and text.isdigit() and len(text) == 3 and 192 <= int(text) <= 219 for text in texts]
    usual = None if any(opc_good) else texts[int(counts.argmax())]
    bad = np.array(
        [
            not (is_blank(text) or good or re.match("good|ok|true|valid|normal", text))
            and (means_no_value(text) or text != usual or not (is_number(text) or text.isalpha()))
            for text, good in zip(texts, opc_good, strict=True)
        ]
    )
    if counts[bad].sum():
        values[bad[cells.codes]] = np.nan
        words = listing((quoted(cells.words[code]) for code in np.flatnonzero(bad & (counts > 0))), most=3)
        table.note(f"Left out {counts[bad].sum():,} readings whose {column.name} is {words}.")
