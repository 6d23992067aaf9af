"""A typed client for `hensoc serve`.

Evaluations come back as `Answer`. Models, campaigns and proposals come back as the messages of proto/hensoc/v1.
A call that fails raises `ServiceError`.
"""

import os
import queue
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, Self

import grpc
import numpy as np
from numpy.typing import ArrayLike

from hensoc.connectors import wire
from hensoc.connectors.channel import MESSAGE_BYTES, Credentials, ServiceError, open_channel, service_error
from hensoc.files import read_text, replacing
from hensoc.numerics.arrays import Floats
from hensoc.soc.law.answers import Answer, Answers
from hensoc.soc.law.operator_limits import HandleLimits
from hensoc.soc.law.readings import Quality, Reading, Reason, exchanger_names, rows_of
from hensoc.v1 import campaigns_pb2, control_pb2, models_pb2, plants_pb2, simulation_pb2, supervisor_pb2
from hensoc.v1.campaigns_pb2_grpc import CampaignServiceStub
from hensoc.v1.control_pb2_grpc import ControlServiceStub
from hensoc.v1.models_pb2_grpc import ModelServiceStub
from hensoc.v1.plants_pb2_grpc import PlantServiceStub
from hensoc.v1.simulation_pb2_grpc import SimulationServiceStub
from hensoc.v1.supervisor_pb2_grpc import SupervisorServiceStub

__all__ = ["Answer", "Answers", "Client", "Credentials", "Quality", "Reading", "Reason", "ServiceError", "Stream"]

Readings = Mapping[str, float | Reading | None]
CaseName = str | os.PathLike[str]


