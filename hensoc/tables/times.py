"""Dates and times as people and historians spell them, with zones and clock changes."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from hensoc.errors import InputError
from hensoc.tables.spelling import Cell, quoted

Times = NDArray[np.datetime64]
NO_TIME = np.datetime64("NaT", "ms")

_MONTH_STARTS = (
    "jan jän ene gen, feb fév fev, mar mär mrz mrt, apr avr abr, may mai mei mag maj, jun juin giu, jul juil lug, "
    "aug aoû ago, sep set, oct okt ott out, nov, dec dez déc dic des"
)
_MONTHS = {start: month for month, starts in enumerate(_MONTH_STARTS.split(","), 1) for start in starts.split()}
# Only abbreviations that mean one offset everywhere: CST, IST and BST do not.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2}
_ZONE_HOURS |= {"eest": 3, "jst": 9, "est": -5, "edt": -4, "mdt": -6, "pdt": -7}

# These patterns see a text's shape, with every digit as 9, so that one match serves all texts of that shape.
_WORD = r"[^\W\d_]{3,10}"
_CLOCK = (
    r"(?P<hour>99?)[:.](?P<minute>99)(?:[:.](?P<second>99)(?:[.,:](?P<fraction>9+))?)?|"
    r"(?P<hour2>99)(?P<minute2>99)(?P<second2>99)?|(?P<hour3>99?)(?= ?[ap]\.?m)"
)
_REST = (
    rf"(?:(?:t|[,_]? *)(?:{_CLOCK}) ?(?P<half>[ap]\.?m\.?)?)? ?"
    r"(?P<zone>[a-z]{1,4})? ?(?:(?P<sign>[+-])(?P<zone_hour>99?)(?::?(?P<zone_minute>99))?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_SHAPES = [
    re.compile(_WEEKDAY + date + _REST, re.IGNORECASE)
    for date in (
        r"(?P<year>9999)[-/.年] ?(?P<month>99?)[-/.月] ?(?P<day>99?)日?(?!9)",
        r"(?P<first>99?)(?P<between>[-/.]) ?(?P<middle>99?)(?P=between) ?(?P<last>9999|99)(?!9)",
        rf"(?P<day>99?)(?:st|nd|rd|th)?[-/. ]*(?P<name>{_WORD})[-/., ]*(?P<year>9999|99)(?!9)",
        rf"(?P<name>{_WORD})[-/. ]+(?P<day>99?)(?:st|nd|rd|th)?[-/, ]+(?P<year>9999|99)(?!9)",
        rf"(?P<year>9999)[-/ ](?P<name>{_WORD})[-/ ](?P<day>99?)(?!9)",
        r"(?P<year>9999)(?P<month>99)(?P<day>99)",
    )
]
_TO_SHAPE = str.maketrans("012345678\u00a0\u202f", "999999999  ")
_LONGEST_TIME = 64
_DAY = 86_400_000
_MOST_TIMES = (
    0.8  # of a column's numbers; a count of seconds from zero passes through a range, but is mostly outside it
)


def _match(shape: str) -> re.Match[str] | None:
    if len(shape) > _LONGEST_TIME:
        return None
    match = next(filter(None, (pattern.fullmatch(shape) for pattern in _SHAPES)), None)
    name = match.groupdict().get("name") if match else None
    return None if name and not _month(name) else match


def _month(name: str) -> int:
    return _MONTHS.get(name[:4].casefold()) or _MONTHS.get(name[:3].casefold(), 0)


def looks_like_time(cell: Cell) -> bool:
    """Whether a cell is a written date, with or without a time of day."""
    if not isinstance(cell, str):
        return False
    shape = cell.strip().translate(_TO_SHAPE)
    return not shape.isdigit() and _match(shape) is not None


def parse_times(
    texts: Sequence[str], order: str | None, has_timezone: bool, place: Callable[[int], str], notes: list[str]
) -> tuple[Times, NDArray[np.bool_]]:
    """Each text's time (NaT if it is none), and whether it carried an offset and so is now in UTC."""
    if order not in (None, "dmy", "mdy", "ymd"):
        raise InputError(f"--date-order is 'dmy', 'mdy' or 'ymd', not {order!r}.")
    by_shape = defaultdict(list)
    for index, text in enumerate(texts):
        by_shape[text.translate(_TO_SHAPE)].append(index)
    readings: dict[str, Times] = {
        name: np.full(len(texts), NO_TIME) for name in ([order] if order else ["dmy", "mdy", "ymd"])
    }
    in_utc = np.zeros(len(texts), bool)
    doubtful, dotted = None, True
    for shape, indices in by_shape.items():
        if (match := _match(shape)) is None:
            continue
        characters = np.array([texts[index] for index in indices], f"U{len(shape)}").view(np.uint32)
        fields = _Fields(match, characters.reshape(len(indices), -1))
        offset = fields.offset()
        if offset is None and match["zone"] and not has_timezone:
            raise InputError(
                f"{place(indices[0])}: {quoted(match['zone'])} names no single time zone. Give the zone with "
                "--timezone, such as America/Chicago."
            )
        in_utc[indices] = offset is not None
        clock = fields.clock() - np.asarray(0 if offset is None else offset).astype("m8[ms]")
        for name, times in readings.items():
            times[indices] = fields.date(name) + clock
        if "first" in match.groupdict():
            doubtful = indices[0] if doubtful is None else doubtful
            dotted &= match["between"] == "."
    if order or doubtful is None:
        return readings[order or "dmy"], in_utc
    chosen = _choose_order(readings, dotted, texts, place)
    notes.append(f"Read dates such as {quoted(texts[doubtful])} in the order {chosen}; --date-order sets another.")
    return readings[chosen], in_utc


