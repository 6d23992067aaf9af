"""Takes entries from control calls without ever making them wait, and writes them later."""

import sqlite3
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from hensoc.errors import InputError
from hensoc.services import limits, logs
from hensoc.services.metrics import Metrics
from hensoc.services.record.entries import Call, Event
from hensoc.services.record.file import FILE_NAME, RecordFile
from hensoc.services.record.reader import Record
from hensoc.services.refusals import Refusal
from hensoc.services.settings import Retention

# Enough to keep up with any caller, and few enough that a lowered limit does not hold up the writing.
_TRIMS_AT_ONCE = 50


class Recorder:
    def __init__(self, folder: Path, retention: Retention, metrics: Metrics) -> None:
        self.fault = ""
        """Why the record is not being written."""
        self.notice = ""
        """What became of a damaged record."""
        self._path, self._retention, self._lost = folder / FILE_NAME, retention, metrics.unrecorded
        self._waiting: deque[Call | Event] = deque()
        self._unwritten: list[Call | Event] = []
        self._file: RecordFile | None = None
        self._writing = threading.Lock()
        self._closed = False
        metrics.record_failing.set_function(lambda: bool(self.fault))
        self.flush()

    def add(self, entry: Call | Event) -> None:
        if not self._retention.days:
            return
        if len(self._waiting) < limits.UNWRITTEN_ENTRIES:
            self._waiting.append(entry)
        else:
            self._lost.inc()

    def flush(self) -> None:
        """Write what waits, and delete what is past the retention. A failure is noted, and tried again next time."""
        with self._writing:
            if self._closed or not self._retention.days:
                return
            try:
                self._write()
            except (OSError, sqlite3.Error, InputError) as error:
                self._failed(error)
            else:
                if self.fault:
                    logs.info("record_resumed")
                self.fault = ""

    def _write(self) -> None:
        file = self._file = self._file or RecordFile(self._path)
        if self._unwritten:
            file.write(self._unwritten)
        self._unwritten = [self._waiting.popleft() for _ in range(len(self._waiting))]
        if self._unwritten:
            file.write(self._unwritten)
        self._unwritten = []
        before, most_bytes = time.time() - self._retention.days * 86_400, self._retention.mebibytes * 2**20
        for _ in range(_TRIMS_AT_ONCE):
            if not file.trim(before, most_bytes):
                break

    def _failed(self, error: Exception) -> None:
        advice = "" if isinstance(error, InputError) else ". Is the disk full?"
        fault = f"{FILE_NAME} cannot be written, and control goes on without it: {error}{advice}"
        if not self.fault:
            logs.warning("record_failed", message=fault)
        self.fault = fault
        if type(error) is sqlite3.DatabaseError:
            self._set_aside(error)

    def _set_aside(self, error: Exception) -> None:
        if self._file:
            self._file.close()
        self._file = None
        kept = f"record-damaged-{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}.sqlite"
        try:
            for suffix in ("-wal", "-shm", ""):
                if (part := self._path.with_name(FILE_NAME + suffix)).exists():
                    part.rename(part.with_name(kept + suffix))
        except OSError:
            return
        self.notice = f"The record was damaged ({error}). It is kept as {kept}, and a new one was begun."
        logs.warning("record_damaged", message=self.notice)

    @contextmanager
    def reading(self) -> Iterator[Record]:
        """The record, with every instant that has been answered."""
        if not self._retention.days:
            raise Refusal("WRONG_STATE", "The server keeps no record: it was started with --record-days 0.")
        self.flush()
        if self._file is None:
            raise Refusal("STORAGE_FAILED", self.fault)
        address = f"{self._path.as_uri()}?mode=ro"
        with closing(sqlite3.connect(address, uri=True, isolation_level=None, check_same_thread=False)) as connection:
            yield Record(connection)

    def close(self) -> None:
        self.flush()
        with self._writing:
            self._closed = True
            if self._file:
                self._file.close()
