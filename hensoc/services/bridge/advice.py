"""Where the bridge's setpoints come from: as a rule, the control law on the service."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from hensoc.services.bridge.bridge_file import BridgeFile
from hensoc.services.bridge.tag_map import HandleState, TagMap
from hensoc.services.client import Client
from hensoc.soc.law.operator_limits import HandleLimits
from hensoc.soc.law.readings import Quality, Reading


@dataclass(frozen=True)
class Situation:
    """The plant, averaged over the latest scans, in the model's units."""

    tags: TagMap
    readings: Mapping[str, Reading]
    handles: Mapping[str, HandleState]
    out_of_service: Sequence[str]
    time: float
    """Seconds since 1970."""
    move_due: bool
    """Whether the bridge is ON and the interval has passed."""


@dataclass(frozen=True)
class Advice:
    setpoints: Mapping[str, float] = field(default_factory=dict)
    """For every handle, or empty to hold."""
    message: str = ""
    """Why it holds."""
    bad: bool = False


class ModelChanged(Exception):
    """Another version answered than the one that the tags were mapped to."""


class Adviser(Protocol):
    def advise(self, situation: Situation) -> Advice: ...


class LawAdviser:
    def __init__(self, file: BridgeFile, service: Client) -> None:
        self._file, self._service = file, service

    def advise(self, situation: Situation) -> Advice:
        file, tags, states = self._file, situation.tags, situation.handles
        answer = self._service.evaluate(
            {**situation.readings, **{tag: state.position for tag, state in states.items()}},
            file.model,
            time=situation.time,
            plant=file.plant,
            limits={tag: _limits(tags.handles[tag].max_move, state) for tag, state in states.items()},
            out_of_service=situation.out_of_service,
        )
        if answer.version != tags.version:
            raise ModelChanged
        if answer.apply:
            return Advice(answer.setpoints)
        return Advice(message=answer.hold or answer.message, bad=answer.quality is Quality.BAD)


def _limits(max_move: float, state: HandleState) -> HandleLimits:
    low, high = (state.low, state.high) if state.readable else (None, None)
    return HandleLimits(low, high, max_move, manual=not state.remote)
