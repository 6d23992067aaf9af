"""The program that a worker process runs: open the simulator once, then solve one point for each line."""

import contextlib
import dataclasses
import faulthandler
import json
import os
import queue
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from hensoc.case.loading import case_from_data
from hensoc.connectors.base import Connector
from hensoc.connectors.plugins import build_simulator
from hensoc.connectors.pointwise import Outcome, Point, explain, outcomes_of, unusable
from hensoc.errors import InputError

_GRACE_SECONDS = 5.0


class _Parent:
    """The conversation with the supervisor. If that dies, this process must not go on solving."""

    def __init__(self) -> None:
        # Simulators print and prompt, so the conversation moves off the standard streams first.
        incoming, self._outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._owed = False
        threading.Thread(target=self._listen, args=(incoming,), daemon=True).start()

    def _listen(self, incoming: IO[bytes]) -> None:
        for line in incoming:
            self._owed = True
            self._lines.put(line)
        if self._owed:
            _leave()
        self._lines.put(b"")

    def requests(self) -> Iterator[dict[str, Any]]:
        # The watchdog also ends a simulator that lets no other thread run.
        for line in iter(self._lines.get, b""):
            request = json.loads(line)
            faulthandler.dump_traceback_later(request["seconds"] + _GRACE_SECONDS, exit=True)
            yield request
            faulthandler.cancel_dump_traceback_later()
        faulthandler.dump_traceback_later(_GRACE_SECONDS, exit=True)

    def reply(self, **message: Any) -> None:
        line = json.dumps(message, default=float).encode() + b"\n"
        self._owed = False
        with contextlib.suppress(BrokenPipeError):
            self._outgoing.write(line)
            self._outgoing.flush()


def main() -> None:
    parent = _Parent()
    requests = parent.requests()
    if (opening := next(requests, None)) is None:
        return
    try:
        case = case_from_data(opening["case"], opening["source"], opening["folder"] and Path(opening["folder"]))
        connector = build_simulator(case, opening["scripts"])
    except InputError as error:
        parent.reply(error=str(error))
        return
    parent.reply(description=dataclasses.asdict(connector.description))
    with connector:
        for request in requests:
            parent.reply(**dataclasses.asdict(_solve(connector, request["point"])))


def _leave() -> None:
    """End at once, with whatever the simulator started. Unloading a .NET runtime is slow, and can hang."""
    if sys.platform != "win32" and os.getpgrp() == os.getpid():
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(0)


def _solve(connector: Connector, point: Point) -> Outcome:
    try:
        (outcome,) = outcomes_of(connector.evaluate(point))
    except Exception as error:  # a plug-in may raise anything
        return Outcome({}, explain(error))
    failure = outcome.failure or unusable(outcome.values, list(connector.description.variables))
    return Outcome({}, failure) if failure else outcome


if __name__ == "__main__":
    main()
    _leave()
