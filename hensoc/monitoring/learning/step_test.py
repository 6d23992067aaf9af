"""The shortest step test that would teach the films that a history has not."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hensoc.case.quantities import Kind
from hensoc.flowsheet.units.exchanger import SIDES
from hensoc.monitoring.reconciliation.least_squares import Linearised
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.result import Reconciliation
from hensoc.monitoring.reconciliation.typical import with_assumptions

STEP = 0.15
"""Of the flow, to each side: about the most that operators allow."""
HOLD = 6
"""Hours at each setting. A shorter step would be taken for outliers."""
WANTED = 0.03
"""The standard deviation of a share that the test aims at."""

_LEAST_SCATTER = 0.005  # of UA from hour to hour, however good the sensors are
_READINGS = 4  # hourly ones in each step, once it has settled
_FEWEST_STEPS = 4  # two rounds part the flow's effect from a drift
_MOST_STEPS = 56  # two weeks


@dataclass(frozen=True)
class StepTest:
    move: str
    """The variable to step."""
    hours: int
    exchangers: list[str]
    """With the side whose film it shows, as in "E1 cold"."""


def step_tests(
    result: Reconciliation, balances: NetworkBalances, learned: Mapping[str, tuple[bool, ...]]
) -> list[StepTest]:
    """One for each thing to move. A film that no test of two weeks would show is in none."""
    instruments = result.instruments
    seen = instruments.observe(np.array([[check.measured for check in result.sensors.values()]]))
    seen = with_assumptions(seen, result.assumed)
    sizes = [f"{name}.effective_ua" for name in learned]
    errors = np.linalg.norm(
        Linearised(balances, seen, result.parameters[None]).sensitivity(sizes)[0] * seen.errors, axis=1
    )
    needs: dict[str, dict[str, int]] = {}
    for (name, sides), size, error in zip(learned.items(), sizes, errors, strict=True):
        scatter = math.hypot(error / result.completed[size], _LEAST_SCATTER)
        for side, known in zip(SIDES, sides, strict=True):
            effect = getattr(result.case.exchangers[name].film_exponents, side) * STEP * WANTED
            if not known and effect and (readings := (scatter / effect) ** 2) < _MOST_STEPS * _READINGS:
                steps = max(_FEWEST_STEPS, 2 * math.ceil(readings / _READINGS / 2))
                needs.setdefault(_nearest_move(balances, name, side), {})[f"{name} {side}"] = steps * HOLD
    return [StepTest(move, max(hours.values()), list(hours)) for move, hours in needs.items()]


def _nearest_move(balances: NetworkBalances, name: str, side: Kind) -> str:
    """A split that the side lies in, else its bypass, else its stream's flow."""
    case, port = balances.case, balances.topology.ports[balances.topology.exchangers[name][side].inlet]
    for split, branch in reversed(port.branches):
        if branch in case.splits[split].movable:
            return f"{split}.{branch}"
    if case.exchangers[name].bypass == side:
        return f"{name}.bypass"
    return balances.flowsheet.feeds[port.stream].size.name
