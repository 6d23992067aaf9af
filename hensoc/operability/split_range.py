"""Split-range pairs from the table of active constraints: problems P1 and P2 of Lersbamrungsuk (2008).

The source lets a handle saturate at one bound only. Here a primary handle gets one secondary for each
bound that it reaches, which is the same programme wherever the source's assumption holds. A limit on an
output enters as a primary of its own, so that its secondary is the handle of an override.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import pyomo.environ as pyo

from hensoc.numerics.pyomo_solvers import solve
from hensoc.operability.structure import Bound

# A handle or limited variable, and the bound that it stands at.
Saturation = tuple[str, Bound]
ActiveSet = frozenset[Saturation]

_SECONDS = 30.0


@dataclass(frozen=True)
class SplitRanges:
    """The primary handle of each target, and for each saturation the secondary with the bound it rests at."""

    primaries: dict[str, str]
    secondaries: dict[Saturation, Saturation]
    parked: ActiveSet

    @property
    def complexity(self) -> int:
        """The number of primary-secondary links, which P1 minimises."""
        return len(self.secondaries)

    def serves(self, active: ActiveSet) -> bool:
        """Whether the loops can come to rest with just these constraints active."""
        handed_over = [saturation for saturation in active if saturation in self.secondaries]
        working = {self.secondaries[saturation] for saturation in handed_over}
        resting = (self.parked | set(self.secondaries.values())) - working
        return len(working) == len(handed_over) and active == resting | set(handed_over)


def best_split_ranges(
    regions: Sequence[ActiveSet],
    handles: Sequence[str],
    orders: Mapping[str, Mapping[str, float]],
    avoid: Collection[tuple[str, str]] = (),
) -> SplitRanges | None:
    """The fewest links that serve every region (P1), and among those the least sum of relative orders (P2).

    `orders` maps a target and a handle to their relative order. A (target, handle) pair in `avoid` is
    used, as primary or secondary, only if nothing else works. Remaining ties go to primaries that are
    free in the first region.
    """
    if any(spare_handles(active, handles, len(orders)) for active in regions):
        return None
    parked = frozenset.intersection(*regions)
    parked = frozenset(saturation for saturation in parked if saturation[0] in handles)
    moving = [handle for handle in handles if handle not in dict(parked)]
    saturations = sorted(frozenset.union(*regions) - parked)
    bounds_of = {handle: [bound for name, bound in saturations if name == handle] for handle in moving}
    # Only a handle with one bound to rest at can be a secondary, and never of what saturates along with it.
    rests = [(handle, bounds[0]) for handle, bounds in bounds_of.items() if len(bounds) == 1]
    together = {first: frozenset().union(*(active for active in regions if first in active)) for first in saturations}
    links = [(first, second) for first in saturations for second in rests if second not in together[first]]
    pairs = [(target, handle) for target in orders for handle in moving if math.isfinite(orders[target][handle])]
    if not moving:
        return None if saturations or orders else SplitRanges({}, {}, parked)

    model = pyo.ConcreteModel()
    model.primary = pyo.Var(moving, domain=pyo.Binary)
    model.link = pyo.Var(range(len(links)), domain=pyo.Binary)
    model.pair = pyo.Var(range(len(pairs)), domain=pyo.Binary)
    link = dict(zip(links, model.link.values(), strict=True))
    pair = dict(zip(pairs, model.pair.values(), strict=True))
    rules = [sum(pair.get((target, handle), 0) for handle in moving) == 1 for target in orders]
    for handle in moving:
        rules.append(sum(pair.get((target, handle), 0) for target in orders) == model.primary[handle])
        if len(bounds_of[handle]) != 1:
            rules.append(model.primary[handle] == 1)
    for first in saturations:
        needs_one = model.primary[first[0]] if first[0] in moving else 1
        rules.append(sum(link.get((first, second), 0) for second in rests) == needs_one)
    rules += [chosen + model.primary[second[0]] <= 1 for (_, second), chosen in link.items()]
    for second in rests:
        # Wherever a secondary is off its rest, one of its primaries must be saturated.
        callers = {
            tuple(sorted(f for f in active if (f, second) in link)) for active in regions if second not in active
        }
        rules += [model.primary[second[0]] + sum(link[f, second] for f in firsts) >= 1 for firsts in sorted(callers)]
    # A secondary works for the target of its primary.
    model.misused = pyo.VarList(domain=pyo.NonNegativeReals)
    for (first, second), chosen in link.items():
        for target in orders:
            if (target, second[0]) in avoid and (target, first[0]) in pair:
                rules.append(model.misused.add() >= chosen + pair[target, first[0]] - 1)
    if any(rule is False for rule in rules):
        return None
    rules = [rule for rule in rules if rule is not True]
    model.rules = pyo.Constraint(range(len(rules)), rule=lambda _, index: rules[index])

    # Each weight exceeds the whole range of the terms after it (Sherali 1982).
    order_weight = len(moving) + 1
    avoid_weight = order_weight * (1 + sum(max((orders[t][h] for t, h in pairs), default=0) for _ in orders))
    link_weight = avoid_weight * (3 * len(orders) + 1)
    model.cost = pyo.Objective(
        expr=link_weight * sum(link.values())
        + sum((avoid_weight * ((t, h) in avoid) + order_weight * orders[t][h]) * pair[t, h] for t, h in pairs)
        + avoid_weight * sum(model.misused.values())
        + sum(model.primary[handle] for handle in moving if handle in dict(regions[0]))
    )
    if not solve(model, time_limit=_SECONDS, gap=0.0).found:
        return None
    primaries = {target: handle for (target, handle), chosen in pair.items() if chosen.value > 0.5}
    return SplitRanges(
        primaries, {first: second for (first, second), chosen in link.items() if chosen.value > 0.5}, parked
    )


def spare_handles(active: ActiveSet, handles: Sequence[str], targets: int) -> int:
    """How many more handles are free in a region than its targets and active limits take. At a plain vertex, none."""
    return len(handles) - len(active) - targets
