"""What Calamine does not tell of an xlsx sheet: its size, its error cells, and the units in its number formats."""

import io
import re
import zipfile
from collections.abc import Iterator
from decimal import Decimal, InvalidOperation
from html import escape, unescape
from typing import IO, BinaryIO

from hensoc.errors import InputError
from hensoc.tables.headings import is_unit

MAX_UNPACKED_BYTES = 2**30
MAX_SHEET_CELLS = 20_000_000
UNSAVED_RESULT = "#NOT CALCULATED"
"""Stands for a formula whose result the file does not hold, as in workbooks that a script wrote."""

_CHUNK = 2**22
_SHEET = re.compile(r"worksheets/[^/]+\.xml$")
_PER_CENT_FORMATS = {"9": "%", "10": "%"}  # built into the standard as 0% and 0.00%
_CELL = re.compile(rb"<((?:\w{1,9}:)?)c\b([^<>]{0,500}?)(?<!/)>(.{0,20000}?)</\1c>", re.DOTALL)
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)<")
_ERROR = re.compile(rb"""\st=["']e["']""")
_UNSAVED = re.compile(rb"f>(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></(?:\w+:)?v>)?</(?:\w+:)?c>")


def as_shown(file: BinaryIO, source: str) -> BinaryIO:
    """The workbook, with errors and cells such as 35 % turned into the text that a spreadsheet shows.

    The archive is always packed anew: in real workbooks its two sets of headers disagree, which Calamine refuses.
    """
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"{source}: the workbook unpacks to more than the limit of 1 GiB. Use CSV or Parquet.")
        names = list(dict.fromkeys(archive.namelist()))
        units = _units_of_styles(archive.read("xl/styles.xml")) if "xl/styles.xml" in names else {}
        sheets = [name for name in names if _SHEET.search(name)]
        hiding = [name for name in sheets if _scan(archive.open(name), units, source)]
        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target:
            for name in names:
                with target.open(name, "w") as member:
                    for chunk in _chunks(archive.open(name)):
                        member.write(_CELL.sub(lambda cell: _shown(cell, units), chunk) if name in hiding else chunk)
    copy.seek(0)
    return copy


def _chunks(member: IO[bytes]) -> Iterator[bytes]:
    """A file of the archive in pieces that end with a row."""
    rest = b""
    with member:
        while more := member.read(_CHUNK):
            text = rest + more
            end = text.rfind(b"row>")
            cut = end + len(b"row>") if end >= 0 else text.rfind(b">") + 1 or len(text)
            yield text[:cut]
            rest = text[cut:]
    yield rest


def _scan(member: IO[bytes], units: dict[bytes, str], source: str) -> bool:
    """Whether a sheet has cells that Calamine would misread.

    Calamine holds the whole rectangle of a sheet, so one far-off cell in a tiny file could exhaust memory.
    """
    rows = columns = 0
    hides = False
    for chunk in _chunks(member):
        places = re.findall(rb"""\sr=["']([A-Za-z]{1,7})(\d{1,10})["']""", chunk)
        rows = max([rows, *map(int, {row for _, row in places})])
        columns = max([columns, *map(_column_number, {letters for letters, _ in places})])
        if rows * columns > MAX_SHEET_CELLS:
            raise InputError(
                f"{source}: a sheet spans {rows:,} rows and {columns:,} columns, more than the limit of "
                f"{MAX_SHEET_CELLS:,} cells. Delete stray cells, or use CSV or Parquet."
            )
        styled = bool(units) and not units.keys().isdisjoint(re.findall(rb"""\ss=["'](\d+)""", chunk))
        hides = hides or styled or bool(_ERROR.search(chunk) or _UNSAVED.search(chunk))
    return hides


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters.upper())))


def _attribute(name: str, tag: str) -> str:
    found = re.search(rf"""\s{name}=(?:"([^"]*)"|'([^']*)')""", tag)
    return unescape(found[1] or found[2] or "") if found else ""


def _units_of_styles(content: bytes) -> dict[bytes, str]:
    """For each cell style that shows one: '%' if it multiplies by a hundred, else the unit after a space."""
    text = content.decode(errors="replace")
    units = dict(_PER_CENT_FORMATS)
    for tag in re.findall(r"<(?:\w+:)?numFmt\s[^<]*", text.partition("cellXfs")[0]):
        code = _attribute("formatCode", tag).partition(";")[0]
        literal = r'"([^"]*)"|\\(.)|[_*].|\[[^\]]*\]'
        written = "".join(map("".join, re.findall(literal, code))).strip()
        if "%" in (plain := re.sub(literal, "", code)):
            units[_attribute("numFmtId", tag)] = "%"
        elif is_unit(written) and re.fullmatch(r"[0#?.,\s]+|General\s*", plain) and not plain.rstrip().endswith(","):
            units[_attribute("numFmtId", tag)] = f" {written}"
    styles = re.findall(r"<(?:\w+:)?xf\b[^<]*", text.partition("cellXfs")[2].partition("cellXfs")[0])
    formats = (_attribute("numFmtId", tag) for tag in styles)
    return {str(index).encode(): units[number] for index, number in enumerate(formats) if number in units}


def _shown(cell: re.Match[bytes], units: dict[bytes, str]) -> bytes:
    prefix, attributes, content = cell.groups()
    kind, style = (re.search(rb"""\s%b=["'](\w+)["']""" % name, attributes) for name in (b"t", b"s"))
    value, is_number = _VALUE.search(content), kind is None or kind[1] == b"n"
    if kind and kind[1] == b"e":
        text = value[1] if value else b"#N/A"
    elif is_number and not value and re.search(rb"<(?:\w+:)?f\b", content):
        text = UNSAVED_RESULT.encode()
    elif is_number and value and style and (unit := units.get(style[1])):
        try:
            sign, digits, power = Decimal(value[1].decode()).scaleb(2 * (unit == "%")).as_tuple()
        except (InvalidOperation, ArithmeticError, UnicodeError):
            return cell[0]
        # With an exponent the number needs no decimal mark, so it says nothing about that of the cells typed as text.
        text = f"{'-' * sign}{''.join(map(str, digits))}{f'e{power}' if power else ''}{escape(unit)}".encode()
    else:
        return cell[0]
    attributes = attributes.replace(kind[0], b"") if kind else attributes
    return b'<%bc%b t="str"><%bv>%b</%bv></%bc>' % (prefix, attributes, prefix, text, prefix, prefix)
