"""What the record holds, and how it is laid out in rows."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np

from hensoc.errors import listing
from hensoc.services import limits
from hensoc.services.refusals import Refusal
from hensoc.soc.law.answers import Answer
from hensoc.soc.law.model import Model
from hensoc.soc.law.operator_limits import HandleLimits
from hensoc.soc.law.readings import Quality, Reason
from hensoc.soc.law.tags import Tags

_NUMBER = "<f8"
_REMARKS = "message", "hold", "fallback", "out_of_service", "suspects", "active", "failed", "limits"


class PlantName(NamedTuple):
    model: str
    plant: str

    def __str__(self) -> str:
        return f"{self.model} ({self.plant})" if self.plant else self.model


def pick_name(names: Sequence[PlantName], model: str, plant: str, holder: str) -> PlantName:
    """The model's name, or the plant's, may be left empty where that leaves no doubt."""
    found = [name for name in names if model in ("", name.model) and plant in ("", name.plant)]
    found = [name for name in found if name.plant == plant] or found
    if len(found) > 1:
        raise Refusal("INVALID_INPUT", f"Say which model and plant is meant: {listing(map(str, found))}.", "plant")
    if not found:
        known = f" It knows {listing(map(str, names))}." if names else ""
        wanted = str(PlantName(model, plant)).strip()[: 2 * limits.NAME_LENGTH]
        raise Refusal("NOT_FOUND", f"{holder} knows no plant{f' {wanted}' if wanted else ' yet'}.{known}")
    return found[0]


class Mode(IntEnum):
    """A gateway's mode. The numbers are those of plants.proto."""

    UNTOLD = 0
    OFF = 1
    ADVISORY = 2
    ON = 3


@dataclass(frozen=True, eq=False)
class Layout:
    """The meaning of an instant's numbers: its readings, then its setpoints, its CVs and its estimated loss."""

    version: int
    units: dict[str, str]
    """By tag, for the sensors and the handles' positions."""
    bounds: dict[str, tuple[float | None, float | None]]
    """By handle."""
    cvs: list[str]
    loss_unit: str

    @classmethod
    def of(cls, model: Model, tags: Tags, version: int) -> Self:
        bounds = {x.name: (x.lower, x.upper) for x in model.law.handles.each}
        units = dict(zip(tags.names, tags.units, strict=True))
        return cls(version, units, bounds, model.law.cv_names, model.objective.unit)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        return cls(**json.loads(text))


@dataclass(slots=True)
class Call:
    """A live instant as the control call leaves it. All work on it is left to the recorder's thread."""

    name: PlantName
    layout: Layout
    tags: Tags
    time: float
    received: float
    caller: str
    values: list[float]
    faults: Mapping[int, Reason]
    answer: Answer
    limits: Mapping[str, HandleLimits]
    mode: Mode
    since: float
    seconds: float = 0.0
    """How long the plant was in `service` before this instant."""
    service: str = ""
    applied: Mapping[str, float] | None = None
    number: int = 0
    """Its row, once it has one."""

    @property
    def moved(self) -> bool:
        """Without a gateway's account, an answer that was to be applied counts as a move."""
        return bool(self.applied) or (self.mode is Mode.UNTOLD and self.answer.apply)


@dataclass(frozen=True)
class Event:
    name: PlantName
    time: float
    received: float
    text: str
    alarm: bool = False


@dataclass
class Instant:
    """A live instant as it is read back. A reading that did not arrive is NaN."""

    number: int
    time: float
    received: float
    since: float
    caller: str
    layout: Layout
    mode: Mode
    quality: Quality
    reason: Reason
    apply: bool
    readings: dict[str, float]
    setpoints: dict[str, float]
    cvs: dict[str, float]
    estimated_loss: float | None
    applied: dict[str, float]
    message: str = ""
    hold: str = ""
    fallback: str = ""
    out_of_service: str = ""
    suspects: list[str] = field(default_factory=list)
    active: list[str] = field(default_factory=list)
    failed: dict[str, Reason] = field(default_factory=dict)
    limits: dict[str, HandleLimits] = field(default_factory=dict)

    def range_of(self, handle: str) -> tuple[float | None, float | None]:
        """The handle's bounds, narrowed by the operator's limits."""
        (lower, upper), limit = self.layout.bounds[handle], self.limits.get(handle, HandleLimits())
        lows, highs = ([x for x in ends if x is not None] for ends in ((lower, limit.low), (upper, limit.high)))
        return max(lows, default=None), min(highs, default=None)

    def trusted(self, tag: str) -> float | None:
        """A reading, unless it has failed."""
        return self.readings.get(tag) if self.failed.get(tag) in (None, Reason.UNCERTAIN_QUALITY) else None

    def in_manual(self, handle: str) -> bool:
        return handle in self.limits and self.limits[handle].manual


