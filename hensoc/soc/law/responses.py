"""One move's check: did the readings change as the model predicts? Numpy only."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from hensoc.numerics.arrays import Flags, Floats
from hensoc.soc.law.safeguards import Prediction

RESPONSE_FACTOR = 3.0
"""A sound response may be this many times larger or smaller than predicted: film coefficients follow the flow."""
SPREAD_SIGMAS = 3.0
"""Of the model's own scatter about the predicted response."""
TELLING = 2.0
"""A predicted response is large enough to judge by at this many times the band of noise."""
FAINT = 0.5
"""Of the band: a smaller response cannot carry a reading past it, and may be lost in its rounding."""
ARRIVED = 0.6
"""The share of the predicted response after which the plant need not be waited for."""


class Fault(IntEnum):
    NONE = 0
    MISSING = 1
    CONTRARY = 2
    RECEDING = 3
    """Each reading may be sound, yet the optimum that they show moves away as the handles approach it."""


@dataclass(slots=True, eq=False)
class Check:
    is_telling: bool
    has_arrived: bool
    misfits: Floats
    """By how many bands each sensor is outside its sound response, with the sign."""
    fault: Fault = Fault.NONE


def against_prediction(change: Floats, band: Floats, can_freeze: Flags, prediction: Prediction) -> Check:
    """Arrays are by sensor. `change` is NaN for one that has failed."""
    expected, spread, is_sampled = prediction
    if np.count_nonzero(failed := np.isnan(change)):
        change, expected = np.where(failed, 0.0, change), np.where(failed, 0.0, expected)
    # Far from the samples a temperature may have reached that of the other stream, and hardly respond.
    larger, smaller = expected * RESPONSE_FACTOR, expected * (is_sampled / RESPONSE_FACTOR)
    slack = band + SPREAD_SIGMAS * spread
    allowed = np.minimum(np.maximum(change, np.minimum(larger, smaller) - slack), np.maximum(larger, smaller) + slack)
    misfits, signal = (change - allowed) / band, expected / band
    strongest = max(map(abs, signal.tolist()))
    if strongest < TELLING:
        # A sensor that shows another's response misfits early. But a change that no response could make is an upset.
        is_suspect = strongest > FAINT and 0 < max(map(abs, misfits.tolist())) < RESPONSE_FACTOR * strongest
        return Check(is_suspect, False, misfits, Fault.CONTRARY if is_suspect else Fault.NONE)
    unmoved = can_freeze & (change == 0) & (np.abs(expected) - spread > FAINT * band)
    has_arrived = bool(signal.dot(change / band) >= ARRIVED * signal.dot(signal))
    check = Check(True, has_arrived, np.where(unmoved, -signal, misfits))
    if np.count_nonzero(check.misfits):
        check.fault = Fault.CONTRARY if (np.abs(change) > band)[check.misfits != 0].any() else Fault.MISSING
    return check


def without_prediction(change: Floats, band: Floats, can_freeze: Flags, is_telling: bool) -> Check:
    """All that is known is that some reading should change."""
    watched = can_freeze & ~np.isnan(change)
    is_silent = is_telling and bool(watched.any()) and not change[watched].any()
    has_arrived = bool(np.count_nonzero(np.abs(change) > band))
    return Check(
        is_telling, has_arrived, np.where(watched & is_silent, 1.0, 0.0), Fault.MISSING if is_silent else Fault.NONE
    )
