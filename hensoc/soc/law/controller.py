"""A model on a live plant: each instant's answer, and the verdict whether to apply it. Numpy only."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from time import time as clock
from typing import Any, NamedTuple

import numpy as np

from hensoc.errors import InputError, listing
from hensoc.soc.law.answers import Answer
from hensoc.soc.law.envelope import Doubt
from hensoc.soc.law.instants import Evaluator
from hensoc.soc.law.model import Model
from hensoc.soc.law.operator_limits import HandleLimits, Travel
from hensoc.soc.law.readings import Quality, Reading, Reason, Row, Timing, Watch, exchanger_names, rows_of
from hensoc.soc.law.responses import Fault
from hensoc.soc.law.situations import Told, law_towards
from hensoc.soc.law.steps import NO_REMARK, Steps
from hensoc.soc.law.trust import DWELL, MOST_UNREST, NOTICEABLE_STEP, SMOOTHING_TIME, Hold, Rules, Seen, Trust

STATE_FORMAT = 1
_LEAST_INTERVAL = 0.05
"""Seconds. No plant is read faster, so calls that are come from a simulation that does not tell its time."""
_SUSPECTS_NAMED = 4
_NOTHING_TOLD = Told()
_STOPS = {
    Fault.MISSING: (Reason.NO_RESPONSE, "{} did not respond to the last move"),
    Fault.CONTRARY: (Reason.WRONG_RESPONSE, "{} responded to a move, and to its undoing, unlike the model"),
    Fault.RECEDING: (Reason.WRONG_RESPONSE, "the estimated loss grew with a move that should lower it, led by {}"),
}


class Judged(NamedTuple):
    answer: Answer
    values: list[float]
    """As they came, in the order of the evaluator's tags."""
    faults: dict[int, Reason]


def rules_of(evaluator: Evaluator, timing: Timing) -> Rules:
    model, tags, handles = evaluator.model, evaluator.tags, evaluator.handles
    noise, ranges = np.array([(x.noise, x.high - x.low) for x in model.sensors]).reshape(-1, 2).T
    variance = 2 * (noise**2 + tags.rounding**2)
    return Rules(
        variance,
        variance + (MOST_UNREST * ranges) ** 2,
        np.array([x.name in tags.noisy for x in model.sensors], dtype=bool),
        handles.max_step,
        np.array(handles.independent),
        model.safeguards.first_move if model.safeguards else 1.0,
        timing.frozen_after > 0,
        timing.respond_within,
    )


