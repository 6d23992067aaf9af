"""The one manager of child processes: it starts them, talks to them, and ends them with whatever they started.

Parent and child exchange frames, each a JSON header and raw bytes, over two pipes of their own. The standard streams
are not used: simulators print and prompt, and on Windows a thread that waits on descriptor 0 deadlocks the loading
of BLAS.
"""

import json
import os
import queue
import signal
import struct
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import IO, Any, Literal, NamedTuple, NoReturn

from hensoc.json_data import to_data

Header = dict[str, Any]
Priority = Literal["normal", "low", "idle"]
"""At idle priority a child gets only the processor time that nothing else wants."""

# Imports take seconds, but minutes where a virus scanner reads each library for the first time.
START_SECONDS = 300.0
# The children are the parallelism, so each computes on one thread.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_EXIT_SECONDS = 5.0  # for a process whose pipe has closed to finish exiting
_LAST_WORDS = 300  # characters of a crashed child's output that go into a message
_PIPES = "HENSOC_PIPES"
_READY: Header = {"process is ready": True}
_SIZES = struct.Struct(">II")
_NICENESS = {"low": 5, "idle": 19}
_WINDOWS_PRIORITIES = {"low": "BELOW_NORMAL_PRIORITY_CLASS", "idle": "IDLE_PRIORITY_CLASS"}


class Frame(NamedTuple):
    header: Header
    payload: bytes = b""


class ChildLost(Exception):
    """The child hung or died. The message completes a sentence whose subject is the child."""


class ChildCrashed(ChildLost):
    """The child died."""

    def __init__(self, exit_code: int, last_words: str) -> None:
        super().__init__(f"crashed (exit code {exit_code}{'; ' if last_words else ''}{last_words})")
        self.exit_code = exit_code


Inbox = queue.SimpleQueue[tuple["ChildProcess", Frame | ChildLost]]


class ChildProcess:
    """The parent's end. `module` runs as a program, makes a `Parent`, and must call its `ready` in time.

    Children that share an `inbox` are heard there, and not through `receive`. The last entry of each is a ChildLost.
    `on_output` gets the child's process id and each line that it prints.
    """

    def __init__(
        self,
        module: str,
        *,
        priority: Priority = "normal",
        environment: Mapping[str, str] | None = None,
        start_seconds: float = START_SECONDS,
        inbox: Inbox | None = None,
        on_output: Callable[[int, str], None] | None = None,
    ) -> None:
        self._process, requests, replies = _spawn(module, priority, ONE_THREAD | {**os.environ, **(environment or {})})
        self.pid = self._process.pid
        self._inbox = Inbox() if inbox is None else inbox
        self._outbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._last_line = ""
        self._killing, self._killed, self._late = threading.Lock(), False, False
        self._start_limit = threading.Timer(start_seconds, self._give_up)
        self._start_limit.daemon = True
        self._start_limit.start()
        self._output_reader = _in_background(self._read_output, on_output)
        _in_background(self._speak, requests)
        _in_background(self._listen, replies)

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def send(self, header: Mapping[str, Any], payload: bytes = b"") -> None:
        """Never blocks. A child that is gone shows at the next `receive`."""
        self._last_line = ""
        self._outbox.put(_encode(header, payload))

    def receive(self, seconds: float | None = None) -> Frame:
        """The child's next frame. Raises ChildLost if it has ended, or says nothing for so long."""
        try:
            _, news = self._inbox.get(timeout=seconds)
        except queue.Empty:
            raise ChildLost(f"gave no answer within {seconds:g} s") from None
        if isinstance(news, ChildLost):
            self._inbox.put((self, news))  # it stays lost
            raise news
        return news

    def interrupt(self) -> None:
        """Send the child Ctrl-C's signal. Windows cannot, so there nothing happens."""
        if sys.platform != "win32":
            self._process.send_signal(signal.SIGINT)

    def hang_up(self) -> None:
        """Say that no more requests come, and leave the child to end by itself."""
        self._outbox.put(b"")

    def kill(self) -> None:
        """End the child and whatever it started. Any thread may call this."""
        with self._killing, suppress(OSError):
            if self._killed:  # by now the number may be another process's
                return
            self._killed = True
            if sys.platform == "win32":
                self._process.kill()
            else:
                os.killpg(self.pid, signal.SIGKILL)

    def close(self, grace_seconds: float = 0.0) -> None:
        """Hang up, give the child so long to end by itself, and then end it."""
        self.hang_up()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(grace_seconds)
        self.kill()
        self._process.wait()

    def _give_up(self) -> None:
        self._late = True
        self.kill()

    def _speak(self, requests: IO[bytes]) -> None:
        with suppress(OSError), requests:
            for encoded in iter(self._outbox.get, b""):
                requests.write(encoded)
                requests.flush()

    def _listen(self, replies: IO[bytes]) -> None:
        for frame in _frames(replies):
            if frame.header == _READY:
                self._start_limit.cancel()
            else:
                self._inbox.put((self, frame))
        self._start_limit.cancel()
        self.close(_EXIT_SECONDS)
        self._output_reader.join(_EXIT_SECONDS)
        late = ChildLost(f"did not start within {self._start_limit.interval:g} s")
        self._inbox.put((self, late if self._late else ChildCrashed(self._process.returncode, self._last_line)))

    def _read_output(self, on_output: Callable[[int, str], None] | None) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as output:
            while line := output.readline(4096):
                text = line.decode(errors="replace").rstrip()
                self._last_line = text.strip()[-_LAST_WORDS:] or self._last_line
                if on_output:
                    on_output(self.pid, text)


