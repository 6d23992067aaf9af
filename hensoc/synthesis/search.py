"""One worker's part of the default search: annealing walks, from nothing or from the best networks so far."""

import itertools
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from random import Random

import numpy as np

from hensoc.synthesis.annealing import Annealer, State
from hensoc.synthesis.design import SizedNetwork
from hensoc.synthesis.layout import matches_of
from hensoc.synthesis.task import POOL_SIZE, Message, Task

# Temperatures, in a typical unit's cost: the ranges for starting from nothing and from a good network, and the end.
_FRESH, _REHEATED, _COLDEST = (0.2, 0.6), (0.04, 0.4), 0.01
_STEPS_PER_PAIR = 40  # of streams, in a walk; the number of structures next to one grows with the pairs
_STAND_IN_HASTE = 8  # the uncompiled kernel has time for few steps, which go further in several short walks
_NEWS_SECONDS = 0.25
_LEAST_SECONDS = 0.5  # for a first round, even if starting took all the time


class Search:
    """It lives as long as its worker, so what it has learnt of structures' costs serves every round."""

    def __init__(self, task: Task) -> None:
        self._task, self._random = task, Random(task.seed)
        self._news: State | None = None
        self._next_news = time.monotonic() + _NEWS_SECONDS
        self._offered: set[State] = set()
        self._steps = 0
        self._annealer = Annealer(task.problem, self._random, self._keep_as_news)
        self._news = None  # a network of utilities alone is no news

    def run(self, task: Task) -> Message:
        """One round. The answer has the pool of networks from which the next round may start."""
        self._task, self._steps = task, 0
        annealer, random = self._annealer, self._random
        random.seed(task.seed)
        if not (self._offered or task.starts):
            self._next_news = time.monotonic() + _NEWS_SECONDS
            task.deadline = max(task.deadline, time.monotonic() + _LEAST_SECONDS)
        pool = [annealer.state_of(SizedNetwork.from_json(start).layout) for start in task.starts]
        for state in pool:
            annealer.note(state)
        while self._steps < (math.inf if task.iterations is None else task.iterations) and task.seconds():
            fresh = not pool or random.random() < task.fresh
            start = annealer.utilities_only() if fresh else pool.pop(int(len(pool) * random.random() ** 2.5))
            low, high = _FRESH if fresh else _REHEATED
            length = (
                (300 + _STEPS_PER_PAIR * task.problem.streams**2) * 2 ** random.uniform(-1, 1) / (1 if fresh else 2)
            )
            length /= _STAND_IN_HASTE if task.stand_in else 1
            found = annealer.anneal(start, low * (high / low) ** random.random(), _COLDEST, self._progress(length))
            pool.append(found)
            pool.sort(key=lambda state: state.rank)
            for other in pool[1:]:
                pool[0] = annealer.cross(pool[0], other)
            distinct = {matches_of(state.units): state for state in reversed(pool)}
            pool = sorted(distinct.values(), key=lambda state: state.rank)[:POOL_SIZE]
        for state in annealer.archive.values():
            if state not in self._offered:
                self._offered.add(state)
                self._offer(state, settled=True)
        return {
            "steps": self._steps,
            "pool": [[state.rank, _outline(state)] for state in pool],
            "short": annealer.best.short,
            "broken": list(annealer.best.broken),
        }

    def _progress(self, length: float) -> Iterator[float]:
        """A walk that the round has no room for is cooled faster, so that it still ends cold."""
        task, began = self._task, time.monotonic()
        if task.iterations is not None:
            length = min(length, task.iterations - self._steps)
        for step in itertools.count():
            now = time.monotonic()
            if self._news is not None and now >= self._next_news:
                state, self._news = self._news, None
                self._offer(state, settled=False)
                self._next_news = now + _NEWS_SECONDS + 20 * (time.monotonic() - now)
            if step >= length or now >= task.deadline:
                return
            self._steps += 1
            yield (
                step / length
                if task.iterations is not None
                else max(step / length, (now - began) / (task.deadline - began))
            )

    def _keep_as_news(self, state: State) -> None:
        self._news = state

    def _offer(self, state: State, settled: bool) -> None:
        if design := self._annealer.pricer.finish(state.layout):
            self._task.offer(design, "the search", settled=settled)


def search_without_bound(task: Task) -> None:
    """Tell what the cheapest network costs that a short search finds past the bound on branch temperatures."""
    offers: list[Message] = []
    lifted = replace(task, problem=task.problem.with_any_overshoot(), send=offers.append)
    Search(lifted).run(lifted)
    for offer in (offer for offer in offers if offer["settled"]):
        within = SizedNetwork.from_json(offer["design"]).keeps_branch_limits(task.problem)
        task.send(offer if within else {"unbounded_cost": offer["cost"]})


def _outline(state: State) -> Message:
    return SizedNetwork(state.layout, {unit: np.array([unit.duty]) for unit in state.units}, {}).as_json()
