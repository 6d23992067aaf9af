"""A worker process. It reads a problem and then tasks, and sends messages about each."""

import importlib
import signal
import threading
import traceback
from typing import Any

import numpy as np

from hensoc.processes import Parent, leave
from hensoc.synthesis.problem import SynthesisProblem
from hensoc.synthesis.task import Message, Task

_LOADING = threading.Lock()
_MODULES = {"scip": "stagewise", "sequential": "sequential", "pinch": "pinch_design", "measure": "measuring"}


def main() -> None:
    parent = Parent(on_hang_up=_leave_when_loaded)
    try:
        with np.errstate(all="ignore"):
            _serve(parent)
    except Exception:
        parent.send({"failure": traceback.format_exc()})
    finally:
        leave()


def _leave_when_loaded(_: Parent) -> None:
    with _LOADING:  # the parent is gone, but a kernel that is being compiled is worth keeping
        leave()


def _serve(parent: Parent) -> None:
    requests = parent.requests()
    problem, search = SynthesisProblem.from_json(next(requests).header), None
    task = Task(problem, parent.send)
    signal.signal(signal.SIGINT, lambda *_: task.stop())
    for request, _ in requests:
        method = request.pop("method")
        task = Task(problem, parent.send, **request)
        module = importlib.import_module(f"{__package__}.{_MODULES.get(method, 'search')}")
        parent.ready()
        answer: Message = {}
        if method in _MODULES:
            module.run(task)
        elif method == "search without bound":
            module.search_without_bound(task)
        else:
            search = search or _load_search(task)
            answer = search.run(task) if method == "search" else {}
        parent.send({"done": answer})


def _load_search(task: Task) -> Any:
    """Start the search, and say so at once if its kernel is not in the cache."""
    from numba.core import event

    from hensoc.synthesis.search import Search

    class Herald(event.Listener):
        def on_start(self, _: object) -> None:
            task.send({"compiling": True})

        def on_end(self, _: object) -> None:
            """The parent needs no word of this: the task's answer follows."""

    with _LOADING, event.install_listener("numba:compile", Herald()):
        return Search(task)


if __name__ == "__main__":
    main()
