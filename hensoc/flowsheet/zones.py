"""An exchanger in which a side boils or condenses, divided into zones of one phase state each.

One mean capacity rate would let the temperatures cross inside it. With zones, UA = Σ Qᵢ / ΔTᵢ grows without bound
as the duty nears the internal pinch. U is the same in every zone.
"""

import numpy as np

from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.physics import Arrangement, log_mean, transfer_units
from hensoc.numerics.arrays import Flags, Floats
from hensoc.numerics.roots import find_roots


def changes_phase(hot: Inlet, cold: Inlet, duty: Floats) -> Flags:
    """Where either side passes a bend on its way to exchanging `duty`."""
    first, second = (
        np.searchsorted(side.medium.bends, side.enthalpy)
        != np.searchsorted(side.medium.bends, side.enthalpy + heat / side.flow)
        for side, heat in ((hot, -duty), (cold, duty))
    )
    return first | second


def zoned_duty(exchanger: Arrangement, hot: Inlet, cold: Inlet, ua: Floats) -> Floats:
    """The duty, kW, whose zones need exactly `ua`. Negative when the hot inlet is the colder."""
    difference = hot.temperature - cold.temperature
    sign = np.where(difference < 0, -1.0, 1.0)
    most = _pinched_duty(hot, cold)

    def excess(depth: Floats) -> Floats:
        """From −1 to 1. The needed UA is nearly linear in depth = −ln(1 − Q/Qmax), even at the pinch."""
        return 1 - 2 * ua / np.maximum(ua + _needed_ua(exchanger, hot, cold, sign, -most * np.expm1(-depth)), 1e-300)

    with np.errstate(all="ignore"):
        deepest = -np.log1p(-np.minimum(ua * np.abs(difference) / np.maximum(most, 1e-300), 1 - 1e-14))
        reached = ~(excess(deepest) > 0)
        depth = find_roots(excess, np.where(reached, deepest, 0.0), deepest, tolerance=1e-15)
    return -sign * most * np.expm1(-depth)


def _pinched_duty(hot: Inlet, cold: Inlet) -> Floats:
    """The size of the largest duty: at no temperature may the two sides cross."""
    ends = np.stack([hot.temperature, cold.temperature])
    bends = np.concatenate([side.medium.temperature(side.medium.bends) for side in (hot, cold)])
    levels = np.vstack([ends, np.clip(bends[:, None], ends.min(axis=0), ends.max(axis=0))])
    return np.abs(cold.heat_to_reach(levels) - hot.heat_to_reach(levels)).min(axis=0)


def _needed_ua(exchanger: Arrangement, hot: Inlet, cold: Inlet, sign: Floats, duty: Floats) -> Floats:
    """The UA that a duty of this size needs. Positions are the heat passed since the hot inlet."""
    parallel = exchanger.flow == "parallel"
    hot_bends = sign * hot.flow * (hot.enthalpy - hot.medium.bends[:, None])
    cold_bends = sign * cold.flow * (cold.medium.bends[:, None] - cold.enthalpy)
    edges = np.vstack([np.zeros_like(duty), duty, hot_bends, cold_bends if parallel else duty - cold_bends])
    edges = np.sort(np.clip(edges, 0, duty), axis=0)
    hot_side = sign * hot.temperature_after(-sign * edges)
    cold_side = sign * cold.temperature_after(sign * (edges if parallel else duty - edges))
    gaps, heat = np.maximum(hot_side - cold_side, 0), np.diff(edges, axis=0)
    needed = heat / log_mean(gaps[:-1], gaps[1:])
    if exchanger.flow in ("shell", "cross"):
        # The many zones of a supercritical fluid lie in the same shells, and would add up to counter flow.
        whole = max(len(hot.medium.bends), len(cold.medium.bends)) > 2
        rows = [0, -1] if whole else slice(None)
        needed = needed * _penalty(exchanger, hot_side[rows], cold_side[rows])
    return np.where(heat > 0, needed, 0.0).sum(axis=0)


def _penalty(exchanger: Arrangement, hot_side: Floats, cold_side: Floats) -> Floats:
    """1/F between each pair of edges: how much more UA this arrangement needs than counter flow."""
    changes = np.abs(np.diff([hot_side, cold_side], axis=1))
    large = np.maximum(changes.max(axis=0), 1e-300)
    effect = np.clip(large / np.maximum(hot_side[:-1] - cold_side[1:], 1e-300), 1e-9, 1)
    ratio = changes.min(axis=0) / large
    penalty = transfer_units(effect, ratio, exchanger.flow, exchanger.shells) / transfer_units(effect, ratio)
    return np.where(np.isnan(penalty), np.inf, penalty)
