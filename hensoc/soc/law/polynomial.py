"""Polynomials of first or second degree in the sensors' readings."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal

import numpy as np

from hensoc.numerics.arrays import Floats, Indices

_MOST_FORMS = 12


@cache
def pairs(count: int) -> tuple[Indices, ...]:
    """The factors of each quadratic term, in stored order: (0, 0), (0, 1), ... (1, 1), (1, 2), ..."""
    return np.triu_indices(count)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """output = constant + linear·z + quadratic·(pᵢ pⱼ for i ≤ j), with z = (reading − centre)/scale.

    p is z, or z·projection where there are too many sensors to multiply in pairs.
    """

    centre: Floats
    scale: Floats
    constant: Floats
    """[output]"""
    linear: Floats
    """[output, sensor]"""
    quadratic: Floats | None = None
    """[output, pair]"""
    projection: Floats | None = None
    """[sensor, factor]"""
    kind: Literal["polynomial"] = "polynomial"

    def __post_init__(self) -> None:
        sensors, outputs = self.shape
        factors = sensors if self.projection is None else self.projection.shape[-1]
        expected = [
            (self.centre, (sensors,)),
            (self.scale, (sensors,)),
            (self.constant, (outputs,)),
            (self.linear, (outputs, sensors)),
            (self.quadratic, (outputs, factors * (factors + 1) // 2)),
            (self.projection, (sensors, factors)),
        ]
        if any(array is not None and array.shape != shape for array, shape in expected) or np.any(self.scale <= 0):
            raise ValueError("the coefficients do not fit the number of sensors, or a scale is not above zero")

    @property
    def shape(self) -> tuple[int, int]:
        """The number of sensors and of outputs."""
        return self.centre.size, self.constant.size

    @cached_property
    def _pairs(self) -> tuple[Indices, ...]:
        return pairs(self.centre.size if self.projection is None else self.projection.shape[1])

    @cached_property
    def _forms(self) -> Floats | None:
        """[factor, output × factor]: each output's quadratic form. With few outputs that is quicker than all pairs."""
        (first, second), outputs = self._pairs, self.constant.size
        if self.quadratic is None or not first.size or not 0 < outputs <= _MOST_FORMS:
            return None
        forms = np.zeros((first[-1] + 1, outputs, first[-1] + 1))
        forms[first, :, second] = self.quadratic.T
        return forms.reshape(len(forms), -1)

    def outputs(self, rows: slice) -> "Polynomial":
        """The polynomial of only these outputs."""
        quadratic = None if self.quadratic is None else self.quadratic[rows]
        return replace(self, constant=self.constant[rows], linear=self.linear[rows], quadratic=quadratic)

    def __call__(self, readings: Floats) -> Floats:
        """[point, sensor] to [point, output]."""
        scaled = (readings - self.centre) / self.scale
        result = scaled.dot(self.linear.T) + self.constant
        if self.quadratic is None:
            return result
        factors = scaled if self.projection is None else scaled.dot(self.projection)
        if self._forms is not None:
            halves = factors.dot(self._forms).reshape(len(factors), self.constant.size, factors.shape[1])
            return result + np.matmul(halves, factors[:, :, None])[:, :, 0]
        first, second = self._pairs
        return result + self.quadratic.dot(factors.T.take(first, axis=0) * factors.T.take(second, axis=0)).T
