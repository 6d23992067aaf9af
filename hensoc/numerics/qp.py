"""A batch of small quadratic programmes, in numpy alone."""

import numpy as np

from hensoc.numerics.arrays import Floats

HARD = 1e-14
"""The softness of a row that must hold. It only keeps the equations regular."""


def softness_for(lengths: Floats) -> Floats:
    """For rows of these lengths (the last axis): the softness at which a unit of miss counts alike in each."""
    real = lengths > 0
    logs = np.log(np.where(real, lengths, 1.0))
    typical = logs.sum(axis=-1, keepdims=True) / np.maximum(real.sum(axis=-1, keepdims=True), 1)
    return np.clip(1e-9 * np.exp(2 * (typical - logs)), 100 * HARD, 1e-6)


def solve_qp(gradient: Floats, rows: Floats, room: Floats, softness: Floats) -> tuple[Floats, Floats]:
    """Minimise ½|w|² + gradient·w + Σ max(0, row·w − room)² / (2 softness |row|²) at each point.

    Shapes are [point, variable], [point, row, variable], [point, row], and [row] or [point, row]. With small softness
    the rows are constraints, and those that cannot all hold are missed as little as possible. The solution is unique.
    Returns w and the rows' multipliers. The method is Lawson and Hanson's (1974), on the dual.
    """
    count, row_count = room.shape
    softness, lengths = np.broadcast_to(softness, room.shape), np.linalg.norm(rows, axis=2)
    # A row that no variable affects can be neither met nor missed by any choice.
    void = ~(lengths > 1e-12 * lengths.max(axis=1, keepdims=True, initial=0.0))
    lengths = np.where(void, np.inf, lengths)
    rows, room = rows / lengths[..., None], np.where(void, 1.0, room / lengths)
    push = -(rows @ gradient[..., None])[..., 0] - room
    solution, multipliers = -gradient, np.zeros((count, row_count))
    working = np.zeros((count, row_count), dtype=bool)
    resting = np.ones(count, dtype=bool)
    live = np.arange(count if row_count else 0)
    for _ in range(4 * row_count + 20):
        if not live.size:
            break
        missed = np.where(working[live], -np.inf, (rows[live] @ solution[live, :, None])[..., 0] - room[live])
        worst = missed.argmax(axis=1)
        size = np.abs(solution[live]).max(axis=1) + np.abs(gradient[live]).max(axis=1)
        grows = resting[live] & (missed.max(axis=1) > 1e-11 * size)
        working[live[grows], worst[grows]] = True
        live = live[grows | ~resting[live]]
        if not live.size:
            break
        picked = np.argsort(~working[live], axis=1, kind="stable")[:, : max(1, working[live].sum(axis=1).max())]
        at = live[:, None], picked
        used = working[at]
        chosen = rows[at] * used[..., None]
        gram = chosen @ chosen.transpose(0, 2, 1)
        diagonal = np.arange(picked.shape[1])
        gram[:, diagonal, diagonal] += np.where(used, softness[at], 1.0)
        wanted, present = np.linalg.solve(gram, (push[at] * used)[..., None])[..., 0], multipliers[at]
        blocked = used & (wanted <= 0)
        reach = np.divide(present, present - wanted + 1e-300, out=np.ones_like(present), where=blocked)
        share = reach.min(axis=1, keepdims=True)
        working[at] = kept = used & ~(blocked & (reach <= share))
        multipliers[at] = moved = np.where(kept, present + share * (wanted - present), 0.0)
        solution[live] = -gradient[live] - (moved[:, None, :] @ chosen)[:, 0]
        resting[live] = ~blocked.any(axis=1)
    return solution, multipliers / lengths
