"""Run a Pyomo model on HiGHS or SCIP, always under a time and a gap limit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect

Status = Literal["optimal", "feasible", "infeasible", "unbounded", "unknown"]

# Pyomo reads the log through a pipe on another thread. SCIP holds the interpreter's lock while
# it runs, so a long log would fill that pipe and hang the process.
_SILENT: dict[str, dict[str, object]] = {"highs": {"output_flag": False}, "scip": {"display/verblevel": 0}}
_PRESOLVE_OFF: dict[str, dict[str, object]] = {
    "highs": {"presolve": "off"},
    "scip": {"misc/allowstrongdualreds": False},
}


@dataclass(frozen=True)
class SolverOutcome:
    """How a solve ended.

    "optimal" means within the gap limit. "feasible" and "unknown" mean that a limit or an interrupt
    stopped the solver, with and without a solution. `bound` is the best proven bound, if any.
    """

    status: Status
    objective: float | None = None
    bound: float | None = None
    interrupted: bool = False

    @property
    def found(self) -> bool:
        """Whether the model's variables now hold a solution."""
        return self.status in ("optimal", "feasible")

    @property
    def gap(self) -> float | None:
        """The distance between objective and bound, as a share of the objective."""
        if self.objective is None or self.bound is None:
            return None
        return abs(self.objective - self.bound) / max(abs(self.objective), 1e-9)


def solve(
    model: Any,
    solver: Literal["highs", "scip"] = "highs",
    *,
    time_limit: float,
    gap: float = 1e-6,
    warm_start: bool = False,
    options: Mapping[str, object] | None = None,
) -> SolverOutcome:
    """Solve `model` silently and load the best solution, if there is one, into its variables.

    HiGHS takes linear and mixed-integer linear models; SCIP takes nonlinear ones too. `time_limit`
    is in seconds and `gap` is relative. `warm_start` offers the integer variables' current values,
    which must all be set. `options` are the solver's own. A variable that appears in no constraint
    or objective keeps its old value. A linear programme with an import suffix `dual` gets its multipliers.
    """

    def run(own_options: Mapping[str, object]) -> Any:
        return (Highs() if solver == "highs" else ScipDirect()).solve(
            model,
            time_limit=max(time_limit, 0.0),
            rel_gap=gap,
            warmstart_discrete_vars=warm_start,
            solver_options={**_SILENT[solver], **(options or {}), **own_options},
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
        )

    results = run({})
    if results.termination_condition == TerminationCondition.infeasibleOrUnbounded:
        results = run(_PRESOLVE_OFF[solver])  # presolve cannot tell the two apart
    ending = results.termination_condition
    if ending == TerminationCondition.provenInfeasible:
        return SolverOutcome("infeasible")
    if ending == TerminationCondition.unbounded:
        return SolverOutcome("unbounded")
    bound = results.objective_bound
    bound = bound if bound is not None and math.isfinite(bound) else None
    interrupted = ending == TerminationCondition.interrupted
    if results.solution_status not in (SolutionStatus.optimal, SolutionStatus.feasible):
        return SolverOutcome("unknown", bound=bound, interrupted=interrupted)
    results.solution_loader.load_solution()
    proven = ending == TerminationCondition.convergenceCriteriaSatisfied
    return SolverOutcome("optimal" if proven else "feasible", results.incumbent_objective, bound, interrupted)
