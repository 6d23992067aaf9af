"""The simulator behind a budget: every call is counted, and none is made past the last."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from hensoc.connectors.base import Batch, Connector
from hensoc.numerics.arrays import Floats
from hensoc.soc.design.budget.surrogate import modelled_variables
from hensoc.soc.design.problem import ControlProblem, Inputs, Observed


class Ledger(Connector):
    """It offers no `unsaturated` mode, so that any simulator is a black box."""

    def __init__(self, simulator: Connector, budget: int) -> None:
        self.description, self.budget, self.spent = simulator.description, budget, 0
        self.first_failure = ""
        self._simulator = simulator
        self._batches: list[Batch] = []
        self.problem = ControlProblem(self)
        self._names = modelled_variables(self.problem)

    @property
    def left(self) -> int:
        return self.budget - self.spent

    def evaluate(self, inputs: Mapping[str, ArrayLike]) -> Batch:
        self.spent += max(np.size(column) for column in inputs.values())
        if self.left < 0:
            raise RuntimeError(f"The campaign planned more than its {self.budget:,} calls.")
        self._batches.append(batch := self._simulator.evaluate(inputs))
        self.first_failure = self.first_failure or next(iter(batch.errors.values()), "")
        return batch

    def solve(self, positions: Floats, disturbances: Inputs) -> tuple[Observed, dict[str, Floats]]:
        """What the plant does, and every variable that a surrogate models. All is NaN at a point that failed."""
        self._batches = []
        observed = self.problem.observe(positions, disturbances)
        columns = {name: np.concatenate([[], *(x.values[name] for x in self._batches)]) for name in self._names}
        return observed, {name: np.where(observed.ok, column, np.nan) for name, column in columns.items()}
