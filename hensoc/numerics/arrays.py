"""Array types."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


def flagged(flags: Flags) -> list[int]:
    """The indices of the points that a check has flagged."""
    return np.flatnonzero(flags).tolist()


def matrix_power(symmetric: Floats, power: float) -> Floats:
    """|A| to a power, for one matrix or a stack."""
    values, axes = np.linalg.eigh(symmetric)
    return (axes * np.abs(values)[..., None, :] ** power) @ np.swapaxes(axes, -1, -2)
