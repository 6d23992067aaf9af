"""The arrays that the solver works on, and their keys. An input's key is its variable's name."""

from dataclasses import dataclass

import numpy as np

from hensoc.numerics.arrays import Floats

State = dict[str, Floats]

LEAST_FLOW = 1e-100
"""A shut branch keeps this trickle, so that its temperatures are the limit of those of a nearly shut one."""


@dataclass(frozen=True)
class Mode:
    """What decides each unit's duty."""

    holding: frozenset[str] = frozenset()
    """The streams whose holders are at work."""
    imposed: frozenset[str] = frozenset()
    """The units whose duty is given, whatever their size."""
    saturate: bool = True


def enthalpy(port: int) -> str:
    return f"enthalpy {port}"


def flow(port: int) -> str:
    return f"flow {port}"


def entry(kind: str, name: str) -> str:
    """The key of a unit's "duty", "demand" or "capacity", or a stream's "goal" or "guess". No variable ends so."""
    return f"{kind} {name}."


def without_trickle(amount: Floats) -> Floats:
    """A flow or duty with zero in place of what only a shut branch's trickle gives."""
    least = LEAST_FLOW**0.5
    return amount if amount.min(initial=1.0) > least else np.where(np.abs(amount) < least, 0.0, amount)
