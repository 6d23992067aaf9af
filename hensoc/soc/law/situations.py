"""The states of its plant that a model covers, and which of them an instant's readings show."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.envelope import Envelope, whitening_of
from hensoc.soc.law.model import Model
from hensoc.soc.law.polynomial import Polynomial
from hensoc.soc.law.safeguards import Coverage
from hensoc.soc.law.tags import SHARE_ROUNDING, Tags

_ENVELOPES_KEPT = 64  # one for each set of failed sensors that was met lately


def constraint_name(variable: str, side: str) -> str:
    return f"{variable} {side}"


@dataclass(frozen=True, eq=False)
class Choice:
    """A law, with what an answer must say of it."""

    law: Law
    columns: Indices
    """Of the law's sensors."""
    coverage: Coverage | None = None
    out_of_service: str = ""
    leads_back: bool = False
    """It reads no sensor, and moves to the usual positions."""

    @cached_property
    def constraints(self) -> list[str]:
        return [constraint_name(*row) for row in self.law.rows]


def law_towards(law: Law, positions: Floats) -> Law:
    """The law that reads nothing, and goes straight to these positions."""
    size = len(law.cv_names)
    nothing = Polynomial(np.zeros(0), np.zeros(0), np.zeros(size), np.zeros((size, 0)))
    return Law((), law.handles, nothing, law.curvature, 1.0, anchor=positions)


class Situation:
    """The usual plant, the plant with one exchanger out, or with one handle kept away from its best."""

    def __init__(self, model: Model, tags: Tags, law: Law, coverage: Coverage, out_of_service: str = "") -> None:
        self._tags, self.coverage = tags, coverage
        self.choice = Choice(law, tags.columns_of(law.sensors), coverage, out_of_service)
        self.near = lru_cache(_ENVELOPES_KEPT)(lambda sensors: Envelope(model, tags, sensors, coverage.near))
        self.possible = lru_cache(_ENVELOPES_KEPT)(lambda sensors: Envelope(model, tags, sensors, coverage.possible))

    @cached_property
    def way_back(self) -> Choice:
        law = law_towards(self.choice.law, self.coverage.usual.mean)
        return Choice(law, self._tags.columns_of(()), self.coverage, self.choice.out_of_service, leads_back=True)

    @cached_property
    def _whitening(self) -> Floats:
        usual = self.coverage.usual
        return whitening_of(usual.covariance + np.diag((SHARE_ROUNDING * self._tags.handles.span) ** 2), usual.limit)

    def is_far(self, positions: Floats) -> Flags:
        """Whether the handles are where no optimum was, so that they can be why readings are unusual."""
        return (((positions - self.coverage.usual.mean) @ self._whitening.T) ** 2).sum(axis=1) > 1


def recognise(
    situations: Sequence[Situation], sensors: tuple[str, ...], readings: Floats, positions: Floats
) -> tuple[Indices, Flags]:
    """For each instant: the likeliest situation, or -1 where none is possible; and whether it is near its optimum."""
    surprises = np.column_stack([each.near(sensors).surprise(readings, positions) for each in situations])
    near: Flags = surprises.min(axis=1) < np.inf
    if (rest := np.flatnonzero(~near)).size:
        wide = [each.possible(sensors).surprise(readings[rest], positions[rest]) for each in situations]
        surprises[rest] = np.column_stack(wide)
    return np.where(np.isfinite(surprises).any(axis=1), surprises.argmin(axis=1), -1), near
