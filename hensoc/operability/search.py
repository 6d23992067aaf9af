"""The nonlinear optimum, which supplies the split fractions that a linear programme cannot choose."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hensoc.connectors.builtin import BuiltinConnector
from hensoc.numerics.arrays import Floats
from hensoc.operability.controllability import Controllability
from hensoc.soc.design.optimum import descend, find_optimum
from hensoc.soc.design.problem import ControlProblem

MOST_SEARCHED_HANDLES = 24
"""With more free handles than this, a search at every point of the range takes minutes.
Varying specific heats bring that down to a third."""
_MOST_CURVED_UNITS = 12
"""So it does with varying specific heats in a network of more exchangers, heaters and coolers than this."""


class Search:
    """Optimal positions of the free handles, with every target that the layout can hold."""

    def __init__(self, connector: BuiltinConnector, layout: Controllability) -> None:
        view = copy.copy(connector)
        targets = [t for t in connector.description.targets if t.variable.rpartition(".")[0] not in layout.unheld]
        if layout.holders_clash:
            targets = [replace(target, holder=None) for target in targets]
        view.description = replace(connector.description, targets=tuple(targets))
        self._problem = ControlProblem(view)
        constant = all(medium.constant for medium in connector.simulator.media.values())
        self.quick = len(self._problem.handles.names) <= MOST_SEARCHED_HANDLES // (1 if constant else 3)
        self.quick &= constant or len(connector.simulator.duty_units) <= _MOST_CURVED_UNITS
        self._nominal = find_optimum(self._problem, {}, 1, restarts=4 if self.quick else 0).positions[0]

    @property
    def nominal(self) -> dict[str, float]:
        return dict(zip(self._problem.handles.names, self._nominal.tolist(), strict=True))

    def positions(self, inputs: Mapping[str, Floats], guess: Mapping[str, float]) -> dict[str, Floats]:
        """The local optimum from the nominal one, or from `guess` where that is better.

        Starting there keeps a split still where moving it gains nothing.
        """
        names, count = self._problem.handles.names, max(map(len, inputs.values()), default=1)
        optimum = descend(self._problem, inputs, np.tile(self._nominal, (count, 1)))
        if guess:
            start = [guess.get(name, position) for name, position in self.nominal.items()]
            optimum = optimum.or_better(descend(self._problem, inputs, np.tile(start, (count, 1))), np.arange(count))
        return dict(zip(names, optimum.positions.T, strict=True))
