"""Conductances that make a chain of mixed cells carry exactly an exchanger's steady duty.

Mixed cells in series (Mathisen, Morari and Skogestad 1994) transfer less heat than the exchanger they stand for: ten
of them miss a balanced counter-current unit of NTU 3 by 7 %, and they know nothing of shells or cross flow. So each
cell here passes heat in two ways: through its wall, driven by its own temperatures, and directly, driven by its inlet
temperatures. The wall takes as much as it can, up to the cell's share of UA, and the direct part makes up the rest.
Both stay within the range where every cell temperature is a mixture of the inlets, so nothing can overshoot.
"""

import numpy as np

from hensoc.numerics.arrays import Flags, Floats

# Nearer to the thermodynamic limit than this, rounding decides the effectiveness of one cell.
_NEARLY_ONE = 1 - 1e-8
_TINY = 1e-300


def cell_conductances(
    transfer: Floats, hot_slope: Floats, cold_slope: Floats, ua: Floats, cells: int, parallel: Flags
) -> tuple[Floats, Floats]:
    """The conductance of one cell through its wall, and the direct one, in kW/K, for each exchanger.

    `transfer` is the steady duty over the difference of the inlet temperatures, ε·Cmin. A slope is the inverse of a
    side's capacity rate, so it is zero for a side that boils or condenses. At steady state one cell transfers
    (wall + direct) / (1 + wall·(hot_slope + cold_slope)) times the difference of its inlet temperatures.
    """
    steep = np.maximum(np.maximum(hot_slope, cold_slope), _TINY)
    both = steep + np.minimum(hot_slope, cold_slope)
    ceiling = _NEARLY_ONE / np.where(parallel, both, steep)
    whole = np.minimum(transfer, ceiling)
    one = _in_counterflow(whole, steep, np.abs(hot_slope - cold_slope), cells)
    if parallel.any():
        one[parallel] = whole[parallel] * _root_ratio(-(whole * both)[parallel], cells)
    share = ua / cells
    one = np.where(transfer >= ceiling, np.maximum(one, share / (1 + share * both)), one)

    # The direct conductance is one − wall·spare, and must lie between zero and the smaller capacity rate.
    spare = 1 - one * both
    room = np.maximum(np.where(spare > 0, one, 1 / steep - one), 0)
    wall = np.where(share * np.abs(spare) > room, room / np.maximum(np.abs(spare), 1e-30), share)
    return wall, np.maximum(one - wall * spare, 0)


def _in_counterflow(whole: Floats, steep: Floats, difference: Floats, cells: int) -> Floats:
    """The transfer of each of `cells` equal units that together, in counterflow, transfer `whole`."""
    odds = whole / (1 - whole * steep)
    odds = odds * _root_ratio(difference * odds, cells)
    return odds / (1 + odds * steep)


def _root_ratio(x: Floats, cells: int) -> Floats:
    """((1 + x)^(1/cells) − 1) / x, also near x = 0."""
    x = np.where(np.abs(x) < 1e-30, 1e-30, x)
    return np.expm1(np.log1p(x) / cells) / x
