"""Parquet files."""

from collections.abc import Collection
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from hensoc.errors import InputError
from hensoc.tables.layout import MAX_COLUMNS, Layout, split_heading
from hensoc.tables.options import TableOptions
from hensoc.tables.spelling import DecimalMark, fold
from hensoc.tables.store import MAX_CELLS, TableStore


def read_parquet(file: BinaryIO, source: str, options: TableOptions, labels: Collection[str]) -> TableStore:
    try:
        parquet = pyarrow.parquet.ParquetFile(file, pre_buffer=False)
        fields = list(parquet.schema_arrow)
        if parquet.metadata.num_rows * len(fields) > MAX_CELLS or len(fields) > MAX_COLUMNS:
            raise InputError(f"{source}: the limits are {MAX_CELLS:,} cells and {MAX_COLUMNS:,} columns.")
        names = [field.name for field in fields]
        layout = Layout([split_heading(name) for name in names], names, 0, [])
        store = TableStore(source, layout, DecimalMark.from_option(options.decimal), labels)
        for field, heading, column in zip(fields, layout.headings, store.columns, strict=True):
            if _is_numeric(field.type) and fold(heading.name) not in labels:
                column.become_numeric()
        for batch in parquet.iter_batches(use_threads=False):
            lines = np.arange(store.rows, store.rows + len(batch)) + 1
            store.add_arrow([_numbers_or_text(column) for column in batch.columns], lines)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{source}: this Parquet file cannot be read: {error}") from error
    return store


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
