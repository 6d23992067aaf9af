"""Going on without failed sensors that no fallback covers: their branches are held, and the others keep moving.

A sensor tells mostly of its own branch. So an estimate from the other readings can stand in for it, as long as the
law is not asked about that branch.
"""

from dataclasses import dataclass

import numpy as np

from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.soc.law.situations import Choice

MOST_FAILED = 2
"""When more sensors fail the cause is likely a common one, and valves should stay."""


@dataclass(frozen=True, eq=False)
class StandIns:
    failed: Indices
    known: Indices
    """Both are columns of the model's sensors."""
    constant: Floats
    weights: Floats
    """[known sensor and handle, failed sensor]"""
    held: Flags
    """[handle]"""

    def fill(self, values: Floats, positions: Floats) -> Floats:
        values = values.copy()
        values[:, self.failed] = self.constant + np.hstack([values[:, self.known], positions]) @ self.weights
        return values


def stand_ins(choice: Choice, failed: Indices) -> StandIns | None:
    """None if the law cannot do without these sensors: one of them shows a limit or a target."""
    law, handles = choice.law, choice.law.handles
    lost = np.isin(choice.columns, failed)
    if choice.coverage is None or _shows_a_constraint(choice, lost):
        return None
    joint = choice.coverage.near.consistency
    sensors, known, failed = len(joint.mean) - len(handles.each), choice.columns[~lost], choice.columns[lost]
    given = np.r_[known, sensors + np.arange(len(handles.each))]
    weights = np.linalg.solve(joint.covariance[np.ix_(given, given)], joint.covariance[np.ix_(given, failed)])
    left = joint.covariance[failed, failed] - (joint.covariance[np.ix_(given, failed)] * weights).sum(axis=0)

    # Each sensor's branch is the handle whose cost gradient changes most with it.
    probes = np.tile(joint.mean[choice.columns], (1 + len(failed), 1))
    probes[1 + np.arange(len(failed)), np.flatnonzero(lost)] += np.sqrt(np.maximum(left, 0))
    gradients = law.gradient(probes)
    effects = np.zeros((len(failed), len(handles.each)))
    effects[:, handles.independent] = gradients[1:] - gradients[0]
    for group in handles.groups:
        effects[:, group] -= np.median(effects[:, group], axis=1, keepdims=True)
    held = np.isin(np.arange(len(handles.each)), np.abs(effects * handles.span).argmax(axis=1))
    return StandIns(failed, known, joint.mean[failed] - joint.mean[given] @ weights, weights, held)


def _shows_a_constraint(choice: Choice, lost: Flags) -> bool:
    law = choice.law
    names = {name for name, gone in zip(law.sensors, lost, strict=True) if gone}
    return law.excess is not None and any(
        (constraint.holder and constraint.holder.sensor in names) or (constraint.measured and row[lost].any())
        for constraint, row in zip(law.constraints, law.excess.linear, strict=True)
    )
