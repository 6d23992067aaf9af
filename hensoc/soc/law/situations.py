"""The states of its plant that a model covers, and which of them an instant's readings show."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np

from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.envelope import DISTANCE_ALLOWANCE, Doubt, Envelope, whitening_of
from hensoc.soc.law.model import Model
from hensoc.soc.law.operator_limits import Travel
from hensoc.soc.law.polynomial import Polynomial
from hensoc.soc.law.safeguards import Coverage
from hensoc.soc.law.tags import SHARE_ROUNDING, Tags

_WAYS_BACK = (0.5, 1.0)  # the shares of the way at which the readings are predicted
_ENVELOPES_KEPT = 64  # one for each set of failed sensors that was met lately


class Nearness(Enum):
    """How readings that a situation can give lie to its optimum, with the words for that."""

    NEAR = "The law still holds."
    HANDLES_FAR = "The handles are far from their usual positions, and are led back."
    UNEXPLAINED = "But the handles' positions do not explain them."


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
        floor = np.diag((SHARE_ROUNDING * self._tags.handles.span) ** 2)
        return whitening_of(usual.covariance + floor, DISTANCE_ALLOWANCE * usual.limit)

    def _is_far(self, positions: Floats) -> Flags:
        return (((positions - self.coverage.usual.mean) @ self._whitening.T) ** 2).sum(axis=1) > 1

    def swaps(self, sensors: tuple[str, ...], readings: Floats, positions: Floats) -> list[Doubt | None]:
        """With the handles far off, sound readings are too unusual to tell a swap of sensors from."""
        instants = zip(readings, positions, self._is_far(positions).tolist(), strict=True)
        return [self.near(sensors).swapped(*instant) for instant in instants]

    def blames_handles(self, sensors: tuple[str, ...], readings: Floats, positions: Floats) -> Flags:
        """Whether the handles are why readings are unusual: they are where no optimum was, or leading them back would
        bring the readings near. A wrong sensor on a plant at its optimum gives neither."""
        way, near = self.coverage.usual.mean - positions, self.near(sensors)
        blamed = self._is_far(positions)
        for share in _WAYS_BACK:
            slopes = self.coverage.response.slopes_at(positions + share / 2 * way)[:, near.columns]
            blamed |= near.holds(readings + share * (slopes @ way[..., None])[..., 0], positions + share * way)
        return blamed


@dataclass(frozen=True)
class Told:
    """What a caller says of the plant besides its readings."""

    travel: Travel | None = None
    out_of_service: Sequence[str] = ()


class Situations:
    """All that one model covers. A model without a coverage has none."""

    def __init__(self, model: Model, tags: Tags) -> None:
        coverage, self._tags = model.safeguards.coverage if model.safeguards else None, tags
        self.usual = Situation(model, tags, model.law, coverage) if coverage else None
        self._outages = {name: Situation(model, tags, x.law, x.coverage, name) for name, x in model.outages.items()}
        self._manual = {name: Situation(model, tags, x.law, x.coverage) for name, x in model.manual.items()}
        self.all = [*filter(None, [self.usual]), *self._outages.values(), *self._manual.values()]
        # Holding either of two branches holds both.
        for split in tags.handles.splits:
            if len(split) == 2 and split[0] in self._manual:
                self._manual.setdefault(split[1], self._manual[split[0]])

    def stated(self, told: Told) -> list[Situation] | None:
        """Those that the plant can be in after what was told, whatever it reads. None if that narrows nothing."""
        if names := set(told.out_of_service):
            return [self._outages[name] for name in names if name in self._outages and len(names) == 1]
        if told.travel and self._manual and (manual := self._with(told.travel.held)):
            return [*manual, *self._outages.values()]
        return None

    def unstated(self, told: Told, positions: Floats) -> list[Situation]:
        """Those that may explain unusual readings. A handle that rests on an operator's limit is as if in manual."""
        limited = self._with(told.travel.is_limited(positions)) if told.travel else []
        return [*filter(None, [self.usual]), *limited, *self._outages.values()]

    def _with(self, held: Flags) -> list[Situation]:
        return [self._manual[name] for name in compress(self._tags.handles.names, held) if name in self._manual]


def recognise(
    situations: Sequence[Situation], sensors: tuple[str, ...], readings: Floats, positions: Floats
) -> Iterator[tuple[Indices, Situation | None, Nearness]]:
    """The instants in groups, each with its likeliest situation. That is None where no situation is possible."""
    rest = np.arange(len(readings))
    for is_near in (True, False):
        if not (situations and rest.size):
            break
        envelopes = [(each.near if is_near else each.possible)(sensors) for each in situations]
        surprises = np.column_stack([each.surprise(readings[rest], positions[rest]) for each in envelopes])
        best = np.where(surprises.min(axis=1) < np.inf, surprises.argmin(axis=1), -1)
        for index in np.unique(best[best >= 0]).tolist():
            places, situation = rest[best == index], situations[index]
            if is_near:
                yield places, situation, Nearness.NEAR
                continue
            far = situation.blames_handles(sensors, readings[places], positions[places])
            groups = (places[far], Nearness.HANDLES_FAR), (places[~far], Nearness.UNEXPLAINED)
            yield from ((group, situation, nearness) for group, nearness in groups if group.size)
        rest = rest[best < 0]
    if rest.size:
        yield rest, None, Nearness.UNEXPLAINED
