"""The store's folder and its SQLite database."""

import os
import sqlite3
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from hensoc.errors import InputError
from hensoc.services import limits
from hensoc.services.refusals import Refusal, as_refusal

_FORMAT_1 = """
CREATE TABLE versions (
    model TEXT NOT NULL, version INTEGER NOT NULL, sha256 TEXT NOT NULL,
    creator TEXT NOT NULL, created REAL NOT NULL, campaign TEXT NOT NULL,
    PRIMARY KEY (model, version), UNIQUE (model, sha256));
-- A stack for each model: its last row is the active version, or 0 for none. A roll-back removes that row.
CREATE TABLE activations (number INTEGER PRIMARY KEY, model TEXT NOT NULL, version INTEGER NOT NULL);
CREATE TABLE changes (
    number INTEGER PRIMARY KEY, time REAL NOT NULL, actor TEXT NOT NULL, action TEXT NOT NULL,
    model TEXT NOT NULL, version INTEGER NOT NULL, previous INTEGER NOT NULL, comment TEXT NOT NULL);
-- The version that the command line last brought for each model.
CREATE TABLE given (model TEXT PRIMARY KEY, version INTEGER NOT NULL);
CREATE TABLE campaigns (
    number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, model TEXT NOT NULL, state TEXT NOT NULL,
    message TEXT NOT NULL, creator TEXT NOT NULL, created REAL NOT NULL, ended REAL, attempts INTEGER NOT NULL,
    request TEXT NOT NULL, result TEXT NOT NULL, version INTEGER NOT NULL);
"""
_FORMAT_2 = """
-- How far the loop of each plant is trusted, as JSON.
CREATE TABLE plants (model TEXT NOT NULL, plant TEXT NOT NULL, trust TEXT NOT NULL, PRIMARY KEY (model, plant));
"""
# A new store takes the same steps as an old one.
_MIGRATIONS = (_FORMAT_1, _FORMAT_2)
FORMAT = len(_MIGRATIONS)

_TABLES = ("versions", "activations", "changes", "given", "campaigns", "plants")
_LOST_VERSIONS = """
SELECT model FROM (SELECT model, version FROM activations UNION SELECT model, version FROM changes)
WHERE version > 0 AND (model, version) NOT IN (SELECT model, version FROM versions)
"""
# A server that has just been killed may take a moment to let go.
_LOCK_SECONDS = 2


class Database:
    """One connection, shared by the server's threads. Only one server at a time can open a folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self._lock = threading.RLock()
        self._connections: list[sqlite3.Connection] = []
        self._held_folder: int | None = None
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._hold_folder()
            # SQLite's lock works on every platform, and ends with the process that holds it.
            self._connect("lock", timeout=_LOCK_SECONDS).executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE;")
            self._connection = self._connect("store.sqlite", timeout=10)
            self._prepare()
        except (OSError, sqlite3.Error, InputError) as error:
            self.close()
            if isinstance(error, BlockingIOError) or getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise InputError(
                    f"{folder}: another server uses this store. Stop it, or give another --store."
                ) from None
            raise InputError(f"{folder}: the store cannot be opened. {as_refusal(error).message}") from error

    def _hold_folder(self) -> None:
        """A lock on a file ends when someone removes the file, so the folder itself is locked too."""
        if sys.platform == "win32":
            return  # an open file cannot be removed there
        import fcntl

        self._held_folder = os.open(self.folder, os.O_RDONLY)
        deadline = time.monotonic() + _LOCK_SECONDS
        while True:
            try:
                return fcntl.flock(self._held_folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.05)
            except OSError:
                return  # some network file systems lock only files

    def _connect(self, name: str, timeout: float) -> sqlite3.Connection:
        connection = sqlite3.connect(self.folder / name, timeout, isolation_level=None, check_same_thread=False)
        self._connections.append(connection)
        return connection

    def _prepare(self) -> None:
        self._connection.row_factory = sqlite3.Row
        # A rollback journal, unlike a write-ahead log, can be read on a full disk. EXTRA makes it survive power loss.
        self._connection.execute("PRAGMA synchronous = EXTRA")
        found = self._connection.execute("PRAGMA user_version").fetchone()[0]
        if found > FORMAT:
            raise InputError(f"It has format {found}, and this hensoc reads format {FORMAT}. Upgrade hensoc.")
        if found <= 0 and (any(self.folder.glob("models/*.json")) or any(self.folder.glob("campaigns/*"))):
            raise InputError(
                "store.sqlite is empty or missing, but the folder holds models or campaigns. Restore it from a backup, "
                "or give another --store and add the files in models/ again."
            )
        if (verdict := self.run("PRAGMA integrity_check(1)")[0][0]) != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))
        if found < FORMAT:
            steps = "".join(_MIGRATIONS[max(found, 0) :])
            self._connection.executescript(f"BEGIN; {steps} PRAGMA user_version = {FORMAT}; COMMIT;")
        self._check_content()

    def _check_content(self) -> None:
        tables = {row[0] for row in self.run("SELECT name FROM sqlite_master WHERE type = 'table'")}
        if lacking := [name for name in _TABLES if name not in tables]:
            raise sqlite3.DatabaseError(f"it lacks the table '{lacking[0]}'")
        gaps = "SELECT model FROM versions GROUP BY model HAVING count(*) != max(version)"
        if lost := self.run(_LOST_VERSIONS) or self.run(gaps):
            raise sqlite3.DatabaseError(f"a version of model '{lost[0][0]}' is missing from it")

    @property
    def lock(self) -> AbstractContextManager[bool]:
        """Keeps other threads out between two statements."""
        return self._lock

    def run(self, statement: str, *values: Any) -> list[sqlite3.Row]:
        with self._lock:
            return self._connection.execute(statement, values).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing, and on disk when the outermost block ends."""
        with self._lock:
            if self._connection.in_transaction:
                yield
                return
            self._connection.execute("BEGIN IMMEDIATE")
            try:
                yield
                self._connection.execute("COMMIT")
            finally:
                self._connection.rollback()

    def page(self, table: str, columns: str, model: str, size: int, token: str) -> tuple[list[sqlite3.Row], str]:
        """A table's rows, newest first, and the token of the next page. `table` and `columns` are never a user's."""
        if token and not (token.isascii() and token.isdigit() and len(token) < 18):
            raise Refusal("INVALID_INPUT", "This is not a page token that the server gave.", "page_token")
        size = min(size or 100, limits.PAGE_SIZE)
        rows = self.run(
            f"SELECT {columns} FROM {table} WHERE ? IN ('', model) AND number < ? ORDER BY number DESC LIMIT ?",
            model,
            int(token or 2**62),
            size + 1,
        )
        return rows[:size], str(rows[size - 1]["number"]) if len(rows) > size else ""

    def close(self) -> None:
        with self._lock:
            while self._connections:
                self._connections.pop().close()
            if self._held_folder is not None:
                os.close(self._held_folder)
                self._held_folder = None
