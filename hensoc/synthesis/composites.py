"""One period's streams as straight temperature ranges, for the methods that reason from composite curves."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hensoc.flowsheet.physics import log_mean
from hensoc.numerics.arrays import Flags, Floats
from hensoc.synthesis.problem import SynthesisProblem

_GLIDE = 1e-6  # K; gives a stream that boils or condenses a finite capacity rate


@dataclass(frozen=True)
class Ranges:
    """Arrays by process stream. `rate` is the capacity rate."""

    hot: Flags
    low: Floats
    high: Floats
    rate: Floats

    @classmethod
    def of(cls, problem: SynthesisProblem, period: int) -> Self:
        hot = np.array(problem.is_hot[: problem.streams])
        low, high = np.sort([problem.supply[period], problem.target[period]], axis=0)[:, : problem.streams]
        missing = np.maximum(_GLIDE - (high - low), 0)
        low, high = low - missing * ~hot, high + missing * hot
        return cls(hot, low, high, problem.load[period, : problem.streams] / (high - low))

    def shifted(self, problem: SynthesisProblem, wider: float) -> Self:
        """Hot ranges lowered and cold ones raised so that they may touch, at an approach `wider` than the least."""
        shift = (np.diag(problem.approach)[: problem.streams] + wider) / 2 * np.where(self.hot, -1, 1)
        return replace(self, low=self.low + shift, high=self.high + shift)

    @property
    def load(self) -> Floats:
        return self.rate * (self.high - self.low)

    def heat_below(self, temperatures: Floats) -> Floats:
        """[temperature, stream], kW."""
        return self.rate * np.clip(temperatures[:, None] - self.low, 0, self.high - self.low)

    def pinch(self) -> tuple[float, float, float]:
        """For shifted ranges: the pinch temperature, and the least hot and cold utility."""
        corners = np.concatenate([self.low, self.high])
        surplus_below = self.heat_below(corners) @ np.where(self.hot, 1.0, -1.0)
        cooling = float(surplus_below.max())
        return float(corners[surplus_below.argmax()]), cooling - float(surplus_below[corners.argmax()]), cooling


def average_mean_differences(problem: SynthesisProblem, period: int, wider: float) -> Floats:
    """[hot, cold]: the composite curves' log mean difference, averaged over the heat that the two streams share there.

    The curves stand `wider` further apart than the least approach. Streams that never meet get that approach.
    """
    ranges, count = Ranges.of(problem, period), problem.streams
    _, _, cooling = ranges.shifted(problem, wider).pinch()
    means = problem.approach.copy()
    corners = np.unique([ranges.low, ranges.high])
    below = ranges.heat_below(corners)
    hot_heat, cold_heat = below @ ranges.hot, cooling + below @ ~ranges.hot
    edges = np.unique(np.clip([hot_heat, cold_heat], cooling, max(cooling, hot_heat[-1])))
    # Just inside each interval, since a curve jumps where no stream covers a range of temperature.
    ends = edges[:-1] + np.array([[1e-6], [1 - 1e-6]]) * np.diff(edges)
    hot_ends, cold_ends = np.interp(ends, hot_heat, corners), np.interp(ends, cold_heat, corners)
    given, taken = (ranges.heat_below(t[1]) - ranges.heat_below(t[0]) for t in (hot_ends, cold_ends))
    shared = (given * ranges.hot)[:, :, None] * (taken * ~ranges.hot)[:, None, :] / np.diff(edges)[:, None, None]
    weighted = np.tensordot(log_mean(*np.maximum(hot_ends - cold_ends, 0)), shared, axes=1)
    means[:count, :count] = weighted / np.maximum(shared.sum(axis=0), 1e-300)
    # A heater or cooler is taken to serve the last quarter of its stream.
    supply, target = problem.supply[period], problem.target[period]
    for stream in range(count):
        for utility in problem.utilities_for(stream):
            gaps = supply[utility] - target[stream], target[utility] - (supply[stream] + 3 * target[stream]) / 4
            sign = 1 if problem.is_hot[utility] else -1
            means[problem.pair(stream, utility)] = log_mean(*np.maximum(sign * np.array(gaps), 0))
    return np.maximum(means, problem.approach)
