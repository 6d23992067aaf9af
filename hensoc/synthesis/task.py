"""What a worker is asked to do, and how it answers."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from hensoc.synthesis.design import SizedNetwork, broken_rules, with_end_utilities
from hensoc.synthesis.layout import Layout
from hensoc.synthesis.problem import SynthesisProblem

Message = dict[str, Any]

POOL_SIZE = 10  # networks that go on to the next round


@dataclass
class Task:
    """`deadline` is on the monotonic clock. `wider` is the most economic approach less the least one, in K."""

    problem: SynthesisProblem
    send: Callable[[Message], None]
    seed: int = 0
    deadline: float = math.inf
    iterations: int | None = None
    wider: float = 0.0
    stages: int = 1
    adaptations: Sequence[str] = ()
    periods: Sequence[int] = ()
    starts: Sequence[Message] = field(default_factory=list)
    cases: Sequence[Message] = ()
    stand_in: bool = False
    fresh: float = 1.0
    """The share of the search's walks that start from nothing, and not from one of `starts`."""

    def seconds(self, share: float = 1.0) -> float:
        """A share of the time that is left. With an iteration limit the clock only ends the run, so it is all."""
        return min(max(self.deadline - time.monotonic(), 0.0), 1e7) * (share if self.iterations is None else 1.0)

    def stop(self) -> None:
        self.deadline = -math.inf

    def offer(
        self, design: SizedNetwork, origin: str = "", steps: Sequence[str] = (), settled: bool = True
    ) -> Message | None:
        """Send a design that obeys the rules. One that is not `settled` was picked by the clock, and may not repeat."""
        problem = self.problem
        design = design.without_needless_splits(problem)
        cost = design.cost(problem)
        if not (design.duties and math.isfinite(cost)) or broken_rules(problem, design.layout, list(design.duties)):
            return None
        offer = {
            "design": design.as_json(),
            "cost": cost,
            "origin": origin,
            "steps": steps,
            "settled": settled and not self.stand_in,
        }
        self.send(offer)
        return offer

    def offer_corrected(self, design: SizedNetwork, origin: str, steps: Sequence[str] = ()) -> None:
        """Offer a design that was made for straight streams, with new duties if it comes too close or goes too far."""
        if not (_keeps_approaches(self.problem, design) and design.keeps_branch_limits(self.problem)):
            self.offer_resized(design.layout, origin, steps)
        else:
            self.offer(design, origin, steps)

    def offer_resized(self, layout: Layout, origin: str, steps: Sequence[str] = ()) -> None:
        """Offer a structure at its best duties, with a heater or cooler at the end of any stream that needs one."""
        from hensoc.synthesis.pricing import Pricer  # compiled code, which other tasks do without

        pricer = Pricer(self.problem)
        parts = pricer.price(pricer.divide(with_end_utilities(self.problem, layout)), math.inf)
        if parts and (design := pricer.finish({s: path for part in parts for s, path in part.layout.items()})):
            self.offer(design, origin, steps)


def _keeps_approaches(problem: SynthesisProblem, design: SizedNetwork) -> bool:
    return not problem.curves or all(
        (gaps.least[design.duties[unit] > 0] >= problem.approach[unit.hot, unit.cold] - 1e-5).all()
        for unit, gaps in design.differences(problem).items()
    )
