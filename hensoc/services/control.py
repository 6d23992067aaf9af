"""ControlService: between messages and the rules of soc/law/instants.py."""

import functools
import time
from collections.abc import Iterator, Sized

import grpc
import numpy as np
from google.protobuf.timestamp_pb2 import Timestamp

from hensoc.numerics.arrays import Floats
from hensoc.services import limits
from hensoc.services.access import CONTROL, Caller
from hensoc.services.gate import Route, Share
from hensoc.services.metrics import Metrics
from hensoc.services.plants import Plants
from hensoc.services.refusals import Refusal, require_at_most
from hensoc.services.registry import Registry
from hensoc.services.supervisor import Supervisor
from hensoc.soc.law.answers import Answer, Answers
from hensoc.soc.law.controller import PlantState
from hensoc.soc.law.instants import Evaluator
from hensoc.soc.law.operator_limits import HandleLimits
from hensoc.soc.law.readings import Codes, Quality, Reason, Row, Timing, judge_series
from hensoc.v1 import control_pb2 as pb

# A batch is worked through in pieces, so that it can be cancelled and takes little memory.
_PIECE = 2_000


class ControlService:
    def __init__(
        self, registry: Registry, supervisor: Supervisor, timing: Timing, metrics: Metrics, live: Plants
    ) -> None:
        self._registry, self._supervisor, self._timing = registry, supervisor, timing
        self._live = live
        self._count = functools.cache(
            lambda model, quality, reason: metrics.evaluations.labels(model, quality.name.lower(), reason.name.lower())
        )

    def routes(self) -> dict[str, Route]:
        return {
            "Evaluate": Route(self._evaluate, CONTROL),
            "EvaluateStream": Route(self._stream, CONTROL, Share(limits.CONTROL_STREAMS, "control streams")),
            "EvaluateBatch": Route(self._batch, CONTROL, Share(limits.BATCHES, "batches")),
        }

    def _evaluate(self, request: pb.EvaluateRequest, caller: Caller, _: object) -> pb.EvaluateResponse:
        reply = pb.EvaluateResponse()
        self._answer(request.model, request, caller, reply.evaluation)
        return reply

    def _stream(
        self, requests: Iterator[pb.EvaluateStreamRequest], caller: Caller, _: object
    ) -> Iterator[pb.EvaluateStreamResponse]:
        model = ""
        for request in requests:
            reply = pb.EvaluateStreamResponse()
            self._answer(request.model or model, request, caller, reply.evaluation)
            model = reply.evaluation.model
            yield reply

    def _answer(
        self, model: str, request: pb.EvaluateRequest | pb.EvaluateStreamRequest, caller: Caller, reply: pb.Evaluation
    ) -> None:
        served, instant = self._registry.find(model, request.version), request.instant
        model, evaluator = served.version.model, served.evaluator
        require_at_most(len(instant.readings), limits.READINGS_PER_INSTANT, "readings", "instant.readings")
        now = _time(instant.time) if instant.HasField("time") else time.time()
        told = {name: _limits(given) for name, given in instant.limits.items()} if instant.limits else {}
        question = evaluator, _rows(instant, now, self._timing.stale_after), now, told, instant.out_of_service[:]
        if request.version:
            answer = PlantState(self._timing).step(*question).answer
        else:
            live = self._live.get(model, request.plant)
            with live.lock:
                was_stopped = live.state.stopped
                answer, values, faults = live.state.step(*question)
                live.note(served, caller.name, now, values, faults, answer, told)
            if live.state.stopped != was_stopped:
                self._live.save()  # on disk before it is told, so that no crash forgets it
            self._count(model, answer.quality, answer.reason).inc()
            if answer.quality is not Quality.BAD:
                self._supervisor.observe(served, caller.name, request.plant, now, values, faults)
        _fill(reply, answer)
        reply.model, reply.version = model, served.version.version

    def _batch(
        self, request: pb.EvaluateBatchRequest, _: Caller, context: grpc.ServicerContext
    ) -> pb.EvaluateBatchResponse:
        served = self._registry.find(request.model, request.version)
        evaluator = served.evaluator
        values, faults = self._columns(request, evaluator)
        reply = pb.EvaluateBatchResponse(
            model=served.version.model,
            version=served.version.version,
            cvs=[pb.ResultSeries(name=name) for name in evaluator.cv_names],
            setpoints=[pb.ResultSeries(name=name) for name in evaluator.handle_names],
            constraints=[pb.ConstraintSeries(name=name) for name in evaluator.constraint_names],
        )
        for start in range(0, len(values), _PIECE):
            if not context.is_active():
                raise Refusal("CANCELLED", "The caller left.")
            _extend(reply, evaluator.many(values[start : start + _PIECE], faults[start : start + _PIECE]))
        return reply

    def _columns(self, request: pb.EvaluateBatchRequest, evaluator: Evaluator) -> tuple[Floats, Codes]:
        require_at_most(len(request.readings), limits.READINGS_PER_INSTANT, "series", "readings")
        size = len(request.readings[0].values) if request.readings else 0
        require_at_most(size, limits.INSTANTS_PER_BATCH, "instants", "readings")

        def array(items: Sized, what: str, optional: bool = True) -> np.ndarray | None:
            if len(items) != size and (len(items) or not optional):
                raise Refusal("INVALID_INPUT", f"There are {len(items):,} {what} for {size:,} instants.", "readings")
            return np.array(items) if len(items) else None

        times = array(request.times, "times")
        if times is not None and not np.isfinite(times).all():
            raise Refusal("INVALID_INPUT", "A time is not a finite number.", "times")
        values = np.full((size, len(evaluator.tags.names)), np.nan)
        faults = np.full(values.shape, Reason.MISSING, dtype=np.int8)
        seen = set()
        for series in request.readings:
            tag = series.tag
            if (column := evaluator.tags.columns.get(tag)) is None:
                continue
            if tag in seen:
                raise Refusal("INVALID_INPUT", f"The tag '{tag}' appears twice in the batch.", "readings")
            seen.add(tag)
            values[:, column] = array(series.values, f"values of '{tag}'", optional=False)
            source_times = array(series.source_times, f"source times of '{tag}'")
            if source_times is not None and times is None:
                raise Refusal("INVALID_INPUT", "Source times can be judged only against the batch's times.", "times")
            qualities = array(series.qualities, f"qualities of '{tag}'")
            noisy = tag in evaluator.tags.noisy
            faults[:, column] = judge_series(values[:, column], noisy, self._timing, times, qualities, source_times)
        return values, faults


