"""How a stream's temperature follows from the heat that it holds.

Heat flow in kW is the stream's flow parameter times its specific enthalpy, whatever the medium: kW/K times K,
kg/s times kJ/kg, or a latent duty in kW times the share of it that is left.
"""

from abc import ABC, abstractmethod

import numpy as np

from hensoc.flowsheet.fluids import FluidTable
from hensoc.numerics.arrays import Floats

_LIQUID_SPAN = 3.0
"""No liquid's specific heat varies by more than this factor, so a table that does has a change of phase in it."""


class Medium(ABC):
    per_kelvin: float
    """A typical enthalpy change for one kelvin, to scale residuals with."""
    constant: bool = False
    """Whether the specific heat is the same at every temperature."""
    bends: Floats = np.empty(0)
    """The enthalpies at which it starts or stops boiling, or bends as sharply. Exchangers are divided there."""
    known_range: tuple[float, float] = (-np.inf, np.inf)
    """The temperatures that its data cover, °C."""
    coverage: str = ""
    """The same in words."""

    @property
    def zoned(self) -> bool:
        """Whether its curve may bend so sharply that one mean capacity rate cannot stand for it."""
        return len(self.bends) > 0

    @abstractmethod
    def enthalpy(self, temperature: Floats) -> Floats: ...

    @abstractmethod
    def temperature(self, enthalpy: Floats) -> Floats: ...

    @abstractmethod
    def specific_heat(self, temperature: Floats) -> Floats: ...

    def mean_specific_heat(self, enthalpy: Floats, temperature: Floats, change: Floats) -> Floats:
        """Δh/ΔT from a state to the one whose enthalpy differs by `change`."""
        rise = self.temperature(enthalpy + change) - temperature
        resolved = np.abs(rise) > 1e-5
        if resolved.all():
            return change / rise
        return np.where(resolved, change / np.where(resolved, rise, 1.0), self.specific_heat(temperature))


class ConstantHeat(Medium):
    constant = True

    def __init__(self, specific_heat: float) -> None:
        self.per_kelvin = specific_heat

    def enthalpy(self, temperature: Floats) -> Floats:
        return self.per_kelvin * temperature

    def temperature(self, enthalpy: Floats) -> Floats:
        return enthalpy / self.per_kelvin

    def specific_heat(self, temperature: Floats) -> Floats:
        return np.full_like(temperature, self.per_kelvin)

    def mean_specific_heat(self, enthalpy: Floats, temperature: Floats, change: Floats) -> Floats:
        return self.specific_heat(temperature)


class Isothermal(ConstantHeat):
    """A stream that boils or condenses at its supply temperature. Its enthalpy is 0 all liquid and 1 all vapour.

    The solver takes the temperature from the supply, so only the huge specific heat here is used. One per cent of
    the latent heat counts as a kelvin wherever a miss is measured.
    """

    def __init__(self) -> None:
        super().__init__(0.01)

    def specific_heat(self, temperature: Floats) -> Floats:
        return np.full_like(temperature, 1e30)


class VaryingHeat(Medium):
    """A specific heat that is linear between given temperatures, and constant beyond them."""

    def __init__(self, pairs: list[tuple[float, float]]) -> None:
        self._knots, self._values = np.array(pairs).T.copy()
        steps = np.diff(self._knots)
        enthalpies = np.concatenate([[0.0], np.cumsum(steps * (self._values[1:] + self._values[:-1]) / 2)])
        self._knot_enthalpies = enthalpies + self._values[0] * self._knots[0]
        # Segment 0 lies below the first knot, and the last one above the last.
        start = np.concatenate([[0], np.arange(len(pairs))])
        slopes = np.concatenate([[0.0], np.diff(self._values) / steps, [0.0]])
        self._segments = np.stack([self._knots[start], self._values[start], self._knot_enthalpies[start], slopes])
        self.per_kelvin = float(self._values.mean())

    @property
    def zoned(self) -> bool:
        return bool(self._values.max() > _LIQUID_SPAN * self._values.min())

    def _segment(self, ends: Floats, at: Floats) -> Floats:
        """Each point's segment; only one, which is far quicker, where all points share it."""
        low, high = np.minimum.reduce(at, None, initial=np.inf), np.maximum.reduce(at, None, initial=-np.inf)
        first, last = ends.searchsorted((low, high))
        return self._segments.take(first if first == last and low <= high else ends.searchsorted(at), axis=1)

    def enthalpy(self, temperature: Floats) -> Floats:
        knot, value, enthalpy, slope = self._segment(self._knots, temperature)
        rise = temperature - knot
        return enthalpy + rise * (value + slope * rise / 2)

    def temperature(self, enthalpy: Floats) -> Floats:
        knot, value, base, slope = self._segment(self._knot_enthalpies, enthalpy)
        twice_gain = 2 * (enthalpy - base)
        return knot + twice_gain / (value + np.sqrt(np.abs(value * value + slope * twice_gain)))

    def specific_heat(self, temperature: Floats) -> Floats:
        return np.asarray(np.interp(temperature, self._knots, self._values))

    def mean_specific_heat(self, enthalpy: Floats, temperature: Floats, change: Floats) -> Floats:
        segment = self._segment(self._knot_enthalpies, np.concatenate([enthalpy, enthalpy + change], axis=None))
        if segment.ndim > 1:
            return super().mean_specific_heat(enthalpy, temperature, change)
        # Along one straight segment it is the mean of the two ends'.
        knot, value, _, slope = segment.tolist()
        half = (value - slope * knot) / 2 + slope / 2 * temperature
        return half + np.sqrt(half * half + slope / 2 * change)


