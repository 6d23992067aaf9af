"""Where an iteration ended at each of some numbered points, so that the next one there can start from it."""

import copy
from collections.abc import Hashable

import numpy as np

from hensoc.numerics.arrays import Floats, Indices


class Memory:
    def __init__(self, count: int) -> None:
        self._count, self._rows = count, np.arange(count)
        self._tables: dict[Hashable, Floats] = {}

    @property
    def is_used(self) -> bool:
        return bool(self._tables)

    def at(self, points: Indices | slice) -> "Memory":
        """Some of its points. What is kept there is kept in the whole."""
        part = copy.copy(self)
        part._rows = self._rows[points]
        return part

    def repeated(self, times: int) -> "Memory":
        """A new memory that has all its points this many times over."""
        whole = Memory(times * len(self._rows))
        whole._tables = {key: table[np.tile(self._rows, times)] for key, table in self._tables.items()}
        return whole

    def recall(self, key: Hashable, *shape: int) -> Floats:
        """[point, *shape], with NaN where nothing was kept."""
        return self._tables[key][self._rows] if key in self._tables else np.full((len(self._rows), *shape), np.nan)

    def keep(self, key: Hashable, values: Floats) -> None:
        if key not in self._tables:
            self._tables[key] = np.full((self._count, *values.shape[1:]), np.nan)
        self._tables[key][self._rows] = values
