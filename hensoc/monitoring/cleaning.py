"""Leaving out impossible readings, frozen sensors, outliers and transients. Time grows linearly with the rows."""

import math
from collections.abc import Callable

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from hensoc import units
from hensoc.errors import InputError
from hensoc.monitoring.history import History, Tag
from hensoc.numerics.arrays import Flags, Floats
from hensoc.tables.times import parse_interval

SETTLING = "30min"
OUTLIER = "outlier"

_HOTTEST = 2500.0  # °C; historians mark failed readings with numbers such as 9999
_LARGEST = 1e15
_FAILURE_CODES = (999, 999.9, 9999, 9999.9, 99_999, 999_999, 32_767, 32_768, 65_535)  # with either sign
_OUTLIER_DEVIATIONS = 5.0
_JUMP_DEVIATIONS = 4.5
_SHORTEST_FROZEN_RUN = 6
_LEAST_ROWS_FOR_TRANSIENTS = 20


def clean(history: History, settling: str = SETTLING, check_rows: Callable[[History], None] | None = None) -> None:
    """Blank what cannot be trusted, in place. `check_rows` may leave out rows whose readings contradict each other."""
    for index, (tag, column) in enumerate(zip(history.tags, history.values.T, strict=True)):
        clean_sensor(history, index)
        readings = column[~np.isnan(column)]
        if not tag.rests and len(readings) >= _LEAST_ROWS_FOR_TRANSIENTS and not np.ptp(readings):
            history.notes.append(f"{tag.name} never changes. It was kept: if it is frozen, use --exclude.")
    if check_rows:
        check_rows(history)
    history.leave_out("not steady", transients(history, settling))
    if not len(history.usable):
        reasons = ", ".join(dict.fromkeys(entry.reason for entry in history.left_out)) or "no cell has a number"
        advice = " If the rows are steady states, use --settling 0." if "not steady" in reasons else ""
        raise InputError(f"{history.source}: no usable reading is left ({reasons}).{advice}")


def clean_sensor(history: History, index: int, averaged_later: bool = False) -> None:
    """Blank one sensor's impossible readings, frozen runs and outliers."""
    tag, column = history.tags[index], history.values[:, index]
    history.leave_out("impossible value", _impossible(history, tag, column), index)
    if tag.rests:
        return
    _on_readings(history, index, "frozen", _frozen)
    brief = np.ones(len(history), bool)
    if averaged_later and history.times is not None:
        # Where values are stored on change, one entry that holds for long is the rule, however many others differ.
        lasts = np.diff(history.times.astype(np.int64), append=history.times[-1].astype(np.int64)).astype(float)
        lasts[-1] = np.inf if len(lasts) > 2 and lasts[:-1].max() > 2 * np.median(lasts[:-1]) else 0
        brief = lasts <= 2 * median_filter(lasts, size=7, mode="mirror")
    _on_readings(history, index, OUTLIER, _outliers, brief)


def settling_time(text: str) -> np.timedelta64:
    try:
        return np.timedelta64(0, "ms") if text.strip() == "0" else parse_interval(text)
    except InputError:
        raise InputError(f"--settling: '{text[:40]}' is not a time such as 30min or 2h, nor 0.") from None


def robust_deviation(values: Floats) -> float:
    """The standard deviation about zero that the median size implies, so that a few large values do not count."""
    return 1.4826 * float(np.median(np.abs(values))) if len(values) else 0.0


def _on_readings(
    history: History, index: int, reason: str, test: Callable[[Floats, Tag], Flags], among: Flags | bool = True
) -> None:
    present = ~np.isnan(history.values[:, index])
    if present.sum() >= 5:
        flags = np.zeros(len(history), bool)
        flags[present] = test(history.values[:, index][present], history.tags[index])
        history.leave_out(reason, flags & among, index)


