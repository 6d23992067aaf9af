"""The steps that Arrow speeds up. Small text files never come here, which spares them the import."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from hensoc.tables.spelling import Cell

_PLAIN_NUMBER = {
    None: r"^-?[0-9]{1,18}$",
    ".": r"^-?[0-9]{1,30}(\.[0-9]{1,30})?([eE][+-]?[0-9]{1,2})?$",
    ",": r"^-?[0-9]{1,30}(,[0-9]{1,30})?([eE][+-]?[0-9]{1,2})?$",
}


def text_array(cells: Sequence[Cell]) -> Any:
    return pa.array(cells, pa.string())


def split_block(text: str, separator: str, width: int) -> list[Any] | None:
    """The columns of a block in which every line is one full row; None if the block is not that regular."""
    names = [str(index) for index in range(width)]
    content = text.encode()
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except (pa.ArrowInvalid, ValueError):
        return None
    return [column.combine_chunks() for column in table.columns] if len(table) == text.count("\n") else None


def may_hold_other_rows(columns: Sequence[Any], header: Sequence[Cell]) -> bool:
    """Whether a block may hold a remark, an empty row or a repeated header, which need a look at each row."""
    if pc.any(pc.equal(columns[0], header[0])).as_py() and header[0]:
        return True
    if pc.any(pc.starts_with(columns[0], "# ")).as_py():
        return True
    filled = np.zeros(len(columns[0]), np.int32)
    for column in columns:
        filled += pc.binary_length(pc.utf8_trim_whitespace(column)).to_numpy() > 0
        if filled.min() >= 2:
            return False
    return True


def split_numbers(cells: Any, mark: str | None) -> tuple[NDArray[np.float64], NDArray[np.intp], Any]:
    """The plain numbers of a column (NaN elsewhere), and the rows and text of its other cells."""
    if not pa.types.is_string(cells.type):
        return cells.to_numpy(zero_copy_only=False), np.empty(0, np.intp), ()
    cells = pc.ascii_trim_whitespace(cells)
    plain = pc.match_substring_regex(cells, _PLAIN_NUMBER[mark])
    is_plain = plain.to_numpy(zero_copy_only=False)
    rows = np.flatnonzero(~is_plain)
    digits = cells.filter(plain) if len(rows) else cells
    numbers = np.full(len(cells), np.nan)
    numbers[is_plain] = (pc.replace_substring(digits, ",", ".") if mark == "," else digits).cast(pa.float64())
    return numbers, rows, cells.take(rows) if len(rows) else ()


def release_memory() -> None:
    """Arrow keeps freed memory for itself, and what follows the reading needs as much again."""
    pa.default_memory_pool().release_unused()


def distinct(chunks: Sequence[Any]) -> tuple[list[Cell], NDArray[np.int32]]:
    """The different cells of these chunks, and each cell's position among them."""
    encoded = pc.dictionary_encode(pa.concat_arrays(chunks), null_encoding="encode")
    words = ["" if word is None or word != word else word for word in encoded.dictionary.to_pylist()]
    return words, encoded.indices.to_numpy()
