"""Girei's (2015) one-step regression: the cost's finite differences over the whole range, controlled to zero."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hensoc.numerics.arrays import Floats, matrix_power
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.methods.base import DEGREES, Fitted, NotApplicableError
from hensoc.soc.design.methods.whole_range import Grid, operating_grid, regressed
from hensoc.soc.design.problem import Inputs

Scheme = Literal["forward", "backward", "central"]
_MESH = 100  # steps across the operating range, as in the source


@dataclass(frozen=True)
class Girei:
    degree: int
    scheme: Scheme = "forward"
    constrained: bool = False

    @property
    def name(self) -> str:
        variant = ["constrained"] * self.constrained + [self.scheme] * (self.scheme != "forward")
        return "-".join(["girei", *variant, DEGREES[self.degree]])

    def fit(self, study: Study, sensors: Sequence[int]) -> Fitted:
        problem, grid = study.problem, operating_grid(study)
        slopes = study.once(("differences", self.scheme), lambda: differences(study, grid, self.scheme))
        gradients = slopes[:, 0]
        if self.constrained:
            if any(entry.target and not entry.held for entry in problem.requirements):
                raise NotApplicableError("it needs every target to be met in its samples, and one has no holder.")
            states = [1 + i for i, sensor in enumerate(problem.sensors) if sensor.variable not in study.handles.names]
            moves = np.broadcast_to(study.handles.basis, (len(slopes), *study.handles.basis.shape))
            gradients = compressed(gradients, np.concatenate([moves, np.nan_to_num(slopes[:, states])], axis=1))
        return regressed(study, sensors, grid.readings, gradients, self.degree)


def differences(study: Study, grid: Grid, scheme: Scheme) -> Floats:
    """[point, cost and sensor, coordinate]. The cost's is NaN where a neighbour is infeasible or out of bounds."""
    problem, handles = study.problem, study.handles

    def responses(positions: Floats, disturbances: Inputs) -> Floats:
        observed = problem.observe(positions, disturbances)
        return np.column_stack(
            [np.where(observed.violation <= grid.tolerance, observed.cost, np.nan), observed.readings]
        )

    step = max(grid.width / _MESH, problem.description.precision**0.5)
    here = None if scheme == "central" else np.column_stack([grid.cost, grid.readings])
    slopes = problem.differences(
        responses, grid.positions, grid.disturbances, -step if scheme == "backward" else step, here
    )
    if scheme == "backward":
        slopes[(grid.positions - step * handles.span < handles.lower).any(axis=1)] = np.nan
    return slopes


def compressed(gradients: Floats, tangents: Floats) -> Floats:
    """The compressed reduced gradient ∇J V₂, times one constant matrix that brings it back to the gradient's size.

    `tangents` T are [point, variable, coordinate]: the moves of handles and states that keep the plant's equations and
    held targets met. So V₂ = T (TᵀT)^-½ is an orthonormal basis of their null space, oriented alike at every point.
    """
    lengths = tangents.transpose(0, 2, 1) @ tangents
    return (gradients[:, None, :] @ matrix_power(lengths, -0.5))[:, 0] @ matrix_power(lengths, 0.5).mean(axis=0)