class Client:
    """Calls the server at HOST:PORT. Credentials default to the HENSOC_* environment variables.

    `timeout` is each call's deadline in seconds. With `wait`, a call waits that long for a server that is not up
    yet. A `case` is a case file, or the name of a bundled example. An empty `model` is the only active one.
    """

    def __init__(
        self,
        address: str = "127.0.0.1:50051",
        credentials: Credentials | None = None,
        *,
        timeout: float = 60,
        wait: bool = False,
    ) -> None:
        credentials = credentials or Credentials.from_environment()
        self._address, self._timeout = address, timeout
        self._options = {"metadata": credentials.metadata(), "wait_for_ready": wait}
        self._channel = open_channel(address, credentials)
        self._control = ControlServiceStub(self._channel)
        self._models = ModelServiceStub(self._channel)
        self._campaigns = CampaignServiceStub(self._channel)
        self._simulation = SimulationServiceStub(self._channel)
        self._supervisor = SupervisorServiceStub(self._channel)
        self._plants = PlantServiceStub(self._channel)

    def evaluate(
        self,
        readings: Readings,
        model: str = "",
        *,
        time: float | None = None,
        version: int = 0,
        plant: str = "",
        limits: Mapping[str, HandleLimits] | None = None,
        out_of_service: Sequence[str] = (),
    ) -> Answer:
        """The answer for the plant's present instant. `time` is in seconds since 1970 UTC; by default, now.

        The server keeps its trust in each `plant` apart. The other arguments are those of `Controller.step`.
        """
        request = control_pb2.EvaluateRequest(model=model, version=version, plant=plant)
        _fill(request.instant, readings, time, limits, out_of_service)
        return _answer(self._call(self._control.Evaluate, request).evaluation)

    def stream(self, model: str = "", *, plant: str = "") -> "Stream":
        """A stream for a live plant: call `step` for each instant, and close it at the end."""
        return Stream(lambda requests: self._control.EvaluateStream(requests, **self._options), model, self, plant)

    def evaluate_batch(
        self, readings: Mapping[str, ArrayLike], model: str = "", *, times: ArrayLike | None = None, version: int = 0
    ) -> Answers:
        """The answers for recorded instants: a column for each tag, with NaN where a reading is missing."""
        request = control_pb2.EvaluateBatchRequest(model=model, version=version, times=_numbers(times))
        for tag, column in readings.items():
            request.readings.add(tag=tag, values=_numbers(column))
        reply = self._call(self._control.EvaluateBatch, request)
        return Answers(
            np.array(reply.qualities).astype(np.int8),
            np.array(reply.reasons).astype(np.int8),
            list(reply.messages),
            {series.name: np.array(series.values) for series in reply.cvs},
            {series.name: np.array(series.values) for series in reply.setpoints},
            {series.name: np.array(series.active) for series in reply.constraints},
            np.array(reply.estimated_losses),
            list(reply.fallbacks),
            reply.model,
            reply.version,
            np.array(reply.applies, dtype=bool),
            list(reply.out_of_service),
        )

    def list_models(self, model: str = "") -> list[models_pb2.ModelVersion]:
        """The active version of each model, or every version of one."""
        return list(self._call(self._models.ListModels, models_pb2.ListModelsRequest(model=model)).versions)

    def get_model(
        self, model: str = "", version: int = 0, *, include_file: bool = False
    ) -> models_pb2.GetModelResponse:
        request = models_pb2.GetModelRequest(model=model, version=version, include_file=include_file)
        return self._call(self._models.GetModel, request)

    def add_model(self, file: str | os.PathLike[str], model: str = "", comment: str = "") -> models_pb2.ModelVersion:
        """Store a model.json as a new, inactive version."""
        content = read_text(Path(file), MESSAGE_BYTES).encode()
        return self._call(
            self._models.AddModel, models_pb2.AddModelRequest(model=model, file=content, comment=comment)
        ).version

    def activate(
        self, model: str, version: int, comment: str = "", *, expected_version: int | None = None
    ) -> models_pb2.ModelVersion:
        request = models_pb2.ActivateModelRequest(
            model=model, version=version, comment=comment, expected_version=expected_version
        )
        return self._call(self._models.ActivateModel, request).version

    def deactivate(
        self, model: str, comment: str = "", *, expected_version: int | None = None
    ) -> models_pb2.ModelVersion:
        request = models_pb2.DeactivateModelRequest(model=model, comment=comment, expected_version=expected_version)
        return self._call(self._models.DeactivateModel, request).version

    def roll_back(
        self, model: str, comment: str = "", *, expected_version: int | None = None
    ) -> models_pb2.ModelVersion:
        request = models_pb2.RollBackModelRequest(model=model, comment=comment, expected_version=expected_version)
        return self._call(self._models.RollBackModel, request).version

    def list_changes(self, model: str = "") -> list[models_pb2.Change]:
        """Who changed what, newest first."""
        pages = self._pages(self._models.ListChanges, models_pb2.ListChangesRequest(model=model))
        return [change for page in pages for change in page.changes]

    def start_campaign(
        self, case: CaseName, model: str = "", *, method: str = "", seed: int = 0, samples: int = 0, budget: int = 0
    ) -> campaigns_pb2.Campaign:
        request = campaigns_pb2.StartCampaignRequest(
            case=_case(case), model=model, method=method, seed=seed, samples=samples, budget=budget
        )
        return self._call(self._campaigns.StartCampaign, request).campaign

    def get_campaign(self, campaign: str) -> campaigns_pb2.Campaign:
        return self._call(self._campaigns.GetCampaign, campaigns_pb2.GetCampaignRequest(id=campaign)).campaign

    def watch_campaign(self, campaign: str, timeout: float | None = None) -> Iterator[campaigns_pb2.Campaign]:
        """Each state of a campaign, until it has ended."""
        request = campaigns_pb2.WatchCampaignRequest(id=campaign)
        with self._errors():
            for reply in self._campaigns.WatchCampaign(request, timeout=timeout, **self._options):
                yield reply.campaign

    def cancel_campaign(self, campaign: str) -> campaigns_pb2.Campaign:
        return self._call(self._campaigns.CancelCampaign, campaigns_pb2.CancelCampaignRequest(id=campaign)).campaign

    def list_campaigns(self, model: str = "") -> list[campaigns_pb2.Campaign]:
        """Newest first."""
        pages = self._pages(self._campaigns.ListCampaigns, campaigns_pb2.ListCampaignsRequest(model=model))
        return [campaign for page in pages for campaign in page.campaigns]

    def get_report(self, campaign: str) -> str:
        """A campaign's report, as one HTML page."""
        with self._errors():
            pieces = self._call(self._campaigns.GetReport, campaigns_pb2.GetReportRequest(id=campaign))
            return b"".join(piece.html for piece in pieces).decode()

    def get_supervision(self, model: str = "") -> supervisor_pb2.GetSupervisionResponse:
        return self._call(self._supervisor.GetSupervision, supervisor_pb2.GetSupervisionRequest(model=model))

    def report_cycle(
        self,
        mode: Literal["off", "advisory", "on"],
        applied: Mapping[str, float] | None = None,
        message: str = "",
        *,
        alarm: bool = False,
        model: str = "",
        plant: str = "",
    ) -> None:
        """Tell a gateway's mode, and what it wrote to the handles after the plant's latest instant."""
        code = plants_pb2.Mode.Value(f"MODE_{mode.upper()}")
        request = plants_pb2.ReportCycleRequest(
            model=model, plant=plant, mode=code, message=message, alarm=alarm, applied=applied
        )
        self._call(self._plants.ReportCycle, request)

    def get_status(self, model: str = "") -> plants_pb2.GetStatusResponse:
        """How each plant is doing, and what is wrong with the server."""
        return self._call(self._plants.GetStatus, plants_pb2.GetStatusRequest(model=model))

    def resume_plant(self, model: str = "", plant: str = "", comment: str = "") -> bool:
        """Let a loop that a missing or wrong response has stopped try again. False if it had not stopped."""
        request = plants_pb2.ResumePlantRequest(model=model, plant=plant, comment=comment)
        return self._call(self._plants.ResumePlant, request).was_stopped

    def forget_plant(self, model: str, plant: str = "") -> None:
        """Drop a plant's status and trust. Its record stays."""
        self._call(self._plants.ForgetPlant, plants_pb2.ForgetPlantRequest(model=model, plant=plant))

    def export_record(
        self,
        file: str | os.PathLike[str],
        model: str = "",
        plant: str = "",
        *,
        start: float | None = None,
        end: float | None = None,
    ) -> None:
        """Write a plant's recorded instants to a CSV file. The times are in seconds since 1970 UTC."""
        request = plants_pb2.ExportRecordRequest(model=model, plant=plant)
        for field, seconds in ((request.start, start), (request.end, end)):
            if seconds is not None:
                field.FromNanoseconds(round(seconds * 1e9))
        with self._errors(), replacing(Path(file)) as scratch, scratch.open("wb") as table:
            for piece in self._plants.ExportRecord(request, **self._options):
                table.write(piece.csv)

    def describe(self, case: CaseName) -> simulation_pb2.DescribeResponse:
        return self._call(self._simulation.Describe, simulation_pb2.DescribeRequest(case=_case(case)))

    def simulate(
        self, case: CaseName, inputs: Mapping[str, ArrayLike] | None = None
    ) -> tuple[dict[str, Floats], dict[int, str]]:
        """Every variable at each point, and why any point failed."""
        request = simulation_pb2.SimulationServiceEvaluateRequest(
            case=_case(case), inputs=wire.to_columns(inputs or {})
        )
        reply = self._call(self._simulation.Evaluate, request)
        return wire.from_columns(reply.values), dict(reply.errors)

    def optimize(
        self, case: CaseName, inputs: Mapping[str, ArrayLike] | None = None
    ) -> tuple[dict[str, Floats], list[simulation_pb2.Optimum]]:
        """Every variable at each point's optimum, and whether it is feasible and what it rests on."""
        request = simulation_pb2.OptimizeRequest(case=_case(case), inputs=wire.to_columns(inputs or {}))
        reply = self._call(self._simulation.Optimize, request)
        return wire.from_columns(reply.values), list(reply.optima)

    def close(self) -> None:
        self._channel.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            raise service_error(error, self._address) from None

    def _call(self, method: Callable[..., Any], request: Any) -> Any:
        with self._errors():
            return method(request, timeout=self._timeout, **self._options)

    def _pages(self, method: Callable[..., Any], request: Any) -> Iterator[Any]:
        while True:
            yield (page := self._call(method, request))
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token


