"""A utility stream heated by waste heat in stages: the sources of one stage lie side by side on its branches."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from hensoc.errors import InputError
from hensoc.flowsheet.physics import log_mean
from hensoc.targeting.problem import checked_dtmin
from hensoc.units import ABSOLUTE_ZERO

Stages = tuple[tuple[int, ...], ...]

OVERSHOOT = 5.0
"""A branch may run this much hotter than the product, in K, to make up for cooler ones without boiling."""


@dataclass(frozen=True)
class NewUtility:
    """Hot water or the like, to be heated from `supply` to `target` °C. Equal temperatures mean raising steam.

    `dtmin` is by default the network's, and `price` is what a kW of it earns in a year.
    """

    supply: float
    target: float
    dtmin: float | None = None
    price: float = 0.0

    def __post_init__(self) -> None:
        checked_dtmin(self.dtmin, "--waste-heat-dtmin")
        if not ABSOLUTE_ZERO < self.supply <= self.target < 1e4:
            raise InputError(f"--waste-heat: a utility cannot be heated from {self.supply:g} to {self.target:g} °C.")
        if not 0 <= self.price < 1e12:
            raise InputError(f"--waste-heat-price must be a number of 0 or more, not {self.price:g}.")

    @property
    def rise(self) -> float:
        return self.target - self.supply


class Source(NamedTuple):
    """A cooler in one period, as (heat given, temperature) at each corner from its inlet on.

    The new exchanger goes before the cooler, which takes what is left.
    """

    corners: tuple[tuple[float, float], ...]

    @property
    def inlet(self) -> float:
        return self.corners[0][1]

    @property
    def duty(self) -> float:
        return self.corners[-1][0]

    def heat_above(self, temperature: float) -> float:
        if temperature > self.inlet:
            return 0.0
        for (first, warmer), (last, colder) in pairwise(self.corners):
            if colder < temperature:
                return first + (last - first) * (warmer - temperature) / (warmer - colder)
        return self.duty


class Branch(NamedTuple):
    """One exchanger at work: its source, duty, share of the product's flow, and the product's temperatures."""

    source: int
    duty: float
    share: float
    inlet: float
    outlet: float

    def ua(self, source: Source) -> float:
        """What it needs in counter flow, summed over the source's straight pieces."""
        heats, temperatures = np.array(source.corners).T
        at = np.append(heats[heats < self.duty], self.duty)
        differences = np.interp(at, heats, temperatures) - np.interp(at, [0, self.duty], [self.outlet, self.inlet])
        return float(np.sum(np.diff(at) / log_mean(differences[:-1], differences[1:])))


def thermodynamic_limit(sources: Sequence[Source], product: NewUtility, dtmin: float) -> float:
    """The most product, in kW, that fits under the sources' composite curve with any number of exchangers."""

    def above(level: float) -> float:
        return sum(source.heat_above(level + dtmin) for source in sources)

    if not product.rise:
        return above(product.supply)
    if max((source.inlet for source in sources if source.duty), default=-np.inf) < product.target + dtmin:
        return 0.0
    # Just above a corner, heat that condenses at it is out of reach.
    corners = (temperature - dtmin + 1e-9 for source in sources for _, temperature in source.corners)
    levels = [product.supply, *(level for level in corners if product.supply < level < product.target)]
    return min(above(level) * product.rise / (product.target - level) for level in levels)


def operate(stages: Stages, sources: Sequence[Source], product: NewUtility, dtmin: float) -> list[Branch]:
    """The exchangers at the largest flow that still reaches the product's temperature.

    A hotter inlet never makes a stage's outlet colder, so each stage does best to take all that it can.
    """
    if not product.rise:
        duties = {i: sources[i].heat_above(product.supply + dtmin) for stage in stages for i in stage}
        total = sum(duties.values())
        return [Branch(i, duty, duty / total, product.supply, product.target) for i, duty in duties.items() if duty]
    hottest_first = tuple(tuple(sorted(stage, key=lambda i: -sources[i].inlet)) for stage in stages)

    def heat(flow: float) -> list[Branch]:
        return _heat(hottest_first, sources, product, dtmin, flow)

    def spare(flow: float) -> float:
        # The small allowance finds the largest flow also when the sources can only just reach the target.
        return sum(branch.duty for branch in heat(flow)) / flow - product.rise + 1e-10

    most = sum(sources[i].duty for stage in stages for i in stage) / product.rise
    if not most or spare(most * 1e-9) < 0:
        return []
    return heat(brentq(spare, most * 1e-9, most * 1.001, xtol=1e-13 * most, rtol=1e-12))


def _heat(stages: Stages, sources: Sequence[Source], product: NewUtility, dtmin: float, flow: float) -> list[Branch]:
    """Pass `flow` kW/K through the stages. In each, the first sources get what they need and the others the rest."""
    branches, inlet = [], product.supply
    for stage in stages:
        left, taken = flow, []
        for i in stage:
            # At each corner, this is how far the product may have been heated.
            rises = [(heat, min(t - dtmin, product.target + OVERSHOOT) - inlet) for heat, t in sources[i].corners]
            if rises[0][1] <= 1e-9:
                continue
            rises = [(heat, rise) for heat, rise in rises if rise > 0]
            duty = min(sources[i].heat_above(inlet + dtmin), *(heat + left * rise for heat, rise in rises))
            if duty > 1e-12 * flow and left > 1e-12 * flow:
                taken.append((i, duty, max((duty - heat) / rise for heat, rise in rises)))
                left -= taken[-1][2]
        # Flow that is left over is shared in proportion, which widens every temperature difference.
        for i, duty, least_flow in taken:
            share = least_flow / (flow - left)
            branches.append(Branch(i, duty, share, inlet, inlet + duty / (share * flow)))
        inlet += sum(duty for _, duty, _ in taken) / flow
    return branches
