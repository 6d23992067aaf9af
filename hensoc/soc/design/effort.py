"""How many points and runs a campaign takes."""

from dataclasses import dataclass

from hensoc.soc.design.problem import ControlProblem

MAX_SAMPLES = 1_000_000
_SAMPLES, _TRAINING_RUNS, _TUNING_RUNS, _VALIDATION_RUNS = 24_000, 3000, 400, 1000
"""A large network needs as many training runs as a small one: with fewer, its fit learns them by heart."""
_LEAST_TUNING_RUNS = 100
_FEW_CVS = 8
_LEAST_SHARE = 0.15
_LIGHT_WORK = 100
"""Up to this `Description.work`, a design can afford to seek every optimum from several starts."""
_ROUNDS = 4


@dataclass(frozen=True)
class Effort:
    samples: int
    """The points that a fit starts from. Each costs a simulation, and one or two more for each CV."""
    training_runs: int
    tuning_runs: int
    validation_runs: int
    rounds: int
    """The most times that the samples are refined."""
    plan: str = "random"
    """How training points are spread. Tuning and validation are always random, as the plant's disturbances are."""
    on_surrogate: bool = False
    """Far from its samples a surrogate has false optima, so there none is sought from a random start."""
    thrifty: bool = False
    """For a large network: every optimum starts from what a few have shown, and fewer settings are tried."""


def is_large(problem: ControlProblem) -> bool:
    return len(problem.handles.independent) > _FEW_CVS or problem.description.work > _LIGHT_WORK


def effort_for(problem: ControlProblem, samples: int | None = None) -> Effort:
    """Fewer runs for a large network, where each costs more."""
    count = len(problem.handles.independent)
    share = min(1.0, max(_LEAST_SHARE, _FEW_CVS / count)) ** 0.75
    thrifty = is_large(problem)
    samples = samples or (_SAMPLES // 2 if thrifty else _SAMPLES)
    training = max(1, min(samples // 4, _TRAINING_RUNS))
    tuning = max(_LEAST_TUNING_RUNS, int(_TUNING_RUNS * share / 2)) if thrifty else _TUNING_RUNS
    return Effort(samples, training, tuning, int(_VALIDATION_RUNS * share), 1 if thrifty else _ROUNDS, thrifty=thrifty)
