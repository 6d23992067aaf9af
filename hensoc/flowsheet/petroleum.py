"""Petroleum liquids, from their API gravity."""

_WATER_DENSITY = 999.016  # kg/m³ at 60 °F
_BTU_PER_POUND_DEGREE = 4.1868  # kJ/(kg K)


def specific_gravity(api: float) -> float:
    return 141.5 / (131.5 + api)


def petroleum_density(api: float) -> float:
    """kg/m³ at 15.6 °C. Ten degrees API is water.

    >>> petroleum_density(10)
    999.016
    """
    return _WATER_DENSITY * specific_gravity(api)


def petroleum_specific_heat(celsius: float, api: float, watson_k: float) -> float:
    """c = (0.6811 − 0.308 SG + (0.000815 − 0.000306 SG) T)(0.055 K + 0.35) in Btu/(lb °F) with T in °F, as kJ/(kg K).

    It is linear in the temperature, and holds for the liquid only (Watson and Nelson 1933, read second-hand).

    >>> round(petroleum_specific_heat(100, 33, 11.8), 3)
    2.23
    """
    gravity, fahrenheit = specific_gravity(api), 1.8 * celsius + 32
    midcontinent = 0.6811 - 0.308 * gravity + (0.000815 - 0.000306 * gravity) * fahrenheit
    return _BTU_PER_POUND_DEGREE * midcontinent * (0.055 * watson_k + 0.35)
