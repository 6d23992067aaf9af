"""How a budget of simulator calls is spent: most on a surrogate, and the rest on measuring the result."""

import time
from collections.abc import Callable, Mapping

import numpy as np

from hensoc.connectors.base import Connector
from hensoc.connectors.quick_checks import check_simulator
from hensoc.errors import InputError
from hensoc.soc.design.budget.learning import learn_surrogate
from hensoc.soc.design.budget.ledger import Ledger
from hensoc.soc.design.budget.measuring import MOST_RUNS, calls_per_run, measure
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.sampling import disturbance_axes
from hensoc.soc.design.time_left import with_time_left
from hensoc.soc.design.validation import Outcome
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Performance

CALLS_PER_INPUT, LEAST_DEFAULT, MAX_BUDGET = 100, 500, 20_000
_MEASURING_SHARE = 0.3
_FEW_RUNS = 20


def budget_for(problem: ControlProblem, asked: int | None) -> int | None:
    """An expensive simulator always has one: by default 100 calls for each disturbance and CV, and at least 500."""
    inputs = disturbance_axes(problem.description) + len(problem.handles.independent)
    least, advised = min(MAX_BUDGET, 10 * (inputs + 4)), min(MAX_BUDGET, max(LEAST_DEFAULT, CALLS_PER_INPUT * inputs))
    if asked is None:
        return advised if problem.description.expensive else None
    if not least <= asked <= MAX_BUDGET:
        raise InputError(
            f"{problem.description.name}: with {inputs} disturbances and CVs, the budget must be from {least:,} to "
            f"{MAX_BUDGET:,} simulator calls, not {asked:,}. About {advised:,} are advised."
        )
    return asked


class Spending:
    """Making one spends the surrogate's share."""

    def __init__(
        self, simulator: Connector, budget: int, plan: str, seed: int, progress: Callable[[str], None]
    ) -> None:
        self.ledger, self._progress = Ledger(simulator, budget), progress
        check_simulator(self.ledger, progress)
        learning, self._rng = np.random.default_rng([seed, 1]).spawn(2)
        kept = min(int(_MEASURING_SHARE * budget), MOST_RUNS * calls_per_run(self.ledger.problem, 1))
        self._start, self._checked, self._pace = time.monotonic(), self.ledger.spent, 0.0
        self.surrogate = learn_surrogate(self.ledger, self.ledger.left - kept, plan, learning, self._show)

    @property
    def seconds_left(self) -> float:
        """Of the simulator's time, at its pace so far."""
        return self._pace * self.ledger.left

    def _show(self, text: str) -> None:
        if self.ledger.spent > self._checked:
            self._pace = (time.monotonic() - self._start) / (self.ledger.spent - self._checked)
        self._progress(with_time_left(text, self.seconds_left) if self._pace else text)

    def measure(self, laws: Mapping[str, Law]) -> dict[str, Outcome]:
        return measure(self.ledger, self.surrogate, laws, self._rng)

    def notes(self, measured: Performance, estimated: Performance, negligible: float) -> list[str]:
        ledger = self.ledger
        notes = [
            f"The law was designed on a surrogate, with {ledger.spent:,} of a budget of {ledger.budget:,} simulator "
            f"calls. Its loss was measured on the simulator at {measured.runs:,} fresh disturbances. The fallbacks' "
            "and the other methods' losses are estimated on the surrogate."
        ]
        if measured.runs - measured.failed < _FEW_RUNS:
            notes.append("So few measured runs can miss rare trouble. Give a larger budget before you rely on them.")
        if measured.mean_interval and measured.mean_interval[0] > 2 * (estimated.mean_loss or 0.0) + negligible:
            notes.append(
                "The measured loss is well above the surrogate's estimate, so the estimates are too hopeful. "
                "A larger budget may give a better law."
            )
        return notes