class PlantState:
    """What is remembered of one plant, whoever calls and whichever model answers. Use it from one thread at a time."""

    def __init__(self, timing: Timing) -> None:
        self._timing, self._watch, self._trust = timing, Watch(timing), Trust()
        self._sensors: list[str] = []
        self._handles: list[str] = []
        self._time: float | None = None
        self._plant_time = self._ticked = self._called = 0.0
        self._evaluator: Evaluator | None = None

    @property
    def stopped(self) -> bool:
        """Whether a missing or wrong response has stopped the loop."""
        return self._trust.stopped

    def resume(self) -> None:
        """Forget a stop. The loop starts again with small moves, and stops again if the fault is still there."""
        self._trust = Trust()

    def step(
        self,
        evaluator: Evaluator,
        rows: Iterable[Row],
        time: float,
        limits: Mapping[str, HandleLimits] | None = None,
        out_of_service: Sequence[str] = (),
    ) -> Judged:
        told = _NOTHING_TOLD
        if limits or out_of_service:
            told = Told(Travel.of(evaluator.handles, limits) if limits else None, out_of_service)
        if evaluator is not self._evaluator:
            self._adopt(evaluator)
        seconds = self._advance(time)
        values, faults = self._watch.judge(rows, time, self._plant_time, evaluator.tags.columns, evaluator.tags.noisy)
        found = evaluator.one(values, faults, told)
        hold = ""
        if isinstance(found, Steps) and found.remarks.get(0, NO_REMARK).quality is not Quality.BAD:
            hold = self._decide(evaluator, found, seconds)
        answer = evaluator.answer(found)
        if hold and answer.apply:
            answer.apply, answer.hold = False, hold
        return Judged(answer, values, faults)

    def _adopt(self, evaluator: Evaluator) -> None:
        """Trust outlasts a change of model. With other tags only a stop does, while one of its suspects is read."""
        sensors, handles = [sensor.name for sensor in evaluator.model.sensors], evaluator.handle_names
        if (sensors, handles) != (self._sensors, self._handles):
            old, self._trust = self._trust, Trust()
            if old.stopped:
                blame = dict(zip(self._sensors, old.blame.tolist(), strict=True))
                kept = np.array([blame.get(name, 0.0) for name in sensors])
                self._trust = Trust(stopped=True, fault=old.fault, blame=kept, misfits=kept[: old.misfits.size])
        self._sensors, self._handles = sensors, handles
        self._evaluator, self._rules = evaluator, rules_of(evaluator, self._timing)

    def _advance(self, time: float) -> float:
        """The seconds since the last instant. While the caller's clock stands still, this machine's counts."""
        now, before = clock(), self._plant_time
        if time != self._time:
            # Clocks are set back a little now and then; a long way back is another run of a simulated plant.
            if self._time is not None and time <= self._time - (self._timing.frozen_after or math.inf):
                self._watch.restart()
            before = time if self._time is None else before
            self._time, self._ticked = time, now
        self._plant_time, own, self._called = time + max(now - self._ticked, 0.0), now - self._called, now
        seconds = self._plant_time - before
        return (
            seconds
            if seconds > _LEAST_INTERVAL
            else min(own, SMOOTHING_TIME)
            if own > _LEAST_INTERVAL
            else SMOOTHING_TIME
        )

    def _decide(self, evaluator: Evaluator, steps: Steps, seconds: float) -> str:
        """Cut the step to what trust allows. Returns why it must not be applied, if that is not for its readings."""
        trust, choice, remark = self._trust, steps.choice, steps.remarks.get(0, NO_REMARK)
        readings = steps.values[0, : len(self._sensors)]
        if steps.fallback:
            readings = np.where(np.isin(self._sensors, steps.fallback.split(", ")), np.nan, readings)
        seen = Seen(
            readings,
            steps.start[0],
            steps.setpoints[0],
            steps.cvs[0],
            choice.law.curvature,
            f"{steps.fallback}/{choice.out_of_service}" if steps.fallback or choice.out_of_service else "",
            choice.leads_back,
            choice.coverage.response if choice.coverage else None,
            remark.allows_move,
            seconds,
            steps.loss.item(),
            any(steps.active[0, 2 * len(self._handles) :].tolist()),
        )
        hold, steps.setpoints[0] = trust.decide(self._rules, seen)
        if hold is Hold.NONE:
            if trust.way_back.size:
                self._return(evaluator, steps, seen)
            return "Every handle is held in manual." if steps.travel and steps.travel.is_locked else ""
        order = (-trust.blame).argsort(kind="stable")[: min(np.count_nonzero(trust.blame), _SUSPECTS_NAMED)].tolist()
        suspects = [self._sensors[index] for index in order]
        if hold is Hold.STOPPED:
            reason, words = _STOPS[Fault(trust.fault)]
            words = f"The loop has stopped: {words.format(listing(suspects))}. Check the sensors, then resume the loop."
            stop = NO_REMARK.adding(Doubt(reason, words, suspects))
            steps.remarks[0] = stop.adding(Doubt(*remark[1:4]))._replace(reason=reason) if remark.reason else stop
        elif hold is Hold.DWELL:
            return f"Another law has taken over. It moves once {DWELL} instants in a row have called for it."
        elif hold is Hold.UNSTEADY:
            return f"The plant is not steady; still changing: {listing(suspects)}."
        elif hold is Hold.REPEATING:
            return f"Waiting for a change of {listing(suspects)}, which may be frozen."
        elif hold is Hold.AWAITING:
            return f"Waiting for the response to the last move{f' at {listing(suspects)}' if suspects else ''}."
        return ""

    def _return(self, evaluator: Evaluator, steps: Steps, seen: Seen) -> None:
        """Take the last move back, as far as the operator's limits allow."""
        trust, law = self._trust, law_towards(steps.choice.law, self._trust.way_back)
        bounds = steps.travel.goal_bounds(steps.real, steps.start, law.damping) if steps.travel else None
        setpoints = law.step(np.zeros((1, 0)), steps.start, bounds).setpoints[0]
        offset = self._rules.size(steps.start[0] - steps.real[0])
        move, size = setpoints - seen.positions, self._rules.size(setpoints - seen.positions)
        if size < NOTICEABLE_STEP * self._rules.size(trust.way_back - seen.positions):
            trust.start_afresh(seen)
        elif size:
            steps.setpoints[0] = seen.positions + min(1.0, max(1 - offset, 0.0) / size) * move

    def to_json(self) -> str:
        trust = {field.name: _plain(getattr(self._trust, field.name)) for field in fields(Trust)}
        runs = {tag: run for tag, run in self._watch.runs.items() if math.isfinite(run[0])}
        return json.dumps(
            {"format": STATE_FORMAT, "sensors": self._sensors, "handles": self._handles, "time": self._time}
            | {"ticked": self._ticked, "runs": runs, "trust": trust}
        )

    @classmethod
    def from_json(cls, text: str, timing: Timing) -> "PlantState":
        state = cls(timing)
        try:
            data = json.loads(text)
            if data["format"] != STATE_FORMAT:
                raise InputError(f"This release reads a plant's state of format {STATE_FORMAT}, not {data['format']}.")
            state._sensors, state._handles = list(map(str, data["sensors"])), list(map(str, data["handles"]))
            state._time, state._ticked = None if data["time"] is None else float(data["time"]), float(data["ticked"])
            state._plant_time = state._time or 0.0
            state._watch.runs = {tag: (float(x), float(since), int(n)) for tag, (x, since, n) in data["runs"].items()}
            state._trust = _trust_from(data["trust"], len(state._sensors), len(state._handles))
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
            raise InputError(f"This is not a sound state of a plant: {error!r}.") from None
        return state


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return [x if math.isfinite(x) else None for x in value.tolist()]
    return value.item() if isinstance(value, np.generic) else value


