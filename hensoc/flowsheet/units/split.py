"""A split with its mixer."""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import Field, model_validator

from hensoc import units
from hensoc.case.quantities import FRACTION_SUM_TOLERANCE, Fraction, Kind, Name
from hensoc.errors import InputError
from hensoc.flowsheet.loops import Step
from hensoc.flowsheet.solution import Quantity, Solution, temperature
from hensoc.flowsheet.state import LEAST_FLOW, Mode, State, enthalpy, flow
from hensoc.flowsheet.topology import Passage
from hensoc.flowsheet.units.base import Place, Unit
from hensoc.flowsheet.variables import Variable
from hensoc.numerics.arrays import Floats

if TYPE_CHECKING:
    from hensoc.flowsheet.holders import Holder


class Split(Unit):
    """Parallel branches of one stream, which mix again afterwards."""

    tables = ("splits",)

    branches: dict[Name, list[Name]]
    """Each branch's path. It may be empty, and may hold other splits."""
    fractions: dict[Name, Fraction] | None = None
    """Start values. By default equal."""
    fixed: list[Name] = Field(default_factory=list)
    """Branches whose fraction cannot be moved."""

    @property
    def start(self) -> dict[str, float]:
        """Every branch's start fraction. Branches that are not listed share the rest."""
        given = self.fractions or {}
        rest = max(0.0, 1 - sum(given.values())) / max(1, len(self.branches) - len(given))
        shares = {branch: given.get(branch, rest) for branch in self.branches}
        return {branch: share / sum(shares.values()) for branch, share in shares.items()}

    @property
    def movable(self) -> list[str]:
        """The branches that are handles. One alone cannot move, since the fractions add up to one."""
        movable = [branch for branch in self.branches if branch not in self.fixed]
        return movable if len(movable) > 1 else []

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.branches) < 2:
            raise InputError("a split needs at least two branches")
        for branch in self.branches:
            if branch == "outlet" or "." in branch:
                raise InputError(f"a branch cannot be named 'outlet' or have a dot in its name: rename '{branch}'")
        for branch in (*(self.fractions or ()), *self.fixed):
            if branch not in self.branches:
                raise InputError(f"'{branch}' is not one of its branches, which are {', '.join(self.branches)}")
        total = sum((self.fractions or {}).values())
        complete = len(self.fractions or ()) == len(self.branches)
        if total > 1 + FRACTION_SUM_TOLERANCE or (complete and total < 1 - FRACTION_SUM_TOLERANCE):
            raise InputError(f"the fractions add up to {total:g}, not 1")
        return self

    @property
    def inner_paths(self) -> Mapping[str, list[str]]:
        return self.branches

    def quantities(self, place: Place) -> Iterator[Quantity]:
        movable = self.movable
        for branch, start in self.start.items():
            yield Quantity(
                Variable(
                    place.variable(branch), units.FRACTION, "handle" if branch in movable else "parameter", 0, 1, start
                )
            )
        yield temperature(place.variable("outlet"), place.passage.outlet)
        for branch, way in _branches(place).items():
            yield from place.network.flows(place.variable(branch), way.inlet)

    def keeps_flow(self, place: Place) -> bool:
        return all(map(place.network.keeps_flow, self.branches.values()))

    def carry(self, place: Place, passage: Passage, state: State) -> None:
        entering, branches = state[flow(passage.inlet)], _branches(place)
        for branch, way in branches.items():
            state[flow(way.inlet)] = np.maximum(entering * state[place.variable(branch)], LEAST_FLOW)
            place.network.carry(way.stream, self.branches[branch], state)
        leaving = (
            entering
            if self.keeps_flow(place)
            else reduce(np.add, (state[flow(way.outlet)] for way in branches.values()))
        )
        state[flow(passage.outlet)] = leaving

    def steps(self, place: Place, mode: Mode, holder: "Holder | None") -> Iterator[Step]:
        whole, branches, lossless = place.passage, _branches(place), self.keeps_flow(place)
        starts = tuple(enthalpy(way.inlet) for way in branches.values())
        # Fractions still tell the mixture where the stream stands still.
        ends = [
            (place.variable(branch) if lossless else flow(way.outlet), enthalpy(way.outlet))
            for branch, way in branches.items()
        ]

        def divide(state: State) -> None:
            state.update(dict.fromkeys(starts, state[enthalpy(whole.inlet)]))

        def mix(state: State) -> None:
            mixed = reduce(np.add, (state[weight] * state[end] for weight, end in ends))
            state[enthalpy(whole.outlet)] = mixed if lossless else mixed / state[flow(whole.outlet)]

        yield Step((enthalpy(whole.inlet),), starts, divide)
        yield Step((flow(whole.outlet), *(key for pair in ends for key in pair)), (enthalpy(whole.outlet),), mix)

    def is_linear(self, place: Place) -> bool:
        return True

    def resists_flow(self, place: Place, side: Kind) -> bool:
        return any(place.network.resists_flow(path, side) for path in self.branches.values())

    def drop_in_pressure(self, place: Place, side: Kind, solution: Solution) -> Floats:
        """That of the branch that needs most. The valves of the others take up the rest."""
        paths = (path for path in self.branches.values() if place.network.resists_flow(path, side))
        return reduce(np.maximum, (place.network.drop_in_pressure(path, side, solution) for path in paths))


def _branches(place: Place) -> dict[str, Passage]:
    return place.network.topology.branches[place.name]
