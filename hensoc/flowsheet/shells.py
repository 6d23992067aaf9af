"""How many shells a shell-and-tube unit needs. Each has one shell pass and an even number of tube passes."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from hensoc.case.quantities import Area
from hensoc.case.toml_input import Number, TomlTable
from hensoc.flowsheet.physics import effectiveness, log_mean
from hensoc.numerics.arrays import Floats

MOST_IN_SERIES = 100  # as many as an exchanger's `shells` may be
_NEXT_TO_NOTHING = 1e-9


class Shells(NamedTuple):
    """By unit: shells in series, shells in all, and the area of them all in m²."""

    series: Floats
    total: Floats
    area: Floats


def shell_correction(hot_end: Floats, cold_end: Floats, hot_fall: Floats, series: Floats | int) -> Floats:
    """F in Q = UA F ΔTlm, from the end differences and the hot side's fall in K. 0 where no area is enough.

    Equal shells in series share the transfer units equally, and one shell needs
    NTU = 2/√(1+R²) × artanh(√(1+R²) / (2/ε − 1 − R)). It is `physics.correction_factor` in closed form, for searches.

    >>> shell_correction(np.array(30.0), np.array(30.0), np.array(40.0), np.array([1, 2])).round(4).tolist()
    [0.5349, 0.9209]
    """
    changes = np.maximum(hot_fall, 0.0), np.maximum(hot_fall + cold_end - hot_end, 0.0)
    large = np.maximum(np.maximum(*changes), _NEXT_TO_NOTHING)
    ratio = np.minimum(*changes) / large
    counter = large / log_mean(np.maximum(hot_end, _NEXT_TO_NOTHING), np.maximum(cold_end, _NEXT_TO_NOTHING)) / series
    root = np.sqrt(1 + ratio * ratio)
    with np.errstate(divide="ignore"):
        needed = 2 / root * np.arctanh(np.minimum(root / (2 / effectiveness(counter, ratio) - 1 - ratio), 1.0))
    return np.where(ratio > _NEXT_TO_NOTHING, counter / needed, 1.0)


class ShellRules(TomlTable):
    """Each unit gets the fewest equal shells that obey these, and each shell is costed as a unit."""

    largest: Annotated[Area, Field(gt=0)] | None = None
    """The most area in one shell, m²."""
    least_correction: Annotated[Number, Field(ge=0.5, le=0.99)] = 0.8
    """The lowest correction factor F of the log mean, in any period."""

    def count(self, area: Floats | float, series: Floats | int) -> Floats:
        """Shells in all: as many parallel trains as keep each within the largest."""
        trains = np.ceil(area / series / (self.largest or np.inf) - 1e-7)
        return np.asarray(series * np.maximum(trains, 1))

    def fewest(self, hot_end: Floats, cold_end: Floats, hot_fall: Floats, counter_area: Floats) -> Shells:
        """From arrays [period, unit], where `counter_area` is what pure counter flow needs."""
        series = np.arange(1.0, MOST_IN_SERIES + 1)[:, None]
        correction = np.where(counter_area > 0, shell_correction(hot_end, cold_end, hot_fall, series[:, None]), 1.0)
        area = (counter_area / np.maximum(correction, _NEXT_TO_NOTHING)).max(axis=1)
        count = self.count(area, series)
        allowed = (correction.min(axis=1) >= self.least_correction) | (series == MOST_IN_SERIES)
        best = np.where(allowed, count, np.inf).argmin(axis=0), np.arange(area.shape[1])
        return Shells(best[0] + 1.0, count[best], area[best])
