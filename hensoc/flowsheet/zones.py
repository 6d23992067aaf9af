"""An exchanger in which a side boils or condenses, divided into zones of one phase state each.

One mean capacity rate would let the temperatures cross inside it. With zones, UA = Σ Qᵢ / ΔTᵢ grows without bound
as the duty nears the internal pinch. U is the same in every zone.
"""

import numpy as np

from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.physics import Arrangement, log_mean, transfer_units
from hensoc.numerics.arrays import Flags, Floats
from hensoc.numerics.roots import find_roots

_SLICES = np.linspace(0, 1, 33)[1:-1, None]
"""Equal shares of the duty. They follow a curve that bows by 10 K to within 0.01 K."""
_STRAIGHT_ENOUGH = 0.003
"""The error in the duty up to which straight zones are kept. They are what data sheets and other simulators use."""
_STRAIGHT_ENOUGH_UA = 0.03
"""The same for UA. Near a pinch it tells first, and keeps a larger exchanger from transferring less."""


def changes_phase(hot: Inlet, cold: Inlet, duty: Floats) -> Flags:
    """Where either side passes a bend on its way to exchanging `duty`."""
    first, second = (
        np.searchsorted(side.medium.bends, side.enthalpy)
        != np.searchsorted(side.medium.bends, side.enthalpy + heat / side.flow)
        for side, heat in ((hot, -duty), (cold, duty))
    )
    return first | second


def weight_of_integration(exchanger: Arrangement, hot: Inlet, cold: Inlet, duty: Floats) -> Floats:
    """0 where straight zones describe this duty well, and 1 where they are twice as far off as is allowed.

    Between the two the results are blended, since an optimizer needs a duty that does not jump.
    """
    sign, size = np.where(duty < 0, -1.0, 1.0), np.abs(duty)
    with np.errstate(all="ignore"):
        straight, curved, smaller = (
            np.log(_zones(exchanger, hot, cold, sign, heat, sliced)[0].sum(axis=0))
            for heat, sliced in ((size, False), (size, True), (size * (1 - 2 * _STRAIGHT_ENOUGH), True))
        )
        times_allowed = np.abs(curved - straight) * np.maximum(2 / (curved - smaller), 1 / _STRAIGHT_ENOUGH_UA)
    return np.where(size > 0, np.where(np.isfinite(curved), np.clip(times_allowed - 1, 0, 1), 1.0), 0.0)


def zoned_duty(exchanger: Arrangement, hot: Inlet, cold: Inlet, ua: Floats, *, integrate: bool = False) -> Floats:
    """The duty, kW, whose zones need exactly `ua`. Negative when the hot inlet is the colder."""
    difference = hot.temperature - cold.temperature
    sign = np.where(difference < 0, -1.0, 1.0)
    most = _pinched_duty(hot, cold, between_bends=integrate)

    def excess(depth: Floats) -> Floats:
        """From −1 to 1. The needed UA is nearly linear in depth = −ln(1 − Q/Qmax), even at the pinch."""
        needed = _needed_ua(exchanger, hot, cold, sign, -most * np.expm1(-depth), integrate)
        return 1 - 2 * ua / np.maximum(ua + needed, 1e-300)

    with np.errstate(all="ignore"):
        deepest = -np.log1p(-np.minimum(ua * np.abs(difference) / np.maximum(most, 1e-300), 1 - 1e-14))
        reached = ~(excess(deepest) > 0)
        depth = find_roots(excess, np.where(reached, deepest, 0.0), deepest, tolerance=1e-15)
    return -sign * most * np.expm1(-depth)


def least_difference(exchanger: Arrangement, hot: Inlet, cold: Inlet, duty: Floats) -> Floats:
    """The closest that the two sides come anywhere inside, K. Negative where they cross."""
    with np.errstate(all="ignore"):
        _, hot_side, cold_side = _zones(exchanger, hot, cold, np.ones_like(duty), np.maximum(duty, 0), sliced=True)
    return (hot_side - cold_side).min(axis=0)


