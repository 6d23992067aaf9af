"""Simulated annealing over structures, each of which is sized to its own optimum."""

import math
from collections.abc import Callable, Iterable
from random import Random

from hensoc.synthesis.design import broken_rules, with_end_utilities
from hensoc.synthesis.layout import Layout, matches_of, units_of
from hensoc.synthesis.moves import Mover
from hensoc.synthesis.pricing import Part, Pricer
from hensoc.synthesis.problem import Pair, SynthesisProblem

_ARCHIVE = 8  # as many networks as a run may write
_MOST_UNITS_PER_STREAM = 4  # bounds time and memory where more and smaller units are always cheaper


class State:
    """A whole network, made of sized parts."""

    __slots__ = ("broken", "cost", "layout", "parts", "short", "units")

    def __init__(self, problem: SynthesisProblem, parts: list[Part]) -> None:
        self.parts = parts
        self.cost = sum([part.cost for part in parts])
        self.layout = {stream: path for part in parts for stream, path in part.layout.items()}
        self.units = [unit for part in parts for unit in part.units]
        self.short = [stream for part in parts for stream in part.short]
        self.broken = broken_rules(problem, self.layout, self.units)

    @property
    def rank(self) -> tuple[int, float]:
        """Less is better, and any network that does its job is better than one that does not."""
        return sum(self.broken.values()) + bool(self.short), self.cost

    @property
    def unit_cost(self) -> float:
        """What a typical unit costs: the scale on which structures differ."""
        return (sum([part.capital for part in self.parts]) + 1e-3 * abs(self.cost) + 1e-9) / max(len(self.units), 1)


class Annealer:
    """`archive` holds the best networks met, one for each set of matches. `improved` is told of each new best."""

    def __init__(self, problem: SynthesisProblem, random: Random, improved: Callable[[State], None]) -> None:
        self.problem, self.random, self._improved = problem, random, improved
        self.pricer, self._mover = Pricer(problem), Mover(problem, random)
        self.archive: dict[frozenset[Pair], State] = {}
        self._threshold = math.inf
        self._most_units = 10 + _MOST_UNITS_PER_STREAM * problem.streams
        self.best = self.utilities_only()
        self.note(self.best)

    def utilities_only(self) -> State:
        return self.state_of(with_end_utilities(self.problem, dict.fromkeys(range(self.problem.streams), ())))

    def state_of(self, layout: Layout) -> State:
        """The layout sized. A piece that cannot be sized loses its units."""
        parts: list[Part] = []
        for piece in self.pricer.divide(layout):
            bare: list[Layout] = [{stream: ()} for stream in piece]
            parts += self.pricer.price([piece], math.inf) or self.pricer.price(bare, math.inf) or []
        return State(self.problem, parts)

    def anneal(self, state: State, hottest: float, coldest: float, progress: Iterable[float]) -> State:
        """The best state on one walk. Temperatures count in typical units' costs, and `progress` goes from 0 to 1."""
        best, random = state, self.random.random
        scale = fine = state.unit_cost
        for step, done in enumerate(progress):
            if step % 16 == 0:
                scale = state.unit_cost
                # The fine for a broken rule rises until the rule holds, and falls again so the walk can cross it.
                fine = min(1.1 * fine, 1e6 * scale) if state.broken else max(fine / 1.1, 0.3 * scale)
            # Drawing the most that will be accepted first lets the sizing give up early on most proposals.
            allowed = -scale * hottest * (coldest / hottest) ** done * math.log(1 - random())
            allowed += state.cost + fine * sum(state.broken.values())
            new = self._neighbour(state, allowed)
            if new is not None and new.cost + fine * sum(new.broken.values()) <= allowed:
                state = new
                self.note(state)
                if state.rank < best.rank:
                    best = state
        return best

    def cross(self, one: State, other: State) -> State:
        """Wherever the two divide the streams alike, the cheaper one's subnetworks."""
        group = {stream: {stream} for stream in one.layout}
        for part in (*one.parts, *other.parts):
            joined = set().union(*(group[stream] for stream in part.layout))
            group |= dict.fromkeys(joined, joined)
        parts: list[Part] = []
        for streams in {min(streams): streams for streams in group.values()}.values():
            options = ([part for part in state.parts if streams.issuperset(part.layout)] for state in (one, other))
            parts += min(options, key=lambda option: sum(part.cost for part in option))
        child = one if self.pricer.coupled else State(self.problem, parts)
        self.note(child)
        return min(one, child, key=lambda state: state.rank)

    def _neighbour(self, state: State, allowed: float) -> State | None:
        pieces = self._mover.propose(state.layout, state.units, state.short)
        if pieces is None or len(state.units) >= self._most_units < len(units_of(self._mover.layout)):
            return None
        if self.pricer.coupled:
            pieces = self.pricer.divide(self._mover.layout)
        changed = {stream for piece in pieces for stream in piece}
        kept = [part for part in state.parts if changed.isdisjoint(part.layout)]
        parts = self.pricer.price(pieces, allowed - sum([part.cost for part in kept]))
        return None if parts is None else State(self.problem, kept + parts)

    def note(self, state: State) -> None:
        """Keep it if it is among the best."""
        if state.rank < self.best.rank:
            self.best = state
        if state.cost >= self._threshold or state.short or state.broken:
            return
        matches = matches_of(state.units)
        if matches not in self.archive or state.cost < self.archive[matches].cost:
            self.archive[matches] = state
            self.archive = dict(sorted(self.archive.items(), key=lambda item: item[1].cost)[:_ARCHIVE])
            if len(self.archive) == _ARCHIVE:
                self._threshold = max(state.cost for state in self.archive.values())
            if state is self.best:
                self._improved(state)
