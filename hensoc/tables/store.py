"""Collecting a table's cells block by block, in little more memory than the numbers need."""

import re
from array import array
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hensoc.errors import InputError
from hensoc.tables.layout import Layout, Row, holds_data
from hensoc.tables.spelling import Cell, DecimalMark, as_text, fold, is_blank, is_number, quoted

MAX_CELLS = 400_000_000
MAX_TEXTS = 10_000_000
"""Different cells that are not plain numbers, such as times."""

_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|summe|gesamt|average|avg|mean|median|min(imum)?|max(imum)?|count|std ?dev):?",
    re.IGNORECASE,
)
_TEXT_BATCH = 2_000_000


@dataclass(frozen=True)
class Cells:
    """One column. Row `coded_rows[i]` holds `words[codes[i]]`; every other row holds its entry of `plain`."""

    words: list[Cell]
    codes: NDArray[Any]
    """Integers, as narrow as the number of words allows."""
    coded_rows: NDArray[np.int32] | None = None
    """None when every row is coded."""
    plain: NDArray[np.float64] | None = None

    def first_row(self, code: int) -> int:
        position = int((self.codes == code).argmax())
        return position if self.coded_rows is None else int(self.coded_rows[position])

    def counts(self) -> NDArray[np.int64]:
        """How often each word occurs. Counting widens the codes, so it is done in slices."""
        slices = (self.codes[start : start + _TEXT_BATCH] for start in range(0, len(self.codes), _TEXT_BATCH))
        return sum(
            (np.bincount(part, minlength=len(self.words)) for part in slices), np.zeros(len(self.words), np.int64)
        )

    def by_row(self, by_word: NDArray[Any], elsewhere: Any) -> NDArray[Any]:
        """For each row, the entry of its word; `elsewhere` for the rows of plain numbers."""
        if self.plain is None:
            return by_word[self.codes]
        rows = np.empty(len(self.plain), by_word.dtype)
        rows[:] = elsewhere
        rows[self.coded_rows] = by_word[self.codes]
        return rows

    def all_coded(self) -> "Cells":
        if self.plain is None:
            return self
        numbers, codes = np.unique(self.plain, return_inverse=True)
        codes += len(self.words)
        codes[self.coded_rows] = self.codes
        return Cells([*self.words, *("" if np.isnan(n) else n for n in numbers.tolist())], codes.astype(np.int32))


class _ColumnStore:
    """Each different word is kept once. A column of numbers in a large file is converted as it arrives."""

    def __init__(self) -> None:
        self.words: dict[Cell, int] = {}
        self.codes, self.coded_rows, self.plain = array("i"), array("i"), array("d")
        self.numeric = False
        self.waiting: list[Any] = []
        self.waiting_rows = 0

    def become_numeric(self) -> None:
        self._flush()
        self.numeric = True
        self.coded_rows.extend(range(len(self.codes)))
        self.plain.frombytes(np.full(len(self.codes), np.nan).tobytes())

    def add_cells(self, cells: Sequence[Cell]) -> None:
        self._flush()
        if self.numeric:
            plain = [np.nan if isinstance(cell, str) else cell for cell in cells]
            self.coded_rows.extend(row for row, cell in enumerate(cells, len(self.plain)) if isinstance(cell, str))
            self.plain.extend(plain)
            cells = [cell for cell in cells if isinstance(cell, str)]
        words = self.words
        self.codes.extend([words.setdefault(cell, len(words)) for cell in cells])

    def add_arrow(self, cells: Any, mark: str | None) -> None:
        from hensoc.tables.arrow import split_numbers

        if self.numeric:
            numbers, rows, cells = split_numbers(cells, mark)
            self.coded_rows.frombytes((rows + len(self.plain)).astype(np.int32).tobytes())
            self.plain.frombytes(numbers.tobytes())
        if len(cells):
            self.waiting.append(cells)
            self.waiting_rows += len(cells)
        # A long table repeats its times for each tag; in large batches each is looked up once.
        if self.numeric or self.waiting_rows > min(4 * len(self.words), _TEXT_BATCH):
            self._flush()

    def _flush(self) -> None:
        if self.waiting:
            from hensoc.tables.arrow import distinct

            found, positions = distinct(self.waiting)
            codes = np.array([self.words.setdefault(word, len(self.words)) for word in found], np.int32)
            self.codes.frombytes(codes[positions].tobytes())
            self.waiting, self.waiting_rows = [], 0

    def finish(self) -> Cells:
        self._flush()
        codes: NDArray[Any] = np.frombuffer(self.codes, np.int32)
        if len(self.words) < 2**16:
            codes, self.codes = codes.astype(np.min_scalar_type(len(self.words))), array("i")
        if not self.numeric:
            return Cells(list(self.words), codes)
        return Cells(list(self.words), codes, np.frombuffer(self.coded_rows, np.int32), np.frombuffer(self.plain))


