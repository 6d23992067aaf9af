"""Questions to the record. None but an export takes longer for a plant that calls more often."""

import json
import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hensoc.services.record.entries import COLUMNS, Event, Instant, Layout, PlantName, instant_of, pick_name
from hensoc.services.record.file import HOUR

_SELECT = f"SELECT id, layout, {COLUMNS} FROM instants"
_WITHIN = "plant = :plant AND time >= :start AND time < :end"
_PIECE = 1_000
# One look into the index for each step of the period.
_SAMPLED = f"""
WITH RECURSIVE steps (n) AS (SELECT :first UNION ALL SELECT n + 1 FROM steps WHERE n < :last)
{_SELECT} WHERE id IN (
    SELECT (SELECT id FROM instants WHERE plant = :plant AND time >= max(n * :step, :start)
        AND time < min((n + 1) * :step, :end) ORDER BY time LIMIT 1) FROM steps)
ORDER BY time
"""


@dataclass(frozen=True)
class Period:
    """In seconds since 1970 UTC, without its end."""

    start: float = -math.inf
    end: float = math.inf


class Record:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self._layouts: dict[int, Layout] = {}

    def names(self) -> list[PlantName]:
        """The plants that have an instant."""
        statement = "SELECT model, plant FROM plants p WHERE EXISTS (SELECT 1 FROM instants WHERE plant = p.id)"
        return sorted(PlantName(*row) for row in self._connection.execute(statement))

    def find(self, model: str, plant: str) -> PlantName:
        return pick_name(self.names(), model, plant, "The record")

    def extent(self, name: PlantName) -> tuple[float, float] | None:
        """The times of the first and the last instant."""
        first, last = (
            self._ask(f"SELECT {end}(time) FROM instants WHERE plant = :plant", name)[0][0] for end in ("min", "max")
        )
        return None if first is None else (first, last)

    def latest(self, name: PlantName, before: float = math.inf) -> Instant | None:
        statement = f"{_SELECT} WHERE {_WITHIN} ORDER BY time DESC, id DESC LIMIT 1"
        return next(iter(self._instants(statement, name, Period(end=before))), None)

    def instant(self, name: PlantName, number: int) -> Instant | None:
        return next(iter(self._instants(f"{_SELECT} WHERE id = :id AND plant = :plant", name, id=number)), None)

    def pieces(self, name: PlantName, period: Period) -> Iterator[list[Instant]]:
        """Every instant in order of time. No lock is held between the pieces, so a slow reader holds nothing up."""
        statement = f"{_SELECT} WHERE {_WITHIN} AND (time > :start OR id > :id) ORDER BY time, id LIMIT :n"
        after = 0
        while piece := self._instants(statement, name, period, id=after, n=_PIECE):
            yield piece
            period, after = Period(piece[-1].time, period.end), piece[-1].number

    def layouts(self, name: PlantName, period: Period) -> list[Layout]:
        rows = self._ask(f"SELECT DISTINCT layout FROM instants WHERE {_WITHIN} ORDER BY layout", name, period)
        return [self._layout(row[0]) for row in rows]

    def sampled(self, name: PlantName, period: Period, step: float) -> list[Instant]:
        """The first instant of each `step` seconds. Steps count from 1970, so a moving period keeps its samples."""
        first, last = math.floor(period.start / step), math.floor(period.end / step)
        return self._instants(_SAMPLED, name, period, step=step, first=first, last=last)

    def moves(self, name: PlantName, period: Period, most: int) -> list[Instant]:
        """Newest first."""
        statement = f"{_SELECT} INDEXED BY moves_by_time WHERE {_WITHIN} AND moved ORDER BY time DESC, id DESC LIMIT :n"
        return self._instants(statement, name, period, n=most)

    def count_moves(self, name: PlantName, period: Period) -> int:
        statement = f"SELECT count(*) FROM instants INDEXED BY moves_by_time WHERE {_WITHIN} AND moved"
        return self._ask(statement, name, period)[0][0]

    def first_move(self, name: PlantName) -> float | None:
        statement = "SELECT min(time) FROM instants INDEXED BY moves_by_time WHERE plant = :plant AND moved"
        return self._ask(statement, name)[0][0]

    def start(self, name: PlantName) -> dict[str, float]:
        """The handles' positions before the plant's first move; empty until then."""
        rows = self._ask("SELECT start FROM plants WHERE id = :plant AND start IS NOT NULL", name)
        return json.loads(rows[0][0]) if rows else {}

    def events(self, name: PlantName, period: Period, most: int) -> list[Event]:
        """Newest first."""
        columns = "time, received, text, alarm"
        statement = f"SELECT {columns} FROM events WHERE {_WITHIN} ORDER BY time DESC, id DESC LIMIT :n"
        return [Event(name, *row) for row in self._ask(statement, name, period, n=most)]

    def service(self, name: PlantName, period: Period) -> dict[str, float]:
        """The seconds spent in each state of service, over the intervals that end within the period."""
        first, last = math.ceil(period.start / HOUR), math.floor(period.end / HOUR)
        by_hour = "SELECT service, sum(seconds) FROM hours WHERE plant = :plant AND hour >= :start AND hour < :end"
        by_instant = f"SELECT service, sum(seconds) FROM instants WHERE {_WITHIN} AND seconds > 0"
        parts = [(by_instant, period)]
        if first < last:
            ends = Period(period.start, first * HOUR), Period(last * HOUR, period.end)
            parts = [(by_hour, Period(first, last)), *((by_instant, end) for end in ends)]
        totals: dict[str, float] = defaultdict(float)
        for statement, part in parts:
            for service, seconds in self._ask(f"{statement} GROUP BY service", name, part):
                totals[service] += seconds
        return dict(totals)

    def _instants(self, statement: str, name: PlantName, period: Period | None = None, **more: float) -> list[Instant]:
        rows = self._ask(statement, name, period, **more)
        return [instant_of(row[0], self._layout(row[1]), row[2:]) for row in rows]

    def _ask(self, statement: str, name: PlantName, period: Period | None = None, **more: float) -> list[Any]:
        found = self._connection.execute("SELECT id FROM plants WHERE model = ? AND plant = ?", name).fetchall()
        values = {"plant": found[0][0] if found else 0, **vars(period or Period()), **more}
        return self._connection.execute(statement, values).fetchall()

    def _layout(self, key: int) -> Layout:
        if key not in self._layouts:
            rows = self._connection.execute("SELECT content FROM layouts WHERE id = ?", (key,)).fetchall()
            self._layouts[key] = Layout.from_json(rows[0][0])
        return self._layouts[key]
