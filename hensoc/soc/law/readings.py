"""What can be wrong with one reading, whatever the model makes of it: missing, bad, stale or frozen."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from hensoc.errors import InputError
from hensoc.numerics.arrays import Flags, Floats

Codes = NDArray[np.int8]

# A few equal readings far apart are no sign of a frozen sensor.
FROZEN_READINGS = 10
# Fewer sensors than this, coarsely rounded, often return to the same values together.
_SENSORS_TO_RECOGNISE = 4
_INSTANTS_REMEMBERED = 16


class Quality(IntEnum):
    """How far a reading or an answer can be trusted. The numbers are those of control.proto."""

    GOOD = 1
    UNCERTAIN = 2
    BAD = 3

    def __str__(self) -> str:
        return self.name.capitalize()


_UNCERTAIN = int(Quality.UNCERTAIN)  # a plain number compares faster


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
    UNTRAINED = 11
    NO_RESPONSE = 12
    WRONG_RESPONSE = 13


STOPS = (Reason.NO_RESPONSE, Reason.WRONG_RESPONSE)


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
    respond_within: float = 900
    """The longest that a plant may take to show its response to a move. Zero allows no time beyond the next call."""


Row = tuple[str, float | None, int, float | None]
"""A tag, its value, its quality (0 if the source gives none) and its source time."""


def rows_of(readings: Mapping[str, float | Reading | None]) -> list[Row]:
    return [
        (tag, x.value, x.quality, x.source_time) if isinstance(x, Reading) else (tag, x, 0, None)
        for tag, x in readings.items()
    ]


def exchanger_names(given: Sequence[str]) -> list[str]:
    """One name by itself is not a sequence of letters."""
    return [name for name in ([given] if isinstance(given, str) else given) if name]


Runs = dict[str, tuple[float, float, int]]
"""For each noisy sensor: its latest value, since when, and how many times in a row."""


class Watch:
    """Judges the successive instants of one plant. It remembers tags, not models, so it outlasts an activation."""

    def __init__(self, timing: Timing) -> None:
        self._stale_after = timing.stale_after or math.inf
        self._frozen_after = timing.frozen_after or math.inf
        self.runs: Runs = {}
        self._interrupted: dict[tuple[float, ...], Runs] = {}

    def restart(self) -> None:
        self.runs, self._interrupted = {}, {}

    def judge(
        self, rows: Iterable[Row], time: float, plant_time: float, columns: Mapping[str, int], noisy: frozenset[str]
    ) -> tuple[list[float], dict[int, Reason]]:
        """The value for each of `columns`, and what is wrong with any of them.

        `time` is the instant's own, and `plant_time` one that goes on when the caller's clock does not.
        """
        values: list[float] = [math.nan] * len(columns)
        unseen, faults, stale_after = dict(columns), {}, self._stale_after
        before, runs, repeating = self.runs, {}, []
        for tag, value, quality, source_time in rows:
            column = unseen.pop(tag, None)
            if column is None:
                if tag in columns:
                    raise InputError(f"The tag '{tag}' appears twice in one instant.")
                continue
            if value is None:
                faults[column] = Reason.MISSING if 0 <= quality <= _UNCERTAIN else Reason.BAD_QUALITY
                continue
            values[column] = value
            if tag in noisy and value == value:
                runs[tag] = value, plant_time, 1
                if (run := before.get(tag)) and run[0] == value:
                    repeating.append(tag)
            if not 0 <= quality <= _UNCERTAIN:
                faults[column] = Reason.BAD_QUALITY
            elif source_time is not None and abs(time - source_time) > stale_after:
                faults[column] = Reason.STALE
            elif quality == _UNCERTAIN:
                faults[column] = Reason.UNCERTAIN_QUALITY
        for column in unseen.values():
            faults[column] = Reason.MISSING
        if 2 * len(repeating) < len(runs) and (earlier := self._resumed(runs)):
            before, repeating = earlier, list(runs)
        for tag in repeating:
            value, since, count = before[tag]
            runs[tag] = value, since, count + 1
            if count + 1 >= FROZEN_READINGS and plant_time - since >= self._frozen_after:
                faults[columns[tag]] = min(Reason.FROZEN, faults.get(columns[tag], Reason.FROZEN))
        # A gap in a frozen sensor's readings does not thaw it.
        self.runs = before | runs if faults else runs
        return values, faults

    def _resumed(self, runs: Runs) -> Runs | None:
        """The runs of an earlier instant with exactly these values: another caller's instants came in between."""
        if len(runs) < _SENSORS_TO_RECOGNISE:
            return None
        key = tuple([run[0] for run in runs.values()])
        earlier = self._interrupted.pop(key, None)
        self._interrupted[key] = runs
        if len(self._interrupted) > _INSTANTS_REMEMBERED:
            del self._interrupted[next(iter(self._interrupted))]
        return earlier if earlier and earlier.keys() == runs.keys() else None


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
