"""The default method: regress the gradients where the loop will run, and measure the constraints."""

from collections.abc import Callable, Mapping, Sequence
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
from hensoc.soc.design.methods.constant import Constant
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
"""Of a span or a branch's flow: about a settled loop's error, a step of the disturbances, and the same."""
_SHARES = (0.4, 0.4, 0.2)  # of the first samples, in those groups
_LEAST_GAIN = 0.05  # a round of refinement that gains less is the last
_CLOSE_ENOUGH = 0.02  # of the loss of constant handles: refining a large network could add no more to its gain
_MOST_MIXED = 3  # settings whose changes are tried in all combinations
_MOST_HARD = 100  # runs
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
    caution: float = 0.0
    """Adds this multiple of `Study.kink_curvature`, and keeps the constraints' estimated slopes linear."""


_CHOICES: dict[str, tuple[Any, ...]] = {
    "weights": ((1.0, 1.0, 0.02), (1.0, 0.1, 0.002), (1.0, 0.01, 1e-4), (0.3, 1.0, 0.3)),
    "proximal_weight": (0.0, 0.1, 1.0, 10.0, 100.0),
    "floor": (0.01, 0.001, 0.1, 0.5),
    "damping": DAMPINGS,
    "step_length": (1.0, 0.2, 5.0),
    "caution": (0.0, 1.0, 3.0),
}
"""Each spans the values that were best on some network, in steps that change the loss by a good part."""
_FEWER_CHOICES = _CHOICES | {
    "weights": _CHOICES["weights"][:2],
    "proximal_weight": (0.0, 1.0, 3.0, 10.0),
    "floor": (0.01, 0.1),
    "damping": DAMPINGS[:2],
    "step_length": (1.0, 0.2),
    "caution": (1.0, 3.0),
}


def first_samples(study: Study) -> Samples:
    rng, count, trial = study.rng("samples"), study.effort.samples, study.training
    # Where nothing is feasible the loop still runs, and should end where it misses least.
    runs = np.resize(np.flatnonzero(np.isfinite(trial.optimum.cost)), count)
    groups = rng.choice(3, count, p=_SHARES)
    centres = trial.optimum.positions[runs]
    origins = np.where(rng.random((count, 1)) < 0.5, study.handles.start, anywhere(study.handles, count, rng))
    centres = centres + (groups == UNDER_WAY)[:, None] * rng.random((count, 1)) * (origins - centres)
    positions = around(study.handles, centres, _SPREADS[groups], rng)
    return simulate_samples(
        study.problem, positions, take(trial.disturbances, runs), groups, trial.optimum.positions[runs]
    )


class Laws:
    """The laws that one set of samples gives, for any degree, settings and subset of the sensors."""

    def __init__(self, study: Study, samples: Samples, sensors: Sequence[int], most_degree: int = 2) -> None:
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
        self._regression = Regression(
            readings, noise, np.hstack(parts), samples.groups, study.rng("noise"), most_degree
        )

    def law(self, degree: int, settings: Settings, sensors: Sequence[int] | None = None) -> Law:
        study, sensors = self.study, self.sensors if sensors is None else sensors
        places = [self.sensors.index(sensor) for sensor in sensors]
        whole = self._regression.fit(degree, settings.weights, places)
        gradient, proximal, *fits = (
            whole.outputs(slice(*ends)) for ends in zip(self._ends, self._ends[1:], strict=False)
        )
        names = tuple(study.problem.sensors[sensor].name for sensor in sensors)
        curvature = study.curvature(settings.floor, settings.step_length) + settings.proximal_weight * study.regulariser
        if settings.caution and self._watched:
            curvature = curvature + settings.caution * study.kink_curvature
            if degree > 1:
                fits[-1] = self._regression.fit(1, settings.weights, places).outputs(slice(*self._ends[-2:]))
        law = Law(names, study.handles, _sum(gradient, settings.proximal_weight, proximal), curvature, settings.damping)
        if not self._watched:
            return law
        return with_constraints(law, study.problem, self.samples, self._near, self._watched, fits)

    def tune(
        self, degree: int, settings: Settings, sensors: Sequence[int] | None = None, hard: Indices | None = None
    ) -> tuple[Settings, float]:
        """Better settings, tried in closed loop, and their score. `hard` is as in `Study.scores`."""
        study, scores = (
            self.study,
            self._scores.setdefault((degree, *(self.sensors if sensors is None else sensors)), {}),
        )
        scores = scores if hard is None else {}
        offered = _FEWER_CHOICES if study.effort.thrifty else _CHOICES
        choices = {name: values for name, values in offered.items() if self._watched or name != "caution"}

        def scored(*tried: Settings) -> dict[Settings, float]:
            new = [each for each in dict.fromkeys(tried) if each not in scores]
            scores.update(zip(new, study.scores([self.law(degree, x, sensors) for x in new], hard), strict=True))
            return {each: scores[each] for each in tried}

        if study.effort.thrifty:
            settings = _tuned_at_once(settings, choices, scored, study.best_of)
            return settings, scores[settings]
        before = np.inf
        while (now := scored(settings)[settings]) < _AGAIN_BELOW * before and not study.is_negligible(now):
            before = now
            for name, values in choices.items():
                if not study.is_negligible(scores[settings]):
                    settings = study.best_of(scored(settings, *(replace(settings, **{name: x}) for x in values)))
        return settings, scores[settings]

    @property
    def first_settings(self) -> Settings:
        """A large network's tuning is short, so with constraints it starts from the cautious side."""
        return Settings(proximal_weight=1.0, caution=1.0) if self.study.effort.thrifty and self._watched else Settings()


