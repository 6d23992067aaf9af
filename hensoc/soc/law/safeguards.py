"""What a model stores about its plant besides the law: which readings it can give, and how they answer a move."""

from dataclasses import dataclass

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.soc.law.polynomial import Polynomial

FIRST_MOVE = 1 / 16
"""Of a handle's largest step. Four doublings lead to whole steps."""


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


@dataclass(frozen=True, eq=False)
class Response:
    """How the settled readings change with the handles."""

    slopes: Polynomial
    """From the positions to [sensor × handle]."""
    spread: Floats
    """[sensor, handle]: the standard deviation of the true slopes about those."""

    def to(self, start: Floats, move: Floats) -> tuple[Floats, Floats]:
        """Each sensor's expected change, and its standard deviation."""
        slopes = self.slopes((start + 0.5 * move)[None]).reshape(self.spread.shape)
        return slopes.dot(move), self.spread.dot(np.abs(move))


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
