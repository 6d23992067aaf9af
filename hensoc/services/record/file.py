"""record.sqlite: its tables, and all that writes to it.

It is apart from store.sqlite, because it needs speed and not safety from power loss, and because its loss must never
keep a server from starting.
"""

import json
import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from hensoc.errors import InputError
from hensoc.services.record.entries import COLUMNS, Call, Event, Layout, PlantName, instant_of, rows_of

FILE_NAME = "record.sqlite"
HOUR = 3600
_FORMAT_1 = """
-- `start` is JSON: the handles' positions before the plant's first move.
CREATE TABLE plants (id INTEGER PRIMARY KEY, model TEXT NOT NULL, plant TEXT NOT NULL, start TEXT,
    UNIQUE (model, plant));
CREATE TABLE layouts (id INTEGER PRIMARY KEY, content TEXT NOT NULL UNIQUE);
-- `time` is the instant's own, and `received` the server's. `numbers` are little-endian doubles, as the layout says.
CREATE TABLE instants (
    id INTEGER PRIMARY KEY, plant INTEGER NOT NULL, layout INTEGER NOT NULL, seconds REAL NOT NULL,
    service TEXT NOT NULL, time REAL NOT NULL, received REAL NOT NULL, since REAL NOT NULL, caller TEXT NOT NULL,
    mode INTEGER NOT NULL, quality INTEGER NOT NULL, reason INTEGER NOT NULL, apply INTEGER NOT NULL,
    moved INTEGER NOT NULL, numbers BLOB NOT NULL, remarks TEXT, applied TEXT);
CREATE INDEX instants_by_time ON instants (plant, time);
CREATE INDEX moves_by_time ON instants (plant, time) WHERE moved;
-- The sums of the instants' `seconds`, so that a long period needs no pass over them.
CREATE TABLE hours (plant INTEGER NOT NULL, hour INTEGER NOT NULL, service TEXT NOT NULL, seconds REAL NOT NULL,
    received REAL NOT NULL, PRIMARY KEY (plant, hour, service)) WITHOUT ROWID;
CREATE TABLE events (id INTEGER PRIMARY KEY, plant INTEGER NOT NULL, time REAL NOT NULL, received REAL NOT NULL,
    text TEXT NOT NULL, alarm INTEGER NOT NULL);
CREATE INDEX events_by_time ON events (plant, time);
"""
_MIGRATIONS = (_FORMAT_1,)
FORMAT = len(_MIGRATIONS)

# Python takes its lock anew after each statement, which a busy server makes slow. So one statement inserts many rows.
_ROWS_AT_ONCE = 50
_DELETED_AT_ONCE = 500
_LOG_BYTES = 4 * 2**20
_ADD_TO_HOUR = """
INSERT INTO hours VALUES (?, ?, ?, ?, ?)
ON CONFLICT (plant, hour, service) DO UPDATE SET seconds = seconds + excluded.seconds, received = excluded.received
"""