def _trust_from(data: dict[str, Any], sensors: int, handles: int) -> Trust:
    trust = Trust()
    for name in data.keys() & {field.name for field in fields(Trust)}:
        default = getattr(trust, name)
        setattr(trust, name, np.array(data[name], dtype=float) if np.ndim(default) else type(default)(data[name]))
    started = bool(trust.last_positions.size)
    shapes = {
        (sensors * started,): [trust.smoothed, trust.unrest, trust.last_readings, trust.base_readings],
        (handles * started, ...): [trust.last_positions, trust.base_positions],
    }
    optional = [(trust.asked, handles), (trust.way_back, handles), (trust.misfits, sensors), (trust.blame, sensors)]
    optional += [(trust.repeats, sensors), (trust.surprise, sensors)]
    if any(x.shape != size[:1] for size, arrays in shapes.items() for x in arrays) or any(
        x.shape not in ((0,), (size,)) for x, size in optional
    ):
        raise ValueError("its arrays do not fit its tags")
    if trust.stopped and not (trust.fault and trust.blame.size):
        raise ValueError("its stop has no cause")
    return trust


class Controller:
    """A model on a live plant, without a server: the same answers as `hensoc serve` gives.

    `state` is an earlier controller's `state()`, to go on after a restart.
    """

    def __init__(self, model: Model, timing: Timing | None = None, *, state: str | None = None) -> None:
        timing = timing or Timing()
        self._evaluator = Evaluator(model)
        self._plant = PlantState(timing) if state is None else PlantState.from_json(state, timing)

    def step(
        self,
        readings: Mapping[str, float | Reading | None],
        time: float | None = None,
        *,
        limits: Mapping[str, HandleLimits] | None = None,
        out_of_service: Sequence[str] = (),
    ) -> Answer:
        """`readings` has each sensor, and each free handle's real position. `time` is in seconds; by default, now.

        Send the answer's setpoints when its `apply` is true. `limits` are the operator's, by handle. `out_of_service`
        names the exchangers that are known to be out; otherwise the readings tell.
        """
        now, names = clock() if time is None else time, exchanger_names(out_of_service)
        return self._plant.step(self._evaluator, rows_of(readings), now, limits, names).answer

    def resume(self) -> None:
        """Let a loop that has stopped for a missing or wrong response try again."""
        self._plant.resume()

    def state(self) -> str:
        """What is remembered of the plant, as JSON."""
        return self._plant.to_json()
