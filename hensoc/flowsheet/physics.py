"""Effectiveness, transfer units and the log-mean temperature difference. All take numbers or arrays."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from hensoc.case.quantities import Flow
from hensoc.numerics.arrays import Floats
from hensoc.numerics.roots import find_roots

_TINY = 1e-150
_MOST_TRANSFER_UNITS = 1e15


class Arrangement(Protocol):
    """How the two sides of an exchanger flow past each other."""

    @property
    def flow(self) -> Flow: ...

    @property
    def shells(self) -> int: ...


def log_mean(first: ArrayLike, second: ArrayLike) -> Floats:
    """(ΔT₁ − ΔT₂) / ln(ΔT₁/ΔT₂) of two end differences, in K.

    Equal ends give that difference, and an end of zero gives zero. A negative end is a temperature cross, and an error.

    >>> round(float(log_mean(30, 10)), 4)
    18.2048
    """
    small, large = np.minimum(first, second, dtype=float), np.maximum(first, second, dtype=float)
    if np.any(small < 0):
        raise ValueError(f"the temperatures cross: an end difference is {np.nanmin(small):g} K")
    excess = np.maximum((large - small) / np.maximum(small, _TINY), _TINY)
    return small * excess / np.log1p(excess)


def effectiveness(ntu: ArrayLike, ratio: ArrayLike, flow: Flow = "counter", shells: int = 1) -> Floats:
    """ε = Q / (Cmin ΔTin), from NTU = UA/Cmin and the ratio Cmin/Cmax (Shah and Sekulić 2003, table 3.3).

    A ratio of 0 gives 1 − exp(−NTU) in every arrangement. The forms used stay exact as the ratio nears 1.

    >>> float(effectiveness(1.0, 1.0))
    0.5
    """
    ntu, ratio = np.minimum(ntu, _MOST_TRANSFER_UNITS, dtype=float), np.asarray(ratio, float)
    if flow == "counter":
        return _counter(ntu, ratio)
    if flow == "parallel":
        return -np.expm1(-ntu * (1 + ratio)) / (1 + ratio)
    if flow == "cross":
        return _cross(ntu, ratio)
    root = np.sqrt(1 + ratio * ratio)
    tanh = np.tanh(ntu * root / (2 * shells))
    one_shell = 2 * tanh / ((1 + ratio) * tanh + root)
    # Shells in series add up like the counter-current exchangers that would do their jobs.
    return one_shell if shells == 1 else _counter(shells * _counter_units(one_shell, ratio), ratio)


def transfer_units(effect: ArrayLike, ratio: ArrayLike, flow: Flow = "counter", shells: int = 1) -> Floats:
    """The NTU that gives an effectiveness: infinite where no size of this arrangement reaches it.

    >>> float(transfer_units(0.5, 1.0))
    1.0
    """
    wanted, ratios = np.broadcast_arrays(np.asarray(effect, float), np.asarray(ratio, float))
    unreachable = wanted >= effectiveness(np.inf, ratios, flow, shells) * (1 - 1e-14)
    wanted = np.where(unreachable, 0.0, wanted)
    ntu = _counter_units(wanted, ratios)
    if flow == "parallel":
        ntu = -np.log1p(-wanted * (1 + ratios)) / (1 + ratios)
    elif flow == "shell":
        root, one_shell = np.sqrt(1 + ratios * ratios), _counter(ntu / shells, ratios)
        tanh = one_shell * root / (2 - one_shell * (1 + ratios))
        ntu = 2 * shells / root * np.arctanh(np.minimum(tanh, np.nextafter(1, 0)))
    elif flow == "cross":
        least = ntu
        factor = find_roots(
            lambda log: effectiveness(least * np.exp(log), ratios, flow, shells) - wanted,
            np.zeros_like(ntu),
            np.full_like(ntu, 20.0),
            tolerance=1e-15,
        )
        ntu = least * np.exp(factor)
    return np.where(unreachable, np.inf, ntu)


def correction_factor(
    hot_in: float, hot_out: float, cold_in: float, cold_out: float, flow: Flow, shells: int = 1
) -> float:
    """F in Q = UA F ΔTlm. It is 0 where the arrangement cannot reach these temperatures.

    >>> round(correction_factor(100, 60, 30, 70, "shell"), 4)
    0.5349
    """
    small, large = sorted((hot_in - hot_out, cold_out - cold_in))
    if large <= 0:
        return 1.0
    if large >= hot_in - cold_in:
        return 0.0
    effect, ratio = large / (hot_in - cold_in), small / large
    return float(transfer_units(effect, ratio) / transfer_units(effect, ratio, flow, shells))


def conductance(ua: Floats, hot_rate: Floats, cold_rate: Floats, flow: Flow, shells: int) -> Floats:
    """ε Cmin: the duty for each kelvin between the two inlets, kW/K. The rates must be above zero."""
    least = np.minimum(hot_rate, cold_rate)
    return least * effectiveness(ua / least, least / np.maximum(hot_rate, cold_rate), flow, shells)


def _counter(ntu: Floats, ratio: Floats) -> Floats:
    gap = np.maximum(1 - ratio, _TINY)
    reach = -np.expm1(-ntu * gap) / gap
    return reach / (1 + ratio * reach)


def _counter_units(effect: Floats, ratio: Floats) -> Floats:
    gap = np.maximum(1 - ratio, _TINY)
    return np.log1p(effect / np.maximum(1 - effect, _TINY) * gap) / gap


def _cross(ntu: Floats, ratio: Floats) -> Floats:
    """Both sides unmixed. Mason's exact series is E[min(X, Y)]/E[Y] for Poisson X and Y, which has a closed form."""
    from scipy.stats import ncx2, norm

    ratio = np.maximum(ratio, 1e-14)
    x = np.clip(ntu, 1e-14, 1e5)
    exact = ncx2.cdf(2 * x, 2, 2 * ratio * x) + ncx2.cdf(2 * ratio * x, 4, 2 * x) / ratio
    if not np.any(ntu > 1e5):
        return np.minimum(exact * (ntu / x), 1.0)
    # Beyond that size Y − X is normal to within rounding, and the exact sum is slow.
    large = np.maximum(ntu, 1e5)
    mean, spread = large * (ratio - 1), np.sqrt(large * (ratio + 1))
    normal = 1 - (spread * norm.pdf(mean / spread) + mean * norm.cdf(mean / spread)) / (ratio * large)
    return np.minimum(np.where(ntu > 1e5, normal, exact * (ntu / x)), 1.0)
