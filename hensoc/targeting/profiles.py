"""A case's streams in one period, as temperature against the heat that each has exchanged."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hensoc.case.schema import Case
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.media import Isothermal, Medium, Segmented
from hensoc.flowsheet.state import without_trickle
from hensoc.flowsheet.substances import first_supply, flow_of, medium_of
from hensoc.numerics.arrays import Floats
from hensoc.targeting.segments import Curve, Segment
from hensoc.units import ABSOLUTE_ZERO

# A curved stream is cut into straight pieces that stay this close to it, in K.
_CHORD_ERROR = 0.002
_WITHOUT_GLIDE = 5  # decimals; a segment that boils is then at one temperature again


@dataclass(frozen=True)
class Profile:
    """A stream from its supply to its end: `heat` rises from 0 to its duty, in kW."""

    name: str
    hot: bool
    heat: Floats
    temperature: Floats
    h: float | None
    contribution: float | None
    soft: bool = False

    @property
    def duty(self) -> float:
        return float(self.heat[-1])

    def segments(self) -> list[Segment]:
        """Its straight pieces, with NaN for a film coefficient or contribution that is not stated."""
        h, contribution = (np.nan if value is None else value for value in (self.h, self.contribution))
        pieces = zip(pairwise(self.temperature.tolist()), np.diff(self.heat).tolist(), strict=True)
        return [
            Segment(self.name, self.hot, min(ends), max(ends), duty, h, contribution, self.soft)
            for ends, duty in pieces
            if duty > 0
        ]


def stream_profile(case: Case, name: str, period: str, outlets: Mapping[str, float]) -> Profile:
    """The stream in that period. It ends at its temperature in `outlets`, or else at its target."""
    stream, settings = case.streams[name], case.all_periods[period].set
    hot, size = stream.side == "hot", flow_of(case, name)
    flow = settings.get(size.name, size.value or 0.0)
    supply = settings.get(f"{name}.supply", first_supply(case, name))
    end = outlets.get(name, settings.get(f"{name}.target", stream.target))
    if end is None and stream.removes is not None:
        medium, removes = medium_of(case, name), settings.get(f"{name}.removes", stream.removes)
        end = float(medium.temperature(medium.enthalpy(np.array([supply])) - (removes / flow if flow else 0.0))[0])
        if end <= ABSOLUTE_ZERO or (removes and not flow):
            raise case.error(("streams", name, "removes"), f"it has too little flow to remove {removes:g} kW.")
    assert end is not None, "a stream without a target needs its outlet"
    if stream.isothermal:
        heat, temperature = np.array([0.0, flow]), np.array([supply, supply])
    elif (supply - end if hot else end - supply) < -1e-6:
        place = ("periods", period) if case.periods else ("streams", name)
        raise case.error(place, f"{name} is a {stream.side} stream and cannot go from {supply:g} to {end:g} °C.")
    else:
        medium = medium_of(case, name)
        heat, temperature = _curve(medium, flow, medium.enthalpy(np.array([supply, end])))
        temperature[[0, -1]] = supply, end
    h = settings.get(f"{name}.h", stream.h)
    return Profile(name, hot, heat, temperature, h, stream.dt_contribution, soft=stream.soft)


def leg_profile(
    name: str, inlet: Inlet, end: Floats, h: float | None, contribution: float | None, soft: bool
) -> Profile:
    """From one point's inlet to an enthalpy."""
    return Profile(name, bool(end[0] < inlet.enthalpy[0]), *heat_curve(inlet, end), h, contribution, soft=soft)


def heat_curve(inlet: Inlet, end: Floats) -> Curve:
    """Temperature against heat, from one point's inlet to an enthalpy."""
    curve = _curve(inlet.medium, float(without_trickle(inlet.flow)[0]), np.r_[inlet.enthalpy, end])
    return Curve(curve.heat, np.repeat(inlet.temperature, 2)) if isinstance(inlet.medium, Isothermal) else curve


def _curve(medium: Medium, flow: float, ends: Floats) -> Curve:
    if isinstance(medium, Segmented):
        inside = medium.bends[(ends.min() < medium.bends) & (medium.bends < ends.max())]
        enthalpy = np.r_[ends[0], inside[:: 1 if ends[0] < ends[1] else -1], ends[1]]
        temperature = medium.temperature(enthalpy).round(_WITHOUT_GLIDE)
    else:
        enthalpy = _corners(medium, ends)
        temperature = medium.temperature(enthalpy)
    return Curve(flow * np.abs(enthalpy - enthalpy[0]), temperature)


def _corners(medium: Medium, enthalpy: Floats) -> Floats:
    """Halve every piece that strays from its chord, which also closes in on boiling points."""
    along = np.linspace(0.0, 1.0, 9)[:, None]
    for _ in range(0 if medium.constant else 30):
        temperature = medium.temperature((enthalpy[:-1] + along * np.diff(enthalpy)).ravel()).reshape(len(along), -1)
        chord = temperature[0] + along * (temperature[-1] - temperature[0])
        bent = np.flatnonzero(np.abs(temperature - chord).max(axis=0) > _CHORD_ERROR)
        if not len(bent):
            break
        enthalpy = np.insert(enthalpy, bent + 1, (enthalpy[bent] + enthalpy[bent + 1]) / 2)
    return enthalpy
