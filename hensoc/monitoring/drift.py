"""Finding out from readings whether a plant has left the range that its model was trained on, and where to.

Sensors rarely show a fouled exchanger directly: each reading may stay within its own range. So the simulator is
fitted to every sampled instant, first with all parameters held inside their trained ranges. If that leaves most
instants unexplained, parameters are released one at a time, the most telling first, until the fit is good.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.optimize import lsq_linear
from scipy.stats import chi2

from hensoc import units
from hensoc.connectors.base import Connector, Description
from hensoc.errors import listing
from hensoc.flowsheet.variables import Variable
from hensoc.numerics.arrays import Flags, Floats

Ranges = dict[str, tuple[float, float]]

_SUSTAINED = 0.8
"""The share of a window's instants in which a drift must show."""
_MOST_RELEASED = 16
_CANDIDATES = 12
_RELEASED_PULL = 0.1
"""A parameter is drawn to the middle of its range, which decides what the sensors cannot. A released one less so."""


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
class _Freedom:
    """What a fit may do: which parameters may leave their range, and which sensor it may disregard."""

    released: frozenset[int] = frozenset()
    distrusted: int | None = None


@dataclass(frozen=True)
class _Fit:
    freedom: _Freedom
    points: Floats
    """Instants × parameters, in half-widths from the middle of each range."""
    residuals: Floats
    """Instants × sensors, in standard deviations."""
    slopes: Floats


