"""A changed layout's enthalpies as linear rows in its duties, which the flowsheet gives and fractions only scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hensoc.case.schema import Case
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.media import Isothermal, Medium
from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.state import enthalpy, flow
from hensoc.flowsheet.units.exchanger import SIDES, Exchanger
from hensoc.flowsheet.units.split import Split
from hensoc.numerics.arrays import Floats, Indices
from hensoc.retrofit.layout import Layout, forks_on, names_on, units_on
from hensoc.retrofit.plant import Operation, Plant
from hensoc.targeting.profiles import heat_curve
from hensoc.targeting.segments import Curve

TRICKLE = 1e-6
"""Of its stream's flow. A shut branch keeps this much, so that a duty in it gives a finite temperature."""
LATENT_RATE = 1e12
"""kW/K, for a side that stays at one temperature."""
_SECANT = 0.05  # of a usual duty: a long step, so that rounding leaves the rows exact

Branches = tuple[str, ...]
"""The fractions of the branches that something lies in, the outermost first."""


def laid_out(plant: Plant, layout: Layout, new_exchangers: Sequence[str]) -> Case:
    """The plant's case in another layout. A side that moves to another stream no longer has a known film."""
    case, splits = plant.case, dict(plant.case.splits)
    exchangers = case.exchangers | dict.fromkeys(new_exchangers, Exchanger())
    streams = {}
    for name, path in layout.items():
        streams[name] = case.streams[name].model_copy(update={"path": names_on(path), "held_by": None})
        for fork in forks_on(path):
            branches = dict(zip(fork.branches, map(names_on, fork.paths), strict=True))
            splits[fork.name] = splits.get(fork.name, Split.model_construct(branches={})).model_copy(
                update={"branches": branches}
            )
        for unit in units_on(path):
            if unit in plant.sides and name not in plant.sides[unit] and (films := exchangers[unit].films):
                unknown = films.model_copy(update={streams[name].side: 0.0})
                exchangers[unit] = exchangers[unit].model_copy(update={"films": unknown})
    return case.model_copy(update={"streams": streams, "splits": splits, "exchangers": exchangers})


@dataclass(frozen=True)
class _StreamRows:
    """One stream on one path. Its ports are its units' inlets, then their outlets, and then its own outlet."""

    units: list[str]
    start: Floats
    """[port]: the enthalpy with no duties."""
    gains: dict[Branches, Floats]
    """[unit, port]: the enthalpy for a kW, if all of the stream took the branches that hold both unit and port."""
    branches: list[Branches]
    """[unit]"""
    flows: Floats
    """[unit]: if all of the stream took its branches."""
    counted: Floats
    """[unit]: the share of the stream's heat that counts as its duty, which is less than 1 where heat is lost."""
    outlet_flow: float


