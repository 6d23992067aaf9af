"""The heat that one exchanger transfers between two inlets, and its inverses."""

from collections.abc import Callable

import numpy as np

from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.media import Isothermal
from hensoc.flowsheet.physics import Arrangement, conductance, transfer_units
from hensoc.flowsheet.zones import changes_phase, weight_of_integration, zoned_duty
from hensoc.numerics.arrays import Floats
from hensoc.numerics.roots import find_roots


def exchanger_duty(exchanger: Arrangement, hot: Inlet, cold: Inlet, ua: Floats) -> Floats:
    """Q = ε Cmin (Th − Tc) in kW, with each side's mean capacity rate. Negative when the hot inlet is the colder.

    Where a real fluid may boil or condense, the exchanger is divided into zones. Where the curves of temperature
    against heat bow too far for straight lines, it is integrated along them.
    """
    if not (hot.medium.zoned or cold.medium.zoned):
        return _mean_rate_duty(exchanger, hot, cold, ua)
    zoned = changes_phase(hot, cold, most_duty(hot, cold))
    duty, ua = np.empty(zoned.shape), np.broadcast_to(ua, zoned.shape)
    for points, method in ((zoned, zoned_duty), (~zoned, _mean_rate_duty)):
        if points.any():
            duty[points] = method(exchanger, hot.only(points), cold.only(points), ua[points])
    weight = weight_of_integration(exchanger, hot, cold, duty)
    if (bowed := weight > 0).any():
        integrated = zoned_duty(exchanger, hot.only(bowed), cold.only(bowed), ua[bowed], integrate=True)
        duty[bowed] += weight[bowed] * (integrated - duty[bowed])
    return duty


def _mean_rate_duty(exchanger: Arrangement, hot: Inlet, cold: Inlet, ua: Floats) -> Floats:
    difference = hot.temperature - cold.temperature

    def implied(duty: Floats) -> Floats:
        return difference * conductance(ua, hot.rate(-duty), cold.rate(duty), exchanger.flow, exchanger.shells)

    latent = isinstance(hot.medium, Isothermal) or isinstance(cold.medium, Isothermal)
    if hot.medium.constant and cold.medium.constant and not latent:
        return implied(difference)
    most = most_duty(hot, cold)
    if hot.medium.constant and cold.medium.constant:
        return np.clip(implied(difference), np.minimum(most, 0), np.maximum(most, 0))
    duty = _secant_fixed_point(implied, most)
    return find_roots(lambda duty: implied(duty) - duty, np.zeros_like(most), most) if duty is None else duty


def _secant_fixed_point(implied: Callable[[Floats], Floats], most: Floats) -> Floats | None:
    """The duty that implies itself. This is quick where specific heats vary gently, and None where it is not."""
    low, high = np.minimum(most, 0), np.maximum(most, 0)
    size, before = np.abs(most) + 1e-2, most * 0.7
    gap_before = np.clip(implied(before), low, high) - before
    duty = before + gap_before
    for _ in range(8):
        gap = np.minimum(np.maximum(implied(duty), low), high) - duty
        change = gap_before - gap
        usable = np.abs(change) > 0.25 * np.abs(gap_before)
        step = gap * np.divide(duty - before, change, out=np.ones_like(gap), where=usable)
        # The error after a secant step is below the product of the last two gaps, as shares of the duty.
        converged = not np.any(np.abs(gap) * np.where(usable, np.abs(gap_before), 1e-4 * size) > 1e-14 * size * size)
        before, gap_before, duty = duty, gap, np.minimum(np.maximum(duty + step, low), high)
        if converged:
            return duty
    return None


def most_duty(hot: Inlet, cold: Inlet) -> Floats:
    """The duty at which one side reaches the other's inlet temperature, or has no latent heat left."""
    given, taken = -hot.heat_to_reach(cold.temperature), cold.heat_to_reach(hot.temperature)
    return np.where(np.abs(given) < np.abs(taken), given, taken)


def opening_for(duty_at: Callable[[Floats], Floats], duty: Floats, full_duty: Floats) -> Floats:
    """The bypass opening at which an exchanger transfers `duty`, given its duty at any opening and with none."""
    shut = np.abs(duty) >= np.abs(full_duty)
    opening = find_roots(
        lambda bypass: np.where(shut, 0.0, duty_at(bypass) - duty), np.zeros_like(duty), np.ones_like(duty)
    )
    return np.where(shut, 0.0, np.where(duty == 0, 1.0, opening))


def ua_for(exchanger: Arrangement, hot: Inlet, cold: Inlet, duty: Floats) -> Floats:
    """The UA at which the exchanger transfers `duty`: NaN where no size does."""
    least = duty / np.maximum(hot.temperature - cold.temperature, 1e-9)
    if not any(side.medium.zoned or isinstance(side.medium, Isothermal) for side in (hot, cold)):
        rates = np.sort(np.broadcast_arrays(hot.rate(-duty), cold.rate(duty)), axis=0)
        effect = np.clip(np.nan_to_num(least / rates[0]), 0, 1)
        ua = rates[0] * transfer_units(effect, rates[0] / rates[1], exchanger.flow, exchanger.shells)
        return np.where(np.isfinite(ua) & (duty >= 0), ua, np.nan)

    def delivered(log_factor: Floats) -> Floats:
        return exchanger_duty(exchanger, hot, cold, least * np.exp(log_factor))

    # A duty that passes a latent heat by its rounding needs the UA that just reaches it, not an endless one.
    largest = np.full_like(duty, 16.0)
    goal = np.minimum(duty, delivered(largest)) * (1 - 1e-13)
    log_factor = find_roots(lambda log: delivered(log) - goal, np.zeros_like(duty), largest, tolerance=1e-15)
    return np.where(np.abs(delivered(log_factor) - duty) <= 1e-9 * duty + 1e-50, least * np.exp(log_factor), np.nan)
