"""The named variables of a network: their units, roles, bounds and start values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from hensoc.errors import suggest

Role = Literal["handle", "parameter", "output"]


@dataclass(frozen=True)
class Variable:
    """A handle is moved by control, a parameter by the surroundings, and an output is computed."""

    name: str
    unit: str
    role: Role
    lower: float = -math.inf
    upper: float = math.inf
    value: float | None = None
    """The nominal value of a parameter, or the start value of a handle."""
    span: float | None = None
    """For a handle without two finite bounds: the size of its useful range."""
    same_as: str | None = None
    """An earlier variable that always has the same value, so that a sensor on either reads both."""
    density: float | None = None
    """For a flow: its stream's kg/m³, so that it may be given by volume or by mass."""


def unknown_variable(name: str, variables: Mapping[str, Variable]) -> str:
    """What to say about a name that is no variable."""
    owner = name.rpartition(".")[0]
    siblings = [other for other in variables if owner and other.rpartition(".")[0] == owner]
    if siblings:
        return f"there is no variable '{name}'. {owner} has: {', '.join(siblings)}."
    return f"there is no variable '{name}'. {suggest(name, variables)}"
