"""Where a network's units lie against a pinch, and the heat that they take across it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hensoc.flowsheet.media import Isothermal
from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.topology import Passage
from hensoc.targeting.cascade import Pinch
from hensoc.targeting.targets import PeriodTargets, PinchTemperatures, pinch_temperatures

Position = Literal["above", "across", "below"]

_PAST_LATENT = 1e-4  # K; puts latent heat that is exactly at the pinch on the side that the cascade gave it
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
    network, pinch = solution.network, targets.cascade.divisions[0]
    duties = {name: float(solution[f"{name}.duty"][0]) for name, x in network.places.items() if x.unit.has_duty}
    noise = _NOTICEABLE * max(duties.values(), default=0.0)
    heat, positions = {name: duties[name] for name in network.case.heaters}, dict[str, Position]()
    for name, place in network.places.items():
        for way in place.passages.values():
            above, below, starts_above = _gains(solution, way, pinch)
            above_only, below_only = abs(below) <= noise, abs(above) <= noise
            if above_only and below_only:
                above_only, below_only = starts_above, not starts_above
            own: Position = "above" if above_only else "below" if below_only else "across"
            if not place.unit.inner_paths:
                positions[name] = own if positions.get(name, own) == own else "across"
            branches = network.topology.branches.get(name, {}).values()
            heat[name] = heat.get(name, 0.0) - above + sum(_gains(solution, x, pinch)[0] for x in branches)
    crossing = {name: kw for name, kw in heat.items() if abs(kw) > noise}
    return AgainstPinch(pinch_temperatures(targets.segments, pinch.shifted), crossing, positions)


def _gains(solution: Solution, way: Passage, pinch: Pinch) -> tuple[float, float, bool]:
    """The heat that a stream takes in above the pinch and below it, and whether it enters above."""
    case, inlet = solution.network.case, solution.inlet(way)
    stream, outlet = case.streams[way.stream], solution.inlet(Passage(way.stream, way.outlet, way.outlet))
    at = pinch.shifted + case.least_approach(stream) * (1 if stream.side == "hot" else -1)
    at += -_PAST_LATENT if pinch.latent_above else _PAST_LATENT
    if isinstance(inlet.medium, Isothermal):
        cut = -np.inf if inlet.temperature[0] > at else np.inf
    else:
        cut = float(inlet.medium.enthalpy(np.array([at]))[0])
    first, last, flow = float(inlet.enthalpy[0]), float(outlet.enthalpy[0]), float(inlet.flow[0])
    above = flow * (max(last, cut) - max(first, cut)) if cut < np.inf else 0.0
    return above, flow * (last - first) - above, first > cut
