"""Streams as straight pieces of temperature against heat, and the curves that they add up to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hensoc.numerics.arrays import Flags, Floats, Indices

# Temperatures that agree to this many decimals are one; shifting leaves rounding errors far below it.
_DECIMALS = 7
_SLIVER = 1e-7  # of a segment; less is what a linear programme leaves by rounding


class Segment(NamedTuple):
    """A piece of a stream with one capacity rate. With `low == high` it boils or condenses."""

    stream: str
    hot: bool
    low: float
    high: float
    duty: float
    h: float
    contribution: float
    soft: bool = False


@dataclass(frozen=True)
class Segments:
    """Many segments, one array for each field of `Segment`."""

    stream: NDArray[np.str_]
    hot: Flags
    low: Floats
    high: Floats
    duty: Floats
    h: Floats
    contribution: Floats
    soft: Flags

    @classmethod
    def of(cls, segments: Iterable[Segment]) -> Self:
        columns = list(zip(*segments, strict=True)) or [()] * len(Segment._fields)
        types = (str, bool, float, float, float, float, float, bool)
        return cls(*(np.array(column, dtype=kind) for column, kind in zip(columns, types, strict=True)))

    def __len__(self) -> int:
        return len(self.duty)

    def __add__(self, other: Self) -> Self:
        return type(self)(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def where(self, chosen: Flags) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def stopped(self, heats: Mapping[str, float]) -> Self:
        """With each of these streams ended once it has exchanged so many kW."""
        if not heats:
            return self
        kept = np.ones(len(self))
        for stream, heat in heats.items():
            pieces = np.flatnonzero(self.stream == stream)
            pieces = pieces[np.argsort((self.low + self.high)[pieces] * np.where(self.hot[pieces], -1, 1))]
            duties = self.duty[pieces]
            kept[pieces] = np.clip((heat - duties.cumsum() + duties) / duties, 0, 1)
        lost = (1 - kept) * (self.high - self.low)
        low, high = self.low + lost * self.hot, self.high - lost * ~self.hot
        return replace(self, duty=kept * self.duty, low=low, high=high).where(kept > _SLIVER)

    def shifted(self) -> Self:
        """Hot segments lowered and cold ones raised by their contributions, so that they may just touch."""
        shift = np.where(self.hot, -self.contribution, self.contribution)
        return replace(self, low=self.low + shift, high=self.high + shift, contribution=np.zeros(len(self)))


@dataclass(frozen=True)
class Ladder:
    """The segments' end temperatures, hottest first, each as two nodes: just above it and just below it.

    Even steps between nodes hold latent heat, odd steps are temperature intervals.
    """

    temperature: Floats
    first_node: Indices
    last_node: Indices
    latent: Flags

    @classmethod
    def of(cls, segments: Segments, extra: Iterable[float] = ()) -> Self:
        count = len(segments)
        ends = np.round(np.concatenate([segments.high, segments.low, list(extra)]), _DECIMALS)
        falling, index = np.unique(-ends, return_inverse=True)
        top, bottom = index[:count], index[count : 2 * count]
        latent = top == bottom
        return cls(np.repeat(0.0 - falling, 2), 2 * top + ~latent, 2 * bottom + latent, latent)

    def total_above(self, amounts: Floats) -> Floats:
        """At each node, how much of the segments' amounts lies above it, each spread evenly over its range."""
        nodes = len(self.temperature)
        span = self.temperature[self.first_node] - self.temperature[self.last_node]
        rate = np.divide(amounts, span, out=np.zeros(len(span)), where=~self.latent)
        # A narrow, heavy segment must leave no residue in the running sum once it has ended. So each rate is split
        # into a multiple of one power of two, which sums without rounding, and a remainder too small to matter.
        quantum = np.spacing(4 * np.abs(rate).sum())
        coarse = np.round(rate / quantum) * quantum
        running = sum(
            np.cumsum(np.bincount(self.first_node, part, nodes) - np.bincount(self.last_node, part, nodes))
            for part in (coarse, rate - coarse)
        )
        latent = np.bincount(self.first_node[self.latent], amounts[self.latent], nodes)
        steps = (running * np.append(-np.diff(self.temperature), 0.0) + latent)[:-1]
        return np.concatenate([[0.0], np.cumsum(steps)])


class Curve(NamedTuple):
    """Temperature (°C) against heat flow (kW), as the corners of a line."""

    heat: Floats
    temperature: Floats


def composite_curve(segments: Segments, start: float = 0.0) -> Curve:
    """The segments' joint curve from its cold end, which lies at `start` kW."""
    ladder = Ladder.of(segments)
    above = ladder.total_above(segments.duty)
    return Curve(start + segments.duty.sum() - above[::-1], ladder.temperature[::-1])
