"""The plants that call the server, and the thread that keeps their record and listens for their silence."""

import math
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client.core import GaugeMetricFamily

from hensoc.services import limits, logs
from hensoc.services.database import Database
from hensoc.services.live_plant import Condition, LivePlant
from hensoc.services.metrics import Metrics
from hensoc.services.record.entries import PlantName
from hensoc.services.record.recorder import Recorder
from hensoc.services.refusals import Refusal
from hensoc.services.settings import Settings

# What a crash can lose of the record.
_WRITE_SECONDS = 0.5


class Plants:
    def __init__(self, database: Database, settings: Settings, metrics: Metrics) -> None:
        self.recorder = Recorder(database.folder, settings.retention, metrics)
        self._silent_after, self._timing = settings.silent_after, settings.timing
        self._plants: dict[tuple[str, str], LivePlant] = {}
        self._adding = threading.Lock()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="record", daemon=True)
        with suppress(Refusal, sqlite3.Error), self.recorder.reading() as record:
            for name in record.names():
                if instant := record.latest(name):
                    self._plants[name] = plant = LivePlant(name, self.recorder, self._silent_after, self._timing)
                    plant.restore(instant)
        metrics.registry.register(self)  # type: ignore[arg-type]

    def find(self, model: str, plant: str) -> LivePlant | None:
        return self._plants.get((model, plant))

    def get(self, model: str, plant: str) -> LivePlant:
        """The plant of this name, which is new if it has never called."""
        return self._plants.get((model, plant)) or self._add(PlantName(model, plant))

    def _add(self, name: PlantName) -> LivePlant:
        if len(name.plant) > limits.NAME_LENGTH or not name.plant.isprintable():
            message = f"A plant's name has at most {limits.NAME_LENGTH} characters, all printable."
            raise Refusal("INVALID_INPUT", message, "plant")
        with self._adding:
            if name not in self._plants and len(self._plants) >= limits.PLANTS:
                raise Refusal("OVER_LIMIT", f"The server is at its limit of {limits.PLANTS:,} plants.", "plant")
            return self._plants.setdefault(name, LivePlant(name, self.recorder, self._silent_after, self._timing))

    def conditions(self, model: str = "") -> list[Condition]:
        """By model, then by plant."""
        return [plant.condition() for name, plant in sorted(self._plants.copy().items()) if model in ("", name[0])]

    def faults(self) -> list[str]:
        return [fault for fault in (self.recorder.fault, self.recorder.notice) if fault]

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
        self.recorder.close()

    def _keep(self) -> None:
        while not self._stopping.wait(_WRITE_SECONDS):
            try:
                for plant in list(self._plants.values()):
                    plant.look_for_silence()
                self.recorder.flush()
            except Exception as error:
                logs.fault("record_fault", error)
