"""The server's worker processes: heavy work and foreign code stay out of the process that answers control calls."""

import traceback
from collections.abc import Callable
from typing import NoReturn

from hensoc.processes import START_SECONDS, ChildCrashed, ChildLost, ChildProcess, Parent, leave
from hensoc.processes import Header as Header
from hensoc.processes import Priority as Priority
from hensoc.services import logs
from hensoc.services.refusals import Refusal, as_refusal

Progress = Callable[[str], None]

# On a busy machine an idle worker gets a small share of the time, so its start may take that much longer.
_IDLE_START_SECONDS = 6 * START_SECONDS


class Child(ChildProcess):
    """A worker that answers one request at a time, and whose faults become refusals."""

    def __init__(self, module: str, priority: Priority) -> None:
        super().__init__(
            module,
            priority=priority,
            start_seconds=_IDLE_START_SECONDS if priority == "idle" else START_SECONDS,
            on_output=lambda pid, text: logs.info("worker_output", pid=pid, text=text),
        )

    def ask(self, header: Header, payload: bytes = b"", progress: Progress | None = None) -> tuple[Header, bytes]:
        self.send(header, payload)
        try:
            while "progress" in (answer := self.receive()).header:
                if progress:
                    progress(answer.header["progress"])
        except ChildLost as lost:
            # What a worker printed is for the server's log, not for its callers.
            how = f"ended without an answer (exit code {lost.exit_code})" if isinstance(lost, ChildCrashed) else lost
            raise Refusal("WORKER_LOST", f"The worker process {how}.") from lost
        if "refusal" in answer.header:
            raise Refusal(*answer.header["refusal"])
        return answer


def serve_parent(answer: Callable[[Header, bytes, Progress], tuple[Header, bytes]]) -> NoReturn:
    """The worker's end: answer the parent's requests until it goes away."""
    parent = Parent()
    parent.ready()
    for header, payload in parent.requests():
        try:
            reply = answer(header, payload, lambda text: parent.send({"progress": text}))
        except Exception as error:
            refusal = as_refusal(error)
            if refusal.reason == "INTERNAL":
                traceback.print_exc()
            reply = {"refusal": [refusal.reason, refusal.message, refusal.field]}, b""
        parent.send(*reply)
    leave()
