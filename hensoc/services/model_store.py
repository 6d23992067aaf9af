"""Immutable model versions on disk, which of them is active, and the record of changes."""

import hashlib
import sqlite3
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hensoc.errors import InputError, suggest
from hensoc.files import write_atomic
from hensoc.services import limits
from hensoc.services.database import Database
from hensoc.services.refusals import Refusal, require_at_most
from hensoc.services.same_plant import plant_difference
from hensoc.services.unwritten_changes import UnwrittenChange, UnwrittenChanges
from hensoc.soc.law.model import Model

ADD, ACTIVATE, ROLL_BACK, DEACTIVATE = "ADD", "ACTIVATE", "ROLL_BACK", "DEACTIVATE"


@dataclass(frozen=True)
class Version:
    model: str
    version: int
    sha256: str
    creator: str
    created: float
    campaign: str


def check_name(name: str) -> str:
    if not name.strip() or len(name) > limits.NAME_LENGTH or not name.isprintable():
        raise InputError(f"A model's name needs 1 to {limits.NAME_LENGTH} printable characters.")
    return name


def parse_model(content: bytes, source: str) -> Model:
    try:
        return Model.from_json(content.decode("utf-8-sig"), source)
    except UnicodeDecodeError as error:
        raise InputError(f"{source}: this is not UTF-8 text.") from error


