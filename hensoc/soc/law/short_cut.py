"""The usual live instant, in which there is nothing to doubt, answered in a fraction of the time.

On a single instant each numpy call costs more than its arithmetic, so this works on lists where it can. It gives the
general path's answer or none at all.
"""

import math
from collections.abc import Callable
from operator import add, le, lt, sub

import numpy as np

from hensoc.numerics.arrays import Floats, Indices
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.envelope import Envelope, Tags
from hensoc.soc.law.polynomial import Polynomial, pairs

_MOST_FORM_ENTRIES = 50_000

Step = tuple[list[float], list[float], float, list[bool]]
"""The CVs, the setpoints, the estimated loss, and which of the law's rows are active (empty if none is)."""


class ShortCut:
    def __init__(self, law: Law, tags: Tags, envelope: Envelope) -> None:
        self._law, handles = law, law.handles
        self._sensors, self._positions = envelope.columns, tags.positions.tolist()
        least, most, columns = tags.least.copy(), tags.most.copy(), envelope.columns
        least[columns], most[columns] = (
            np.maximum(least[columns], envelope.low),
            np.minimum(most[columns], envelope.high),
        )
        self._least, self._most = least.tolist(), most.tolist()
        self._lower, self._upper, self._max_step = (
            x.tolist() for x in (handles.lower, handles.upper, handles.max_step)
        )
        errors = np.minimum(tags.position_errors, handles.max_step)
        self._splits = [
            (x, total, errors[x].min().item()) for x, total in zip(handles.groups, handles.totals, strict=True)
        ]
        # One product gives the distance from the training data: from the readings, the start positions and a 1.
        apart = len(envelope.joint) - len(handles.names)
        self._spread = np.zeros((len(envelope.joint), len(tags.names) + len(handles.names) + 1))
        if envelope.joint.size:
            places = [*envelope.joint[:apart], *range(len(tags.names), self._spread.shape[1])]
            self._spread[:, places] = np.c_[envelope.whitening, -envelope.whitening @ envelope.mean]
        self._gradient = _as_products(law, envelope.columns, self._spread.shape[1])
        self._is_free = not law.constraints and law.anchor is None
        # From the gradient: each handle's full move, then the gradient whitened.
        self._moves = np.vstack([-handles.basis @ law.whitening @ law.whitening.T, law.whitening.T])

    def step(self, values: list[float]) -> Step | None:
        if not (all(map(le, self._least, values)) and all(map(le, values, self._most))):
            return None
        real = [values[column] for column in self._positions]
        if (start := self._start(real)) is None:
            return None
        row = np.array([*values, *start, 1.0])
        distance = self._spread.dot(row)
        if not distance.dot(distance) <= 1:
            return None
        if not (self._is_free and (step := self._free_step(row, start))):
            move = self._law.step(row[self._sensors][None], np.array([start]))
            step = move.cvs[0].tolist(), move.setpoints[0].tolist(), move.loss.item(), move.active[0].tolist()
        cvs, setpoints, loss, _ = step
        moved = (abs(change) / (1 + 1e-12) for change in map(sub, setpoints, real))
        return step if all(map(le, moved, self._max_step)) and math.isfinite(sum(cvs) + loss) else None

    def _start(self, real: list[float]) -> list[float] | None:
        """The positions with each split made to add up, if a small and equal shift of its branches does that."""
        start = real.copy()
        for group, total, error in self._splits:
            if abs(gap := total - sum([real[index] for index in group])) > 1e-13:
                if abs(shift := gap / len(group)) > error:
                    return None
                for index in group:
                    start[index] += shift
        return start if all(map(le, self._lower, start)) and all(map(le, start, self._upper)) else None

    def _free_step(self, row: Floats, start: list[float]) -> Step | None:
        """`Law.step`, where no bound is in the way."""
        law = self._law
        moves = self._moves.dot(self._gradient(row)).tolist()
        full = moves[: len(start)]
        goal = list(map(add, start, full))
        if not (all(map(lt, self._lower, goal)) and all(map(lt, goal, self._upper))):
            return None
        share = min([law.damping, *[most / abs(x) for most, x in zip(self._max_step, full, strict=True) if x]])
        setpoints = [position + share * x for position, x in zip(start, full, strict=True)]
        length = math.hypot(*moves[len(start) :])
        return [-full[index] for index in law.handles.independent], setpoints, 0.5 * length * length, []


def _as_products(law: Law, columns: Indices, width: int) -> Callable[[Floats], Floats]:
    """The gradient from a row that ends with a 1. For a polynomial: zᵀ F z for each output, by products alone."""
    part, (sensors, outputs) = law.gradient, law.gradient.shape
    if not isinstance(part, Polynomial) or outputs * (sensors + 1) ** 2 > _MOST_FORM_ENTRIES:
        return lambda row: part(row[columns][None])[0]
    scaling = np.zeros((sensors + 1, width))
    scaling[np.arange(sensors), columns], scaling[:, -1] = 1 / part.scale, np.r_[-part.centre / part.scale, 1.0]
    linear = np.c_[part.linear, part.constant]
    if part.quadratic is None:
        return (linear @ scaling).dot
    projection = np.eye(sensors) if part.projection is None else part.projection
    products = np.zeros((outputs, *2 * projection.shape[1:]))
    first, second = pairs(projection.shape[1])
    products[:, first, second] = part.quadratic
    forms = np.zeros((outputs, sensors + 1, sensors + 1))
    forms[:, :-1, :-1], forms[:, -1] = projection @ products @ projection.T, linear
    stacked = forms.reshape(-1, sensors + 1)

    def gradient(row: Floats) -> Floats:
        scaled = scaling.dot(row)
        return stacked.dot(scaled).reshape(outputs, -1).dot(scaled)

    return gradient
