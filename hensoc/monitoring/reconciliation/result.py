"""What a reconciliation finds."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.special import chdtrc

from hensoc import units
from hensoc.case.schema import Case
from hensoc.errors import listing
from hensoc.monitoring.cleaning import OUTLIER
from hensoc.monitoring.history import History
from hensoc.monitoring.learning.learned import Learned
from hensoc.monitoring.reconciliation.balances import SolvedBalances
from hensoc.monitoring.reconciliation.sensors import Instruments
from hensoc.numerics.arrays import Floats, Indices

EventKind = Literal["shutdown", "out of service", "cleaning"]

_BY_CHANCE = 1e-3


@dataclass(frozen=True)
class Event:
    kind: EventKind
    unit: str | None
    """None for the whole plant."""
    first: int
    last: int
    """Rows of the history. A cleaning took place between them."""


@dataclass(frozen=True)
class Suspect:
    """One of `sensors` is biased. Where there are several, the balances cannot tell which, and all are left out."""

    sensors: list[str]
    biases: list[float]
    """What each would read too high by, were it the one."""
    statistic: float
    """In standard deviations."""
    first: str
    last: str


@dataclass(frozen=True)
class SensorCheck:
    variable: str
    unit: str
    noise: float
    measured: float
    """The mean reading. In a history, what the sensor would read in the typical state."""
    reconciled: float
    detectable_bias: float
    """The bias that the test finds 19 times in 20. NaN when no other sensor checks this one."""
    offset: float
    """How much too high it reads. It is zero where the readings say nothing of that."""
    bias: float
    """The standard deviation of the constant error that is left."""


@dataclass(frozen=True, eq=False)
class Series:
    """Variables at some rows of a history; NaN where a row does not determine one."""

    rows: Indices
    values: dict[str, Floats]
    uncertainty: dict[str, Floats]
    """From the noise alone."""


@dataclass(frozen=True, eq=False)
class Reconciliation:
    """One state that closes all balances: the plant's, or over a history its typical one."""

    case: Case
    history: History
    method: str
    values: dict[str, float]
    """Every variable that the readings determine."""
    uncertainty: dict[str, float]
    """One standard deviation, with the sensors' constant errors."""
    units: dict[str, str]
    """Of all variables."""
    sensors: dict[str, SensorCheck]
    gross_errors: list[Suspect]
    chi_square: float
    redundancy: int
    """How many more readings there are than the balances need."""
    sum_of_squares: float
    """Of the differences between measured and reconciled, unweighted."""
    steady: bool
    """Whether the rows repeat one state."""
    balances: SolvedBalances
    instruments: Instruments
    parameters: Floats
    """Of the balances, in this state."""
    parameter_draws: Floats
    """[draw, parameter]: errors of this state that the readings cannot rule out."""
    imbalances: dict[str, float]
    """For exchangers with both sides metered: the share of the hot side's heat that the cold side does not show."""
    assumed: dict[str, float] = field(default_factory=dict)
    """The case's values that stand in for what the readings leave open, in `series` and `completed` alone."""
    completed: dict[str, float] = field(default_factory=dict)
    """`values`, and those that follow once the assumptions are made."""
    series: Series | None = None
    learned: Learned | None = None
    events: list[Event] = field(default_factory=list)

    @property
    def constants(self) -> dict[str, float]:
        """Heat losses and their like."""
        names = list(self.balances.constants)
        return dict(zip(names, self.parameters[len(self.parameters) - len(names) :].tolist(), strict=True))

    @property
    def notes(self) -> list[str]:
        return self.history.notes

    @property
    def undetermined(self) -> list[str]:
        return [name for name in self.units if name not in self.values]

    @property
    def suspects(self) -> list[str]:
        return list(dict.fromkeys(name for suspect in self.gross_errors for name in suspect.sensors))

    @property
    def outliers(self) -> list[str]:
        """The sensors that had any."""
        return [entry.sensor for entry in self.history.left_out if entry.sensor and entry.reason == OUTLIER]

    @property
    def p_value(self) -> float:
        """The chance that noise alone gives so large a misfit. NaN without redundancy."""
        return float(chdtrc(self.redundancy, self.chi_square)) if self.redundancy else np.nan

    @property
    def warnings(self) -> list[str]:
        """What a reader must know before trusting the values."""
        found = list(self.history.warnings)
        if not self.redundancy:
            found.append("No reading is checked by another, so a faulty sensor would go unnoticed.")
        elif self.method == "simultaneous" and self.p_value < _BY_CHANCE:
            found.append(
                "The balances close worse than ordinary errors explain, and no single sensor accounts for it. "
                "Several may be off, the noise may be understated, or the case may lack a flow or a heat loss. "
                "The uncertainties are then too small."
            )
        if any(len(suspect.sensors) > 1 for suspect in self.gross_errors):
            found.append(
                "Sound sensors were left out with the faulty one. Check the group in the field, and run again with "
                "--exclude for the faulty one before you rely on the calibration."
            )
        if self.imbalances:
            shares = listing(f"{name} by {100 * share:+.1f} %" for name, share in self.imbalances.items())
            found.append(
                "Heat imbalance: as read, the hot side gives more (+) or less (-) than the cold side takes in "
                f"{shares}. It was shared out among heat loss, meters and thermometers."
            )
        signed = (units.POWER, units.MASS_FLOW)
        if negative := [
            name
            for name, value in self.values.items()
            if self.units[name] in signed and value < -2 * self.uncertainty[name]
        ]:
            found.append(f"These come out below zero, so something runs backwards or is missing: {listing(negative)}.")
        ends = ("duty", "hot_in", "hot_out", "cold_in", "cold_out")
        for name, exchanger in self.case.exchangers.items():
            needs = [f"{name}.{key}" for key in (*ends, *(["bypass"] if exchanger.bypass else []))]
            if f"{name}.ua" not in self.completed and all(variable in self.completed for variable in needs):
                found.append(
                    f"No UA gives the temperatures of {name} in {exchanger.flow} flow: it is pinched, or a "
                    "sensor is off."
                )
        return found