class LayoutBalances:
    """A point holds the duties of `units`, and then every branch's fraction.

    With the duties given, a stream's rows depend on its own path alone, so the layouts of a search share most of them.
    """

    def __init__(self, plant: Plant, layout: Layout, operation: Operation, units: Sequence[str]) -> None:
        self.plant, self.layout, self.operation, self.units = plant, layout, operation, units
        self.forks = [fork for path in layout.values() for fork in forks_on(path)]
        self.splits = [[f"{fork.name}.{branch}" for branch in fork.branches] for fork in self.forks]
        self.variables = [*(f"{unit}.duty" for unit in units), *(name for split in self.splits for name in split)]
        self.index, count = {name: number for number, name in enumerate(units)}, len(units)
        self.streams = [["", ""] for _ in units]
        """Each unit's hot and cold stream; empty on the side of a utility."""
        width = 4 * count + len(layout)
        self.start, self.gains = np.zeros(width), {Branches(): np.zeros((count, width))}
        self.kelvin_start, self.kelvin_slope = np.zeros((2, count, 2, 1))
        """Of the sides whose temperature is linear in their enthalpy."""
        self.flows, self.counted, self.outlet_flows = np.ones((count, 2)), np.ones((count, 2)), np.empty(len(layout))
        self.rates, self.scopes = np.full((count, 2), LATENT_RATE), np.zeros((count, 2), dtype=np.intp)
        self.curved: list[tuple[Medium, Indices, int]] = []
        if any(item not in operation.rows for item in layout.items()):
            self._linearise()
        for number, item in enumerate(layout.items()):
            self._place(number, item[0], operation.rows[item])
        self.scope_columns = [[*map(self.variables.index, branches)] for branches in self.gains]

    @cached_property
    def flowsheet(self) -> Flowsheet:
        new = [name for name in self.units if name not in self.plant.flowsheet.places]
        return Flowsheet(laid_out(self.plant, self.layout, new), like=self.plant.flowsheet)

    def solve(self, x: Floats) -> Solution:
        """By the flowsheet itself, which is several times slower than by the rows."""
        columns, count = np.ascontiguousarray(x.T), len(self.units)
        state = self.operation.inputs(len(x)) | dict(zip(self.variables, columns[:count], strict=False))
        for names in self.splits:
            fractions = np.maximum(columns[count : (count := count + len(names))], TRICKLE)
            state |= dict(zip(names, fractions / fractions.sum(axis=0), strict=True))
        return self.flowsheet.balance_whole(state)

    def _linearise(self) -> None:
        """At the present duties and even splits. It is exact, but for a drum on a stream whose specific heat varies."""
        sheet, count, even = (
            self.flowsheet,
            len(self.units),
            {x: 1 / len(split) for split in self.splits for x in split},
        )
        duties = np.array([self.operation.values.get(name, 0.0) for name in self.variables[:count]])
        step = _SECANT * max(duties.mean(), 1.0)
        points = np.r_[duties, [*even.values()]] + step * np.eye(count + 1, len(self.variables), -1)
        state = self.solve(points).state
        for stream, path in self.layout.items():
            side, units = sheet.case.streams[stream].side, sheet.topology.units_on[stream]
            places, numbers = [sheet.places[name] for name in units], [self.index[name] for name in units]
            ports = [getattr(place.passages[side], end) for end in ("inlet", "outlet") for place in places]
            ports.append(sheet.topology.streams[stream].outlet)
            within = [tuple(map(".".join, sheet.topology.ports[port].branches)) for port in ports]
            enthalpies = np.array([state[enthalpy(port)] for port in ports]).T
            slopes = (enthalpies[1:][numbers] - enthalpies[0]) / step
            gains: dict[Branches, Floats] = {}
            for unit, port in np.argwhere(slopes).tolist():
                shared = tuple(a for a, b in zip(within[unit], within[port], strict=False) if a == b)
                gain = slopes[unit, port] * math.prod(map(even.__getitem__, shared))
                gains.setdefault(shared, np.zeros_like(slopes))[unit, port] = gain
            flows = np.array(
                [
                    state[flow(port)][0] / math.prod(map(even.__getitem__, x))
                    for port, x in zip(ports, within, strict=True)
                ]
            )
            counted = np.array([1 / abs(place.unit.heating(place, side)) for place in places])
            start = enthalpies[0] - duties[numbers] @ slopes
            self.operation.rows[stream, path] = _StreamRows(
                units, start, gains, within[: len(units)], flows[: len(units)], counted, flows[-1]
            )

    def _place(self, number: int, stream: str, rows: _StreamRows) -> None:
        side, medium = SIDES.index(self.plant.case.streams[stream].side), self.plant.flowsheet.media[stream]
        units = np.array([self.index[name] for name in rows.units], dtype=np.intp)
        columns = np.concatenate([4 * units + 2 * side, 4 * units + 2 * side + 1, [4 * len(self.units) + number]])
        self.start[columns], self.outlet_flows[number] = rows.start, rows.outlet_flow
        for branches in (*rows.gains, *rows.branches):
            if branches not in self.gains:
                self.gains[branches] = np.zeros_like(self.gains[()])
        for branches, gains in rows.gains.items():
            self.gains[branches][units[:, None], columns] = gains
        self.flows[units, side], self.counted[units, side] = rows.flows, rows.counted
        self.scopes[units, side] = [[*self.gains].index(branches) for branches in rows.branches]
        for unit in units.tolist():
            self.streams[unit][side] = stream
        if isinstance(medium, Isothermal):
            self.kelvin_start[units, side] = self.operation.values[f"{stream}.supply"]
        elif medium.constant:
            self.kelvin_slope[units, side] = 1 / medium.per_kelvin
            self.rates[units, side] = rows.flows * rows.counted * medium.per_kelvin
        elif len(units):
            self.curved.append((medium, units, side))


