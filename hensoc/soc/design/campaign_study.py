"""What all methods of one campaign share: the problem, its trials, and the way a law is scored and tuned."""

import zlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from hensoc.case.schema import Case
from hensoc.numerics.arrays import Floats, Indices, matrix_power
from hensoc.numerics.sqp import Shortcut
from hensoc.soc.design.effort import Effort
from hensoc.soc.design.optimum import Optimum, find_optimum
from hensoc.soc.design.problem import ControlProblem, Inputs, take
from hensoc.soc.design.sampling import anywhere, draw_corners
from hensoc.soc.design.scouting import Scouted, scout
from hensoc.soc.design.validation import Outcome, Trial, draw_conditions, run_loops
from hensoc.soc.law.control_law import Law

DAMPINGS = (0.6, 0.3, 0.9)
"""The shares of a full step that are tried. The first is stable even where the curvature is three times too low."""
_PURPOSES = ("training", "tuning", "validation", "corners")
_FLAT = 1e-5  # of the steepest direction
_SURVEYED = 100  # optima: enough to show the size and the flat directions of the cost
_NEARLY_THE_MOST = 6.0  # the power of a mean that follows its largest terms, and can still be taken of matrices
_CLEARLY_BETTER = 0.98  # of a score: smaller gains are the luck of the tuning runs
_NEGLIGIBLE = 1e-7  # of the cost scale: about the error of the optimum itself
_LEAST_CURVATURE = 1e-4  # of the cost scale, in every direction, so that the law's programme has one solution
_LEAST_BENT, _HESSIAN_COLUMNS = 10, 400  # optima, and optima times CVs, over which the curvature is averaged

T = TypeVar("T")