class RecordFile:
    def __init__(self, path: Path) -> None:
        self._connection = sqlite3.connect(path, timeout=1, isolation_level=None, check_same_thread=False)
        self._plants: dict[PlantName, int] = {}
        self._layouts: dict[Layout, int] = {}
        self._started: set[PlantName] = set()
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def _prepare(self) -> None:
        found = self._value("PRAGMA user_version")
        if found > FORMAT:
            raise InputError(f"It has format {found}, and this hensoc reads format {FORMAT}. Upgrade hensoc.")
        # Without this, a file would keep its size after the limit has been lowered.
        self._run("PRAGMA auto_vacuum = INCREMENTAL")
        self._run("PRAGMA journal_mode = WAL")
        self._run("PRAGMA synchronous = NORMAL")
        self._run(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
        if found < FORMAT:
            steps = "".join(_MIGRATIONS[max(found, 0) :])
            self._connection.executescript(f"BEGIN; {steps} PRAGMA user_version = {FORMAT}; COMMIT;")

    def write(self, entries: Sequence[Call | Event]) -> None:
        """All or nothing. A call that comes again has been amended by its gateway."""
        calls = {id(entry): entry for entry in entries if isinstance(entry, Call)}.values()
        new, amended = [call for call in calls if not call.number], [call for call in calls if call.number]
        with self._transaction():
            first = self._value("SELECT coalesce(max(id), 0) + 1 FROM instants")
            self._insert(new, first)
            for call in amended:
                change = int(call.mode), call.moved, json.dumps(call.applied) if call.applied else None
                place = call.number, call.received  # its number may have been used again, if all was deleted
                statement = "UPDATE instants SET mode = ?, moved = ?, applied = ? WHERE id = ? AND received = ?"
                self._run(statement, *change, *place)
            for call in calls:
                if call.name not in self._started and call.moved:
                    self._note_start(call)
            for event in (entry for entry in entries if isinstance(entry, Event)):
                row = self._plant(event.name), event.time, event.received, event.text, event.alarm
                self._run("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?)", *row)
        for number, call in enumerate(new, first):
            call.number = number

    def _insert(self, calls: list[Call], first: int) -> None:
        groups: dict[Layout, list[int]] = {}
        hours: dict[tuple[PlantName, int, str], float] = defaultdict(float)
        for index, call in enumerate(calls):
            groups.setdefault(call.layout, []).append(index)
            if call.seconds:
                hours[call.name, math.floor(call.time / HOUR), call.service] += call.seconds
        rows: list[tuple[Any, ...]] = [()] * len(calls)
        for layout, indices in groups.items():
            key = self._layout(layout)
            for index, row in zip(indices, rows_of([calls[index] for index in indices]), strict=True):
                call = calls[index]
                rows[index] = first + index, self._plant(call.name), key, call.seconds, call.service, *row
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            piece = rows[start : start + _ROWS_AT_ONCE]
            marks = ",".join([f"({','.join('?' * len(piece[0]))})"] * len(piece))
            columns = f"id, plant, layout, seconds, service, {COLUMNS}"
            self._run(f"INSERT INTO instants ({columns}) VALUES {marks}", *chain.from_iterable(piece))
        for (name, hour, service), seconds in hours.items():
            self._run(_ADD_TO_HOUR, self._plant(name), hour, service, seconds, calls[-1].received)

    def _note_start(self, call: Call) -> None:
        readings = instant_of(0, call.layout, rows_of([call])[0]).readings
        start = {handle: readings[handle] for handle in call.layout.bounds}
        if all(map(math.isfinite, start.values())):
            statement = "UPDATE plants SET start = ? WHERE id = ? AND start IS NULL"
            self._run(statement, json.dumps(start), self._plant(call.name))
            self._started.add(call.name)

    def trim(self, before: float, most_bytes: float) -> bool:
        """Delete some of what arrived `before`, or else of the oldest if there is too much. False once none is left."""
        oldest = f"SELECT id, received FROM {{}} ORDER BY id LIMIT {_DELETED_AT_ONCE}"
        heads = {table: rows for table in ("instants", "events") if (rows := self._run(oldest.format(table)))}
        page = self._value("PRAGMA page_size")
        if heads and (self._value("PRAGMA page_count") - self._value("PRAGMA freelist_count")) * page > most_bytes:
            before = max(before, min(max(received for _, received in rows) for rows in heads.values()))
        doomed = {table: rows[-1][0] for table, rows in heads.items() if any(row[1] <= before for row in rows)}
        if doomed:
            with self._transaction():
                for table, last in doomed.items():
                    self._run(f"DELETE FROM {table} WHERE id <= ? AND received <= ?", last, before)
                self._run("DELETE FROM hours WHERE received <= ?", before)
        elif self._value("PRAGMA page_count") * page > most_bytes:
            self._connection.executescript("PRAGMA incremental_vacuum")
        return bool(doomed)

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._run("BEGIN IMMEDIATE")
        try:
            yield
            self._run("COMMIT")
        except BaseException:
            for remembered in (self._plants, self._layouts, self._started):
                remembered.clear()
            self._connection.rollback()
            raise

    def _plant(self, name: PlantName) -> int:
        if name not in self._plants:
            self._run("INSERT OR IGNORE INTO plants (model, plant) VALUES (?, ?)", *name)
            self._plants[name] = self._value("SELECT id FROM plants WHERE model = ? AND plant = ?", *name)
        return self._plants[name]

    def _layout(self, layout: Layout) -> int:
        if layout not in self._layouts:
            self._run("INSERT OR IGNORE INTO layouts (content) VALUES (?)", text := layout.to_json())
            self._layouts[layout] = self._value("SELECT id FROM layouts WHERE content = ?", text)
        return self._layouts[layout]

    def _run(self, statement: str, *values: Any) -> list[Any]:
        return self._connection.execute(statement, values).fetchall()

    def _value(self, statement: str, *values: Any) -> Any:
        return self._run(statement, *values)[0][0]
