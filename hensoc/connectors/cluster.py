"""Solving points on a Dask cluster. Each Dask thread supervises a worker process of its own."""

import contextlib
import importlib
import logging
import queue
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hensoc.case.loading import case_data, case_from_data
from hensoc.case.schema import Case
from hensoc.connectors.base import Description
from hensoc.connectors.cluster_watch import ClusterWatch
from hensoc.connectors.plugins import module_beside
from hensoc.connectors.pointwise import Outcome, Point, explain
from hensoc.connectors.pool import Arrivals
from hensoc.connectors.simulator_settings import simulator_file, simulator_table
from hensoc.connectors.worker import Worker
from hensoc.errors import InputError, missing_extra
from hensoc.processes import START_SECONDS

CONNECT_SECONDS = 30
_POLL_SECONDS = 2.0
_FETCH_SECONDS = 10.0
# A client that was killed cannot say that it has finished.
_IDLE_SECONDS = 600.0


@dataclass(frozen=True)
class _Job:
    """All that a machine without the case's folder needs to open the simulator."""

    key: str
    case: dict[str, Any]
    source: str
    files: dict[str, bytes]
    allow_scripts: bool


class ClusterPool:
    def __init__(self, case: Case, allow_scripts: bool, address: str, tell: Callable[[str], None]) -> None:
        try:
            self._dask = importlib.import_module("distributed")
        except ImportError as error:
            raise missing_extra("cluster", "--scheduler") from error
        job = _pack(case, allow_scripts)
        self._address, self._key = address, job.key
        try:
            self._client = self._dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address}: {explain(error)}") from error
        try:
            with self._reporting():
                # A worker may start a process twice for a point, and try the point in each.
                longest = 2 * (START_SECONDS + simulator_table(case).timeout)
                self._watch = ClusterWatch(self._client, address, longest, tell)
                while not self._watch.is_fit():
                    time.sleep(_POLL_SECONDS)
                # A task's result, unlike scattered data, is made again when the machine that held it is lost.
                self._job = self._client.submit(_hold, job, pure=False)
                ((_, described),) = self._results([self._client.submit(_describe, self._job, pure=False)])
                if isinstance(described, Outcome):
                    raise InputError(f"Every Dask worker at {address} that tried to open the simulator died.")
                self.description: Description = described
        except BaseException:
            self.close()
            raise

    def solve(self, points: Sequence[Point]) -> Arrivals:
        with self._reporting():
            futures = self._client.map(_solve, points, job=self._job, expected=self.description, pure=False)
            try:
                yield from self._results(futures)
            finally:
                for future in futures:
                    future.release()

    def _results(self, futures: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Each future's index and result, as they come. No wait is longer than a poll, so the watch has its turn."""
        done, left = queue.SimpleQueue[int](), len(futures)
        for index, future in enumerate(futures):
            future.add_done_callback(lambda _, index=index: done.put(index))
        self._watch.progressed()
        while left:
            try:
                index = done.get(timeout=_POLL_SECONDS)
                result = futures[index].result(timeout=_FETCH_SECONDS)
            except self._dask.KilledWorker:
                result = Outcome({}, "every Dask worker that tried this point died.")
            except (queue.Empty, TimeoutError) as silence:
                if isinstance(silence, TimeoutError):  # the worker that held the result has gone
                    done.put(index)
                self._watch.is_fit()
                continue
            left -= 1
            self._watch.progressed()
            yield index, result

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # Dask raises many kinds, and passes on its workers'
            raise InputError(
                f"The Dask cluster at {self._address} failed ({explain(error)}). Check that it is running, and that "
                "its workers have this version of hensoc. Points that were stored are kept."
            ) from error

    def close(self) -> None:
        async def finish() -> None:
            await self._client.run(_finish, self._key, on_error="ignore")

        if self._client.status == "running":
            with contextlib.suppress(Exception):  # the cluster may be gone, and idle processes end by themselves
                self._client.sync(finish, callback_timeout=_FETCH_SECONDS)
        # Closing while it tries to reconnect makes Dask log a traceback of no interest.
        log = logging.getLogger("distributed.client")
        log.disabled, before = True, log.disabled
        try:
            self._client.close()
        finally:
            log.disabled = before


def _pack(case: Case, allow_scripts: bool) -> _Job:
    data, paths = case_data(case), []
    if simulator_table(case).file:
        paths.append(simulator_file(case))
        data["simulator"]["file"] = paths[0].name
    module = module_beside(case)
    if module is not None and module.parent == case.folder:
        paths.append(module)
    return _Job(uuid.uuid4().hex, data, case.source, {path.name: path.read_bytes() for path in paths}, allow_scripts)


# What follows runs on the Dask workers.


class _Seat:
    """A worker process with its own copy of the job's files."""

    def __init__(self, job: _Job, expected: Description | None) -> None:
        self.key = job.key
        self._folder = tempfile.TemporaryDirectory(prefix="hensoc-", ignore_cleanup_errors=True)
        folder = Path(self._folder.name)
        for name, content in job.files.items():
            (folder / name).write_bytes(content)
        self.worker = Worker(case_from_data(job.case, job.source, folder), job.allow_scripts, expected)

    def close(self) -> None:
        self.worker.close()
        self._folder.cleanup()


_idle: dict[_Seat, threading.Timer] = {}
_guard = threading.Lock()


@contextlib.contextmanager
def _worker_for(job: _Job, expected: Description | None) -> Iterator[Worker]:
    with _guard:
        seat = next((seat for seat in _idle if seat.key == job.key), None)
        if seat is not None:
            _idle.pop(seat).cancel()
    seat = seat or _Seat(job, expected)
    try:
        yield seat.worker
    finally:
        timer = threading.Timer(_IDLE_SECONDS, _finish, [job.key])
        timer.daemon = True
        with _guard:
            _idle[seat] = timer
        timer.start()


def _hold(job: _Job) -> _Job:
    return job


def _describe(job: _Job) -> Description:
    with _worker_for(job, None) as worker:
        return worker.start()


def _solve(point: Point, job: _Job, expected: Description) -> Outcome:
    with _worker_for(job, expected) as worker:
        return worker.solve(point)


def _finish(key: str) -> None:
    with _guard:
        timers = {seat: _idle.pop(seat) for seat in list(_idle) if seat.key == key}
    for seat, timer in timers.items():
        timer.cancel()
        seat.close()
