"""The models that are loaded, and the changes of which one is active."""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from hensoc.errors import InputError, listing
from hensoc.files import read_text
from hensoc.services import logs
from hensoc.services.access import COMMAND_LINE
from hensoc.services.metrics import Metrics
from hensoc.services.model_store import ModelStore, Version, parse_model
from hensoc.services.record.entries import Layout
from hensoc.services.refusals import Refusal
from hensoc.soc.law.instants import Evaluator
from hensoc.soc.law.model import MAX_MODEL_BYTES, Model


@dataclass(frozen=True)
class Served:
    version: Version
    model: Model
    evaluator: Evaluator
    layout: Layout


class Registry:
    """A control call reads one dictionary entry and takes no lock, so a change can never hold it up."""

    def __init__(self, store: ModelStore, metrics: Metrics) -> None:
        self.store = store
        self.faults: dict[Version, str] = {}
        self.on_change: Callable[[], None] = lambda: None
        """Called when what can be evaluated may have changed."""
        self._metrics = metrics
        self._active: dict[str, Served | Version] = {}
        self._changing = threading.RLock()
        self._aside = functools.lru_cache(maxsize=8)(self._load)
        for name in store.names():
            self._refresh(name)

    def find(self, name: str, number: int = 0) -> Served:
        """A version of a model, by default the active one. Without a name, the only active model."""
        served = self._active.get(name := name or self._only_name())
        if isinstance(served, Served) and number in (0, served.version.version):
            return served
        if number:
            return self._aside(self.store.version(name, number))
        if isinstance(served, Version):
            raise Refusal("DAMAGED", self.faults.get(served, "The model's file is damaged."))
        self.store.versions(name)
        raise Refusal("WRONG_STATE", f"Model '{name}' has no active version. Activate one.", "model")

    def add(self, name: str, content: bytes, actor: str, comment: str = "") -> Version:
        model = parse_model(content, "The model file")
        with self._changing:
            version = self.store.add(name or model.name, content, actor, comment)
            self.faults.pop(version, None)
            if self._active.get(version.model) == version:
                self._refresh(version.model)
        logs.info("model_added", model=version.model, version=version.version, caller=actor)
        return version

    def activate(self, name: str, number: int, actor: str, comment: str = "", expected: int | None = None) -> Version:
        with self._changing:
            served = self._load(self.store.version(name, number))
            self._expect(name, expected)
            self.store.activate(served.version, actor, comment)
            return self._swap(served, "model_activated", actor)

    def roll_back(self, name: str, actor: str, comment: str = "", expected: int | None = None) -> Version:
        with self._changing:
            self.store.versions(name)
            self._expect(name, expected)
            served = self._load(self.store.before_active(name))
            self.store.roll_back(name, actor, comment)
            return self._swap(served, "model_rolled_back", actor)

    def deactivate(self, name: str, actor: str, comment: str = "", expected: int | None = None) -> Version:
        """Leave a name without an active version. Returns the version that was active, or else the latest."""
        with self._changing:
            versions = self.store.versions(name)
            self._expect(name, expected)
            if number := self.store.active_number(name):
                self.store.deactivate(name, actor, comment)
                self._active.pop(name, None)
                self._metrics.active_version.labels(name).set(0)
                logs.info("model_deactivated", model=name, version=number, caller=actor)
                self.on_change()
            return versions[number - 1]

    def adopt(self, files: list[Path]) -> None:
        """Store and activate the command line's models. A restart with the same files undoes no later activation."""
        given: dict[str, tuple[Path, bytes]] = {}
        for path in files:
            path = path / "model.json" if path.is_dir() else path
            content = read_text(path, MAX_MODEL_BYTES).encode()
            name = parse_model(content, str(path)).name
            if given.setdefault(name, (path, content))[1] != content:
                raise InputError(f"{given[name][0]} and {path} are both models of '{name}'. Serve one of them.")
        for name, (path, content) in given.items():
            try:
                version = self.add(name, content, COMMAND_LINE, path.name)
            except Refusal as refusal:
                raise InputError(f"{path}: {refusal.message}") from None
            if self.store.last_given(name) != version.version:
                self.activate(name, version.version, COMMAND_LINE, path.name)
                self.store.note_given(version)
            elif (active := self.store.active_number(name)) != version.version:
                logs.warning("later_activation_kept", model=name, version=active, file=str(path))

    def active_versions(self) -> list[Version]:
        return [served.version for served in list(self._active.values()) if isinstance(served, Served)]

    def active_faults(self) -> list[str]:
        """Why any active version cannot answer."""
        return [self.faults.get(x, "") for x in list(self._active.values()) if isinstance(x, Version)]

    def _only_name(self) -> str:
        names = list(self._active)
        if not names:
            raise Refusal("WRONG_STATE", "The server has no active model. Add and activate one.", "model")
        if len(names) > 1:
            raise Refusal("INVALID_INPUT", f"Say which model is meant: {listing(names)}.", "model")
        return names[0]

    def _expect(self, name: str, expected: int | None) -> None:
        if expected is not None and expected != (active := self.store.active_number(name)):
            raise Refusal(
                "CONFLICT", f"The active version of '{name}' is {active}, not {expected}.", "expected_version"
            )

    def _load(self, version: Version) -> Served:
        try:
            try:
                model = parse_model(self.store.read(version), "model.json")
            except InputError as error:
                raise self.store.damaged(version, f"is not usable ({error})") from error
        except Refusal as refusal:
            self.faults[version] = refusal.message
            raise
        self.faults.pop(version, None)
        evaluator = Evaluator(model)
        return Served(version, model, evaluator, Layout.of(model, evaluator.tags, version.version))

    def _refresh(self, name: str) -> None:
        if number := self.store.active_number(name):
            version = self.store.version(name, number)
            try:
                self._swap(self._load(version), "model_loaded", None)
            except Refusal as refusal:
                self._active[name] = version
                self._metrics.active_version.labels(name).set(0)
                logs.warning("model_damaged", model=name, version=number, message=refusal.message)

    def _swap(self, served: Served, event: str, actor: str | None) -> Version:
        version = served.version
        self._active[version.model] = served
        self._metrics.active_version.labels(version.model).set(version.version)
        logs.info(event, model=version.model, version=version.version, caller=actor)
        self.on_change()
        return version
