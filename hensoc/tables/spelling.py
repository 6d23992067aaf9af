"""How people and historians spell one cell: numbers, names, and words that stand for no value."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from hensoc.errors import InputError

Cell = str | float
"""Text as written, or a number that a workbook or Parquet file stores as one."""

FORMULA_STARTS = ("=", "+", "-", "@")

_PLAIN_CHARACTERS = str.maketrans("０１２３４５６７８９．，＋－−–‒\u00a0\u202f\u2009’", "0123456789.,+----   '")
_NO_VALUE = re.compile(
    r"bad.*|i/o timeout|no (data|sample|result|events? found|good data.*)|comm fail|calc (failed|off)|shutdown|"
    r"pt created|scan off|intf shut|configure|(over|under) ?range|out of serv.*|not connect.*|arc off-?line|"
    r"error|failed|invalid|uncertain.*|questionable|suspect|timeout|missing|null|none|[+-]?nan|[+-]?inf(inity)?|"
    r"n/?a|n\.a\.|#[^\W\d][\w/ ]*[!?]?|#[¡¿].*|err:\d+|#+|\?+|\*+|\[-\d+\].*",
    re.IGNORECASE,
)


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+(?:[{mark}]\d*)?(?![eE][+-]?\d)"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    unit = r"(?:1/|[^\d\s.,:'+\-/()]).*"
    return re.compile(
        rf"(?P<sign>[+-]? ?|\()(?P<digits>{grouped}|{plain})(?P<end>[-)]?)(?: ?(?P<unit>{unit}))?", re.ASCII
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}
_LONGEST_NUMBER = 80


def parse_number(cell: Cell, mark: str) -> tuple[float, str | None] | None:
    """A cell's finite value under this decimal mark, and the unit typed after it; None if it is no number."""
    if not isinstance(cell, str):
        return (cell, None) if math.isfinite(cell) else None
    text = cell.strip() if cell.isascii() else cell.translate(_PLAIN_CHARACTERS).strip()
    match = _NUMBER[mark].fullmatch(text) if len(text) <= _LONGEST_NUMBER else None
    if match is None:
        return None
    signs = match["sign"].strip(), match["end"]
    if signs not in {("", ""), ("+", ""), ("-", ""), ("", "-"), ("(", ")")}:
        return None
    value = float(match["digits"].translate(_TO_PYTHON[mark]))
    if not math.isfinite(value):
        return None
    return (value if signs in {("", ""), ("+", "")} else -value), match["unit"]


def is_number(cell: Cell) -> bool:
    """Whether a cell is a bare number under either decimal mark."""
    return any((number := parse_number(cell, mark)) is not None and number[1] is None for mark in ".,")


def means_no_value(cell: Cell) -> bool:
    """Whether a cell holds one of the words that historians and spreadsheets write in place of a number."""
    return isinstance(cell, str) and _NO_VALUE.fullmatch(cell.strip()) is not None


def is_error(cell: Cell) -> bool:
    """Whether a cell holds a spreadsheet's error, such as #REF!."""
    return means_no_value(cell) and as_text(cell).casefold().startswith(("#", "err:"))


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip()


def as_text(cell: Cell) -> str:
    """A cell as the text that a spreadsheet shows."""
    if not isinstance(cell, str):
        return repr(cell).removesuffix(".0")
    text = unicodedata.normalize("NFC", cell.strip())
    return text[1:] if text.startswith("'") and text[1:].lstrip().startswith(FORMULA_STARTS) else text


def quoted(cell: Cell) -> str:
    """A cell for a message: short, and without control characters."""
    text = as_text(cell)
    return repr(text if len(text) <= 40 else text[:39] + "…")


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """A name without what re-saving or retyping changes: letter case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_\-\u200b\ufeff–]+", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass
class DecimalMark:
    """Which of point and comma is a file's decimal mark, judged from all of its cells together."""

    given: str | None = None
    points: int = 0
    commas: int = 0
    either: int = 0
    """Cells such as 1.234, which have a different value under each mark."""
    either_commas: int = 0
    whole: int = 0
    comma_separated: bool = False

    @classmethod
    def from_option(cls, option: str | None) -> "DecimalMark":
        marks = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}
        if option not in marks:
            raise InputError(f"--decimal is 'point' or 'comma', not {option!r}.")
        return cls(marks[option])

    def observe(self, cells: Iterable[Cell]) -> None:
        for cell in cells:
            if not isinstance(cell, str):
                continue
            by_point, by_comma = parse_number(cell, "."), parse_number(cell, ",")
            if by_point and by_comma:
                self.whole += by_point == by_comma
                self.either += by_point != by_comma
                self.either_commas += by_point != by_comma and "," in cell
            else:
                self.points += bool(by_point)
                self.commas += bool(by_comma)

    def settled(self) -> str | None:
        """The mark, or None while the cells seen leave room for doubt."""
        if self.given:
            return self.given
        if self.points or self.commas:
            if min(self.points, self.commas) > 0.05 * max(self.points, self.commas):
                return None
            return "." if self.points > self.commas else ","
        if self.either and not self.either_commas and self.comma_separated:
            return "."
        # Were these thousands, the table would also hold numbers below a thousand.
        if self.either >= 20 and self.whole < 0.1 * self.either and self.either_commas in (0, self.either):
            return "," if self.either_commas else "."
        return None
