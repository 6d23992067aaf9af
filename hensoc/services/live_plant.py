"""One plant that calls the server: its latest instant, its gateway's mode, and whether it is silent."""

import math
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
from hensoc.services.record.entries import Call, Event, Instant, Mode, PlantName, instant_of, is_held, rows_of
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
    overdue: bool
    """Silent, and not because its gateway is or was just off."""
    stopped: bool
    report: Report

    @property
    def headline(self) -> str:
        mode, instant = self.report.mode, self.instant
        if mode is Mode.OFF:
            return "Off"
        if self.overdue:
            return "Silent: no calls"
        if self.stopped:
            return "Stopped: check the sensors"
        words = _MODE_WORDS.get(mode, "Answering")
        if instant is None or self.silent:
            return f"{words}, waiting for readings"
        if is_held(instant):
            return f"{words}, holding"
        return words if instant.quality is Quality.GOOD else f"{words}, with a doubt"

    @property
    def attention(self) -> Literal["", "warning", "alarm"]:
        if self.report.alarm:
            return "alarm"
        if self.report.mode is Mode.OFF:
            return ""
        if self.overdue or self.stopped or (self.instant and self.instant.quality is Quality.BAD):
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

    def has_stopped(self, excused_until: float = -math.inf) -> bool:
        if self.last is None or not self._silent_after:
            return False
        usual = statistics.median_low(self._intervals) if self._intervals else 0.0
        return monotonic() - max(self.last, excused_until) > max(self._silent_after, _MISSED_CALLS * usual)


class LivePlant:
    def __init__(self, name: PlantName, recorder: Recorder, silent_after: float, timing: Timing) -> None:
        self.name = name
        self.state = PlantState(timing)
        self.lock = threading.RLock()
        self.unsaved = False
        """Whether the store lacks the present state."""
        self._recorder = recorder
        self._calls, self._reports = _Pulse(silent_after), _Pulse(silent_after)
        self._latest: Call | None = None
        self._recorded: Instant | None = None
        self._report = Report()
        self._overdue = False
        self._last_off = -math.inf
        self._awaits_report = False
        self._verdict: tuple[object, ...] = ()

    def restore(self, instant: Instant) -> None:
        """Show the last instant from before a restart, until there is a new one."""
        self._recorded = instant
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
        was_off = self._calls.last is not None and self._last_off > self._calls.last
        self._calls.beat()
        self.unsaved = self._awaits_report = True
        time, before = min(max(time, _EARLIEST), _LATEST), self._latest
        self._latest = call = Call(
            self.name,
            served.layout,
            served.evaluator.tags,
            time,
            clock.time(),
            caller,
            values,
            faults,
            answer,
            limits,
            self._report.mode,
            since=time,
        )
        if self._overdue:
            self._overdue = False
            logs.info("caller_resumed", model=self.name.model, plant=self.name.plant, caller=caller)
            self.event("Calls have resumed.")
        elif before and 0 < time - before.time <= _LONGEST_INTERVAL:
            call.seconds, call.service = (
                time - before.time,
                _service(Mode.OFF if was_off else before.mode, before.answer),
            )
        if before and before.layout.version != call.layout.version:
            self.event(f"Version {call.layout.version} of the model answers.")
        verdict = answer.quality, answer.reason, answer.fallback, answer.out_of_service
        if verdict != self._verdict:
            self._verdict = verdict
            self._changed(call, first=before is None)
        elif before and before.answer.apply == answer.apply:
            call.since = before.since
        if (earlier := self._recorded) and not before and time >= earlier.time:  # a hold outlasts a restart
            same = (earlier.quality, earlier.reason, earlier.apply) == (answer.quality, answer.reason, answer.apply)
            call.since = earlier.since if same else time
        self._recorder.add(call)

    def _changed(self, call: Call, first: bool) -> None:
        answer, good = call.answer, call.answer.quality is Quality.GOOD
        outage = f", with {answer.out_of_service} out of service" if answer.out_of_service else ""
        self.event(f"The readings are good{outage}." if good else f"{answer.quality}: {answer.message}", alarm=not good)
        if not (first and good):
            fields = {"caller": call.caller, "quality": str(answer.quality), "message": answer.message}
            (logs.info if good else logs.warning)("quality_changed", **self.name._asdict(), **fields)

    def report(self, report: Report, applied: Mapping[str, float]) -> None:
        with self.lock:
            self._reports.beat()
            if report.mode is Mode.OFF:
                self._last_off = monotonic()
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
            elif call and (applied or (self._awaits_report and call.mode is not report.mode)):
                call.mode, call.applied = report.mode, applied
                self._recorder.add(call)
            self._awaits_report = False

    def resume(self, caller: str, comment: str = "") -> bool:
        """Whether there was a stop to forget. A loop that runs keeps the trust that it has earned."""
        with self.lock:
            if not self.state.stopped:
                return False
            self.state.resume()
            self.unsaved = True
            logs.info("loop_resumed", **self.name._asdict(), caller=caller)
            self.event(f"{caller} resumed the loop. {comment}".strip())
            return True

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
            if self._overdue or self._report.mode is Mode.OFF or not self._calls.has_stopped(self._last_off):
                return
            self._overdue = True
            if latest := self._latest or self._recorded:
                seconds = round(self._calls.age() or 0)
                logs.warning("caller_silent", **self.name._asdict(), caller=latest.caller, seconds=seconds)
                self.event(f"No call from {latest.caller} for {seconds:,} s.", alarm=True)

    def condition(self) -> Condition:
        with self.lock:
            self.look_for_silence()
            call, age, silent, report = self._latest, self._calls.age(), self._calls.has_stopped(), self._report
            overdue, stopped = self._overdue and self._calls.has_stopped(self._last_off), self.state.stopped
        instant = instant_of(call.number, call.layout, rows_of([call])[0]) if call else self._recorded
        return Condition(self.name, instant, age, silent, overdue, stopped, report)


def _service(mode: Mode, answer: Answer) -> str:
    """What the loop is doing, for the account of its time."""
    if mode in (Mode.OFF, Mode.ADVISORY):
        return mode.name.lower()
    return "holding" if is_held(answer) else "on" if mode is Mode.ON else "answering"
