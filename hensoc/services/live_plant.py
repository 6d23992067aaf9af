"""One plant that calls the server: its latest instant, its gateway's mode, and whether it is silent."""

import statistics
import threading
import time as clock
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from time import monotonic
from typing import Literal

from hensoc.errors import listing
from hensoc.services import logs
from hensoc.services.record.entries import Call, Event, Instant, Mode, PlantName, instant_of, rows_of
from hensoc.services.record.recorder import Recorder
from hensoc.services.registry import Served
from hensoc.soc.law.answers import Answer
from hensoc.soc.law.controller import PlantState
from hensoc.soc.law.operator_limits import HandleLimits
from hensoc.soc.law.readings import Quality, Reason, Timing

# A plant that calls seldom is silent only when it has missed this many calls.
_MISSED_CALLS = 3
_INTERVALS_KEPT = 5
# A longer step of the plant's clock is a jump, and no time in service.
_LONGEST_INTERVAL = 6 * 3600.0
# The years 1 to 9999, which is all that a date can say.
_EARLIEST, _LATEST = -62_135_596_800.0, 253_402_300_799.0
_MODE_WORDS = {Mode.OFF: "Off", Mode.ADVISORY: "Advisory", Mode.ON: "On"}


@dataclass(frozen=True)
class Report:
    """A gateway's account of its latest cycle."""

    mode: Mode = Mode.UNTOLD
    message: str = ""
    alarm: bool = False


@dataclass(frozen=True)
class Condition:
    """A plant as it is now."""

    name: PlantName
    instant: Instant | None
    age: float | None
    silent: bool
    report: Report

    @property
    def headline(self) -> str:
        mode, instant = self.report.mode, self.instant
        if mode is Mode.OFF:
            return "Off"
        if self.silent:
            return "Silent: the calls have stopped"
        words = _MODE_WORDS.get(mode, "Answering")
        if instant is None:
            return f"{words}, waiting for readings"
        if instant.quality is Quality.GOOD:
            return words
        return f"{words}, with a doubt" if instant.apply else f"{words}, holding"

    @property
    def attention(self) -> Literal["", "warning", "alarm"]:
        if self.report.alarm:
            return "alarm"
        if self.report.mode is Mode.OFF:
            return ""
        if self.silent or (self.instant and self.instant.quality is Quality.BAD):
            return "alarm"
        return "warning" if self.instant and (self.instant.quality is not Quality.GOOD or self.instant.failed) else ""


class _Pulse:
    """When something was last heard of, by a clock that is never set."""

    def __init__(self, silent_after: float) -> None:
        self.last: float | None = None
        self._silent_after = silent_after
        self._intervals: deque[float] = deque(maxlen=_INTERVALS_KEPT)

    def beat(self) -> None:
        now = monotonic()
        if self.last is not None:
            self._intervals.append(now - self.last)
        self.last = now

    def age(self) -> float | None:
        return None if self.last is None else monotonic() - self.last

    def has_stopped(self) -> bool:
        usual = statistics.median_low(self._intervals) if self._intervals else 0.0
        age = self.age()
        return bool(self._silent_after) and age is not None and age > max(self._silent_after, _MISSED_CALLS * usual)