class _Fields:
    """The numbers in all texts of one shape."""

    def __init__(self, match: re.Match[str], characters: NDArray[np.uint32]) -> None:
        self.match, self.characters = match, characters
        self.groups = {name: text for name, text in match.groupdict().items() if text}

    def number(self, *names: str, most_digits: int = 4) -> NDArray[np.int64]:
        value = np.zeros(len(self.characters), np.int64)
        for name in self.groups.keys() & names:
            start, end = self.match.span(name)
            for position in range(start, min(end, start + most_digits)):
                value = 10 * value + self.characters[:, position] - ord("0")
        return value

    def date(self, order: str) -> Times:
        names = {"y": "year", "m": "month", "d": "day"}
        if "first" in self.groups:
            names = dict(zip(order, ("first", "middle", "last"), strict=True))
        year, month, day = (self.number(names[part]) for part in "ymd")
        if "name" in self.groups:
            month += _month(self.groups["name"])
        if len(self.groups[names["y"]]) <= 2:
            year += np.where(year < 70, 2000, 1900)
        start = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        date = start.astype("M8[D]") + (day - 1)
        valid = (month >= 1) & (month <= 12) & (date.astype("M8[M]") == start) & (year >= 1900) & (year < 2200)
        return np.where(valid, date.astype("M8[ms]"), NO_TIME)

    def clock(self) -> NDArray[np.timedelta64]:
        hour = self.number("hour", "hour2", "hour3")
        minute, second = self.number("minute", "minute2"), self.number("second", "second2")
        valid = (minute < 60) & (second <= 60) & (hour * 3600 + minute * 60 + second <= 86_400)
        if half := self.groups.get("half"):
            valid &= hour <= 12
            hour = hour % 12 + 12 * (half[0].casefold() == "p")
        digits = min(len(self.groups.get("fraction", "")), 4)
        milliseconds = np.rint(self.number("fraction") * 10.0 ** (3 - digits)).astype(np.int64)
        clock = (((hour * 60 + minute) * 60 + second) * 1000 + milliseconds).astype("m8[ms]")
        return np.where(valid, clock, np.timedelta64("NaT", "ms"))

    def offset(self) -> NDArray[np.int64] | int | None:
        """Milliseconds ahead of UTC, if the text says."""
        if sign := self.groups.get("sign"):
            return int(f"{sign}60000") * (60 * self.number("zone_hour") + self.number("zone_minute"))
        hours = _ZONE_HOURS.get(self.groups.get("zone", "").casefold())
        return None if hours is None else hours * 3_600_000