class Study:
    """Training, tuning and validation each have their own disturbances, so that a reported loss is never fitted."""

    def __init__(
        self,
        problem: ControlProblem,
        effort: Effort,
        seed: int,
        progress: Callable[[str], None],
        case: Case | None = None,
    ) -> None:
        """`case` is the network's layout, where it is known. Only the rules for parallel branches read it."""
        self.problem, self.effort, self.seed, self.progress, self.case = problem, effort, seed, progress, case
        self.handles = problem.handles
        self._shared: dict[Hashable, Any] = {}
        self._costs: dict[Hashable, int] = {}
        self._used: set[Hashable] = set()

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Work that several methods need is done for the first that asks."""
        if key not in self._shared:
            unshared = self.problem.calls - sum(self._costs.values())
            self._shared[key] = make()
            self._costs[key] = self.problem.calls - sum(self._costs.values()) - unshared
        self._used.add(key)
        return self._shared[key]

    def counted(self, work: Callable[[], T]) -> tuple[T, int]:
        """The result, and the calls that it would have taken had no other method done a part of it before."""
        _ = self.tuning, self.curvature()  # every method needs these, so they count for none
        calls, earlier, self._used = self.problem.calls, set(self._costs), set()
        result = work()
        return result, self.problem.calls - calls + sum(self._costs[key] for key in self._used & earlier)

    def rng(self, purpose: str) -> np.random.Generator:
        """Each purpose has its own stream, so that no result depends on which methods ran before."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])

    def optimum(self, disturbances: Inputs, count: int) -> Optimum:
        if self._scouted:
            return self._scouted.optimum(disturbances, count)
        return find_optimum(self.problem, disturbances, count, restarts=0 if self._one_start else 2)

    @property
    def _one_start(self) -> bool:
        return self.effort.on_surrogate or self.problem.description.expensive

    @cached_property
    def _scouted(self) -> Scouted | None:
        return scout(self.problem, self.rng("scouts")) if self.effort.thrifty and not self._one_start else None

    @property
    def shortcut(self) -> Shortcut | None:
        """For descents in a large network."""
        return self._scouted.shortcut if self._scouted else None

    def _drawn(self, purpose: str) -> tuple[dict[str, Floats], Floats]:
        effort, rng = self.effort, self.rng(purpose)
        counts = {"training": effort.training_runs, "validation": effort.validation_runs}
        count, plan = counts.get(purpose, effort.tuning_runs), effort.plan if purpose == "training" else "random"
        inputs, errors = draw_conditions(self.problem, count, rng, plan)
        return (inputs | draw_corners(self.problem.description, count, rng) if purpose == "corners" else inputs), errors

    def _trial(self, purpose: str) -> Trial:
        if self.effort.thrifty:
            return self._all_trials[purpose]
        inputs, errors = self._drawn(purpose)
        return Trial(inputs, self.optimum(inputs, len(errors)), errors)

    @cached_property
    def _all_trials(self) -> dict[str, Trial]:
        """Most of a large network's descent goes to its last few points, so there is only one for all trials."""
        drawn = [self._drawn(purpose) for purpose in _PURPOSES]
        errors = np.vstack([each[1] for each in drawn])
        inputs = {name: np.concatenate([each[0][name] for each in drawn]) for name in drawn[0][0]}
        whole = Trial(inputs, self.optimum(inputs, len(errors)), errors, self.shortcut)
        ends = np.cumsum([len(each[1]) for each in drawn])
        return dict(zip(_PURPOSES, map(whole.take, np.split(np.arange(whole.count), ends[:-1])), strict=True))

    @cached_property
    def training(self) -> Trial:
        return self._trial("training")

    @cached_property
    def tuning(self) -> Trial:
        return self._trial("tuning")

    @cached_property
    def validation(self) -> Trial:
        return self._trial("validation")

    @cached_property
    def corners(self) -> Trial:
        return self._trial("corners")

    @cached_property
    def _survey(self) -> Trial:
        """A few feasible optima, at which the problem's shape is taken."""
        return self.training.take(np.flatnonzero(self.training.optimum.feasible)[:_SURVEYED])

    @cached_property
    def _scattered(self) -> Floats:
        return anywhere(self.handles, self._survey.count, self.rng("survey"))

    @cached_property
    def cost_scale(self) -> float:
        """How much the handles' positions matter: the mean cost of leaving them anywhere."""
        optimal = self._survey.optimum.cost
        gaps = np.abs(self.problem.smooth(self._scattered, self._survey.disturbances)[:, 0] - optimal)
        return float(np.nan_to_num(gaps).mean() + 1e-9 * np.abs(optimal).mean() + 1e-30)

    @cached_property
    def _spans(self) -> Floats:
        return self.handles.span[self.handles.independent]

    @cached_property
    def optimal_gradients(self) -> Floats:
        """[point, 1 + requirement, coordinate], at the survey's optima."""
        return np.nan_to_num(self.problem.gradients(self._survey.optimum.positions, self._survey.disturbances))

    @cached_property
    def flat(self) -> Floats:
        """[coordinate, direction]: the moves, orthonormal in spans, that never change the cost."""
        gradients = np.nan_to_num(self.problem.gradients(self._scattered, self._survey.disturbances)[:, 0])
        scaled = np.vstack([gradients, self.optimal_gradients[:, 0]]) * self._spans
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
        rounding = 30 * self.problem.description.precision**0.5 * np.abs(self._survey.optimum.cost).mean()
        steepest = max(variances[-1], 0.0) ** 0.5
        return axes[
            :, variances <= max(_FLAT * steepest, min(1e-2 * rounding, 1e-3 * steepest + 1e-7 * self.cost_scale)) ** 2
        ]

    def without_flat(self, gradients: Floats) -> Floats:
        """Cost gradients [point, coordinate] without the rounding that they carry in flat directions."""
        scaled = gradients * self._spans
        return (scaled - scaled @ self.flat @ self.flat.T) / self._spans

    @cached_property
    def _bending(self) -> tuple[Floats, Floats]:
        """In spans: the mean absolute Hessian of the Lagrangian at the optima, and the size of the gradient there."""
        survey = self._survey
        points = np.arange(min(survey.count, max(_LEAST_BENT, _HESSIAN_COLUMNS // len(self._spans))))
        optimum = survey.optimum.take(points)
        weights = np.hstack([np.ones((len(points), 1)), optimum.multipliers])
        second = self.problem.hessians(optimum.positions, take(survey.disturbances, points))
        hessians = np.einsum("pk,pkij->pij", weights, second)
        slopes = self.without_flat(self.optimal_gradients[:, 0]) * self._spans
        return matrix_power(hessians, 1.0).mean(axis=0), matrix_power(slopes.T @ slopes / len(slopes), 0.5)

    @cached_property
    def kink_curvature(self) -> Floats:
        """About the most that the active constraints add to the curvature at any optimum.

        The mean hides a kink, such as that of the largest of two pressure drops, around which a law then circles.
        """
        survey = self._survey.take(np.flatnonzero(self._survey.optimum.multipliers.any(axis=1)))
        if not survey.count:
            return np.zeros((len(self._spans),) * 2)
        second = self.problem.hessians(survey.optimum.positions, survey.disturbances)[:, 1:]
        added = matrix_power(np.einsum("pk,pkij->pij", survey.optimum.multipliers, second), _NEARLY_THE_MOST)
        return matrix_power(added.sum(axis=0) / self._survey.count, 1 / _NEARLY_THE_MOST) / np.outer(
            self._spans, self._spans
        )

    @cached_property
    def regulariser(self) -> Floats:
        """The curvature at which a move of one span costs half the cost scale, in all but the flat directions."""
        sloping, spans = np.eye(len(self._spans)) - self.flat @ self.flat.T, np.outer(self._spans, self._spans)
        return self.cost_scale * sloping @ (self.handles.metric * spans) @ sloping / spans

    def curvature(self, floor: float = 0.01, step_length: float = 1.0) -> Floats:
        """A positive definite curvature. Where the cost is linear, a step covers about `step_length` spans.

        `floor` is the share of the mean curvature that every direction gets: it keeps nearly flat ones still.
        """
        hessian, steepness = self._bending
        # Flat directions are uncoupled from the others, or the cost's gradient would drag them along.
        sloping = np.eye(len(hessian)) - self.flat @ self.flat.T
        bent = sloping @ hessian @ sloping + steepness / step_length
        least = floor * np.trace(bent) / len(bent) + _LEAST_CURVATURE * self.cost_scale
        resting = self.flat @ self.flat.T * (np.trace(bent) / len(bent) + least)
        return (bent + resting) / np.outer(self._spans, self._spans) + least / self.cost_scale * self.regulariser

    def score(self, law: Law) -> float:
        """The mean regret in closed loop on the tuning disturbances: lower is better."""
        return self.scores([law])[0]

    def scores(self, laws: Sequence[Law], hard: Indices | None = None) -> list[float]:
        """`hard` are training runs with trouble too rare to show in tuning. Each counts as often as it occurs."""
        trial, weights = self.tuning, np.full(self.tuning.count, 1 / self.tuning.count)
        if hard is not None:
            trial = trial.joined(self.training.take(hard))
            weights = np.r_[weights, np.full(len(hard), 1 / self.training.count)]
        loops = run_loops(self.problem, laws, trial)
        return [float(Outcome(trial, runs).regrets(self.cost_scale) @ weights) for runs in loops]

    def best_of(self, scores: Mapping[T, float]) -> T:
        """The first, unless a later one is clearly better."""
        best, *others = scores
        for other in others:
            if not self.is_negligible(scores[best]) and scores[other] < _CLEARLY_BETTER * scores[best]:
                best = other
        return best

    def is_negligible(self, score: float) -> bool:
        return score < _NEGLIGIBLE * self.cost_scale

    def tuned(self, law: Law, dampings: Sequence[float] = DAMPINGS) -> Law:
        """The law with the damping that does best in closed loop."""
        laws = [replace(law, damping=damping) for damping in dampings]
        return self.best_of(dict(zip(laws, self.scores(laws), strict=True)))
