"""Rows and columns for the grid diagram. Hot streams flow to the right and cold ones to the left."""

from collections import defaultdict
from collections.abc import Collection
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
    below_pinch: bool = False


@dataclass
class GridLayout:
    marks: list[Mark] = field(default_factory=list)
    stream_rows: dict[str, int] = field(default_factory=dict)
    hot_rows: int = 0
    rows: int = 0
    columns: int = 0
    first_below_pinch: int = 0
    """The column from which the units below the pinch stand."""


def grid_layout(case: Case, below_pinch: Collection[tuple[str, str]] = ()) -> GridLayout:
    """`below_pinch` has a unit and a stream for each passage that should stand right of all the others."""
    layout = GridLayout()
    for name, stream in sorted(case.streams.items(), key=lambda item: item[1].side == "cold"):
        layout.stream_rows[name] = layout.rows
        ends, height = _walk(case, layout, name, stream.path, layout.rows, [])
        for mark in ends:
            mark.last = True
        layout.rows += height
        layout.hot_rows = layout.rows if stream.side == "hot" else layout.hot_rows
    for mark in layout.marks:
        mark.below_pinch = (mark.name, mark.stream) in below_pinch
    _assign_columns(layout)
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


def _assign_columns(layout: GridLayout) -> None:
    """Give each mark the first column that is right of its neighbours and free over the rows that it spans."""
    taken: dict[int, set[int]] = defaultdict(set)

    def place(marks: list[Mark], rows: range) -> None:
        column = max((other.column + 1 for mark in marks for other in mark.left_of_it), default=0)
        below = all(mark.below_pinch for mark in marks)
        column = max(column, layout.first_below_pinch * below)
        while not taken[column].isdisjoint(rows):
            column += 1
        taken[column].update(rows)
        if not below:
            layout.first_below_pinch = max(layout.first_below_pinch, column + 1)
        for mark in marks:
            mark.column = column

    final = [mark for mark in layout.marks if mark.kind == "utility" and mark.hot and mark.last]
    groups: dict[tuple[str, str], list[Mark]] = defaultdict(list)
    for mark in layout.marks:
        if not (mark.kind == "utility" and mark.hot and mark.last):
            groups[mark.kind, mark.name].append(mark)
    waiting = sorted(
        groups.values(), key=lambda marks: (all(x.below_pinch for x in marks), marks[0].kind == "exchanger")
    )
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
