"""What is ordinary in a plant, for wherever a case is silent."""

from hensoc import units

TYPICAL_FILMS = {"hot": 0.25, "cold": 0.4}
"""Each film's share of 1/UA in a shell-and-tube exchanger between liquids."""
FILM_SPREAD = {"hot": 0.1, "cold": 0.15}
"""The standard deviation of those shares from one exchanger to the next."""

THERMOMETER_BIAS = 1.0
"""K, as a standard deviation: a thermocouple in a well, some time after its calibration."""
METER_BIAS = 0.03
"""The same as a share of the reading: an orifice meter on a liquid whose density is known roughly."""
HEAT_IMBALANCE = 0.02
"""The same for the share of an exchanger's heat that does not balance, by loss or by error in the specific heats."""


def reads_in_proportion(unit: str) -> bool:
    """Whether a sensor in this unit errs by a share of its reading, and not by a fixed amount."""
    return unit not in (*units.TEMPERATURES, units.DIFFERENCE, units.FRACTION)


def ordinary_bias(unit: str, reading: float) -> float:
    """The standard deviation of a sound sensor's constant error. A handle's position is taken as read."""
    if reads_in_proportion(unit):
        return METER_BIAS * abs(reading)
    return 0.0 if unit == units.FRACTION else THERMOMETER_BIAS
