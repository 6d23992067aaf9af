"""Steam, flue gas, cooling water and the like."""

from typing import Any, Self

from pydantic import model_validator

from hensoc.case.quantities import Difference, FilmCoefficient, Kind, Temperature
from hensoc.case.toml_input import Number, TomlTable
from hensoc.errors import InputError
from hensoc.numerics.arrays import Floats


class Utility(TomlTable):
    """Steam, flue gas, cooling water or the like."""

    kind: Kind
    supply: Temperature
    """°C."""
    target: Temperature
    """Return temperature, °C. By default the supply's."""
    h: FilmCoefficient | None = None
    """Film coefficient, kW/(m² K)."""
    price: Number = 0.0
    """Per kW and year."""
    dt_contribution: Difference | None = None
    """This utility's share of the least approach, K. By default half of dtmin."""
    ambient: Temperature | None = None
    """Marks flue gas, °C: supply is then the flame, target the lowest stack temperature, and the price is for fuel."""

    @property
    def price_of_heat(self) -> float:
        """The least price of a kW that reaches the process: for flue gas, that with the coldest stack."""
        return self.price if self.ambient is None else self.price * float(self.fuel_per_heat(self.target))

    def fuel_per_heat(self, stack: float | Floats) -> float | Floats:
        """(flame − ambient) / (flame − stack), for flue gas of a constant specific heat.

        >>> Utility(kind="hot", supply=1800, target=160, ambient=20).fuel_per_heat(376)
        1.25
        """
        assert self.ambient is not None
        return (self.supply - self.ambient) / (self.supply - stack)

    @model_validator(mode="before")
    @classmethod
    def _default_target(cls, data: Any) -> Any:
        return {"target": data["supply"]} | data if isinstance(data, dict) and "supply" in data else data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.target != self.supply and (self.kind == "hot") != (self.target < self.supply):
            raise InputError(f"a {self.kind} utility cannot go from {self.supply:g} to {self.target:g} °C")
        if self.ambient is not None and not self.ambient <= self.target < self.supply:
            raise InputError("flue gas needs a supply above its target, and a target of at least the ambient")
        return self
