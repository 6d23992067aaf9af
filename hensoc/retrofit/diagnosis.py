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
from hensoc.targeting.cross_pinch import heat_across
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
        for legs in plant.present.legs.values()
        for profile in legs
        for segment in profile.segments()
    )
    if not len(segments):
        raise plant.case.error(("streams",), "no stream has any heat load.")
    cascade = heat_cascade(segments)
    crossings = [CrossPinch(pinch_temperatures(segments, p.shifted), _across(model, x, p)) for p in cascade.divisions]
    heating, cooling = (sum(values[f"{n}.duty"] for n in units) for units in (plant.case.heaters, plant.case.coolers))
    return Diagnosis(heating, cooling, cascade.hot_utility, cascade.cold_utility, crossings, *_network_pinch(model, x))


def _across(model: DutyModel, x: Floats, pinch: Pinch) -> dict[str, float]:
    """The splits of one stream count together."""
    heat = heat_across(model.balanced(x[None]).solution, pinch, lambda x: model.plant.contribution(x.dt_contribution))
    across = {name: heat[name] for name in model.units}
    for path in model.structure.layout.values():
        if splits := [fork.name for fork in forks_on(path)]:
            across[f"mixing in {', '.join(splits)}"] = sum(map(heat.__getitem__, splits))
    return {name: kw if abs(kw) > 1e-6 * model.duty_scale else 0.0 for name, kw in across.items()}


def _network_pinch(model: DutyModel, x: Floats) -> tuple[float, list[PinchedEnd]]:
    case = model.plant.case
    for unit, (name, served) in enumerate(case.utility_units.items(), len(model.exchangers)):
        if served.max_duty is None and f"{name}.duty" not in case.limits:
            model.upper[unit] = np.inf  # area is free for heaters and coolers too
    linear = most_recovery(model, x, model.heating)
    points = [x] + ([linear.x] if linear else [])
    # Fractions and curved streams make the problem nonlinear.
    for start in list(points) if model.forks or not model.flowsheet.is_linear else []:
        points += Sizing([model], [start]).least([model.heating]) or []
    sound = (p for p in points if model.margins(p[None], model.temperatures(p[None])).min(initial=0.0) > -1e-4)
    best = min(sound, key=lambda point: model.heating @ point, default=x)
    at_best = most_recovery(model, best, model.heating)
    extra = float(model.heating @ (x - best))
    pinched = [PinchedEnd(model.units[unit], place) for unit, place in (at_best.binding if at_best else [])]
    return extra if extra > 1e-6 * model.duty_scale else 0.0, pinched
