"""The connector in front of a pool: it hands out the points that the journal lacks, and stores each result."""

import contextlib
import logging
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from hensoc.connectors.base import Batch, Connector
from hensoc.connectors.journal import Journal
from hensoc.connectors.pointwise import Outcome, assemble, points_of
from hensoc.connectors.pool import Pool
from hensoc.flowsheet.inputs import complete_inputs
from hensoc.numerics.arrays import Floats

MOST_FAILURES_KEPT = 10_000


@dataclass(frozen=True)
class FailedPoint:
    inputs: dict[str, float]
    reason: str


@dataclass
class Tally:
    """What has been asked of an external simulator. Failed points are among those solved or replayed."""

    solved: int = 0
    replayed: int = 0
    failed: int = 0
    failures: list[FailedPoint] = field(default_factory=list)
    on_solve: Callable[["Tally"], None] | None = None
    on_wait: Callable[[str], None] = logging.getLogger("hensoc").warning
    """Told what a cluster that has stopped giving results lacks."""

    def add_failures(self, inputs: Mapping[str, Floats], errors: Mapping[int, str]) -> None:
        self.failed += len(errors)
        for index in list(errors)[: max(MOST_FAILURES_KEPT - len(self.failures), 0)]:
            given = {name: float(column[index]) for name, column in inputs.items()}
            self.failures.append(FailedPoint(given, errors[index]))


class Dispatcher(Connector):
    def __init__(self, pool: Pool, journal: Journal | None, tally: Tally) -> None:
        self.description = pool.description
        self._pool, self._journal, self._tally = pool, journal, tally
        self._guard = threading.Lock()

    def evaluate(self, inputs: Mapping[str, ArrayLike]) -> Batch:
        # The simulator gets only what was given: it completes splits and moves holders itself.
        values, errors = complete_inputs(inputs, self.description.variables)
        points = points_of({name: values[name] for name in sorted(inputs)})
        outcomes = {index: Outcome({}, reason) for index, reason in errors.items()}
        waiting: dict[tuple[float, ...], list[int]] = {}
        with self._guard:
            for index, point in enumerate(points):
                if index in errors:
                    continue
                if self._journal and (stored := self._journal.find(point)):
                    outcomes[index] = stored
                    self._tally.replayed += 1
                else:
                    waiting.setdefault(tuple(point.values()), []).append(index)
        copies = list(waiting.values())
        with contextlib.closing(self._pool.solve([points[same[0]] for same in copies])) as arrivals:
            for number, outcome in arrivals:
                with self._guard:
                    if self._journal:
                        self._journal.store(points[copies[number][0]], outcome)
                    self._tally.solved += 1
                outcomes |= dict.fromkeys(copies[number], outcome)
                if self._tally.on_solve:
                    self._tally.on_solve(self._tally)
        values = complete_inputs(inputs, self.description.variables, self.description.splits)[0]
        batch = assemble(self.description, values, [outcomes[index] for index in range(len(points))])
        with self._guard:
            self._tally.add_failures(values, batch.errors)
        return batch

    def close(self) -> None:
        self._pool.close()
        if self._journal:
            self._journal.close()