class ModelStore:
    """A file is named by its hash and is on disk before the database mentions it, so a crash leaves no half."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self._folder = database.folder / "models"
        for scratch in self._folder.glob(".*.tmp"):
            scratch.unlink()
        self._unwritten = UnwrittenChanges(database.folder)
        # A crash may have come between writing a change and removing its marker.
        for change in [x for x in self._unwritten.waiting if x.number <= self._last_change()]:
            self._unwritten.remove(change)
        self.try_to_catch_up()

    def add(self, model: str, content: bytes, actor: str, comment: str = "", campaign: str = "") -> Version:
        check_name(model)
        _check_comment(comment)
        digest = hashlib.sha256(content).hexdigest()
        same = self.database.run("SELECT * FROM versions WHERE model = ? AND sha256 = ?", model, digest)
        if not same:
            self._require_same_plant(model, content)
        with self.database.lock:
            if not self._holds(digest, content):
                write_atomic(self._path(digest), content)
            if same := self.database.run("SELECT * FROM versions WHERE model = ? AND sha256 = ?", model, digest):
                return Version(**same[0])
            return self._add_version(model, digest, actor, comment, campaign)

    def _add_version(self, model: str, digest: str, actor: str, comment: str, campaign: str) -> Version:
        self.catch_up()
        with self.database.transaction():
            number = 1 + self.database.run("SELECT count(*) FROM versions WHERE model = ?", model)[0][0]
            row = model, number, digest, actor, time.time(), campaign
            self.database.run("INSERT INTO versions VALUES (?, ?, ?, ?, ?, ?)", *row)
            self._record(actor, ADD, model, number, self.active_number(model), comment)
            return Version(*row)

    def activate(self, version: Version, actor: str, comment: str = "") -> None:
        _check_comment(comment)
        with self.database.lock:
            previous = self.active_number(version.model)
            if previous == version.version:
                return
            self.catch_up()
            with self.database.transaction():
                self.database.run("INSERT INTO activations VALUES (NULL, ?, ?)", version.model, version.version)
                self._record(actor, ACTIVATE, version.model, version.version, previous, comment)

    def before_active(self, model: str) -> Version:
        """The version that a roll-back would make active."""
        self.versions(model)
        stack = self._stack(model)
        if len(stack) < 2:
            raise Refusal("WRONG_STATE", f"Model '{model}' has no earlier activation to roll back to.")
        if not stack[-2]:
            raise Refusal("WRONG_STATE", f"Model '{model}' was inactive before its latest activation. Deactivate it.")
        return self.version(model, stack[-2])

    def roll_back(self, model: str, actor: str, comment: str = "") -> None:
        self._withdraw(ROLL_BACK, model, actor, comment)

    def deactivate(self, model: str, actor: str, comment: str = "") -> None:
        self._withdraw(DEACTIVATE, model, actor, comment)

    def catch_up(self) -> None:
        """Write the changes that were made on a full disk. Every other change must wait for these."""
        with self.database.lock:
            for change in list(self._unwritten.waiting):
                self._write(change)
                self._unwritten.remove(change)

    def try_to_catch_up(self) -> None:
        with suppress(OSError, sqlite3.OperationalError):
            self.catch_up()

    def _withdraw(self, action: str, model: str, actor: str, comment: str) -> None:
        _check_comment(comment)
        with self.database.lock:
            number = self._last_change() + len(self._unwritten.waiting) + 1
            change = UnwrittenChange(number, action, self._key(model), time.time(), actor, comment)
            try:
                self.catch_up()
                self._write(change)
            except sqlite3.OperationalError:
                self._unwritten.add(change)

    def _write(self, change: UnwrittenChange) -> None:
        run = self.database.run
        with self.database.transaction():
            model = run("SELECT model FROM versions WHERE rowid = ?", change.model_key)[0][0]
            latest, *earlier = run("SELECT * FROM activations WHERE model = ? ORDER BY number DESC LIMIT 2", model)
            if change.action == ROLL_BACK:
                run("DELETE FROM activations WHERE number = ?", latest["number"])
            else:
                run("INSERT INTO activations VALUES (NULL, ?, 0)", model)
            version = earlier[0]["version"] if change.action == ROLL_BACK else 0
            row = change.time, change.actor, change.action, model, version, latest["version"], change.comment
            run("INSERT INTO changes VALUES (?, ?, ?, ?, ?, ?, ?, ?)", change.number, *row)

    def _require_same_plant(self, model: str, content: bytes) -> None:
        """Compares with the active version or, failing that, with the latest that can be read."""
        order = "SELECT * FROM versions WHERE model = ? ORDER BY version = ? DESC, version DESC"
        for row in self.database.run(order, model, self.active_number(model)):
            try:
                stored = parse_model(self.read(Version(**row)), "model.json")
            except (Refusal, InputError):
                continue
            if difference := plant_difference(stored, parse_model(content, "The model file")):
                message = f"The name '{model}' belongs to another plant than this model's: {difference}."
                raise Refusal("WRONG_STATE", f"{message} Add it under a name of its own.", "model")
            return

    def last_given(self, model: str) -> int:
        """The version that the command line brought last, or zero."""
        rows = self.database.run("SELECT version FROM given WHERE model = ?", model)
        return rows[0][0] if rows else 0

    def note_given(self, version: Version) -> None:
        self.database.run("INSERT OR REPLACE INTO given VALUES (?, ?)", version.model, version.version)

    def names(self) -> list[str]:
        return [row[0] for row in self.database.run("SELECT DISTINCT model FROM versions ORDER BY model")]

    def versions(self, model: str) -> list[Version]:
        rows = self.database.run("SELECT * FROM versions WHERE model = ? ORDER BY version", model)
        if not rows:
            name = model[: limits.NAME_LENGTH]
            raise Refusal("NOT_FOUND", f"There is no model '{name}'. {suggest(name, self.names())}", "model")
        return [Version(**row) for row in rows]

    def version(self, model: str, number: int) -> Version:
        versions = self.versions(model)
        if not 1 <= number <= len(versions):
            message = f"Model '{model}' has no version {number}; its latest is {len(versions)}."
            raise Refusal("NOT_FOUND", message, "version")
        return versions[number - 1]

    def active_number(self, model: str) -> int:
        stack = self._stack(model)
        return stack[-1] if stack else 0

    def has_served(self) -> bool:
        """Whether any model has ever been active."""
        return bool(self.database.run("SELECT 1 FROM activations LIMIT 1"))

    def activated_since(self, model: str, moment: float) -> set[int]:
        statement = "SELECT version FROM changes WHERE model = ? AND action != ? AND time >= ?"
        return {row[0] for row in self.database.run(statement, model, ADD, moment)}

    def read(self, version: Version) -> bytes:
        try:
            content = self._path(version.sha256).read_bytes()
        except OSError as error:
            raise self.damaged(version, f"cannot be read ({error.strerror})") from error
        if hashlib.sha256(content).hexdigest() != version.sha256:
            raise self.damaged(version, "has changed since it was stored")
        return content

    def damaged(self, version: Version, how: str) -> Refusal:
        return Refusal(
            "DAMAGED",
            f"Version {version.version} of model '{version.model}' is damaged: the store's file "
            f"models/{version.sha256}.json {how}. Add the model file again, or activate another version.",
        )

    def changes(self, model: str, size: int, token: str) -> tuple[list[sqlite3.Row], str]:
        self.try_to_catch_up()
        return self.database.page("changes", "*", model, size, token)

    def _path(self, digest: str) -> Path:
        return self._folder / f"{digest}.json"

    def _holds(self, digest: str, content: bytes) -> bool:
        try:
            return self._path(digest).read_bytes() == content
        except OSError:
            return False

    def _stack(self, model: str) -> list[int]:
        """The versions that have been activated and not rolled back, with the active one last. Zero is none."""
        with self.database.lock:
            rows = self.database.run("SELECT version FROM activations WHERE model = ? ORDER BY number", model)
            stack = [row[0] for row in rows]
            for change in self._unwritten.waiting:
                if change.model_key == self._key(model):
                    stack = stack[:-1] if change.action == ROLL_BACK else [*stack, 0]
            return stack

    def _key(self, model: str) -> int:
        return self.database.run("SELECT min(rowid) FROM versions WHERE model = ?", model)[0][0]

    def _last_change(self) -> int:
        return self.database.run("SELECT coalesce(max(number), 0) FROM changes")[0][0]

    def _record(self, actor: str, action: str, model: str, version: int, previous: int, comment: str) -> None:
        row = time.time(), actor, action, model, version, previous, comment
        self.database.run("INSERT INTO changes VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", *row)


def _check_comment(comment: str) -> None:
    require_at_most(len(comment), limits.COMMENT_LENGTH, "characters in its comment", "comment")
