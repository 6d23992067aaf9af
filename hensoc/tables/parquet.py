"""Parquet files."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from hensoc.errors import InputError
from hensoc.tables.headings import split_heading
from hensoc.tables.layout import MAX_COLUMNS, Layout
from hensoc.tables.options import TableOptions
from hensoc.tables.spelling import DecimalMark, fold
from hensoc.tables.store import MAX_CELLS, TableStore

_UNREADABLE = (pa.ArrowException, OSError, UnicodeError)
_UNREADABLE_CELL = "#UNREADABLE"


def read_parquet(file: BinaryIO, source: str, options: TableOptions, labels: Collection[str]) -> TableStore:
    try:
        parquet = pyarrow.parquet.ParquetFile(file, pre_buffer=False)
        names = parquet.schema_arrow.names
        if parquet.metadata.num_rows * len(names) > MAX_CELLS or len(names) > MAX_COLUMNS:
            raise InputError(f"{source}: the limits are {MAX_CELLS:,} cells and {MAX_COLUMNS:,} columns.")
        try:
            return _read(parquet, [], source, options, labels)
        except _UNREADABLE:
            damaged = [name for name in names if not _is_readable(parquet, name)]
            if len(damaged) in (0, len(names)):
                raise
            return _read(parquet, damaged, source, options, labels)
    except _UNREADABLE as error:
        raise InputError(f"{source}: this Parquet file cannot be read: {error}") from error


def _read(parquet: Any, damaged: list[str], source: str, options: TableOptions, labels: Collection[str]) -> TableStore:
    """A damaged column holds error cells, which matter only if the column is needed."""
    fields = list(parquet.schema_arrow)
    headings = [replace(split_heading(field.name), unit_below=_unit(field)) for field in fields]
    layout = Layout(headings, [field.name for field in fields], 0, [])
    store = TableStore(source, layout, DecimalMark.from_option(options.decimal), labels)
    for field, heading, column in zip(fields, headings, store.columns, strict=True):
        if _is_numeric(field.type) and fold(heading.name) not in labels:
            column.become_numeric()
    sound = [field.name for field in fields if field.name not in damaged] if damaged else None
    for batch in parquet.iter_batches(columns=sound, use_threads=False):
        columns = map(_numbers_or_text, batch.columns)
        arrays = [pa.repeat(_UNREADABLE_CELL, len(batch)) if f.name in damaged else next(columns) for f in fields]
        store.add_arrow(arrays, np.arange(store.rows, store.rows + len(batch)) + 1)
    return store


def _is_readable(parquet: Any, name: str) -> bool:
    try:
        for batch in parquet.iter_batches(columns=[name], use_threads=False):
            _numbers_or_text(batch.columns[0]).validate(full=True)
    except _UNREADABLE:
        return False
    return True


def _unit(field: Any) -> str | None:
    entries = (field.metadata or {}).items()
    return next((unit.decode(errors="replace") for key, unit in entries if key.lower() in (b"unit", b"units")), None)


def _is_numeric(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def _numbers_or_text(column: Any) -> Any:
    if _is_numeric(column.type):
        return column.cast(pa.float64(), safe=False)
    if pa.types.is_nested(column.type):
        return pa.array([""] * len(column))
    if pa.types.is_timestamp(column.type) and column.type.tz:
        import pyarrow.compute as pc

        utc = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
        return pc.binary_join_element_wise(utc, "Z", "").fill_null("")
    return column.cast(pa.string()).fill_null("")
