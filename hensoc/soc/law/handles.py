"""The free handles, and the coordinates in which they can move independently."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hensoc.numerics.arrays import Floats

_ADDS_UP_WITHIN = 1e-13  # the rounding of a sum of shares


@dataclass(frozen=True)
class Handle:
    name: str
    unit: str
    lower: float | None
    upper: float | None
    span: float
    """The size of its useful range."""
    start: float
    max_step: float


@dataclass(frozen=True)
class Handles:
    """Positions are arrays [point, handle]. A split's last branch takes up the moves of the others."""

    each: tuple[Handle, ...]
    splits: tuple[tuple[str, ...], ...] = ()

    def __post_init__(self) -> None:
        members = [name for split in self.splits for name in split]
        if len(set(self.names)) < len(self.each) or len(set(members)) < len(members) or set(members) - set(self.names):
            raise ValueError("handles must have distinct names, and each branch of a split must be one of them")
        if np.any((self.lower > self.upper) | (self.span <= 0) | (self.max_step <= 0)):
            raise ValueError("a handle needs ordered bounds, and a span and a largest step above zero")
        for group, total in zip(self.groups, self.totals, strict=True):
            if len(group) < 2 or not self.lower[group].sum() - 1e-9 <= total <= self.upper[group].sum() + 1e-9:
                raise ValueError(
                    f"within their bounds, {', '.join(self.names[i] for i in group)} cannot add up to {total:g}"
                )

    @cached_property
    def names(self) -> list[str]:
        return [handle.name for handle in self.each]

    @cached_property
    def lower(self) -> Floats:
        return np.array([-np.inf if handle.lower is None else handle.lower for handle in self.each])

    @cached_property
    def upper(self) -> Floats:
        return np.array([np.inf if handle.upper is None else handle.upper for handle in self.each])

    @cached_property
    def span(self) -> Floats:
        return np.array([handle.span for handle in self.each])

    @cached_property
    def start(self) -> Floats:
        return np.array([handle.start for handle in self.each])

    @cached_property
    def max_step(self) -> Floats:
        return np.array([handle.max_step for handle in self.each])

    @cached_property
    def groups(self) -> list[list[int]]:
        """Each split's handles, by index."""
        return [[self.names.index(name) for name in split] for split in self.splits]

    @cached_property
    def totals(self) -> list[float]:
        return [float(self.start[group].sum()) for group in self.groups]

    @cached_property
    def independent(self) -> list[int]:
        """The handles that have a coordinate, and so a CV."""
        last = {group[-1] for group in self.groups}
        return [index for index in range(len(self.each)) if index not in last]

    @cached_property
    def basis(self) -> Floats:
        """[handle, coordinate]: how every handle moves when an independent one moves by one unit."""
        basis = np.eye(len(self.each))
        for group in self.groups:
            basis[group[-1], group[:-1]] = -1.0
        return basis[:, self.independent]

    @cached_property
    def metric(self) -> Floats:
        """The matrix M for which x·Mx is the squared length of a move, with every handle measured in spans."""
        scaled = self.basis / self.span[:, None]
        return scaled.T @ scaled

    @cached_property
    def membership(self) -> Floats:
        """[handle, split]: 1 where the handle is a branch of the split."""
        rows = [[name in split for split in self.splits] for name in self.names]
        return np.array(rows, dtype=float).reshape(len(self.names), len(self.splits))

    @cached_property
    def _sharing(self) -> Floats:
        """[split, handle]: each branch's equal part of its split's gap."""
        return (self.membership / self.membership.sum(axis=0)).T

    @cached_property
    def _totals(self) -> Floats:
        return np.array(self.totals)

    def gaps(self, positions: Floats) -> Floats:
        """[point, split]: how far its branches fall short of their total."""
        return self._totals - positions.dot(self.membership)

    def project(self, positions: Floats, lower: Floats | None = None, upper: Floats | None = None) -> Floats:
        """The nearest positions whose splits add up, within their own bounds or within these [point, handle]."""
        lower, upper = self.lower if lower is None else lower, self.upper if upper is None else upper
        shifted = positions + self.gaps(positions).dot(self._sharing)
        if np.count_nonzero((lower <= shifted) & (shifted <= upper)) == shifted.size:
            return shifted
        result = np.minimum(np.maximum(positions, lower), upper)
        for group, total in zip(self.groups, self.totals, strict=True):
            off = np.abs(result[:, group].sum(axis=1) - total) > _ADDS_UP_WITHIN
            if off.any():
                at = np.ix_(off, group)
                bounds = (np.broadcast_to(bound, positions.shape)[at] for bound in (lower, upper))
                result[at] = _onto_sum(positions[at], total, *bounds)
        return result


def _onto_sum(values: Floats, total: float, lower: Floats, upper: Floats) -> Floats:
    """Shift all values alike, clipping at the bounds, until they add up. The sum is piecewise linear in the shift."""
    far = 1e3 * (abs(total) + 1)  # keeps absurd values and open bounds from swamping the sum
    values = np.clip(values, -far, far)
    kinks = np.sort(np.clip(np.hstack([lower - values, upper - values]), -2 * far, 2 * far), axis=1)
    sums = np.clip(values[:, None, :] + kinks[..., None], lower[:, None], upper[:, None]).sum(axis=2)
    points, after = np.arange(len(values)), np.clip((sums < total).sum(axis=1), 1, kinks.shape[1] - 1)
    left, right = (points, after - 1), (points, after)
    share = np.clip((total - sums[left]) / np.maximum(sums[right] - sums[left], 1e-300), 0, 1)
    return np.clip(values + (kinks[left] + share * (kinks[right] - kinks[left]))[:, None], lower, upper)
