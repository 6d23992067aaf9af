"""Stepping each handle once, away and back. It takes the law's place, so every rule of a move still holds."""

import math
from collections.abc import Callable, Mapping

from hensoc.dynamics.step_responses import Step
from hensoc.errors import listing
from hensoc.services.bridge.advice import Advice, Situation
from hensoc.services.bridge.cycle import Bridge
from hensoc.services.bridge.modes import Mode

# Of the largest move. The rest is room for a valve that does not sit exactly on its setpoint.
_STEP = 0.75
# Of its trained range, for a sensor whose case states none.
_NOISE = 0.005


class StepTest:
    """The operator consents by asking for ON. Leaving ON ends the test."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self.steps: list[Step] = []
        self.skipped: list[str] = []
        """Handles in manual, or with no room between their limits."""
        self.noises: dict[str, float] = {}
        self.complete = False
        self.failure = ""
        self._waiting: list[str] | None = None
        self._handle = ""
        self._home: Mapping[str, float] = {}
        self._target: Mapping[str, float] = {}
        self._before: Mapping[str, float] = {}
        self._during: Mapping[str, float] | None = None

    def advise(self, situation: Situation) -> Advice:
        states, tags = situation.handles, situation.tags
        present = {tag: state.setpoint for tag, state in states.items()}
        if self.complete or not situation.move_due:
            return Advice(message="The step test starts when ON is asked for." if self._waiting is None else "")
        if self._waiting is None:
            self._waiting, self._home, self._target = list(states), present, present
            self.noises = {
                x.tag: x.noise or _NOISE * (x.high - x.low) for x in tags.model.sensors if x.tag in tags.sensors
            }
        astray = [
            tag
            for tag, state in states.items()
            if state.remote and not abs(state.where - self._target[tag]) <= tags.handles[tag].tolerance
        ]
        if astray:
            self.failure = f"{listing(astray)} did not go where it was sent. Check its position and setpoint nodes."
            return Advice(message=self.failure)
        readings = {tag: math.nan if x.value is None else x.value for tag, x in situation.readings.items()}
        readings |= {tag: state.where for tag, state in states.items()}
        if self._handle and self._during is None:
            self._say(f"Moving {self._handle} back.")
            self._during, self._target = readings, self._home
            return Advice(self._target)
        if self._during is not None:
            self.steps.append(Step(self._handle, self._before, self._during, readings))
        self._before, self._during, self._handle = readings, None, ""
        while self._waiting and not self._handle:
            tag = self._waiting.pop(0)
            if stepped := self._stepped(situation, tag):
                self._say(f"Stepping {tag} from {self._home[tag]:.4g} to {stepped[tag]:.4g}.")
                self._handle, self._target = tag, stepped
            else:
                self.skipped.append(tag)
        self.complete = not self._handle
        return Advice(self._target if self._handle else {})

    def _stepped(self, situation: Situation, tag: str) -> dict[str, float] | None:
        """In a split, the branch with the most room takes up the step."""
        states, handles = situation.handles, situation.tags.handles

        def room(name: str, direction: int) -> float:
            state, handle, home = states[name], handles[name], self._home[name]
            free = min(state.high, handle.upper) - home if direction > 0 else home - max(state.low, handle.lower)
            return min(free, _STEP * handle.max_move) if state.remote else 0.0

        others = [name for split in situation.tags.splits if tag in split for name in split if name != tag]
        options = [
            (min(room(tag, direction), room(other, -direction) if other else math.inf), direction, other)
            for direction in (1, -1)
            for other in others or [""]
        ]
        size, direction, other = max(options, key=lambda option: option[0])
        if not size > handles[tag].tolerance:
            return None
        changes = {tag: direction * size, other: -direction * size}
        return {name: value + changes.get(name, 0.0) for name, value in self._home.items()}

    def is_over(self, bridge: Bridge) -> bool:
        if self._waiting is not None and not (self.complete or self.failure) and bridge.status.mode is not Mode.ON:
            self.failure = f"The bridge left ON. {bridge.status.message}".strip()
        return self.complete or bool(self.failure)

    @property
    def setpoints_to_restore(self) -> dict[str, float]:
        """Those from before the test, if it ended in the middle of a step."""
        return dict(self._home) if self._handle else {}
