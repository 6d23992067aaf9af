"""What area and fuel cost."""

from typing import Annotated, TypeVar

from pydantic import Field

from hensoc.case.quantities import Hours, Name, NotNegative, Positive
from hensoc.case.toml_input import NUMBER_OR_TEXT, TomlTable, in_unit
from hensoc.numerics.arrays import Floats

GIGAJOULES_PER_KWH = 3.6e-3

_Area = TypeVar("_Area", float, Floats)


class Costs(TomlTable):
    """A unit costs annualization × (fixed + area × A^exponent) a year, with A in m²."""

    fixed: NotNegative = 0.0
    area: NotNegative = 0.0
    exponent: Annotated[float, Field(gt=0, le=2), in_unit(""), NUMBER_OR_TEXT] = 1.0
    annualization: Positive = 1.0

    def capital(self, area: _Area) -> _Area:
        """What one unit of this area costs to build.

        >>> Costs(fixed=1000, area=100, exponent=0.5).capital(16.0)
        1400.0
        """
        return self.fixed + self.area * area**self.exponent

    def annual(self, area: _Area) -> _Area:
        return self.annualization * self.capital(area)


class Economics(TomlTable):
    """The fuel that fired heaters burn, and that recovered heat saves."""

    currency: Name | None = None
    hours: Annotated[Hours, Field(gt=0, le=8784)] = 8400.0
    """Running hours a year."""
    fuel_price: NotNegative | None = None
    """For a GJ of fuel."""
    efficiency: Annotated[float, Field(gt=0, le=1), in_unit(""), NUMBER_OR_TEXT] = 1.0
    """The share of the fuel's heat that the process absorbs."""
    co2: NotNegative | None = None
    """kg for a GJ of fuel."""

    @property
    def fuel_per_kw(self) -> float:
        """GJ a year for each kW that is absorbed."""
        return GIGAJOULES_PER_KWH * self.hours / self.efficiency

    @property
    def price_of_heat(self) -> float | None:
        """A year's fuel for each kW that is absorbed.

        >>> round(Economics(fuel_price=8, efficiency=0.9).price_of_heat, 1)
        268.8
        """
        return None if self.fuel_price is None else self.fuel_price * self.fuel_per_kw

    @property
    def assumption(self) -> str:
        """In words, for a report."""
        price = "" if self.fuel_price is None else f" at {self.fuel_price:g} {self.currency or ''}".rstrip() + " a GJ"
        co2 = "" if self.co2 is None else f", and gives {self.co2:g} kg of CO2 a GJ"
        return f"Fuel{price} is burnt at an efficiency of {self.efficiency:.0%} for {self.hours:,.0f} h a year{co2}."

    @property
    def co2_per_kw(self) -> float | None:
        """Tonnes a year for each kW that is absorbed."""
        return None if self.co2 is None else self.co2 * self.fuel_per_kw / 1000
