"""A worker process. It reads a problem and then tasks, and writes its messages, each as one line of JSON."""

import importlib
import json
import os
import queue
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from hensoc.synthesis.problem import SynthesisProblem
from hensoc.synthesis.task import Message, Task, encode

_LOADING = threading.Lock()
_MODULES = {"scip": "stagewise", "sequential": "sequential", "pinch": "pinch_design", "measure": "measuring"}


def main() -> None:
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints must not pass for a message

    def send(message: Message) -> None:
        channel.write(encode(message))
        channel.flush()

    requests: queue.SimpleQueue[Message] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    try:
        with np.errstate(all="ignore"):
            _serve(requests, send)
    except Exception:
        send({"failure": traceback.format_exc()})
    finally:
        os._exit(1)


def _listen(requests: "queue.SimpleQueue[Message]") -> None:
    for line in sys.stdin.buffer:
        requests.put(json.loads(line))
    with _LOADING:  # the parent is gone, but a kernel that is being compiled is worth keeping
        os._exit(0)


def _serve(requests: "queue.SimpleQueue[Message]", send: Callable[[Message], None]) -> None:
    problem, search = SynthesisProblem.from_json(requests.get()), None
    task = Task(problem, send)
    signal.signal(signal.SIGINT, lambda *_: task.stop())
    while True:
        request = requests.get()
        method = request.pop("method")
        task = Task(problem, send, **request)
        answer: Message = {}
        if method in _MODULES:
            importlib.import_module(f"{__package__}.{_MODULES[method]}").run(task)
        else:
            search = search or _load_search(task)
            answer = search.run(task) if method == "search" else {}
        send({"done": answer})


def _load_search(task: Task) -> Any:
    """Start the search, and say so at once if its kernel is not in the cache."""
    from numba.core import event

    from hensoc.synthesis.search import Search

    class Herald(event.Listener):
        def on_start(self, _: object) -> None:
            with suppress(OSError):
                task.send({"compiling": True})

        def on_end(self, _: object) -> None:
            """The parent needs no word of this: the task's answer follows."""

    with _LOADING, event.install_listener("numba:compile", Herald()):
        return Search(task)


if __name__ == "__main__":
    main()
