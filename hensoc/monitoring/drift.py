"""Finding out from readings whether a plant has left the range that its model was trained on, and where to.

Sensors rarely show a fouled exchanger directly: each reading may stay within its own range. So the simulator is
fitted to every sampled instant, first with all parameters held inside their trained ranges. If that leaves most
instants unexplained, parameters are released one at a time, the most telling first, until the fit is good. One
faulty sensor, and two swapped ones, are tried as rival explanations.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Literal

import numpy as np

from hensoc import units
from hensoc.connectors.base import Connector
from hensoc.errors import listing
from hensoc.monitoring.reconciliation.balances import SolvedBalances
from hensoc.monitoring.reconciliation.least_squares import forward_slopes
from hensoc.monitoring.states import Ranges, SimulatedPlant
from hensoc.numerics.arrays import Flags, Floats

_SUSTAINED = 0.8  # the share of a window's instants in which a drift must show
_MOST_RELEASED = 16
_WORTH_RELEASING = 0.98  # of the misfit, that one more released parameter must get below
_FINALISTS = 3  # of the explanations that promise most, so many are fitted with a cheap simulator
_LESS_LIKELY = 1.5  # in chi-square for each instant, from which a swap is no rival to one credible drift
_EXPENSIVE_INSTANTS = 5
_OUTSIDE = 0.1  # half-widths beyond its range, from which a parameter has left it
_ROOM = 0.5  # half-widths that a new range leaves for a drift to go on
_WINDOW_TAILS = 0.05
_MOST_UA = 1.5  # times the top of its range: cleaning may do that, and nothing does more
_OUT_OF_SERVICE = 0.1  # of the bottom of its range
_FLOW_FACTOR = 2.5  # by which a flow can credibly leave its range
_MOST_KELVIN = 50.0  # the same for a temperature


@dataclass(frozen=True)
class Drift:
    variable: str
    unit: str
    estimate: float
    trained: tuple[float, float]
    present: tuple[float, float]
    """Where it has been during the window."""
    new: tuple[float, float]
    """The trained range, widened to hold the present one with room to go on. Cleaning brings the old one back."""


@dataclass(frozen=True)
class Review:
    outcome: Literal["healthy", "drift", "unexplained"]
    finding: str
    drifts: list[Drift] = field(default_factory=list)
    suspect: str | None = None
    """A sensor whose fault would explain the readings as well as the drifts do."""


@dataclass(frozen=True)
class _Explanation:
    """Which parameters may leave their range, and which sensor is disregarded or which two are exchanged."""

    released: frozenset[int] = frozenset()
    sensors: tuple[int, ...] = ()

    def mask(self, size: int) -> Flags:
        return np.isin(np.arange(size), list(self.released))

    def mended(self, measured: Floats) -> Floats:
        mended = measured.copy()
        mended[..., list(self.sensors)] = measured[..., list(self.sensors[::-1])] if len(self.sensors) > 1 else np.nan
        return mended


@dataclass(frozen=True, eq=False)
class _Fit:
    explanation: _Explanation
    parameters: Floats
    misfits: Floats
    """[instant]: the sensors' chi-square."""
    cost: float
    """With the parameters' distances from the middle of their ranges."""
    unexplained: float
    """The share of the instants."""

    @property
    def explains(self) -> bool:
        return self.unexplained <= 1 - _SUSTAINED


class _Tangent(SolvedBalances):
    """A plant's linear model at one instant, on which hundreds of explanations cost no simulation."""

    def __init__(self, plant: SimulatedPlant, parameters: Floats) -> None:
        self.start, self.largest_step, self.constants = parameters, np.full(len(parameters), np.inf), {}
        self._free, self._at = plant.free, plant.state(parameters[None], plant.columns)
        self._slopes = forward_slopes(plant, parameters[None], plant.columns, plant.free, self._at)[0]

    def state(self, parameters: Floats, names: Sequence[str]) -> Floats:
        return self._at + (parameters - self.start)[:, self._free] @ self._slopes.T


def _fit(plant: SimulatedPlant, explanation: _Explanation, start: Floats | None = None) -> _Fit:
    measured, released = explanation.mended(plant.measured), explanation.mask(len(plant.inputs))
    parameters = plant.fit(measured, released, start)
    squares = plant.residuals(measured, released, plant.state(parameters, plant.columns)) ** 2
    misfits = squares[:, : len(plant.sensors)].sum(axis=1)
    return _Fit(explanation, parameters, misfits, float(squares.sum()), float(np.mean(misfits > plant.limit)))


