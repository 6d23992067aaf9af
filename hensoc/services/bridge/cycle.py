"""The bridge's scan: read, follow the operator, ask the law, move, and advance the watchdog."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

from hensoc.errors import InputError, listing
from hensoc.services import logs
from hensoc.services.bridge import moves
from hensoc.services.bridge.advice import Advice, Adviser, LawAdviser, ModelChanged, Situation
from hensoc.services.bridge.averaging import Averager
from hensoc.services.bridge.bridge_file import BridgeFile
from hensoc.services.bridge.connection import Connection, LinkError, Snapshot
from hensoc.services.bridge.counters import Heartbeat, Watchdog
from hensoc.services.bridge.modes import Mode, Modes
from hensoc.services.bridge.node_checks import check_nodes, faults_of
from hensoc.services.bridge.tag_map import HandleState, TagMap, is_set, valid_range
from hensoc.services.client import Client, ServiceError

# What a control system's string holds, and what the service takes.
_NODE_CHARACTERS, _REPORT_CHARACTERS = 250, 1_000
# Seconds since 1970 are rounded to about this.
_CLOCK_ROUNDING = 1e-6
_REPORTED: dict[Mode, Literal["off", "advisory", "on"]] = {Mode.OFF: "off", Mode.ADVISORY: "advisory", Mode.ON: "on"}


@dataclass(frozen=True)
class Status:
    """What the operator is told."""

    mode: Mode = Mode.ADVISORY
    message: str = ""
    alarm: bool = False


class Bridge:
    """Call `scan` at a steady pace, and `stop` at the end. No fault of the server or the service escapes them."""

    def __init__(self, file: BridgeFile, service: Client, adviser: Adviser | None = None) -> None:
        self.file, self._service, self._adviser = file, service, adviser or LawAdviser(file, service)
        self.status = Status()
        self.moves = 0
        self._link: Connection | None = None
        self._tags: TagMap | None = None
        self._modes, self._heartbeat, self._watchdog = Modes(), Heartbeat(), Watchdog()
        points = [*file.sensors.values(), *(handle.position for handle in file.handles.values())]
        # A setpoint that stands in for a position has no noise, and its latest value is the one to restore.
        setpoints = {handle.setpoint.node for handle in file.handles.values()}
        ranges = {point.node: valid_range(point) for point in points if point.node not in setpoints}
        self._averager = Averager(ranges, file.timing.averaged)
        unread = file.status.alarm, file.status.message, *(x.recommendation for x in file.handles.values())
        self._polled = list(dict.fromkeys(use.node for use in file.uses() if use.node not in unread))
        self._operators_nodes = [node for node in self._polled if node not in ranges]
        self._last_call = self._last_move = self._last_cycle = -math.inf
        self._move_tried = False
        """Whether the law has been asked since a move fell due."""
        self._remote_when_on: frozenset[str] | None = None
        """The handles in remote when the server first showed the mode as ON. None until it has."""
        self._hold, self._hold_since, self._bad_answers = "", math.inf, 0
        self._shown_message: str | None = None

    async def scan(self) -> None:
        try:
            await self._cycle(self._link or await self._connect())
        except InputError as error:
            self._modes.shed(str(error))
            await self._disconnect()
            self._set_status(str(error))
            with suppress(ServiceError):
                self._report()

    async def stop(self) -> None:
        """Tell both sides, so that neither has to wait for a timeout."""
        self.status = Status(Mode.OFF, "The bridge was stopped.", self._modes.actual is Mode.ON)
        if self._link and self._watchdog.ours:
            with suppress(LinkError, moves.WriteRefused):
                await self._show_status(self._link, completed=False)
            with suppress(ServiceError):
                self._report()
        await self._disconnect()

    async def _connect(self) -> Connection:
        self._link = link = Connection(self.file)
        await link.open()
        if faults := faults_of(await check_nodes(self.file, link)):
            raise LinkError(f"{faults[0]} Run hensoc bridge --check.")
        logs.info("connected", url=self.file.server.url, security=self.file.server.security)
        return link

    async def _disconnect(self) -> None:
        link, self._link = self._link, None
        self._heartbeat, self._watchdog, self._shown_message = Heartbeat(), Watchdog(), None
        self._averager.clear()
        if link:
            await link.close()

    async def _cycle(self, link: Connection) -> None:
        nodes = self.file.status
        snapshot = await link.read(self._polled)
        self._heartbeat.see(snapshot[nodes.heartbeat][0])
        self._watchdog.see(snapshot[nodes.watchdog][0])
        now, applied = self._now(snapshot), dict[str, float]()
        if now < max(self._last_call, self._last_move):  # a simulator has started again
            self._last_call = self._last_move = -math.inf
        try:
            obstacle = self._obstacle(now)
            self._follow_operator(snapshot, now, obstacle)
            if not obstacle and self._heartbeat.advanced:
                self._averager.add(now, snapshot)
                if self._modes.actual is not Mode.OFF and self._call_due(now):
                    applied = await self._call_and_move(link, now)
        except moves.WriteRefused as error:
            self._modes.shed(obstacle := str(error))
        except ServiceError as error:
            self._tags = None
            self._modes.shed(obstacle := str(error))
        self._set_status(obstacle, now)
        if not self._watchdog.ours:
            return
        try:
            self._report(applied)
        except ServiceError:
            # A record that fails must not stop control. Only the model's absence shows that the service has.
            if not obstacle and (obstacle := self._load_model()):
                self._modes.shed(obstacle)
                self._set_status(obstacle, now)
        try:
            await self._show_status(link, completed=not obstacle)
        except moves.WriteRefused as error:
            raise LinkError(str(error)) from error
        if not obstacle:
            self._last_cycle = now

    def _now(self, snapshot: Snapshot) -> float:
        return snapshot[self.file.status.clock][0] if self.file.status.clock else time.monotonic()

    def _obstacle(self, now: float) -> str:
        """Why this cycle cannot be completed, if so."""
        if self._watchdog.contested:
            return "Somebody else advances the watchdog. Only one bridge may write."
        if not self._watchdog.ours:
            return "The bridge is starting."
        if self._heartbeat.frozen:
            return "The control system's heartbeat has stopped, so its readings may be old."
        if math.isnan(now):
            return "The simulator's clock cannot be read."
        return self._load_model() if self._tags is None or self._tags.faults else ""

    def _load_model(self) -> str:
        """Map the tags to the active version. Returns what is wrong, if anything."""
        before, self._tags = self._tags, None
        try:
            self._tags = tags = TagMap(self.file, self._service.get_model(self.file.model))
        except ServiceError as error:
            return str(error)
        if before and before.tags != tags.tags:
            self._modes.shed(f"Version {tags.version} of the model has other tags.")
        return f"The file does not fit version {tags.version} of the model. {tags.faults[0]}" if tags.faults else ""

    def _follow_operator(self, snapshot: Snapshot, now: float, obstacle: str) -> None:
        modes, nodes = self._modes, self.file.status
        states = self._tags.states(snapshot) if self._tags and not obstacle else {}
        remote, shown_on = _in_remote(states), snapshot[nodes.mode][0] == Mode.ON
        if modes.actual is Mode.ON and not obstacle:
            if now - self._last_cycle > self.file.timing.watchdog:
                modes.shed("The bridge was held up for longer than the watchdog time.")
            elif self._remote_when_on is None:
                self._remote_when_on = remote if shown_on else None
            elif not shown_on:
                modes.shed("The control system changed the mode.")
            elif snapshot[nodes.request][0] == Mode.ON and (changed := remote ^ self._remote_when_on):
                modes.shed(f"The mode of {listing(sorted(changed))} changed, or its nodes cannot be read.")
        was_on = modes.actual is Mode.ON
        modes.follow(snapshot[nodes.request][0], obstacle or ("" if remote else "No handle is in remote."))
        if was_on != (modes.actual is Mode.ON) or not was_on:
            self._remote_when_on, self._move_tried, self._bad_answers, self._hold_since = None, False, 0, math.inf
        if modes.actual is Mode.OFF:
            self._hold = ""

    def _move_due(self, now: float) -> bool:
        """Until the control system has seen ON, it may overwrite a setpoint with its own."""
        confirmed = self._modes.actual is Mode.ON and self._remote_when_on is not None
        return confirmed and now - self._last_move >= self.file.timing.interval - _CLOCK_ROUNDING

    def _call_due(self, now: float) -> bool:
        regular = now - self._last_call >= self.file.timing.averaged - _CLOCK_ROUNDING
        return regular or (self._move_due(now) and not self._move_tried)

    async def _call_and_move(self, link: Connection, now: float) -> dict[str, float]:
        """Returns the setpoints that were written."""
        tags, mean, due = self._tags, self._averager.mean(), self._move_due(now)
        assert tags is not None
        states = tags.states(mean)
        if not _in_remote(states):  # advice for handles that may not move would always be to stay
            states = {tag: replace(state, remote=state.readable) for tag, state in states.items()}
        late = moves.unreached(tags, states) if due else ""
        stamp = now if self.file.status.clock else time.time()
        out = [name for name, node in self.file.out_of_service.items() if is_set(mean[node])]
        try:
            advice = self._adviser.advise(Situation(tags, tags.readings(mean), states, out, stamp, due))
        except ModelChanged:
            if fault := self._load_model():
                self._modes.shed(fault)
            return {}
        self._last_call, self._move_tried = now, due
        await self._recommend(link, tags, states, advice)
        self._bad_answers = self._bad_answers + 1 if advice.bad else 0
        if self._bad_answers >= self.file.timing.bad_answers:
            self._modes.shed(f"{self._bad_answers} Bad answers in a row: {advice.message}")
        applied: dict[str, float] = {}
        hold = late if advice.setpoints else advice.message
        if due and advice.setpoints and not hold and moves.worth_making(tags, states, advice.setpoints):
            applied, hold = await self._move(link, tags, mean, advice.setpoints, now)
        if due or advice.bad or not hold or self._modes.actual is not Mode.ON:  # a plant is unsteady after any move
            self._hold, self._hold_since = hold, min(self._hold_since, now) if hold else math.inf
        return applied

    async def _move(
        self, link: Connection, tags: TagMap, mean: Snapshot, setpoints: Mapping[str, float], now: float
    ) -> tuple[dict[str, float], str]:
        """Returns what was written, or else why not. The operator may have acted while the law was asked."""
        fresh = mean | await link.read(self._operators_nodes)
        states, nodes = tags.states(fresh), self.file.status
        if not (
            fresh[nodes.request][0] == fresh[nodes.mode][0] == Mode.ON
            and _in_remote(states) == self._remote_when_on
            and self._now(fresh) - self._last_cycle <= self.file.timing.watchdog
        ):
            return {}, ""  # the next scan sheds, and says why
        if reason := moves.objection(tags, states, setpoints):
            return {}, reason
        applied = {tag: setpoints[tag] for tag, state in states.items() if state.remote}
        new = {
            self.file.handles[tag].setpoint.node: tags.plant_value(tag, x, states[tag]) for tag, x in applied.items()
        }
        self._last_move, self._move_tried = now, False
        await moves.write_setpoints(link, new, {node: fresh[node][0] for node in new}, self.file.timing.timeout)
        self.moves += 1
        logs.info("moved", setpoints=applied)
        return applied, ""

    async def _recommend(self, link: Connection, tags: TagMap, states: moves.States, advice: Advice) -> None:
        """During a hold, the recommendation is the present setpoint."""
        values = {}
        for tag, state in states.items():
            value = tags.plant_value(tag, advice.setpoints.get(tag, state.setpoint), state)
            if (node := self.file.handles[tag].recommendation) and math.isfinite(value):
                values[node] = value
        if values:
            _require_taken(await link.write(values))

    def _set_status(self, obstacle: str, now: float = math.nan) -> None:
        modes = self._modes
        sentences = [modes.shed_reason, "" if obstacle in modes.shed_reason else obstacle]
        if not obstacle and modes.stale_request:
            sentences.append("ON needs a fresh request.")
        if not obstacle and self._hold and self._hold not in modes.shed_reason:
            sentences.append(f"Holding. {self._hold}")
        starting = self._link is not None and not self._watchdog.ours and not self._watchdog.contested
        lasting = modes.actual is Mode.ON and now - self._hold_since >= self.file.timing.hold_alarm
        alarm = bool(modes.shed_reason or (obstacle and not starting) or lasting)
        status = Status(modes.actual, " ".join(filter(None, sentences)), alarm)
        if status != self.status:
            (logs.warning if alarm else logs.info)("status", mode=status.mode.name, message=status.message, alarm=alarm)
        self.status = status

    def _report(self, applied: Mapping[str, float] | None = None) -> None:
        status, file = self.status, self.file
        mode, message = _REPORTED[status.mode], status.message[:_REPORT_CHARACTERS]
        self._service.report_cycle(mode, applied, message, alarm=status.alarm, model=file.model, plant=file.plant)

    async def _show_status(self, link: Connection, completed: bool) -> None:
        nodes, status = self.file.status, self.status
        values: dict[str, float | str] = {nodes.mode: status.mode}
        if nodes.alarm:
            values[nodes.alarm] = status.alarm
        if nodes.message and status.message != self._shown_message:
            values[nodes.message] = status.message[:_NODE_CHARACTERS]
        if completed:
            values[nodes.watchdog] = self._watchdog.following
        refused = await link.write(values)
        self._shown_message = status.message
        if nodes.message in refused:  # a string that is too long for its node is no reason to shed
            logs.warning("message_refused", status=refused.pop(nodes.message))
        _require_taken(refused)
        if completed:
            self._watchdog.advance()


def _in_remote(states: Mapping[str, HandleState]) -> frozenset[str]:
    return frozenset(tag for tag, state in states.items() if state.remote)


def _require_taken(refused: Mapping[str, str]) -> None:
    if refused:
        raise moves.WriteRefused(f"A write failed at {listing([f'{k} ({v})' for k, v in refused.items()], most=3)}.")
