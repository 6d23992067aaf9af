"""ModelService."""

import math

from google.protobuf.timestamp_pb2 import Timestamp

from hensoc.services.access import CONTROL, ENGINEER, Caller
from hensoc.services.gate import Route, Share
from hensoc.services.model_store import Version
from hensoc.services.registry import Registry
from hensoc.soc.law.handles import Handles
from hensoc.v1 import models_pb2 as pb


def timestamp(seconds: float) -> Timestamp:
    return Timestamp(seconds=math.floor(seconds), nanos=int(seconds % 1 * 1e3) * 10**6)


def _handles(handles: Handles) -> list[pb.Handle]:
    each = {
        x.name: pb.Handle(tag=x.name, unit=x.unit, low=x.lower, high=x.upper, max_step=x.max_step) for x in handles.each
    }
    for split, total in zip(handles.splits, handles.totals, strict=True):
        for name in split:
            each[name].split.extend(split)
            each[name].split_total = total
    return list(each.values())


class ModelService:
    def __init__(self, registry: Registry) -> None:
        self._registry, self._store = registry, registry.store

    def routes(self, share: Share) -> dict[str, Route]:
        return {
            "ListModels": Route(self._list, CONTROL, share),
            "GetModel": Route(self._get, CONTROL, share),
            "AddModel": Route(self._add, ENGINEER, share),
            "ActivateModel": Route(self._activate, ENGINEER, share),
            "DeactivateModel": Route(self._deactivate, ENGINEER, share),
            "RollBackModel": Route(self._roll_back, ENGINEER, share),
            "ListChanges": Route(self._changes, ENGINEER, share),
        }

    def _list(self, request: pb.ListModelsRequest, *_: object) -> pb.ListModelsResponse:
        store = self._store
        if request.model:
            versions = store.versions(request.model)
        else:
            versions = [store.versions(name)[store.active_number(name) - 1] for name in store.names()]
        return pb.ListModelsResponse(versions=map(self._message, versions))

    def _get(self, request: pb.GetModelRequest, caller: Caller, _: object) -> pb.GetModelResponse:
        if request.include_file:
            caller.require(ENGINEER, "Reading a model's file")
        served = self._registry.find(request.model, request.version)
        model, handles = served.model, served.model.law.handles
        return pb.GetModelResponse(
            version=self._message(served.version),
            sensors=[
                pb.Sensor(
                    tag=x.name,
                    unit=x.unit,
                    noise=x.noise,
                    low=x.low,
                    high=x.high,
                    density=x.density,
                    has_fallback=x.name in model.fallbacks and x.name not in handles.names,
                )
                for x in model.sensors
            ],
            handles=_handles(handles),
            cvs=model.law.cv_names,
            loss_unit=model.objective.unit,
            file=self._store.read(served.version) if request.include_file else b"",
        )

    def _add(self, request: pb.AddModelRequest, caller: Caller, _: object) -> pb.AddModelResponse:
        version = self._registry.add(request.model, request.file, caller.name, request.comment)
        return pb.AddModelResponse(version=self._message(version))

    def _activate(self, request: pb.ActivateModelRequest, caller: Caller, _: object) -> pb.ActivateModelResponse:
        expected = request.expected_version if request.HasField("expected_version") else None
        version = self._registry.activate(request.model, request.version, caller.name, request.comment, expected)
        return pb.ActivateModelResponse(version=self._message(version))

    def _deactivate(self, request: pb.DeactivateModelRequest, caller: Caller, _: object) -> pb.DeactivateModelResponse:
        expected = request.expected_version if request.HasField("expected_version") else None
        version = self._registry.deactivate(request.model, caller.name, request.comment, expected)
        return pb.DeactivateModelResponse(version=self._message(version))

    def _roll_back(self, request: pb.RollBackModelRequest, caller: Caller, _: object) -> pb.RollBackModelResponse:
        expected = request.expected_version if request.HasField("expected_version") else None
        version = self._registry.roll_back(request.model, caller.name, request.comment, expected)
        return pb.RollBackModelResponse(version=self._message(version))

    def _changes(self, request: pb.ListChangesRequest, *_: object) -> pb.ListChangesResponse:
        rows, following = self._store.changes(request.model, request.page_size, request.page_token)
        changes = [
            pb.Change(
                time=timestamp(row["time"]),
                actor=row["actor"],
                action=pb.Action.Value(f"ACTION_{row['action']}"),
                model=row["model"],
                version=row["version"],
                previous_version=row["previous"],
                comment=row["comment"],
            )
            for row in rows
        ]
        return pb.ListChangesResponse(changes=changes, next_page_token=following)

    def _message(self, version: Version) -> pb.ModelVersion:
        return pb.ModelVersion(
            model=version.model,
            version=version.version,
            active=self._store.active_number(version.model) == version.version,
            sha256=version.sha256,
            creator=version.creator,
            create_time=timestamp(version.created),
            campaign=version.campaign,
            fault=self._registry.faults.get(version, ""),
        )