class Stream:
    """Sends one instant and waits for its answer. After a ServiceError it is closed: open another."""

    def __init__(self, connect: Callable[[Iterator[Any]], Any], model: str, client: Client, plant: str = "") -> None:
        self._plant = plant
        self._model, self._address, self._timeout = model, client._address, client._timeout
        self._requests: queue.SimpleQueue[control_pb2.EvaluateStreamRequest | None] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[control_pb2.Evaluation | ServiceError] = queue.SimpleQueue()
        self._failure: ServiceError | None = None
        self._call = connect(iter(self._requests.get, None))
        # A stream has one deadline for its whole life; reading it in a thread gives each step its own.
        threading.Thread(target=self._receive, daemon=True).start()

    def step(
        self,
        readings: Readings,
        time: float | None = None,
        *,
        limits: Mapping[str, HandleLimits] | None = None,
        out_of_service: Sequence[str] = (),
    ) -> Answer:
        request = control_pb2.EvaluateStreamRequest(model=self._model, plant=self._plant)
        _fill(request.instant, readings, time, limits, out_of_service)
        if self._failure is None:
            self._requests.put(request)
            try:
                reply = self._replies.get(timeout=self._timeout)
            except queue.Empty:
                message = f"{self._address}: the server did not answer within {self._timeout:g} s."
                reply = ServiceError(message, grpc.StatusCode.DEADLINE_EXCEEDED)
                self._call.cancel()
            if not isinstance(reply, ServiceError):
                return _answer(reply)
            self._failure = reply
            self.close()
        raise self._failure

    def close(self) -> None:
        self._requests.put(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _receive(self) -> None:
        try:
            for reply in self._call:
                self._replies.put(reply.evaluation)
            self._replies.put(ServiceError("The stream is closed.", grpc.StatusCode.CANCELLED))
        except grpc.RpcError as error:
            self._replies.put(service_error(error, self._address))


def _fill(
    instant: control_pb2.Instant,
    readings: Readings,
    time: float | None,
    limits: Mapping[str, HandleLimits] | None,
    out_of_service: Sequence[str],
) -> None:
    for name, given in (limits or {}).items():
        instant.limits[name].CopyFrom(control_pb2.HandleLimits(**given._asdict()))
    instant.out_of_service.extend(exchanger_names(out_of_service))
    for tag, value, quality, source_time in rows_of(readings):
        reading = instant.readings.add(tag=tag, value=value, quality=control_pb2.Quality.ValueType(quality))
        if source_time is not None:
            reading.source_time.FromNanoseconds(round(source_time * 1e9))
    if time is not None:
        instant.time.FromNanoseconds(round(time * 1e9))


def _answer(reply: control_pb2.Evaluation) -> Answer:
    return Answer(
        Quality(reply.quality),
        Reason(reply.reason),
        reply.message,
        dict(sorted(reply.cvs.items())),
        dict(sorted(reply.setpoints.items())),
        list(reply.active_constraints),
        reply.estimated_loss if reply.HasField("estimated_loss") else None,
        reply.fallback,
        reply.model,
        reply.version,
        reply.apply,
        reply.hold,
        list(reply.suspects),
        reply.out_of_service,
    )


def _numbers(column: ArrayLike | None) -> list[float]:
    return [] if column is None else np.asarray(column, dtype=float).ravel().tolist()


def _case(case: CaseName) -> simulation_pb2.Case:
    path = Path(case)
    if isinstance(case, str) and path.stem == case and not path.is_file():
        return simulation_pb2.Case(example=case)
    from hensoc.case.loading import case_text, load_case

    # Read here, so that errors name the file and the case takes the file's name.
    return simulation_pb2.Case(toml=case_text(load_case(path)))
