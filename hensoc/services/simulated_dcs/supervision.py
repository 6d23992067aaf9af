"""The control system's watch over the bridge. It is bridge/watchdog.st in Python, and a test holds the two together."""

import math

from hensoc.services.bridge.counters import COUNTER_WRAP
from hensoc.services.bridge.modes import Mode

# A larger jump of the counter is a gateway that has restarted with old values.
_LARGEST_STEP = 10


class Supervision:
    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self.heartbeat = 0
        self.alive = self.in_control = self.take = self.withdraw = False
        self._last_counter = math.nan
        self._time_left = self._waited = 0.0

    def scan(self, request: float, mode: float, counter: float, elapsed: float) -> None:
        self.heartbeat = self.heartbeat % COUNTER_WRAP + 1
        advanced = counter > 0 and 0 < (counter - self._last_counter) % COUNTER_WRAP <= _LARGEST_STEP
        self._last_counter = counter
        self._time_left = self._timeout if advanced else max(self._time_left - elapsed, 0.0)
        self.alive = self._time_left > 0
        was_in_control = self.in_control
        self.in_control = self.alive and request == mode == Mode.ON and not self.withdraw
        self.take = self.in_control and advanced
        if request != Mode.ON:
            self.withdraw, self._waited = False, 0.0
        elif not self.in_control:
            self._waited += elapsed
            self.withdraw = self.withdraw or was_in_control or self._waited >= self._timeout or not self.alive
