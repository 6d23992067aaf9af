"""The mean of the latest scans."""

import math
from collections import deque
from collections.abc import Mapping

from hensoc.services.bridge.bridge_file import MAX_AVERAGED_SCANS
from hensoc.services.bridge.connection import Snapshot
from hensoc.soc.law.readings import Quality


class Averager:
    """`ranges` has the nodes to average, each with the values that its instrument can show."""

    def __init__(self, ranges: Mapping[str, tuple[float, float]], window: float) -> None:
        self._ranges, self._window = ranges, window
        self._scans: deque[tuple[float, Snapshot]] = deque(maxlen=MAX_AVERAGED_SCANS)

    def add(self, now: float, snapshot: Snapshot) -> None:
        while self._scans and not now - self._window < self._scans[0][0] <= now:
            self._scans.popleft()
        self._scans.append((now, snapshot))

    def clear(self) -> None:
        self._scans.clear()

    def mean(self) -> Snapshot:
        """The latest scan, with the mean of the usable values for each node that is usable in it."""
        scans = [snapshot for _, snapshot in self._scans]
        mean = dict(scans[-1])
        for node, (low, high) in self._ranges.items():
            latest, worst = mean[node]
            if not low <= latest <= high:
                mean[node] = math.nan, Quality.BAD
                continue
            # Summing differences leaves a frozen value exactly as it is, so that the service can tell.
            excess, count = 0.0, 0
            for scan in scans:
                value, quality = scan[node]
                if low <= value <= high:
                    excess, count = excess + (value - latest), count + 1
                    if quality > worst:
                        worst = quality
            mean[node] = latest + excess / count, worst
        return mean
