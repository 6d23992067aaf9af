"""A law in closed loop against the true optimum, with each sensor's error held as a bias."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from hensoc import units
from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.numerics.memory import Memory
from hensoc.numerics.sqp import Shortcut
from hensoc.soc.design.effort import is_large
from hensoc.soc.design.optimum import Optimum, descend, find_optimum
from hensoc.soc.design.problem import ControlProblem, Inputs, Observed, take
from hensoc.soc.design.sampling import draw_disturbances, draw_parameters
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Performance

STEPS = 40
SETTLED_WITHIN = 1e-3
"""A run has settled when no handle moves by more than this share of its span in a step."""
VIOLATED_BEYOND = 0.05
"""In units of a requirement's scale: kelvin, for a temperature."""
_AT_REST, _AT_REST_IF_LARGE = 0.01 * SETTLED_WITHIN, 0.2 * SETTLED_WITHIN
"""Smaller steps change nothing that is reported, and each costs a simulation."""
_STEPS_FROM_REST = 3  # of a large network's descent, from a loop's end that is already better than its optimum
_MOST_AT_ONCE = 8000  # runs in one batch: beyond this a simulator is no quicker, and takes more memory
_UNSETTLED, _FAILED, _MOST_VIOLATION = 0.3, 10.0, 10.0
"""Regrets in cost scales. A miss counts one and its size, so that a law never gains by passing a limit."""


@dataclass(frozen=True, eq=False)
class Trial:
    """Disturbances, each with its optimum and its sensor errors. Laws that meet the same trial can be compared."""

    disturbances: Inputs
    optimum: Optimum
    errors: Floats
    """[run, sensor]"""
    shortcut: Shortcut | None = None
    """With which the optima were found."""

    @property
    def count(self) -> int:
        return len(self.errors)

    def take(self, runs: Indices) -> "Trial":
        return Trial(take(self.disturbances, runs), self.optimum.take(runs), self.errors[runs], self.shortcut)

    def joined(self, other: "Trial") -> "Trial":
        inputs = {name: np.concatenate([x, other.disturbances[name]]) for name, x in self.disturbances.items()}
        parts = (np.concatenate([getattr(x.optimum, y.name) for x in (self, other)]) for y in fields(Optimum))
        return Trial(inputs, Optimum(*parts), np.vstack([self.errors, other.errors]), self.shortcut)


def draw_conditions(
    problem: ControlProblem, count: int, rng: np.random.Generator, plan: str = "random"
) -> tuple[dict[str, Floats], Floats]:
    """Each run's disturbances, with the uncertain parameters of its plant, and its sensors' errors."""
    disturbances = draw_disturbances(problem.description, count, rng, plan)
    errors = problem.errors * rng.standard_normal((count, len(problem.errors)))
    return disturbances | draw_parameters(problem.description, count, rng), errors


def draw_trial(
    problem: ControlProblem, count: int, rng: np.random.Generator, plan: str = "random", restarts: int = 2
) -> Trial:
    disturbances, errors = draw_conditions(problem, count, rng, plan)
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

    def take(self, runs: Indices | slice) -> "Runs":
        return Runs(self.positions[runs], self.observed.take(runs), self.settled[runs], self.steps[runs])


Watcher = Callable[[Indices, Floats, Floats], None]
"""Sees each step's runs, positions and readings."""


def run_loop(
    problem: ControlProblem, law: Law, trial: Trial, watch: Watcher | None = None, start: Floats | None = None
) -> Runs:
    """Follow the law's setpoints from `start`, or the start values."""
    return follow_laws(problem, [law], trial.disturbances, trial.errors, watch, start)[0]


