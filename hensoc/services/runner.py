"""The queue of campaigns: one at a time, each in a worker process, and taken up again after a restart."""

import shutil
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from hensoc.services import limits, logs
from hensoc.services.campaign_store import CANCELLED, FAILED, QUEUED, RUNNING, SUCCEEDED, Campaign, CampaignStore
from hensoc.services.children import Child
from hensoc.services.metrics import Metrics
from hensoc.services.model_store import ModelStore
from hensoc.services.refusals import Refusal, as_refusal
from hensoc.services.settings import Settings

_TRIES = 3


class Runner:
    def __init__(self, store: CampaignStore, models: ModelStore, settings: Settings, metrics: Metrics) -> None:
        self.store = store
        self.on_success: Callable[[Campaign], None] = lambda campaign: None
        self._models, self._settings, self._metrics = models, settings, metrics
        self._changed = threading.Condition()
        # Newer than the database: progress, and ends that a full disk kept from being written.
        self._live = {
            campaign.id: replace(campaign, state=QUEUED, message="Waiting to go on after a restart.")
            for campaign in store.unfinished()
        }
        self._child: Child | None = None
        self._stopping = False
        self._thread = threading.Thread(target=self._work, name="campaigns", daemon=True)
        for state in (QUEUED, RUNNING):
            metrics.campaigns.labels(state.lower()).set_function(partial(self._count, state))

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """The running campaign stays unfinished in the database, and goes on after the restart."""
        with self._changed:
            self._stopping = True
            if self._child:
                self._child.kill()
            self._changed.notify_all()
        if self._thread.is_alive():
            self._thread.join()

    def submit(self, model: str, creator: str, request: dict[str, Any]) -> Campaign:
        with self._changed:
            if self._count(QUEUED) >= limits.QUEUED_CAMPAIGNS:
                message = f"The queue is at its limit of {limits.QUEUED_CAMPAIGNS} campaigns. Wait, or cancel one."
                raise Refusal("OVER_LIMIT", message)
            campaign = self.store.add(model, creator, request)
            self._show(campaign)
        logs.info("campaign_queued", campaign=campaign.id, model=model, caller=creator)
        return campaign

    def get(self, identifier: str) -> Campaign:
        with self._changed:
            return self._live.get(identifier) or self.store.get(identifier)

    def page(self, model: str, size: int, token: str) -> tuple[list[Campaign], str]:
        with self._changed:
            campaigns, following = self.store.page(model, size, token)
            return [self._live.get(campaign.id, campaign) for campaign in campaigns], following

    def watch(self, identifier: str, wanted: Callable[[], bool]) -> Iterator[Campaign]:
        seen = None
        while wanted() and not (seen and seen.ended):
            with self._changed:
                if self.get(identifier) == seen and not self._stopping:
                    self._changed.wait(1)
                if self._stopping:
                    raise Refusal("STOPPING", "The server is stopping. The campaign goes on after its restart.")
                campaign = self.get(identifier)
            if campaign != seen:
                yield campaign
            seen = campaign

    def cancel(self, identifier: str, actor: str) -> Campaign:
        with self._changed:
            campaign = self.get(identifier)
            if campaign.ended:
                return campaign
            cancelled = replace(campaign, state=CANCELLED, message=f"Cancelled by {actor}.", ended=time.time())
            self.store.update(cancelled)
            self._ended(cancelled)
            if campaign.state == RUNNING and self._child:
                self._child.kill()
            elif campaign.state == QUEUED:
                shutil.rmtree(self.store.folder(campaign), ignore_errors=True)
            return cancelled

    def _count(self, state: str) -> int:
        return sum(campaign.state == state for campaign in list(self._live.values()))

    def _show(self, campaign: Campaign) -> None:
        self._live[campaign.id] = campaign
        self._changed.notify_all()

    def _ended(self, campaign: Campaign, *, written: bool = True) -> None:
        self._show(campaign)
        if written:
            del self._live[campaign.id]
        self._metrics.campaigns_ended.labels(campaign.state.lower()).inc()
        logs.info("campaign_ended", campaign=campaign.id, state=campaign.state.lower(), message=campaign.message)

    def _is_running(self, identifier: str) -> bool:
        return not self._stopping and identifier in self._live and self._live[identifier].state == RUNNING

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._stopping or self._count(QUEUED))
                if self._stopping:
                    return
                campaign = next(campaign for campaign in self._live.values() if campaign.state == QUEUED)
                self._show(replace(campaign, state=RUNNING, message="Starting."))
            try:
                self._run(campaign)
            except Exception as error:
                self._fail(campaign.id, error)
            if campaign.id not in self._live:
                shutil.rmtree(self.store.folder(campaign) / "work", ignore_errors=True)

    def _run(self, campaign: Campaign) -> None:
        header = self.store.request(campaign) | {"folder": str(self.store.folder(campaign))}
        for tries_left in reversed(range(_TRIES)):
            with self._changed:
                if not self._is_running(campaign.id):
                    return
                started = replace(self._live[campaign.id], attempts=self._live[campaign.id].attempts + 1)
                self.store.update(started)
                self._show(started)
                self._child = child = Child("hensoc.services.campaign_worker", self._settings.priority("idle"))
            try:
                result, model = child.ask(
                    header | self._settings.permits.as_header(), progress=partial(self._progress, campaign.id)
                )
            except Refusal as refusal:
                if refusal.reason != "WORKER_LOST" or not tries_left:
                    raise
            else:
                self._succeed(campaign.id, result, model)
                return
            finally:
                child.close()

    def _progress(self, identifier: str, message: str) -> None:
        with self._changed:
            if self._is_running(identifier):
                self._show(replace(self._live[identifier], message=message))

    def _succeed(self, identifier: str, result: dict[str, Any], model: bytes) -> None:
        with self._changed:
            if not self._is_running(identifier):
                return
            campaign = self._live[identifier]
            self._models.catch_up()
            with self.store.database.transaction():
                version = (
                    self._models.add(campaign.model, model, campaign.creator, campaign=identifier) if model else None
                )
                campaign = replace(
                    campaign,
                    state=SUCCEEDED,
                    message=result.pop("message"),
                    ended=time.time(),
                    result=result,
                    version=version.version if version else 0,
                )
                self.store.update(campaign)
            self.on_success(campaign)
            self._ended(campaign)

    def _fail(self, identifier: str, error: Exception) -> None:
        refusal = as_refusal(error)
        if refusal is not error and refusal.reason == "INTERNAL":
            logs.fault("campaign_fault", error, campaign=identifier)
        with self._changed:
            if not self._is_running(identifier):
                return
            failed = replace(self._live[identifier], state=FAILED, message=refusal.message, ended=time.time())
            try:
                self.store.update(failed)
            except Exception:
                message = f"{failed.message} The campaign goes on after the next restart."
                self._ended(replace(failed, message=message), written=False)
            else:
                self._ended(failed)
