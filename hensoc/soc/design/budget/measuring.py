"""Measuring laws' losses on the simulator itself, with a handful of calls for each run.

The surrogate only says where to look. At each fresh disturbance it is corrected to the simulator's values and slopes
(modifier adaptation: Marchetti, Chachuat and Bonvin 2009), and then proposes the optimum and the point where each law
comes to rest. Both are simulated. The loss is the difference of the two simulated costs, and a run has settled only if
the law, given the simulated readings, stays where it is.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from hensoc.numerics.arrays import Floats, Indices
from hensoc.soc.design.budget.ledger import Ledger
from hensoc.soc.design.budget.surrogate import RUN, Correction, Surrogate
from hensoc.soc.design.optimum import Optimum, descend, find_optimum
from hensoc.soc.design.problem import ControlProblem, Observed, take
from hensoc.soc.design.sampling import draw_disturbances
from hensoc.soc.design.validation import SETTLED_WITHIN, Outcome, Runs, Trial, run_loop
from hensoc.soc.law.control_law import Law
from hensoc.tolerances import FEASIBLE_WITHIN

MOST_RUNS = 200
_CHECKS = 3  # the most calls for one proposed point
_SAME_WITHIN = 2e-4  # of a span: a proposal this near a simulated point needs no call


def calls_per_run(problem: ControlProblem, laws: int) -> int:
    """The most that one run can take. It is usually about half of this."""
    return 1 + len(problem.handles.independent) * (2 if _is_rough(problem) else 1) + _CHECKS * (1 + laws)


def _is_rough(problem: ControlProblem) -> bool:
    return problem.description.precision > 1e-6


def measure(
    ledger: Ledger, surrogate: Surrogate, laws: Mapping[str, Law], rng: np.random.Generator
) -> dict[str, Outcome]:
    """As many runs as the calls that are left allow. The slopes are measured where the first law rests."""
    problem, waves, done = ledger.problem, [], 0
    while count := min(MOST_RUNS - done, ledger.left // calls_per_run(problem, len(laws))):
        disturbances = draw_disturbances(problem.description, count, rng)
        errors = problem.errors * rng.standard_normal((count, len(problem.errors)))
        guess = Trial(disturbances, find_optimum(ControlProblem(surrogate), disturbances, count, restarts=0), errors)
        waves.append(_Wave(ledger, surrogate, guess, next(iter(laws.values()))).outcomes(laws))
        done += count
    return _joined(waves)


def _joined(parts: Sequence[Any]) -> Any:
    """Records of arrays, one after the other."""
    first = parts[0]
    if first is None:
        return None
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)
    if isinstance(first, dict):
        return {key: _joined([part[key] for part in parts]) for key in first}
    return type(first)(*(_joined([getattr(part, field.name) for part in parts]) for field in fields(first)))


class _Wave:
    """Runs that are measured together, so that the simulator's workers share them."""

    def __init__(self, ledger: Ledger, surrogate: Surrogate, guess: Trial, law: Law) -> None:
        self.ledger, self.surrogate, self.guess, self.handles = ledger, surrogate, guess, law.handles
        self.disturbances = disturbances = guess.disturbances
        self.tagged = {**disturbances, RUN: np.arange(guess.count, dtype=float)}
        self.first = positions = run_loop(ControlProblem(surrogate), law, guess).positions
        self.observed, solved = ledger.solve(positions, disturbances)
        self.solved = solved_runs = np.flatnonzero(self.observed.ok)
        offsets = np.nan_to_num(surrogate.residuals(solved))
        slopes = np.zeros((*offsets.shape, len(self.handles.independent)))
        slopes[solved_runs] = ledger.problem.differences(
            lambda at, where: surrogate.residuals(ledger.solve(at, where)[1]),
            positions[solved_runs],
            take(disturbances, solved_runs),
            max(0.005, 0.4 * ledger.description.precision ** (1 / 3)),
            None if _is_rough(ledger.problem) else offsets[solved_runs],
        )
        self.offsets = offsets
        self.correction = Correction(positions[:, self.handles.independent], offsets.copy(), np.nan_to_num(slopes))
        self.corrected = ControlProblem(replace(surrogate, correction=self.correction))

    def _confirmed(self, propose: Callable[[Floats, Observed], Floats]) -> tuple[Floats, Observed]:
        """Simulate proposed positions, correct the surrogate there, and repeat until the proposal stands."""
        positions = self.first.copy()
        self.correction.origins[:], self.correction.offsets[:] = positions[:, self.handles.independent], self.offsets
        observed = self.observed.take(np.arange(self.guess.count))
        live: Indices = self.solved
        for _ in range(_CHECKS):
            proposed = propose(positions, observed)
            live = live[(np.abs(proposed - positions)[live] / self.handles.span).max(axis=1) > _SAME_WITHIN]
            if not live.size:
                break
            positions[live] = proposed[live]
            found, solved = self.ledger.solve(positions[live], take(self.disturbances, live))
            observed.put(live, found)
            live = live[found.ok]
            self.correction.origins[live] = positions[live][:, self.handles.independent]
            self.correction.offsets[live] = self.surrogate.residuals(solved)[found.ok]
        return positions, observed

    def _as_optimum(self, positions: Floats, observed: Observed) -> Optimum:
        levels = self.corrected.smooth(positions, self.tagged)[:, 1:]
        violation = np.where(observed.violation <= FEASIBLE_WITHIN, 0.0, observed.violation)
        return Optimum(positions, observed.cost, levels, self.guess.optimum.multipliers, violation)

    def _towards_optimum(self, positions: Floats, observed: Observed) -> Floats:
        """Where the last proposal proved worse than the first point, the surrogate led too far."""
        first = self.observed
        worse = (observed.cost > first.cost) & (first.violation <= FEASIBLE_WITHIN)
        proposed = descend(self.corrected, self.tagged, positions).positions
        return np.where(worse[:, None], self.first + 0.3 * (positions - self.first), proposed)

    def outcomes(self, laws: Mapping[str, Law]) -> dict[str, Outcome]:
        errors, everywhere = self.guess.errors, np.arange(self.guess.count)
        optimum = self._as_optimum(self.first, self.observed)
        optimum = optimum.or_better(self._as_optimum(*self._confirmed(self._towards_optimum)), everywhere)
        runs = {name: self._rested(law, Trial(self.tagged, optimum, errors)) for name, law in laws.items()}
        for each in runs.values():
            optimum = optimum.or_better(self._as_optimum(each.positions, each.observed), everywhere)
        return {name: Outcome(Trial(self.disturbances, optimum, errors), each) for name, each in runs.items()}

    def _rested(self, law: Law, trial: Trial) -> Runs:
        loops: list[Runs] = []

        def propose(*_: object) -> Floats:
            loops.append(run_loop(self.corrected, law, trial))
            return loops[-1].positions

        positions, observed = self._confirmed(propose)
        readings = (observed.readings + trial.errors)[:, self.corrected.columns(law.sensors)]
        moves = np.abs(law.step(readings, positions).setpoints - positions) / self.handles.span
        # A simulator's own scatter must not count against the law.
        within = max(SETTLED_WITHIN, 10 * self.ledger.description.precision)
        return Runs(positions, observed, loops[-1].settled & (moves.max(axis=1) <= within), loops[-1].steps)
