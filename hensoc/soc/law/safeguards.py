"""What a model stores about its plant besides the law: which readings it can give, and how they answer a move."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.soc.law.polynomial import Polynomial

FIRST_MOVE = 1 / 16
"""Of a handle's largest step. Four doublings lead to whole steps."""
SAMPLED_SIGMAS = 2.5
"""How far from their mean the sampled positions reach, but for one in a hundred."""


@dataclass(frozen=True, eq=False)
class Consistency:
    """How the readings vary together: the model's sensors in order, then the free handles' positions."""

    mean: Floats
    covariance: Floats
    """Positive definite."""
    limit: float
    """The largest squared Mahalanobis distance of any training or validation point."""


@dataclass(frozen=True, eq=False)
class Region:
    """The readings that the simulated plant gave in some range of operation."""

    low: Floats
    high: Floats
    """For each of the model's sensors."""
    consistency: Consistency

    def check(self, sensors: int, handles: int) -> None:
        size, joint = sensors + handles, self.consistency
        shapes = self.low.shape, self.high.shape, joint.mean.shape, joint.covariance.shape
        if shapes != ((sensors,), (sensors,), (size,), (size, size)) or np.any(self.low > self.high):
            raise ValueError("a region needs an ordered range for each sensor, and a row for each sensor and handle")


class Prediction(NamedTuple):
    """Of each sensor's change."""

    expected: Floats
    spread: Floats
    is_sampled: bool


@dataclass(frozen=True, eq=False)
class Response:
    """How the settled readings change with the handles."""

    slopes: Polynomial
    """From the positions to [sensor × handle]. Its centre and scale are the sampled positions' mean and deviation."""
    spread: Floats
    """[sensor, handle]: the standard deviation of the true slopes about those."""

    def slopes_at(self, positions: Floats) -> Floats:
        """[point, sensor, handle]. Beyond the samples they stay as at their edge, or they would change sign."""
        return self.slopes(np.minimum(np.maximum(positions, self.edges[0]), self.edges[1])).reshape(
            -1, *self.spread.shape
        )

    def to(self, start: Floats, move: Floats) -> Prediction:
        """`slopes_at` the middle of one move, times the move. It runs in most live calls, so in few numpy calls."""
        middle, (constant, linear) = start + 0.5 * move, self._unscaled
        inside = np.minimum(np.maximum(middle, self.edges[0]), self.edges[1])
        slopes = (linear.dot(inside) + constant).reshape(self.spread.shape)
        return Prediction(slopes.dot(move), self.spread.dot(np.abs(move)), inside.tolist() == middle.tolist())

    @cached_property
    def _unscaled(self) -> tuple[Floats, Floats]:
        linear = self.slopes.linear / self.slopes.scale
        return self.slopes.constant - linear @ self.slopes.centre, linear

    @cached_property
    def edges(self) -> tuple[Floats, Floats]:
        """Of the sampled positions."""
        reach = SAMPLED_SIGMAS * self.slopes.scale
        return self.slopes.centre - reach, self.slopes.centre + reach


@dataclass(frozen=True, eq=False)
class Coverage:
    """Where one law may move the handles, and what must follow."""

    usual: Consistency
    """Of the best positions alone. From further away, a plant is led to their mean."""
    near: Region
    """With the handles anywhere near those, and with sensors that err more than the case says."""
    possible: Region
    """With the handles anywhere within their bounds, and with wider disturbances."""
    response: Response

    def check(self, sensors: int, handles: int) -> None:
        self.near.check(sensors, handles)
        self.possible.check(sensors, handles)
        shapes = self.usual.mean.shape, self.usual.covariance.shape, self.response.slopes.shape
        expected = (handles,), (handles, handles), (handles, sensors * handles)
        if self.response.slopes.quadratic is not None:
            raise ValueError("the response's slopes must be linear in the positions")
        if shapes != expected or self.response.spread.shape != (sensors, handles):
            raise ValueError("the usual positions or the response do not fit the numbers of sensors and handles")


@dataclass(frozen=True, eq=False)
class Safeguards:
    """`Safeguards()` alone asks for small first moves. A coverage needs a simulator."""

    first_move: float = FIRST_MOVE
    coverage: Coverage | None = None
    """Of the main law and its fallbacks."""

    def check(self, sensors: int, handles: int) -> None:
        if not 0 < self.first_move <= 1:
            raise ValueError("the first move is a share of the largest step, above 0 and at most 1")
        if self.coverage:
            self.coverage.check(sensors, handles)
