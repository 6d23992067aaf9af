"""Small dense linear programmes, solved by HiGHS without a modelling layer because searches solve thousands."""

import threading
from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike

from hensoc.numerics.arrays import Floats

_local = threading.local()


class LinearSolution(NamedTuple):
    x: Floats
    row_duals: Floats


def solve_linear(
    costs: Floats,
    rows: Floats,
    row_lower: Floats,
    row_upper: Floats,
    lower: ArrayLike,
    upper: ArrayLike,
) -> LinearSolution | None:
    """Minimise `costs @ x` with `rows @ x` and `x` within their bounds. None when there is no optimum."""
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = rows.shape
    model.col_cost_ = costs
    model.col_lower_, model.col_upper_ = np.full(len(costs), lower, float), np.full(len(costs), upper, float)
    model.row_lower_, model.row_upper_ = row_lower, row_upper
    row, column = np.nonzero(np.abs(rows) > 1e-11)
    matrix = model.a_matrix_
    matrix.format_ = highspy.MatrixFormat.kRowwise
    matrix.start_ = np.searchsorted(row, np.arange(len(rows) + 1)).tolist()
    matrix.index_, matrix.value_ = column.tolist(), rows[row, column].tolist()
    solver = _solver()
    solver.passModel(model)
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = solver.getSolution()
    return LinearSolution(np.array(solution.col_value), np.array(solution.row_dual))


def _solver() -> highspy.Highs:
    """One solver a thread: making it takes longer than solving."""
    if not hasattr(_local, "solver"):
        _local.solver = highspy.Highs()
        _local.solver.setOptionValue("output_flag", False)
        _local.solver.setOptionValue("presolve", "off")
        _local.solver.setOptionValue("primal_feasibility_tolerance", 1e-9)
        _local.solver.setOptionValue("dual_feasibility_tolerance", 1e-9)
    return _local.solver
