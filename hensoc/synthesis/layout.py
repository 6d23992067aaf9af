"""A network's structure: each stream passes stages in series, and a stage is parallel branches of units in series."""

from collections.abc import Callable, Iterable, Iterator


class Unit:
    """An exchanger, heater or cooler between two stream numbers. Two units are equal only if they are the same one."""

    __slots__ = ("cold", "duty", "hot")

    def __init__(self, hot: int, cold: int, duty: float) -> None:
        self.hot, self.cold, self.duty = hot, cold, duty  # the duty is a mean over the periods, and only a start

    def other(self, stream: int) -> int:
        return self.cold if stream == self.hot else self.hot


Branch = tuple[Unit, ...]
Stage = tuple[Branch, ...]
Path = tuple[Stage, ...]
Layout = dict[int, Path]  # process stream → its path, in flow order


def along(path: Path) -> list[Unit]:
    return [unit for stage in path for branch in stage for unit in branch]


def units_of(layout: Layout) -> list[Unit]:
    return list({unit: None for path in layout.values() for stage in path for branch in stage for unit in branch})


def rebuilt(path: Path, replace: Callable[[Unit], Unit | None]) -> Path:
    """The path with each unit replaced, or left out. A split with one branch left becomes a series."""
    stages: list[Stage] = []
    for stage in path:
        branches = [kept for branch in stage if (kept := tuple(filter(None, map(replace, branch))))]
        if len(branches) > 1:
            stages.append(tuple(branches))
        elif branches:
            stages += [((unit,),) for unit in branches[0]]
    return tuple(stages)


def without(path: Path, unit: Unit) -> Path:
    return rebuilt(path, lambda other: None if other is unit else other)


def subnetworks(layout: Layout, seeds: Iterable[int]) -> Iterator[Layout]:
    """The parts that hold these streams, where a part is streams joined by exchangers. Utilities join nothing."""
    seen: set[int] = set()
    for seed in seeds:
        if seed in seen:
            continue
        seen.add(seed)
        members = [seed]
        for stream in members:
            for stage in layout[stream]:
                for branch in stage:
                    for unit in branch:
                        other = unit.cold if unit.hot == stream else unit.hot
                        if other not in seen and other in layout:
                            seen.add(other)
                            members.append(other)
        yield {stream: layout[stream] for stream in members}


def in_series(*units: Unit) -> Path:
    return tuple(((unit,),) for unit in units)


def matches_of(units: Iterable[Unit]) -> frozenset[tuple[int, int]]:
    """Who exchanges heat with whom. Two networks count as distinct when this differs."""
    return frozenset([(unit.hot, unit.cold) for unit in units])
