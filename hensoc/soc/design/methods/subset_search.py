"""The best subsets of sensors for the local loss, by branch and bound (after Kariwala and Cao 2009, 2010).

With gains G and the covariance Σ of the optimal readings, the best combination of some sensors leaves an error whose
covariance is C = (Gᵀ Σ⁻¹ G)⁻¹. Dropping a sensor can only enlarge C, so a set's loss bounds that of all its subsets.
The inverse of [[0, Gᵀ], [G, Σ]] has −C in its corner, and dropping a sensor changes it by a term of rank one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hensoc.numerics.arrays import Flags, Floats, Indices

Criterion = Literal["mean", "worst"]
_BATCH_ENTRIES = 300_000
_MOST_STARTS, _NODES_PER_START = 200, 2000


@dataclass(frozen=True)
class Ranking:
    """The best subsets found, best first. There is none if no subset sees every direction of the handles."""

    subsets: tuple[tuple[int, ...], ...]
    losses: tuple[float, ...]
    proven: bool
    """False if the search ran out of nodes, so that a better subset may exist."""


def subset_losses(gains: Floats, covariance: Floats, subsets: Indices, criterion: Criterion, more: int = 0) -> Floats:
    """Half the trace, or half the largest eigenvalue, of C for each row of `subsets`.

    With `more`, it is the least that adding so many sensors can give: each can mend only one direction.
    """
    own = gains[subsets]
    information = own.transpose(0, 2, 1) @ np.linalg.solve(covariance[subsets[:, :, None], subsets[:, None, :]], own)
    sizes = np.linalg.eigvalsh(information)[:, more:]
    errors = 0.5 / np.maximum(sizes, 1e-300)
    losses = errors.sum(axis=1) if criterion == "mean" else errors[:, 0]
    return np.where(sizes[:, 0] > 1e-13 * sizes[:, -1], losses, np.inf)


def search_subsets(
    gains: Floats,
    covariance: Floats,
    size: int,
    required: Sequence[int],
    criterion: Criterion,
    keep: int,
    most_nodes: float,
) -> Ranking:
    scale = np.sqrt(np.diag(covariance))
    search = _Search(gains / scale[:, None], covariance / np.outer(scale, scale), size, criterion, keep)
    proven = search.run(np.isin(np.arange(len(gains)), required), most_nodes)
    return Ranking(tuple(search.best), tuple(search.best.values()), proven)


@dataclass(frozen=True, eq=False)
class _Pending:
    """Nodes that are not yet worked out: each is one of `inverses` with one more sensor dropped."""

    inverses: Floats
    parents: Indices
    dropped: Indices
    fixed: Flags
    free: Flags

    def part(self, nodes: slice) -> "_Pending":
        return _Pending(self.inverses, self.parents[nodes], self.dropped[nodes], self.fixed[nodes], self.free[nodes])


class _Search:
    """Depth first, a batch of nodes at a time. A node has sensors that are fixed, free, or dropped."""

    def __init__(self, gains: Floats, covariance: Floats, size: int, criterion: Criterion, keep: int) -> None:
        self.gains, self.covariance, self.size, self.keep = gains, covariance, size, keep
        self.criterion: Criterion = criterion
        self.cvs = gains.shape[1]
        self.best: dict[tuple[int, ...], float] = {}
        self.bound = np.inf

    def run(self, fixed: Flags, most_nodes: float) -> bool:
        if np.isinf(subset_losses(self.gains, self.covariance, np.arange(len(fixed))[None], self.criterion)[0]):
            return True
        bordered = np.block([[np.zeros((self.cvs, self.cvs)), self.gains.T], [self.gains, self.covariance]])
        root = np.linalg.inv(bordered)[None]
        self._start_well(root, fixed)
        stack, batch, nodes = [self._branch(root, fixed[None], ~fixed[None])], 1 + _BATCH_ENTRIES // root.size, 0
        rng, starts = np.random.default_rng(0), 0
        while stack and nodes < most_nodes:
            # A long search pays for a better bound: swaps from random subsets find one far sooner than it would.
            if starts < min(_MOST_STARTS, nodes // _NODES_PER_START):
                self._swap(np.argsort(np.argsort(rng.random(len(fixed)) - fixed)) < self.size, fixed)
                starts += 1
            pending = stack.pop()
            if len(pending.parents) > batch:
                stack.append(pending.part(slice(batch, None)))
                pending = pending.part(slice(batch))
            if len(pending.parents):
                inverses = self._without(pending.inverses[pending.parents], pending.dropped)
                stack.append(self._branch(inverses, pending.fixed, pending.free))
                nodes += len(inverses)
        return not any(len(pending.parents) for pending in stack)

    def _offer(self, members: Flags) -> Floats:
        subsets = np.nonzero(members)[1].reshape(len(members), self.size)
        losses = subset_losses(self.gains, self.covariance, subsets, self.criterion)
        if (better := np.flatnonzero(losses < self.bound)).size:
            self.best |= {tuple(subsets[row].tolist()): float(losses[row]) for row in better}
            self.best = dict(sorted(self.best.items(), key=lambda item: item[1])[: self.keep])
            self.bound = max(self.best.values()) if len(self.best) == self.keep else np.inf
        return losses

    def _start_well(self, inverse: Floats, fixed: Flags) -> None:
        """A first bound: drop the least useful sensor again and again, then swap while that helps."""
        members = np.ones(len(fixed), dtype=bool)
        while members.sum() > self.size:
            free = np.flatnonzero(members & ~fixed)
            losses = self._losses_without(inverse)[0, free]
            members[least := free[losses.argmin()]] = False
            if np.isfinite(losses.min()):
                inverse = self._without(inverse, np.array([least]))
        self._swap(members, fixed)

    def _swap(self, members: Flags, fixed: Flags) -> None:
        """Exchange one sensor for another while that lowers the loss."""
        each, least = np.eye(len(fixed), dtype=bool), np.inf
        while True:
            swaps = (each[members & ~fixed][:, None] ^ each[~members]).reshape(-1, len(fixed))
            tried = np.vstack([members, members ^ swaps[:: 1 + len(swaps) * self.size**2 // (10 * _BATCH_ENTRIES)]])
            if not (losses := self._offer(tried)).min() < least:
                return
            members, least = tried[losses.argmin()], losses.min()

    def _without(self, inverses: Floats, sensors: Indices) -> Floats:
        nodes, places = np.arange(len(sensors)), self.cvs + sensors
        rows = inverses[nodes, places]
        return inverses - rows[:, :, None] * (rows / rows[nodes, places, None])[:, None, :]

    def _losses_without(self, inverses: Floats) -> Floats:
        """[node, sensor]. For the worst case it is a lower bound: C's size along its worst direction so far."""
        errors, rows = -inverses[:, : self.cvs, : self.cvs], inverses[:, : self.cvs, self.cvs :]
        pivots = np.diagonal(inverses, axis1=1, axis2=2)[:, self.cvs :]
        added = np.einsum("nis,nis->ns", rows, rows) / np.maximum(pivots, 1e-12)
        if self.criterion == "mean":
            sizes = np.trace(errors, axis1=1, axis2=2)[:, None] + added
        else:
            values, axes = np.linalg.eigh(errors)
            along = (axes.transpose(0, 2, 1) @ rows) ** 2 / np.maximum(pivots, 1e-12)[:, None, :]
            sizes = np.maximum((values[:, :, None] + along).max(axis=1), values[:, :1] + added)
        # Without a sensor whose pivot is zero, some direction of the handles cannot be seen at all.
        return np.where(pivots > 1e-9, 0.5 * sizes, np.inf)

    def _branch(self, inverses: Floats, fixed: Flags, free: Flags) -> _Pending:
        """With the free sensors by falling use, child k fixes the first k and drops the next. A leaf fixes enough."""
        losses = np.where(free, self._losses_without(inverses), -np.inf)
        order = np.argsort(-losses, axis=1, kind="stable")
        ranks, ordered = np.argsort(order, axis=1), np.take_along_axis(losses, order, axis=1)
        wanted = self.size - fixed.sum(axis=1, keepdims=True)
        # Rounding must not cut off a subset that is as good as the bound.
        droppable = ordered < (limit := self.bound * (1 + 1e-6))
        viable = (~droppable).sum(axis=1) <= wanted[:, 0]
        self._offer((fixed | (ranks < wanted))[viable])
        spare = free.sum(axis=1, keepdims=True) > wanted
        parents, places = np.nonzero(droppable & spare & (np.arange(free.shape[1]) < wanted))
        ranks, cut = ranks[parents], places[:, None]
        fixed, free = fixed[parents] | (ranks < cut), free[parents] & (ranks > cut)
        kept, lacking = np.ones(len(parents), dtype=bool), wanted[parents, 0] - places
        for more in range(1, self.cvs):
            rows = np.flatnonzero((lacking == more) & (places > 0))
            subsets = np.nonzero(fixed[rows])[1].reshape(len(rows), self.size - more)
            kept[rows] = subset_losses(self.gains, self.covariance, subsets, self.criterion, more) < limit
        return _Pending(inverses, parents[kept], order[parents, places][kept], fixed[kept], free[kept])
