"""model.json: a control law with all that is needed to trust it. Loading and evaluating it needs numpy only."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path

from hensoc.errors import InputError
from hensoc.files import read_text, write_atomic
from hensoc.soc.law.control_law import Estimator, Law
from hensoc.soc.law.safeguards import Consistency as Consistency
from hensoc.soc.law.safeguards import Coverage, Safeguards
from hensoc.soc.law.stored import format_needed, from_data, readable_json, since, stored_data

MODEL_FORMAT = 2
"""Format 2 only adds fields, so a file of format 1 is read as one that leaves them at their defaults."""
MAX_MODEL_BYTES = 256 * 2**20


@dataclass(frozen=True)
class ObjectiveWorth:
    """What a gain of one unit of the objective is worth. A figure that the case does not allow is None."""

    kilowatts: float | None = None
    money: float | None = None
    """For a year."""
    co2: float | None = None
    """Tonnes a year."""
    currency: str = ""
    assumption: str = ""


@dataclass(frozen=True)
class Objective:
    variable: str
    unit: str
    """Of a loss: K for a temperature."""
    maximize: bool
    worth: ObjectiveWorth | None = field(default=None, metadata=since(2))


@dataclass(frozen=True)
class TrainedSensor:
    name: str
    variable: str
    unit: str
    noise: float
    low: float
    high: float
    """The readings that the law was fitted and validated on, without the offset."""
    offset: float = field(default=0.0, metadata=since(2))
    """How much too high it is known to read. That is taken off each reading first."""
    plant_unit: str | None = field(default=None, metadata=since(2))
    """The unit in which the plant reports it. A gateway converts it to `unit`."""
    density: float | None = field(default=None, metadata=since(2))
    """kg/m³, to convert a volume flow by."""


@dataclass(frozen=True)
class Performance:
    """A law in closed loop. The losses are over the runs that could be feasible and are; None if there is none."""

    runs: int
    infeasible: int
    """Disturbances for which no operation meets the targets and limits."""
    violations: int
    """Feasible disturbances where the law ends past a target or limit."""
    unsettled: int
    failed: int
    """Runs that the simulator could not finish."""
    worst_violation: float
    """In K, or for other quantities in per cent of the bound."""
    mean_loss: float | None
    p95_loss: float | None
    max_loss: float | None
    relative_loss: float | None
    """The mean loss as a share of the mean optimal cost. None for a temperature."""
    mean_interval: tuple[float, float] | None = None
    """The 95 % confidence interval of the mean loss."""
    p95_interval: tuple[float, float] | None = None
    estimated: bool = False
    """True if all this was found on a surrogate of the simulator, and not measured on the simulator itself."""


@dataclass(frozen=True, eq=False)
class Fallback:
    """The law to use when one sensor has failed."""

    law: Law
    validation: Performance | None
    method: str = ""


@dataclass(frozen=True, eq=False)
class Variant:
    """The law for another state of the plant than the usual one."""

    law: Law
    validation: Performance | None
    coverage: Coverage


@dataclass(frozen=True, eq=False)
class Model:
    """A designed control law, the range that it was trained on, and how it did in validation."""

    name: str
    method: str
    objective: Objective
    sensors: tuple[TrainedSensor, ...]
    """Every sensor that the law or a fallback reads."""
    validation: Performance | None
    disturbances: dict[str, tuple[float, float]]
    notes: tuple[str, ...]
    case_hash: str
    case: str | None
    """The case file that it was designed for."""
    law: Law
    fallbacks: dict[str, Fallback] = field(default_factory=dict)
    """By the sensor that has failed."""
    consistency: Consistency | None = None
    present_positions: dict[str, float] = field(default_factory=dict, metadata=since(2))
    """Where the plant kept each free handle before it had this law: what a gain is counted from."""
    loss_scale: float = field(default=1.0, metadata=since(2))
    """The true loss for each unit of the law's estimated loss, as validation found it."""
    safeguards: Safeguards | None = field(default=None, metadata=since(2))
    """Without them a live loop takes whole steps from the first, and holds outside the trained range."""
    outages: dict[str, Variant] = field(default_factory=dict, metadata=since(2))
    """By the exchanger that is out of service."""
    manual: dict[str, Variant] = field(default_factory=dict, metadata=since(2))
    """By the handle that the operator keeps away from its best position."""

    def __post_init__(self) -> None:
        names = {sensor.name for sensor in self.sensors}
        variants = [*self.outages.values(), *self.manual.values()]
        laws = [
            ("", self.law),
            *(("", x.law) for x in variants),
            *((name, x.law) for name, x in self.fallbacks.items()),
        ]
        for failed, law in laws:
            if not set(law.sensors) <= names - {failed} or law.handles != self.law.handles:
                raise ValueError("a law reads a sensor that is not listed or has failed, or moves other handles")
        size = len(self.sensors) + len(self.law.handles.each)
        if (joint := self.consistency) and (joint.mean.shape, joint.covariance.shape) != ((size,), (size, size)):
            raise ValueError("consistency needs a row for each sensor and each handle")
        for part in (self.safeguards, *(variant.coverage for variant in variants)):
            if part:
                part.check(len(self.sensors), len(self.law.handles.each))
        if self.present_positions and self.present_positions.keys() != set(self.law.handles.names):
            raise ValueError("present_positions needs a position for each free handle")
        if not self.loss_scale > 0:
            raise ValueError("loss_scale must be above zero")

    def to_json(self) -> str:
        if not isinstance(self.law.gradient, Estimator):
            raise InputError(
                f"{self.name}: this model cannot be saved, because its regressor needs scikit-learn to run. "
                "Those that can are polynomials of at most second degree, and MLPRegressor with relu or tanh."
            )
        return readable_json({"format": format_needed(self)} | stored_data(self)) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file, atomically."""
        write_atomic(Path(path), self.to_json())

    @classmethod
    def from_json(cls, text: str, source: str = "model") -> "Model":
        """Read a model from its text. `source` names it in errors."""
        try:
            data = json.loads(text)
            version = data.pop("format", None) if isinstance(data, dict) else None
            if type(version) is not int or version < 1:
                raise ValueError("it has no format number")
            if version <= MODEL_FORMAT:
                return from_data(cls, data)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{source}: not a sound hensoc model: {error}. Restore it, or design it again.") from None
        raise InputError(f"{source}: this release reads up to format {MODEL_FORMAT}, not {version}: upgrade hensoc.")


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model.json, or the one in a folder that `design` wrote."""
    file = Path(path) / "model.json" if Path(path).is_dir() else Path(path)
    return Model.from_json(read_text(file, MAX_MODEL_BYTES), str(file))
