"""One law's step at some instants, within the bounds and rate limits, and what there is to remark on each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.soc.law.envelope import Doubt
from hensoc.soc.law.operator_limits import Travel
from hensoc.soc.law.readings import Quality, Reason
from hensoc.soc.law.situations import Choice
from hensoc.soc.law.tags import Tags

_IN_PLACE = 1e-12  # a position this near its bounds and its split's sum differs by rounding
_RATE_ROUNDING = 1e-6  # of the largest step: what the programme's accuracy may add to it


class Remark(NamedTuple):
    quality: Quality = Quality.GOOD
    reason: Reason = Reason.NONE
    message: str = ""
    suspects: Sequence[str] = ()
    allows_move: bool = True

    def adding(self, doubt: Doubt, allows_move: bool = False) -> "Remark":
        if self.quality is Quality.BAD:
            return self
        return Remark(
            Quality.UNCERTAIN,
            min(self.reason or doubt.reason, doubt.reason),
            f"{self.message} {doubt.words}".lstrip(),
            [*self.suspects, *(name for name in doubt.suspects if name not in self.suspects)],
            self.allows_move and allows_move,
        )


NO_REMARK = Remark()


def bad(doubt: Doubt) -> Remark:
    return Remark(Quality.BAD, *doubt, allows_move=False)


@dataclass(slots=True, eq=False)
class Steps:
    """Arrays are [instant, ...]. Their numbers mean nothing where the remark is bad."""

    rows: Indices
    """Which instants these are."""
    choice: Choice
    values: Floats
    """Corrected for their offsets."""
    real: Floats
    start: Floats
    """The nearest positions to the real ones that a step can start from."""
    travel: Travel | None
    fallback: str = ""
    remarks: dict[int, Remark] = field(default_factory=dict)
    """By the place among `rows`."""
    cvs: Floats = field(init=False)
    setpoints: Floats = field(init=False)
    active: Flags = field(init=False)
    loss: Floats = field(init=False)

    def doubt(self, place: int, doubt: Doubt, allows_move: bool = False) -> None:
        self.remarks[place] = self.remarks.get(place, NO_REMARK).adding(doubt, allows_move)

    def solve(self, tags: Tags) -> "Steps":
        law, start = self.choice.law, self.start
        bounds = self.travel.goal_bounds(self.real, start, law.damping) if self.travel else None
        move = law.unguarded_step(self.values.take(self.choice.columns, axis=1), start, bounds)
        self.cvs, self.setpoints, self.active, self.loss = move.cvs, move.setpoints, move.active, move.loss
        offset = start - self.real
        if np.count_nonzero(np.abs(offset) > _IN_PLACE):
            self._count_from_real(offset, tags)
        elif self.travel:
            self._check_sums(tags)
        if np.count_nonzero(finite := np.isfinite(self.cvs)) < finite.size:
            for place in np.flatnonzero(~finite.all(axis=1)).tolist():
                if self.remarks.get(place, NO_REMARK).quality is not Quality.BAD:
                    self.remarks[place] = _NO_SOLUTION
        return self

    def _count_from_real(self, offset: Floats, tags: Tags) -> None:
        """A real position may be a little outside its bounds, or off its split's sum. Rate limits count from it."""
        most = tags.handles.max_step
        if np.count_nonzero(np.abs(self.setpoints - self.real) > most):
            change = self.setpoints - self.start
            room = np.where(change == 0, 1.0, (most - np.sign(change) * offset) / np.abs(change))
            self.setpoints = self.start + np.clip(room.min(axis=1, keepdims=True), 0, 1) * change
        distance = np.abs(offset)
        self._check_sums(tags)
        if np.count_nonzero(distance > np.minimum(most, tags.position_errors)):
            for place in np.flatnonzero((distance > tags.position_errors).any(axis=1)).tolist():
                if (doubt := Doubt(*tags.misplaced(self.real[place]))).words not in self._said(place):
                    self.doubt(place, doubt)
            for place in np.flatnonzero((distance > most * (1 + _RATE_ROUNDING)).any(axis=1)).tolist():
                _, words, names = tags.misplaced(self.real[place])
                words += " No setpoint can obey both the bounds and the rate limit."
                self.remarks[place] = bad(Doubt(Reason.IMPOSSIBLE, words, names))

    def _check_sums(self, tags: Tags) -> None:
        if np.count_nonzero(off := np.abs(tags.handles.gaps(self.real)) > tags.sum_errors):
            for place in np.flatnonzero(off.any(axis=1)).tolist():
                self.doubt(place, Doubt(*tags.misplaced(self.real[place])))

    def _said(self, place: int) -> str:
        return self.remarks.get(place, NO_REMARK).message


_NO_SOLUTION = bad(Doubt(Reason.NO_SOLUTION, "The control law has no finite answer for these readings."))