def _tuned_at_once(
    first: Settings,
    choices: Mapping[str, Sequence[Any]],
    scored: Callable[..., dict[Settings, float]],
    best_of: Callable[[dict[Settings, float]], Settings],
) -> Settings:
    """In two batches: each setting is changed alone, and then those changes that helped are made together."""
    alone = {name: [replace(first, **{name: value}) for value in values] for name, values in choices.items()}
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


def refinement(study: Study, law: Law, round_: int) -> tuple[Samples, Indices]:
    """Samples for the training runs on which the law does worst, and those of the runs that miss a target or limit.

    The samples lie between where the law went and where it should have.
    """
    rng, trial = study.rng(f"refinement {round_}"), study.training
    if not study.effort.thrifty:
        trial = replace(trial, errors=study.problem.errors * rng.standard_normal(trial.errors.shape))
    outcome = Outcome(trial, ends := run_loop(study.problem, law, trial))
    regrets = outcome.regrets(study.cost_scale)
    count = max(1, study.effort.samples // 4)
    runs: Indices = np.resize(np.argsort(-regrets, kind="stable")[: max(1, trial.count // 5)], count)
    way: Floats = rng.random((count, 1))
    centres = way * ends.positions[runs] + (1 - way) * trial.optimum.positions[runs]
    groups = rng.choice([CLOSE, AROUND], count)
    positions = around(study.handles, centres, _SPREADS[groups], rng)
    samples = simulate_samples(
        study.problem, positions, take(trial.disturbances, runs), groups, trial.optimum.positions[runs]
    )
    return samples, np.flatnonzero(outcome.violated)[:_MOST_HARD]


@dataclass(frozen=True)
class Gradient:
    degree: int
    refined: bool = True

    @property
    def name(self) -> str:
        return f"gradient-{DEGREES[self.degree]}"

    def first_tuning(self, study: Study, sensors: Sequence[int]) -> tuple[Settings, float]:
        """For a large network the linear law tries only the settings that the quadratic one started and ended with."""
        laws = first_laws(study, sensors)

        def tune() -> tuple[Settings, float]:
            if self.degree == 2 or not study.effort.thrifty:
                return laws.tune(self.degree, laws.first_settings)
            tried = list(dict.fromkeys([laws.first_settings, Gradient(2).first_tuning(study, sensors)[0]]))
            scores = dict(zip(tried, study.scores([laws.law(1, each) for each in tried]), strict=True))
            return (best := study.best_of(scores)), scores[best]

        return study.once(("first tuning", self.degree, *sensors), tune)

    def fit(self, study: Study, sensors: Sequence[int]) -> Fitted:
        laws, (settings, score) = first_laws(study, sensors), self.first_tuning(study, sensors)
        rounds = study.effort.rounds * self.refined
        stopped = f"It had all the {rounds} rounds of refinement that it may have."
        if rounds < 2:
            stopped = "It was refined once, as large networks are." if rounds else "It was not refined."
        for round_ in range(1, rounds + 1):
            if study.is_negligible(score):
                stopped = "The loss is too small to measure, so there was nothing more to refine."
                break
            if study.effort.thrifty and _is_close_enough(study, score):
                stopped = (
                    f"The loss is below {100 * _CLOSE_ENOUGH:g} % of that of constant handles, so it was not refined."
                )
                break
            study.progress(f"Refining {self.name} where its loss is largest, round {round_}")
            more, hard = refinement(study, laws.law(self.degree, settings), round_)
            refined = Laws(study, joined([laws.samples, more]), sensors)
            before, found = score, study.score(refined.law(self.degree, settings))
            if found < score:
                laws, score = refined, found
            if study.effort.thrifty and hard.size:
                settings, score = laws.tune(self.degree, settings, hard=hard)
            elif found > (1 - _LEAST_GAIN) * before:
                stopped = f"Round {round_} of refinement lowered the loss by less than {100 * _LEAST_GAIN:g} %."
                break
            elif not study.effort.thrifty:
                settings, score = laws.tune(self.degree, settings)
        law = laws.law(self.degree, settings)
        notes = tuple(constraint_notes(study.problem, law))
        return Fitted(law, notes, stopped, laws.samples, refit=partial(laws.law, self.degree, settings))


def _is_close_enough(study: Study, score: float) -> bool:
    """With targets or limits it never is, since a rare miss shows only among the training runs."""
    if study.problem.requirements:
        return False
    return score < _CLOSE_ENOUGH * study.score(Constant().fit(study, []).law)
