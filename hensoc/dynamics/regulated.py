"""The dynamic model with its PI loops closed."""

from collections.abc import Callable, Mapping

import numpy as np

from hensoc.connectors.base import Description
from hensoc.dynamics.plant import DynamicPlant
from hensoc.dynamics.regulators import Regulators, Tunings
from hensoc.numerics.arrays import Floats
from hensoc.operability.structure import ControlStructure, Loop


def holder_structure(description: Description) -> ControlStructure:
    """The loops that a design takes for granted: each target's holder, and nothing that takes over."""
    loops = tuple(
        Loop(target.variable.rpartition(".")[0], target.variable, target.value, target.holder, target.direction)
        for target in description.targets
        if target.holder
    )
    variables = [description.variables[loop.handle] for loop in loops]
    return ControlStructure(loops, ranges={variable.name: (variable.lower, variable.upper) for variable in variables})


class RegulatedPlant:
    """Starts at rest at `point`, which has every parameter and handle, with the loops of `structure` closed."""

    def __init__(
        self, plant: DynamicPlant, structure: ControlStructure, tunings: Tunings, point: Mapping[str, float]
    ) -> None:
        self._plant = plant
        plant.rest_at(point)
        self.columns, self.scan = plant.columns, plant.scan
        self.values, self.measured, self.commands = plant.values, plant.measured, plant.commands
        self._regulators = Regulators(structure, tunings, point)
        tasks = self._regulators.tasks
        self.controlled = [task.variable for task in tasks]
        self._controlled = plant.balances.columns(self.controlled)
        self._setpoints = np.array([task.setpoint if isinstance(task, Loop) else task.value for task in tasks])
        following = [index for index, loop in enumerate(structure.loops) if loop.variable.endswith(".outlet")]
        self._following = np.array(following, dtype=np.intp)
        self._targets = plant.balances.columns([f"{structure.loops[index].stream}.target" for index in following])

    def hold_here(self) -> None:
        """Take the present values as setpoints, so that nothing moves unless it is disturbed."""
        self._setpoints[:] = self.values[self._controlled]
        self.values[self._targets] = self._setpoints[self._following]

    def advance(self, misread: Callable[[Floats], Floats] | None = None) -> None:
        """One scan. `misread` adds the sensors' errors to the values of `controlled`."""
        if self.controlled:
            self._setpoints[self._following] = self.values[self._targets]
            readings = self.measured[self._controlled]
            errors = self._setpoints - (misread(readings) if misread else readings)
            for handle, position in self._regulators.act(errors.tolist(), self.scan, self._plant.reach).items():
                self.commands[self.columns[handle]] = position
        self._plant.advance()
