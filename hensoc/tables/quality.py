"""Which readings a historian has marked as bad."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hensoc.errors import InputError, listing
from hensoc.tables.reader import Column, DataTable
from hensoc.tables.spelling import Cell, as_text, fold, means_no_value, parse_number, quoted
from hensoc.tables.store import Cells
from hensoc.tables.vocabulary import BAD_FLAG_NAMES, GOOD_FLAG_NAMES, SCORE_NAMES, bare_word

_GOOD = re.compile(
    r"(?:quality|opc)?(?:good(?!.*(?:nodata|substitut)).*|ok(?:ay)?|valid|normal|g|gut|gültig|bon(?:ne)?|buen[ao]|running)"
)
_BAD = re.compile(
    r"bad|uncert|question|fail|error|fault|invalid|stale|doubt|schlecht|not(?:good|ok|connect)|no(?:data|good|sample)|"
    r"timeout|shut|stopped|outofserv|scanoff|offline|(?:over|under)range|^[bu]$"
)
_YES = {"true", "yes", "y", "t", "x", "wahr", "ja", "vrai", "oui", "1", "-1"}  # Visual Basic's True is -1
_NO = {"false", "no", "n", "f", "falsch", "nein", "faux", "non", "0"}
_OPC_DA_GOOD = range(192, 220)
_OPC_DA_BAD = {*range(4, 33, 4), 64, 68, 80, 84, 88}  # bad or uncertain, with a reason; plain bad is 0
_OPC_UA_UNCERTAIN = 0x40000000  # and all above it are uncertain or bad
_GOOD_SOMEWHERE = (1, 3, 100, 128)  # true, or full marks, in systems whose 0 is bad
_LEAST_SCORE = 0.9  # an average of which a tenth was bad is still near the truth
_CLEAR_MAJORITY = 0.75
_MOST_MARKS = 200
_ADVICE = "--good-quality names the good ones"


def holds_qualities(column: Column) -> bool:
    """Whether a column's cells are qualities, whatever its name."""
    marks = [mark for mark in map(_mark, column.cells.words[:20]) if mark]
    plain = column.cells.plain
    numbers = [*map(_number, marks), *(() if plain is None else plain[:: 1 + len(plain) // 100].tolist())]
    if (
        (codes := {x for x in numbers if x == x})
        and _OPC_DA_GOOD[0] in codes
        and codes <= {0, *_OPC_DA_BAD, *_OPC_DA_GOOD}
    ):
        return len(codes.intersection(_OPC_DA_GOOD)) < 3  # more are a temperature near 200 °C
    known = sum(bool(_GOOD.fullmatch(mark) or _is_bad(mark)) for mark in marks)
    return any(mark.startswith("good") for mark in marks) and 2 * known > len(marks)


class MarkCounts:
    """How often each mark stands under a heading, in all the tables of a history. One day's file may be all bad."""

    def __init__(self, tables: Sequence[DataTable]) -> None:
        self._columns: dict[str, list[Column]] = defaultdict(list)
        for table in tables:
            for column, heading in zip(table.columns, table.headings, strict=True):
                self._columns[fold(heading.text)].append(column)
        self._counts: dict[str, Counter[str]] = {}

    def elsewhere(self, column: Column, own: Counter[str]) -> Counter[str]:
        """In the other tables' columns of this heading. `own` has those of this one."""
        heading = fold(column.table.headings[column.position].text)
        alike = self._columns[heading]
        if not heading or all(other.table is column.table for other in alike):
            return Counter()
        if heading not in self._counts:
            self._counts[heading] = sum((_counted(other.cells.all_coded()) for other in alike), Counter())
        return self._counts[heading] - own


def _counted(cells: Cells) -> Counter[str]:
    counts: Counter[str] = Counter()
    for word, count in zip(cells.words, cells.counts().tolist(), strict=True):
        counts[_mark(word)] += count
    return counts


class Qualities:
    """A table's columns of quality. What a code means is judged from all of them, since one tag may be mostly bad."""

    def __init__(self, table: DataTable, columns: Sequence[tuple[Column, str]], history: MarkCounts) -> None:
        """Each column comes with the word that names its kind, such as 'status' or 'confidence'."""
        self._table = table
        self._cells = {column.position: column.cells.all_coded() for column, _ in columns}
        self._bad: dict[int, NDArray[np.bool_]] = {}
        self._dropped: dict[str, Counter[str]] = {}
        for kind in dict.fromkeys(bare_word(word) for _, word in columns):
            alike = [column for column, word in columns if bare_word(word) == kind]
            counts: Counter[str] = Counter()
            for column in alike:
                own = _counted(self._cells[column.position])
                counts += own + history.elsewhere(column, own)
            good = self._good_marks(kind, +counts, alike[0].name) | {""}
            for column in alike:
                words = self._cells[column.position].words
                self._bad[column.position] = np.array([_mark(word) not in good for word in words], bool)

    def drop_bad(self, column: Column, values: NDArray[np.float64], wanted: NDArray[np.bool_] | bool = True) -> None:
        """Blank the values that this column marks as bad, in the wanted rows."""
        cells = self._cells[column.position]
        if self._bad[column.position].any():
            rows = np.flatnonzero(self._bad[column.position][cells.codes] & ~np.isnan(values) & wanted)
            values[rows] = np.nan
            codes, counts = np.unique(cells.codes[rows], return_counts=True)
            marks = {quoted(cells.words[code]): count for code, count in zip(codes, counts.tolist(), strict=True)}
            self._dropped.setdefault(column.name, Counter()).update(marks)

    def report(self) -> None:
        for name, marks in self._dropped.items():
            if marks:
                self._table.note(f"Left out {marks.total():,} readings whose {name} is {listing(marks, most=4)}.")

    def _good_marks(self, kind: str, counts: Counter[str], name: str) -> set[str]:
        table = self._table
        blanks = counts.pop("", 0)
        numbers = {mark: number for mark in counts if (number := _number(mark)) is not None}
        words = counts.keys() - numbers.keys()
        plainly_good = {word for word in words if _GOOD.fullmatch(word)}
        if kind in map(fold, BAD_FLAG_NAMES) and not len(counts) > _MOST_MARKS:
            return plainly_good | _NO | {"-"}
        given = {_mark(mark) for mark in table.options.good_quality or ()}
        if given & counts.keys():
            return given
        if kind in map(fold, GOOD_FLAG_NAMES):
            return plainly_good | _YES
        if kind in map(fold, SCORE_NAMES):
            full = 1 if max(numbers.values(), default=0) <= 1 else 100
            return plainly_good | {mark for mark, number in numbers.items() if number >= _LEAST_SCORE * full}
        if len(counts) > _MOST_MARKS or any(not number.is_integer() for number in numbers.values()):
            table.warn(f"Column {quoted(name)} was not used: it holds no marks of good and bad that hensoc knows.")
            return set(counts)
        if given:
            table.warn(
                f"Column {quoted(name)} has none of the marks given with --good-quality, so it was judged alone."
            )
        if words & _YES:
            plainly_good |= words & _YES if not blanks or words & _NO else set()
        unknown = [word for word in words if not _is_bad(word) and word not in _NO]
        if unknown and not plainly_good and not numbers:
            usual = max(unknown, key=counts.__getitem__)
            # Where most cells are empty, only the doubtful readings are marked.
            plainly_good = set() if blanks > counts[usual] else {usual}
            if len(counts) + bool(blanks) > 1:
                meaning = f"{quoted(usual)} was taken for good" if plainly_good else "every mark was taken for bad"
                table.warn(f"In column {quoted(name)}, {meaning}; {_ADVICE}.")
        codes = Counter({int(number): counts[mark] for mark, number in numbers.items()})
        good_codes = self._good_codes(codes, blanks + sum(counts[word] for word in plainly_good), name)
        return plainly_good | {mark for mark, number in numbers.items() if number in good_codes}

    def _good_codes(self, codes: Counter[int], unmarked: int, name: str) -> set[int]:
        """192 is good in OPC DA, where 0 is bad. In OPC UA and in most historians' own codes, 0 is good."""
        if not codes:
            return set()
        if good := codes.keys() & _OPC_DA_GOOD:
            return good
        usual, count = codes.most_common(1)[0]
        is_clear = count >= _CLEAR_MAJORITY * codes.total()
        rivals = codes.keys() & _GOOD_SOMEWHERE
        if any(not 0 <= code < _OPC_UA_UNCERTAIN for code in codes) or (0 in codes and not rivals and not unmarked):
            if usual and 0 in codes:
                self._table.warn(f"In column {quoted(name)}, 0 was taken for good, though most are {usual}; {_ADVICE}.")
            return {0} if 0 in codes else {usual} & set(_GOOD_SOMEWHERE)
        if unmarked > codes.total():
            return set()
        if codes.keys() <= _OPC_DA_BAD:
            self._table.warn(
                f"Column {quoted(name)} has only codes that are bad in OPC DA, such as {usual}; {_ADVICE}."
            )
            return set()
        if len(codes) == 1:
            self._table.note(f"Column {quoted(name)} is {usual} throughout, which was taken for good.")
        elif is_clear:
            self._table.warn(f"In column {quoted(name)}, the usual code {usual} was taken for good; {_ADVICE}.")
        else:
            raise InputError(
                f"{self._table.source}, column {quoted(name)}: which of {listing(map(str, sorted(codes)))} is good "
                f"differs between historians. Say it with a flag such as --good-quality {usual}."
            )
        return {usual}


def _mark(cell: Cell) -> str:
    """One spelling for each mark: 192, 192.0 and 0xC0 are the same."""
    text = as_text(cell)
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", text):
        return str(int(text, 16))
    number = parse_number(cell, ".") or parse_number(cell, ",")
    return as_text(number[0]) if number and number[1] in (None, "%") else fold(text) or text


def _number(mark: str) -> float | None:
    return float(mark) if re.fullmatch(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?", mark, re.ASCII) else None


def _is_bad(mark: str) -> bool:
    return bool(_BAD.search(mark)) or means_no_value(mark)
