"""Many rows of a history as one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from hensoc.monitoring.history import History
from hensoc.monitoring.reconciliation.balances import SolvedBalances
from hensoc.monitoring.reconciliation.least_squares import Linearised, Observations, solve
from hensoc.monitoring.reconciliation.sensors import AVERAGED_ROWS, Instruments
from hensoc.monitoring.reconciliation.typical import first_solution
from hensoc.numerics.arrays import Floats, Indices

ROW_TOLERANCE = 1e-4
"""A row's fit stops when a step promises this share of its chi-square: about a hundredth of the noise."""
_TOLERANCE = 1e-6
_BY_CHANCE = 1e-3
"""A misfit is put down to the errors unless they would give it less often than this."""


def thinned(rows: Indices, most: int) -> Indices:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).round().astype(int)]


def solve_rows(balances: SolvedBalances, seen: Observations, start: Floats) -> tuple[Floats, np.ndarray]:
    """Each row's parameters, with the constants at what `seen` says of them; and whether it converged."""
    start = np.array(np.broadcast_to(start, (len(seen.values), len(balances.start))))
    start[:, ~balances.varying] = seen.values[:, [seen.variables.index(name) for name in balances.constants]]
    return solve(balances, seen, start, balances.varying, tolerance=ROW_TOLERANCE)


@dataclass(frozen=True, eq=False)
class Summary:
    """One row of readings, and its solution."""

    balances: SolvedBalances
    seen: Observations
    parameters: Floats

    def again(self, seen: Observations) -> "Summary":
        return Summary(self.balances, seen, solve(self.balances, seen, self.parameters, tolerance=_TOLERANCE)[0][0])

    @cached_property
    def residuals(self) -> Floats:
        return self.seen.residuals(self.balances, self.parameters[None])[0]

    @cached_property
    def near(self) -> Linearised:
        return Linearised(self.balances, self.seen, self.parameters[None])

    def closes(self, least_redundancy: int = 0) -> bool:
        """Whether the errors explain the misfit."""
        redundancy = int(self.near.redundancy[0])
        explained = not redundancy or chdtrc(redundancy, (self.residuals**2).sum()) > _BY_CHANCE
        return bool(explained and redundancy >= least_redundancy)

    def offsets(self, instruments: Instruments) -> Floats:
        """The likeliest constant errors: each takes a part of the misfit, in proportion to its variance."""
        loose = self.again(instruments.with_biases(self.seen))
        return loose.residuals * instruments.bias**2 / loose.seen.errors


def summarise(
    balances: SolvedBalances, history: History, instruments: Instruments, rows: Indices, centre: Floats | None
) -> Summary:
    """Without a `centre`, the rows repeat one state, and their mean serves.

    Balances multiply flows by temperatures, so a plain mean of different states would not close them. Instead each
    row is solved from the centre, and the usual misfit is added to the middle state.
    """
    seen = instruments.mean(history.values[rows])
    if centre is None:
        return Summary(balances, seen, first_solution(balances, seen))
    each = instruments.observe(history.values[thinned(rows, 2 * AVERAGED_ROWS)])
    parameters = solve_rows(balances, each, centre)[0]
    misfit = np.nanmedian(each.values - balances.state(parameters, each.variables), axis=0)
    middle = np.median(parameters, axis=0)
    seen = replace(seen, values=balances.state(middle[None], each.variables) + misfit)
    return Summary(balances, seen, middle).again(seen)
