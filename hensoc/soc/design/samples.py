"""Simulated operating points with their gradients: what the CVs are fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from hensoc.numerics.arrays import Floats, Indices
from hensoc.numerics.memory import Memory
from hensoc.soc.design.problem import ControlProblem, Inputs, take


@dataclass(frozen=True, eq=False)
class Samples:
    """Points at which the simulator failed are left out."""

    disturbances: Inputs
    positions: Floats
    groups: Indices
    """Samples of one group are weighted alike."""
    cost: Floats
    readings: Floats
    """[sample, sensor], without noise."""
    levels: Floats
    """[sample, requirement], as `Problem.smooth` gives them."""
    gradients: Floats
    """[sample, 1 + requirement, coordinate]"""
    optima: Floats
    """The optimal positions for each sample's disturbances or, where those are not known, its own."""

    def __len__(self) -> int:
        return len(self.positions)


def simulate_samples(
    problem: ControlProblem, positions: Floats, disturbances: Inputs, groups: Indices, optima: Floats | None = None
) -> Samples:
    memory = Memory(len(positions))
    observed, smooth = problem.observe_both(positions, disturbances, memory)
    sound = np.flatnonzero(observed.ok & np.isfinite(smooth[:, 0]))
    gradients = problem.gradients(positions[sound], take(disturbances, sound), smooth[sound], memory.at(sound))
    finite = np.isfinite(gradients).all(axis=(1, 2))
    kept = sound[finite]
    found = observed.cost[kept], observed.readings[kept], smooth[kept, 1:], gradients[finite]
    optima = positions if optima is None else optima
    return Samples(take(disturbances, kept), positions[kept], groups[kept], *found, optima[kept])


def joined(parts: Sequence[Samples]) -> Samples:
    disturbances = {name: np.concatenate([part.disturbances[name] for part in parts]) for name in parts[0].disturbances}
    columns = (np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Samples)[1:])
    return Samples(disturbances, *columns)
