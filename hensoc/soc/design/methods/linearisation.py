"""A study's process as a local model, in the directions that the active constraints leave free."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from hensoc.numerics.arrays import Floats
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.methods.base import NotApplicableError
from hensoc.soc.design.methods.gradient import Settings, first_laws
from hensoc.soc.design.methods.local_model import LocalModel
from hensoc.soc.design.methods.nominal import nominal_optimum
from hensoc.soc.design.problem import Inputs
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.polynomial import Polynomial

_STEP = 0.01


@dataclass(frozen=True, eq=False)
class Linearisation:
    model: LocalModel
    """For all the problem's sensors."""
    free: Floats
    """[coordinate, direction]: the moves that are the model's handles."""
    readings: Floats
    gradient: Floats
    """Of the cost at the nominal optimum. It presses against the active constraints."""

    def law(self, study: Study, sensors: Sequence[int], combination: Floats) -> Law:
        """The law that holds combination·(readings − nominal) at zero. Constraints are met as by the default."""
        model, free = self.model.with_sensors(sensors), self.free
        if np.linalg.cond(combination @ model.gy) > 1e10:
            raise NotApplicableError("its CVs do not respond to every direction of the handles.")
        curvature = study.curvature()
        # So scaled, the law's full step is the Newton step towards c = 0.
        linear = curvature @ free @ np.linalg.solve(combination @ model.gy, combination)
        if study.problem.requirements:
            base, used = first_laws(study, sensors).law(1, Settings()), np.arange(len(sensors))
        else:
            base, used = None, np.flatnonzero(combination.any(axis=0))
        names = tuple(study.problem.sensors[sensors[index]].name for index in used.tolist())
        gradient = Polynomial(self.readings[list(sensors)][used], np.ones(len(used)), self.gradient, linear[:, used])
        return replace(base, gradient=gradient) if base else Law(names, study.handles, gradient, curvature, 0.6)


def linearised(study: Study) -> Linearisation:
    found = study.once("linearisation", lambda: _linearised(study))
    if isinstance(found, str):
        raise NotApplicableError(found)
    return found


def _linearised(study: Study) -> Linearisation | str:
    """Or the reason why there is none."""
    problem, (middle, optimum) = study.problem, nominal_optimum(study)
    if not optimum.feasible[0]:
        return "no operation is feasible in the middle of the disturbance range, where it would be linearised."
    handles, positions = study.handles, optimum.positions
    spans, weights = handles.span[handles.independent], np.r_[1.0, optimum.multipliers[0]]

    def responses(at: Floats, disturbances: Inputs) -> Floats:
        """The readings, the levels, and the Lagrangian's gradient."""
        observed, levels = problem.observe_both(at, disturbances)
        return np.hstack([observed.readings, levels[:, 1:], weights @ problem.gradients(at, disturbances)])

    parts = np.cumsum([len(problem.sensors), len(problem.requirements)])
    yu, au, luu = np.split(problem.differences(responses, positions, middle, _STEP)[0], parts)
    moves = _disturbance_moves(study)
    shifted = {name: middle[name] + _STEP * np.r_[row, -row] for name, row in zip(middle, moves, strict=True)}
    ahead, behind = np.split(responses(np.tile(positions, (2 * moves.shape[1], 1)), shifted), 2)
    yd, ad, lud = np.split((ahead - behind).T / (2 * _STEP), parts)
    if not all(np.isfinite(part).all() for part in (yu, yd, luu, lud)):
        return "the simulator failed next to the nominal optimum."

    at_bound = (np.minimum(positions - handles.lower, handles.upper - positions) < 1e-7 * handles.span)[0]
    binding = (optimum.levels[0] / problem.scales > -1e-3) & (np.abs(au * spans).max(axis=1) > 1e-2 * problem.scales)
    rows = np.vstack([handles.basis[at_bound] * spans, au[binding] * spans, study.flat.T])
    pushes = np.vstack(
        [np.zeros((at_bound.sum(), ad.shape[1])), ad[binding], np.zeros((len(study.flat.T), ad.shape[1]))]
    )
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    free = spans[:, None] * (null_space(rows / lengths, 1e-4) if len(rows) else np.eye(len(spans)))
    if not free.size:
        return "at the nominal optimum the constraints fix every handle that matters, so no CV is left to choose."
    follow = -spans[:, None] * np.linalg.pinv(rows / lengths, 1e-4) @ (pushes / lengths)
    luu = (luu + luu.T) / 2
    juu, jud, gy, gyd = free.T @ luu @ free, free.T @ (lud + luu @ follow), yu @ free, yd + yu @ follow
    if np.linalg.eigvalsh(juu)[0] <= 1e-6 * study.cost_scale:
        return "the cost has no curvature in some free direction at the nominal optimum."
    # Even an exact sensor is rounded.
    errors = np.hypot(problem.errors, 1e-3 * np.linalg.norm(np.hstack([0.1 * gy, gyd]), axis=1) + 1e-9)
    gradient = study.without_flat(problem.gradients(positions, middle)[:, 0])[0] * bool(len(rows))
    model = LocalModel(juu, jud, gy, gyd, np.ones(moves.shape[1]), errors)
    return Linearisation(model, free, problem.observe(positions, middle).readings[0], gradient)


def _disturbance_moves(study: Study) -> Floats:
    """[disturbance, direction]: one standard deviation along each independent way in which they vary."""
    if ranges := (description := study.problem.description).disturbances:
        return np.diag(
            [*((high - low) / 12**0.5 for low, high in ranges.values()), *description.uncertainties.values()]
        )
    drawn = np.array(list(study.training.disturbances.values()))
    spread = drawn.std(axis=1, keepdims=True) + 1e-9 * np.abs(drawn).max(axis=1, keepdims=True) + 1e-300
    axes, sizes, _ = np.linalg.svd((drawn - drawn.mean(axis=1, keepdims=True)) / spread, full_matrices=False)
    kept = max(1, int((sizes > 1e-5 * sizes[0]).sum()))
    return spread * axes[:, :kept] * sizes[:kept] / drawn.shape[1] ** 0.5
