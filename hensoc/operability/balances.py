"""At fixed flows a network's variables are linear in its duties, or nearly. The flowsheet gives the coefficients."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.state import enthalpy, flow, without_trickle
from hensoc.flowsheet.topology import Passage
from hensoc.numerics.arrays import Flags, Floats

_STEP_ON_A_CURVE = 0.05
"""K. Short enough to give a tangent, and long enough that rounding cannot change a rank."""
_NO_FLOW = 1e-9
"""Of its stream's flow. A branch with less counts as shut."""


@dataclass(frozen=True)
class Slopes:
    """The balances at a batch of points. Each unknown is a unit's duty over its scale, so all are in kelvin."""

    scales: Floats
    """[point, unit], kW/K."""
    rows: Floats
    """[point, quantity, unit and one more]. A row ends with a constant: its value is row @ (*unknowns, 1)."""
    present: Floats
    """[point, unit and one more]: the unknowns at which the rows are exact, and a one."""
    dry: Flags
    """[point, unit]: whether nothing flows through a side."""
    solution: Solution


class LinearBalances:
    """The energy balances of a flowsheet. The unknowns are the duties of `units`."""

    def __init__(self, flowsheet: Flowsheet) -> None:
        self.flowsheet, self.case, self.topology = flowsheet, flowsheet.case, flowsheet.topology
        self.units = flowsheet.duty_units
        self.column = {unit: index for index, unit in enumerate(self.units)}
        self.passages: list[tuple[str, Passage]] = [
            (unit, passage) for unit in self.units for passage in self.topology.passages[unit].values()
        ]
        """Each unit on each of its streams."""

    def slopes(self, values: Mapping[str, Floats], read: Callable[[Solution], Sequence[Floats]]) -> Slopes:
        """Rows for what `read` takes from a solution. `values` has inputs and every unit's duty."""
        sheet, count = self.flowsheet, len(self.units)
        duties = [f"{unit}.duty" for unit in self.units]
        given = {name: x for name, x in values.items() if name in duties or sheet.variables[name].role != "output"}
        solution = sheet.balance(given)
        scales, least_share = self._scales_and_shares(solution)
        dry = least_share <= _NO_FLOW
        steps = np.ones_like(scales) if sheet.is_linear else _STEP_ON_A_CURVE * np.clip(least_share, 1e-3, 1)
        probes = {name: np.repeat(column, count + 1) for name, column in given.items()}
        for index, name in enumerate(duties):
            probes[name][index :: count + 1] += np.where(dry, 0.0, steps * scales)[:, index]
        with np.errstate(all="ignore"):
            found = np.array(read(sheet.balance(probes))).reshape(-1, len(scales), count + 1).swapaxes(0, 1)
        slopes = (found[..., :-1] - found[..., -1:]) / steps[:, None]
        present = np.column_stack([given[name] for name in duties]) / scales
        constants = found[..., -1:] - slopes @ present[..., None]
        rows = np.concatenate([slopes, constants], axis=2)
        return Slopes(scales, rows, np.column_stack([present, np.ones(len(scales))]), dry, solution)

    def miss(self, stream: str, solution: Solution) -> Floats:
        """How far a stream's outlet is above its target, in kelvin of that stream; 0 if it stands still."""
        state, outlet = solution.state, self.topology.streams[stream].outlet
        beyond = state[enthalpy(outlet)] - self.flowsheet.feeds[stream].goal(state)
        return np.where(without_trickle(state[flow(outlet)]) > 0, beyond / self.flowsheet.media[stream].per_kelvin, 0.0)

    def _scales_and_shares(self, solution: Solution) -> tuple[Floats, Floats]:
        """For each unit: the least capacity rate of its whole streams, and the least share of one that passes it."""
        state = solution.state
        scales, shares = np.full((2, len(state[flow(0)]), len(self.units)), np.inf)
        for unit, passage in self.passages:
            whole, column = without_trickle(state[flow(self.topology.streams[passage.stream].inlet)]), self.column[unit]
            rate = np.where(whole > 0, whole * self.flowsheet.media[passage.stream].per_kelvin, 1.0)
            scales[:, column] = np.minimum(scales[:, column], rate)
            share = state[flow(passage.inlet)] / np.where(whole > 0, whole, np.inf)
            shares[:, column] = np.minimum(shares[:, column], share)
        return scales, shares
