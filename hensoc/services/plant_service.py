"""PlantService."""

import math
from collections.abc import Iterator

from hensoc.errors import suggest
from hensoc.services import limits
from hensoc.services.access import CONTROL, ENGINEER, Caller
from hensoc.services.gate import Route, Share
from hensoc.services.live_plant import Condition, Report
from hensoc.services.models import timestamp
from hensoc.services.plants import Plants
from hensoc.services.record.entries import Instant, Mode
from hensoc.services.record.export import table_pieces
from hensoc.services.record.reader import Period
from hensoc.services.refusals import Refusal, require_at_most
from hensoc.services.registry import Registry
from hensoc.v1 import plants_pb2 as pb

_PIECE_BYTES = 2**20


class PlantService:
    def __init__(self, registry: Registry, plants: Plants) -> None:
        self._registry, self._plants = registry, plants

    def routes(self, share: Share) -> dict[str, Route]:
        return {
            "ReportCycle": Route(self._report, CONTROL),
            "GetStatus": Route(lambda request, *_: self.status(request.model), CONTROL, share),
            "ResumePlant": Route(self._resume, CONTROL, share),
            "ForgetPlant": Route(self._forget, ENGINEER, share),
            "ExportRecord": Route(self._export, ENGINEER, Share(limits.EXPORTS, "exports")),
        }

    def _report(self, request: pb.ReportCycleRequest, *_: object) -> pb.ReportCycleResponse:
        if request.mode not in (Mode.OFF, Mode.ADVISORY, Mode.ON):
            raise Refusal("INVALID_INPUT", "A report needs a mode: off, advisory or on.", "mode")
        require_at_most(len(request.message), limits.COMMENT_LENGTH, "characters in its message", "message")
        # A gateway must be able to say that it has shed because its model was deactivated.
        plant = self._plants.known(request.model, request.plant)
        if plant is None or request.applied:
            served = self._registry.find(request.model)
            for tag, value in request.applied.items():
                if tag not in served.layout.bounds:
                    advice = suggest(name := tag[: limits.NAME_LENGTH], served.layout.bounds)
                    raise Refusal("INVALID_INPUT", f"The model has no handle '{name}'. {advice}", "applied")
                if not math.isfinite(value):
                    raise Refusal("INVALID_INPUT", f"What was applied to {tag} is not a finite number.", "applied")
            plant = self._plants.get(served.version.model, request.plant)
        plant.report(Report(Mode(request.mode), request.message, request.alarm), dict(sorted(request.applied.items())))
        return pb.ReportCycleResponse()

    def _resume(self, request: pb.ResumePlantRequest, caller: Caller, _: object) -> pb.ResumePlantResponse:
        was_stopped = self._plants.resume(request.model, request.plant, caller.name, request.comment)
        return pb.ResumePlantResponse(was_stopped=was_stopped)

    def _forget(self, request: pb.ForgetPlantRequest, caller: Caller, _: object) -> pb.ForgetPlantResponse:
        self._plants.forget(request.model, request.plant, caller.name)
        return pb.ForgetPlantResponse()

    def status(self, model: str = "") -> pb.GetStatusResponse:
        if model:
            self._registry.store.versions(model)
        return pb.GetStatusResponse(plants=map(_status, self._plants.conditions(model)), faults=self.faults())

    def faults(self) -> list[str]:
        idle = [] if self._registry.active_versions() else ["No model is active, so nothing can be evaluated."]
        return [*self._registry.active_faults(), *idle, *self._plants.faults()]

    def _export(self, request: pb.ExportRecordRequest, *_: object) -> Iterator[pb.ExportRecordResponse]:
        start, end = (
            moment.seconds + 1e-9 * moment.nanos if request.HasField(field) else default  # type: ignore[arg-type]
            for field, moment, default in (("start", request.start, -math.inf), ("end", request.end, math.inf))
        )
        if end <= start:
            raise Refusal("INVALID_INPUT", "The period must end after it starts.", "end")
        with self._plants.recorder.reading() as record:
            for text in table_pieces(record, record.find(request.model, request.plant), Period(start, end)):
                for at in range(0, len(text), _PIECE_BYTES):
                    yield pb.ExportRecordResponse(csv=text[at : at + _PIECE_BYTES])


def _status(condition: Condition) -> pb.PlantStatus:
    report = condition.report
    status = pb.PlantStatus(
        model=condition.name.model,
        plant=condition.name.plant,
        age=condition.age,
        silent=condition.silent,
        mode=pb.Mode.ValueType(report.mode),
        gateway_message=report.message,
        gateway_alarm=report.alarm,
        stopped=condition.stopped,
        headline=condition.headline,
        needs_attention=bool(condition.attention),
    )
    if instant := condition.instant:
        status.MergeFrom(
            pb.PlantStatus(
                version=instant.layout.version,
                caller=instant.caller,
                time=timestamp(instant.time),
                quality=instant.quality.name.lower(),
                reason=instant.reason.name.lower() if instant.reason else "",
                message=instant.message,
                apply=instant.apply,
                hold=instant.hold,
                out_of_service=instant.out_of_service,
                since=timestamp(instant.since),
                handles=[_handle(instant, handle) for handle in instant.layout.bounds],
                failed={tag: fault.name.lower() for tag, fault in instant.failed.items()},
                active_constraints=instant.active,
                estimated_loss=instant.estimated_loss,
                loss_unit=instant.layout.loss_unit,
            )
        )
    return status


def _handle(instant: Instant, handle: str) -> pb.HandleStatus:
    low, high = instant.range_of(handle)
    return pb.HandleStatus(
        tag=handle,
        unit=instant.layout.units[handle],
        position=instant.trusted(handle),
        setpoint=instant.setpoints.get(handle),
        low=low,
        high=high,
        manual=instant.in_manual(handle),
        applied=instant.applied.get(handle),
    )
