"""Why a network uses more heat than its target: heat across the pinch, and the network pinch."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.retrofit.layout import forks_on
from hensoc.retrofit.model import DutyModel, present_model
from hensoc.retrofit.plant import Plant
from hensoc.retrofit.recovery import most_recovery
from hensoc.retrofit.sizing import Sizing
from hensoc.targeting.cascade import Pinch, heat_cascade
from hensoc.targeting.profiles import Profile
from hensoc.targeting.segments import Segments
from hensoc.targeting.targets import PinchTemperatures, pinch_temperatures


class CrossPinch(NamedTuple):
    """The net heat (kW) that each unit, and each stream's mixing, takes across one pinch.

    Together they make up the heating above the target. An exchanger that comes closer than ΔTmin can count negative.
    """

    pinch: PinchTemperatures
    heat: dict[str, float]


class PinchedEnd(NamedTuple):
    unit: str
    place: str


@dataclass(frozen=True)
class Diagnosis:
    """The analysed period, in kW. `max_extra_recovery` is what any amount of area gives without a change of layout."""

    heating: float
    cooling: float
    heating_target: float
    cooling_target: float
    cross_pinch: list[CrossPinch]
    max_extra_recovery: float
    network_pinch: list[PinchedEnd]


def diagnose(plant: Plant) -> Diagnosis:
    model = present_model(plant, plant.period)
    x, values = model.point(plant.present.values), plant.present.values
    segments = Segments.of(
        segment._replace(contribution=plant.contribution(profile.contribution))
        for profile in plant.present.profiles.values()
        for segment in profile.segments()
    )
    if not len(segments):
        raise plant.case.error(("streams",), "no stream has any heat load.")
    cascade = heat_cascade(segments)
    crossings = [CrossPinch(pinch_temperatures(segments, p.shifted), _across(model, x, p)) for p in cascade.divisions]
    heating, cooling = (sum(values[f"{n}.duty"] for n in units) for units in (plant.case.heaters, plant.case.coolers))
    return Diagnosis(heating, cooling, cascade.hot_utility, cascade.cold_utility, crossings, *_network_pinch(model, x))


def _across(model: DutyModel, x: Floats, pinch: Pinch) -> dict[str, float]:
    """Each unit is charged with the heat that it takes from hot streams above the pinch, less what it returns there.

    A heater's heat counts as coming from above the pinch, and a cooler's as going below it.
    """
    heats, shares = model.heats(x[None])[0], model.side_shares(x[None])[0]
    across = dict(zip(model.units, (model.heating * x).tolist(), strict=False))
    for stream, profile in model.operation.profiles.items():
        side, sign = (0, 1.0) if profile.hot else (1, -1.0)
        cut = _heat_to(profile, pinch.shifted + sign * model.plant.contribution(profile.contribution), pinch)
        above = (-np.inf, cut) if profile.hot else (cut, np.inf)
        unaccounted = float(np.diff(np.clip([0.0, profile.duty], *above))[0])
        for unit, name in enumerate(model.units):
            if model.streams[unit][side] == stream:
                heat = float(shares[unit, side] * np.diff(np.clip(heats[unit, 2 * side : 2 * side + 2], *above))[0])
                across[name] += sign * heat
                unaccounted -= heat
        if splits := [fork.name for fork in forks_on(model.structure.layout[stream])]:
            across[f"mixing in {', '.join(splits)}"] = sign * unaccounted
    return {name: heat if abs(heat) > 1e-7 * model.duty_scale else 0.0 for name, heat in across.items()}


def _heat_to(profile: Profile, temperature: float, pinch: Pinch) -> float:
    """How far the stream has come when it crosses the pinch."""
    # Latent heat exactly at the pinch lies on the side that the cascade gave it.
    temperature += -1e-7 if pinch.latent_above else 1e-7
    sign = -1.0 if profile.hot else 1.0
    return float(np.interp(sign * temperature, sign * profile.curve.temperature, profile.curve.heat))


def _network_pinch(model: DutyModel, x: Floats) -> tuple[float, list[PinchedEnd]]:
    case = model.plant.case
    for unit, (name, served) in enumerate(case.utility_units.items(), len(model.exchangers)):
        if served.max_duty is None and f"{name}.duty" not in case.limits:
            model.upper[unit] = np.inf  # area is free for heaters and coolers too
    linear = most_recovery(model, x, model.heating)
    points = [x] + ([linear.x] if linear else [])
    # Fractions and curved streams make the problem nonlinear.
    for start in list(points) if model.forks or model.is_curved else []:
        points += Sizing([model], [start]).least([model.heating]) or []
    sound = (p for p in points if model.margins(p[None], model.temperatures(p[None])).min(initial=0.0) > -1e-4)
    best = min(sound, key=lambda point: model.heating @ point, default=x)
    at_best = most_recovery(model, best, model.heating)
    extra = float(model.heating @ (x - best))
    pinched = [PinchedEnd(model.units[unit], place) for unit, place in (at_best.binding if at_best else [])]
    return extra if extra > 1e-6 * model.duty_scale else 0.0, pinched
