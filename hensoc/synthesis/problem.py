"""A synthesis problem on plain arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hensoc.flowsheet.costs import CostLaw, Costs, Service, service_of
from hensoc.flowsheet.utilities import Utility
from hensoc.numerics.arrays import Floats

Pair = tuple[int, int]

_LEAST_APPROACH = 0.01  # K; an approach of zero would need an infinite area
_REQUIRED_SHARE = 0.05  # of what one unit could transfer; less would obey the rule in name only
_ENDLESS = 1e30  # kW; stands for no limit, where infinity would give NaN
_BY_PERIOD = ("supply", "target", "load", "h")


@dataclass(frozen=True)
class Rules:
    """What the user asks of the structure. Pairs are (hot, cold) stream numbers."""

    forbidden: frozenset[Pair] = frozenset()
    required: frozenset[Pair] = frozenset()
    unsplit: frozenset[int] = frozenset()
    max_units: int | None = None
    max_hot_utility: float | None = None
    min_subnetworks: int = 1
    overshoot: float = math.inf
    fired_overshoot: float = math.inf


@dataclass(frozen=True)
class Curve:
    """A stream whose temperature is not linear in the heat that it has exchanged: its corners in each period.

    Its exchangers are rated between its corners if it is `zoned`, and else from their ends.
    """

    heat: list[Floats]
    temperature: list[Floats]
    zoned: bool


@dataclass(frozen=True)
class SynthesisProblem:
    """Process streams are numbered from 0 to `streams` - 1, and utilities follow. Tables are [period, stream].

    A utility that may be raised is there twice under one name: as a hot one and as a cold one.
    """

    names: tuple[str, ...]
    streams: int
    is_hot: tuple[bool, ...]
    periods: tuple[str, ...]
    weights: Floats  # each period's share of the year
    supply: Floats
    target: Floats
    load: Floats  # kW; 0 for a utility, and only for a utility
    h: Floats
    contribution: Floats  # [stream]; two contributions add up to a match's least approach
    utilities: dict[int, Utility]
    costs: Costs
    soft: frozenset[int] = frozenset()
    stated_limits: dict[int, float] = field(default_factory=dict)  # °C; how far a stream may go, where it says so
    rules: Rules = field(default_factory=Rules)
    curves: dict[int, Curve] = field(default_factory=dict)

    @cached_property
    def price(self) -> Floats:
        """[stream], per kW and year: 0 for a process stream, and for flue gas that with the coldest stack."""
        return self._of_utilities(lambda utility: utility.price_of_heat)

    @cached_property
    def give(self) -> Floats:
        """[stream]: how far a utility's return may slide toward its supply, K."""
        return self._of_utilities(lambda utility: utility.span - utility.least_change)

    @cached_property
    def most_heat(self) -> Floats:
        """A stream's load, or a utility's largest duty, kW."""
        return self.load + self._of_utilities(lambda utility: utility.most_duty)

    def branch_limit(self, fired: bool = False) -> Floats:
        """How hot a branch of a cold stream may get, or how cold one of a hot stream, °C. Infinite without a bound."""
        overshoot = np.full(len(self.names), self.rules.fired_overshoot if fired else self.rules.overshoot)
        overshoot[list(self.soft)] = 0.0
        limit = self.target + np.where(self.is_hot, -overshoot, overshoot)
        limit[:, list(self.stated_limits)] = list(self.stated_limits.values())
        return limit

    def furthest(self, fired: bool = False) -> Floats:
        """The heat that would take a whole stream to its branch limit, kW."""
        limits = self.branch_limit(fired)
        span = np.abs(limits - self.supply)
        heat = np.divide(span, self.slope, out=np.full_like(span, np.inf), where=self.slope > 0)
        for stream, curve in self.curves.items():
            sign = -1 if self.is_hot[stream] else 1
            for period in np.flatnonzero(np.isfinite(heat[:, stream])):
                limit, along = limits[period, stream], curve.temperature[period]
                heat[period, stream] = np.interp(sign * limit, sign * along, curve.heat[period], right=np.inf)
        return np.clip(heat, self.load, _ENDLESS)

    @cached_property
    def slope(self) -> Floats:
        """K per kW: the inverse capacity rate. It is 0 for a utility and for a stream that boils or condenses."""
        span = np.abs(self.supply - self.target)
        return np.divide(span, self.load, out=np.zeros_like(span), where=self.load > 0)

    @cached_property
    def outlet(self) -> Floats:
        """The outlet temperature of a unit that carries no heat: a utility's target, a process stream's supply."""
        return np.where(np.arange(len(self.names)) < self.streams, self.supply, self.target)

    @cached_property
    def approach(self) -> Floats:
        """[hot, cold]: the least approach, K."""
        return np.maximum(self.contribution[:, None] + self.contribution, _LEAST_APPROACH)

    @cached_property
    def headroom(self) -> Floats:
        """[period, hot, cold]: by how much the smaller end difference of an idle unit exceeds the least approach."""
        hot_end = self.supply[:, :, None] - (self.outlet - self.give)[:, None, :]
        cold_end = (self.outlet + self.give)[:, :, None] - self.supply[:, None, :]
        return np.minimum(hot_end, cold_end) - self.approach

    @cached_property
    def most_duty(self) -> Floats:
        """[period, hot, cold]: what one exchanger could transfer if it had both streams to itself."""
        load = self.most_heat
        steepest = np.maximum(self.slope[:, :, None], self.slope[:, None, :])
        room = np.maximum(self.supply[:, :, None] - self.supply[:, None, :] - self.approach, 0)
        by_temperature = np.divide(room, steepest, out=np.full_like(room, np.inf), where=steepest > 0)
        return np.minimum(np.minimum(load[:, :, None], load[:, None, :]), by_temperature)

    @cached_property
    def least_duty(self) -> Floats:
        """[period, hot, cold]: what keeps a required match from being a token."""
        least = np.zeros_like(self.headroom)
        for hot, cold in self.rules.required:
            least[:, hot, cold] = _REQUIRED_SHARE * self.most_duty[:, hot, cold]
        return least

    @cached_property
    def partners(self) -> tuple[tuple[int, ...], ...]:
        """For each stream or utility, those that it may exchange heat with."""
        hot = np.array(self.is_hot)
        allowed = (self.headroom > -1e-9).all(axis=0) & hot[:, None] & ~hot[None, :]
        allowed[self.streams :, self.streams :] = False
        spent = (self.most_heat == 0).all(axis=0)
        allowed[spent] = allowed[:, spent] = False
        for stream in self.soft:  # it needs no utility, but may raise one that earns
            allowed[stream, self.streams :] &= self.price[self.streams :] < 0
            allowed[self.streams :, stream] &= self.price[self.streams :] < 0
        for pair in self.rules.forbidden:
            allowed[pair] = False
        return tuple(tuple(np.flatnonzero(row).tolist()) for row in allowed | allowed.T)

    def utilities_for(self, stream: int) -> list[int]:
        """The utilities that can serve a stream, from the mildest to the one that reaches furthest."""
        utilities = [other for other in self.partners[stream] if other >= self.streams]
        return sorted(utilities, key=lambda other: self.supply[0, other], reverse=self.is_hot[stream])

    def reaches(self, other: int, stream: int) -> bool:
        """Whether `other` is hot or cold enough for the stream's target in every period."""
        gap = (self.target[:, stream] - self.supply[:, other]) * (1 if self.is_hot[stream] else -1)
        return bool((gap >= self.approach[stream, other] - 1e-9).all())

    def pair(self, one: int, other: int) -> Pair:
        """The two as (hot, cold)."""
        return (one, other) if self.is_hot[one] else (other, one)

    def service(self, hot: int, cold: int) -> Service:
        return service_of(self.utilities.get(max(hot, cold)))

    def law(self, stream: int) -> CostLaw:
        """Of a utility's units, or for a process stream of exchangers."""
        return self.costs.law(self.service(stream, stream))

    @cached_property
    def fixed_cost(self) -> float:
        """Of an exchanger, for a year."""
        return self.costs.annual(0.0)

    @property
    def area_cost(self) -> float:
        """The factor in an exchanger's law, for a year."""
        return self.costs.annualization * self.costs.area

    def with_any_overshoot(self) -> Self:
        return replace(self, rules=replace(self.rules, overshoot=math.inf, fired_overshoot=math.inf))

    def with_fixed_returns(self) -> Self:
        """For the methods that know no sliding return. Each is put where it suits every stream that it may serve."""
        utilities, target = dict(self.utilities), self.target.copy()
        for index, utility in self.utilities.items():
            served, fired = list(self.partners[index]), utility.ambient is not None
            if utility.slides and served:
                # A furnace may stand anywhere on its stream, and a cooler can at worst take the stream as it comes.
                facing = (self.target if fired else self.supply)[:, served]
                outlets = utility.outlet(facing, self.approach[index, served])
                target[:, index] = end = float(outlets.flat[np.abs(outlets - utility.supply).argmin()])
                fixed = {"target": end, "return_limit": False, "ambient": None, "price": utility.cost(1.0, end)}
                utilities[index] = utility.model_copy(update=fixed)
        return replace(self, utilities=utilities, target=target)

    def only(self, period: int) -> Self:
        """The problem as if this period lasted all year, with every stream straight."""
        tables: dict[str, Any] = {name: getattr(self, name)[[period]] for name in _BY_PERIOD}
        return replace(self, periods=(self.periods[period],), weights=np.ones(1), curves={}, **tables)

    def as_json(self) -> dict[str, Any]:
        """Plain data, once arrays and sets are written as lists."""
        return {f.name: getattr(self, f.name) for f in fields(self)} | {
            "rules": vars(self.rules),
            "curves": [[stream, *vars(curve).values()] for stream, curve in self.curves.items()],
            "utilities": [utility.model_dump() for utility in self.utilities.values()],
            "costs": self.costs.model_dump(),
            "stated_limits": list(self.stated_limits.items()),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        rules = data["rules"] | {"unsplit": frozenset(data["rules"]["unsplit"])}
        rules |= {name: frozenset(map(tuple, rules[name])) for name in ("forbidden", "required")}
        data = data | {name: np.array(data[name], float) for name in (*_BY_PERIOD, "weights", "contribution")}
        data |= {name: tuple(data[name]) for name in ("names", "is_hot", "periods")}
        data.update(
            rules=Rules(**rules),
            curves={
                stream: Curve([*map(np.array, heat)], [*map(np.array, temperature)], zoned)
                for stream, heat, temperature, zoned in data["curves"]
            },
            utilities=dict(enumerate(map(Utility.model_validate, data["utilities"]), data["streams"])),
            costs=Costs.model_validate(data["costs"]),
            soft=frozenset(data["soft"]),
            stated_limits=dict(data["stated_limits"]),
        )
        return cls(**data)

    def _of_utilities(self, read: Callable[[Utility], float]) -> Floats:
        return np.array([0.0] * self.streams + [read(utility) for utility in self.utilities.values()])
