"""What a law gains over handles that stand still, and how far that may differ on the real plant."""

from dataclasses import dataclass

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.soc.design.problem import ControlProblem, Inputs, Observed
from hensoc.soc.design.sampling import disturbance_axes, disturbances_at, draw_parameters
from hensoc.soc.design.validation import VIOLATED_BEYOND, Outcome, follow_laws, steps_to_arrive
from hensoc.soc.law.control_law import Law

PLANTS = 50
"""Enough for the ends of a 95 % range."""
LEAST_WIDTH = 0.3
"""A plant keeps to a part of each disturbance's range, from this share to all of it."""
_LEAST_RUNS_EACH = 8


@dataclass(frozen=True)
class Gain:
    """In the objective's unit. None is counted where the handles that stand still pass a target or limit."""

    mean: float
    low: float
    high: float
    """95 % of the plants that the case could stand for gain between these, on average."""
    missing: float
    """The share of the disturbances at which standing still passes a target or limit that could be met."""
    price_of_meeting: float
    """What the law spends there to meet it, as a mean over all disturbances. Negative if it saves."""


@dataclass(frozen=True)
class Gains:
    over_present: Gain
    """The case's own positions."""
    over_constant: Gain
    """The best constant ones."""


def gains_of(
    problem: ControlProblem, law: Law, outcome: Outcome, constant: Floats, errors: Floats, rng: np.random.Generator
) -> Gains | None:
    """The means are those of `outcome`. `errors` are the sensors' standard deviations. None if every run failed."""
    if outcome.failed.all():
        return None
    each = max(_LEAST_RUNS_EACH, outcome.trial.count // PLANTS)
    inputs, held = _plants(problem, errors, each, rng)
    ends = follow_laws(problem, [law], inputs, held, most_steps=steps_to_arrive(problem))[0].observed

    def over(positions: Floats) -> Gain:
        still = held_still(problem, positions, outcome.trial.disturbances, outcome.trial.count)
        mean = float(_gains(still, outcome.runs.observed)[~outcome.failed].mean())
        by_plant = _gains(held_still(problem, positions, inputs, len(held)), ends).reshape(PLANTS, each).mean(axis=1)
        low, high = np.percentile(by_plant, [2.5, 97.5]).tolist()
        missing = outcome.judged & (still.violation > VIOLATED_BEYOND)
        price = np.where(missing & ~outcome.violated, outcome.runs.observed.cost - still.cost, 0.0)
        return Gain(mean, min(low, mean), max(high, mean), float(missing.mean()), float(price.mean()))

    return Gains(over(problem.handles.start), over(constant))


def held_still(problem: ControlProblem, positions: Floats, disturbances: Inputs, count: int) -> Observed:
    return problem.observe(problem.handles.project(np.tile(positions, (count, 1))), disturbances)


def _gains(still: Observed, moved: Observed) -> Floats:
    """A miss is cheap for the wrong reason, so it earns the law nothing, and is nothing to compare with."""
    gains = np.nan_to_num(still.cost - moved.cost)
    gains = np.where(moved.violation > VIOLATED_BEYOND, np.minimum(gains, 0.0), gains)
    return np.where(still.violation > VIOLATED_BEYOND, 0.0, gains)


def _plants(problem: ControlProblem, errors: Floats, each: int, rng: np.random.Generator) -> tuple[Inputs, Floats]:
    """`each` runs of every plant. A plant has its own parameters, sensor errors and part of the disturbance range."""
    description, axes = problem.description, disturbance_axes(problem.description)
    width = rng.uniform(LEAST_WIDTH, 1, (PLANTS, 1, 1))
    points = (1 - width) * rng.random((PLANTS, 1, axes)) + width * rng.random((PLANTS, each, axes))
    parameters = {name: np.repeat(values, each) for name, values in draw_parameters(description, PLANTS, rng).items()}
    held = np.repeat(errors * rng.standard_normal((PLANTS, len(errors))), each, axis=0)
    return disturbances_at(description, points.reshape(-1, axes)) | parameters, held
