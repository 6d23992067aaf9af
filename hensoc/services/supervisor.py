"""The supervisor: it samples live readings, has each full window reviewed, and proposes what comes of it."""

import math
import queue
import sqlite3
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from hensoc.services import logs
from hensoc.services.access import ENGINEER, SUPERVISOR
from hensoc.services.campaign_store import FAILED, Campaign
from hensoc.services.children import Child
from hensoc.services.gate import Route, Share
from hensoc.services.metrics import Metrics
from hensoc.services.model_store import Version
from hensoc.services.models import timestamp
from hensoc.services.record.entries import PlantName
from hensoc.services.record.reader import Period
from hensoc.services.record.recorder import Recorder
from hensoc.services.refusals import Refusal, as_refusal
from hensoc.services.registry import Registry, Served
from hensoc.services.runner import Runner
from hensoc.services.settings import Settings
from hensoc.soc.law.readings import Quality, Reason
from hensoc.v1 import supervisor_pb2 as pb

SAMPLES_PER_WINDOW = 30
_MOST_PROPOSALS = 100
# In windows. With the default of six hours: hourly readings of up to four months, once a week, from two weeks on.
_RECORD_STEP, _RECORD_LENGTH, _LEARN_EVERY = 1 / 6, 480, 28
_LEAST_RECORD = 336  # readings


@dataclass
class _Window:
    """Instants spread evenly over the window's time, so that memory does not depend on how often they come."""

    version: Version
    plant: str
    latest: float = -math.inf
    due: float = -math.inf
    samples: list[dict[str, float]] = field(default_factory=list)


@dataclass
class _Status:
    reviewing: bool = False
    reviews: int = 0
    finding: str = "No window has been reviewed yet."


