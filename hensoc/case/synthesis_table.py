"""The case file's [synthesis] table."""

from typing import Annotated

from pydantic import Field

from hensoc.case.quantities import Difference, Fraction, Name, Power
from hensoc.case.toml_input import TomlTable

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
    max_overshoot: Difference = 20.0
    """How far a branch may pass its stream's target before it is mixed, K. A stream's own limit replaces this."""
    any_overshoot: Annotated[bool, Field(strict=True)] = False
    """Lift that bound, as published designs do."""
    area_margin: Fraction = 0.0
    """Spare area on every exchanger, as a share of what it needs. Its bypass then has room to shut."""
