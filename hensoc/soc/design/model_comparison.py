"""Whether a candidate law is measurably better than the active one: both meet the same closed-loop trial."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hensoc.connectors.base import Connector
from hensoc.numerics.arrays import Floats
from hensoc.soc.design.comparison import mean_interval
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.validation import draw_trial, validate
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Performance

_RUNS, _EXPENSIVE_RUNS = 300, 12
_WORTHWHILE = 0.1
"""The share of the active law's loss that a change of model must be sure to save."""
_MATTERS = 0.02
"""The same for the loss of holding still, which is all that any law is worth. Without it, nothing is too little."""
_STILL_RUNS = 60


@dataclass(frozen=True)
class Verdict:
    active: Performance
    candidate: Performance
    least_gain: float
    """The lower end of the 95 % confidence interval of the fall in loss, over the runs that both ended feasibly."""
    better: bool


def judge_candidate(
    connector: Connector,
    ranges: dict[str, tuple[float, float]],
    active: Law,
    candidate: Law,
    misread: Mapping[str, float] | None = None,
    *,
    any_gain: bool = False,
) -> Verdict:
    """Both laws on disturbances from `ranges`, with the same sensor errors.

    `misread` has the offsets that the candidate's model takes off and the active one's does not, by sensor.
    With `any_gain`, even a gain that is small against the worth of a law counts.
    """
    problem = ControlProblem(connector)
    least_that_matters = 0.0 if any_gain else _MATTERS * _loss_of_holding_still(problem)
    problem.description = replace(problem.description, disturbances=ranges)
    count = _EXPENSIVE_RUNS if problem.description.expensive else _RUNS
    trial = draw_trial(problem, count, np.random.default_rng(20_011))
    shifted = replace(trial, errors=trial.errors + [(misread or {}).get(x.name, 0.0) for x in problem.sensors])
    old, new = validate(problem, active, shifted), validate(problem, candidate, trial)
    before, after = old.performance(problem), new.performance(problem)
    least_gain = _lower_end(old.losses - new.losses)
    old_trouble, new_trouble = (x.violated | x.failed | (x.judged & ~x.runs.settled) for x in (old, new))
    safer = _lower_end(old_trouble.astype(float) - new_trouble) > 0
    cheaper = least_gain > max(_WORTHWHILE * (before.mean_loss or 0.0), least_that_matters)
    no_worse = after.violations <= before.violations and new_trouble.sum() <= old_trouble.sum()
    return Verdict(before, after, least_gain, bool(no_worse and (safer or cheaper)))


def _loss_of_holding_still(problem: ControlProblem) -> float:
    """Over the candidate's whole range."""
    count = _EXPENSIVE_RUNS if problem.description.expensive else _STILL_RUNS
    trial = draw_trial(problem, count, np.random.default_rng(0), restarts=0)
    still = problem.observe(np.tile(problem.handles.start, (count, 1)), trial.disturbances).cost
    return float(np.nan_to_num(np.nanmean(np.maximum(still - trial.optimum.cost, 0))))


def _lower_end(gains: Floats) -> float:
    """Of the confidence interval of the mean; zero when there are too few to tell."""
    interval = mean_interval(gains[np.isfinite(gains)])
    return interval[0] if interval else 0.0