def _impossible(history: History, tag: Tag, column: Floats) -> Flags:
    upper = min(tag.upper, _HOTTEST if tag.unit == units.TEMPERATURE else _LARGEST)
    slack = max(5 * tag.noise, 0.03 if tag.is_fraction else 0.0)
    flags = (column < max(tag.lower, -_LARGEST) - slack) | (column > upper + slack)
    coded = np.isin(np.abs(column), _FAILURE_CODES)
    if coded.any() and len(others := np.abs(column[~coded & ~flags & ~np.isnan(column)])):
        flags |= coded & (np.abs(column) > 2 * np.quantile(others, 0.99))  # a large flow may truly pass through one
    if tag.is_fraction and (flags & (column > 1) & (column <= 105)).sum() > 0.1 * (~np.isnan(column)).sum():
        raise InputError(
            f"{history.source}: {tag.name} is a fraction, but reads up to {np.nanmax(column[column <= 105]):g}. "
            f'If that is per cent, give the sensor unit = "%" in the case, or write {tag.name} [%] in the header.'
        )
    return flags


def _frozen(readings: Floats, tag: Tag) -> Flags:
    """Runs of one value that are far too long for how often this sensor repeats itself otherwise."""
    lengths = np.diff(np.r_[0, np.flatnonzero(np.diff(readings)) + 1, len(readings)])
    if len(lengths) < 3:
        return np.zeros(len(readings), bool)
    # A coarsely rounded signal repeats by itself, and in longer runs than chance alone would give.
    repeats = 1 - 1 / np.minimum(lengths, 10 * np.median(lengths)).mean()
    by_chance = math.log(1e-4 / len(readings)) / math.log(max(repeats, 1e-9))
    frozen = lengths >= max(_SHORTEST_FROZEN_RUN, by_chance * (1 + 4 * repeats))
    if repeats > 0.3:  # it may then rest on one digit for hours, but it leaves that for the next digit
        exits = np.abs(np.diff(readings[np.cumsum(lengths) - 1]))
        frozen &= np.r_[exits > 1.5 * np.median(exits), lengths[-1] > 3 * lengths[:-1].max()]
    # A sensor does not freeze twice at the same value, unless that is zero. A loop holds it there.
    rested = readings[np.cumsum(lengths) - 1]
    values, counts = np.unique(rested[frozen], return_counts=True)
    frozen &= ~np.isin(rested, values[(counts > 1) & (values != 0)])
    return np.repeat(frozen, lengths) & (readings != tag.setpoint)


def _outliers(readings: Floats, tag: Tag) -> Flags:
    """Hampel's test: far from the running median, which follows steps and trends."""
    level = median_filter(readings, size=7 if len(readings) >= 7 else 5, mode="mirror")
    # At the ends of a trend the median lags by two rows, so the scatter is taken over two rows too.
    scatter = robust_deviation(readings[2:] - readings[:-2]) / math.sqrt(2)
    return np.abs(readings - level) > _OUTLIER_DEVIATIONS * max(tag.noise, scatter)


def transients(history: History, settling: str) -> Flags:
    """Rows in which some reading changes much faster than its noise and its usual drift, and the time after them."""
    unsteady = np.zeros(len(history), bool)
    times, spacing, wait = history.times, history.spacing, settling_time(settling)
    if times is None or spacing is None or len(history) < _LEAST_ROWS_FOR_TRANSIENTS or spacing > 4 * wait:
        return unsteady
    width = max(1, min(int(wait / spacing / 3), len(history) // 10))
    for tag, column in zip(history.tags, history.values.T, strict=True):
        rows = np.flatnonzero(~np.isnan(column))
        if len(rows) > 2 * width:
            level = uniform_filter1d(column[rows], width, origin=(width - 1) // 2, mode="reflect")
            change = level[width:] - level[:-width]
            # Across a gap, a change says nothing of its speed.
            close = times[rows[width:]] - times[rows[:-width]] <= 3 * width * spacing
            usual = max(robust_deviation(change[close]), tag.noise * math.sqrt(2 / width))
            unsteady[rows[width:][close & (np.abs(change) > _JUMP_DEVIATIONS * usual)]] = True
    latest = np.maximum.accumulate(np.where(unsteady, np.arange(len(history)), -1))
    return (latest >= 0) & (times - times[latest] <= max(wait, spacing))