def _best_of(plant: SimulatedPlant, fit: _Fit, choices: list[_Explanation]) -> _Fit:
    """The best fit of the few choices that promise most, at an instant that `fit` explains worse than most."""
    if not choices:
        return fit
    instant = np.argsort(fit.misfits)[2 * len(fit.misfits) // 3]
    tangent = _Tangent(plant, fit.parameters[instant])
    measured = np.array([choice.mended(plant.measured[instant]) for choice in choices])
    released = np.array([choice.mask(len(plant.inputs)) for choice in choices])
    state = tangent.state(plant.fit(measured, released, tangent.start, tangent), plant.columns)
    order = np.argsort((plant.residuals(measured, released, state) ** 2).sum(axis=1))
    finalists = order[: 1 if plant.connector.description.expensive else _FINALISTS]
    return min((_fit(plant, choices[index], fit.parameters) for index in finalists), key=lambda fit: fit.cost)


def _with_drifts(plant: SimulatedPlant, fit: _Fit, most: int) -> _Fit:
    while not fit.explains and len(released := fit.explanation.released) < most:
        others = [index for index in range(len(plant.inputs)) if index not in released]
        freer = _best_of(plant, fit, [replace(fit.explanation, released=released | {index}) for index in others])
        if freer.misfits.sum() > _WORTH_RELEASING * fit.misfits.sum():
            break
        fit = freer
    return fit


def review(connector: Connector, readings: Mapping[str, Floats], ranges: Ranges) -> Review:
    """Judge a window of instants.

    `readings` has a column for each sensor (NaN where it had failed) and each free handle's position. `ranges` are
    the trained ones of the disturbances.
    """
    if connector.description.expensive:
        readings = {tag: column[:: max(1, len(column) // _EXPENSIVE_INSTANTS)] for tag, column in readings.items()}
    plant = SimulatedPlant(connector, readings, ranges)
    inside = _fit(plant, _Explanation())
    if (share := inside.unexplained) < _SUSTAINED:
        passing = f"{share:.0%} of the instants are outside the trained range; a lasting drift takes {_SUSTAINED:.0%}."
        return Review("healthy", passing if share else "The plant is within the trained range.")
    kinds = [plant.variables[sensor.variable].unit for sensor in plant.sensors]
    pairs = [pair for pair in combinations(range(len(kinds)), 2) if kinds[pair[0]] == kinds[pair[1]]]
    swap = _best_of(plant, inside, [_Explanation(sensors=pair) for pair in pairs])
    fault = _best_of(plant, inside, [_Explanation(sensors=(index,)) for index in range(len(kinds))])
    swapped, faulty = ([plant.sensors[i].name for i in x.explanation.sensors if x.explains] for x in (swap, fault))
    # One faulty sensor is simpler than two drifts.
    fit = _with_drifts(plant, inside, 1 if swapped or faulty else _MOST_RELEASED)
    drifts = [x for index in sorted(fit.explanation.released) if fit.explains and (x := _drift(plant, fit, index))]
    incredible = [drift for drift in drifts if not _is_credible(drift)]
    simple = fit.explains and not incredible
    if simple and swap.cost > fit.cost + _LESS_LIKELY * len(fit.misfits):
        swapped = []
    if swapped and not simple:
        rival = f" A fault of the sensor {faulty[0]} alone would give them too." if faulty else ""
        cause = f"that {' and '.join(swapped)} are swapped. Check them.{rival}"
        return Review("unexplained", f"The simplest cause of the readings is {cause}", suspect=swapped[0])
    if faulty and not simple:
        cause = f"a fault of the sensor {faulty[0]}. Check it."
        return Review("unexplained", f"The simplest cause of the readings is {cause}", suspect=faulty[0])
    if not fit.explains:
        return Review("unexplained", "The simulator cannot reproduce the readings. Check the sensors and the case.")
    if incredible:
        need = f"The readings would mean that {listing(map(_words, incredible))}"
        return Review("unexplained", f"{need}, which is not credible. Check the sensors and the case.")
    if idle := [x.variable.removesuffix(".ua") for x in drifts if _is_idle(x)]:
        return Review("healthy", f"{listing(idle)} seems to be out of service, which is no drift.")
    if not drifts:
        return Review("healthy", "The plant is at the edge of the trained range.")
    rivals = [
        *(f"a fault of the sensor {x}" for x in faulty),
        *(f"a swap of {x} and {swapped[1]}" for x in swapped[:1]),
    ]
    caveat = f" Such readings could also come from {' or '.join(rivals)}." if rivals else ""
    finding = f"The plant has left the trained range: {listing(map(_words, drifts))}.{caveat}"
    return Review("drift", finding, drifts, next(iter(faulty + swapped), None))


def _is_idle(drift: Drift) -> bool:
    return drift.variable.endswith(".ua") and drift.estimate < _OUT_OF_SERVICE * drift.trained[0]


def _is_credible(drift: Drift) -> bool:
    low, high = drift.trained
    if drift.variable.endswith(".ua"):
        return drift.estimate <= _MOST_UA * high
    if drift.unit in (units.TEMPERATURE, units.DIFFERENCE):
        return low - _MOST_KELVIN <= drift.estimate <= high + _MOST_KELVIN
    flow = drift.unit in (units.CAPACITY_RATE, units.MASS_FLOW, units.VOLUME_FLOW)
    return not flow or low / _FLOW_FACTOR <= drift.estimate <= high * _FLOW_FACTOR


def _words(drift: Drift) -> str:
    trained = " to ".join(f"{end:g}" for end in dict.fromkeys(drift.trained))
    return f"{drift.variable} is about {drift.estimate:.4g} {drift.unit}".rstrip() + f" (trained on {trained})"


def _drift(plant: SimulatedPlant, fit: _Fit, index: int) -> Drift | None:
    scaled = fit.parameters[fit.misfits <= plant.limit, index]
    if np.median(np.abs(scaled)) <= plant.reach[index] + _OUTSIDE:
        return None
    variable, middle, scale = plant.inputs[index], plant.middle[index], plant.scale[index]
    first, last = np.quantile(scaled, [_WINDOW_TAILS, 1 - _WINDOW_TAILS])

    def values(room: float) -> tuple[float, float]:
        ends = middle + scale * np.clip([first - room, last + room], plant.lowest[index], plant.highest[index])
        if variable.lower == 0:  # room to go on, but never most of the way to zero
            ends[0] = max(ends[0], (middle + scale * first) / 2)
        return float(f"{ends[0]:.6g}"), float(f"{ends[1]:.6g}")

    trained, roomy = plant.ranges[variable.name], values(_ROOM)
    new = min(trained[0], roomy[0]), max(trained[1], roomy[1])
    estimate = float(middle + scale * np.median(scaled))
    return Drift(variable.name, variable.unit, estimate, trained, values(_OUTSIDE / 2), new)
