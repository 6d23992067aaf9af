"""Whether a candidate law is measurably better than the active one: both meet the same closed-loop trial."""

from dataclasses import dataclass, replace

import numpy as np

from hensoc.connectors.base import Connector
from hensoc.numerics.arrays import Floats
from hensoc.soc.design.comparison import mean_interval, outcomes_of
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.validation import draw_trial
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Performance

_RUNS, _EXPENSIVE_RUNS = 300, 12
_WORTHWHILE = 0.1
"""The share of the active law's loss that a change of model must be sure to save."""


@dataclass(frozen=True)
class Verdict:
    active: Performance
    candidate: Performance
    least_gain: float
    """The lower end of the 95 % confidence interval of the fall in loss, over the runs that both ended feasibly."""
    better: bool


def judge_candidate(
    connector: Connector, ranges: dict[str, tuple[float, float]], active: Law, candidate: Law
) -> Verdict:
    """Both laws on disturbances from `ranges`, with the same sensor errors."""
    problem = ControlProblem(connector)
    problem.description = replace(problem.description, disturbances=ranges)
    count = _EXPENSIVE_RUNS if problem.description.expensive else _RUNS
    trial = draw_trial(problem, count, np.random.default_rng(20_011))
    old, new = outcomes_of(problem, {"active": active, "candidate": candidate}, trial).values()
    before, after = old.performance(problem), new.performance(problem)
    least_gain = _lower_end(old.losses - new.losses)
    old_trouble, new_trouble = (x.violated | x.failed | (x.judged & ~x.runs.settled) for x in (old, new))
    safer = _lower_end(old_trouble.astype(float) - new_trouble) > 0
    cheaper = least_gain > _WORTHWHILE * (before.mean_loss or 0.0)
    no_worse = after.violations <= before.violations and new_trouble.sum() <= old_trouble.sum()
    return Verdict(before, after, least_gain, bool(no_worse and (safer or cheaper)))


def _lower_end(gains: Floats) -> float:
    """Of the confidence interval of the mean; zero when there are too few to tell."""
    interval = mean_interval(gains[np.isfinite(gains)])
    return interval[0] if interval else 0.0
