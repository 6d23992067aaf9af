"""What staying away from each limit costs, and where the law is dearer than holding still."""

from dataclasses import dataclass, replace

import numpy as np

from hensoc.numerics.arrays import Flags, Floats
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.gain import held_still
from hensoc.soc.design.optimum import descend
from hensoc.soc.design.problem import ControlProblem, Inputs, take
from hensoc.soc.design.validation import VIOLATED_BEYOND, Outcome
from hensoc.soc.law.control_law import Constraint, Law

_DEARER_BEYOND = 1e-5  # of the cost scale: less is the error of the optimum, and worth no remark
_TELLING = 0.5  # standard deviations by which a disturbance must differ, in some runs, to say where they are
_LEAST_TO_PLACE = 5  # runs
_MOST_TELLING = 3
_STEPS_INSIDE = 6  # of a large network's descent, which starts only a margin away


@dataclass(frozen=True)
class MarginCost:
    """By how much the optimum's cost rises, in the objective's unit, when a limit is moved in by its margin."""

    constraint: Constraint
    settable: bool
    """Whether it belongs to a limit of the case, and not to a holder's range."""
    share: float
    """Of the feasible disturbances: those at which it costs anything."""
    mean: float
    worst: float


@dataclass(frozen=True)
class Dearer:
    """The runs in which the present positions meet every target and limit, and cost less than the law's."""

    share: float
    mean: float
    """Over those runs."""
    worst: float
    where: tuple[str, ...]
    """What sets them apart, such as "low crude.supply"."""
    margin: str | None
    """The limit whose margin accounts for most of it, if one does."""


def _with_margins(problem: ControlProblem, law: Law) -> dict[int, Constraint]:
    """By requirement. A holder whose position is read runs at its bound, and so has none that costs."""
    places = {(entry.variable, entry.side): index for index, entry in enumerate(problem.requirements)}
    return {places[x.variable, x.side]: x for x in law.constraints if x.margin > 0 and x.holder is None}


def margin_costs(study: Study, law: Law, outcome: Outcome) -> list[MarginCost]:
    problem, trial = study.problem, outcome.trial.take(np.flatnonzero(outcome.trial.optimum.feasible))
    if not (constraints := _with_margins(problem, law)) or not trial.count:
        return []
    margins = np.zeros(len(problem.requirements))
    margins[list(constraints)] = [constraint.margin for constraint in constraints.values()]
    runs, limits = np.nonzero((trial.optimum.levels + margins > 0) & (margins > 0))
    backoffs = np.eye(len(margins))[limits] * margins
    shortcut = study.shortcut and replace(study.shortcut, steps=_STEPS_INSIDE)
    inside = descend(problem, take(trial.disturbances, runs), trial.optimum.positions[runs], shortcut, backoffs)
    rises = np.maximum(np.nan_to_num(inside.cost - trial.optimum.cost[runs]), 0.0)
    return [
        MarginCost(
            constraint,
            problem.requirements[index].target is None,
            float((limits == index).sum() / trial.count),
            float(rises[limits == index].sum() / trial.count),
            float(rises[limits == index].max(initial=0.0)),
        )
        for index, constraint in constraints.items()
    ]


def where_dearer(study: Study, law: Law, outcome: Outcome) -> Dearer | None:
    problem, trial = study.problem, outcome.trial
    still = held_still(problem, study.handles.start, trial.disturbances, trial.count)
    extra = outcome.runs.observed.cost - still.cost
    if not (dearer := (still.violation <= VIOLATED_BEYOND) & (extra > _DEARER_BEYOND * study.cost_scale)).any():
        return None
    # A sensor that reads too near its limit widens the margin by up to as much again.
    blame = {
        f"{x.variable} {x.side}": extra[dearer & (still.excess[:, index] + 2 * x.margin > 0)].sum()
        for index, x in _with_margins(problem, law).items()
        if not problem.requirements[index].held
    }
    margin = next((name for name, part in blame.items() if part > extra[dearer].sum() / 2), None)
    where = _setting_apart(trial.disturbances, dearer)
    return Dearer(float(dearer.mean()), float(extra[dearer].mean()), float(extra[dearer].max()), where, margin)


def separations(disturbances: Inputs, runs: Flags) -> dict[str, float]:
    """By how many standard deviations each disturbance is higher in these runs than in all, the most telling first."""

    def separation(values: Floats) -> float:
        return float((values[runs].mean() - values.mean()) / (values.std() or 1.0))

    return dict(sorted(((name, separation(x)) for name, x in disturbances.items()), key=lambda each: -abs(each[1])))


def _setting_apart(disturbances: Inputs, runs: Flags) -> tuple[str, ...]:
    if runs.sum() < _LEAST_TO_PLACE:
        return ()
    # Among many disturbances, the means of a few runs differ by three standard errors through chance alone.
    least = max(_TELLING, 3 / np.sqrt(runs.sum()))
    telling = {name: x for name, x in separations(disturbances, runs).items() if abs(x) > least}
    return tuple(f"{'high' if x > 0 else 'low'} {name}" for name, x in telling.items())[:_MOST_TELLING]