class TableStore:
    """Takes rows or Arrow columns, leaves out the rows that are no data, and remembers each row's line."""

    def __init__(self, source: str, layout: Layout, mark: DecimalMark, labels: Collection[str]) -> None:
        self.source, self.layout, self.mark, self.labels = source, layout, mark, labels
        self.columns = [_ColumnStore() for _ in layout.headings]
        self.notes = list(layout.notes)
        self.warnings: list[str] = []
        self.title = ""
        """The name of the sheet."""
        self.rows = 0
        self.run_rows, self.run_lines = array("q"), array("q")
        """Where each run of consecutive lines starts."""
        self._observed = [0] * len(self.columns)
        self._left_out: dict[str, list[int]] = {}

    def data_rows(self, rows: Sequence[Row], is_last: bool) -> list[Row]:
        """The rows that hold data, each as wide as the header."""
        width, header = len(self.columns), list(self.layout.header)
        kept: list[Row] = []
        for line, cells in rows:
            filled = [cell for cell in cells if not is_blank(cell)]
            if not filled:
                continue
            if list(cells) == header:
                self.leave_out(line, "a repeat of the header")
            elif self._is_remark(filled, len(cells)):
                self.leave_out(line, "text that is no row of the table")
            elif len(cells) > width and not all(map(is_blank, cells[width:])):
                raise InputError(
                    f"{self.source}, line {line}: {len(cells)} cells stand under {width} column names, the last "
                    f"being {quoted(filled[-1])}. Quote cells that contain the separator, or set --separator or "
                    "--header-line."
                )
            else:
                kept.append((line, [*cells[:width], *[""] * (width - len(cells))]))
        while (
            is_last and len(kept) > 1 and _SUMMARY.fullmatch(as_text(next(c for c in kept[-1][1] if not is_blank(c))))
        ):
            self.leave_out(kept.pop()[0], "a summary such as a total")
        return kept

    def _is_remark(self, filled: Sequence[Cell], cells: int) -> bool:
        if holds_data(filled[0]):
            return False
        if len(filled) == 1:
            return len(self.columns) > 2 or cells < len(self.columns) or as_text(filled[0]).startswith("```")
        return as_text(filled[0]).startswith("# ")

    def leave_out(self, line: int, reason: str) -> None:
        self._left_out.setdefault(reason, []).append(line)

    def add_rows(self, rows: Sequence[Row]) -> None:
        """Add rows that `data_rows` has passed."""
        if not rows:
            return
        self._count(np.array([line for line, _ in rows]))
        for column, cells in zip(self.columns, zip(*(cells for _, cells in rows), strict=True), strict=True):
            if column.numeric and self.mark.settled() and all(isinstance(cell, str) for cell in cells):
                from hensoc.tables.arrow import text_array

                column.add_arrow(text_array(cells), self.mark.settled())
            else:
                column.add_cells(cells)
        self._observe()

    def add_arrow(self, arrays: Sequence[Any], lines: NDArray[np.int64]) -> None:
        self._count(lines)
        for column, cells in zip(self.columns, arrays, strict=True):
            column.add_arrow(cells, self.mark.settled())
        self._observe()

    def expect_many_rows(self) -> None:
        """From here on, convert the columns that have mostly held numbers as they arrive."""
        for heading, column in zip(self.layout.headings, self.columns, strict=True):
            some = list(column.words)[:50]
            if fold(heading.name) not in self.labels and 2 * sum(map(is_number, some)) + 2 >= len(some):
                column.become_numeric()

    def _count(self, lines: NDArray[np.int64]) -> None:
        starts = np.flatnonzero(np.diff(lines, prepend=-1) != 1)
        self.run_rows.extend((starts + self.rows).tolist())
        self.run_lines.extend(lines[starts].tolist())
        self.rows += len(lines)
        if self.rows * len(self.columns) > MAX_CELLS:
            raise InputError(f"{self.source}: the table has more than the limit of {MAX_CELLS:,} cells.")

    def _observe(self) -> None:
        if sum(len(column.words) for column in self.columns) > MAX_TEXTS:
            raise InputError(
                f"{self.source}: more than {MAX_TEXTS:,} different cells are not plain numbers. "
                "Export a shorter period, or set --decimal if they are numbers."
            )
        if self.mark.settled() is None:
            for index, column in enumerate(self.columns):
                self.mark.observe(list(column.words)[self._observed[index] :])
                self._observed[index] = len(column.words)

    def finish(self) -> list[Cells]:
        for reason, lines in self._left_out.items():
            more = f" and {len(lines) - 1:,} more" if len(lines) > 1 else ""
            self.notes.append(f"Left out line {min(lines)}{more}: {reason}.")
        columns = [column.finish() for column in self.columns]
        if any(column.numeric for column in self.columns) and self.rows > _TEXT_BATCH:
            from hensoc.tables.arrow import release_memory

            release_memory()
        return columns
