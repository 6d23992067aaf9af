"""Roll-backs and deactivations that a full disk kept out of the database.

They are the way out of a bad model, so they must not wait for space. Each is kept as the name of an empty file, which
needs no data block, until the database takes it.
"""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

# Some file systems cannot add even a name when they are full. Removing this much makes room for one.
_RESERVE_BYTES = 256 * 2**10
# A file's name holds 255 bytes, and hexadecimal doubles the length.
_ACTOR_BYTES = 64
_NAME = re.compile(r"(\d+)\.(ROLL_BACK|DEACTIVATE)\.(\d+)\.(\d+)\.((?:[0-9a-f]{2})*)")


@dataclass(frozen=True)
class UnwrittenChange:
    number: int
    """Its row in the table of changes. Once that row exists, the change has been written."""
    action: str
    model_key: int
    """The row of the model's first version, because a model's name may not fit into a file's."""
    time: float
    actor: str
    comment: str = "Made on a full disk."

    @property
    def file_name(self) -> str:
        actor = self.actor.encode()[:_ACTOR_BYTES].hex()
        return f"{self.number}.{self.action}.{self.model_key}.{int(self.time)}.{actor}"


class UnwrittenChanges:
    def __init__(self, store_folder: Path) -> None:
        self._folder = store_folder / "unwritten"
        self._reserve = self._folder / "reserve"
        found = [match for path in self._folder.glob("*") if (match := _NAME.fullmatch(path.name))]
        self.waiting = [
            UnwrittenChange(int(x[1]), x[2], int(x[3]), float(x[4]), bytes.fromhex(x[5]).decode(errors="ignore"))
            for x in sorted(found, key=lambda match: int(match[1]))
        ]
        self._keep_reserve()

    def add(self, change: UnwrittenChange) -> None:
        marker = self._folder / change.file_name
        try:
            marker.touch()
        except OSError:
            self._reserve.unlink(missing_ok=True)
            self._folder.mkdir(exist_ok=True)
            marker.touch()
        self.waiting.append(change)
        with suppress(OSError):  # Windows cannot open a folder, and needs no flush of one
            folder = os.open(self._folder, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def remove(self, change: UnwrittenChange) -> None:
        self.waiting.remove(change)
        (self._folder / change.file_name).unlink(missing_ok=True)
        self._keep_reserve()

    def _keep_reserve(self) -> None:
        with suppress(OSError):
            self._folder.mkdir(exist_ok=True)
            if not self._reserve.exists() or self._reserve.stat().st_size < _RESERVE_BYTES:
                self._reserve.write_bytes(os.urandom(_RESERVE_BYTES))  # zeros might be compressed away
