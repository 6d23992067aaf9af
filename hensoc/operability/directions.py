"""Split ranges from the directional effects at one optimum: approach 1 of Lersbamrungsuk (2008)."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from hensoc.numerics.arrays import Floats
from hensoc.operability.operation import Operation, Operator, active_set
from hensoc.operability.pairing import Influences
from hensoc.operability.split_range import Saturation, SplitRanges
from hensoc.operability.structure import Bound

NO_EFFECT = 1e-8


@dataclass(frozen=True)
class Protection:
    """Moving `secondary` off its rest draws `primary` back from its bound, at this `cost` per unit of relief.

    It is not `clear` if either handle has parallel opposing effects on the target, so that the sign found
    at one point may not hold at another.
    """

    primary: Saturation
    secondary: Saturation
    cost: float
    clear: bool

    @property
    def signs(self) -> str:
        """The product of the two handles' directional effects on the target."""
        return "±" if not self.clear else "-" if self.primary[1] == self.secondary[1] else "+"

    @property
    def kind(self) -> str:
        """The source's type of split range, by the bounds at which the two handles switch."""
        kinds = {("min", "min"): "I", ("max", "max"): "II", ("min", "max"): "III", ("max", "min"): "IV"}
        return kinds[self.primary[1], self.secondary[1]]


class Gains:
    """Steady-state gains at an optimum, between its free handles and what they control.

    `controlled` lists the held streams, then the variables whose limits are active. `free` has as many handles.
    """

    def __init__(self, operator: Operator, operation: Operation) -> None:
        model, network, unknowns = operation.linearisation, operation.network, operation.unknowns
        self._model, self._network = model, network
        self.handles = [handle for handle in operator.handles if handle.rpartition(".")[0] not in model.idle]
        binding = sorted(active_set(network, operation.vertex.basis))
        self.resting = [saturation for saturation in binding if saturation[0] in self.handles]
        self.pinned = model.pinned
        self.limits = [saturation for saturation in binding if saturation[0] not in self.handles]
        self.free = [handle for handle in self.handles if handle not in dict(self.resting)]
        unheld = operator.released | operator.dependent_targets(model)
        self.streams = [stream for stream in network.targets if stream not in unheld]
        self.controlled = [*self.streams, *(variable for variable, _ in self.limits)]

        # A handle stays put along its row, and rises with it.
        rows = []
        for handle in self.handles:
            unit = handle.rpartition(".")[0]
            duty = np.eye(len(unknowns))[operator.balances.column[unit]]
            if unit in operator.case.exchangers:
                difference = model.difference(unit)
                present = difference @ unknowns
                conductance = duty @ unknowns / present if abs(present) > NO_EFFECT else 0.0
                duty = (conductance * difference - duty) * (-1 if unit in operation.crossed else 1)
            rows.append(duty)
        self._moves = np.linalg.pinv(np.vstack([*rows, model.passive_equations()])[:, :-1])[:, : len(rows)]
        outputs = [*(network.targets[stream] for stream in self.streams), *(model.row_of(v) for v, _ in self.limits)]
        self._open = np.array(outputs).reshape(-1, len(unknowns))[:, :-1] @ self._moves
        self._free_columns = [self.handles.index(handle) for handle in self.free]
        self._inverse = np.linalg.pinv(self._open[:, self._free_columns])

    def gain(self, controlled: str, handle: str) -> float:
        """The effect of raising a handle with all loops open. A handle's scale is arbitrary."""
        return float(self._open[self.controlled.index(controlled), self.handles.index(handle)])

    def relative_gain(self, controlled: str, handle: str) -> float:
        """Bristol's ratio of the gain with the other loops open to that with them closed."""
        return self.gain(controlled, handle) * float(
            self._inverse[self.free.index(handle), self.controlled.index(controlled)]
        )

    def direction(self, controlled: str, handle: str) -> int:
        """+1 if raising a free handle raises what it controls, with the other loops closed."""
        return 1 if self._inverse[self.free.index(handle), self.controlled.index(controlled)] > 0 else -1

    def reaction(self, handle: str) -> Floats:
        """How every handle moves when a resting one is raised and the loops hold."""
        column = self.handles.index(handle)
        moves = np.eye(len(self.handles))[column]
        moves[self._free_columns] = -self._inverse @ self._open[:, column]
        return moves

    def effect(self, variable: str, moves: Floats) -> float:
        """The change of a variable when the handles make these moves."""
        if variable in self.handles:
            return float(moves[self.handles.index(variable)])
        row = self._model.row_of(variable)[:-1]
        return float(row @ self._moves @ moves / (np.abs(row).max() or 1.0))

    def cost(self, moves: Floats) -> float:
        return float(self._network.objectives[0, :-1] @ self._moves @ moves)

    def unsuited(self) -> set[tuple[str, str]]:
        """The pairs whose gain vanishes or changes sign as the other loops open or close."""
        pairs = ((stream, handle) for stream in self.controlled for handle in self.free)
        return {pair for pair in pairs if self.relative_gain(*pair) <= NO_EFFECT}


