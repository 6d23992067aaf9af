"""At fixed flows every temperature in a network is linear in the duties. These are the coefficients."""

import math
from collections.abc import Mapping

import numpy as np

from hensoc.case.schema import Case
from hensoc.flowsheet.topology import Passage, Topology
from hensoc.numerics.arrays import Floats


class LinearBalances:
    """The energy balances of a case. The unknowns are the duties of `units`."""

    def __init__(self, case: Case, topology: Topology) -> None:
        self.case, self.topology = case, topology
        self.units = (*case.exchangers, *case.utility_units)
        self.column = {unit: index for index, unit in enumerate(self.units)}
        self.passages: list[tuple[str, Passage, int]] = []
        """Each unit on each of its streams, with +1 where it heats and -1 where it cools."""
        for name, sides in topology.exchangers.items():
            self.passages += [(name, sides["hot"], -1), (name, sides["cold"], 1)]
        for name, passage in topology.utility_units.items():
            self.passages.append((name, passage, 1 if name in case.heaters else -1))

        self.heat_gains = {stream: np.zeros(len(self.units)) for stream in case.streams}
        """The heat that each stream gains from a kW in each unit."""
        for unit, passage, sign in self.passages:
            self.heat_gains[passage.stream][self.column[unit]] += sign
        self._unit_before = {passage.outlet: (unit, passage, sign) for unit, passage, sign in self.passages}
        self._mixed_from: dict[int, list[int]] = {}
        for split, branches in topology.branches.items():
            self._mixed_from |= {branch.inlet: [topology.splits[split].inlet] for branch in branches.values()}
            self._mixed_from[topology.splits[split].outlet] = [branch.outlet for branch in branches.values()]

    def upstream(self, port: int) -> list[int]:
        """The ports that feed this one through a splitter or a mixer."""
        return self._mixed_from.get(port, [])

    def shares(self, fractions: Mapping[str, float]) -> Floats:
        """The share of its stream's flow that each port carries, from split fractions by variable name."""
        return np.array(
            [
                math.prod(fractions[f"{split}.{branch}"] for split, branch in port.branches)
                for port in self.topology.ports
            ]
        )

    def responses(self, rates: Floats) -> Floats:
        """Each port's rise in K for a kW in each unit, from the capacity rate at each port.

        A unit works with the rate at its outlet. An infinite rate boils or condenses; a rate of zero is a shut branch.
        """
        responses = np.zeros((len(rates), len(self.units)))
        # Ports are numbered in flow order.
        for port, rate in enumerate(rates):
            if not 0 < rate < np.inf:
                continue
            if port in self._unit_before:
                unit, passage, sign = self._unit_before[port]
                responses[port] = responses[passage.inlet]
                responses[port, self.column[unit]] += sign / rate
            elif (sources := self._mixed_from.get(port)) and rates[sources].any():
                responses[port] = rates[sources] @ responses[sources] / rates[sources].sum()
        return responses