class Tabulated(Medium):
    """Straight between rising temperatures and their enthalpies. It goes on beyond them with two specific heats."""

    def __init__(self, temperatures: Floats, enthalpies: Floats, beyond: Floats) -> None:
        self._slopes = np.concatenate([beyond[:1], np.diff(enthalpies) / np.diff(temperatures), beyond[1:]])
        far = np.array([-1e9, 1e9])
        self._temperatures = np.insert(temperatures, [0, len(temperatures)], temperatures[[0, -1]] + far)
        self._enthalpies = np.insert(enthalpies, [0, len(enthalpies)], enthalpies[[0, -1]] + far * beyond)

    def enthalpy(self, temperature: Floats) -> Floats:
        return np.asarray(np.interp(temperature, self._temperatures, self._enthalpies))

    def temperature(self, enthalpy: Floats) -> Floats:
        return np.asarray(np.interp(enthalpy, self._enthalpies, self._temperatures))

    def specific_heat(self, temperature: Floats) -> Floats:
        return self._slopes[np.searchsorted(self._temperatures[1:-1], temperature)]


class Fluid(Tabulated):
    """A real fluid at one pressure. Beyond its table it continues straight, which only trial states may rely on."""

    zoned = True

    def __init__(self, table: FluidTable, supply: float, state: str) -> None:
        temperatures, enthalpies = table.temperatures, table.enthalpies
        super().__init__(temperatures, enthalpies, (np.diff(enthalpies) / np.diff(temperatures))[[0, -1]])
        self.coverage = f"the data of {state} cover only {temperatures[0]:.4g} to {temperatures[-1]:.4g} °C"
        # A kelvin of grace admits water at 0 °C, where the data start at 0.01.
        self.known_range = (float(temperatures[0]) - 1, float(temperatures[-1]) + 1)
        self.bends = table.bends
        self.per_kelvin = float(self.specific_heat(np.array([supply - 0.01, supply + 0.01])).min())


class Segmented(Tabulated):
    """A stream in segments, from its (temperature, heat) corners in flow order. Its flow is its mean capacity rate."""

    GLIDE = 1e-6  # K; boiling is spread over this, so that each temperature has one enthalpy
    per_kelvin = 1.0

    def __init__(self, corners: list[tuple[float, float]]) -> None:
        temperatures, heat = np.array(corners).T
        enthalpies = temperatures[0] + (temperatures[-1] - temperatures[0]) * heat / heat[-1]
        order = np.argsort(enthalpies)
        temperatures, enthalpies = temperatures[order], enthalpies[order]
        sensible = np.diff(temperatures) > 0
        beyond = (np.diff(enthalpies)[sensible] / np.diff(temperatures)[sensible])[[0, -1]]
        # The two ends stay where they are, so that the supply and the target have all the heat between them.
        for index in range(1, len(temperatures) - 1):
            temperatures[index] = max(temperatures[index], temperatures[index - 1] + self.GLIDE)
        for index in range(len(temperatures) - 2, 0, -1):
            temperatures[index] = min(temperatures[index], temperatures[index + 1] - self.GLIDE)
        super().__init__(temperatures, enthalpies, beyond)
        self.bends = enthalpies
