"""CSV and its relatives: any usual encoding and separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice
from typing import BinaryIO

import numpy as np

from hensoc.errors import InputError
from hensoc.files import unicode_encoding
from hensoc.tables.headings import known_names
from hensoc.tables.layout import HEADER_SEARCH_ROWS, Row, find_layout
from hensoc.tables.options import TableOptions
from hensoc.tables.spelling import DecimalMark, fold, is_blank, quoted
from hensoc.tables.store import TableStore

FIRST_BLOCK = 2**19
"""Characters that are read without Arrow. They settle the layout, and for most files they are all there is."""
BLOCK = 2**22
MAX_LINE = 2**21

_SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "big5", "mac_roman", "cp850")


def read_delimited(
    file: BinaryIO, source: str, options: TableOptions, expected: Collection[str], labels: Collection[str]
) -> TableStore:
    notes: list[str] = []
    encoding = options.encoding or _encoding(file, source, expected, notes)
    file.seek(0)
    try:
        text = io.TextIOWrapper(file, encoding)
    except LookupError as error:
        raise InputError(f"--encoding {encoding!r} is not a known text encoding.") from error
    try:
        store = _read_blocks(_blocks(text, source), source, options, expected, labels)
    except UnicodeError as error:
        raise InputError(f"{source}: this is not {encoding} text. Give its encoding with --encoding.") from error
    finally:
        text.detach()
    store.notes[:0] = notes
    return store


def _read_blocks(
    blocks: Iterator[tuple[str, bool]],
    source: str,
    options: TableOptions,
    expected: Collection[str],
    labels: Collection[str],
) -> TableStore:
    block, is_last = next(blocks)
    block = block.lstrip("\ufeff")
    if "\0" in block:
        raise InputError(f"{source}: this is not a table. Use CSV, TSV, xlsx or Parquet, unpacked.")
    if re.match(r"\s*(<[!?a-z]|\{\s*\"|\[\s*\{)", block, re.IGNORECASE):
        raise InputError(f"{source}: this is HTML, XML or JSON, not a table. Save it as CSV or xlsx.")
    separator = _given_separator(options.separator)
    if hint := re.match(r'"?sep=(.)"?.*', block, re.IGNORECASE):
        separator, block = separator or _given_separator(hint[1]), block[hint.end() :]
    separator = separator or _separator(block, expected)

    rows = _rows(block, separator, 1, source)
    layout = find_layout(rows, expected, options.header_line, source)
    mark = DecimalMark.from_option(options.decimal)
    mark.comma_separated = separator == ","
    store = TableStore(source, layout, mark, labels)
    _add_rows(store, rows[layout.first_data_row :], block, is_last)
    if not is_last:
        store.expect_many_rows()
    line = 1 + block.count("\n")
    for block, is_last in blocks:
        if is_last or not _add_regular_block(store, block, separator, line):
            _add_rows(store, _rows(block, separator, line, source), block, is_last)
        line += block.count("\n")
    return store


def _add_rows(store: TableStore, rows: list[Row], block: str, is_last: bool) -> None:
    named = max((index + 1 for index, heading in enumerate(store.layout.headings) if heading.text), default=0)
    if is_last and len(rows) > 1 and not block.endswith("\n") and len(rows[-1][1]) < min(named, len(rows[-2][1])):
        store.leave_out(rows.pop()[0], "the file ends in the middle of it")
    kept = store.data_rows(rows, is_last)
    short = {line for line, cells in rows if len(cells) < named}
    if first := next((line for line, _ in kept if line in short), None):
        store.notes.append(f"Line {first} has fewer cells than the header; the last ones were taken to be empty.")
    store.add_rows(kept)


def _add_regular_block(store: TableStore, block: str, separator: str, line: int) -> bool:
    from hensoc.tables.arrow import may_hold_other_rows, split_block

    # Arrow knows no padding before a quote or between cells.
    if separator == " " or ('"' in block and f'{separator} "' in block):
        return False
    columns = split_block(block, separator, len(store.columns))
    if columns is None or may_hold_other_rows(columns, store.layout.header):
        return False
    store.add_arrow(columns, np.arange(line, line + len(columns[0])))
    return True


def _blocks(text: io.TextIOWrapper, source: str) -> Iterator[tuple[str, bool]]:
    """Runs of whole rows, and whether each is the last. The last is short, since it is read row by row."""

    def read(size: int) -> str:
        block = text.read(size)
        rest = text.readline(MAX_LINE)
        if len(rest) == MAX_LINE:
            raise InputError(f"{source}: a line is longer than the limit of {MAX_LINE:,} characters.")
        block += rest
        if '"' in block and block.count('"') % 2:  # the block may end inside a quoted cell
            for more in islice(iter(lambda: text.readline(MAX_LINE), ""), 50):
                block += more
                if more.count('"') % 2:
                    break
        return block

    block, following = read(FIRST_BLOCK), read(BLOCK)
    if len(following) < FIRST_BLOCK // 16:
        block, following = block + following, ""
    is_first = True
    while following:
        after = read(BLOCK)
        if not is_first and len(following) < FIRST_BLOCK // 16:
            block += following
            break
        yield block, False
        block, following, is_first = following, after, False
    cut = block.rfind("\n", 0, max(len(block) - FIRST_BLOCK // 16, 0)) + 1
    if not is_first and cut and block.count('"', 0, cut) % 2 == 0:
        yield block[:cut], False
        block = block[cut:]
    yield block, True


def _reader(block: str, separator: str) -> Iterator[list[str]]:
    lines = io.StringIO(block)
    padded = (line.strip(" \n") + "\n" for line in lines) if separator == " " else lines
    return csv.reader(padded, delimiter=separator, skipinitialspace=True)


def _rows(block: str, separator: str, first_line: int, source: str) -> list[Row]:
    """The rows that are not empty, with the line on which each starts."""
    rows: list[Row] = []
    line, has_quotes = first_line, '"' in block
    try:
        for cells in _reader(block.rstrip("\x1a"), separator):
            inner = [cell for cell in cells if "\n" in cell] if has_quotes else []
            if any(cell.count(separator) >= max(len(cells) - 1, 1) for cell in inner):
                raise csv.Error
            if not all(map(is_blank, cells)):
                rows.append((line, cells))
            line += 1 + sum(cell.count("\n") for cell in inner)
    except csv.Error as error:
        raise InputError(f'{source}, line {line}: a quote (") is not closed, or a cell is far too long.') from error
    return rows


def _given_separator(option: str | None) -> str | None:
    separator = None if option is None else _SEPARATORS.get(option.casefold(), option.replace("\\t", "\t"))
    if separator is not None and (len(separator) != 1 or separator in '"\r\n\0' or separator.isalnum()):
        raise InputError(f"The separator is {', '.join(_SEPARATORS)} or one such character, not {option!r}.")
    return separator


def _separator(block: str, expected: Collection[str]) -> str:
    """The separator that lays bare the most expected names, and then the one that gives the most even rows."""

    def merit(separator: str) -> tuple[int, float]:
        try:
            rows = [row for row in islice(_reader(block, separator), HEADER_SEARCH_ROWS) if any(row)]
        except csv.Error:
            return -1, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        even = widths.most_common(1)[0][1] / len(rows) if widths else 0
        names = max((known_names(row, expected) for row in rows[:50]), default=0)
        # Titles and times have spaces too, so a space must do clearly better.
        return (names - 1, even - 0.5) if separator == " " else (names, even)

    top = block.strip().partition("\n")[0]
    if known_names([top], expected) and not any(separator in top for separator in "\t;,|") and merit(",")[0] == 1:
        return "\t"  # a single column, in which a comma is a decimal mark
    return max((separator for separator in _SEPARATORS.values() if separator in block), key=merit, default="\t")


def _encoding(file: BinaryIO, source: str, expected: Collection[str], notes: list[str]) -> str:
    if marked := unicode_encoding(file.read(400)):
        return marked
    file.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    while chunk := file.read(BLOCK):
        try:
            decoder.decode(chunk)
        except UnicodeDecodeError:
            if b"\0" in chunk:
                return "latin-1"  # not text at all, which is said once it is read
            lines = (line[:20_000] for line in chunk.splitlines() if not line.isascii())
            return _code_page(b"\n".join(islice(lines, 100)), source, expected, notes)
    return "utf-8"


def _code_page(sample: bytes, source: str, expected: Collection[str], notes: list[str]) -> str:
    """A legacy encoding: the one that spells the expected names or degree signs, else Windows' Western one."""
    telling = [name for name in expected if not name.isascii()] + ["°c", "°f"]
    scores = {}
    for code_page in _CODE_PAGES:
        try:
            text = fold(sample.decode(code_page))
        except UnicodeDecodeError:
            continue
        scores[code_page] = sum(name in text for name in telling)
    best = max(scores, key=scores.__getitem__)
    western = sample.decode("cp1252", "replace")
    # Western words have few accented letters in a row, and no symbols between their letters.
    odd = re.search(r"\w*(?:[^\0-\x7f\s]{3,}|\ufffd|[a-z][¡-¬®-±³¶-¹»-¿‚-…†-‡ˆ‰‹›ŠŒŽŸ][a-z])\w*", western)
    # A degree sign is the same in many code pages, so it does not choose between them.
    rivals = {sample.decode(page) for page, score in scores.items() if score == scores[best]}
    if odd and (best == "cp1252" or not scores[best] or len(rivals) > 1):
        from charset_normalizer import from_bytes

        guess = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
        raise InputError(
            f"{source}: the text is not UTF-8, and in Windows' Western encoding it reads {quoted(odd[0])}. "
            f"Give its encoding, such as --encoding {guess.encoding if guess else 'cp1250'}."
        )
    notes.append(f"The text is not UTF-8 and was read as {best}; --encoding sets another.")
    return best
