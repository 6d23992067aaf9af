"""What area and fuel cost."""

from typing import Annotated, Literal, Self, TypeVar

from pydantic import Field, model_validator

from hensoc.case.quantities import Hours, Name, NotNegative, Positive
from hensoc.case.toml_input import NUMBER_OR_TEXT, TomlTable, in_unit
from hensoc.errors import InputError
from hensoc.flowsheet.shells import ShellRules
from hensoc.flowsheet.utilities import Utility
from hensoc.numerics.arrays import Floats

GIGAJOULES_PER_KWH = 3.6e-3
HOURS_IN_A_LEAP_YEAR = 8784
USUAL_HOURS = 8400.0  # a year, less two weeks of shutdown

_Area = TypeVar("_Area", float, Floats)

Service = Literal["exchanger", "heater", "cooler", "furnace"]


def service_of(utility: Utility | None) -> Service:
    """The kind of unit that uses this utility, or none."""
    if utility is None:
        return "exchanger"
    return "cooler" if utility.kind == "cold" else "heater" if utility.ambient is None else "furnace"


class CostLaw(TomlTable):
    """A unit costs fixed + area × A^exponent to build, with A in m²."""

    fixed: NotNegative = 0.0
    """For each unit, or each shell."""
    area: NotNegative = 0.0
    """The factor on the area's power."""
    exponent: Annotated[float, Field(gt=0, le=2), in_unit(""), NUMBER_OR_TEXT] = 1.0
    """The power of the size."""

    @property
    def by_duty(self) -> bool:
        """Whether its size is the duty in kW, and not the area."""
        return False

    @property
    def factor(self) -> float:
        return self.area

    def capital(self, size: _Area, shells: _Area | int = 1) -> _Area:
        """What one unit of this size costs to build, in so many equal shells.

        >>> CostLaw(fixed=1000, area=100, exponent=0.5).capital(16.0)
        1400.0
        """
        return shells * (self.fixed + self.factor * (size / shells) ** self.exponent)

    def marginal(self, size: _Area) -> _Area:
        """The slope of `capital`, for one shell."""
        return self.factor * self.exponent * size ** (self.exponent - 1)


class UtilityUnitCosts(CostLaw):
    """The law of one kind of unit: fixed + area × A^exponent, or fixed + duty × Q^exponent with Q in kW."""

    duty: NotNegative = 0.0
    """The factor on the power of its largest duty, in place of area."""

    @property
    def by_duty(self) -> bool:
        return self.duty > 0

    @property
    def factor(self) -> float:
        return self.duty or self.area

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.area and self.duty:
            raise InputError("give area or duty, not both")
        return self


class Costs(CostLaw):
    """A unit costs annualization × (fixed + area × A^exponent) a year, with A in m²."""

    annualization: Positive = 1.0
    """The share of the capital that is charged a year."""
    heaters: UtilityUnitCosts | None = None
    """The heaters' own law, for synthesis. By default they cost what exchangers do."""
    coolers: UtilityUnitCosts | None = None
    """The coolers' own law, for synthesis."""
    furnaces: UtilityUnitCosts | None = None
    """The law of heaters on flue gas, for synthesis. By default that of heaters."""
    shells: ShellRules | None = None
    """With this table, synthesis builds and costs shell-and-tube units, and not pure counter flow."""

    def law(self, service: Service) -> CostLaw:
        own = {"heater": self.heaters, "cooler": self.coolers, "furnace": self.furnaces or self.heaters}
        return own.get(service) or self

    def has_shells(self, service: Service) -> bool:
        return self.shells is not None and service != "furnace" and not self.law(service).by_duty

    def annual(self, area: _Area) -> _Area:
        """Of an exchanger in one shell."""
        return self.annualization * self.capital(area)

    def annual_for(self, service: Service, area: float, duty: float, shells: int = 1) -> float:
        """Of any unit, from its area and its largest duty."""
        law = self.law(service)
        return self.annualization * law.capital(duty if law.by_duty else area, shells)


class Economics(TomlTable):
    """The fuel that fired heaters burn, and that recovered heat saves."""

    currency: Name | None = None
    hours: Annotated[Hours, Field(gt=0, le=HOURS_IN_A_LEAP_YEAR)] = USUAL_HOURS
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
