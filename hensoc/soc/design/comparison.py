"""Laws side by side on the same runs, with confidence intervals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from hensoc.errors import listing
from hensoc.numerics.arrays import Floats
from hensoc.soc.design.methods.base import Fitted
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.validation import Outcome, Trial, validate_all
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Performance

_LEAST_RUNS = 5
_RESAMPLES = 1000


@dataclass(frozen=True, eq=False)
class Candidate:
    """One method's law, and how it did on the validation disturbances."""

    fitted: Fitted
    outcome: Outcome
    performance: Performance
    calls: int = 0
    """The points that fitting and tuning it takes, beyond those that every method shares."""


def outcomes_of(problem: ControlProblem, laws: Mapping[str, Law], trial: Trial) -> dict[str, Outcome]:
    """As `validate_all`, by name."""
    return dict(zip(laws, validate_all(problem, list(laws.values()), trial), strict=True))


def performance_of(problem: ControlProblem, outcome: Outcome, estimated: bool) -> Performance:
    losses = outcome.losses[np.isfinite(outcome.losses)]
    return replace(
        outcome.performance(problem),
        mean_interval=mean_interval(losses),
        p95_interval=quantile_interval(losses, 0.95),
        estimated=estimated,
    )


def mean_interval(values: Floats) -> tuple[float, float] | None:
    """95 % confidence, by the bootstrap-t (Efron and Tibshirani 1993), since losses are skewed."""
    if len(values) < _LEAST_RUNS:
        return None
    mean, spread = float(values.mean()), float(values.std())
    drawn = np.random.default_rng(0).choice(values, (_RESAMPLES, len(values)))
    # Where nearly all values are equal, many a resample has no spread of its own.
    scores = (drawn.mean(axis=1) - mean) / np.maximum(drawn.std(axis=1), 0.2 * spread + 1e-300)
    low, high = np.clip(mean - spread * np.percentile(scores, [97.5, 2.5]), values.min(), None)
    return min(float(low), mean), max(float(high), mean)


def quantile_interval(values: Floats, share: float) -> tuple[float, float] | None:
    """At least 95 % confidence, from order statistics. None if there are too few values to bound it from above."""
    below = special.bdtr(np.arange(len(values)), len(values), share)
    if not (below >= 0.975).any():
        return None
    ordered = np.sort(values)
    return float(ordered[max(0, (below <= 0.025).sum() - 1)]), float(ordered[(below >= 0.975).argmax()])


def beats(rival: Candidate, chosen: Candidate, negligible: float) -> bool:
    """Whether the rival's mean loss is lower beyond the confidence interval, and it has no more trouble."""
    mine, theirs = chosen.performance, rival.performance
    if theirs.violations > mine.violations or theirs.unsettled > mine.unsettled:
        return False
    if mine.mean_interval is None or theirs.mean_interval is None:
        return False
    return theirs.mean_interval[1] < mine.mean_interval[0] - negligible


def rival_notes(candidates: Mapping[str, Candidate], chosen: str, negligible: float) -> list[str]:
    better = [name for name, each in candidates.items() if beats(each, candidates[chosen], negligible)]
    better.sort(key=lambda name: candidates[name].performance.mean_loss or 0.0)
    if not better:
        return []
    where = " on the surrogate" if candidates[chosen].performance.estimated else ""
    return [f"These methods have a clearly lower loss than {chosen}{where}: {listing(better, most=3)}. See --method."]
