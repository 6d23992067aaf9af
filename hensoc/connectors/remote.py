"""A connector whose simulator runs on another machine's `hensoc serve`."""

import copy
import time
from collections.abc import Callable, Mapping
from typing import Any

import grpc
import numpy as np
from numpy.typing import ArrayLike

from hensoc.case.loading import case_hash, case_text
from hensoc.case.schema import Case
from hensoc.connectors import wire
from hensoc.connectors.base import Batch, Connector
from hensoc.connectors.channel import Credentials, ServiceError, open_channel, service_error
from hensoc.v1 import simulation_pb2 as pb
from hensoc.v1.simulation_pb2_grpc import SimulationServiceStub

# A campaign of hours outlasts a restart of the host: these are the pauses, in seconds, before it gives up.
_PAUSES = (0.5, 1, 2, 4, 8, 15, 30, 60)
# Small enough that a lost call wastes little of a slow simulator's work.
_EXPENSIVE_POINTS = 32


class RemoteConnector(Connector):
    """Sends the case, without its `remote` key, to that host. Credentials come from the environment."""

    def __init__(self, case: Case) -> None:
        assert case.simulator and case.simulator.remote
        self._address, self._timeout = case.simulator.remote, case.simulator.timeout
        hosted = case.simulator.model_copy(update={"remote": None}) if case.simulator.external else None
        self._case = pb.Case(toml=case_text(case.model_copy(update={"simulator": hosted})))
        self._hash = case_hash(case)
        credentials = Credentials.from_environment()
        self._metadata = credentials.metadata()
        self._channel = open_channel(self._address, credentials)
        self._stub = SimulationServiceStub(self._channel)
        self._is_unsaturated = False
        try:
            self._describe(pauses=())
        except ServiceError:
            self.close()
            raise

    def _describe(self, pauses: tuple[float, ...]) -> None:
        request = pb.DescribeRequest(case=self._case, unsaturated=self._is_unsaturated)
        reply = self._call(self._stub.Describe, request, 1, pauses)
        self.description = wire.description_from(reply, self._hash)
        self._has_unsaturated = reply.has_unsaturated

    def evaluate(self, inputs: Mapping[str, ArrayLike]) -> Batch:
        given = {name: np.atleast_1d(np.asarray(column, dtype=float)) for name, column in inputs.items()}
        size = max((len(column) for column in given.values() if len(column) != 1), default=1)
        step = _EXPENSIVE_POINTS if self.description.expensive else wire.most_points(self.description)
        parts, errors = [], dict[int, str]()
        for start in range(0, max(size, 1), step):
            piece = {name: x if len(x) == 1 else x[start : start + step] for name, x in given.items()}
            request = pb.SimulationServiceEvaluateRequest(
                case=self._case, inputs=wire.to_columns(piece), unsaturated=self._is_unsaturated
            )
            reply = self._call(self._stub.Evaluate, request, min(step, _EXPENSIVE_POINTS), _PAUSES)
            parts.append(wire.from_columns(reply.values))
            errors |= {start + index: reply.errors[index] for index in sorted(reply.errors)}
        return Batch({name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, errors)

    def unsaturated(self) -> Connector | None:
        if not self._has_unsaturated:
            return None
        variant = copy.copy(self)
        variant._is_unsaturated = True
        variant._describe(_PAUSES)
        return variant

    def close(self) -> None:
        if not self._is_unsaturated:
            self._channel.close()

    def _call(self, method: Callable[..., Any], request: Any, solves: int, pauses: tuple[float, ...]) -> Any:
        waits = iter(pauses)
        while True:
            try:
                # The host enforces each solve's own deadline; this one covers a host that has stopped answering.
                return method(request, timeout=600 + solves * self._timeout, metadata=self._metadata)
            except grpc.RpcError as error:
                failure = service_error(error, self._address)
                passing = failure.code == grpc.StatusCode.UNAVAILABLE or failure.reason == "BUSY"
                if not passing or (pause := next(waits, None)) is None:
                    raise failure from None
            time.sleep(pause)