COLUMNS = "time, received, since, caller, mode, quality, reason, apply, moved, numbers, remarks, applied"


def is_held(answer: Answer | Instant) -> bool:
    """Whether the readings, or a stop, forbid a move. Waiting for a steady plant is the loop's ordinary work."""
    return not answer.apply and answer.hold == answer.message


def rows_of(calls: Sequence[Call]) -> list[tuple[Any, ...]]:
    """The COLUMNS of calls that share a layout."""
    layout, names = calls[0].layout, calls[0].tags.names
    codes = np.zeros((len(calls), len(names)), dtype=np.int8)
    for index, call in enumerate(calls):
        for column, fault in call.faults.items():
            codes[index, column] = fault
    with np.errstate(all="ignore"):
        values, faults = calls[0].tags.complete(np.array([call.values for call in calls], dtype=float), codes)
    codes = np.zeros_like(codes) if faults is None else faults
    results = [
        [*map(x.setpoints.get, layout.bounds), *map(x.cvs.get, layout.cvs), x.estimated_loss]
        for x in (call.answer for call in calls)
    ]
    numbers = np.hstack([values, np.array(results, dtype=float)]).astype(_NUMBER)
    failures: dict[int, dict[str, int]] = {}
    for index, column in np.argwhere(codes).tolist():
        failures.setdefault(index, {})[names[column]] = codes.item(index, column)
    rows, remarks, text = [], None, None
    for index, call in enumerate(calls):
        answer = call.answer
        words = answer.message, answer.hold, answer.fallback, answer.out_of_service, answer.suspects
        present = *words, answer.active_constraints, failures.get(index, {}), call.limits
        if present != remarks:  # they seldom change, and JSON would take as long as all the rest
            given = {key: value for key, value in zip(_REMARKS, present, strict=True) if value}
            remarks, text = present, json.dumps(given) if given else None
        verdict = int(call.mode), int(answer.quality), int(answer.reason), int(answer.apply), int(call.moved)
        applied = json.dumps(call.applied) if call.applied else None
        content = numbers[index].tobytes(), text, applied
        rows.append((call.time, call.received, call.since, call.caller, *verdict, *content))
    return rows


def instant_of(number: int, layout: Layout, row: Sequence[Any]) -> Instant:
    """From a row of COLUMNS."""
    time, received, since, caller, mode, quality, reason, apply, _, content, remarks, applied = row
    numbers = iter(np.frombuffer(content, _NUMBER).tolist())
    readings, setpoints, cvs = (
        dict(zip(names, numbers, strict=False)) for names in (layout.units, layout.bounds, layout.cvs)
    )
    loss = next(numbers)
    instant = Instant(
        number=number,
        time=time,
        received=received,
        since=since,
        caller=caller,
        layout=layout,
        mode=Mode(mode),
        quality=Quality(quality),
        reason=Reason(reason),
        apply=bool(apply),
        readings=readings,
        setpoints=_given(setpoints),
        cvs=_given(cvs),
        estimated_loss=None if loss != loss else loss,
        applied=json.loads(applied) if applied else {},
        **(json.loads(remarks) if remarks else {}),
    )
    instant.failed = {tag: Reason(code) for tag, code in instant.failed.items()}
    instant.limits = {handle: HandleLimits(*limit) for handle, limit in instant.limits.items()}
    return instant


def _given(numbers: dict[str, float]) -> dict[str, float]:
    return {name: value for name, value in numbers.items() if value == value}
