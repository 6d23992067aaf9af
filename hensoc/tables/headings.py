"""A column's name and unit, from a header of one row or two."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import zip_longest

from hensoc.tables.spelling import Cell, as_text, fold
from hensoc.tables.vocabulary import role_of
from hensoc.units import looks_like_unit

# What is taken for a unit at the end of a name. 'min' or 'day' there is more likely part of the name.
_UNIT = (
    r"(?:[°º˚℃℉%].*|deg(?:rees?)?[ ._]?[cfkr]|celsius|fahrenheit|kelvin|[cfk]|percent|pct|[kmg]?w(?:th)?|bar[ag]?|"
    r"[km]?pa[ag]?|psi[ag]?|m\^?[23²³]|ft\^?[2²]|tp[hd]|k?pph|k?bpd|gpm|"
    r"(?:[kmg]?[wj]|kg|t|tonnes?|k?lbs?|(?:mm ?|k)?btu|(?:mmk|[kmg])?cal|m\^?[3³]|bbl) ?/.+)"
)
_IS_UNIT = re.compile(_UNIT, re.IGNORECASE)
_BRACKETED = re.compile(r"(.+?) ?(?:\[(.*)\]|\((.*)\)|\{(.*)\})")
_APPENDED = re.compile(rf"(.+?)(?:, ?| ?/ ?| in |[ _])({_UNIT})", re.IGNORECASE)
NO_UNIT = {"", "-", "–", "—", "unit", "units", "avg", "average", "mean", "pv", "value", "n/a", "none"}
_DIGITS = re.compile(r"[\d\s.,:+-]+")
_LONGEST_NAME = 300


@dataclass(frozen=True)
class Heading:
    text: str
    """The header cell as written."""
    name: str
    """The same without a unit."""
    unit: str | None
    """The unit in the header cell."""
    unit_below: str | None = None
    """The unit in the row of units."""
    group_unit: str | None = None
    """The unit in a heading above, which may or may not reach as far as this column."""


def clean_unit(cell: Cell) -> str | None:
    text = as_text(cell)
    if text[:1] + text[-1:] in ("[]", "()"):
        text = text[1:-1].strip()
    return None if text.casefold() in NO_UNIT else text


def is_unit(cell: Cell) -> bool:
    text = clean_unit(cell) if isinstance(cell, str) else None
    if text is None or _IS_UNIT.fullmatch(text):
        return text is not None
    return not re.fullmatch(r"\d.*|[a-zA-Z]\d?", text) and looks_like_unit(text)  # H1 and T2 are names


@lru_cache(maxsize=4096)
def split_heading(cell: Cell) -> Heading:
    """Take 'T1 [°C]', 'T1 (°C)', 'T1, °C' or 'T1 in °C' apart."""
    text = " ".join(as_text(cell).split())
    if len(text) <= _LONGEST_NAME:
        if match := _BRACKETED.fullmatch(text.translate(str.maketrans("（）［］", "()[]"))):
            return Heading(text, match[1], clean_unit(match[match.lastindex or 0]))
        # 'pump_C' is more likely the third pump than a temperature.
        if (match := _APPENDED.fullmatch(text)) and not re.search(r"[^,/][ _][a-z]$", text, re.IGNORECASE):
            return Heading(text, match[1], match[2])
    return Heading(text, text, None)


@lru_cache(maxsize=4096)
def cores(name: str) -> frozenset[str]:
    """A name without a server's path before it, without a word such as PV after it, and without both."""
    name = name[:300]
    cuts = [gap for gap in re.finditer(r"[\s._:|/\\-]+", name) if gap.start()][-2:]
    stems = {name, *(name[: gap.start()] for gap in cuts if role_of(name[gap.end() :]) == "value")}
    return frozenset(stems | {re.split(r"[/\\\]=]", stem)[-1] for stem in stems}) - {name, ""}


def known_names(cells: Sequence[Cell], expected: Collection[str]) -> int:
    """How many of the expected (folded) names a row holds."""
    texts = (cell for cell in cells if isinstance(cell, str) and cell)
    return count_known(
        [split_heading(text) for text in texts if fold(text) in expected or not _DIGITS.fullmatch(text)], expected
    )


def count_known(headings: Sequence[Heading], expected: Collection[str]) -> int:
    names = (name for heading in headings for name in (heading.text, heading.name, *cores(heading.name)))
    return len({key for key in map(fold, names) if key in expected})


def _under_groups(upper: Sequence[Cell], lower: Sequence[Cell]) -> Iterator[tuple[Heading, str]]:
    """Each lower cell with the upper one that spans it. A merged cell leaves blanks to its right in a text file."""
    group = split_heading("")
    for top, bottom in zip_longest(map(as_text, upper), map(as_text, lower), fillvalue=""):
        if top or not bottom:
            group = split_heading(top)
        yield group, "" if bottom == top else bottom


def two_rows(upper: Sequence[Cell], lower: Sequence[Cell], expected: Collection[str]) -> list[Heading]:
    """Headings such as 'Temperature (°F)' over 'Supply' and 'Target', or 'Heat capacity' over 'flow rate'."""
    headings = []
    for group, text in _under_groups(upper, lower):
        own = split_heading(text)
        if not text or (group.text and is_unit(text) and fold(own.name) not in expected):
            headings.append(replace(group, unit_below=clean_unit(text)))
        elif fold(own.text) in expected and own.text != own.name:  # what looks like a unit belongs to the name
            headings.append(replace(own, group_unit=group.unit))
        else:
            names = (f"{group.name} {own.name}".strip(), f"{own.name} {group.name}".strip(), own.name, group.name)
            name = next((name for name in names if fold(name) in expected), own.name)
            headings.append(Heading(own.text if name == own.name else name, name, own.unit, group_unit=group.unit))
    return headings


def tags_with_parts(tags: Sequence[Cell], parts: Sequence[Cell]) -> list[Heading] | None:
    """Headings such as 'TI101 Quality', if each tag has several columns and this row says which is which."""
    pairs = list(_under_groups(tags, parts))
    names = [group.text for group, part in pairs if group.text and part]
    roles = {role_of(split_heading(part).name) for group, part in pairs if group.text}
    if len(set(names)) == len(names) or not roles & {"value", "quality", "time"}:
        return None
    headings = []
    for group, text in pairs:
        part = split_heading(text)
        if is_unit(text):
            headings.append(replace(group, unit_below=clean_unit(text)))
        else:
            name = f"{group.name} {part.name}".strip()
            headings.append(Heading(name, name, part.unit or group.unit))
    return headings