def leave() -> NoReturn:
    """End this child at once, with whatever it started. Unloading a .NET runtime is slow, and can hang."""
    if sys.platform != "win32" and os.getpgrp() == os.getpid():
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(0)


class Parent:
    """The child's end. `on_hang_up` runs on another thread as soon as the parent hangs up or dies."""

    def __init__(self, on_hang_up: Callable[["Parent"], None] = lambda _: leave()) -> None:
        incoming, outgoing = (_inherited(int(number)) for number in os.environ.pop(_PIPES).split(","))
        self._replies = os.fdopen(outgoing, "wb")
        self._requests: queue.SimpleQueue[Frame | None] = queue.SimpleQueue()
        self._sending = threading.Lock()
        self.waiting = False
        """Whether a request has come since the last `send`."""
        _end_descendants_with_this_process()
        _in_background(self._listen, os.fdopen(incoming, "rb"), on_hang_up)

    def ready(self) -> None:
        """Say that the start is over: all that can hang in loading has loaded."""
        self._write(_encode(_READY, b""))

    def requests(self) -> Iterator[Frame]:
        while (request := self._requests.get()) is not None:
            yield request

    def send(self, header: Mapping[str, Any], payload: bytes = b"") -> None:
        encoded = _encode(header, payload)
        self.waiting = False
        self._write(encoded)

    def _write(self, encoded: bytes) -> None:
        with self._sending, suppress(OSError):  # the listener deals with a parent that is gone
            self._replies.write(encoded)
            self._replies.flush()

    def _listen(self, incoming: IO[bytes], on_hang_up: Callable[["Parent"], None]) -> None:
        for frame in _frames(incoming):
            self.waiting = True
            self._requests.put(frame)
        on_hang_up(self)
        self._requests.put(None)


def _in_background(work: Callable[..., None], *arguments: Any) -> threading.Thread:
    thread = threading.Thread(target=work, args=arguments, name=f"process{work.__name__}", daemon=True)
    thread.start()
    return thread


def header_text(header: Mapping[str, Any]) -> str:
    """A header as it travels: JSON, in which arrays, sets and ranges become lists."""
    return json.dumps(to_data(header), default=float)


