"""Steam, flue gas, cooling water and the like."""

import math
import re
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from hensoc.case.quantities import CapacityRate, Difference, FilmCoefficient, Kind, Power, Temperature
from hensoc.case.toml_input import Number, TomlTable
from hensoc.errors import InputError
from hensoc.numerics.arrays import Floats

LEAST_CHANGE = 1.0
"""K. A utility whose return follows the process changes by at least this, so that its flow stays finite."""

_Heat = TypeVar("_Heat", float, Floats)

_KWH_IN = {"kwh": 1.0, "mwh": 1e3, "mj": 1 / 3.6, "gj": 1e3 / 3.6, "mmbtu": 293.07107, "gcal": 1163.0}
_PER_ENERGY = re.compile(rf"(?:[$€£¥₹]|us\$|[a-z]{{3}})?(?:/|per)({'|'.join(_KWH_IN)})")
_PRICE = re.compile(r"[$€£¥₹]?\s*([-+]?\d+(?:\.\d+)?)(.{1,20})")


def yearly_price_factor(unit: str, hours: float) -> float | None:
    """What turns a price for energy into one per kW and year. None if the unit is no such price.

    >>> yearly_price_factor("€/MWh", 8000), round(yearly_price_factor("per GJ", 8000), 1)
    (8.0, 28.8)
    """
    match = _PER_ENERGY.fullmatch("".join(unit.lower().split()))
    return hours / _KWH_IN[match[1]] if match else None


def with_yearly_price(utility: Any, hours: float) -> Any:
    """A utility's keys, with a price such as "30 /MWh" or "$8/GJ" turned into one per kW and year."""
    price = utility.get("price") if isinstance(utility, dict) else None
    match = _PRICE.fullmatch(price.strip()) if isinstance(price, str) else None
    factor = match and yearly_price_factor(match[2], hours)
    return utility | {"price": float(match[1]) * factor} if match and factor else utility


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
    """Per kW and year. Text such as "30 /MWh" or "8 /GJ" is converted at the running hours of [economics]."""
    dt_contribution: Difference | None = None
    """This utility's share of the least approach, K. By default half of dtmin."""
    ambient: Temperature | None = None
    """Marks flue gas, °C: supply is then the flame, target the lowest stack temperature, and the price is for fuel."""
    return_limit: Annotated[bool, Field(strict=True)] | None = None
    """Whether the target is only the furthest that it may go: more then flows wherever the process asks for that.

    By default true for a cold utility that is not sold, and false for a hot one. A stack always follows the process.
    """
    max_duty: Power | None = None
    """The most heat that all its heaters or coolers together may have, kW."""
    max_mcp: CapacityRate | None = None
    """Its largest flow, as a capacity rate, kW/K."""
    raised: Annotated[bool, Field(strict=True)] = False
    """Marks a steam main or hot water loop that the process may also feed. Heat that is put in earns its price."""

    @property
    def span(self) -> float:
        return abs(self.supply - self.target)

    @property
    def slides(self) -> bool:
        """Whether its return temperature follows the process."""
        if self.ambient is not None:
            return True
        by_default = self.kind == "cold" and self.price >= 0
        return self.span > 0 and (by_default if self.return_limit is None else self.return_limit)

    @property
    def most_duty(self) -> float:
        """The most heat that it has when it goes all the way to its target, kW."""
        by_flow = math.inf if self.max_mcp is None else self.max_mcp * self.span
        return by_flow if self.max_duty is None else min(by_flow, self.max_duty)

    @property
    def least_change(self) -> float:
        """The fewest K between its supply and its return."""
        return min(LEAST_CHANGE, self.span) if self.slides else self.span

    def outlet(self, facing: float | Floats, approach: float | Floats, passed: float | Floats = 1.0) -> Floats:
        """The furthest return, °C, that keeps the approach where it has passed this share of a unit's duty.

        The stream is at `facing` there. By default that is the stream's inlet, in counter flow.

        >>> water = Utility(kind="cold", supply=20, target=40)
        >>> water.outlet(np.array([90, 38]), 10).tolist()
        [40.0, 28.0]
        """
        sign = 1 if self.kind == "hot" else -1
        room = (sign * (self.supply - np.asarray(facing)) - approach) / passed
        return np.asarray(self.supply - sign * np.clip(room, self.least_change, self.span))

    def cost(self, duty: _Heat, outlet: _Heat) -> _Heat:
        """For a year."""
        return self.price * duty * (1.0 if self.ambient is None else self.fuel_per_heat(outlet))

    def as_raised(self) -> Self:
        """The cold utility that a cooler sees when it raises this one."""
        ends = {"kind": "cold", "supply": self.target, "target": self.supply, "price": 0.0 - self.price}
        return self.model_copy(
            update=ends | {"raised": False, "return_limit": False, "max_duty": None, "max_mcp": None}
        )

    @property
    def price_of_heat(self) -> float:
        """The least price of a kW that reaches the process: for flue gas, that with the coldest stack."""
        return self.price if self.ambient is None else self.price * self.fuel_per_heat(self.target)

    def fuel_per_heat(self, stack: _Heat) -> _Heat:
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
        if self.ambient is not None and (self.kind == "cold" or self.raised or self.return_limit is False):
            raise InputError("flue gas is a hot utility that cannot be raised, and its stack follows the process")
        if self.raised and self.kind == "cold":
            raise InputError('raised is for kind = "hot". A cold utility that is only sold has a negative price')
        if self.max_mcp is not None and not self.span:
            raise InputError("it stays at one temperature, so give max_duty in place of max_mcp")
        return self
