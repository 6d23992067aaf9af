"""The default method: regress the gradients where the loop will run, and measure the constraints."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, combinations
from typing import Any

import numpy as np

from hensoc.errors import InputError
from hensoc.numerics.arrays import Floats, Indices
from hensoc.soc.design.campaign_study import DAMPINGS, Study
from hensoc.soc.design.constraints import constraint_notes, holder_weights, with_constraints, worth_watching
from hensoc.soc.design.methods.base import DEGREES, Fitted
from hensoc.soc.design.problem import take
from hensoc.soc.design.regression import Regression
from hensoc.soc.design.samples import Samples, joined, simulate_samples
from hensoc.soc.design.sampling import anywhere, around
from hensoc.soc.design.validation import Outcome, run_loop
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.polynomial import Polynomial

# The groups of samples: close to the optimum, around it, and on the way there.
CLOSE, AROUND, UNDER_WAY = range(3)
_SPREADS = np.array([0.03, 0.10, 0.10])
_LEAST_GAIN = 0.05
_MOST_MIXED = 4
_AGAIN_BELOW = 0.5  # the settings are gone through again while that has halved the loss


@dataclass(frozen=True)
class Settings:
    weights: tuple[float, ...] = (1.0, 1.0, 0.02)
    """Of the groups of samples."""
    floor: float = 0.01
    step_length: float = 1.0
    damping: float = 0.6
    proximal_weight: float = 0.0
    """Adds proximal_weight × cost_scale × (distance from the optimum)²/2 to the cost. That leaves the optimum where
    it is, but leads the loop out of long valleys and past other local optima."""


_CHOICES: dict[str, tuple[Any, ...]] = {
    "weights": ((1.0, 1.0, 0.02), (1.0, 0.1, 0.002), (1.0, 0.01, 1e-4), (0.3, 1.0, 0.3)),
    "proximal_weight": (0.0, 0.1, 1.0, 10.0, 100.0),
    "floor": (0.01, 0.001, 0.1, 0.5),
    "damping": DAMPINGS,
    "step_length": (1.0, 0.2, 5.0),
}


def first_samples(study: Study) -> Samples:
    rng, count, trial = study.rng("samples"), study.effort.samples, study.training
    # Where nothing is feasible the loop still runs, and should end where it misses least.
    runs = np.resize(np.flatnonzero(np.isfinite(trial.optimum.cost)), count)
    groups = rng.choice(3, count, p=[0.4, 0.4, 0.2])
    centres = trial.optimum.positions[runs]
    origins = np.where(rng.random((count, 1)) < 0.5, study.handles.start, anywhere(study.handles, count, rng))
    centres = centres + (groups == UNDER_WAY)[:, None] * rng.random((count, 1)) * (origins - centres)
    positions = around(study.handles, centres, _SPREADS[groups], rng)
    return simulate_samples(
        study.problem, positions, take(trial.disturbances, runs), groups, trial.optimum.positions[runs]
    )


class Laws:
    """The laws that one set of samples gives, for any degree, settings and subset of the sensors."""

    def __init__(self, study: Study, samples: Samples, sensors: Sequence[int]) -> None:
        problem = study.problem
        self.study, self.samples, self.sensors = study, samples, list(sensors)
        self._scores: dict[tuple[int, ...], dict[Settings, float]] = {}
        self._near = samples.groups != UNDER_WAY
        if not self._near.any():
            raise InputError(f"{problem.description.name}: the simulator failed at every sample near the optimum.")
        self._watched = watched = worth_watching(problem, samples, self._near)
        parts = [
            study.without_flat(samples.gradients[:, 0]),
            (samples.positions - samples.optima)[:, study.handles.independent] @ study.regulariser,
            samples.levels[:, watched],
            np.array([holder_weights(problem, samples, index) for index in watched]).reshape(-1, len(samples)).T,
            samples.gradients[:, 1:][:, watched].reshape(len(samples), -1),
        ]
        self._ends = np.cumsum([0, *(part.shape[1] for part in parts)])
        readings, noise = samples.readings[:, self.sensors], problem.errors[self.sensors]
        self._regression = Regression(readings, noise, np.hstack(parts), samples.groups, study.rng("noise"))

    def law(self, degree: int, settings: Settings, sensors: Sequence[int] | None = None) -> Law:
        study, sensors = self.study, self.sensors if sensors is None else sensors
        whole = self._regression.fit(degree, settings.weights, [self.sensors.index(sensor) for sensor in sensors])
        gradient, proximal, *fits = (
            whole.outputs(slice(*ends)) for ends in zip(self._ends, self._ends[1:], strict=False)
        )
        names = tuple(study.problem.sensors[sensor].name for sensor in sensors)
        curvature = study.curvature(settings.floor, settings.step_length) + settings.proximal_weight * study.regulariser
        law = Law(names, study.handles, _sum(gradient, settings.proximal_weight, proximal), curvature, settings.damping)
        if not self._watched:
            return law
        return with_constraints(law, study.problem, self.samples, self._near, self._watched, fits)

    def tune(self, degree: int, settings: Settings, sensors: Sequence[int] | None = None) -> tuple[Settings, float]:
        """Better settings, tried one at a time in closed loop, and their score."""
        scores = self._scores.setdefault((degree, *(self.sensors if sensors is None else sensors)), {})

        def scored(*tried: Settings) -> dict[Settings, float]:
            new = [each for each in dict.fromkeys(tried) if each not in scores]
            scores.update(zip(new, self.study.scores([self.law(degree, each, sensors) for each in new]), strict=True))
            return {each: scores[each] for each in tried}

        if self.study.effort.thrifty:
            settings = _tuned_at_once(settings, scored, self.study.best_of)
            return settings, scores[settings]
        before = np.inf
        while (now := scored(settings)[settings]) < _AGAIN_BELOW * before and not self.study.is_negligible(now):
            before = now
            for name, values in _CHOICES.items():
                if not self.study.is_negligible(scores[settings]):
                    settings = self.study.best_of(scored(settings, *(replace(settings, **{name: x}) for x in values)))
        return settings, scores[settings]


def _tuned_at_once(
    first: Settings,
    scored: Callable[..., dict[Settings, float]],
    best_of: Callable[[dict[Settings, float]], Settings],
) -> Settings:
    """In two batches: each setting is changed alone, and then those changes that helped are made together."""
    alone = {name: [replace(first, **{name: value}) for value in values] for name, values in _CHOICES.items()}
    scores = scored(first, *chain(*alone.values()))
    best = {name: best_of({each: scores[each] for each in (first, *tried)}) for name, tried in alone.items()}
    helpful = sorted((name for name in best if best[name] != first), key=lambda name: scores[best[name]])
    mixes = (mix for size in range(1, len(helpful) + 1) for mix in combinations(helpful[:_MOST_MIXED], size))
    return best_of(scored(first, *(replace(first, **{x: getattr(best[x], x) for x in mix}) for mix in mixes)))


def first_laws(study: Study, sensors: Sequence[int]) -> Laws:
    """The laws from the samples that come before any refinement."""
    samples = study.once("first samples", lambda: first_samples(study))
    return study.once(("first laws", *sensors), lambda: Laws(study, samples, sensors))


def _sum(first: Polynomial, factor: float, second: Polynomial) -> Polynomial:
    """first + factor × second, for two fits on the same terms."""
    parts = [name for name in ("constant", "linear", "quadratic") if getattr(first, name) is not None]
    return replace(first, **{name: getattr(first, name) + factor * getattr(second, name) for name in parts})


def refinement(study: Study, law: Law, round_: int) -> Samples:
    """Samples for the training disturbances on which the law does worst: where it went, and where it should have."""
    rng, trial = study.rng(f"refinement {round_}"), study.training
    trial = replace(trial, errors=study.problem.errors * rng.standard_normal(trial.errors.shape))
    ends = run_loop(study.problem, law, trial)
    regrets = Outcome(trial, ends).regrets(study.cost_scale)
    count = max(1, study.effort.samples // 4)
    runs: Indices = np.resize(np.argsort(-regrets, kind="stable")[: max(1, trial.count // 5)], count)
    way: Floats = rng.random((count, 1))
    centres = way * ends.positions[runs] + (1 - way) * trial.optimum.positions[runs]
    groups = rng.choice([CLOSE, AROUND], count)
    positions = around(study.handles, centres, _SPREADS[groups], rng)
    return simulate_samples(
        study.problem, positions, take(trial.disturbances, runs), groups, trial.optimum.positions[runs]
    )


@dataclass(frozen=True)
class Gradient:
    degree: int

    @property
    def name(self) -> str:
        return f"gradient-{DEGREES[self.degree]}"

    def fit(self, study: Study, sensors: Sequence[int]) -> Fitted:
        laws = first_laws(study, sensors)
        settings, score = laws.tune(self.degree, Settings())
        stopped = f"It was still improving after {study.effort.rounds} rounds of refinement, the most that it makes."
        for round_ in range(1, study.effort.rounds + 1):
            if study.is_negligible(score):
                stopped = "The loss is too small to measure, so there was nothing more to refine."
                break
            study.progress(f"Refining {self.name} where its loss is largest, round {round_}")
            more = refinement(study, laws.law(self.degree, settings), round_)
            refined = Laws(study, joined([laws.samples, more]), sensors)
            before, found = score, study.score(refined.law(self.degree, settings))
            if found < score:
                laws, score = refined, found
            if found > (1 - _LEAST_GAIN) * before:
                stopped = f"Round {round_} of refinement lowered the loss by less than {100 * _LEAST_GAIN:g} %."
                break
            settings, score = laws.tune(self.degree, settings)
        law = laws.law(self.degree, settings)
        return Fitted(
            law, tuple(constraint_notes(law)), stopped, laws.samples, refit=partial(laws.law, self.degree, settings)
        )
