"""model.json: a control law with all that is needed to trust it. Loading and evaluating it needs numpy only."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from hensoc.errors import InputError
from hensoc.files import read_text, write_atomic
from hensoc.numerics.arrays import Floats
from hensoc.soc.law.control_law import Estimator, Law
from hensoc.soc.law.stored import from_data, readable_json, to_data

MODEL_FORMAT = 1
MAX_MODEL_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Objective:
    variable: str
    unit: str
    """Of a loss: K for a temperature."""
    maximize: bool


@dataclass(frozen=True)
class TrainedSensor:
    name: str
    variable: str
    unit: str
    noise: float
    low: float
    high: float
    """The readings that the law was fitted and validated on."""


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
class Consistency:
    """How the readings vary together: the model's sensors in order, then the free handles' positions."""

    mean: Floats
    covariance: Floats
    """Positive definite."""
    limit: float
    """The largest squared Mahalanobis distance of any training or validation point."""


@dataclass(frozen=True, eq=False)
class Fallback:
    """The law to use when one sensor has failed."""

    law: Law
    validation: Performance | None
    method: str = ""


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

    def __post_init__(self) -> None:
        names = {sensor.name for sensor in self.sensors}
        laws: Mapping[str | None, Law] = {None: self.law, **{name: entry.law for name, entry in self.fallbacks.items()}}
        for failed, law in laws.items():
            if not set(law.sensors) <= names - {failed} or law.handles != self.law.handles:
                raise ValueError("a law reads a sensor that is not listed or has failed, or moves other handles")
        size = len(self.sensors) + len(self.law.handles.each)
        if (joint := self.consistency) and (joint.mean.shape, joint.covariance.shape) != ((size,), (size, size)):
            raise ValueError("consistency needs a row for each sensor and each handle")

    def to_json(self) -> str:
        if not isinstance(self.law.gradient, Estimator):
            raise InputError(
                f"{self.name}: this model cannot be saved, because its regressor needs scikit-learn to run. "
                "Those that can are polynomials of at most second degree, and MLPRegressor with relu or tanh."
            )
        return readable_json({"format": MODEL_FORMAT} | to_data(self)) + "\n"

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
        raise InputError(f"{source}: this release reads model format {MODEL_FORMAT}, not {version}: upgrade hensoc.")


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model.json, or the one in a folder that `design` wrote."""
    file = Path(path) / "model.json" if Path(path).is_dir() else Path(path)
    return Model.from_json(read_text(file, MAX_MODEL_BYTES), str(file))
