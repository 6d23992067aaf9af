"""The problem table (Linnhoff and Flower 1978): least utilities and every pinch."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hensoc.numerics.arrays import Flags, Floats
from hensoc.targeting.segments import Curve, Ladder, Segments

# A heat flow under this share of all duties is rounding error.
_NEGLIGIBLE = 1e-10


class Pinch(NamedTuple):
    """A shifted temperature across which no heat flows, and the side on which latent heat exactly there belongs."""

    shifted: float
    latent_above: bool


class Interval(NamedTuple):
    """A row of the problem table, in shifted temperatures. `high == low` for latent heat."""

    high: float
    low: float
    surplus: float
    heat_in: float
    heat_out: float


@dataclass(frozen=True)
class Cascade:
    """The heat that flows down past each node of the ladder when the least hot utility enters at the top."""

    ladder: Ladder
    flow: Floats
    recovery: float

    @property
    def hot_utility(self) -> float:
        return float(self.flow[0])

    @property
    def cold_utility(self) -> float:
        return float(self.flow[-1])

    @property
    def grand_composite(self) -> Curve:
        return Curve(self.flow, self.ladder.temperature)

    @property
    def pinches(self) -> list[Pinch]:
        """Every pinch, hottest first. The end of the cascade at which a threshold problem needs no utility is none."""
        inside = np.zeros(len(self.flow), dtype=bool)
        inside[self.ladder.first_node.min() + 1 : self.ladder.last_node.max()] = True
        return self._dry(inside)

    @property
    def divisions(self) -> list[Pinch]:
        """Where heat must not cross: the pinches, or else the end of a threshold problem."""
        return self.pinches or self._dry(np.ones(len(self.flow), dtype=bool))

    @property
    def intervals(self) -> list[Interval]:
        temperature, flow = self.ladder.temperature.tolist(), self.flow.tolist()
        latent = set(self.ladder.first_node[self.ladder.latent].tolist())
        return [
            Interval(temperature[step], temperature[step + 1], flow[step + 1] - flow[step], flow[step], flow[step + 1])
            for step in range(len(flow) - 1)
            if step % 2 or step in latent
        ]

    def _dry(self, among: Flags) -> list[Pinch]:
        nodes = np.flatnonzero(among & (self.flow == 0)).tolist()
        sides = {float(self.ladder.temperature[node]): bool(node % 2) for node in nodes}
        return [Pinch(shifted, latent_above) for shifted, latent_above in sides.items()]


def heat_cascade(segments: Segments, negligible: float = _NEGLIGIBLE) -> Cascade:
    """Cascade each shifted interval's surplus downwards, and add the least heat that keeps every flow positive.

    >>> from hensoc.targeting.segments import Segment
    >>> hot, cold = Segment("H", True, 40, 100, 60, 1, 5), Segment("C", False, 60, 110, 100, 1, 5)
    >>> cascade = heat_cascade(Segments.of([hot, cold]))
    >>> cascade.hot_utility, cascade.cold_utility, cascade.pinches[0].shifted
    (70.0, 30.0, 65.0)
    """
    ladder = Ladder.of(segments.shifted())
    surplus = ladder.total_above(np.where(segments.hot, segments.duty, -segments.duty))
    flow = surplus - surplus.min()
    noise = negligible * segments.duty.sum()
    flow[flow <= noise] = 0.0
    recovery = float(segments.duty[segments.hot].sum() - flow[-1])
    return Cascade(ladder, flow, recovery if recovery > noise else 0.0)
