"""The one interface to every simulator."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from hensoc.flowsheet.variables import Variable
from hensoc.flowsheet.worth import Worth
from hensoc.numerics.arrays import Flags, Floats
from hensoc.numerics.memory import Memory

Side = Literal["min", "max"]


@dataclass(frozen=True)
class Target:
    """An output that must equal a value.

    With a holder, the connector moves that handle itself, as the plant's own loop would, unless the inputs set it.
    Without one, the free handles must meet the target.
    """

    variable: str
    value: float
    holder: str | None = None
    direction: Literal[1, -1] = 1
    """1 if raising the holder raises the variable, else -1."""
    parameter: str | None = None
    """The input that gives the value, where it can vary."""


@dataclass(frozen=True)
class Limit:
    """One bound on a variable."""

    variable: str
    side: Side
    bound: float
    margin: float | None = None
    """How far the control law stays away from it, in place of the margin that the sensors' errors call for."""


@dataclass(frozen=True)
class Sensor:
    name: str
    variable: str
    noise: float = 0.0
    """The standard deviation of its error, at the nominal point."""
    bias: float | None = None
    """The standard deviation of its constant error at the nominal point, where that is stated."""
    offset: float = 0.0
    """How much too high it is known to read."""
    plant_unit: str | None = None
    """The unit in which the plant reports it. All figures here are in the variable's unit."""


@dataclass(frozen=True)
class Description:
    """All that the optimum, the fitting and the control law know of a process."""

    name: str
    variables: Mapping[str, Variable]
    objective: str
    maximize: bool = False
    splits: tuple[tuple[str, ...], ...] = ()
    """Groups of handles whose sum is fixed."""
    targets: tuple[Target, ...] = ()
    limits: tuple[Limit, ...] = ()
    max_steps: Mapping[str, float] = field(default_factory=dict)
    """The largest move in one control step, for the handles that state one."""
    disturbances: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    periods: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """The inputs that each period sets. Without disturbances, mixtures of these serve."""
    sensors: tuple[Sensor, ...] = ()
    expensive: bool = False
    """Whether a point takes so long that calls must be counted."""
    precision: float = 1e-12
    """The relative error of the outputs, from which finite-difference steps are chosen."""
    case_hash: str = ""
    simulator_hash: str = ""
    """For an external simulator: a digest of the file, code and settings that its results depend on."""
    uncertainties: Mapping[str, float] = field(default_factory=dict)
    """The standard deviation of each parameter that is constant in the plant, but not known exactly."""
    worth: Worth = field(default_factory=Worth)
    """Of a gain of one unit of the objective."""
    work: float = 1.0
    """About how long a point takes, in ratings of one exchanger between constant specific heats."""

    @property
    def free_handles(self) -> list[str]:
        """The handles that hold no target: the CVs are for them."""
        holders = {target.holder for target in self.targets}
        return [name for name, variable in self.variables.items() if variable.role == "handle" and name not in holders]


@dataclass(frozen=True)
class Batch:
    """The values of all variables, inputs included, at each point. A failed point's outputs are NaN."""

    values: dict[str, Floats]
    errors: dict[int, str] = field(default_factory=dict)
    """Why each failed point failed, by its index."""

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))

    @property
    def ok(self) -> Flags:
        ok = np.ones(self.size, dtype=bool)
        ok[list(self.errors)] = False
        return ok


@dataclass(frozen=True, eq=False)
class Hints:
    """What a caller knows of its next batch, which a simulator may use to save time."""

    read: Collection[str] | None = None
    """No other variables will be read."""
    memory: Memory | None = None
    """Of the same points' last solutions, or with `near` of those."""
    rough: float | None = None
    """The points will be solved again after small moves, and until then an error of so many K does no harm."""
    near: Mapping[str, Floats] | None = None
    """The batch has each of these points several times in a row, with the handles moved by very little."""


class Connector(ABC):
    """A simulator: it describes its variables and evaluates batches of operating points."""

    description: Description

    @abstractmethod
    def evaluate(self, inputs: Mapping[str, ArrayLike]) -> Batch:
        """Solve each point. Inputs are numbers or arrays of one length; those left out keep their nominal value.

        A point that fails never fails the batch. A name that is not an input raises InputError.
        """

    def unsaturated(self) -> "Connector | None":
        """The same process with holders that may pass their bounds, if the simulator can do that.

        It meets every held target, and adds the outputs that `overrun_name` names. Its cost and constraints have
        no kinks, which makes the optimum exact and gradients clean.
        """
        return None

    def hinted(self, hints: Hints) -> "Connector":
        """The same process, for one batch of which this is known."""
        return self

    def close(self) -> None:  # noqa: B027  (most connectors hold nothing)
        """Release processes and connections."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
