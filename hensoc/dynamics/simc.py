"""PI settings from a step response, by the SIMC rules (Skogestad 2003)."""

from dataclasses import dataclass

import numpy as np

from hensoc.numerics.arrays import Floats


@dataclass(frozen=True)
class Response:
    """A first-order response with delay: gain·exp(−delay·s) / (time_constant·s + 1). Times are in seconds."""

    gain: float
    time_constant: float
    delay: float


@dataclass(frozen=True)
class Tuning:
    """A PI controller, u = gain·(e + ∫e dt / integral_time) with e = setpoint − measurement, and what it came from."""

    gain: float
    integral_time: float
    response: Response | None = None
    slowest_time: float | None = None
    """About the time constant of the closed loop where the handle's gain is lowest, s."""


def fit_response(times: Floats, change: Floats, direction: int) -> Response:
    """Fit the `change` per unit step at `times`, through the points at 28 % and 63 % of the rise (Smith 1972).

    A bypass acts at once, and the exchanger then takes part of the effect back. Stability depends on that first
    swing, so the gain is the peak of the response, not its end. A start against `direction` counts as delay.
    """
    rise = change * direction
    peak = float(rise.max())
    early, late = (_crossing(times, rise, peak * (1 - np.exp(-lags))) for lags in (1 / 3, 1))
    time_constant = min(1.5 * (late - early), late)
    return Response(peak * direction, time_constant, late - time_constant)


def _crossing(times: Floats, rise: Floats, level: float) -> float:
    after = int(np.argmax(rise >= level))
    return float(np.interp(level, rise[after - 1 : after + 1], times[after - 1 : after + 1]))


def simc(response: Response, closed_loop_time: float | None = None) -> Tuning:
    """gain = τ / (k·(τc + θ)) and integral time = min(τ, 4·(τc + θ)).

    The usual τc is the delay θ. With a short delay that mostly passes noise to the valve, so the default here is no
    less than half the time constant.
    """
    if closed_loop_time is None:
        closed_loop_time = max(response.delay, response.time_constant / 2)
    horizon = closed_loop_time + response.delay
    return Tuning(
        response.time_constant / (response.gain * horizon), min(response.time_constant, 4 * horizon), response
    )
