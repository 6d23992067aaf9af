"""Approximations of the log-mean temperature difference that have no 0/0 at equal ends.

They use arithmetic alone, so they take numbers, arrays and Pyomo expressions. Differences are in K.
"""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from hensoc.flowsheet.physics import log_mean
from hensoc.numerics.arrays import Floats


def arithmetic_mean(first: Any, second: Any) -> Any:
    """(a + b)/2. Too high, so areas come out too small: by 4 % when one end is twice the other."""
    return (first + second) / 2


def underwood_mean(first: Any, second: Any) -> Any:
    """((∛a + ∛b)/2)³ (Underwood 1933). Slightly too high, and the closest of the four."""
    return ((first ** (1 / 3) + second ** (1 / 3)) / 2) ** 3


def chen_mean(first: Any, second: Any) -> Any:
    """∛(a b (a + b)/2) (Chen 1987). Too low, so areas are safe, and zero when an end is zero."""
    return (first * second * (first + second) / 2) ** (1 / 3)


def paterson_mean(first: Any, second: Any) -> Any:
    """⅔ √(a b) + (a + b)/6 (Paterson 1984). Slightly too high."""
    return 2 / 3 * (first * second) ** 0.5 + (first + second) / 6


APPROXIMATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "arithmetic": arithmetic_mean,
    "Underwood": underwood_mean,
    "Chen": chen_mean,
    "Paterson": paterson_mean,
}


def relative_error(name: str, ratio: ArrayLike) -> Floats:
    """How far an approximation lies above the log mean when one end difference is `ratio` times the other.

    >>> round(float(relative_error("arithmetic", 2.0)), 4)
    0.0397
    """
    return APPROXIMATIONS[name](1.0, ratio) / log_mean(1.0, ratio) - 1