class Balanced:
    """The balances at a batch of points. Its arrays are [point, unit, ...]."""

    def __init__(self, balances: LayoutBalances, x: Floats) -> None:
        self.balances, self.x, count = balances, x, len(balances.units)
        fractions, shares = np.maximum(x, TRICKLE), np.ones((len(x), len(balances.gains)))
        found = balances.start + x[:, :count] @ balances.gains[()]
        for scope, (columns, gains) in enumerate(zip(balances.scope_columns, balances.gains.values(), strict=True)):
            if columns:
                shares[:, scope] = fractions[:, columns].prod(axis=1)
                found += x[:, :count] @ gains / shares[:, scope, None]
        self.enthalpies, self.shares = found[:, : 4 * count].reshape(len(x), count, 4), shares[:, balances.scopes]
        self.heat_leaving = found[:, 4 * count :] * balances.outlet_flows
        """[point, stream]: the enthalpy that each stream carries out, kW."""
        self.temperatures = self._temperatures_at(self.enthalpies.reshape(len(x), count, 2, 2)).reshape(
            len(x), count, 4
        )
        """At each unit's four ports; zero on the side of a utility."""

    def temperatures_inside(self, along: Floats) -> Floats:
        """[point, unit, side, place]: at these shares of the way from each side's inlet to its outlet."""
        inlets, outlets = self.enthalpies[..., ::2, None], self.enthalpies[..., 1::2, None]
        return self._temperatures_at(inlets + along * (outlets - inlets))

    def _temperatures_at(self, enthalpies: Floats) -> Floats:
        found = self.balances.kelvin_start + self.balances.kelvin_slope * enthalpies
        for medium, units, side in self.balances.curved:
            found[:, units, side] = medium.temperature(enthalpies[:, units, side])
        return found

    @cached_property
    def solution(self) -> Solution:
        return self.balances.solve(self.x)

    @cached_property
    def rates(self) -> Floats:
        """Each unit's duty for a kelvin of its hot side, and of its cold side."""
        found = self.balances.rates * self.shares
        for medium, units, side in self.balances.curved:
            rates = self._inlet(medium, units, side).mean_rate_to(self.enthalpies[:, units, 2 * side + 1])
            found[:, units, side] = np.minimum(rates, LATENT_RATE)
        return found

    def inlet(self, unit: int, side: int) -> Inlet:
        """As the unit's duty meets it: without the flow whose heat is lost."""
        return self._inlet(self.balances.plant.flowsheet.media[self.balances.streams[unit][side]], unit, side)

    def curve(self, unit: int, side: int) -> Curve:
        """A stream's way through a unit at a batch's only point, with all the heat that it gives or takes."""
        whole = self.inlet(unit, side).part(1 / self.balances.counted[[unit], side])
        return heat_curve(whole, self.enthalpies[:, unit, 2 * side + 1])

    @cached_property
    def film_factors(self) -> Floats:
        """UA at these flows over UA at the case's own, for each exchanger."""
        balances, plant, operation = self.balances, self.balances.plant, self.balances.operation
        found = np.ones((len(self.x), len(balances.units) - len(plant.case.utility_units)))
        for unit, (name, table) in enumerate(plant.case.exchangers.items()):
            if table.films and (ua := operation.values[f"{name}.ua"]):
                place, passing = plant.flowsheet.places[name], (balances.flows[unit] * self.shares[:, unit]).T
                for side, stream in enumerate(plant.sides[name]):
                    if balances.streams[unit][side] != stream:
                        passing[side] = place.design[SIDES[side]]
                found[:, unit] = np.nan_to_num(
                    table.ua_at(place, operation.inputs(len(self.x)), *passing) / ua, nan=1.0
                )
        return found

    def _inlet(self, medium: Medium, units: Indices | int, side: int) -> Inlet:
        flows = (self.balances.flows * self.balances.counted)[units, side] * self.shares[:, units, side]
        return Inlet(medium, flows, self.enthalpies[:, units, 2 * side], self.temperatures[:, units, 2 * side])