def run_loops(problem: ControlProblem, laws: Sequence[Law], trial: Trial) -> list[Runs]:
    """As `run_loop` for each law, but far quicker, since they share the simulator's batches."""
    most = max(1, _MOST_AT_ONCE // max(1, trial.count))
    batches = (laws[first : first + most] for first in range(0, len(laws), most))
    return [runs for batch in batches for runs in follow_laws(problem, batch, trial.disturbances, trial.errors)]


def steps_to_arrive(problem: ControlProblem) -> int:
    """For runs of which only the cost or the path matters. In a large network, a few that crawl take most time."""
    return STEPS // 2 if is_large(problem) else STEPS


def follow_laws(
    problem: ControlProblem,
    laws: Sequence[Law],
    disturbances: Inputs,
    errors: Floats,
    watch: Watcher | None = None,
    start: Floats | None = None,
    most_steps: int = STEPS,
) -> list[Runs]:
    """Each law at each of these disturbances and sensor errors. It needs no optimum."""
    handles, count, memory = problem.handles, len(errors), Memory(len(errors))
    positions = handles.project(np.tile(handles.start, (count, 1)) if start is None else start)
    owners, cases = np.divmod(np.arange(len(laws) * count), max(1, count))
    observed = problem.observe(positions, disturbances, memory).take(cases)
    positions, memory, columns = (
        positions[cases],
        memory.repeated(len(laws)),
        [problem.columns(x.sensors) for x in laws],
    )
    steps, moved = np.zeros(len(cases), dtype=np.intp), np.full(len(cases), np.inf)
    at_rest = SETTLED_WITHIN if problem.description.expensive else _AT_REST_IF_LARGE if is_large(problem) else _AT_REST
    live = np.flatnonzero(observed.ok)
    for step in range(1, most_steps + 1):
        readings, setpoints = observed.readings[live] + errors[cases[live]], positions[live]
        if watch:
            watch(live, positions[live], readings)
        for index in np.unique(owners[live]):
            own = owners[live] == index
            setpoints[own] = laws[index].step(readings[own][:, columns[index]], setpoints[own]).setpoints
        moved[live] = np.abs((setpoints - positions[live]) / handles.span).max(axis=1)
        steps[live[moved[live] > SETTLED_WITHIN]] = step
        going = moved[live] > at_rest
        if not (live := live[going]).size:
            break
        positions[live] = setpoints[going]
        observed.put(live, problem.observe(positions[live], take(disturbances, cases[live]), memory.at(live), True))
        live = live[observed.ok[live]]
    if memory.is_used:
        observed = problem.observe(positions, take(disturbances, cases), memory)
    ends = Runs(positions, observed, moved <= SETTLED_WITHIN, steps)
    return [ends.take(slice(index * count, (index + 1) * count)) for index in range(len(laws))]


def sharpened(problem: ControlProblem, trial: Trial, *loops: Runs) -> Trial:
    """The trial with a better optimum wherever a loop has found one, so that no loss is understated."""
    optimum = trial.optimum
    costs = np.array([np.where(x.observed.violation <= 1e-6, x.observed.cost, np.inf) for x in loops])
    slack, least = 100 * problem.description.precision * np.abs(optimum.cost), costs.min(axis=0)
    slack += trial.shortcut.tolerance if trial.shortcut else 0.0
    beaten = np.isfinite(least) & ~(optimum.feasible & (optimum.cost <= least + slack))
    if not (points := np.flatnonzero(beaten)).size:
        return trial
    starts = np.array([x.positions[points] for x in loops])[costs[:, points].argmin(axis=0), np.arange(len(points))]
    shortcut = trial.shortcut and replace(trial.shortcut, steps=_STEPS_FROM_REST)
    better = descend(problem, take(trial.disturbances, points), starts, shortcut)
    return replace(trial, optimum=optimum.or_better(better, points))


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
        penalty = np.where(self.violated, 1 + np.minimum(observed.violation, _MOST_VIOLATION), 0.0)
        penalty += _UNSETTLED * ~self.runs.settled
        regrets = np.maximum(observed.cost - self.trial.optimum.cost, 0.0) + cost_scale * penalty
        return np.where(self.trial.optimum.feasible, np.where(observed.ok, regrets, _FAILED * cost_scale), 0.0)


def validate(problem: ControlProblem, law: Law, trial: Trial) -> Outcome:
    return validate_all(problem, [law], trial)[0]


def validate_all(problem: ControlProblem, laws: Sequence[Law], trial: Trial) -> list[Outcome]:
    """Each law's runs, all judged against the best optimum that any of them has led to."""
    loops = run_loops(problem, laws, trial)
    trial = sharpened(problem, trial, *loops) if loops else trial
    return [Outcome(trial, runs) for runs in loops]
