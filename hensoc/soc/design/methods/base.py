"""The one interface of every CV method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.samples import Samples
from hensoc.soc.law.control_law import Law

DEGREES = {1: "linear", 2: "quadratic"}


class NotApplicableError(Exception):
    """The method cannot serve this case. The message says why."""


@dataclass(frozen=True, eq=False)
class Fitted:
    law: Law
    notes: tuple[str, ...] = ()
    """What a user of the law must know."""
    stopped: str = "It is fitted in one pass."
    """Why the fitting ended."""
    samples: Samples | None = None
    refit: Callable[[Sequence[int]], Law] | None = None
    """The same kind of law for a subset of the sensors, where that needs no new simulation."""


class Method(Protocol):
    @property
    def name(self) -> str: ...

    def fit(self, study: Study, sensors: Sequence[int]) -> Fitted:
        """A law that reads no other sensors than these, which are indices into the problem's, in rising order."""
        ...
