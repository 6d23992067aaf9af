"""Shares a method's work among the workers, and keeps it to the time limit."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from hensoc.case.loading import case_data
from hensoc.case.schema import Case
from hensoc.synthesis.measuring import Measures
from hensoc.synthesis.problem import SynthesisProblem
from hensoc.synthesis.shortlist import Shortlist
from hensoc.synthesis.task import POOL_SIZE, Message
from hensoc.synthesis.worker_pool import Worker, WorkerPool

Method = Literal["search", "scip", "sequential", "pinch"]

MAX_WORKERS = 64

# Where each round starts and ends in the whole effort, and the share of its walks that start from nothing.
_ROUNDS = ((0.0, 0.3, 0.8), (0.3, 0.55, 0.5), (0.55, 0.75, 0.25), (0.75, 0.9, 0.1), (0.9, 1.0, 0.0))
_PRICING_THE_BOUND = 0.06  # of the effort, for a last round without the bound on branch temperatures
_TICK, _GRACE = 0.1, 2.0  # s: between looks at the offers, and for a solver to hand over after its deadline
_MEASURING_SECONDS = 120.0  # when there is no time limit


@dataclass(frozen=True)
class Effort:
    """`deadline` tells when the workers must stop; it moves as the time that finishing takes becomes known."""

    method: Method
    deadline: Callable[[], float]
    iterations: int | None
    seed: int
    workers: int


class Schedule:
    """Making one starts its workers, so that they load while the parent gets ready."""

    def __init__(
        self, problem: SynthesisProblem, effort: Effort, shortlist: Shortlist, progress: Callable[[str], None]
    ) -> None:
        self._problem, self._effort, self._shortlist, self._progress = problem, effort, shortlist, progress
        count = {"search": effort.workers, "scip": 1}.get(effort.method, min(effort.workers, len(problem.periods)))
        self._pool = WorkerPool(problem)
        self._workers = [self._pool.hire() for _ in range(count)]
        for worker in self._workers if effort.method == "search" else ():
            self._pool.ask(worker, "load")
        self._measurer = self._pool.hire()
        self._pool.ask(self._measurer, "measure")
        self._measures: dict[int, Measures] = {}
        self._compiling: Worker | None = None
        self.answers: dict[Worker, Message] = {}
        self.bound: Message | None = None
        self.unbounded_cost: float | None = None
        """The least that was found past the bound on branch temperatures; infinite if none, and None if not tried."""
        self.failure = ""
        self.steps = 0
        self.complete = False
        """Whether all the work was done, so that neither the clock nor an interrupt cut it short."""

    def run(self, **settings: Any) -> None:
        effort, periods = self._effort, range(len(self._problem.periods))
        if effort.method == "search":
            if self._load():
                self._search()
            return
        settings |= {"seed": effort.seed, "iterations": effort.iterations, "deadline": effort.deadline()}
        for index, worker in enumerate(self._workers):
            self._pool.ask(worker, effort.method, periods=periods[index :: len(self._workers)], **settings)
        self.complete = self._wait(self._workers, settings["deadline"] + _GRACE / 2)
        self.complete &= time.monotonic() < settings["deadline"]

    def wind_up(self) -> None:
        """After an interrupt, take what has been found."""
        solving = self._effort.method != "search"
        self._pool.interrupt(self._workers if solving else ())
        self._wait(self._workers, time.monotonic() + _GRACE * solving)

    def stop_workers(self) -> None:
        """A worker that is compiling may finish that, or every short run would start it anew."""
        self._pool.release([worker for worker in self._workers if worker is self._compiling])
        self._pool.dismiss(self._pool.workers - {self._measurer})

    def measure(self, cases: list[Case], until: float) -> list[Measures | None]:
        """The controllability of each case that can be measured in time."""
        until = min(until, time.monotonic() + _MEASURING_SECONDS)
        if self._wait([self._measurer], until):
            self._pool.ask(self._measurer, "measure", cases=[case_data(case) for case in cases])
            self._wait([self._measurer], until)
        return [self._measures.get(index) for index in range(len(cases))]

    def close(self) -> None:
        self._pool.dismiss(self._pool.workers)

    def _load(self) -> bool:
        """Wait for the kernel; false if the time ran out. While it is compiled, a stand-in searches without."""
        pool, effort = self._pool, self._effort
        while pool.busy.issuperset(self._workers) and self._compiling is None:
            self._receive()
        if (compiling := self._compiling) is not None:
            self._progress("Compiling the search, which is needed only once.")
            pool.dismiss(set(self._workers) - {compiling})
            self._workers = [compiling]
            stand_ins = [pool.hire(interpreted=True)] if math.isfinite(effort.deadline()) else []
            for stand_in in stand_ins:
                pool.ask(stand_in, "search", seed=effort.seed, fresh=0.7, deadline=effort.deadline(), stand_in=True)
            while pool.busy.issuperset([compiling, *stand_ins]):
                self._receive()
            if compiling in pool.busy:
                return False
            pool.dismiss(stand_ins)
            self._compiling = None
            self._workers += [pool.hire() for _ in range(effort.workers - 1)]
            for worker in self._workers[1:]:
                pool.ask(worker, "load")
        return not self.failure if effort.iterations is None else self._wait(self._workers, math.inf)

    def _search(self) -> None:
        effort, pool, began = self._effort, self._pool, time.monotonic()
        elite: list[Any] = []
        rules = self._problem.rules
        bounded = math.isfinite(rules.overshoot) and len(rules.unsplit) < self._problem.streams
        own_share = 1 - _PRICING_THE_BOUND * bounded
        for turn, (start_share, end_share, fresh) in enumerate(_ROUNDS):
            end = effort.deadline()
            if turn and time.monotonic() >= end:
                return
            task: dict[str, Any] = {"fresh": fresh, "starts": [start for _, start in elite]}
            task["deadline"] = end if effort.iterations else began + own_share * end_share * (end - began)
            asked = []
            for index, worker in enumerate(self._workers):
                if effort.iterations:
                    total = round(end_share * effort.iterations) - round(start_share * effort.iterations)
                    task["iterations"] = (total + index) // len(self._workers)
                # A worker that is still loading finds the task when it is ready, but is not waited for.
                asked += [worker] * (worker not in pool.busy)
                pool.ask(worker, "search", seed=(effort.seed * len(_ROUNDS) + turn) * MAX_WORKERS + index, **task)
            if not self._wait(asked, max(end, began + _GRACE) + _GRACE / (4 if self._shortlist.offers else 0.2)):
                return
            entries = [entry for worker in self._workers for entry in self.answers.get(worker, {}).get("pool", ())]
            distinct = {(broken, f"{cost:.6g}"): ((broken, cost), start) for (broken, cost), start in entries}
            elite = sorted(distinct.values(), key=lambda entry: entry[0])[:POOL_SIZE]
        if bounded and not self._price_the_bound([start for _, start in elite]):
            return
        self.complete = effort.iterations is not None and self.steps >= effort.iterations

    def _price_the_bound(self, starts: list[Message]) -> bool:
        """A short search from the best networks, without the bound. False if there was no time for it."""
        effort, end = self._effort, self._effort.deadline()
        if time.monotonic() >= end:
            return False
        steps = effort.iterations and math.ceil(_PRICING_THE_BOUND * effort.iterations / len(self._workers))
        task = {"starts": starts, "fresh": 0.0, "deadline": end, "iterations": steps}
        for index, worker in enumerate(self._workers):
            self._pool.ask(worker, "search without bound", seed=effort.seed * MAX_WORKERS + index, **task)
        done = self._wait(self._workers, end + _GRACE / 4)
        if done and self.unbounded_cost is None:
            self.unbounded_cost = math.inf
        return done

    def _wait(self, workers: list[Worker], until: float) -> bool:
        """Take messages until these workers are done, or it is too late. True if they are done and none has failed."""
        while not self._pool.busy.isdisjoint(workers):
            if not self._receive() and time.monotonic() > until:
                return False
        return not self.failure

    def _receive(self) -> bool:
        """Take a message. If there is none, use the pause to verify the best offer."""
        if (received := self._pool.receive(_TICK)) is None:
            self._shortlist.look()
            return False
        worker, message = received
        if "design" in message:
            self._shortlist.offers.append(message)
        elif "done" in message:
            self.answers[worker] = message["done"] or self.answers.get(worker, {})
            self.steps += message["done"].get("steps", 0)
        elif "unbounded_cost" in message:
            self.unbounded_cost = min(x for x in (self.unbounded_cost, message["unbounded_cost"]) if x is not None)
        elif "compiling" in message:
            self._compiling = self._compiling or worker
        elif "measures" in message:
            self._measures[message["of"]] = Measures(**message["measures"])
        self.bound = message.get("bound", self.bound)
        self.failure = self.failure or message.get("failure", "")
        return True