class Supervisor:
    def __init__(
        self, registry: Registry, runner: Runner, settings: Settings, metrics: Metrics, recorder: Recorder
    ) -> None:
        self._recorder, self._learned_at = recorder, dict[PlantName, float]()
        self._registry, self._runner, self._settings, self._metrics = registry, runner, settings, metrics
        self._windows: dict[tuple[str, str, str], _Window] = {}
        self._status: dict[str, _Status] = {}
        self._full: queue.SimpleQueue[_Window | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._child: Child | None = None
        self._stopping = False
        self._thread = threading.Thread(target=self._work, name="supervisor", daemon=True)
        runner.on_success = self._concluded
        for name in registry.store.names():
            self._status_of(name)

    def routes(self, share: Share) -> dict[str, Route]:
        return {"GetSupervision": Route(lambda request, *_: self.describe(request.model), ENGINEER, share)}

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        with self._lock:
            self._stopping = True
            if self._child:
                self._child.kill()
        self._full.put(None)
        if self._thread.is_alive():
            self._thread.join()

    def observe(
        self, served: Served, caller: str, plant: str, time: float, values: list[float], faults: dict[int, Reason]
    ) -> None:
        """Called on every usable live instant; keeps a sample now and then. Each caller has its own clock."""
        length, key = self._settings.review_window, (served.version.model, caller, plant)
        window = self._windows.get(key)
        if window and window.version is served.version and window.latest - length < time < window.due:
            return
        if not length:
            return
        with self._lock:
            window = self._windows.get(key)
            if not window or window.version is not served.version or abs(time - window.latest) > 10 * length:
                window = self._windows[key] = _Window(served.version, plant)
            interval = length / SAMPLES_PER_WINDOW
            window.latest, window.due = time, (math.floor(time / interval + 1e-6) + 1 - 1e-6) * interval
            window.samples.append(served.evaluator.trusted(values, faults))
            if len(window.samples) == SAMPLES_PER_WINDOW:
                self._windows[key] = _Window(served.version, plant, window.latest, window.due)
                status = self._status_of(served.version.model)
                if not status.reviewing:
                    status.reviewing = True
                    self._full.put(window)

    def _status_of(self, model: str) -> _Status:
        if model not in self._status:
            self._status[model] = _Status()
            self._metrics.open_proposals.labels(model).set_function(partial(self._count_open, model))
        return self._status[model]

    def _work(self) -> None:
        while window := self._full.get():
            model = window.version.model
            try:
                outcome, finding = self._review(window)
            except Exception as error:
                if self._stopping:
                    return
                refusal = as_refusal(error)
                if refusal is not error:
                    logs.fault("review_fault", error, model=model)
                outcome, finding = "failed", f"The review failed: {refusal.message}"
            self._metrics.reviews.labels(model, outcome).inc()
            (logs.info if outcome == "healthy" else logs.warning)(
                "reviewed", model=model, outcome=outcome, finding=finding
            )
            self._status[model] = _Status(False, self._status[model].reviews + 1, finding)

    def _review(self, window: _Window) -> tuple[str, str]:
        version = window.version
        model = self._registry.store.read(version)
        with self._lock:
            if self._stopping:
                raise Refusal("STOPPING", "The server is stopping.")
            self._child = child = Child("hensoc.services.review_worker", self._settings.priority("idle"))
        try:
            review, _ = child.ask(
                {"samples": window.samples, "record": self._record_if_due(window)} | self._settings.permits.as_header(),
                model,
            )
        finally:
            child.close()
        if review["outcome"] != "drift":
            return review["outcome"], review["finding"]
        if earlier := self._already_answered(version, review["drifts"]):
            return "drift", f"{review['finding']} Campaign {earlier.id} is for this range: {earlier.message}"
        redesign = {"compared": version.version} | {key: review.get(key, False) for key in ("relearned", "doubted")}
        redesign |= {key: review[key] for key in ("drifts", "finding", "suspect")}
        request = {"case": review["case"], "options": {}, "redesign": redesign, "active": model.decode("utf-8-sig")}
        campaign = self._runner.submit(version.model, SUPERVISOR, request)
        return "drift", f"{review['finding']} Campaign {campaign.id} designs a model for that."

    def _record_if_due(self, window: _Window) -> dict[str, Any] | None:
        """The plant's longer past, from which its films and offsets are learned again."""
        name, length = PlantName(window.version.model, window.plant), self._settings.review_window
        if abs(window.latest - self._learned_at.get(name, -math.inf)) < _LEARN_EVERY * length:
            return None
        period, instants = Period(window.latest - _RECORD_LENGTH * length, window.latest), []
        with suppress(Refusal, sqlite3.Error), self._recorder.reading() as record:
            instants = [x for x in record.sampled(name, period, _RECORD_STEP * length) if x.quality is not Quality.BAD]
        if len(instants) < _LEAST_RECORD:
            return None
        self._learned_at[name] = window.latest
        samples = [{tag: x.readings[tag] for tag in x.readings if x.trusted(tag) is not None} for x in instants]
        return {"times": [x.time for x in instants], "samples": samples}

    def _already_answered(self, version: Version, drifts: list[dict[str, Any]]) -> Campaign | None:
        """A campaign that is under way, or the last one if the plant is still within the range that it was for."""
        for stored in self._runner.store.by_supervisor(version.model, 1):
            campaign = self._runner.get(stored.id)
            redesign = self._runner.store.request(campaign)["redesign"]
            ranges = {drift["variable"]: drift["new"] for drift in redesign["drifts"]}
            covered = all(
                (ends := ranges.get(drift["variable"])) and ends[0] <= drift["estimate"] <= ends[1] for drift in drifts
            )
            if not campaign.ended or (campaign.state != FAILED and redesign["compared"] == version.version and covered):
                return campaign
        return None

    def _concluded(self, campaign: Campaign) -> None:
        if "evidence" not in campaign.result or not campaign.version:
            return
        logs.warning("model_proposed", model=campaign.model, version=campaign.version, summary=campaign.message)
        if not self._settings.auto_activate:
            return
        if suspect := self._runner.store.request(campaign)["redesign"]["suspect"]:
            logs.warning("not_activated", model=campaign.model, message=f"The sensor {suspect} may be at fault.")
        else:
            compared = campaign.result["evidence"]["compared_version"]
            try:
                self._registry.activate(
                    campaign.model, campaign.version, SUPERVISOR, f"Campaign {campaign.id}", compared
                )
            except Exception as error:
                logs.warning("not_activated", model=campaign.model, message=as_refusal(error).message)

    def _proposals(self, model: str) -> list[pb.Proposal]:
        store, proposals = self._registry.store, list[pb.Proposal]()
        for campaign in self._runner.store.by_supervisor(model, _MOST_PROPOSALS):
            if not (campaign.version and campaign.ended):
                continue
            proposal = pb.Proposal(
                model=model,
                version=campaign.version,
                campaign=campaign.id,
                create_time=timestamp(campaign.ended),
                summary=f"{self._runner.store.request(campaign)['redesign']['finding']} {campaign.message}",
                loss_unit=campaign.result["loss_unit"],
                **campaign.result["evidence"],
            )
            if campaign.version in store.activated_since(model, campaign.ended):
                proposal.state = pb.PROPOSAL_STATE_ACCEPTED
            elif proposals or store.active_number(model) != proposal.compared_version:
                proposal.state = pb.PROPOSAL_STATE_SUPERSEDED
            else:
                proposal.state = pb.PROPOSAL_STATE_OPEN
            proposals.append(proposal)
        return proposals

    def _count_open(self, model: str) -> int:
        return sum(proposal.state == pb.PROPOSAL_STATE_OPEN for proposal in self._proposals(model))

    def describe(self, model: str) -> pb.GetSupervisionResponse:
        version = self._registry.find(model).version
        with self._lock:
            status = self._status_of(version.model)
            seen = [len(window.samples) for window in self._windows.values() if window.version is version]
        return pb.GetSupervisionResponse(
            window_filled=max(seen, default=0) / SAMPLES_PER_WINDOW,
            reviewing=status.reviewing,
            reviews=status.reviews,
            finding=status.finding if self._settings.review_window else "The supervisor is switched off.",
            proposals=self._proposals(version.model),
        )
