"""Targets for area and for the number of units, from streams and utilities in balance."""

from itertools import pairwise

import numpy as np

from hensoc.flowsheet.physics import log_mean
from hensoc.numerics.arrays import Floats
from hensoc.targeting.cascade import heat_cascade
from hensoc.targeting.segments import Ladder, Segments

# Utility loads come from a linear programme, so the balance is only this exact.
BALANCE = 1e-8


def area_target(balanced: Segments) -> float:
    """The area in m² for vertical heat transfer between the composite curves (Townsend and Linnhoff 1984).

    A = Σ (Σ q/h) / LMTD over the intervals between the curves' corners; infinite where the curves touch.
    """
    curves = [_from_hot_end(balanced.where(side)) for side in (balanced.hot, ~balanced.hot)]
    total = min(heat[-1] for heat, _, _ in curves)
    corners = np.unique(np.clip(np.concatenate([heat for heat, _, _ in curves]), 0.0, total))
    wide = np.diff(corners) > BALANCE * total
    ends = np.array([corners[:-1][wide], corners[1:][wide]])
    temperatures, resistance = [], 0.0
    for heat, temperature, heat_over_h in curves:
        # The middle picks the piece, since a curve jumps where no stream covers a range of temperature.
        piece = np.searchsorted(heat, ends.mean(axis=0)) - 1
        along = (ends - heat[piece]) / np.diff(heat)[piece]
        temperatures.append(temperature[piece] + along * np.diff(temperature)[piece])
        resistance = resistance + (along[1] - along[0]) * np.diff(heat_over_h)[piece]
    differences = temperatures[0] - temperatures[1]
    return float(np.sum(resistance / log_mean(*differences))) if differences.min() > 1e-6 else np.inf


def units_target(balanced: Segments) -> int:
    """The fewest units with no heat across a pinch: in each region between pinches, one less than its streams."""
    cascade = heat_cascade(balanced, negligible=BALANCE)
    ladder = cascade.ladder
    dry = np.flatnonzero(cascade.flow == 0)
    units = 0
    for top, bottom in pairwise(dry):
        present = (ladder.first_node < bottom) & (ladder.last_node > top)
        if ladder.temperature[top] == ladder.temperature[bottom]:
            present &= ladder.latent
        units += max(len(set(balanced.stream[present].tolist())) - 1, 0)
    return units


def _from_hot_end(segments: Segments) -> tuple[Floats, Floats, Floats]:
    ladder = Ladder.of(segments)
    heat = np.maximum.accumulate(ladder.total_above(segments.duty))
    return heat, ladder.temperature, ladder.total_above(segments.duty / segments.h)