def _rows(instant: pb.Instant, now: float, stale_after: float) -> list[Row]:
    """Each field read costs as much as a numpy call, so a source time whose seconds are fresh is read no further."""
    oldest, newest = max(now - stale_after, 0), now + stale_after - 1
    return [
        (
            x.tag,
            x.value or (0.0 if x.HasField("value") else None),
            x.quality,
            None if oldest < x.source_time.seconds < newest or not x.HasField("source_time") else _time(x.source_time),
        )
        for x in instant.readings
    ]


def _time(moment: Timestamp) -> float:
    return moment.seconds + 1e-9 * moment.nanos


def _limits(given: pb.HandleLimits) -> HandleLimits:
    low, high, max_move = (getattr(given, x) if given.HasField(x) else None for x in ("low", "high", "max_move"))
    return HandleLimits(low, high, max_move, given.manual)


def _fill(reply: pb.Evaluation, answer: Answer) -> None:
    reply.quality, reply.apply = pb.Quality.ValueType(answer.quality), answer.apply
    if answer.reason:
        reply.reason, reply.message = pb.Reason.ValueType(answer.reason), answer.message
        reply.fallback = answer.fallback
        reply.suspects.extend(answer.suspects)
    if answer.hold or answer.out_of_service:
        reply.hold, reply.out_of_service = answer.hold, answer.out_of_service
    for target, source in ((reply.cvs, answer.cvs), (reply.setpoints, answer.setpoints)):
        for name, value in source.items():
            target[name] = value
    if answer.active_constraints:
        reply.active_constraints.extend(answer.active_constraints)
    if answer.estimated_loss is not None:
        reply.estimated_loss = answer.estimated_loss


def _extend(reply: pb.EvaluateBatchResponse, answers: Answers) -> None:
    reply.qualities.extend(answers.qualities.tolist())
    reply.reasons.extend(answers.reasons.tolist())
    reply.messages.extend(answers.messages)
    reply.fallbacks.extend(answers.fallbacks)
    reply.applies.extend(answers.applies.tolist())
    reply.out_of_service.extend(answers.out_of_service)
    reply.estimated_losses.extend(answers.estimated_losses.tolist())
    for target, source in ((reply.cvs, answers.cvs), (reply.setpoints, answers.setpoints)):
        for series in target:
            series.values.extend(source[series.name].tolist())
    for constraint in reply.constraints:
        constraint.active.extend(answers.constraints[constraint.name].tolist())
