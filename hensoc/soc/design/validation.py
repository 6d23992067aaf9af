"""A law in closed loop against the true optimum, with each sensor's error held as a bias."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from hensoc import units
from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.soc.design.optimum import Optimum, descend, find_optimum
from hensoc.soc.design.problem import ControlProblem, Inputs, Observed, take
from hensoc.soc.design.sampling import draw_disturbances
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Performance

STEPS = 40
SETTLED_WITHIN = 1e-3
"""A run has settled when no handle moves by more than this share of its span in a step."""
VIOLATED_BEYOND = 0.05
"""In units of a requirement's scale: kelvin, for a temperature."""


@dataclass(frozen=True, eq=False)
class Trial:
    """Disturbances, each with its optimum and its sensor errors. Laws that meet the same trial can be compared."""

    disturbances: Inputs
    optimum: Optimum
    errors: Floats
    """[run, sensor]"""

    @property
    def count(self) -> int:
        return len(self.errors)

    def take(self, runs: Indices) -> "Trial":
        return Trial(take(self.disturbances, runs), self.optimum.take(runs), self.errors[runs])


def draw_trial(
    problem: ControlProblem, count: int, rng: np.random.Generator, plan: str = "random", restarts: int = 2
) -> Trial:
    disturbances = draw_disturbances(problem.description, count, rng, plan)
    errors = problem.noise * rng.standard_normal((count, len(problem.noise)))
    restarts = 0 if problem.description.expensive else restarts
    return Trial(disturbances, find_optimum(problem, disturbances, count, restarts=restarts), errors)


@dataclass(frozen=True, eq=False)
class Runs:
    """Where each run of a closed loop ended."""

    positions: Floats
    observed: Observed
    settled: Flags
    steps: Indices
    """How many steps each run took to settle."""


def run_loop(
    problem: ControlProblem,
    law: Law,
    trial: Trial,
    watch: Callable[[Indices, Floats, Floats], None] | None = None,
    start: Floats | None = None,
) -> Runs:
    """Follow the law's setpoints from `start`, or the start values. `watch` sees each step's runs and state."""
    handles, columns = problem.handles, problem.columns(law.sensors)
    positions = handles.project(np.tile(handles.start, (trial.count, 1)) if start is None else start)
    observed = problem.observe(positions, trial.disturbances)
    steps, moved = np.zeros(trial.count, dtype=np.intp), np.full(trial.count, np.inf)
    # Steps this small change nothing that is reported, and each costs a simulation.
    at_rest = SETTLED_WITHIN * (1.0 if problem.description.expensive else 0.01)
    live = np.flatnonzero(observed.ok)
    for step in range(1, STEPS + 1):
        readings = observed.readings[live] + trial.errors[live]
        if watch:
            watch(live, positions[live], readings)
        setpoints = law.step(readings[:, columns], positions[live]).setpoints
        moved[live] = np.abs((setpoints - positions[live]) / handles.span).max(axis=1)
        steps[live[moved[live] > SETTLED_WITHIN]] = step
        going = moved[live] > at_rest
        if not (live := live[going]).size:
            break
        positions[live] = setpoints[going]
        found = problem.observe(positions[live], take(trial.disturbances, live))
        for field in fields(Observed):
            getattr(observed, field.name)[live] = getattr(found, field.name)
        live = live[found.ok]
    return Runs(positions, observed, moved <= SETTLED_WITHIN, steps)


def sharpened(problem: ControlProblem, trial: Trial, runs: Runs) -> Trial:
    """The trial with a better optimum wherever a loop has found one, so that no loss is understated."""
    optimum, observed = trial.optimum, runs.observed
    slack = 100 * problem.description.precision * np.abs(optimum.cost)
    beaten = (observed.violation <= 1e-6) & ~(optimum.feasible & (optimum.cost <= observed.cost + slack))
    if not (points := np.flatnonzero(beaten)).size:
        return trial
    better = descend(problem, take(trial.disturbances, points), runs.positions[points])
    return Trial(trial.disturbances, optimum.or_better(better, points), trial.errors)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A law's runs, judged against the trial's optimum."""

    trial: Trial
    runs: Runs

    @property
    def failed(self) -> Flags:
        return ~self.runs.observed.ok | np.isnan(self.trial.optimum.cost)

    @property
    def judged(self) -> Flags:
        """The runs that ended, at a disturbance for which a feasible operation exists."""
        return self.trial.optimum.feasible & ~self.failed

    @property
    def violated(self) -> Flags:
        return self.judged & (self.runs.observed.violation > VIOLATED_BEYOND)

    @property
    def losses(self) -> Floats:
        """NaN where there is nothing to compare: a run that misses a target is cheap for the wrong reason."""
        losses = self.runs.observed.cost - self.trial.optimum.cost
        losses = np.where(losses > 1e-13 * np.abs(self.trial.optimum.cost), losses, 0.0)
        return np.where(self.judged & ~self.violated, losses, np.nan)

    def performance(self, problem: ControlProblem) -> Performance:
        counted = np.isfinite(self.losses)
        losses, optimal = self.losses[counted], np.abs(self.trial.optimum.cost[counted])
        has_zero = problem.loss_unit != units.DIFFERENCE and optimal.sum() > 0
        return Performance(
            runs=self.trial.count,
            infeasible=int((~self.trial.optimum.feasible & ~self.failed).sum()),
            violations=int(self.violated.sum()),
            unsettled=int((self.judged & ~self.runs.settled).sum()),
            failed=int(self.failed.sum()),
            worst_violation=float(self.runs.observed.violation[self.judged].max(initial=0.0)),
            mean_loss=float(losses.mean()) if losses.size else None,
            p95_loss=float(np.percentile(losses, 95)) if losses.size else None,
            max_loss=float(losses.max()) if losses.size else None,
            relative_loss=float(losses.sum() / optimal.sum()) if has_zero else None,
        )

    def regrets(self, cost_scale: float) -> Floats:
        """One figure for each run, to rank laws by: its loss, and a multiple of `cost_scale` for anything worse."""
        observed = self.runs.observed
        penalty = np.where(self.violated, 1 + np.minimum(observed.violation, 10), 0.0) + 0.3 * ~self.runs.settled
        regrets = np.maximum(observed.cost - self.trial.optimum.cost, 0.0) + cost_scale * penalty
        return np.where(self.trial.optimum.feasible, np.where(observed.ok, regrets, 10 * cost_scale), 0.0)


def validate(problem: ControlProblem, law: Law, trial: Trial) -> Outcome:
    runs = run_loop(problem, law, trial)
    return Outcome(sharpened(problem, trial, runs), runs)
