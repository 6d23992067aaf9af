"""The parent's side of the worker processes. They can be stopped at any moment, which solvers and compilers cannot."""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

from hensoc.synthesis.problem import SynthesisProblem
from hensoc.synthesis.task import Message, encode

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

Worker = subprocess.Popen[bytes]


class WorkerPool:
    def __init__(self, problem: SynthesisProblem) -> None:
        self._problem = problem.as_json()
        self._messages: queue.SimpleQueue[tuple[Worker, Message]] = queue.SimpleQueue()
        self._outboxes: dict[Worker, queue.SimpleQueue[bytes]] = {}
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
        worker = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=dict(os.environ) | _ONE_THREAD | ({"NUMBA_DISABLE_JIT": "1"} if interpreted else {}),
            process_group=0 if os.name == "posix" else None,  # Ctrl-C is for the parent to handle
        )
        self._outboxes[worker] = outbox = queue.SimpleQueue[bytes]()
        self._owed[worker] = 0
        outbox.put(encode(self._problem))
        threading.Thread(target=self._listen, args=(worker,), daemon=True).start()
        threading.Thread(target=self._speak, args=(worker, outbox), daemon=True).start()
        return worker

    def ask(self, worker: Worker, method: str, **task: Any) -> None:
        self._owed[worker] += 1
        self._outboxes[worker].put(encode({"method": method, **task}))

    def receive(self, seconds: float) -> tuple[Worker, Message] | None:
        """The next message of a worker that has not been dismissed; None if there is none in time."""
        try:
            worker, message = self._messages.get(timeout=max(seconds, 0.0))
        except queue.Empty:
            return None
        if worker not in self._outboxes:
            return self.receive(0.0)
        if "done" in message:
            self._owed[worker] -= 1
        elif "failure" in message:
            self._owed[worker] = 0
        return worker, message

    def interrupt(self, workers: Iterable[Worker]) -> None:
        """Ask these solvers to hand over what they have. Windows cannot, so there their last word stands."""
        for worker in self.busy.intersection(workers) if os.name == "posix" else ():
            worker.send_signal(signal.SIGINT)

    def release(self, workers: Iterable[Worker]) -> None:
        """Hang up on these workers. Each ends at once, or when it has loaded its kernel."""
        for worker in workers:
            self._outboxes.pop(worker).put(b"")
            del self._owed[worker]

    def dismiss(self, workers: Collection[Worker]) -> None:
        for worker in workers:
            worker.kill()
            worker.wait()
        self.release(workers)

    def _listen(self, worker: Worker) -> None:
        assert worker.stdout is not None
        with worker.stdout as lines:
            for line in lines:
                if line.endswith(b"\n"):
                    self._messages.put((worker, json.loads(line)))
        self._messages.put((worker, {"failure": f"it ended with status {worker.wait()}"}))

    @staticmethod
    def _speak(worker: Worker, outbox: "queue.SimpleQueue[bytes]") -> None:
        """Write from a thread, since a worker that is still starting would block the parent."""
        assert worker.stdin is not None
        with suppress(OSError), worker.stdin as pipe:
            for line in iter(outbox.get, b""):
                pipe.write(line)
                pipe.flush()
