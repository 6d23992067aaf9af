"""Bounded reads and atomic writes."""

import codecs
import errno
import os
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from pathlib import Path

from hensoc.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it goes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# A virus scanner or a reader holds a file for a moment. These are the pauses, in seconds, before it counts as held.
_PAUSES = (0.05, 0.2, 0.5)
_HELD = "it is open in another program, such as a spreadsheet, or is protected"
_set_aside: ContextVar[dict[Path, Path] | None] = ContextVar("set_aside", default=None)


def read_bytes(path: Path, limit: int) -> bytes:
    """A file's content; refused when it holds more than `limit` bytes."""
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            content = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        held = isinstance(error, PermissionError) and os.name == "nt" and os.path.isfile(path)
        raise InputError(f"{path}: cannot be read: {_HELD if held else error.strerror or error}.") from error
    if too_large or len(content) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit / 2**20:g} MiB.")
    return content


def unicode_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's zero bytes, give away."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_text(path: Path, limit: int) -> str:
    """A Unicode file as text with plain line ends. Other bytes are read as Windows-1252, as Notepad saves them."""
    content = read_bytes(path, limit)
    encoding = unicode_encoding(content)
    for candidate in (encoding,) if encoding else ("utf-8", "cp1252"):
        try:
            return content.decode(candidate).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
    raise InputError(f"{path}, line {line}: this is not text in a known encoding. Save the file as UTF-8.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only once it is completely on disk."""
    scratch = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        _put_in_place(scratch, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _put_in_place(scratch: Path, path: Path) -> None:
    """Windows cannot replace a file that is open. Then the new content is kept beside it."""
    aside = _set_aside.get()
    for pause in (*_PAUSES, 0.0):
        try:
            scratch.replace(path)
        except PermissionError:
            if not path.is_file():
                raise
            time.sleep(pause)
        else:
            if aside and path in aside:
                aside.pop(path).unlink(missing_ok=True)
            return
    names = (path.with_stem(f"{path.stem}-new{number if number > 1 else ''}") for number in count(1))
    spare = (aside or {}).get(path) or next(name for name in names if not name.exists())
    scratch.replace(spare)
    if aside is None:
        raise PermissionError(errno.EACCES, f"{_HELD}. The new result is in {spare}")
    aside[path] = spare


@contextmanager
def finishing_despite_open_files() -> Iterator[None]:
    """In this block a file that is held open stops nothing. All such files are reported at its end."""
    token = _set_aside.set(aside := dict[Path, Path]())
    try:
        yield
    finally:
        _set_aside.reset(token)
        if aside:
            lines = [f"{path} was not replaced: {_HELD}. The new result is in {new}." for path, new in aside.items()]
            other = sys.exception()
            raise InputError("\n".join([str(other), *lines] if isinstance(other, InputError | OSError) else lines))


def write_atomic(path: Path, content: str | bytes) -> None:
    """Write a whole file, or leave the old one as it was."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)