def _choose_order(readings: dict[str, Times], dotted: bool, texts: Sequence[str], place: Callable[[int], str]) -> str:
    valid = {name: ~np.isnat(times) for name, times in readings.items()}
    only_dmy, only_mdy = valid["dmy"] & ~valid["mdy"], valid["mdy"] & ~valid["dmy"]
    readable = np.logical_or.reduce(list(valid.values()))
    if not readable.any():
        return "dmy"
    if only_dmy.any() and only_mdy.any() and (valid["ymd"] != readable).any():
        first, second = int(only_dmy.argmax()), int(only_mdy.argmax())
        raise InputError(
            f"{place(first)}: {quoted(texts[first])} has the day first, but {quoted(texts[second])} has the month "
            "first. Export the dates in one order, or choose one with --date-order and lose the other rows."
        )
    most = max(mask.sum() for mask in valid.values())
    steps = {
        name: np.diff(np.unique(readings[name][mask])).astype(np.int64)
        for name, mask in valid.items()
        if mask.sum() == most
    }
    # Few files put a two-digit year first, so that reading counts only where it gives the shortest history.
    if "ymd" in steps and any(steps[name].sum() <= steps["ymd"].sum() for name in steps.keys() - {"ymd"}):
        del steps["ymd"]
    if dotted and "dmy" in steps:
        steps.pop("mdy", None)
    names = list(steps)
    differing = np.flatnonzero(valid[names[0]] & np.any([readings[n] != readings[names[0]] for n in names], axis=0))
    if not len(differing):
        return names[0]
    # Readings that run on through midnight show which number is the day.
    unbroken = [name for name, step in steps.items() if len(step) and step.max() < _DAY]
    if len(unbroken) == 1:
        return unbroken[0]
    index = int(differing[0])
    choices = " or ".join(f"--date-order {name} ({readings[name][index].astype('M8[D]')})" for name in names)
    raise InputError(f"{place(index)}: the date {quoted(texts[index])} is ambiguous. Settle it with {choices}.")


def times_from_numbers(numbers: NDArray[np.float64], notes: list[str]) -> tuple[Times, bool] | None:
    """Spreadsheet serial days or Unix time as times, and whether they are in UTC. None for other numbers."""
    written = numbers > 0  # a missing time is often stored as zero

    def within(low: float, high: float) -> NDArray[np.bool_] | None:
        known = (numbers > low) & (numbers < high)
        return known if known.sum() > _MOST_TIMES * written.sum() else None

    if (known := within(29_000, 73_000)) is not None:  # from 1979 to 2099
        notes.append("Read the times as spreadsheet serial numbers (days since 1899-12-30).")
        # Spreadsheets write few decimals, so only whole seconds are meant.
        seconds = np.rint(np.where(known, numbers, 0) * 86_400).astype("m8[s]")
        return np.where(known, np.datetime64("1899-12-30", "ms") + seconds, NO_TIME), False
    for per_second in (1, 1e3, 1e6, 1e9):
        if (known := within(3e8 * per_second, 4e9 * per_second)) is not None:
            notes.append("Read the times as Unix time.")
            milliseconds = np.rint(np.where(known, numbers, 0) / per_second * 1000)
            return np.where(known, milliseconds.astype("M8[ms]"), NO_TIME), True
    return None


def clock_to_utc(times: Times, zone_name: str) -> tuple[Times, Times]:
    """Clock times in UTC, at their first and their second passing.

    The two differ in the hour that clocks repeat. For a time that clocks skip, the first is the later.
    """
    try:
        zone = ZoneInfo(zone_name)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise InputError(f"--timezone {zone_name!r} is not known. Use a name such as Europe/Oslo or UTC.") from error
    half_hours, inverse = np.unique(
        np.where(np.isnat(times), 0, times.astype(np.int64)) // 1_800_000, return_inverse=True
    )
    clocks = [datetime(1970, 1, 1, tzinfo=zone) + timedelta(minutes=30 * count) for count in half_hours.tolist()]
    first, second = (
        times - np.array([clock.replace(fold=fold).utcoffset() for clock in clocks], "m8[ms]")[inverse]
        for fold in (0, 1)
    )
    return first, second


def parse_interval(text: str) -> np.timedelta64:
    seconds = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "hour": 3600, "d": 86_400, "day": 86_400}
    match = re.fullmatch(rf"(\d{{1,6}}(?:\.\d+)?) ?({'|'.join(seconds)})s?", text.strip().casefold(), re.ASCII)
    if match is None or text.endswith("ms") or float(match[1]) * seconds[match[2]] < 1:
        raise InputError(f"--interval takes a length of a second or more, such as 30s, 10min or 1h, not {text!r}.")
    return np.timedelta64(round(1000 * float(match[1]) * seconds[match[2]]), "ms")
