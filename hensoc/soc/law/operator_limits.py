"""What an operator allows of each handle, as bounds for the law's quadratic programme.

Clipping a setpoint afterwards would break its split's sum, and leave the other handles short of their best.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hensoc.errors import InputError, suggest
from hensoc.numerics.arrays import Flags, Floats
from hensoc.soc.law.handles import Handles

_AT_LIMIT = 0.02  # of the span: damped steps only approach a limit, and valves are not exact


class HandleLimits(NamedTuple):
    """An operator's limits on one handle, in its unit. They can narrow the model's own, and never widen them."""

    low: float | None = None
    high: float | None = None
    max_move: float | None = None
    """The largest change of one answer."""
    manual: bool = False
    """The handle stays at its real position, and the others make the best of that."""


@dataclass(frozen=True, eq=False)
class Travel:
    """The limits of all handles, as arrays. A handle in manual has a largest move of zero."""

    handles: Handles
    low: Floats
    high: Floats
    max_move: Floats

    @classmethod
    def of(cls, handles: Handles, limits: Mapping[str, HandleLimits]) -> "Travel":
        low, high, max_move = handles.lower.copy(), handles.upper.copy(), np.full(len(handles.each), np.inf)
        for name, given in limits.items():
            _check(name, given, handles)
            at = handles.names.index(name)
            if given.low is not None:
                low[at] = np.clip(given.low, handles.lower[at], handles.upper[at])
            if given.high is not None:
                high[at] = np.clip(given.high, handles.lower[at], handles.upper[at])
            if given.max_move is not None:
                max_move[at] = given.max_move
            if given.manual:
                max_move[at] = 0.0
        return cls(handles, low, high, max_move)

    @property
    def held(self) -> Flags:
        return self.max_move == 0

    @property
    def is_locked(self) -> bool:
        """Whether no handle can move. A branch cannot without another of its split."""
        free = ~self.held
        for group in self.handles.groups:
            free[group] &= free[group].sum() > 1
        return not free.any()

    def is_limited(self, positions: Floats) -> Flags:
        """The handles that are at or past a limit of the operator's own, at any of these points."""
        handles, near = self.handles, _AT_LIMIT * self.handles.span
        at_low = (self.low > handles.lower) & (positions.min(axis=0) < self.low + near)
        return at_low | ((self.high < handles.upper) & (positions.max(axis=0) > self.high - near))

    def holding(self, handles: Flags) -> "Travel":
        return Travel(self.handles, self.low, self.high, np.where(handles, 0.0, self.max_move))

    def start(self, real: Floats) -> Floats:
        """[point, handle]: where a step starts from. The held handles are exactly where they are."""
        held, handles = self.held, self.handles
        return handles.project(real, np.where(held, real, handles.lower), np.where(held, real, handles.upper))

    def goal_bounds(self, real: Floats, start: Floats, damping: float) -> tuple[Floats, Floats]:
        """Bounds on the end of the full step, such that the share `damping` of it obeys the limits.

        A handle outside its limits is brought to them as fast as its largest move and the rest of its split allow.
        """

        def stretched(setpoints: Floats) -> Floats:
            return start + (setpoints - start) / damping

        least = np.maximum(stretched(real - self.max_move), self.handles.lower)
        most = np.minimum(stretched(real + self.max_move), self.handles.upper)
        least, most = np.minimum(least, start), np.maximum(most, start)
        lower = np.clip(np.where(self.low > start, stretched(self.low), self.low), least, most)
        upper = np.clip(np.where(self.high < start, stretched(self.high), self.high), least, most)
        # A stretched bound may pass the far limit, though the step that is taken does not.
        lower = np.where(upper < start, np.minimum(lower, upper), lower)
        upper = np.maximum(lower, upper)
        for group in self.handles.groups:
            lower[:, group] = start[:, group] + _affordable(lower[:, group] - start[:, group])
            upper[:, group] = start[:, group] - _affordable(start[:, group] - upper[:, group])
        return lower, upper


def _affordable(rises: Floats) -> Floats:
    """The least rises of a split's branches, with those above zero cut to what the other branches can give."""
    demanded, offered = (np.maximum(sign * rises, 0).sum(axis=1, keepdims=True) for sign in (1, -1))
    return np.where(rises > 0, rises * np.minimum(1, offered / np.maximum(demanded, np.finfo(float).tiny)), rises)


def _check(name: str, limits: HandleLimits, handles: Handles) -> None:
    if name not in handles.names:
        raise InputError(f"There are limits for '{name}', which is not a free handle. {suggest(name, handles.names)}")
    if any(x is not None and math.isnan(x) for x in (limits.low, limits.high, limits.max_move)):
        raise InputError(f"A limit of {name} is not a number.")
    if limits.low is not None and limits.high is not None and limits.low > limits.high:
        raise InputError(f"The low limit of {name}, {limits.low:g}, is above its high limit, {limits.high:g}.")
    if limits.max_move is not None and limits.max_move < 0:
        raise InputError(f"The largest move of {name} is {limits.max_move:g}. It cannot be below zero.")
