"""One supervised simulator process, which runs worker_main."""

import os
import sys
import tempfile
import threading

from pydantic import TypeAdapter, ValidationError

from hensoc.case.loading import case_data
from hensoc.case.schema import Case
from hensoc.case.simulator_table import FMU
from hensoc.connectors.base import Description
from hensoc.connectors.pointwise import Outcome, Point
from hensoc.connectors.simulator_settings import SCRATCH_SETTING
from hensoc.errors import InputError
from hensoc.processes import START_SECONDS, ChildCrashed, ChildLost, ChildProcess, Header

# Simulators leak, so a process is retired after this many points.
POINTS_PER_PROCESS = 2000
_CLOSING_SECONDS = 5.0  # for an idle process to close its simulator


class Worker:
    """Solves points one at a time in a child process, and replaces that process when it hangs, dies or grows old."""

    def __init__(self, case: Case, allow_scripts: bool, description: Description | None = None) -> None:
        assert case.simulator is not None
        folder = None if case.folder is None else str(case.folder)
        self._opening = {"case": case_data(case), "source": case.source, "folder": folder, "scripts": allow_scripts}
        self._timeout = case.simulator.timeout
        self._unpacks = case.simulator.connector == FMU
        self._description = description
        self._process: ChildProcess | None = None
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._solved = 0
        self._closed = self._busy = False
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
            # A plug-in must be found wherever this process would find it.
            environment = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
            if self._unpacks:
                self._scratch = tempfile.TemporaryDirectory(prefix="hensoc-", ignore_cleanup_errors=True)
                environment[SCRATCH_SETTING] = self._scratch.name
            self._process = ChildProcess("hensoc.connectors.worker_main", environment=environment)
        self._solved = 0
        try:
            greeting = self._ask(self._opening, max(self._timeout, START_SECONDS))
        except ChildLost as lost:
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
        self._solved += 1
        try:
            reply = self._ask({"point": point}, self._timeout)
        except ChildLost as lost:
            self._retire()
            if self._closed:
                raise InputError("The simulator has been closed.") from None
            if isinstance(lost, ChildCrashed) and not second_try:
                return self.solve(point, second_try=True)
            return Outcome({}, f"the simulator {lost}.")
        return Outcome(reply["values"], reply["failure"])

    def _ask(self, request: Header, seconds: float) -> Header:
        if (process := self._process) is None:
            raise ChildLost("was closed")
        self._busy = True
        process.send(request | {"seconds": seconds})
        reply = process.receive(seconds).header
        self._busy = False
        return reply

    def close(self) -> None:
        """End the process for good. Another thread may call this to interrupt a solve."""
        with self._guard:
            self._closed = True
        self._retire()

    def _retire(self) -> None:
        with self._guard:
            process, self._process = self._process, None
            scratch, self._scratch = self._scratch, None
        if process is not None:
            process.close(0.0 if self._busy else _CLOSING_SECONDS)
        if scratch is not None:
            scratch.cleanup()
