"""Every structure that is one change away from another."""

from collections.abc import Iterator, Mapping
from itertools import count, product
from typing import NamedTuple

from hensoc.flowsheet.units.exchanger import SIDES
from hensoc.numerics.arrays import Floats
from hensoc.retrofit.layout import (
    Fork,
    Gap,
    Path,
    describe,
    following,
    gaps_on,
    inserted,
    units_on,
    without,
)
from hensoc.retrofit.model import Change, DutyModel, Structure

_MOST_IN_A_BRANCH = 2


class Neighbour(NamedTuple):
    """A changed structure, with start values for the fractions of a new split."""

    structure: Structure
    fractions: Mapping[str, float]
    promise: float
    """A rough guess of its worth, by which a network too large to try everything is searched."""


def neighbours(model: DutyModel, x: Floats) -> Iterator[Neighbour]:
    """Places where the hot side is now colder than the cold side are passed over."""
    maker = _Changes(model, x)
    yield from maker.new_matches()
    yield from maker.moves()
    yield from maker.splits()


def with_new_match(model: DutyModel, hot: str, hot_gap: Gap, cold: str, cold_gap: Gap) -> Structure:
    layout, name = model.structure.layout, _unused_name(model, "N")
    text = f"new match {name}: {hot} {describe(layout[hot], hot_gap)}, with {cold} {describe(layout[cold], cold_gap)}"
    paths = {hot: inserted(layout[hot], hot_gap, name), cold: inserted(layout[cold], cold_gap, name)}
    return _changed(model.structure, paths, Change("new match", name, text))


def _changed(structure: Structure, paths: Mapping[str, Path], change: Change) -> Structure:
    return Structure({**structure.layout, **paths}, (*structure.changes, change))


def _unused_name(model: DutyModel, prefix: str) -> str:
    used = {*model.units, *model.plant.flowsheet.places, *model.structure.layout, *(fork.name for fork in model.forks)}
    return next(name for number in count(1) if (name := f"{prefix}{number}") not in used)


class _Changes:
    def __init__(self, model: DutyModel, x: Floats) -> None:
        self.model, self.layout, self.operation = model, model.structure.layout, model.operation
        self.case = model.plant.case
        self.duties = dict(zip(model.units, x.tolist(), strict=False))
        self.inlets = dict(zip(model.units, model.temperatures(x[None])[0, :, ::2].tolist(), strict=True))
        self.rates = dict(zip(model.units, model.rates(x[None])[0].tolist(), strict=True))
        self.spare = dict.fromkeys(self.layout, 0.1 * model.duty_scale)
        for name, sides in list(zip(model.units, model.streams, strict=True))[len(model.exchangers) :]:
            self.spare[sides[0] or sides[1]] += self.duties[name]
        self.places = [[(s, gap) for s in self._streams(side) for gap in gaps_on(self.layout[s])] for side in (0, 1)]

    def new_matches(self) -> Iterator[Neighbour]:
        hot_places, cold_places = ([(*place, self._temperature(*place)) for place in side] for side in self.places)
        for (hot, hot_gap, warmer), (cold, cold_gap, colder) in product(hot_places, cold_places):
            if warmer > colder:
                slope = max(self.operation.slope(hot), self.operation.slope(cold), 1e-12)
                promise = min(self.spare[hot], self.spare[cold], (warmer - colder) / slope)
                yield Neighbour(with_new_match(self.model, hot, hot_gap, cold, cold_gap), {}, promise)

    def moves(self) -> Iterator[Neighbour]:
        """One side of an old exchanger goes elsewhere on its stream, or onto another stream."""
        structure = self.model.structure
        for (name, sides), side in product(
            zip(self.model.plant.case.exchangers, self.model.streams, strict=False), (0, 1)
        ):
            home = sides[side]
            rest = without(self.layout[home], name)
            for gap in gaps_on(rest):
                if (path := inserted(rest, gap, name)) != self.layout[home]:
                    change = Change("resequence", name, f"resequence {name}: on {home}, now {describe(rest, gap)}")
                    yield Neighbour(_changed(structure, {home: path}, change), {}, self._promise(*sides))
            # Its pressure drop with another stream is not known.
            resists = getattr(self.case.exchangers[name].pressure_drop, SIDES[side])
            for stream, gap in () if resists else self.places[side]:
                excess = self._temperature(stream, gap) - self.inlets[name][1 - side]
                if stream != home and rest and (excess > 0) == (side == 0):
                    text = f"repipe {name}: from {home} to {stream} {describe(self.layout[stream], gap)}"
                    paths = {home: rest, stream: inserted(self.layout[stream], gap, name)}
                    promise = self._promise(stream, sides[1 - side])
                    yield Neighbour(_changed(structure, paths, Change("repipe", name, text)), {}, promise)

    def splits(self) -> Iterator[Neighbour]:
        """Neighbouring exchangers go side by side. The flow starts shared as their duties, or as their partners."""
        name, lengths = _unused_name(self.model, "SP"), range(1, _MOST_IN_A_BRANCH + 1)
        for side, first, second in product((0, 1), lengths, lengths):
            for stream, gap in self.places[side]:
                run = following(self.layout[stream], gap)[: first + second]
                units = tuple(item for item in run if isinstance(item, str) and item in self.model.exchangers)
                if len(units) < first + second or not self.operation.slope(stream):
                    continue
                paths = units[:first], units[first:]
                text = f"split {name}: on {stream}, {' and '.join(paths[0])} beside {' and '.join(paths[1])}"
                path = inserted(self.layout[stream], gap, Fork(name, ("A", "B"), paths), replacing=len(units))
                structure = _changed(self.model.structure, {stream: path}, Change("split", name, text))
                for weight in self.duties.__getitem__, lambda unit, side=side: self.rates[unit][1 - side]:
                    a, b = (sum(map(weight, branch)) + 1e-9 for branch in paths)
                    share = min(max(a / (a + b), 0.1), 0.9)
                    yield Neighbour(structure, {f"{name}.A": share, f"{name}.B": 1 - share}, self._promise(stream))

    def _promise(self, *streams: str) -> float:
        return min(self.spare[stream] for stream in streams) / 2

    def _streams(self, side: int) -> list[str]:
        return [name for name, x in self.case.streams.items() if x.side == SIDES[side] and self.operation.duty(name)]

    def _temperature(self, stream: str, gap: Gap) -> float:
        """The stream's temperature in the gap. At the end of a branch, the supply stands in as the best case."""
        if unit := next(units_on(following(self.layout[stream], gap)), None):
            if unit in self.inlets:
                return self.inlets[unit][SIDES.index(self.case.streams[stream].side)]
            return self.operation.values[f"{unit}.inlet"]
        return self.operation.values[f"{stream}.{'supply' if gap.route else 'outlet'}"]