class _Plant:
    """The simulator as a function from scaled parameters to the misfit of the sampled readings."""

    def __init__(
        self, connector: Connector, readings: Mapping[str, Floats], spans: Mapping[str, float], ranges: Ranges
    ) -> None:
        self.connector, description = connector, connector.description
        self.positions = {name: readings[name] for name in description.free_handles}
        self.sensors = [
            sensor
            for sensor in description.sensors
            if sensor.name in readings and sensor.variable not in self.positions
        ]
        self.measured = np.column_stack([readings[sensor.name] for sensor in self.sensors])
        # No simulator matches a plant exactly, so even an exact sensor is allowed some misfit.
        size = np.nan_to_num(np.abs(self.measured)).max(axis=0)
        floor = 0.005 * np.array([spans[sensor.name] for sensor in self.sensors]) + 3e-4 * size + 1e-6
        self.errors = np.hypot([sensor.noise for sensor in self.sensors], floor + description.precision * size)
        self.limit = chi2.isf(1e-3, len(self.sensors))

        # A cheap simulator is also asked about parameters that the design took as constant.
        constants = {} if description.expensive else _constants(description)
        self.ranges = ranges | {name: bounds for name, bounds in constants.items() if name not in ranges}
        self.variables = [description.variables[name] for name in self.ranges]
        low, high = np.array(list(self.ranges.values())).T
        self.middle = (low + high) / 2
        usual = [_usual_change(variable, middle) for variable, middle in zip(self.variables, self.middle, strict=True)]
        self.scale = np.where(high > low, (high - low) / 2, usual)
        self.reach = np.maximum((high - low) / 2 / self.scale, 1e-9)
        lowest = np.array([variable.lower for variable in self.variables])
        # A flow or a UA of exactly zero has no slope from which a fit could return.
        self.lowest = (np.where(lowest == 0, np.minimum(low, 0.01 * self.middle), lowest) - self.middle) / self.scale
        self.highest = (np.array([variable.upper for variable in self.variables]) - self.middle) / self.scale
        self.step = max(1e-4, 3 * description.precision**0.5)

    def fit(self, freedom: _Freedom, start: _Fit | None = None) -> _Fit:
        """Gauss-Newton with bounds, on all instants at once. A step that does not help is halved next time."""
        points = start.points if start else np.zeros((len(self.measured), len(self.middle)))
        fit = _Fit(freedom, points, *self._linearise(points))
        damping = np.ones(len(points))
        for _ in range(12):
            goals = np.array([self.predict(fit, freedom, instant)[0] for instant in range(len(points))])
            moves = damping[:, None] * (goals - fit.points)
            if np.abs(moves).max() < 0.01:
                break
            trial = _Fit(freedom, fit.points + moves, *self._linearise(fit.points + moves))
            better = self._cost(trial) < self._cost(fit)
            damping = np.where(better, np.minimum(2 * damping, 1), damping / 3)
            fit = _Fit(
                freedom,
                np.where(better[:, None], trial.points, fit.points),
                np.where(better[:, None], trial.residuals, fit.residuals),
                np.where(better[:, None, None], trial.slopes, fit.slopes),
            )
        return fit

    def predict(self, fit: _Fit, freedom: _Freedom, instant: int) -> tuple[Floats, float]:
        """One instant's best parameters under `freedom`, and their cost, if the plant were linear around `fit`."""
        released = self._mask(freedom)
        moving = released | (self.reach > 1e-6)
        trusted = self._trusted(freedom)
        slopes = fit.slopes[instant][trusted][:, moving]
        matrix = np.vstack([slopes, np.diag(np.where(released, _RELEASED_PULL, 1.0)[moving])])
        wanted = np.r_[slopes @ fit.points[instant, moving] - fit.residuals[instant, trusted], np.zeros(moving.sum())]
        point = np.zeros(len(moving))
        if not moving.any():
            return point, float(wanted @ wanted)
        bounds = (
            np.where(released, self.lowest, -self.reach)[moving],
            np.where(released, self.highest, self.reach)[moving],
        )
        solution = lsq_linear(matrix, wanted, bounds, method="bvls")
        point[moving] = solution.x
        return point, 2 * solution.cost

    def misfits(self, fit: _Fit) -> Floats:
        return (fit.residuals[:, self._trusted(fit.freedom)] ** 2).sum(axis=1)

    def unexplained(self, fit: _Fit) -> float:
        return float(np.mean(self.misfits(fit) > self.limit))

    def most_promising(self, fit: _Fit, choices: list[_Freedom]) -> _Fit:
        """The best fit of the few choices that promise most."""
        worst = np.argsort(self.misfits(fit))[len(fit.points) // 2 :]
        instants = worst[:: max(1, len(worst) // 4)]
        choices = sorted(choices, key=lambda choice: sum(self.predict(fit, choice, i)[1] for i in instants))
        fits = [self.fit(choice, fit) for choice in choices[: 1 if self.connector.description.expensive else 3]]
        return min(fits, key=lambda fit: self._cost(fit).sum())

    def releases(self, fit: _Fit) -> list[_Freedom]:
        """One more released parameter, for those against whose range the fit pushes hardest."""
        push = np.abs(np.einsum("isp,is->ip", fit.slopes, fit.residuals)).mean(axis=0)
        push /= np.sqrt((fit.slopes**2).sum(axis=1).mean(axis=0)) + 1e-9
        order = [int(index) for index in np.argsort(-push) if index not in fit.freedom.released]
        return [replace(fit.freedom, released=fit.freedom.released | {index}) for index in order[:_CANDIDATES]]

    def _mask(self, freedom: _Freedom) -> Flags:
        return np.isin(np.arange(len(self.middle)), list(freedom.released))

    def _trusted(self, freedom: _Freedom) -> Flags:
        return np.arange(len(self.sensors)) != freedom.distrusted

    def _cost(self, fit: _Fit) -> Floats:
        pull = np.where(self._mask(fit.freedom), _RELEASED_PULL, 1.0)
        return self.misfits(fit) + ((pull * fit.points) ** 2).sum(axis=1)

    def _linearise(self, points: Floats) -> tuple[Floats, Floats]:
        instants, count = points.shape
        steps = np.where(points + self.step > self.highest, -self.step, self.step)
        probes = points[:, None, :] + np.vstack([np.zeros(count), np.eye(count)]) * steps[:, None, :]
        inputs = dict(zip(self.ranges, (self.middle + self.scale * probes.reshape(-1, count)).T, strict=True))
        inputs |= {name: np.repeat(position, count + 1) for name, position in self.positions.items()}
        values = self.connector.evaluate(inputs).values
        simulated = np.column_stack([values[sensor.variable] for sensor in self.sensors]).reshape(
            instants, count + 1, -1
        )
        absent = np.isnan(self.measured)[:, None, :]
        misfit = np.where(absent, 0.0, (simulated - self.measured[:, None, :]) / self.errors)
        slopes = (misfit[:, 1:] - misfit[:, :1]) / steps[:, :, None]
        # A point that the simulator cannot solve explains nothing, and shows no way on.
        return np.nan_to_num(misfit[:, 0], nan=1e6), np.nan_to_num(slopes).transpose(0, 2, 1)


def _constants(description: Description) -> Ranges:
    """Fractions are left out: those of one split cannot change alone."""
    return {
        name: (variable.value, variable.value)
        for name, variable in description.variables.items()
        if variable.role == "parameter" and variable.value and (variable.lower, variable.upper) != (0, 1)
        if not name.endswith(".h")
    }


def _usual_change(variable: Variable, value: float) -> float:
    return 3.0 if variable.unit == units.TEMPERATURE else 0.1 * abs(value) or 1.0


def review(connector: Connector, readings: Mapping[str, Floats], spans: Mapping[str, float], ranges: Ranges) -> Review:
    """Judge a window of instants.

    `readings` has a column for each sensor (NaN where it had failed) and each free handle's position. `spans` are
    the widths of the sensors' trained ranges, and `ranges` those of the disturbances.
    """
    if connector.description.expensive:
        readings = {tag: column[:: max(1, len(column) // 5)] for tag, column in readings.items()}
    plant = _Plant(connector, readings, spans, ranges)
    fit = inside = plant.fit(_Freedom())
    if (share := plant.unexplained(inside)) < _SUSTAINED:
        passing = f"{share:.0%} of the instants are outside the trained range; a lasting drift takes {_SUSTAINED:.0%}."
        return Review("healthy", passing if share else "The plant is within the trained range.")
    while plant.unexplained(fit) > 1 - _SUSTAINED and len(fit.freedom.released) < _MOST_RELEASED:
        if not (choices := plant.releases(fit)):
            break
        freer = plant.most_promising(fit, choices)
        if plant.misfits(freer).sum() > 0.98 * plant.misfits(fit).sum():
            break
        fit = freer
    explained = plant.unexplained(fit) <= 1 - _SUSTAINED

    without = plant.most_promising(inside, [_Freedom(distrusted=index) for index in range(len(plant.sensors))])
    suspect = None
    if plant.unexplained(without) <= 1 - _SUSTAINED and without.freedom.distrusted is not None:
        suspect = plant.sensors[without.freedom.distrusted].name
    if suspect and (not explained or len(fit.freedom.released) > 1):
        return Review(
            "unexplained", f"The simplest cause of the readings is a fault of the sensor {suspect}. Check it."
        )
    if not explained:
        return Review("unexplained", "The simulator cannot reproduce the readings. Check the sensors and the case.")
    drifts = [drift for index in sorted(fit.freedom.released) if (drift := _drift(plant, fit, index))]
    if not drifts:
        return Review("healthy", "The plant is at the edge of the trained range.")
    moved = listing(map(_words, drifts))
    caveat = f" A fault of the sensor {suspect} would give such readings too." if suspect else ""
    return Review("drift", f"The plant has left the trained range: {moved}.{caveat}", drifts, suspect)


def _words(drift: Drift) -> str:
    trained = " to ".join(f"{end:g}" for end in dict.fromkeys(drift.trained))
    return f"{drift.variable} is about {drift.estimate:.4g} {drift.unit}".rstrip() + f" (trained on {trained})"


def _drift(plant: _Plant, fit: _Fit, index: int) -> Drift | None:
    scaled = fit.points[plant.misfits(fit) <= plant.limit, index]
    if np.mean(np.abs(scaled) > plant.reach[index] + 0.1) < 0.5:
        return None
    variable, middle, scale = plant.variables[index], plant.middle[index], plant.scale[index]
    first, last = np.quantile(scaled, [0.05, 0.95])

    def values(low: float, high: float) -> tuple[float, float]:
        ends = middle + scale * np.clip([low, high], plant.lowest[index], plant.highest[index])
        if variable.lower == 0:  # room to go on, but never most of the way to zero
            ends[0] = max(ends[0], 0.5 * (middle + scale * first))
        return float(f"{ends[0]:.6g}"), float(f"{ends[1]:.6g}")

    trained, roomy = plant.ranges[variable.name], values(first - 0.5, last + 0.5)
    new = min(trained[0], roomy[0]), max(trained[1], roomy[1])
    estimate = float(middle + scale * np.median(scaled))
    return Drift(variable.name, variable.unit, estimate, trained, values(first - 0.05, last + 0.05), new)
