"""The one route to the LP solver. HiGHS is called without a modelling layer, because searches solve thousands."""

import threading
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike

from hensoc.numerics.arrays import Floats

_TOLERANCE = 1e-9  # callers scale their rows to about 1, and read pinches and active constraints from the result
_ROUNDING_NOISE = 1e-11  # a smaller coefficient is left out

_local = threading.local()


class LinearSolution(NamedTuple):
    """A row's dual is the change of the least cost for a rise of its active bound."""

    x: Floats
    row_duals: Floats


class LinearProgramme:
    """Rows and bounds that stay with the solver, so that each solve starts from the last.

    >>> square = LinearProgramme(np.array([[1.0, 1.0]]), -np.inf, 1.5, 0.0, 1.0)
    >>> square.minimise(np.array([-2.0, -1.0])).x.tolist()
    [1.0, 0.5]
    >>> square.bound_row(0, -np.inf, np.inf)
    >>> square.minimise(np.array([-2.0, -1.0])).x.tolist()
    [1.0, 1.0]
    """

    def __init__(
        self,
        rows: Floats,
        row_lower: ArrayLike,
        row_upper: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        solver: highspy.Highs | None = None,
    ) -> None:
        self._solver, size = solver or _new_solver(), rows.shape[1]
        self._columns = np.arange(size, dtype=np.int32)
        self._solver.clearModel()
        self._solver.addVars(size, np.full(size, lower, float), np.full(size, upper, float))
        self.add_rows(rows, row_lower, row_upper)

    def add_rows(self, rows: Floats, lower: ArrayLike, upper: ArrayLike) -> None:
        count, (row, column) = len(rows), np.nonzero(np.abs(rows) > _ROUNDING_NOISE)
        starts = np.searchsorted(row, np.arange(count)).astype(np.int32)
        bounds = np.full(count, lower, float), np.full(count, upper, float)
        self._solver.addRows(count, *bounds, len(row), starts, column.astype(np.int32), rows[row, column])

    def bound_row(self, row: int, lower: float, upper: float) -> None:
        self._solver.changeRowBounds(row, lower, upper)

    def minimise(self, costs: Floats) -> LinearSolution | None:
        """None when there is no optimum."""
        self._solver.changeColsCost(len(costs), self._columns, costs)
        self._solver.run()
        if self._solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = self._solver.getSolution()
        return LinearSolution(np.array(solution.col_value), np.array(solution.row_dual))


def solve_linear(
    costs: Floats, rows: Floats, row_lower: ArrayLike, row_upper: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> LinearSolution | None:
    """Minimise `costs @ x` with `rows @ x` and `x` within their bounds. None when there is no optimum."""
    if not hasattr(_local, "solver"):
        _local.solver = _new_solver()  # one a thread: making it takes longer than solving
    return LinearProgramme(rows, row_lower, row_upper, lower, upper, _local.solver).minimise(costs)


def _new_solver() -> highspy.Highs:
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("primal_feasibility_tolerance", _TOLERANCE)
    solver.setOptionValue("dual_feasibility_tolerance", _TOLERANCE)
    return solver
