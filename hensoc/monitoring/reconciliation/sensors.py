"""A case's sensors, and their constant errors."""

from dataclasses import dataclass, replace

import numpy as np

from hensoc import units
from hensoc.case.ordinary import ordinary_bias, reads_in_proportion
from hensoc.case.schema import Case
from hensoc.case.tables import Measurement, ShareOfReading, error_at
from hensoc.flowsheet.variables import Variable
from hensoc.monitoring.history import History, Tag, variable_tag, with_variables
from hensoc.monitoring.reconciliation.balances import SolvedBalances
from hensoc.monitoring.reconciliation.least_squares import Observations
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.numerics.arrays import Flags, Floats

AVERAGED_ROWS = 25
"""Averaging is credited for this many rows at most, since part of a real sensor's noise never averages out."""
_CONSTANT_NOISE = 1e-5
"""A constant counts as a reading with this little noise."""


def tags_of(case: Case, balances: SolvedBalances) -> list[Tag]:
    """The case's sensors on anything that the balances hold, and any column that is named as such a variable."""
    readable = {name: x for name, x in balances.variables.items() if not name.endswith((".ua", ".effective_ua"))}
    readable |= balances.pressures if isinstance(balances, NetworkBalances) else {}
    listed = []
    for name, sensor in case.measurements.items():
        if variable := readable.get(sensor.of or name):
            usual = variable.value or float(balances.state(balances.start[None], [variable.name])[0, 0]) or 1.0
            listed.append(variable_tag(name, variable, error_at(sensor.noise, usual), sensor.unit))
    tags = with_variables(listed, (variable_tag(name, variable) for name, variable in readable.items()))
    targets = {readable[f"{name}.outlet"].same_as or f"{name}.outlet": s.target for name, s in case.streams.items()}
    return [
        replace(
            tag,
            setpoint=targets.get(readable[tag.variable].same_as or tag.variable),
            nominal=tag.nominal or _own_value(balances, readable[tag.variable]),
        )
        for tag in tags
    ]


def _own_value(balances: SolvedBalances, variable: Variable) -> float | None:
    """What the case says of a flow, or of a temperature in a pipe that is a supply."""
    if not isinstance(balances, NetworkBalances):
        return None
    if variable.unit in (units.CAPACITY_RATE, units.MASS_FLOW, units.VOLUME_FLOW):
        return float(balances.state(balances.start[None], [variable.name])[0, 0]) or None
    return balances.nominal.get(variable.same_as or "")


def scale_noise(case: Case, history: History) -> None:
    """Take each noise that is stated in per cent at the sensor's usual reading."""
    for index, tag in enumerate(history.tags):
        noise = case.measurements.get(tag.name, Measurement()).noise
        if isinstance(noise, ShareOfReading) and (size := error_at(noise, _usual(history.values[:, index]))) > 0:
            history.tags[index] = replace(tag, noise=size)


def _usual(column: Floats) -> float:
    readings = column[np.isfinite(column) & (column != 0)]
    return float(np.median(readings)) if len(readings) else 0.0


@dataclass(frozen=True, eq=False)
class Instruments:
    """A column for each of a history's tags, and then one for each constant of the balances.

    What the case says of a constant, such as a heat loss, counts as one more reading that may be off.
    """

    variables: list[str]
    tags: int
    usual: Floats
    """Each column's usual reading, at which its errors are given."""
    gains: Floats
    """One over that where the constant error grows with the reading, else zero."""
    used: Flags
    noise: Floats
    offsets: Floats
    """How much too high it reads, as far as that is known."""
    doubt: Floats
    """[column, cause]: a root of the covariance of the constant errors that are left."""

    @classmethod
    def of(cls, case: Case, balances: SolvedBalances, history: History) -> "Instruments":
        """As the case states them, and ordinary where it does not."""
        tags, constants = history.tags, balances.constants
        stated = [case.measurements.get(tag.name, Measurement()) for tag in tags]
        usual = [_usual(column) for column in history.values.T]
        biases = [
            ordinary_bias(tag.unit, reading) if sensor.bias is None else error_at(sensor.bias, reading)
            for tag, sensor, reading in zip(tags, stated, usual, strict=True)
        ]
        gains = [1 / x if x and reads_in_proportion(tag.unit) else 0.0 for tag, x in zip(tags, usual, strict=True)]
        return cls(
            [*(tag.variable for tag in tags), *constants],
            len(tags),
            np.array([*usual, *(constant.value for constant in constants.values())]),
            np.r_[gains, np.zeros(len(constants))],
            np.array([tag.variable in balances.variables for tag in tags] + [True] * len(constants)),
            np.r_[history.noise, np.full(len(constants), _CONSTANT_NOISE)],
            np.r_[[sensor.offset for sensor in stated], np.zeros(len(constants))],
            np.diag([*biases, *(constant.deviation for constant in constants.values())]),
        )

    @property
    def bias(self) -> Floats:
        """The standard deviation of each constant error that is left."""
        return np.linalg.norm(self.doubt, axis=1)

    def growth(self, true: Floats) -> Floats:
        """[row, column]: each constant error at these values, as a multiple of that at the usual reading."""
        return np.where(self.gains, true * self.gains, 1.0)

    def observe(self, values: Floats) -> Observations:
        """Rows of a history, with the offsets taken off."""
        readings = np.hstack([values, np.tile(self.usual[self.tags :], (len(values), 1))])
        corrected = np.where(self.gains, readings / (1 + self.offsets * self.gains), readings - self.offsets)
        return Observations(self.variables, np.where(self.used, corrected, np.nan), self.noise)

    def mean(self, values: Floats) -> Observations:
        counts = np.array([np.count_nonzero(~np.isnan(column)) for column in values.T])
        credit = np.r_[np.clip(counts, 1, AVERAGED_ROWS), np.ones(len(self.noise) - self.tags)]
        seen = self.observe(np.array([[np.nanmean(column) for column in values.T]]))
        return replace(seen, errors=self.noise / np.sqrt(credit))

    def with_biases(self, seen: Observations, share: Floats | float = 1.0) -> Observations:
        """The same readings, with errors that include this share of the constant ones."""
        return replace(seen, errors=np.hypot(seen.errors, share * self.bias))

    def shifted(self, by: Floats) -> "Instruments":
        return replace(self, offsets=self.offsets + by)
