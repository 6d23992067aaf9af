"""The range of disturbances over which a network must operate."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.stats import qmc

from hensoc.connectors.base import Description
from hensoc.flowsheet.periods import distinct_periods, mixture_weights
from hensoc.numerics.arrays import Floats
from hensoc.operability.parametric import Polytope


@dataclass(frozen=True)
class Window:
    """The inputs `origin` + `spans` @ u, where each coordinate of u runs from 0 to 1.

    With disturbances, u fills the unit cube and `axes` names the variables. With periods, u holds the
    weights of all but the `first_period`, which takes the rest. `centre` is the nominal point, or the
    periods' average.
    """

    kind: Literal["disturbances", "periods"]
    axes: tuple[str, ...]
    variables: tuple[str, ...]
    origin: Floats
    spans: Floats
    centre: Floats
    first_period: str = ""

    @property
    def size(self) -> int:
        return len(self.axes)

    @property
    def polytope(self) -> Polytope:
        upper = np.eye(self.size) if self.kind == "disturbances" else np.ones((1, self.size))
        return Polytope(np.vstack([-np.eye(self.size), upper]), np.append(np.zeros(self.size), np.ones(len(upper))))

    @property
    def corner_count(self) -> int:
        return 2**self.size if self.kind == "disturbances" else self.size + 1

    def inputs(self, points: Floats) -> dict[str, Floats]:
        """The variables' values at each row of `points`."""
        return dict(zip(self.variables, (self.origin + points @ self.spans.T).T, strict=True))

    def inputs_at(self, point: Floats) -> dict[str, float]:
        return {name: float(values[0]) for name, values in self.inputs(point[None]).items()}

    def samples(self, count: int, seed: int) -> Floats:
        """Points that cover the window as the disturbances of a design do."""
        mixed = self.kind == "periods"
        cube = qmc.Sobol(self.size + mixed, seed=seed).random_base2(math.ceil(math.log2(count)))[:count]
        return mixture_weights(cube)[:, 1:] if mixed else np.asarray(cube)

    def corners(self, most: int, seed: int) -> Floats:
        """Every period, or every corner of the cube; a random choice of corners if there are more than `most`."""
        if self.kind == "periods":
            return np.vstack([np.zeros(self.size), np.eye(self.size)])
        if self.corner_count > most:
            return np.random.default_rng(seed).integers(0, 2, (most, self.size)).astype(float)
        return ((np.arange(self.corner_count)[:, None] >> np.arange(self.size)) & 1).astype(float)


def window_of(description: Description) -> Window:
    """The case's disturbances, or else the mixtures of its periods. It has no axes if nothing varies."""
    variables = description.variables
    ranges = {name: ends for name, ends in description.disturbances.items() if ends[0] < ends[1]}
    if description.disturbances:
        names = tuple(description.disturbances)
        low, high = np.array([description.disturbances[name] for name in names]).T
        varies = high > low
        nominal = np.array([variables[name].value for name in names], dtype=float)
        centre = np.clip((nominal - low)[varies] / (high - low)[varies], 0, 1)
        return Window("disturbances", tuple(ranges), names, low, np.diag(high - low)[:, varies], centre)

    distinct = distinct_periods(description.periods, variables) or {"": {}}
    first, *others = distinct
    table = np.array([[*values.values()] for values in distinct.values()])
    centre = np.full(len(others), 1 / len(distinct))
    return Window("periods", tuple(others), tuple(distinct[first]), table[0], (table[1:] - table[0]).T, centre, first)
