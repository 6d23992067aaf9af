"""The plant's own loops, at steady state.

A holder gets a demand: the duty that would meet its target, in kelvin of that stream. It delivers as much of it as it
can, so the demand also tells how far the holder is from saturation, or past it.
"""

from typing import TYPE_CHECKING, Literal

import numpy as np

from hensoc.flowsheet.loops import Step
from hensoc.flowsheet.state import Mode, State, enthalpy, entry, flow
from hensoc.numerics.arrays import Floats

if TYPE_CHECKING:
    from hensoc.flowsheet.units.base import Place

_FAR = 1e4  # K; stands for the distance to a bound that does not exist


def overrun_name(holder: str, side: str) -> str:
    """The output that tells how far a holder would have to pass its "min" or "max", in its target's unit."""
    return f"{holder}.past_{side}"


class Holder:
    def __init__(self, stream: str, place: "Place") -> None:
        network = place.network
        self.stream, self.place = stream, place
        self.handle = place.variable(place.unit.handle or "")
        self.demand = entry("demand", place.name)
        self._whole, self._per_kelvin = network.topology.streams[stream], network.media[stream].per_kelvin
        self._side = network.case.streams[stream].side
        self.remote = place.name not in network.topology.units_on[stream]
        """Whether it acts on its stream only through the network."""
        self.warming = 1 if self.remote or place.unit.heating(place, self._side) > 0 else -1
        """1 if more duty warms its stream, else -1. For a remote holder the flowsheet tries it."""
        self.full: Literal["min", "max"] = "max" if place.unit.handle == "duty" else "min"
        """The bound of its handle at which its duty is largest: a wide open heater, or a shut bypass."""
        self.reads = (self.demand, flow(self._whole.outlet))

    def deliver(self, state: State, capacity: Floats, mode: Mode) -> Floats:
        """The duty, given the largest that the unit could have."""
        state[entry("capacity", self.place.name)] = capacity
        wanted = state[self.demand] * self._duty_per_kelvin(state)
        return np.clip(wanted, np.minimum(capacity, 0), np.maximum(capacity, 0)) if mode.saturate else wanted

    def step(self) -> Step:
        """The calculation of its demand."""
        place, whole, scale = self.place, self._whole, self.warming / self._per_kelvin
        goal, delivered = entry("goal", self.stream), entry("duty", place.name)
        last = place.network.case.streams[self.stream].path[-1:] == [place.name]
        if last and not (self._side == "hot" and place.variable("heat_loss") in place.network.quantities):
            # The last unit on the path sees its whole task at its inlet, so it forms no loop.
            arriving = enthalpy(place.passages[self._side].inlet)

            def from_inlet(state: State) -> None:
                state[self.demand] = scale * (state[goal] - state[arriving])

            return Step((goal, arriving), (self.demand,), from_inlet)

        def from_outlet(state: State) -> None:
            miss = scale * (state[goal] - state[enthalpy(whole.outlet)])
            state[self.demand] = state[delivered] / self._duty_per_kelvin(state) + miss

        return Step((goal, enthalpy(whole.outlet), delivered, flow(whole.outlet)), (self.demand,), from_outlet)

    def overruns(self, state: State) -> State:
        demand = state[self.demand]
        capacity = np.clip(state[entry("capacity", self.place.name)] / self._duty_per_kelvin(state), -_FAR, _FAR)
        return {
            overrun_name(self.handle, self.full): demand - np.maximum(capacity, 0),
            overrun_name(self.handle, "min" if self.full == "max" else "max"): np.minimum(capacity, 0) - demand,
        }

    def _duty_per_kelvin(self, state: State) -> Floats:
        return state[flow(self._whole.outlet)] * self._per_kelvin
