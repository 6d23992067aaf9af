"""The order of units along each stream, and the changes that a retrofit can make to it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple


class Fork(NamedTuple):
    """A split: its branches' names and paths, and the branches whose fractions cannot be moved."""

    name: str
    branches: tuple[str, ...]
    paths: tuple["Path", ...]
    fixed: tuple[str, ...] = ()


Path = tuple[str | Fork, ...]
Layout = Mapping[str, Path]


@dataclass(frozen=True)
class Gap:
    """A place on a stream where a unit could go: before item `index` of the path reached through `route`."""

    route: tuple[tuple[int, int], ...]
    index: int


def units_on(path: Path) -> Iterator[str]:
    for item in path:
        if isinstance(item, Fork):
            for branch in item.paths:
                yield from units_on(branch)
        else:
            yield item


def names_on(path: Path) -> list[str]:
    """The path as a case writes it."""
    return [item.name if isinstance(item, Fork) else item for item in path]


def forks_on(path: Path) -> Iterator[Fork]:
    for item in path:
        if isinstance(item, Fork):
            yield item
            for branch in item.paths:
                yield from forks_on(branch)


def gaps_on(path: Path) -> Iterator[Gap]:
    for index in range(len(path) + 1):
        yield Gap((), index)
    for index, item in enumerate(path):
        if isinstance(item, Fork):
            for branch, inner in enumerate(item.paths):
                for gap in gaps_on(inner):
                    yield Gap(((index, branch), *gap.route), gap.index)


def following(path: Path, gap: Gap) -> Path:
    """What comes after the gap, up to the end of its branch."""
    for index, branch in gap.route:
        path = _fork_at(path, index).paths[branch]
    return path[gap.index :]


def inserted(path: Path, gap: Gap, item: str | Fork, replacing: int = 0) -> Path:
    """The path with `item` in the gap, in place of the next `replacing` items."""
    if not gap.route:
        return (*path[: gap.index], item, *path[gap.index + replacing :])
    (index, branch), *rest = gap.route
    fork = _fork_at(path, index)
    paths = list(fork.paths)
    paths[branch] = inserted(paths[branch], Gap(tuple(rest), gap.index), item, replacing)
    return (*path[:index], fork._replace(paths=tuple(paths)), *path[index + 1 :])


def without(path: Path, unit: str) -> Path:
    return tuple(
        item._replace(paths=tuple(without(branch, unit) for branch in item.paths)) if isinstance(item, Fork) else item
        for item in path
        if item != unit
    )


def describe(path: Path, gap: Gap) -> str:
    """The gap in words, such as 'between E1 and E2'."""
    branch_name = ""
    for index, branch in gap.route:
        fork = _fork_at(path, index)
        path, branch_name = fork.paths[branch], f" in branch {fork.branches[branch]} of {fork.name}"
    names = names_on(path)
    before, after = names[: gap.index][-1:], names[gap.index :][:1]
    if before and after:
        return f"between {before[0]} and {after[0]}{branch_name}"
    return (f"after {before[0]}" if before else f"before {after[0]}" if after else "alone") + branch_name


def _fork_at(path: Path, index: int) -> Fork:
    fork = path[index]
    assert isinstance(fork, Fork)
    return fork
