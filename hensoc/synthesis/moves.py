"""Random changes of structure, guided by the temperatures of the network that they start from."""

from collections.abc import Callable, Sequence
from random import Random
from typing import TypeVar

import numpy as np

from hensoc.synthesis.layout import (
    Layout,
    Path,
    Stage,
    Unit,
    along,
    rebuilt,
    subnetworks,
    units_of,
    without,
)
from hensoc.synthesis.problem import SynthesisProblem

T = TypeVar("T")
_SERIES, _PARALLEL, _WITHIN, _ACROSS = range(4)
# How a unit joins a path, at which stage, branch and place in the branch, and the temperature that it is fed.
Slot = tuple[int, int, int, int, float]

# How likely each way of joining is, against a place in series.
_SLOT_WEIGHTS = {_PARALLEL: 0.8, _WITHIN: 0.5, _ACROSS: 0.3}
# How likely a move is to bring a second, to give a stream a utility unit, and to go to a stream that is short.
_ANOTHER_MOVE, _SPARE_UTILITY, _HELP_THE_SHORT = 0.15, 0.25, 0.2


class Mover:
    def __init__(self, problem: SynthesisProblem, random: Random) -> None:
        self.problem, self.random = problem, random
        self.streams = problem.streams
        self.supply = (problem.weights @ problem.supply).tolist()
        self.load = (problem.weights @ problem.load).tolist()
        signs = [-1.0 if hot else 1.0 for hot in problem.is_hot]
        self.rise = (problem.weights @ problem.slope * signs).tolist()
        # The heat that a stream leaves for cooling and for heating at the least: a soft one gives only what is wanted.
        self.needs = {
            hot: [
                (
                    (1 if own == hot else -1) * (own != hot or stream not in problem.soft) * problem.load[:, stream]
                ).tolist()
                for stream, own in enumerate(problem.is_hot)
            ]
            for hot in (True, False)
        }
        self.matches = [[other for other in row if other < self.streams] for row in problem.partners]
        self.utilities = [[other for other in row if other >= self.streams] for row in problem.partners]
        self.span = float(np.ptp([problem.supply[:, : self.streams], problem.target[:, : self.streams]])) + 10
        self.contribution = problem.contribution.tolist()
        self.layout: Layout = {}
        self.touched: dict[int, None] = {}
        weighted: dict[Callable[[Unit], bool], float] = {
            self._add: 2,
            self._drop: 1.5,
            self._replace: 2,
            self._shift: 2,
            self._repipe: 2,
            self._swap: 0.7,
            self._add_utility: 0.5,
            self._divide: 0.4,
            self._reinsert: 1,
            self._cross: 0.7,
            self._add_two: 0.5,
            self._rebuild: 0.5,
            self._trade: 0.3,
        }
        self._moves = [move for move, weight in weighted.items() for _ in range(round(10 * weight))]

    def propose(self, layout: Layout, units: list[Unit], short: list[int]) -> list[Layout] | None:
        """The changed subnetworks of a neighbouring layout; None if the move that was drawn is not possible.

        `short` lists the streams that miss their targets. The whole new layout is left in `self.layout`.
        """
        self.layout, self.touched = dict(layout), {}
        if not units or (short and self.random.random() < _HELP_THE_SHORT):
            stream = self._pick(short or range(self.streams))
            if self.random.random() < 0.3:
                self._end_with_utility(stream, 0.5)
            elif not self._match(stream):
                return None
        elif not self._pick(self._moves)(self._pick(units)):
            return None
        while self.random.random() < _ANOTHER_MOVE:
            near = [unit for stream in self.touched for unit in along(self.layout[stream])]
            kept = dict(self.layout)
            if near and not self._pick(self._moves)(self._pick(near)):
                self.layout = kept
        for stream in list(self.touched):
            if self.random.random() < _SPARE_UTILITY and not self._has_utility(stream):
                self._end_with_utility(stream, 0.1)
        return self._balanced()

    def _balanced(self) -> list[Layout]:
        """The touched subnetworks, each given a heater or cooler if its heat cannot balance without."""
        parts = list(subnetworks(self.layout, self.touched))
        for part in parts:
            for hot, needs in self.needs.items():
                need = max(map(sum, zip(*[needs[stream] for stream in part], strict=True)))
                side = [stream for stream in part if self.problem.is_hot[stream] == hot]
                if need > 1e-5 * self.load[next(iter(part))] and not any(map(self._has_utility, side)):
                    side = [stream for stream in side if self.utilities[stream]]
                    if side:
                        stream = self._pick([s for s in side if s in self.touched] * 3 + side)
                        self._end_with_utility(stream, min(1.0, need / self.load[stream]))
                        part[stream] = self.layout[stream]
        return parts

    def _pick(self, items: Sequence[T]) -> T:
        return items[int(self.random.random() * len(items))]

    def _has_utility(self, stream: int) -> bool:
        streams = self.streams
        return any(
            unit.hot >= streams or unit.cold >= streams
            for stage in self.layout[stream]
            for branch in stage
            for unit in branch
        )

    def _end_with_utility(self, stream: int, share: float) -> None:
        if self.utilities[stream]:
            unit = Unit(*self.problem.pair(stream, self._pick(self.utilities[stream])), share * self.load[stream])
            self._set(stream, (*self.layout[stream], ((unit,),)))

    def _set(self, stream: int, path: Path) -> None:
        self.layout[stream] = path
        self.touched[stream] = None

    def _sides(self, unit: Unit) -> list[int]:
        return [stream for stream in (unit.hot, unit.cold) if stream < self.streams]

    def _remove(self, unit: Unit) -> None:
        for stream in self._sides(unit):
            self._set(stream, without(self.layout[stream], unit))

    def _substitute(self, stream: int, old: Unit, new: Unit) -> None:
        if stream < self.streams:
            self._set(stream, rebuilt(self.layout[stream], lambda unit: new if unit is old else unit))

    def _inlet(self, stream: int, unit: Unit) -> float:
        temperature = self.supply[stream]
        for stage in self.layout.get(stream, ()):
            duty = 0.0
            for branch in stage:
                if unit in branch:
                    return temperature
                for other in branch:
                    duty += other.duty
            temperature += self.rise[stream] * duty
        return temperature

    def _slot(self, stream: int, facing: float | None) -> Slot | None:
        """A random place on the stream that can face an inlet at this temperature; near ones are likelier."""
        path, rise, temperature = self.layout[stream], self.rise[stream], self.supply[stream]
        may_split = stream not in self.problem.rules.unsplit and rise != 0
        slots: list[Slot] = []
        weights: list[float] = []
        for i, stage in enumerate(path):
            slots.append((_SERIES, i, 0, 0, temperature))
            weights.append(1.0)
            if may_split:
                slots.append((_PARALLEL, i, 0, 0, temperature))
                weights.append(_SLOT_WEIGHTS[_PARALLEL])
                if len(stage) == 1 and i + 1 < len(path) and len(path[i + 1]) == 1:
                    slots.append((_ACROSS, i, 0, 0, temperature))
                    weights.append(_SLOT_WEIGHTS[_ACROSS])
            change = rise * sum([unit.duty for branch in stage for unit in branch])
            if len(stage) > 1:
                for j, branch in enumerate(stage):
                    for k in range(len(branch) + 1):
                        slots.append((_WITHIN, i, j, k, temperature + 0.7 * change * k / len(branch)))
                        weights.append(_SLOT_WEIGHTS[_WITHIN])
            temperature += change
        last = path[-1][0][0] if path else None
        slots.append((_SERIES, len(path), 0, 0, temperature))
        weights.append(0.1 if last and max(last.hot, last.cold) >= self.streams else 1.0)
        if facing is not None:
            sign, dtmin, scale = (
                (1 if self.problem.is_hot[stream] else -1),
                2 * self.contribution[stream],
                self.span * 0.25,
            )
            for index, slot in enumerate(slots):
                gap = sign * (slot[4] - facing) - dtmin
                weights[index] *= 1 / (1 + gap / scale) if gap > 0 else 0.03 if gap > -0.5 * scale else 0.0
            if self.random.random() > 3 * sum(weights):
                return None
        return self.random.choices(slots, weights)[0]

    def _insert(self, stream: int, slot: Slot, unit: Unit) -> None:
        kind, i, j, k, _ = slot
        stage: Stage
        path = self.layout[stream]
        if kind == _SERIES:
            stage, after = ((unit,),), i
        elif kind == _PARALLEL:
            stage, after = (*path[i], (unit,)), i + 1
        elif kind == _ACROSS:
            stage, after = (path[i][0] + path[i + 1][0], (unit,)), i + 2
        else:
            branch = path[i][j]
            stage, after = (*path[i][:j], (*branch[:k], unit, *branch[k:]), *path[i][j + 1 :]), i + 1
        self._set(stream, (*path[:i], stage, *path[after:]))

    def _attach(self, stream: int, unit: Unit) -> bool:
        """Put this side of the unit somewhere that suits its other side."""
        if stream >= self.streams:
            return True
        slot = self._slot(stream, self._inlet(unit.other(stream), unit))
        if slot:
            self._insert(stream, slot, unit)
        return slot is not None

    def _match(self, stream: int, other: int | None = None, duty: float | None = None) -> bool:
        for _ in range(3):
            if other is None and not self.matches[stream]:
                return False
            partner = self._pick(self.matches[stream]) if other is None else other
            here = self._slot(stream, self.supply[partner])
            there = here and self._slot(partner, here[4])
            if here and there:
                steepest = max(abs(self.rise[stream]), abs(self.rise[partner]), 1e-12)
                most = min(self.load[stream], self.load[partner], max(abs(here[4] - there[4]), 5.0) / steepest)
                unit = Unit(*self.problem.pair(stream, partner), duty or most * self.random.uniform(0.2, 1.0))
                self._insert(stream, here, unit)
                self._insert(partner, there, unit)
                return True
        return False

    def _add(self, unit: Unit) -> bool:
        return self._match(self._pick(self._sides(unit)))

    def _add_two(self, unit: Unit) -> bool:
        return self._add(unit) and self._match(self._pick(list(self.touched)))

    def _drop(self, unit: Unit) -> bool:
        self._remove(unit)
        return True

    def _replace(self, unit: Unit) -> bool:
        """Add a match, and drop another unit of one of its streams."""
        stream = self._pick(self._sides(unit))
        if self.random.random() < 0.6:
            self._remove(unit)
            return self._match(stream)
        if not self._match(stream):
            return False
        others = [u for s in self.touched for u in along(self.layout[s])]
        others = [u for s in self._sides(self._pick(others)) for u in along(self.layout[s])]
        self._remove(self._pick(others))
        return True

    def _shift(self, unit: Unit) -> bool:
        """Move one side of a unit along its stream, or into or out of a split."""
        stream = self._pick(self._sides(unit))
        before = self.layout[stream]
        self._set(stream, without(before, unit))
        return self._attach(stream, unit) and self.layout[stream] != before

    def _reinsert(self, unit: Unit) -> bool:
        if max(unit.hot, unit.cold) >= self.streams:
            return self._shift(unit)
        self._remove(unit)
        first, second = self.random.sample((unit.hot, unit.cold), 2)
        return self._match(first, second, unit.duty)

    def _repipe(self, unit: Unit) -> bool:
        """Keep one side of a unit where it is, and take the other to another stream or utility."""
        kept = self._pick(self._sides(unit))
        left = unit.other(kept)
        partner = self._pick(self.problem.partners[kept])
        if partner == left:
            return False
        new = Unit(*self.problem.pair(kept, partner), unit.duty)
        if left < self.streams:
            self._set(left, without(self.layout[left], unit))
        self._substitute(kept, unit, new)
        return self._attach(partner, new)

    def _swap(self, unit: Unit) -> bool:
        """Two units of one stream change places."""
        stream = self._pick(self._sides(unit))
        other = self._pick(along(self.layout[stream]))
        self._set(stream, rebuilt(self.layout[stream], lambda u: other if u is unit else unit if u is other else u))
        return other is not unit

    def _cross(self, unit: Unit) -> bool:
        """Two units exchange their cold sides."""
        level = self._inlet(unit.hot, unit)
        others = [
            u
            for u in units_of(self.layout)
            if u.hot != unit.hot
            and u.cold != unit.cold
            and u.cold in self.problem.partners[unit.hot]
            and unit.cold in self.problem.partners[u.hot]
        ]
        if not others:
            return False
        other = min((self._pick(others) for _ in range(2)), key=lambda u: abs(self._inlet(u.hot, u) - level))
        duty = (unit.duty + other.duty) / 2
        for one, two in ((unit, other), (other, unit)):
            new = Unit(one.hot, two.cold, duty)
            self._substitute(one.hot, one, new)
            self._substitute(two.cold, two, new)
        return True

    def _trade(self, unit: Unit) -> bool:
        """Two streams of one kind exchange their whole paths."""
        one = self._pick(self._sides(unit))
        kin = [s for s in range(self.streams) if s != one and self.problem.is_hot[s] == self.problem.is_hot[one]]
        if not kin:
            return False
        two = min((self._pick(kin) for _ in range(2)), key=lambda s: abs(self.supply[s] - self.supply[one]))
        paths = {one: self.layout[two], two: self.layout[one]}
        for stream, path in paths.items():
            self._set(stream, path)
        for stream, source in ((one, two), (two, one)):
            if stream in self.problem.rules.unsplit and any(len(stage) > 1 for stage in paths[stream]):
                return False
            for old in along(paths[stream]):
                partner = old.other(source)
                if partner not in self.problem.partners[stream]:
                    return False
                new = Unit(*self.problem.pair(stream, partner), old.duty)
                self._substitute(stream, old, new)
                self._substitute(partner, old, new)
        return True

    def _add_utility(self, unit: Unit) -> bool:
        stream = self._pick(self._sides(unit))
        if not self.utilities[stream]:
            return False
        if self.random.random() < 0.5 and not self._has_utility(stream):
            self._end_with_utility(stream, 0.2)
            return True
        return self._attach(
            stream, Unit(*self.problem.pair(stream, self._pick(self.utilities[stream])), 0.2 * self.load[stream])
        )

    def _divide(self, unit: Unit) -> bool:
        """A second unit for the same two streams."""
        return max(unit.hot, unit.cold) < self.streams and self._match(unit.hot, unit.cold, unit.duty / 2)

    def _rebuild(self, unit: Unit) -> bool:
        """Strip a stream of its units and match it afresh."""
        stream = self._pick(self._sides(unit))
        old = along(self.layout[stream])
        for each in old:
            self._remove(each)
        for _ in range(self.random.randint(1, min(len(old), 3))):
            self._match(stream)
        return True
