"""Whether all demand for heat can be met when some matches are not allowed.

Streams with the same allowed partners form a group. By Hall's theorem the demand can be met unless, for some choice of
a temperature for each cold group, their demand above those temperatures is more than all the heat that can reach it.
With one group of each kind this is the heat cascade.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hensoc.numerics.arrays import Flags, Floats, Indices

MOST_COLD_GROUPS = 10  # the work doubles with each
LEFT_OUT = -1


@dataclass(frozen=True)
class Shortage:
    """`surplus` is negative where heat lacks. Each group counts its heat above a node, or is LEFT_OUT."""

    surplus: float
    hot_nodes: Indices
    cold_nodes: Indices


class AllowedMatches:
    """From a table [hot group, cold group]. A set of cold groups is a number with a bit for each."""

    def __init__(self, allowed: Flags) -> None:
        self._sets = np.arange(1 << allowed.shape[1])
        self._members = (self._sets[:, None] >> np.arange(allowed.shape[1]) & 1).astype(bool)
        self._reaching = self._members @ allowed.T

    @cached_property
    def _growth(self) -> list[tuple[int, Indices]]:
        """Each cold group with the sets that it can join, the smaller sets first."""
        sizes, groups = self._members.sum(axis=1), range(self._members.shape[1])
        return [(group, self._sets[(sizes == size) & ~self._members[:, group]]) for size in groups for group in groups]

    def worst(self, supply: Floats, demand: Floats) -> Shortage:
        """From each group's heat above each node, [group, node], by dynamic programming from the bottom node up.

        A hot group counts down to the lowest node of the cold groups that it reaches, so the first of them claims it.
        """
        reach, demand, top = self._reaching @ supply[:, ::-1], demand[:, ::-1], supply.shape[1] - 1
        # least[set, node]: the least surplus of these cold groups, each counted above a node no higher than this one.
        least = np.full_like(reach, np.inf)
        least[0] = 0.0

        def joined(group: int, sets: Indices | int) -> Floats:
            return np.asarray(least[sets] + reach[sets | 1 << group] - reach[sets] - demand[group])

        for group, sets in self._growth:
            larger = sets | 1 << group
            least[larger] = np.minimum(least[larger], np.minimum.accumulate(joined(group, sets), axis=1))
        chosen, node = int(least[:, -1].argmin()), top
        found = Shortage(float(least[chosen, -1]), np.full(len(supply), LEFT_OUT), np.full(len(demand), LEFT_OUT))
        while chosen:
            groups = np.flatnonzero(self._members[chosen]).tolist()
            ways = np.array([joined(group, chosen ^ 1 << group)[: node + 1] for group in groups])
            way, node = divmod(int(ways.argmin()), node + 1)
            rest = chosen ^ 1 << groups[way]
            claimed = self._reaching[chosen] & ~self._reaching[rest]
            found.cold_nodes[groups[way]] = found.hot_nodes[claimed] = top - node
            chosen = rest
        return found
