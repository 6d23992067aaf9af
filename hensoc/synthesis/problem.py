"""A synthesis problem on plain arrays."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hensoc.numerics.arrays import Floats

Pair = tuple[int, int]

_LEAST_APPROACH = 0.01  # K; an approach of zero would need an infinite area
_REQUIRED_SHARE = 0.05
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


@dataclass(frozen=True)
class Curve:
    """A stream whose temperature is not linear in the heat that it has exchanged: its corners in each period."""

    heat: list[Floats]
    temperature: list[Floats]


@dataclass(frozen=True)
class SynthesisProblem:
    """Process streams are numbered from 0 to `streams` - 1, and utilities follow. Tables are [period, stream]."""

    names: tuple[str, ...]
    streams: int
    is_hot: tuple[bool, ...]
    periods: tuple[str, ...]
    weights: Floats  # each period's share of the year
    supply: Floats
    target: Floats
    load: Floats  # kW; 0 for a utility, and only for a utility
    h: Floats
    price: Floats  # [stream], per kW and year; 0 for a process stream
    contribution: Floats  # [stream]; two contributions add up to a match's least approach
    fixed_cost: float  # a year, as is area_cost
    area_cost: float
    exponent: float
    rules: Rules = field(default_factory=Rules)
    curves: dict[int, Curve] = field(default_factory=dict)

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
        hot_end = self.supply[:, :, None] - self.outlet[:, None, :]
        cold_end = self.outlet[:, :, None] - self.supply[:, None, :]
        return np.minimum(hot_end, cold_end) - self.approach

    @cached_property
    def most_duty(self) -> Floats:
        """[period, hot, cold]: what one exchanger could transfer if it had both streams to itself."""
        load = np.where(self.load > 0, self.load, np.inf)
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

    def capital(self, area: Any) -> Any:
        """The yearly cost of units of these areas."""
        return self.fixed_cost + self.area_cost * area**self.exponent

    def only(self, period: int) -> Self:
        """The problem as if this period lasted all year, with every stream straight."""
        tables: dict[str, Any] = {name: getattr(self, name)[[period]] for name in _BY_PERIOD}
        return replace(self, periods=(self.periods[period],), weights=np.ones(1), curves={}, **tables)

    def as_json(self) -> dict[str, Any]:
        """Plain data, once arrays and sets are written as lists."""
        curves = [[stream, curve.heat, curve.temperature] for stream, curve in self.curves.items()]
        return {f.name: getattr(self, f.name) for f in fields(self)} | {"rules": vars(self.rules), "curves": curves}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        rules = data["rules"] | {"unsplit": frozenset(data["rules"]["unsplit"])}
        rules |= {name: frozenset(map(tuple, rules[name])) for name in ("forbidden", "required")}
        curves = {stream: Curve(*([*map(np.array, rows)] for rows in both)) for stream, *both in data["curves"]}
        data = data | {name: np.array(data[name], float) for name in (*_BY_PERIOD, "weights", "price", "contribution")}
        data |= {name: tuple(data[name]) for name in ("names", "is_hot", "periods")}
        data.update(rules=Rules(**rules), curves=curves)
        return cls(**data)
