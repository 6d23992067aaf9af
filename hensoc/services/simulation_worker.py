"""The process behind SimulationService. It keeps the latest case open, as an external simulator is slow to start."""

import os
from collections.abc import Iterable
from contextlib import ExitStack

import numpy as np

from hensoc.case.loading import case_text
from hensoc.case.schema import Case
from hensoc.connectors import wire
from hensoc.connectors.base import Connector
from hensoc.flowsheet.inputs import complete_inputs
from hensoc.numerics.arrays import Floats
from hensoc.services import limits
from hensoc.services.children import Header, Progress, serve_parent
from hensoc.services.permitted import open_permitted, permitted, received_case
from hensoc.services.refusals import Refusal, require_at_most
from hensoc.services.settings import Permits
from hensoc.soc.design.optimum import active_constraints, find_optimum
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.law.instants import constraint_name
from hensoc.v1 import campaigns_pb2
from hensoc.v1 import simulation_pb2 as pb


class _Desk:
    def __init__(self) -> None:
        self._closing = ExitStack()
        self._received: tuple[pb.Case, Case] | None = None
        self._opened: tuple[object, Connector] | None = None

    def answer(self, header: Header, payload: bytes, _: Progress) -> tuple[Header, bytes]:
        permits = Permits(**header["permits"])
        if header["task"] == "CheckCampaign":
            return self._check(campaigns_pb2.StartCampaignRequest.FromString(payload), permits), b""
        if header["task"] == "Optimize":
            wanted = pb.OptimizeRequest.FromString(payload)
            return {}, _optimize(self._open(wanted.case, permits), wanted.inputs).SerializeToString()
        if header["task"] == "Describe":
            asked = pb.DescribeRequest.FromString(payload)
            connector = self._open(asked.case, permits)
            described = wire.description_message(_variant(connector, asked.unsaturated).description)
            described.has_unsaturated = connector.unsaturated() is not None
            return {}, described.SerializeToString()
        request = pb.SimulationServiceEvaluateRequest.FromString(payload)
        connector = _variant(self._open(request.case, permits), request.unsaturated)
        batch = connector.evaluate(_inputs(request.inputs, wire.most_points(connector.description)))
        reply = pb.SimulationServiceEvaluateResponse(values=wire.to_columns(batch.values), errors=batch.errors)
        return {}, reply.SerializeToString()

    def _check(self, request: campaigns_pb2.StartCampaignRequest, permits: Permits) -> Header:
        """What can be refused without starting a simulator."""
        case = received_case(request.case)
        permitted(case, permits)
        if request.method:
            from hensoc.soc.design.methods.catalogue import method_named  # slow to import

            method_named(request.method)
        return {"name": case.name, "case": case_text(case)}

    def _open(self, message: pb.Case, permits: Permits) -> Connector:
        if self._received is None or self._received[0] != message:
            self._received = pb.Case.FromString(message.SerializeToString()), received_case(message)
        case = self._received[1]
        table = permitted(case, permits).simulator
        # A flowsheet that has been saved again must be loaded again.
        saved = os.stat(table.file) if table and table.file and not table.remote else None
        key = self._received[0], saved and (saved.st_ino, saved.st_size, saved.st_mtime_ns)
        if self._opened is None or self._opened[0] != key:
            self._opened = None
            self._closing.close()
            self._opened = key, self._closing.enter_context(open_permitted(case, permits))
        return self._opened[1]


def _variant(connector: Connector, unsaturated: bool) -> Connector:
    if (variant := connector.unsaturated() if unsaturated else connector) is None:
        raise Refusal("WRONG_STATE", "This simulator has no unsaturated variant.", "unsaturated")
    return variant


def _inputs(columns: Iterable[pb.Column], most: int) -> dict[str, Floats]:
    inputs: dict[str, Floats] = {}
    for column in columns:
        require_at_most(len(column.values), most, "points", "inputs")
        if column.variable in inputs or not column.values:
            fault = "appears twice" if column.values else "has no value"
            raise Refusal("INVALID_INPUT", f"The input '{column.variable[:200]}' {fault}.", "inputs")
        inputs |= wire.from_columns([column])
    return inputs


def _optimize(connector: Connector, columns: Iterable[pb.Column]) -> pb.OptimizeResponse:
    description = connector.description
    inputs = _inputs(columns, min(limits.OPTIMA_PER_REQUEST, wire.most_points(description)))
    complete, _ = complete_inputs(inputs, description.variables)
    count = max((len(column) for column in inputs.values()), default=1)
    pinned = {name: column for name, column in inputs.items() if description.variables[name].role == "handle"}
    if varied := [name for name, column in pinned.items() if len(column) > 1]:
        raise Refusal("INVALID_INPUT", f"{varied[0]} is a handle: pin it with one value, or leave it free.", "inputs")
    problem = ControlProblem(connector, {name: column.item() for name, column in pinned.items()})
    disturbances = {name: complete[name] for name in inputs if name not in pinned}
    optimum = find_optimum(problem, disturbances, count, restarts=0 if description.expensive else 4)
    batch = connector.evaluate(problem.inputs(optimum.positions, disturbances))
    handles = problem.handles
    unbounded = np.isinf(handles.upper - handles.lower) & (
        np.abs(optimum.positions - handles.start) > 10 * handles.span
    )
    errors = {
        int(point): f"There is no optimum: the objective improves without end as {handles.names[handle]} moves."
        for point, handle in np.argwhere(unbounded)
    } | batch.errors
    failed = np.isin(np.arange(count), list(errors))
    values = {name: np.where(failed, np.nan, column) for name, column in batch.values.items()} | disturbances
    reply = pb.OptimizeResponse(values=wire.to_columns(values))
    for point, active in enumerate(active_constraints(problem, optimum)):
        if point in errors:
            reply.optima.add(error=errors[point])
        else:
            names = [constraint_name(*entry) for entry in active.items()]
            reply.optima.add(feasible=bool(optimum.feasible[point]), active_constraints=names)
    return reply


if __name__ == "__main__":
    serve_parent(_Desk().answer)
