"""Where a network's units lie against a pinch, and the heat that they take across it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hensoc.flowsheet.media import Isothermal
from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.stream import Stream
from hensoc.flowsheet.topology import Passage
from hensoc.targeting.cascade import Pinch
from hensoc.targeting.targets import PeriodTargets, PinchTemperatures, pinch_temperatures

Position = Literal["above", "across", "below"]

_PAST_LATENT = 1e-5  # K; puts latent heat that is exactly at the pinch on the side that the cascade gave it
_NOTICEABLE = 1e-4  # of the largest duty


@dataclass(frozen=True)
class AgainstPinch:
    """`heat` has the net kW that each unit, or each split's mixing, takes down across the pinch, where it takes any.

    A heater's heat counts as coming from above, and a cooler's as going below. Together they are the heating above the
    target. A unit's position is "across" unless all its streams stay on one side in it. Splits have none.
    """

    pinch: PinchTemperatures
    heat: dict[str, float]
    positions: dict[str, Position]


def against_pinch(solution: Solution, targets: PeriodTargets) -> AgainstPinch:
    """For one operating point and its hottest pinch, or else the end at which a threshold problem needs no utility."""
    network, pinch, shift = solution.network, targets.cascade.divisions[0], solution.network.case.least_approach
    noise = _NOTICEABLE * max(
        (float(solution[f"{x}.duty"][0]) for x in network.places if network.places[x].unit.has_duty), default=0.0
    )
    positions: dict[str, Position] = {}
    for name, place in network.places.items():
        for way in () if place.unit.inner_paths else place.passages.values():
            above, below, starts_above = _gains(solution, way, pinch, shift)
            above_only, below_only = abs(below) <= noise, abs(above) <= noise
            if above_only and below_only:
                above_only, below_only = starts_above, not starts_above
            own: Position = "above" if above_only else "below" if below_only else "across"
            positions[name] = own if positions.get(name, own) == own else "across"
    crossing = {name: kw for name, kw in heat_across(solution, pinch, shift).items() if abs(kw) > noise}
    return AgainstPinch(pinch_temperatures(targets.segments, pinch.shifted), crossing, positions)


def heat_across(solution: Solution, pinch: Pinch, shift: Callable[[Stream], float]) -> dict[str, float]:
    """As `AgainstPinch.heat`, for every unit and split. `shift` gives a stream's share of the least approach.

    A drum takes nothing across: the targets count what it loses.
    """
    network = solution.network
    heat = {name: float(solution[f"{name}.duty"][0]) for name in network.case.heaters}
    for name, place in network.places.items():
        branches = network.topology.branches.get(name, {}).values()
        for way in place.passages.values() if place.unit.has_duty or branches else ():
            whole, *parts = (_gains(solution, x, pinch, shift)[0] for x in (way, *branches))
            heat[name] = heat.get(name, 0.0) - whole + sum(parts)
    return heat


def _gains(
    solution: Solution, way: Passage, pinch: Pinch, shift: Callable[[Stream], float]
) -> tuple[float, float, bool]:
    """The heat that a stream takes in above the pinch and below it, and whether it enters above."""
    case, inlet = solution.network.case, solution.inlet(way)
    stream, outlet = case.streams[way.stream], solution.inlet(Passage(way.stream, way.outlet, way.outlet))
    at = pinch.shifted + shift(stream) * (1 if stream.side == "hot" else -1)
    if isinstance(inlet.medium, Isothermal) or len(inlet.medium.bends):
        at += -_PAST_LATENT if pinch.latent_above else _PAST_LATENT
    if isinstance(inlet.medium, Isothermal):
        cut = -np.inf if inlet.temperature[0] > at else np.inf
    else:
        cut = float(inlet.medium.enthalpy(np.array([at]))[0])
    first, last, flow = float(inlet.enthalpy[0]), float(outlet.enthalpy[0]), float(inlet.flow[0])
    above = flow * (max(last, cut) - max(first, cut)) if cut < np.inf else 0.0
    return above, flow * (last - first) - above, first > cut
