"""The two counters: the control system's heartbeat, and the bridge's watchdog."""

import math

from hensoc.services.bridge.bridge_file import FROZEN_SCANS

COUNTER_WRAP = 30_000
"""Fits a 16-bit integer, and is exact in a Float."""


class Heartbeat:
    """A gateway that has lost its controllers may go on answering with their last values, all Good."""

    def __init__(self) -> None:
        self._last, self._scans_still = math.nan, FROZEN_SCANS

    def see(self, count: float) -> None:
        advanced = count != self._last and not math.isnan(count + self._last)
        self._last, self._scans_still = count, 0 if advanced else self._scans_still + 1

    @property
    def advanced(self) -> bool:
        return self._scans_still == 0

    @property
    def frozen(self) -> bool:
        return self._scans_still >= FROZEN_SCANS


class Watchdog:
    """It also keeps to one writer: a bridge writes only while nobody else advances the counter."""

    def __init__(self) -> None:
        self._last, self._before, self._scans_still = math.nan, math.nan, 0
        self.ours = False
        self.contested = False
        """Whether somebody else has been seen to advance it."""

    def see(self, count: float) -> None:
        # A gateway may show a write only a scan later.
        if math.isnan(count) or count == self._last or (self.ours and count == self._before):
            self._scans_still += 1
        else:
            self.contested = self.ours or not math.isnan(self._last)
            self._last, self._before, self._scans_still, self.ours = count, math.nan, 0, False
        if self._scans_still >= FROZEN_SCANS:
            self.ours, self.contested = True, False

    @property
    def following(self) -> int:
        return 1 if math.isnan(self._last) else int(self._last) % COUNTER_WRAP + 1

    def advance(self) -> None:
        self._before, self._last = self._last, self.following
