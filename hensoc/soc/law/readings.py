"""What can be wrong with one reading, whatever the model makes of it: missing, bad, stale or frozen."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from hensoc.errors import InputError
from hensoc.numerics.arrays import Flags, Floats

Codes = NDArray[np.int8]

# A few equal readings far apart are no sign of a frozen sensor.
FROZEN_READINGS = 10


class Quality(IntEnum):
    """How far a reading or an answer can be trusted. The numbers are those of control.proto."""

    GOOD = 1
    UNCERTAIN = 2
    BAD = 3

    def __str__(self) -> str:
        return self.name.capitalize()


class Reason(IntEnum):
    """Why an answer is not good; the lowest that applies is given. The numbers are those of control.proto."""

    NONE = 0
    MISSING = 1
    BAD_QUALITY = 2
    NOT_FINITE = 3
    IMPOSSIBLE = 4
    STALE = 5
    FROZEN = 6
    NO_SOLUTION = 7
    OUT_OF_RANGE = 8
    INCONSISTENT = 9
    UNCERTAIN_QUALITY = 10


@dataclass(frozen=True)
class Reading:
    """A value in the model's unit, or None when there is none. `source_time` is in seconds since 1970 UTC."""

    value: float | None
    quality: Quality = Quality.GOOD
    source_time: float | None = None


@dataclass(frozen=True)
class Timing:
    """Seconds after which a reading is stale, and an unchanging one frozen. Zero switches a check off."""

    stale_after: float = 60
    frozen_after: float = 600


Row = tuple[str, float | None, int, float | None]
"""A tag, its value, its quality (0 if the source gives none) and its source time."""


def rows_of(readings: Mapping[str, float | Reading | None]) -> list[Row]:
    return [
        (tag, x.value, x.quality, x.source_time) if isinstance(x, Reading) else (tag, x, 0, None)
        for tag, x in readings.items()
    ]


class Watch:
    """Judges the successive instants of one plant. It remembers tags, not models, so it outlasts an activation."""

    def __init__(self, timing: Timing) -> None:
        self._stale_after = timing.stale_after or math.inf
        self._frozen_after = timing.frozen_after or math.inf
        self._time = -math.inf
        self._runs: dict[str, tuple[float, float, int]] = {}
        """For each noisy sensor: its latest value, since when, and how many times in a row."""

    def judge(
        self, rows: Iterable[Row], time: float, columns: Mapping[str, int], noisy: frozenset[str]
    ) -> tuple[list[float], dict[int, Reason]]:
        """The value for each of `columns`, and what is wrong with any of them."""
        # Clocks are set back a little now and then; a long way back is another run of a simulated plant.
        before = self._runs if time > self._time - self._frozen_after else {}
        runs = {}
        values: list[float] = [math.nan] * len(columns)
        unseen, faults, stale_after = dict(columns), {}, self._stale_after
        for tag, value, quality, source_time in rows:
            column = unseen.pop(tag, None)
            if column is None:
                if tag in columns:
                    raise InputError(f"The tag '{tag}' appears twice in one instant.")
                continue
            if value is None:
                faults[column] = Reason.MISSING if 0 <= quality <= 2 else Reason.BAD_QUALITY
                continue
            values[column] = value
            if quality == 2:
                faults[column] = Reason.UNCERTAIN_QUALITY
            if tag in noisy and value == value:
                run = before.get(tag)
                runs[tag] = run = (value, run[1], run[2] + 1) if run and run[0] == value else (value, time, 1)
                if run[2] >= FROZEN_READINGS and time - run[1] >= self._frozen_after:
                    faults[column] = Reason.FROZEN
            if source_time is not None and abs(time - source_time) > stale_after:
                faults[column] = Reason.STALE
            if not 0 <= quality <= 2:
                faults[column] = Reason.BAD_QUALITY
        for column in unseen.values():
            faults[column] = Reason.MISSING
        # A gap in a frozen sensor's readings does not thaw it.
        self._runs, self._time = (before | runs if faults else runs), time
        return values, faults


def judge_series(
    values: Floats,
    noisy: bool,
    timing: Timing,
    times: Floats | None = None,
    qualities: NDArray[np.integer] | None = None,
    source_times: Floats | None = None,
) -> Codes:
    """The same judgement as `Watch`, for all of one tag's readings at once."""
    faults = np.zeros(len(values), dtype=np.int8)
    if qualities is not None:
        faults[qualities == Quality.UNCERTAIN] = Reason.UNCERTAIN_QUALITY
    if times is not None and noisy and timing.frozen_after:
        faults[_frozen(values, times, timing.frozen_after)] = Reason.FROZEN
    if times is not None and source_times is not None and timing.stale_after:
        with np.errstate(invalid="ignore", over="ignore"):
            faults[np.abs(times - source_times) > timing.stale_after] = Reason.STALE
    if qualities is not None:
        faults[(qualities < 0) | (qualities > Quality.UNCERTAIN)] = Reason.BAD_QUALITY
    return faults


def _frozen(values: Floats, times: Floats, after: float) -> Flags:
    """Rows may come in any order, as historians export newest first too."""
    present = np.flatnonzero(~np.isnan(values) & np.isfinite(times))
    order = present[np.argsort(times[present], kind="stable")]
    place = np.arange(len(order))
    changed = np.ones(len(order), dtype=bool)
    changed[1:] = values[order[1:]] != values[order[:-1]]
    start = np.maximum.accumulate(np.where(changed, place, 0))
    frozen = np.zeros(len(values), dtype=bool)
    frozen[order] = (place - start + 1 >= FROZEN_READINGS) & (times[order] - times[order[start]] >= after)
    return frozen
