"""Rows and columns for the grid diagram. Hot streams flow to the right and cold ones to the left."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from hensoc.case.schema import Case

MarkKind = Literal["exchanger", "utility", "inline", "divide", "mix"]


@dataclass(eq=False)
class Mark:
    """One side of an exchanger, a heater or cooler, another unit, or where a split divides or mixes.

    `rows` holds its own row, or for a split the row of each branch.
    """

    kind: MarkKind
    name: str
    stream: str
    hot: bool
    rows: list[int]
    last: bool = False
    """Whether the stream ends after it."""
    left_of_it: list["Mark"] = field(default_factory=list)
    column: int = -1


@dataclass
class GridLayout:
    marks: list[Mark] = field(default_factory=list)
    stream_rows: dict[str, int] = field(default_factory=dict)
    hot_rows: int = 0
    rows: int = 0
    columns: int = 0


def grid_layout(case: Case, ranks: Mapping[str, int] | None = None) -> GridLayout:
    """Units stand right of those with a lower rank, as far as the streams' order allows."""
    layout = GridLayout()
    for name, stream in sorted(case.streams.items(), key=lambda item: item[1].side == "cold"):
        layout.stream_rows[name] = layout.rows
        ends, height = _walk(case, layout, name, stream.path, layout.rows, [])
        for mark in ends:
            mark.last = True
        layout.rows += height
        layout.hot_rows = layout.rows if stream.side == "hot" else layout.hot_rows
    _assign_columns(layout, ranks or {})
    return layout


def _walk(
    case: Case, layout: GridLayout, stream: str, path: list[str], row: int, upstream: list[Mark]
) -> tuple[list[Mark], int]:
    """Add a path's marks. Returns its last ones, and the number of rows that it needs."""
    hot, height = case.streams[stream].side == "hot", 1

    def add(mark: Mark, before: list[Mark]) -> list[Mark]:
        layout.marks.append(mark)
        for other in before:
            (mark if hot else other).left_of_it.append(other if hot else mark)
        return [mark]

    for name in path:
        if name not in case.splits:
            served = name in case.heaters or name in case.coolers
            kind: MarkKind = "exchanger" if name in case.exchangers else "utility" if served else "inline"
            upstream = add(Mark(kind, name, stream, hot, [row]), upstream)
            continue
        rows: list[int] = []
        ends: list[Mark] = []
        divide, used = add(Mark("divide", name, stream, hot, rows), upstream), 0
        for branch in case.splits[name].branches.values():
            rows.append(row + used)
            last, needed = _walk(case, layout, stream, branch, row + used, divide)
            ends, used = ends + last, used + needed
        upstream, height = add(Mark("mix", name, stream, hot, rows), ends), max(height, used)
    return upstream, height


def _assign_columns(layout: GridLayout, ranks: Mapping[str, int]) -> None:
    """Give each mark the first column that is right of its neighbours and free over the rows that it spans."""
    taken: dict[int, set[int]] = defaultdict(set)
    ends: dict[int, int] = {}  # by rank, the first column that is free of its units

    def place(marks: list[Mark], rows: range) -> None:
        column = max((other.column + 1 for mark in marks for other in mark.left_of_it), default=0)
        rank = ranks.get(marks[0].name)
        column = max([column, *(end for lower, end in ends.items() if rank is not None and lower < rank)])
        while not taken[column].isdisjoint(rows):
            column += 1
        taken[column].update(rows)
        if rank is not None:
            ends[rank] = max(ends.get(rank, 0), column + 1)
        for mark in marks:
            mark.column = column

    final = [mark for mark in layout.marks if mark.kind == "utility" and mark.hot and mark.last]
    groups: dict[tuple[str, str], list[Mark]] = defaultdict(list)
    for mark in layout.marks:
        if not (mark.kind == "utility" and mark.hot and mark.last):
            groups[mark.kind, mark.name].append(mark)
    waiting = sorted(groups.values(), key=lambda marks: (ranks.get(marks[0].name, 0), marks[0].kind == "exchanger"))
    while waiting:
        marks = next((marks for marks in waiting if all(map(_ready, marks))), None)
        if marks is None:
            # The two streams disagree on the order, so one exchanger's sides go into different columns.
            marks = next(marks for marks in waiting if any(map(_ready, marks)))
            side = next(filter(_ready, marks))
            marks.remove(side)
            place([side], range(layout.rows))
            continue
        waiting.remove(marks)
        rows = [row for mark in marks for row in mark.rows]
        alone = marks[0].kind == "exchanger" and len(marks) == 1
        place(marks, range(layout.rows) if alone else range(min(rows), max(rows) + 1))
    layout.columns = max((mark.column + 1 for mark in layout.marks), default=0)
    for mark in final:
        mark.column = layout.columns
    layout.columns += bool(final)


def _ready(mark: Mark) -> bool:
    return all(other.column >= 0 for other in mark.left_of_it)
