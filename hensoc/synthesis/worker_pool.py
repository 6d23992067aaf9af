"""The parent's side of the worker processes. They can be stopped at any moment, which solvers and compilers cannot."""

import queue
from collections.abc import Collection, Iterable
from typing import Any

from hensoc.processes import ONE_THREAD, ChildLost, ChildProcess, Inbox
from hensoc.synthesis.problem import SynthesisProblem
from hensoc.synthesis.task import Message

Worker = ChildProcess


class WorkerPool:
    def __init__(self, problem: SynthesisProblem) -> None:
        self._problem = problem.as_json()
        self._inbox = Inbox()
        self._owed: dict[Worker, int] = {}

    @property
    def workers(self) -> set[Worker]:
        return set(self._owed)

    @property
    def busy(self) -> set[Worker]:
        """Those that have yet to answer a task."""
        return {worker for worker, tasks in self._owed.items() if tasks > 0}

    def hire(self, interpreted: bool = False) -> Worker:
        """A new worker. An interpreted one runs the kernel as plain Python: slowly, but without compiling it first."""
        environment = ONE_THREAD | ({"NUMBA_DISABLE_JIT": "1"} if interpreted else {})
        worker = ChildProcess(f"{__package__}.worker", environment=environment, inbox=self._inbox)
        self._owed[worker] = 0
        worker.send(self._problem)
        return worker

    def ask(self, worker: Worker, method: str, **task: Any) -> None:
        self._owed[worker] += 1
        worker.send({"method": method, **task})

    def receive(self, seconds: float) -> tuple[Worker, Message] | None:
        """The next message of a worker that has not been dismissed; None if there is none in time."""
        try:
            worker, news = self._inbox.get(timeout=max(seconds, 0.0))
        except queue.Empty:
            return None
        if worker not in self._owed:
            return self.receive(0.0)
        message = {"failure": f"it {news}"} if isinstance(news, ChildLost) else news.header
        if "done" in message:
            self._owed[worker] -= 1
        elif "failure" in message:
            self._owed[worker] = 0
        return worker, message

    def interrupt(self, workers: Iterable[Worker]) -> None:
        """Ask these solvers to hand over what they have. Windows cannot, so there their last word stands."""
        for worker in self.busy.intersection(workers):
            worker.interrupt()

    def release(self, workers: Iterable[Worker]) -> None:
        """Hang up on these workers. Each ends at once, or when it has loaded its kernel."""
        for worker in workers:
            worker.hang_up()
            del self._owed[worker]

    def dismiss(self, workers: Collection[Worker]) -> None:
        for worker in workers:
            worker.close()
        self.release(workers)