def pair_free_handles(gains: Gains, orders: Mapping[str, Mapping[str, float]]) -> dict[str, str]:
    """The free handle for each controlled variable: a positive relative gain first, then the most direct effect."""
    unsuited = gains.unsuited()
    costs = np.zeros((len(gains.controlled), len(gains.free)))
    for row, name in enumerate(gains.controlled):
        for column, handle in enumerate(gains.free):
            order = min(orders[name][handle], 1e3) if name in gains.streams else 0.0
            mismatch = min(abs(gains.relative_gain(name, handle) - 1), 1.0) / (len(costs) + 1)
            costs[row, column] = 1e6 * ((name, handle) in unsuited) + order + mismatch
    return {
        gains.controlled[row]: gains.free[column] for row, column in zip(*linear_sum_assignment(costs), strict=True)
    }


def protections(
    gains: Gains, pairs: Mapping[str, str], bounds: Collection[Saturation], influences: Influences
) -> tuple[Protection, ...]:
    """Every way in which a resting handle can relieve one of `bounds`, the cheapest first.

    The product of the two handles' signs on the target is minus the sign of the primary's reaction, so
    the reaction alone picks the source's type of split range.
    """
    target_of = {handle: stream for stream, handle in pairs.items() if stream in gains.streams}
    found = []
    for secondary, rest in gains.resting:
        if secondary in gains.pinned:
            continue
        moves = gains.reaction(secondary) * (1 if rest == "min" else -1)
        for name in dict.fromkeys(name for name, _ in bounds):
            relief = gains.effect(name, moves)
            bound: Bound = "min" if relief > 0 else "max"
            if abs(relief) <= NO_EFFECT or (name, bound) not in bounds or name in dict(gains.resting):
                continue
            clear = name not in target_of or not any(
                influences.opposing[influences.targets.index(target_of[name]), influences.handles.index(handle)]
                for handle in (name, secondary)
            )
            found.append(Protection((name, bound), (secondary, rest), gains.cost(moves) / abs(relief), clear))
    return tuple(sorted(found, key=lambda protection: round(protection.cost, 9)))


def cheapest_split_ranges(
    gains: Gains, pairs: Mapping[str, str], options: Collection[Protection], needed: Collection[Saturation]
) -> SplitRanges:
    """Give each saturation in `needed` its cheapest protection. A limit that is active already keeps its handle."""
    secondaries: dict[Saturation, Saturation] = {}
    for variable, bound in gains.limits:
        if variable in pairs:
            relieves = gains.direction(variable, pairs[variable]) == (1 if bound == "min" else -1)
            secondaries[variable, bound] = (pairs[variable], "min" if relieves else "max")
    primaries = {stream: pairs[stream] for stream in gains.streams if stream in pairs}
    for option in options:
        name = option.primary[0]
        if option.primary in needed and (name in primaries.values() or name not in gains.handles):
            secondaries.setdefault(option.primary, option.secondary)
    return SplitRanges(primaries, secondaries, frozenset(gains.resting) - set(secondaries.values()))


def reachable_bounds(operation: Operation, gains: Gains) -> list[Saturation]:
    """The bounds that a free handle or a limited variable could run into."""
    network = operation.network
    moving = (name for name, row in zip(network.names, network.constraints, strict=True) if row[:-1].any())
    idle = {f"{unit}.duty" for unit in operation.linearisation.idle}
    reachable = (name for name in dict.fromkeys(moving) if not name[0].endswith(".target") and name[0] not in idle)
    return [name for name in reachable if name not in gains.limits]
