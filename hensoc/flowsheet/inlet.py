"""A stream as it enters a unit, at a batch of operating points."""

from dataclasses import dataclass

import numpy as np

from hensoc.flowsheet.media import Isothermal, Medium
from hensoc.flowsheet.state import LEAST_FLOW
from hensoc.numerics.arrays import Flags, Floats


@dataclass(frozen=True)
class Inlet:
    medium: Medium
    flow: Floats
    enthalpy: Floats
    temperature: Floats

    def rate(self, heat: Floats) -> Floats:
        """The mean capacity rate, kW/K, while the stream takes in `heat` kW."""
        return self.flow * self.medium.mean_specific_heat(self.enthalpy, self.temperature, heat / self.flow)

    def mean_rate_to(self, enthalpy: Floats) -> Floats:
        """The mean capacity rate, kW/K, on its way to an enthalpy."""
        return self.flow * self.medium.mean_specific_heat(self.enthalpy, self.temperature, enthalpy - self.enthalpy)

    def part(self, share: Floats) -> "Inlet":
        return Inlet(self.medium, np.maximum(self.flow * share, LEAST_FLOW), self.enthalpy, self.temperature)

    def enthalpy_when_cooled(self, drop: Floats) -> Floats:
        # As a difference, so that a drop of zero leaves a boiling fluid just as it is.
        return self.enthalpy + self.medium.enthalpy(self.temperature - drop) - self.medium.enthalpy(self.temperature)

    def heat_to_reach(self, temperature: Floats) -> Floats:
        """The heat that the stream takes in on its way to a temperature; negative when it gives heat."""
        if isinstance(self.medium, Isothermal):
            end = np.where(temperature > self.temperature, np.maximum(self.enthalpy, 1), np.minimum(self.enthalpy, 0))
            return np.where(temperature == self.temperature, 0.0, self.flow * (end - self.enthalpy))
        return self.flow * (self.medium.enthalpy(temperature) - self.enthalpy)

    def temperature_after(self, heat: Floats) -> Floats:
        """The temperature once it has taken in `heat` kW."""
        if isinstance(self.medium, Isothermal):
            return self.temperature + np.zeros_like(heat)
        return self.medium.temperature(self.enthalpy + heat / self.flow)

    def only(self, points: Flags) -> "Inlet":
        arrays = (
            np.broadcast_to(array, points.shape)[points] for array in (self.flow, self.enthalpy, self.temperature)
        )
        return Inlet(self.medium, *arrays)
