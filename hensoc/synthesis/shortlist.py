"""The designs that workers have offered, and the verified networks that they become."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from hensoc.case.schema import Case
from hensoc.errors import InputError
from hensoc.processes import header_text
from hensoc.synthesis.building import build_case
from hensoc.synthesis.design import SizedNetwork
from hensoc.synthesis.disturbances import with_default_disturbances
from hensoc.synthesis.problem import Pair, SynthesisProblem
from hensoc.synthesis.task import Message
from hensoc.synthesis.verification import Network, verify

_HOLDER_CHOICES = 3  # tried in turn, since some holders' loops have no steady state together
# Verifying the best so far may take this share of the time; the rest is the workers'.
_VERIFYING_SHARE, _LONGEST_PAUSE = 0.1, 5.0
# Curved streams' areas are only estimated until a design is verified, so this many more than wanted are compared.
_SPARE_WHEN_CURVED = 3


@dataclass(frozen=True)
class Found:
    """A verified network, how it was found, the steps to follow by hand if any, and notes on it."""

    network: Network
    origin: str
    steps: list[str]
    notes: list[str]
    estimate: float
    """Its cost as the worker found it, without spare area."""


class Shortlist:
    def __init__(self, base: Case, problem: SynthesisProblem, improved: Callable[[Found], None]) -> None:
        self._base, self._problem, self._improved = base, problem, improved
        self.offers: list[Message] = []
        self.best: Found | None = None
        self.rejection = ""
        self.seconds_to_verify = 0.0
        self.slowdown = 1.0
        """How many seconds a second of computing takes, which is more than one on a busy machine."""
        self._verified: dict[int, Found | None] = {}
        self._next_look = 0.0

    def look(self) -> None:
        """Verify the cheapest offer, and tell of it if it is the best so far."""
        began = time.monotonic()
        waiting = (offer for offer in self.offers if self._verified.get(id(offer), True))
        if began < self._next_look or (offer := min(waiting, key=lambda offer: offer["cost"], default=None)) is None:
            return
        found = self._verify(offer)
        if found and (self.best is None or found.network.total_annual_cost < self.best.network.total_annual_cost):
            self.best = found
            self._improved(found)
        self._next_look = time.monotonic() + min(self.seconds_to_verify / _VERIFYING_SHARE, _LONGEST_PAUSE)

    def choose(self, count: int, repeatable: bool, deadline: float) -> list[Found]:
        """The cheapest verified networks that differ in their matches. Past the deadline, one is enough."""
        chosen: dict[frozenset[Pair], Found] = {}
        offers = [offer for offer in self.offers if offer["settled"] or not repeatable]
        for offer in sorted(offers, key=lambda offer: (offer["cost"], header_text(offer))):
            late = chosen and time.monotonic() + self.seconds_to_verify > deadline
            if late or len(chosen) == count + _SPARE_WHEN_CURVED * bool(self._problem.curves):
                break
            matches = frozenset((hot, cold) for hot, cold, _ in offer["design"]["units"])
            if matches not in chosen and (found := self._verify(offer)):
                chosen[matches] = found
        ranked = sorted(chosen.values(), key=lambda found: found.network.total_annual_cost)
        if self.best and not (ranked and (repeatable or self._as_cheap(ranked[0], self.best))):
            ranked.insert(0, self.best)
        return ranked[:count]

    @staticmethod
    def _as_cheap(one: Found, other: Found) -> bool:
        return one.network.total_annual_cost <= other.network.total_annual_cost + 1e-6 * abs(
            other.network.total_annual_cost
        )

    def _verify(self, offer: Message) -> Found | None:
        if id(offer) in self._verified:
            return self._verified[id(offer)]
        design, found = SizedNetwork.from_json(offer["design"]), None
        for attempt in range(_HOLDER_CHOICES):
            began, used = time.monotonic(), time.thread_time()
            try:
                network = verify(build_case(self._base, self._problem, design, attempt))
            except InputError as error:
                self.rejection = str(error)
                continue
            case, note = with_default_disturbances(network.case)
            found = Found(
                replace(network, case=case), offer["origin"], offer["steps"], [note] if note else [], offer["cost"]
            )
            self.seconds_to_verify = time.monotonic() - began
            self.slowdown = self.seconds_to_verify / max(time.thread_time() - used, 0.02)
            break
        self._verified[id(offer)] = found
        return found