def _encode(header: Mapping[str, Any], payload: bytes) -> bytes:
    encoded = header_text(header).encode()
    return _SIZES.pack(len(encoded), len(payload)) + encoded + payload


def _frames(pipe: IO[bytes]) -> Iterator[Frame]:
    """Each whole frame, until the pipe closes."""

    def exactly(count: int) -> bytes:
        if len(content := pipe.read(count)) < count:
            raise EOFError
        return content

    with suppress(EOFError, OSError), pipe:
        while True:
            header_size, payload_size = _SIZES.unpack(exactly(_SIZES.size))
            yield Frame(json.loads(exactly(header_size)), exactly(payload_size))


def _pipe() -> list[int]:
    """A pipe's ends for reading and writing. Neither takes the number of a standard stream that happens to be shut."""
    ends, standard = list(os.pipe()), []
    for index in range(len(ends)):
        while ends[index] <= 2:
            standard.append(ends[index])
            ends[index] = os.dup(ends[index])
    for number in standard:
        os.close(number)
    return ends


def _spawn(
    module: str, priority: Priority, environment: dict[str, str]
) -> tuple["subprocess.Popen[bytes]", IO[bytes], IO[bytes]]:
    """The process, and the pipes to it and from it. It has its own group, so that Ctrl-C reaches only the parent."""
    (child_reads, parent_writes), (parent_reads, child_writes) = _pipe(), _pipe()
    requests, replies = os.fdopen(parent_writes, "wb"), os.fdopen(parent_reads, "rb")
    options: dict[str, Any]
    if sys.platform == "win32":
        import msvcrt

        passed = [msvcrt.get_osfhandle(end) for end in (child_reads, child_writes)]
        for handle in passed:
            os.set_handle_inheritable(handle, True)
        priority_flag = getattr(subprocess, _WINDOWS_PRIORITIES.get(priority, ""), 0)
        options = {
            "startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": passed}),
            "creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | priority_flag,
        }
    else:
        passed = [child_reads, child_writes]
        options = {"pass_fds": passed, "process_group": 0}
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],  # -P keeps the working folder off the import path
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment | {_PIPES: ",".join(map(str, passed)), "PYTHONIOENCODING": "utf-8"},
            **options,
        )
    except BaseException:
        requests.close()
        replies.close()
        raise
    finally:
        os.close(child_reads)
        os.close(child_writes)
    _yield_to_others(process.pid, priority)
    return process, requests, replies


def _yield_to_others(pid: int, priority: Priority) -> None:
    with suppress(OSError):
        if sys.platform == "linux" and priority == "idle":
            os.sched_setscheduler(pid, os.SCHED_IDLE, os.sched_param(0))
            # Even an idle task can keep a core until the next clock tick, so one core stays free of them.
            cores = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(pid, cores[1:] or cores)
        elif sys.platform != "win32" and priority != "normal":
            os.setpriority(os.PRIO_PROCESS, pid, _NICENESS[priority])


def _inherited(number: int) -> int:
    """The descriptor of a pipe's end that the parent passed. Programs that this process starts do not get it."""
    if sys.platform == "win32":
        import msvcrt

        number = msvcrt.open_osfhandle(number, os.O_NOINHERIT)
    os.set_inheritable(number, False)
    return number


def _end_descendants_with_this_process() -> None:
    """Windows cannot signal a group. There the child joins a job that ends when its one handle closes."""
    if sys.platform == "win32":
        import ctypes

        # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, whose LimitFlags follow two 64-bit times.
        information_class, kill_on_job_close = 9, 0x2000
        size = 144 if sys.maxsize > 2**32 else 112
        limits = struct.pack("<16xI", kill_on_job_close).ljust(size, b"\0")
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = kernel.GetCurrentProcess.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        kernel.SetInformationJobObject(job, information_class, limits, size)
        kernel.AssignProcessToJobObject(job, ctypes.c_void_p(kernel.GetCurrentProcess()))
