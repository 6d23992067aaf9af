"""The plant's own temperature loops: PI with anti-windup, split range, and selectors.

A controller's signal is its error plus the integral of that error. Each of its handles has a stretch of that signal,
over which it moves with its own gain and integral time, so a hand-over has no jump and every handle keeps its own
SIMC settings (Reyes-Lúa, Zotică, Forsman and Skogestad 2019).
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hensoc.dynamics.simc import Tuning
from hensoc.operability.structure import Bound, ControlStructure, Loop, Override

Tunings = Mapping[tuple[str, str], Tuning]
"""By controlled variable and handle."""


@dataclass(slots=True)
class _Stretch:
    """The handle is at `rest` where the signal is at `start`, and at its other bound at `end`."""

    handle: str
    tuning: Tuning
    rest_bound: Bound
    after: Bound | None = None
    """For a handle that takes over: the bound of the first handle at which it starts."""
    rest: float = 0.0
    start: float = 0.0
    end: float = 0.0

    def travel(self, signal: float) -> float:
        if math.isinf(self.start):
            return 0.0
        low, high = (self.start, self.end) if self.start < self.end else (self.end, self.start)
        return self.tuning.gain * (min(max(signal, low), high) - self.start)

    def signal_at(self, position: float) -> float:
        return self.start + (position - self.rest) / self.tuning.gain


class _Controller:
    def __init__(self, task: Loop | Override, tunings: Tunings, ranges: Mapping[str, tuple[float, float]]) -> None:
        self._ranges = ranges
        rest = task.rest if isinstance(task, Override) else "min"
        self.stretches = [_Stretch(task.handle, tunings[task.variable, task.handle], rest)]
        for second in task.takeovers if isinstance(task, Loop) else ():
            tuning = tunings[task.variable, second.handle]
            self.stretches.append(_Stretch(second.handle, tuning, second.rest, second.when))
        self.signal = self.integral = self.error = 0.0
        self.lay_out({})

    def lay_out(self, reach: Mapping[str, float]) -> None:
        first = self.stretches[0]
        for stretch in self.stretches:
            low, high = self._ranges[stretch.handle]
            high = max(min(high, reach.get(stretch.handle, high)), low)
            stretch.rest, far = (low, high) if stretch.rest_bound == "min" else (high, low)
            stretch.start = first.end if stretch.after == "max" else 0.0
            stretch.end = stretch.start if math.isinf(stretch.start) else stretch.signal_at(far)
        ends = [end for stretch in self.stretches for end in (stretch.start, stretch.end)]
        self._floor, self._ceiling = min(ends), max(ends)

    def start_at(self, positions: Mapping[str, float]) -> None:
        first, *others = self.stretches
        self.integral = first.signal_at(positions[first.handle])
        for stretch in others:
            if abs((self.integral - stretch.start) * first.tuning.gain) < 1e-6:
                self.integral = stretch.signal_at(positions[stretch.handle])
                break
        self.signal = self.integral

    def update(self, error: float, interval: float) -> None:
        if math.isnan(error):
            self.error, self.integral = 0.0, min(max(self.signal, self._floor), self._ceiling)
            return
        self.error, self.signal = error, self.integral + error
        working = next((x for x in self.stretches[1:] if x.travel(self.signal)), self.stretches[0])
        # The integral stops at the end of the last stretch, so a handle leaves its bound as soon as the error turns.
        integral = self.integral + error * interval / working.tuning.integral_time
        self.integral = min(max(integral, self._floor), self._ceiling)

    def follow(self, stretch: _Stretch, travel: float) -> None:
        """Another controller has this handle at `travel` from its rest, so there is nothing to integrate below that."""
        if self.error * (stretch.end - stretch.start) > 0:
            if stretch.travel(self.signal):
                self.integral = stretch.signal_at(stretch.rest + travel)
        elif stretch.after and stretch.travel(self.integral):
            self.integral = stretch.start


class Regulators:
    """All loops and overrides of a plant. Where several move one handle, a selector passes the largest move."""

    def __init__(self, structure: ControlStructure, tunings: Tunings, positions: Mapping[str, float]) -> None:
        """The controllers take over from `positions` without a bump."""
        self.tasks: list[Loop | Override] = [*structure.loops, *structure.overrides]
        self._controllers = [_Controller(task, tunings, structure.ranges) for task in self.tasks]
        self._claims: dict[str, list[tuple[_Controller, _Stretch]]] = {}
        for controller in self._controllers:
            controller.start_at(positions)
            for stretch in controller.stretches:
                self._claims.setdefault(stretch.handle, []).append((controller, stretch))

    def act(self, errors: Sequence[float], interval: float, reach: Mapping[str, float]) -> dict[str, float]:
        """The handles' positions for the next `interval` seconds, from each task's setpoint minus its reading.

        A controller whose error is NaN has lost its sensor, and holds its output. `reach` lowers handles' upper bounds.
        """
        for controller, error in zip(self._controllers, errors, strict=True):
            if reach:
                controller.lay_out(reach)
            controller.update(error, interval)
        positions = {}
        for handle, claims in self._claims.items():
            winner, selected = claims[0]
            if len(claims) > 1:
                winner, selected = max(claims, key=lambda claim: abs(claim[1].travel(claim[0].signal)))
                for controller, stretch in claims:
                    if controller is not winner and (travel := selected.travel(winner.integral)):
                        controller.follow(stretch, travel)
            positions[handle] = selected.rest + selected.travel(winner.signal)
        return positions
