"""How a deposit grows on an exchanger."""

from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from hensoc import units
from hensoc.case.quantities import Hours
from hensoc.case.toml_input import NUMBER_OR_TEXT, TomlTable, in_unit
from hensoc.errors import InputError
from hensoc.numerics.arrays import Floats

HOURS_A_YEAR = 8760.0


class Fouling(TomlTable):
    """A resistance that grows at a steady rate, or toward a limit. The exchanger's stated size is the clean one."""

    rate: Annotated[float, Field(ge=0), in_unit(units.FOULING_RATE), NUMBER_OR_TEXT] | None = None
    """m² K/kW in a year of 8,760 h."""
    limit: Annotated[float, Field(ge=0), in_unit(units.FOULING_RESISTANCE), NUMBER_OR_TEXT] | None = None
    """The resistance that it approaches, m² K/kW."""
    time: Annotated[Hours, Field(gt=0)] | None = None
    """The time in which it reaches 63 % of that limit, h."""
    since: Hours = 0.0
    """The time since the last cleaning, h."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.rate is None) == (self.limit is None) or (self.limit is None) != (self.time is None):
            raise InputError("give either rate, or limit with time")
        return self

    def resistance(self, hours: ArrayLike) -> Floats:
        """R = rate × t, or limit × (1 − exp(−t/time)), in m² K/kW, this long after a cleaning.

        >>> float(Fouling(rate=0.5).resistance(4380))
        0.25
        """
        age = np.asarray(hours, float)
        if self.limit is None or self.time is None:
            return (self.rate or 0.0) * age / HOURS_A_YEAR
        return -self.limit * np.expm1(-age / self.time)
