"""The points of a solved batch that no plant could be at."""

from collections.abc import Iterator

import numpy as np

from hensoc.case.quantities import Kind
from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.state import enthalpy, flow, without_trickle
from hensoc.flowsheet.units.base import Place
from hensoc.numerics.arrays import flagged
from hensoc.units import ABSOLUTE_ZERO

_HOTTEST = 1e5  # °C; a result above it comes from heat put into next to no flow


def impossible_points(solution: Solution) -> dict[int, str]:
    """For each such point, the first cause along the flow."""
    places, faults = solution.network.places.values(), dict[int, str]()
    ways = [(place, side) for place in places for side in place.passages if not place.unit.inner_paths]
    ways.sort(key=lambda way: way[0].passages[way[1]].outlet)
    found = [
        *(fault for place in places for fault in place.unit.faults(place, solution).items()),
        *solution.faults.items(),
    ]
    found += [fault for place, side in ways for fault in _temperatures(place, side, solution)]
    if solution.mode.saturate:
        found += [fault for place, side in ways for fault in _beyond_data(place, side, solution)]
        found += _pumparounds(solution)
    for point, cause in found:
        faults.setdefault(point, cause)
    return faults


def _temperatures(place: Place, side: Kind, solution: Solution) -> Iterator[tuple[int, str]]:
    # Unsaturated holders may pass through impossible states on the way to the optimum.
    low, high = (ABSOLUTE_ZERO, _HOTTEST) if solution.mode.saturate else (-np.inf, np.inf)
    way = place.passages[side]
    outlet = solution.temperature(way.outlet)
    if outlet.size and not (outlet.min() > low and outlet.max() < high):
        for point in flagged(~((outlet > low) & (outlet < high))):
            end = "below absolute zero" if outlet[point] <= low else "to no possible temperature"
            yield (
                point,
                f"{place.name} takes {way.stream} {end}{': its duty is too large for the flow' * place.unit.has_duty}.",
            )


def _beyond_data(place: Place, side: Kind, solution: Solution) -> Iterator[tuple[int, str]]:
    """Past its data a real fluid may freeze or decompose, and its table is only a guess."""
    way, state = place.passages[side], solution.state
    medium = solution.network.media[way.stream]
    low, high = medium.known_range
    if np.isinf(low):
        return
    through = place.unit.through(place, side, solution)
    flowing = without_trickle(state[flow(way.inlet)] * through) > 0
    inlet, outlet = state[enthalpy(way.inlet)], state[enthalpy(way.outlet)]
    for reached in map(medium.temperature, (inlet, inlet + (outlet - inlet) / through)):
        for point in flagged(flowing & ((reached < low) | (reached > high))):
            yield point, f"{way.stream} is at {reached[point]:.4g} °C in {place.name}, and {medium.coverage}."


def _pumparounds(solution: Solution) -> Iterator[tuple[int, str]]:
    for name, stream in solution.network.case.streams.items():
        if stream.removes is not None:
            for point in flagged(solution[f"{name}.target"] <= ABSOLUTE_ZERO):
                yield point, f"{name} has too little flow to remove {solution[f'{name}.removes'][point]:g} kW."
