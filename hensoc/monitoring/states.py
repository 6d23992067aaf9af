"""A plant's state at each of some instants, from its readings and any simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from hensoc import units
from hensoc.case.ordinary import ordinary_bias
from hensoc.connectors.base import Connector, Description
from hensoc.flowsheet.variables import Variable
from hensoc.monitoring.reconciliation.balances import SolvedBalances
from hensoc.monitoring.reconciliation.least_squares import Observations, forward_slopes, solve
from hensoc.numerics.arrays import Flags, Floats

Ranges = dict[str, tuple[float, float]]

_BY_CHANCE = 1e-3
_MODEL_ERROR = 3e-4  # of a reading: no simulator matches a plant exactly, even where a sensor is exact
_RELEASED_SPREAD = 10.0  # half-widths
_LEAST = 1e-3  # of its usual value: a flow or a UA of exactly zero has no slope from which a fit could return
_USUAL_KELVIN, _USUAL_SHARE = 3.0, 0.1  # the half-width of a parameter that has no range
_LARGEST_STEP = 4.0  # half-widths
_TOLERANCE, _ITERATIONS = 1e-3, 15
_FAILED = 1e6  # deviations: a point that the simulator cannot solve explains nothing
_UNKNOWABLE = (".h", ".heat_loss")


@dataclass(frozen=True, eq=False)
class States:
    inputs: dict[str, Floats]
    spreads: dict[str, Floats]
    """The standard deviation of each input. Near the half-width of its range, the sensors say nothing of it."""
    misfits: dict[str, Floats]
    """Each reading less its estimate, in standard deviations."""
    explained: Flags


class SimulatedPlant(SolvedBalances):
    """The parameters are a simulator's inputs, in half-widths from the middle of their ranges; then the positions.

    A state holds the sensors' variables, and each of those inputs twice: one draws it to the middle of its range,
    which decides what the sensors cannot, and the other, which is weaker, still does so once it is released.
    """

    def __init__(self, connector: Connector, readings: Mapping[str, Floats], ranges: Ranges) -> None:
        self.connector, description = connector, connector.description
        self.handles = description.free_handles
        self.positions = np.array([readings[name] for name in self.handles]).T
        self.sensors = [x for x in description.sensors if x.name in readings and x.variable not in self.handles]
        self.measured = np.column_stack([readings[sensor.name] - sensor.offset for sensor in self.sensors])
        sizes = np.nan_to_num(np.abs(self.measured)).max(axis=0)
        biases = [
            ordinary_bias(description.variables[sensor.variable].unit, size) if sensor.bias is None else sensor.bias
            for sensor, size in zip(self.sensors, sizes, strict=True)
        ]
        floor = (_MODEL_ERROR + description.precision) * np.maximum(sizes, 1)
        self.errors = np.linalg.norm([[sensor.noise for sensor in self.sensors], biases, floor], axis=0)
        self.limit = float(chdtri(len(self.sensors), _BY_CHANCE))
        """The largest chi-square of an instant that counts as explained."""
        # A cheap simulator is also asked about parameters that the design took as constant.
        constants = {} if description.expensive else _constants(description)
        self.ranges = ranges | {name: bounds for name, bounds in constants.items() if name not in ranges}
        self.inputs = [description.variables[name] for name in self.ranges]
        low, high = np.array(list(self.ranges.values())).reshape(-1, 2).T
        self.middle = (low + high) / 2
        self.scale = np.where(high > low, (high - low) / 2, list(map(_usual_change, self.inputs, self.middle)))
        self.reach = (high - low) / 2 / self.scale
        lowest = np.array([variable.lower for variable in self.inputs])
        self.lowest = (np.where(lowest == 0, np.minimum(low, _LEAST * self.middle), lowest) - self.middle) / self.scale
        self.highest = (np.array([variable.upper for variable in self.inputs]) - self.middle) / self.scale
        self.variables, self.constants = dict(description.variables), {}
        self.start = np.zeros(len(self.inputs) + len(self.handles))
        self.free = np.arange(len(self.start)) < len(self.inputs)
        self.largest_step = np.full(len(self.start), _LARGEST_STEP)
        self.precision = max(1e-9, 10 * description.precision)
        self.columns = [*(sensor.variable for sensor in self.sensors), *self.ranges, *self.ranges]

    def values(self, parameters: Floats) -> dict[str, Floats]:
        scaled = np.minimum(parameters[:, self.free], self.highest)
        return dict(zip(self.ranges, (self.middle + self.scale * scaled).T, strict=True))

    def state(self, parameters: Floats, names: Sequence[str]) -> Floats:
        """Always of `columns`."""
        positions = dict(zip(self.handles, parameters[:, ~self.free].T, strict=True))
        values = self.connector.evaluate(self.values(parameters) | positions).values
        read = np.column_stack([values[sensor.variable] for sensor in self.sensors])
        return np.hstack([read, np.tile(parameters[:, self.free], 2)])

    def fit(
        self, measured: Floats, released: Flags, start: Floats | None = None, model: SolvedBalances | None = None
    ) -> Floats:
        """[row, parameter]. Only `released` inputs may leave their ranges. `model` may stand in for the simulator."""
        if start is None:
            start = np.hstack([np.zeros((len(measured), len(self.inputs))), self.positions.reshape(len(measured), -1)])
        released = np.broadcast_to(released, (len(measured), len(self.inputs)))
        anywhere = np.full((len(measured), len(self.handles)), np.inf)
        low = np.hstack([np.where(released, self.lowest, -self.reach), -anywhere])
        high = np.hstack([np.where(released, self.highest, self.reach), anywhere])
        free = self.free & (high > low).any(axis=0)
        seen = self.observations(measured, released)
        return solve(
            model or self, seen, start, free, bounds=(low, high), tolerance=_TOLERANCE, iterations=_ITERATIONS
        )[0]

    def observations(self, measured: Floats, released: Flags) -> Observations:
        pulls = np.where(np.broadcast_to(released, (len(measured), len(self.inputs))), np.nan, 0.0)
        errors = np.r_[self.errors, np.repeat([1.0, _RELEASED_SPREAD], len(self.inputs))]
        return Observations(self.columns, np.hstack([measured, pulls, np.zeros_like(pulls)]), errors)

    def residuals(self, measured: Floats, released: Flags, state: Floats) -> Floats:
        """[row, column], in standard deviations. The sensors come first."""
        return np.nan_to_num(self.observations(measured, released).misfit(state), nan=_FAILED)


def estimate_states(connector: Connector, readings: Mapping[str, Floats], ranges: Ranges) -> States:
    """`readings` has a column for each sensor (NaN where it had failed) and each free handle's position.

    Each UA may leave its range, down to an exchanger that is out of service.
    """
    plant = SimulatedPlant(connector, readings, ranges)
    released = np.array([name.endswith(".ua") for name in plant.ranges], bool)
    parameters = plant.fit(plant.measured, released)
    state, seen = plant.state(parameters, plant.columns), plant.observations(plant.measured, released)
    misfits = plant.residuals(plant.measured, released, state)[:, : len(plant.sensors)]
    slopes = forward_slopes(plant, parameters, plant.columns, plant.free, state) * seen.weights[..., None]
    moving = released | (plant.reach > 0)
    spreads = np.zeros((len(parameters), len(moving)))
    spreads[:, moving] = np.linalg.norm(np.linalg.pinv(slopes[..., moving]), axis=2)
    return States(
        plant.values(parameters),
        dict(zip(plant.ranges, (spreads * plant.scale).T, strict=True)),
        {sensor.name: column for sensor, column in zip(plant.sensors, misfits.T, strict=True)},
        (misfits**2).sum(axis=1) <= plant.limit,
    )


def _constants(description: Description) -> Ranges:
    """Fractions are left out: those of one split cannot change alone, and a film's share shows in no single instant."""
    return {
        name: (variable.value, variable.value)
        for name, variable in description.variables.items()
        if variable.role == "parameter" and variable.value and (variable.lower, variable.upper) != (0, 1)
        if not name.endswith(_UNKNOWABLE)
    }


def _usual_change(variable: Variable, value: float) -> float:
    kelvin = variable.unit in (units.TEMPERATURE, units.DIFFERENCE)
    return _USUAL_KELVIN if kelvin else _USUAL_SHARE * abs(value) or 1.0
