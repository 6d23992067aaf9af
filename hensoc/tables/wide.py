"""Tables with a column for each tag, and beside it perhaps its own time, quality and unit."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hensoc.errors import InputError, listing
from hensoc.tables.aligning import Track
from hensoc.tables.headings import cores, is_unit
from hensoc.tables.quality import MarkCounts, Qualities, holds_qualities
from hensoc.tables.reader import Column, DataTable
from hensoc.tables.sensor_names import Match
from hensoc.tables.sensor_units import SensorUnits
from hensoc.tables.spelling import fold, is_blank, quoted
from hensoc.tables.time_column import holds_times, read_stamps, time_columns, time_of_day_beside
from hensoc.tables.vocabulary import UNIT_NAMES, bare_word, role_of

Companions = dict[int, list[tuple[Column, str]]]
"""For the position of a column of values: the columns about it, each with the word that says what it holds."""

_SPARSE = 0.2  # of the entries are followed by an empty cell when tags are stored on change


def holds_units(column: Column) -> bool:
    some = [word for word in column.cells.words[:50] if not is_blank(word)]
    # 'Unit' may as well head the name of a process unit, and a letter alone may be a grade.
    if role_of(column.name) == "unit":
        return any(map(is_unit, some)) or (bare_word(column.name) in map(fold, UNIT_NAMES[:9]) and bool(some))
    return 2 * sum(is_unit(word) and len(str(word)) > 1 for word in some) > len(some)


def value_columns(
    table: DataTable, matches: Mapping[int, Sequence[Match]], names: Sequence[str], units: SensorUnits
) -> dict[int, Column]:
    """Each sensor's column. What is ambiguous is added to the faults."""
    columns, owners = {}, dict[int, str]()
    for sensor, found in matches.items():
        found = [match for match in found if role_of(match.unit or "") != "quality"] or found  # 'TI101 (Quality)'
        found = [match for match in found if match.is_exact] or found
        name, column = names[sensor], table.columns[found[0].position]
        if table.headings[column.position].unit != found[0].unit:  # what looked like a unit belongs to the name
            heading = table.headings[column.position]
            column = replace(column, name=heading.text, unit=heading.unit_below)
        other = owners.setdefault(column.position, name)
        if not found[0].is_exact and fold(other) == fold(name) and other != name:
            units.faults.append(f"{table.source}: column {quoted(column.name)} may be '{other}' or '{name}'.")
        beside = table.columns[min(column.position + 1, len(table.columns) - 1)]
        if beside.name in ("", column.name) and beside is not table.columns[column.position] and holds_times(column):
            # The tag's name stands over its times, and its values come next.
            column = replace(beside, name=column.name, unit=beside.unit or column.unit)
            found = [match for match in found if match.position >= beside.position]
        if twins := [m.position for m in found[1:] if not table.same_cells(found[0].position, m.position)]:
            units.faults.append(
                f"{table.source}: columns {column.position + 1} and {twins[0] + 1} are both called {quoted(name)}."
            )
        columns[sensor] = column
    if partly := [
        quoted(table.headings[found[0].position].text) for found in matches.values() if not found[0].is_whole
    ]:
        table.note(f"Found sensors by a part of the heading in {listing(partly, most=5)}.")
    return columns


def wide_tracks(table: DataTable, columns: Mapping[int, Column], units: SensorUnits, counts: MarkCounts) -> list[Track]:
    """The sensors' readings in their own units, without those marked as bad."""
    taken = {column.position for column in columns.values()}
    clocks = time_columns(table, taken)
    taken |= {column.position for clock in clocks for column in (clock, time_of_day_beside(clock) or clock)}
    companions = _companions(table, {column.position: column for column in columns.values()}, taken)
    taken |= {other.position for column in columns.values() for other, _ in companions[column.position]}
    if unused := [column.name for column in table.columns if column.position not in taken and column.name]:
        unused.sort(key=lambda name: role_of(name) is None)
        table.note(f"Columns that were not asked for: {listing(map(quoted, unused), most=5)}.")

    about = {sensor: companions[column.position] for sensor, column in columns.items()}
    marks = {other.position: (other, word) for group in about.values() for other, word in group if word != "unit"}
    qualities = Qualities(table, list(marks.values()), counts)
    own_clocks = {sensor: _own_clock(column, clocks, columns) for sensor, column in columns.items()}
    stamps = {clock: read_stamps(clock, table.options) for clock in dict.fromkeys(own_clocks.values()) if clock}
    blanks = {sensor: column.blanks() for sensor, column in columns.items() if table.options.interval}
    entries = sum(int((~blank).sum()) for blank in blanks.values())
    is_sparse = sum(int((~blank[:-1] & blank[1:]).sum()) for blank in blanks.values()) > _SPARSE * entries

    tracks: list[Track] = []
    typed_units = {}
    for sensor, column in columns.items():
        values, typed_units[sensor] = column.as_written()
        values = values.copy() if any(values is track.values for track in tracks) else values
        rows = partial(np.flatnonzero, ~blanks[sensor]) if is_sparse else partial(np.arange, len(table))
        own = stamps[clock] if (clock := own_clocks[sensor]) else None
        tracks.append(Track(sensor, table, f"column {quoted(column.name)}", values, rows, own))
    for track, column in zip(tracks, columns.values(), strict=True):
        for other, word in about[track.sensor]:
            if word != "unit":
                qualities.drop_bad(other, track.values)
        by_row = next((other.cells.all_coded() for other, word in about[track.sensor] if word == "unit"), None)
        try:
            units.convert(track, column.unit_for(*units.wanted(track.sensor)), [typed_units[track.sensor], by_row])
        except InputError as error:
            units.faults.append(f"{table.source}, {track.label}: {error}.")
    qualities.report()
    return tracks


