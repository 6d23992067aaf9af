"""What an engineer chooses between: each model's versions, and the supervisor's open proposal."""

import functools
from contextlib import suppress
from typing import Any

from hensoc.errors import InputError
from hensoc.services.model_store import Version, parse_model
from hensoc.services.refusals import Refusal
from hensoc.services.registry import Registry
from hensoc.services.supervisor import Supervisor
from hensoc.v1.supervisor_pb2 import PROPOSAL_STATE_OPEN

_VERSIONS_SHOWN = 8
_CHANGES_SHOWN = 5


class ModelChoices:
    def __init__(self, registry: Registry, supervisor: Supervisor) -> None:
        self._registry, self._store, self._supervisor = registry, registry.store, supervisor
        self._design = functools.lru_cache(maxsize=256)(self._read_design)

    def describe(self) -> list[dict[str, Any]]:
        return [self._model(name) for name in self._store.names()]

    def _model(self, name: str) -> dict[str, Any]:
        active, versions = self._store.active_number(name), self._store.versions(name)
        shown = [x for x in reversed(versions) if x.version == active or x.version > len(versions) - _VERSIONS_SHOWN]
        earlier, supervision = 0, None
        with suppress(Refusal):
            earlier = self._store.before_active(name).version
        with suppress(Refusal):
            supervision = self._supervisor.describe(name)
        return {
            "name": name,
            "active": active,
            "earlier": earlier,
            "versions": [self._version(version) for version in shown],
            "finding": supervision.finding if supervision else "",
            "proposals": [x for x in supervision.proposals if x.state == PROPOSAL_STATE_OPEN] if supervision else [],
            "changes": self._store.changes(name, _CHANGES_SHOWN, "")[0],
        }

    def _version(self, version: Version) -> dict[str, Any]:
        try:
            return vars(version) | self._design(version) | {"fault": self._registry.faults.get(version, "")}
        except (Refusal, InputError) as error:
            return vars(version) | {"fault": str(error)}

    def _read_design(self, version: Version) -> dict[str, Any]:
        model = parse_model(self._store.read(version), "model.json")
        figures = {"method": model.method, "sensors": len(model.sensors), "validation": model.validation}
        return figures | {"loss_unit": model.objective.unit}
