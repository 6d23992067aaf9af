"""Where points are solved: in this process, or in supervised processes on this machine."""

import queue
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Protocol

import numpy as np

from hensoc.case.schema import Case
from hensoc.connectors.base import Connector, Description
from hensoc.connectors.pointwise import Outcome, Point, outcomes_of
from hensoc.connectors.worker import Worker

Arrivals = Generator[tuple[int, Outcome], None, None]

# Few enough that an interruption loses little, and enough to keep a remote host's workers busy.
_POINTS_PER_CALL = 16


class Pool(Protocol):
    description: Description

    def solve(self, points: Sequence[Point]) -> Arrivals:
        """Each point's index and outcome, as soon as it is there. The points all name the same inputs."""

    def close(self) -> None: ...


class InProcessPool:
    """A connector that is called directly."""

    def __init__(self, connector: Connector) -> None:
        self._connector, self.description = connector, connector.description

    def solve(self, points: Sequence[Point]) -> Arrivals:
        for start in range(0, len(points), _POINTS_PER_CALL):
            some = points[start : start + _POINTS_PER_CALL]
            batch = self._connector.evaluate({name: np.array([point[name] for point in some]) for name in some[0]})
            yield from enumerate(outcomes_of(batch), start)

    def close(self) -> None:
        self._connector.close()


class LocalPool:
    """Worker processes on this machine. Beyond the first, each starts when there is work for it."""

    def __init__(self, case: Case, allow_scripts: bool, size: int) -> None:
        first = Worker(case, allow_scripts)
        try:
            self.description = first.start()
        except BaseException:
            first.close()
            raise
        self._workers = [*(Worker(case, allow_scripts, self.description) for _ in range(size - 1)), first]
        self._idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = ThreadPoolExecutor(size, thread_name_prefix="simulator")

    def solve(self, points: Sequence[Point]) -> Arrivals:
        waiting, futures = enumerate(points), dict[Future[Outcome], int]()
        try:
            while True:
                # Workers stay busy, but never get far ahead of what has been stored.
                for index, point in islice(waiting, 2 * len(self._workers) - len(futures)):
                    futures[self._threads.submit(self._solve, point)] = index
                if not futures:
                    return
                for future in wait(futures, return_when=FIRST_COMPLETED).done:
                    yield futures.pop(future), future.result()
        finally:
            for future in futures:
                future.cancel()

    def _solve(self, point: Point) -> Outcome:
        worker = self._idle.get()
        try:
            return worker.solve(point)
        finally:
            self._idle.put(worker)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.close()
        self._threads.shutdown()