class LivePlant:
    def __init__(self, name: PlantName, recorder: Recorder, silent_after: float, timing: Timing) -> None:
        self.name = name
        self.state = PlantState(timing)
        self.lock = threading.RLock()
        self.heard = clock.time()
        """When it last called, or reported."""
        self._recorder = recorder
        self._calls, self._reports = _Pulse(silent_after), _Pulse(silent_after)
        self._latest: Call | None = None
        self._recorded: Instant | None = None
        self._report = Report()
        self._silent = False
        self._verdict: tuple[object, ...] = ()

    def restore(self, instant: Instant) -> None:
        """Show the last instant from before a restart, until there is a new one."""
        self._recorded, self.heard = instant, instant.received
        self._calls.last = monotonic() - max(clock.time() - instant.received, 0.0)

    def note(
        self,
        served: Served,
        caller: str,
        time: float,
        values: list[float],
        faults: Mapping[int, Reason],
        answer: Answer,
        limits: Mapping[str, HandleLimits],
    ) -> None:
        """A live instant has been answered. The caller holds the lock."""
        self._calls.beat()
        self.heard, time, before = clock.time(), min(max(time, _EARLIEST), _LATEST), self._latest
        self._latest = call = Call(
            self.name,
            served.layout,
            served.evaluator.tags,
            time,
            self.heard,
            caller,
            values,
            faults,
            answer,
            limits,
            self._report.mode,
            since=time,
        )
        if self._silent:
            self._silent = False
            logs.info("caller_resumed", model=self.name.model, plant=self.name.plant, caller=caller)
            self.event("Calls have resumed.")
        elif before and 0 < time - before.time <= _LONGEST_INTERVAL:
            call.seconds, call.service = time - before.time, service_of(before.mode, before.answer.quality)
        if before and before.layout.version != call.layout.version:
            self.event(f"Version {call.layout.version} of the model answers.")
        verdict = answer.quality, answer.reason, answer.fallback
        if before and verdict == self._verdict:
            call.since = before.since
        else:
            self._verdict = verdict
            self._changed(call, first=before is None)
        self._recorder.add(call)

    def _changed(self, call: Call, first: bool) -> None:
        answer, good = call.answer, call.answer.quality is Quality.GOOD
        self.event("The readings are good." if good else f"{answer.quality}: {answer.message}", alarm=not good)
        if not (first and good):
            fields = {"caller": call.caller, "quality": str(answer.quality), "message": answer.message}
            (logs.info if good else logs.warning)("quality_changed", **self.name._asdict(), **fields)

    def report(self, report: Report, applied: Mapping[str, float]) -> None:
        with self.lock:
            self._reports.beat()
            self.heard = clock.time()
            if report != self._report:
                if report.mode is not self._report.mode or report.alarm:
                    fields = {"mode": report.mode.name.lower(), "message": report.message}
                    (logs.warning if report.alarm else logs.info)("gateway_changed", **self.name._asdict(), **fields)
                    self.event(f"{_MODE_WORDS[report.mode]}. {report.message}".strip(), report.alarm)
                self._report = report
            call = self._latest
            if applied and (call is None or call.applied):
                # An instant keeps the write that it led to. Any other, such as one that undoes it, is an event.
                self.event(f"The gateway wrote {listing((f'{x} = {y:.6g}' for x, y in applied.items()), most=100)}.")
            if call and not self._silent and not call.applied and (applied or call.mode is not report.mode):
                call.mode, call.applied = report.mode, applied
                self._recorder.add(call)

    def event(self, text: str, alarm: bool = False) -> None:
        """It is dated by the plant's clock, like the instants among which it is shown."""
        latest = self._latest or self._recorded
        now = min(latest.time + (self._calls.age() or 0.0), _LATEST) if latest else clock.time()
        self._recorder.add(Event(self.name, now, clock.time(), text, alarm))

    def look_for_silence(self) -> None:
        with self.lock:
            if self._report.mode is not Mode.UNTOLD and self._reports.has_stopped():
                self._report = Report()
                logs.warning("gateway_silent", **self.name._asdict(), seconds=round(self._reports.age() or 0))
                self.event("The gateway has stopped reporting.", alarm=True)
            if self._silent or not self._calls.has_stopped():
                return
            self._silent, latest = True, self._latest or self._recorded
            if latest and self._report.mode is not Mode.OFF:
                seconds = round(self._calls.age() or 0)
                logs.warning("caller_silent", **self.name._asdict(), caller=latest.caller, seconds=seconds)
                self.event(f"No call from {latest.caller} for {seconds:,} s.", alarm=True)

    def condition(self) -> Condition:
        with self.lock:
            self.look_for_silence()
            call, age, silent, report = self._latest, self._calls.age(), self._silent, self._report
        instant = instant_of(call.number, call.layout, rows_of([call])[0]) if call else self._recorded
        return Condition(self.name, instant, age, silent, report)


def service_of(mode: Mode, quality: Quality) -> str:
    """What the loop is doing, for the account of its time."""
    if mode in (Mode.OFF, Mode.ADVISORY):
        return mode.name.lower()
    return "holding" if quality is not Quality.GOOD else "on" if mode is Mode.ON else "answering"
