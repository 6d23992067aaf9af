"""A local search over the order of the sources, and over which of them lie side by side."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Literal

from hensoc.retrofit.waste_heat.stages import Stages

Kind = Literal["parallel", "series", "mixed"]


def kind_of(stages: Stages) -> Kind:
    return "parallel" if len(stages) == 1 else "series" if max(map(len, stages)) == 1 else "mixed"


def without(stages: Stages, dropped: Callable[[int], bool]) -> Stages:
    return tuple(filter(None, (tuple(source for source in stage if not dropped(source)) for stage in stages)))


def best_stages(kind: Kind, orders: Sequence[Sequence[int]], merit: Callable[[Stages], float], tries: int) -> Stages:
    """The best arrangement of this kind that was found from these orders of the sources. Empty if there is none."""
    starts = {start: merit(start) for order in orders for start in _starts(order) if kind_of(start) == kind}
    if not starts:
        return ()
    best = max(starts, key=starts.__getitem__)
    value = starts[best]

    def candidates() -> Iterator[Stages]:
        before = None
        while before != best:
            before = best
            yield from (moved for source in orders[0] for moved in _moves(best, source) if kind_of(moved) == kind)

    for candidate in islice(candidates(), tries):
        if (found := merit(candidate)) > value * (1 + 1e-7):
            best, value = candidate, found
    return best


def _starts(order: Sequence[int]) -> Iterator[Stages]:
    yield (tuple(sorted(order)),)
    yield tuple((source,) for source in order)
    for cut in range(1, len(order), max(len(order) // 8, 1)):
        yield tuple(sorted(order[:cut])), tuple(sorted(order[cut:]))
        yield tuple(sorted(order[:cut])), *((source,) for source in order[cut:])


def _moves(stages: Stages, source: int) -> Iterator[Stages]:
    rest = without(stages, source.__eq__)
    for at in range(len(rest) + 1):
        yield *rest[:at], (source,), *rest[at:]
    for at, stage in enumerate(rest):
        yield *rest[:at], tuple(sorted((*stage, source))), *rest[at + 1 :]
