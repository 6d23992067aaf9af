"""CSV output that a spreadsheet opens without running anything in it."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from hensoc.files import write_atomic
from hensoc.tables.spelling import FORMULA_STARTS


def csv_text(columns: Mapping[str, Iterable[object]]) -> str:
    """A table as CSV. Numbers keep every digit, None and NaN are empty, and text cannot pass for a formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(zip(*(map(_cell, column) for column in columns.values()), strict=True))
    return text.getvalue()


def write_csv(path: Path, columns: Mapping[str, Iterable[object]]) -> None:
    """Write `csv_text` atomically. Excel needs the byte-order mark to read anything beyond ASCII."""
    text = csv_text(columns)
    write_atomic(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else repr(float(value))
    if isinstance(value, np.datetime64):
        return "" if np.isnat(value) else str(value).removesuffix(".000")
    if isinstance(value, str):
        text = value.replace("\r\n", "\n").replace("\r", "\n")
        return f"'{text}" if text.lstrip().startswith(FORMULA_STARTS) else text
    return "" if value is None else str(value)
