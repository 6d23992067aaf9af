"""The plants that call the server, and the thread that keeps their trust and record, and listens for their silence."""

import math
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client.core import GaugeMetricFamily

from hensoc.errors import InputError, listing
from hensoc.services import limits, logs
from hensoc.services.database import Database
from hensoc.services.live_plant import Condition, LivePlant
from hensoc.services.metrics import Metrics
from hensoc.services.record.entries import PlantName, pick_name
from hensoc.services.record.recorder import Recorder
from hensoc.services.refusals import Refusal, require_at_most
from hensoc.services.settings import Settings
from hensoc.soc.law.controller import PlantState

# What a crash can lose of the record, and of the trust.
_WRITE_SECONDS = 0.5


class Plants:
    def __init__(self, database: Database, settings: Settings, metrics: Metrics) -> None:
        self.recorder = Recorder(database.folder, settings.retention, metrics)
        self._silent_after, self._timing = settings.silent_after, settings.timing
        self._plants: dict[tuple[str, str], LivePlant] = {}
        self._database = database
        self._adding, self._saving = threading.Lock(), threading.Lock()
        self._save_fault = ""
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="record", daemon=True)
        self._restore()
        metrics.registry.register(self)  # type: ignore[arg-type]

    def _restore(self) -> None:
        for model, name, trust in self._database.run("SELECT model, plant, trust FROM plants"):
            plant = self.get(model, name)
            try:
                plant.state = PlantState.from_json(trust, self._timing)
            except InputError as error:
                logs.warning("trust_lost", model=model, plant=name, message=str(error))
                plant.event(f"The stored trust is unusable, so the loop starts with small moves. {error}", alarm=True)
        with suppress(Refusal, sqlite3.Error), self.recorder.reading() as record:
            for plant in self._plants.values():
                if instant := record.latest(plant.name):
                    plant.restore(instant)

    def known(self, model: str, plant: str) -> LivePlant | None:
        return self._plants.get((model, plant))

    def find(self, model: str, plant: str) -> LivePlant:
        """A plant that has called."""
        return self._plants[pick_name(sorted(x.name for x in self._plants.copy().values()), model, plant, "The server")]

    def get(self, model: str, plant: str) -> LivePlant:
        """The plant of this name, which is new if it has never called."""
        return self._plants.get((model, plant)) or self._add(PlantName(model, plant))

    def _add(self, name: PlantName) -> LivePlant:
        if len(name.plant) > limits.NAME_LENGTH or not name.plant.isprintable():
            message = f"A plant's name has at most {limits.NAME_LENGTH} characters, all printable."
            raise Refusal("INVALID_INPUT", message, "plant")
        with self._adding:
            if name not in self._plants and len(self._plants) >= limits.PLANTS:
                raise Refusal(
                    "OVER_LIMIT", f"The server is at its limit of {limits.PLANTS:,} plants. Forget one.", "plant"
                )
            return self._plants.setdefault(name, LivePlant(name, self.recorder, self._silent_after, self._timing))

    def save(self) -> None:
        """Put each plant's trust into the store. A failure is noted, and tried again next time."""
        with self._saving:
            plants, rows = [x for x in self._plants.copy().values() if x.unsaved], []
            for plant in plants:
                with plant.lock:
                    rows.append((*plant.name, plant.state.to_json()))
                    plant.unsaved = False
            try:
                if rows:
                    with self._database.transaction():
                        for row in rows:
                            self._database.run("INSERT OR REPLACE INTO plants VALUES (?, ?, ?)", *row)
                self._save_fault = ""
            except sqlite3.Error as error:
                for plant in plants:
                    plant.unsaved = True
                fault = f"A restart would forget the loops' latest trust, as store.sqlite cannot be written: {error}."
                if not self._save_fault:
                    logs.warning("trust_not_saved", message=fault)
                self._save_fault = fault

    def resume(self, model: str, plant: str, caller: str, comment: str = "") -> bool:
        require_at_most(len(comment), limits.COMMENT_LENGTH, "characters in its comment", "comment")
        was_stopped = self.find(model, plant).resume(caller, comment)
        self.save()
        return was_stopped

    def forget(self, model: str, plant: str, caller: str) -> None:
        """The names must be exact, as this cannot be undone."""
        with self._saving:
            if not (found := self.known(model, plant)):
                known = listing(str(x.name) for x in self._plants.copy().values()) or "none"
                name = str(PlantName(model, plant))[: 2 * limits.NAME_LENGTH]
                raise Refusal("NOT_FOUND", f"The server knows no plant {name}. It knows: {known}.")
            self._database.run("DELETE FROM plants WHERE model = ? AND plant = ?", *found.name)
            del self._plants[found.name]
        found.event(f"{caller} had the server forget this plant.")
        logs.info("plant_forgotten", model=model, plant=plant, caller=caller)

    def conditions(self, model: str = "") -> list[Condition]:
        """By model, then by plant."""
        return [plant.condition() for name, plant in sorted(self._plants.copy().items()) if model in ("", name[0])]

    def faults(self) -> list[str]:
        return [fault for fault in (self._save_fault, self.recorder.fault, self.recorder.notice) if fault]

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """The gauges are read when they are scraped, so that those of a silent plant cannot keep an old value."""
        loss = GaugeMetricFamily(
            "hensoc_estimated_loss", "The latest live estimate, in the objective's unit.", labels=["model"]
        )
        age = GaugeMetricFamily("hensoc_call_age_seconds", "Since the latest live instant.", labels=["model", "plant"])
        silent = GaugeMetricFamily("hensoc_silent", "1 while a plant's calls have stopped.", labels=["model", "plant"])
        losses = {}
        for condition in sorted(self.conditions(), key=lambda x: (not x.silent, -(x.age or 0))):
            if condition.instant and condition.age is not None:
                age.add_metric(condition.name, condition.age)
                silent.add_metric(condition.name, condition.silent)
                losses[condition.name.model] = None if condition.silent else condition.instant.estimated_loss
        for model, value in losses.items():
            loss.add_metric([model], math.nan if value is None else value)
        yield from (loss, age, silent)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        self.save()
        self.recorder.close()

    def _keep(self) -> None:
        while not self._stopping.wait(_WRITE_SECONDS):
            try:
                for plant in list(self._plants.values()):
                    plant.look_for_silence()
                self.save()
                self.recorder.flush()
            except Exception as error:
                logs.fault("record_fault", error)