def _pinched_duty(hot: Inlet, cold: Inlet, *, between_bends: bool) -> Floats:
    """The size of the largest duty: at no temperature may the two sides cross."""

    def touching_at(levels: Floats) -> Floats:
        return np.abs(cold.heat_to_reach(levels) - hot.heat_to_reach(levels))

    low, high = np.sort([hot.temperature, cold.temperature], axis=0)
    bends = np.concatenate([side.medium.temperature(side.medium.bends) for side in (hot, cold)])
    most = touching_at(np.vstack([low, high, np.clip(bends[:, None], low, high)])).min(axis=0)
    for _ in range(3 * between_bends):
        levels, step = low + _SLICES * (high - low), _SLICES[0] * (high - low)
        duties = touching_at(levels)
        tightest = np.take_along_axis(levels, duties.argmin(axis=0)[None], axis=0)[0]
        most, low, high = np.minimum(most, duties.min(axis=0)), tightest - step, tightest + step
    return most


def _needed_ua(exchanger: Arrangement, hot: Inlet, cold: Inlet, sign: Floats, duty: Floats, sliced: bool) -> Floats:
    """The UA that a duty of this size needs."""
    if exchanger.flow in ("counter", "parallel"):
        return _zones(exchanger, hot, cold, sign, duty, sliced)[0].sum(axis=0)
    needed, hot_side, cold_side = _zones(exchanger, hot, cold, sign, duty, sliced=False)
    # The many zones of a supercritical fluid lie in the same shells, and would add up to counter flow.
    rows = [0, -1] if max(len(hot.medium.bends), len(cold.medium.bends)) > 2 else slice(None)
    total = np.where(needed > 0, needed * _penalty(exchanger, hot_side[rows], cold_side[rows]), 0.0).sum(axis=0)
    if not sliced:
        return total
    bow = _zones(exchanger, hot, cold, sign, duty, sliced)[0].sum(axis=0) / needed.sum(axis=0)
    return np.where(np.isnan(bow), total, total * bow)


def _zones(
    exchanger: Arrangement, hot: Inlet, cold: Inlet, sign: Floats, duty: Floats, sliced: bool
) -> tuple[Floats, Floats, Floats]:
    """Each zone's UA in counter or parallel flow, and both sides' temperatures at the edges, from the hot inlet on."""
    parallel = exchanger.flow == "parallel"
    hot_bends = sign * hot.flow * (hot.enthalpy - hot.medium.bends[:, None])
    cold_bends = sign * cold.flow * (cold.medium.bends[:, None] - cold.enthalpy)
    inside = [hot_bends, cold_bends if parallel else duty - cold_bends, *([_SLICES * duty] if sliced else [])]
    edges = np.sort(np.clip(np.vstack([np.zeros_like(duty), duty, *inside]), 0, duty), axis=0)
    hot_side = sign * hot.temperature_after(-sign * edges)
    cold_side = sign * cold.temperature_after(sign * (edges if parallel else duty - edges))
    gaps, heat = np.maximum(hot_side - cold_side, 0), np.diff(edges, axis=0)
    return np.where(heat > 0, heat / log_mean(gaps[:-1], gaps[1:]), 0.0), hot_side, cold_side


def _penalty(exchanger: Arrangement, hot_side: Floats, cold_side: Floats) -> Floats:
    """1/F between each pair of edges: how much more UA this arrangement needs than counter flow."""
    changes = np.abs(np.diff([hot_side, cold_side], axis=1))
    large = np.maximum(changes.max(axis=0), 1e-300)
    effect = np.clip(large / np.maximum(hot_side[:-1] - cold_side[1:], 1e-300), 1e-9, 1)
    ratio = changes.min(axis=0) / large
    penalty = transfer_units(effect, ratio, exchanger.flow, exchanger.shells) / transfer_units(effect, ratio)
    return np.where(np.isnan(penalty), np.inf, penalty)