def _own_clock(column: Column, clocks: Sequence[Column], columns: Mapping[int, Column]) -> Column | None:
    """Some historians write a column of times beside each tag: on its left, unless the table starts with a value."""
    if len(clocks) < 2:
        return clocks[0] if clocks else None
    left = [clock for clock in clocks if clock.position < column.position]
    right = [clock for clock in clocks if clock.position > column.position]
    ends_with_time = clocks[-1].position == len(column.table.columns) - 1 and clocks[0].position > 0
    values_first = min(other.position for other in columns.values()) < clocks[0].position or ends_with_time
    return right[0] if right and (values_first or not left) else left[-1]


def _companions(table: DataTable, values: Mapping[int, Column], taken: set[int]) -> Companions:
    """Columns such as 'TI101.Quality' go by their name, and plain ones such as 'Quality' by their place."""
    stems = {fold(core): column.position for column in table.columns for core in cores(column.name)}
    stems |= {fold(column.name): column.position for column in table.columns if column.name}
    for position, column in values.items():
        name = fold(column.name)
        stems |= {_bare_stem(name[:cut]): position for cut in range(1, len(name)) if role_of(name[cut:]) == "value"}
        stems[name] = position
    found: Companions = defaultdict(list)
    plain: dict[str, list[tuple[Column, str]]] = defaultdict(list)
    described = set()
    for column in (column for column in table.columns if column.position not in taken):
        owner, word = _owner_and_word(table.headings[column.position].text, stems, column.position)
        if role_of(word) == "unit" or (role_of(word) is None and holds_units(column)):
            word = "unit"
        elif role_of(word) != "quality":
            if not holds_qualities(column):
                continue
            owner, word = _named_in(table.headings[column.position].text, stems, column.position), "quality"
        described.add(column.position)
        if table.is_switched_off("unit" if word == "unit" else "quality"):
            continue
        if word == "unit" and not holds_units(replace(column, name="unit" if owner is None else "uom")):
            continue
        (plain[bare_word(word)] if owner is None else found[owner]).append((column, word))
    if chosen := table.chosen("quality"):
        plain = {word: group for word, group in plain.items() if word == "unit"}
        for position in values:
            found[position].append((chosen, chosen.name))
    # Tags that were not asked for have their companions too, which must not go to a neighbour.
    data = [c.position for c in table.columns if c.position in values or c.position not in described | taken]
    for group in plain.values():
        for column, word in group:
            for position in _neighbours(column.position, [other.position for other, _ in group], data):
                found[position].append((column, word))
    return found


def _bare_stem(text: str) -> str:
    return text.strip(".:|/\\()[]")


def _owner_and_word(heading: str, stems: Mapping[str, int], position: int) -> tuple[int | None, str]:
    text = fold(heading)[:300]
    for cut in range(len(text) - 1, 0, -1):
        for stem, word in (text[:cut], text[cut:]), (text[-cut:], text[:-cut]):
            if stems.get(_bare_stem(stem), position) != position and role_of(_bare_stem(stem)) is None:
                word = "quality" if bare_word(word) == "q" else word
                if role_of(word) in ("quality", "unit"):
                    return stems[_bare_stem(stem)], word
    return None, heading


def _named_in(heading: str, stems: Mapping[str, int], position: int) -> int | None:
    """The column whose name starts or ends a heading such as 'TI101.STS' or 'State of TI101'."""
    gaps = list(re.finditer(r"[\W_]+", heading[:300]))
    parts = [heading[: gap.start()] for gap in gaps] + [heading[gap.end() :] for gap in gaps]
    names = (name for name in sorted(map(fold, parts), key=len, reverse=True) if role_of(name) is None)
    return next((stems[name] for name in names if stems.get(name, position) != position), None)


def _neighbours(position: int, alike: Sequence[int], data: Sequence[int]) -> Sequence[int]:
    """The columns of values that a plain companion is about. A single one at either end is about the whole row."""
    left, right = [at for at in data if at < position], [at for at in data if at > position]
    if len(alike) == 1 and not (left and right):
        return data
    return right[:1] if alike[0] < data[0] else left[-1:]
