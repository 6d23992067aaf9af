"""One supervised simulator process. It speaks JSON, a line at a time, with worker_main."""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping
from typing import IO, Any

from pydantic import TypeAdapter, ValidationError

from hensoc.case.loading import case_data
from hensoc.case.schema import Case
from hensoc.connectors.base import Description
from hensoc.connectors.pointwise import Outcome, Point
from hensoc.errors import InputError

# Simulators leak, so a process is retired after this many points.
POINTS_PER_PROCESS = 2000
LEAST_START_SECONDS = 300.0


class _Lost(Exception):
    """The process hung or died."""


class _Crashed(_Lost):
    """The process died."""


class Worker:
    """Solves points one at a time in a child process, and replaces that process when it hangs, dies or grows old."""

    def __init__(self, case: Case, allow_scripts: bool, description: Description | None = None) -> None:
        assert case.simulator is not None
        folder = None if case.folder is None else str(case.folder)
        self._opening = {"case": case_data(case), "source": case.source, "folder": folder, "scripts": allow_scripts}
        self._timeout = case.simulator.timeout
        self._description = description
        self._process: _Process | None = None
        self._solved = 0
        self._closed = False
        self._guard = threading.Lock()

    def start(self) -> Description:
        """Have a process ready. A simulator that cannot start is an error, and not a failed point."""
        if self._process is None or not self._process.alive or self._solved >= POINTS_PER_PROCESS:
            self._retire()
            try:
                self._open()
            except InputError:
                self._retire()
                raise
        assert self._description is not None
        return self._description

    def _open(self) -> None:
        with self._guard:
            if self._closed:
                raise InputError("The simulator has been closed.")
            process = self._process = _Process()
        self._solved = 0
        try:
            greeting = process.ask(self._opening, max(self._timeout, LEAST_START_SECONDS))
        except _Lost as lost:
            raise InputError(f"The simulator did not start: it {lost}.") from None
        if "error" in greeting:
            raise InputError(greeting["error"])
        try:
            # A round trip to a process for each point is slow, whatever the simulator says of itself.
            description = TypeAdapter(Description).validate_python(greeting["description"] | {"expensive": True})
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"]))
            raise InputError(f"The simulator's description is faulty at {place}: {first['msg']}.") from None
        self._description = self._description or description
        if description.simulator_hash != self._description.simulator_hash:
            raise InputError("The simulator's file or code changed during the run. Run again to use the new one.")

    def solve(self, point: Point, *, second_try: bool = False) -> Outcome:
        """A crash may come from an earlier point, a leak or a signal, so a fresh process tries once more."""
        self.start()
        process = self._process
        self._solved += 1
        try:
            if process is None:
                raise _Lost
            reply = process.ask({"point": point}, self._timeout)
        except _Lost as lost:
            self._retire()
            if self._closed:
                raise InputError("The simulator has been closed.") from None
            if isinstance(lost, _Crashed) and not second_try:
                return self.solve(point, second_try=True)
            return Outcome({}, f"the simulator {lost}.")
        return Outcome(reply["values"], reply["failure"])

    def close(self) -> None:
        """End the process for good. Another thread may call this to interrupt a solve."""
        with self._guard:
            self._closed = True
        self._retire()

    def _retire(self) -> None:
        with self._guard:
            process, self._process = self._process, None
        if process is not None:
            process.end()


class _Process:
    def __init__(self) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        # One thread each, since the workers are the parallelism.
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", "hensoc.connectors.worker_main"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=threads | os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            # Ctrl-C must not reach it, or the interruption would be stored as a failed point.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._busy = False
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=(self._child.stdout,), daemon=True).start()

    @property
    def alive(self) -> bool:
        return self._child.poll() is None

    def _listen(self, replies: IO[bytes]) -> None:
        with replies:
            for line in replies:
                self._lines.put(line)
        self._lines.put(b"")

    def ask(self, request: Mapping[str, Any], seconds: float) -> dict[str, Any]:
        assert self._child.stdin is not None
        self._busy = True
        with contextlib.suppress(OSError, ValueError):  # A process that is gone shows as the end of its replies.
            self._log.seek(0)
            self._log.truncate()
            self._child.stdin.write(json.dumps({**request, "seconds": seconds}).encode() + b"\n")
            self._child.stdin.flush()
        try:
            line = self._lines.get(timeout=seconds)
        except queue.Empty:
            raise _Lost(f"gave no answer within {seconds:g} s") from None
        if not line.endswith(b"\n"):
            raise _Crashed(f"crashed{self._last_words()}")
        self._busy = False
        return json.loads(line)

    def _last_words(self) -> str:
        with contextlib.suppress(subprocess.TimeoutExpired, OSError, ValueError):
            code = self._child.wait(5)
            self._log.seek(max(0, self._log.seek(0, os.SEEK_END) - 300))
            last = self._log.read().decode(errors="replace").strip().splitlines()[-1:]
            return f" ({'; '.join([f'exit code {code}', *last])})"
        return ""

    def end(self) -> None:
        """An idle process gets a moment to close its simulator. Then it goes, with whatever it started."""
        assert self._child.stdin is not None
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            self._child.stdin.close()
            if not self._busy:
                self._child.wait(5)
        if sys.platform != "win32":
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._child.pid, signal.SIGKILL)
        elif self.alive:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(self._child.pid)], capture_output=True, check=False)
        self._child.wait()
        self._log.close()
