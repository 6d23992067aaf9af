"""Running a bridge at its pace, until it is told to stop."""

import asyncio
import logging
import signal
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from hensoc.services.bridge.bridge_file import BridgeFile
from hensoc.services.bridge.connection import Connection, read_secret
from hensoc.services.bridge.cycle import Bridge
from hensoc.services.client import Client, Credentials

_SECONDS_BETWEEN_LOOKS = 0.1


def open_service(file: BridgeFile) -> Client:
    credentials = Credentials.from_environment()
    if file.token_file:
        credentials = replace(credentials, token=read_secret(file, file.token_file))
    return Client(file.service, credentials, timeout=file.timing.timeout)


def silence_library() -> None:
    """asyncua logs a traceback for every failure that the bridge reports in one line."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)


@contextmanager
def stop_signals() -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether SIGTERM or Ctrl+C has come. They interrupt nothing, so no write is cut."""
    received: list[int] = []
    numbers = signal.SIGTERM, signal.SIGINT
    handlers = [signal.signal(number, lambda number, _: received.append(number)) for number in numbers]
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in zip(numbers, handlers, strict=True):
            signal.signal(number, handler)


async def repeat(work: Callable[[], Awaitable[None]], period: float, done: Callable[[], bool], rest: float = 0) -> None:
    """Time that is lost is not made up. At least `rest` seconds lie between two runs."""
    due = time.monotonic()
    while not done():
        await work()
        due = max(due + period, time.monotonic() + rest)
        await asyncio.sleep(0)
        while (left := due - time.monotonic()) > 0 and not done():
            await asyncio.sleep(min(left, _SECONDS_BETWEEN_LOOKS))


async def run_bridge(bridge: Bridge, done: Callable[[], bool]) -> None:
    """A certificate or password that cannot be read is an error at the start. Later, it is tried again."""
    scan = bridge.file.timing.scan
    Connection(bridge.file)
    try:
        # Scans in quick succession would find the heartbeat unchanged, and take it for frozen.
        await repeat(bridge.scan, scan, done, rest=scan / 2)
    finally:
        await bridge.stop()
