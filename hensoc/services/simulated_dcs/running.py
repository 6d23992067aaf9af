"""Running the simulated plant by the wall clock."""

from collections.abc import Callable

from hensoc.errors import InputError
from hensoc.services.bridge.bridge_file import FROZEN_SCANS, BridgeFile
from hensoc.services.bridge.modes import Mode
from hensoc.services.bridge.running import repeat
from hensoc.services.simulated_dcs.control_system import ControlSystem

_SCANS_TO_ONE_OF_THE_BRIDGE = 2


class Operator:
    """Tells what changes, and asks for ON once a bridge has been alive for `on_after` seconds of plant time."""

    def __init__(self, system: ControlSystem, on_after: float | None, say: Callable[[str], None]) -> None:
        self._system, self._on_after, self._say = system, on_after, say
        self._alive_since, self._state = 0.0, "no bridge"
        self._events = dict(system.plant.timeline.marks)

    async def look(self) -> None:
        system, watch, plant = self._system, self._system.supervision, self._system.plant
        news = [text for scan in list(self._events) if scan < plant.scans for text in self._events.pop(scan)]
        mode = system.nodes.value(system.file.status.mode)
        state = Mode(mode).name if watch.alive and mode in tuple(Mode) else "no bridge"
        if state != self._state:
            self._state = state
            news.append("the watchdog has tripped" if state == "no bridge" else f"the bridge is {state}")
        if not watch.alive:
            self._alive_since = plant.time
        elif self._on_after is not None and plant.time - self._alive_since >= self._on_after:
            self._on_after = None
            await system.nodes.show(system.file.status.request, Mode.ON)
            news.append("the operator asks for ON")
        for text in news:
            self.tell(text)

    def tell(self, text: str) -> None:
        minutes, seconds = divmod(round(self._system.plant.time), 60)
        self._say(f"{minutes // 60}:{minutes % 60:02}:{seconds:02}  {text}")


def require_pace(file: BridgeFile, speed: float) -> None:
    if speed != 1 and not file.status.clock:
        raise InputError('At another --speed the bridge must read the time. Add clock = "ns=2;s=clock" under [status].')
    if (longest := file.timing.watchdog / FROZEN_SCANS / speed) < file.timing.scan:
        raise InputError(f"At --speed {speed:g} the watchdog would trip. Set timing.scan to at most {longest:.2g}.")


async def run_plant(
    system: ControlSystem, speed: float, on_after: float | None, stopped: Callable[[], bool], say: Callable[[str], None]
) -> None:
    """A machine that cannot keep up slows the plant down."""
    period = system.file.timing.scan / _SCANS_TO_ONE_OF_THE_BRIDGE
    operator = Operator(system, on_after, say)

    async def scan() -> None:
        await system.advance(period * speed)
        await operator.look()

    async with system:
        say(f"Serving {system.plant.description.name} at {system.file.server.url}. Ctrl+C stops it.")
        await repeat(scan, period, lambda: stopped() or system.plant.finished, rest=period / 2)
