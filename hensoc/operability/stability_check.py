"""Whether a split-range structure's loops can settle in each region.

P1 and P2 only count saturations. A structure that passes them can still leave a loop with the wrong sign
after a takeover, so the steady-state gains are checked in every region that it claims.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hensoc.operability.directions import NO_EFFECT, Gains
from hensoc.operability.operation import Operator
from hensoc.operability.regions import Region
from hensoc.operability.split_range import ActiveSet, SplitRanges
from hensoc.operability.structure import Bound

# What a loop controls, and the handle that works for it.
Pair = tuple[str, str]


@dataclass(frozen=True)
class Verdict:
    """`directions` has each stream's sign for its primary. `served` lists the regions where the loops can settle.

    `indirect` has, for some of those, the pairs that have the right sign only with the other loops closed,
    or only with them open. `faulty` has the pairs that rule other regions out.
    """

    ranges: SplitRanges
    directions: dict[str, int]
    relative_gains: dict[str, float]
    served: tuple[int, ...]
    indirect: dict[int, tuple[Pair, ...]] = field(default_factory=dict)
    faulty: dict[int, tuple[Pair, ...]] = field(default_factory=dict)


class StabilityCheck:
    """`actives` are the regions' active sets, without the constraints that no handle can move."""

    def __init__(
        self, operator: Operator, home: Gains, regions: Sequence[Region], actives: Sequence[ActiveSet]
    ) -> None:
        self._operator, self._home, self._regions, self._actives = operator, home, regions, actives
        self._gains: dict[int, Gains | None] = {}

    def verdict(self, ranges: SplitRanges) -> Verdict | None:
        """None if the structure works neither at the reference point nor in any region."""
        claimed = [index for index, active in enumerate(self._actives) if ranges.serves(active)]
        self._find_gains([index for index in claimed if index not in self._gains])
        places = {index: gains for index in claimed if (gains := self._gains[index]) and _fits(ranges, gains)}
        base = self._home if _fits(ranges, self._home) else next(iter(places.values()), None)
        if base is None:
            return None
        at_base = _working(ranges, base, dict.fromkeys(ranges.primaries, 1))
        pairs = {stream: at_base[stream] for stream in ranges.primaries}
        directions = {stream: sign * base.direction(stream, handle) for stream, (handle, sign) in pairs.items()}
        indirect, faulty = {}, {}
        for index, gains in places.items():
            doubtful, stable = _check(gains, _working(ranges, gains, directions))
            if not stable:
                faulty[index] = doubtful
            elif doubtful:
                indirect[index] = doubtful
        relative_gains = {stream: base.relative_gain(stream, handle) for stream, (handle, _) in pairs.items()}
        served = tuple(index for index in places if index not in faulty)
        return Verdict(ranges, directions, relative_gains, served, indirect, faulty)

    def _find_gains(self, indices: list[int]) -> None:
        if not indices:
            return
        examples = [self._regions[index].example for index in indices]
        inputs = {name: np.array([example[name] for example in examples]) for name in examples[0]}
        for index, operation in zip(indices, self._operator.operations(inputs), strict=True):
            self._gains[index] = (
                Gains(self._operator, operation) if operation and operation.active is not None else None
            )


def carries_on(bound: Bound, rest: Bound) -> int:
    """The secondary's direction over the primary's. Leaving its rest, it pushes on as the primary did."""
    return -1 if bound == rest else 1


def _fits(ranges: SplitRanges, gains: Gains) -> bool:
    """Whether the loops at work there are just those that the gains are for."""
    if set(ranges.primaries) != set(gains.streams):
        return False
    working = _working(ranges, gains, dict.fromkeys(ranges.primaries, 1))
    return set(working) == set(gains.controlled) and sorted(h for h, _ in working.values()) == sorted(gains.free)


def _working(ranges: SplitRanges, gains: Gains, directions: dict[str, int]) -> dict[str, tuple[str, int]]:
    """The handle that each active controller moves there, with the direction that it assumes."""
    working, resting = {}, dict(gains.resting)
    for stream, handle in ranges.primaries.items():
        working[stream] = handle, directions[stream]
        if handle in resting and (second := ranges.secondaries.get((handle, resting[handle]))):
            working[stream] = second[0], directions[stream] * carries_on(resting[handle], second[1])
    for variable, bound in gains.limits:
        if second := ranges.secondaries.get((variable, bound)):
            working[variable] = second[0], -carries_on(bound, second[1])
    return working


def _check(gains: Gains, working: dict[str, tuple[str, int]]) -> tuple[tuple[Pair, ...], bool]:
    """The pairs with a doubtful sign, and whether some tuning can make the loops stable (Niederlinski 1971)."""
    if not working:
        return (), True
    pairs = [(name, handle) for name, (handle, _) in working.items()]
    matrix = np.array([[gains.gain(name, handle) * sign for handle, sign in working.values()] for name in working])
    right_when_open = np.diag(matrix) > NO_EFFECT
    right_when_closed = np.diag(np.linalg.pinv(matrix)) > NO_EFFECT
    doubtful = tuple(pair for pair, sure in zip(pairs, right_when_open & right_when_closed, strict=True) if not sure)
    return doubtful, bool(np.linalg.slogdet(matrix)[0] > 0 and (right_when_open | right_when_closed).all())
