"""The case file's [synthesis] table."""

import math
from typing import Annotated

from pydantic import Field

from hensoc.case.quantities import Difference, Fraction, Name, Power
from hensoc.case.toml_input import TomlTable

USUAL_OVERSHOOT = 20.0  # K; enough for branches of unlike size to mix, and little enough for a design temperature

_Count = Annotated[int, Field(ge=1, strict=True)]


class SynthesisTable(TomlTable):
    """Restrictions on the networks that synthesis may propose."""

    forbidden: list[tuple[Name, Name]] = Field(default_factory=list)
    """Pairs of streams, or of a stream and a utility, that must not exchange heat."""
    required: list[tuple[Name, Name]] = Field(default_factory=list)
    """Pairs that must exchange heat."""
    no_splits: Annotated[bool, Field(strict=True)] = False
    """Split no stream."""
    unsplit: list[Name] = Field(default_factory=list)
    """Streams that must not be split."""
    max_units: _Count | None = None
    """The most exchangers, heaters and coolers together."""
    max_hot_utility: Power | None = None
    """The most heat from all hot utilities together in any period, kW."""
    min_subnetworks: _Count = 1
    """The fewest groups of streams that no exchanger joins."""
    max_overshoot: Difference | None = None
    """How far a branch may pass its stream's target, K: by default 20, and none in a furnace."""
    any_overshoot: Annotated[bool, Field(strict=True)] = False
    """Lift that bound, as published designs do."""
    area_margin: Fraction = 0.0
    """Spare area on every exchanger, as a share of what it needs. Its bypass then has room to shut."""

    def overshoot(self, fired: bool = False) -> float:
        """In K. A furnace's tubes are far hotter than its outlet, so that is where a stream would coke first."""
        if self.any_overshoot:
            return math.inf
        if self.max_overshoot is not None:
            return self.max_overshoot
        return 0.0 if fired else USUAL_OVERSHOOT
