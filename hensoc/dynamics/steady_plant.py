"""A steady-state simulator as a plant: it goes from one steady state to the next, and holds its targets itself."""

from collections.abc import Callable, Mapping

import numpy as np

from hensoc.connectors.base import Connector
from hensoc.errors import InputError
from hensoc.numerics.arrays import Floats

# A move below this share of an input's size is not worth a call to the simulator.
_UNCHANGED = 1e-7


class SteadyPlant:
    """Has the arrays of `DynamicPlant`. `start` names every input that will move. After a failure nothing changes."""

    def __init__(self, connector: Connector, start: Mapping[str, float], interval: float) -> None:
        self._connector, self._inputs = connector, list(start)
        variables = connector.description.variables
        self.columns, self.scan = {name: column for column, name in enumerate(variables)}, interval
        self.controlled: list[str] = []
        self.failure = ""
        """Why the last step has no steady state, if it has none."""
        self._moving = np.array([self.columns[name] for name in start], dtype=np.intp)
        self._is_handle = np.array([variables[name].role == "handle" for name in start], dtype=bool)
        self.values = self.measured = np.zeros(len(variables))
        self._solve(np.array(list(start.values())))
        if self.failure:
            raise InputError(f"{connector.description.name}: the simulator fails at the start: {self.failure}")
        self.commands = self.values.copy()

    def advance(self, misread: Callable[[Floats], Floats] | None = None) -> None:
        wanted = np.where(self._is_handle, self.commands[self._moving], self.values[self._moving])
        if (np.abs(wanted - self._tried) > _UNCHANGED * np.abs(wanted)).any():
            self._solve(wanted)

    def _solve(self, inputs: Floats) -> None:
        batch = self._connector.evaluate(dict(zip(self._inputs, inputs.tolist(), strict=True)))
        self._tried, self.failure = inputs, batch.errors.get(0, "")
        if not self.failure:
            self.values[:] = [batch.values[name][0] for name in self.columns]
