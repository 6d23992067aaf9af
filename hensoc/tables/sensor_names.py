"""Finding sensors among a table's headings or tags."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from hensoc.errors import InputError, suggest
from hensoc.tables.headings import Heading, cores, split_heading
from hensoc.tables.spelling import Cell, fold
from hensoc.tables.vocabulary import ROLES


class Match(NamedTuple):
    position: int
    unit: str | None
    """What follows the name in brackets, unless that is part of the name."""
    is_exact: bool
    is_whole: bool = True
    """False for TI101 in 'TI101.PV' or 'plant/TI101'."""


class SensorNames:
    def __init__(self, names: Sequence[str], aliases: Mapping[str, str], headings: Mapping[str, str]) -> None:
        """A sensor is looked for under the heading that the user gave, or else by its name and then by its alias."""
        self.names = names
        given = {key: heading for key, heading in headings.items() if key not in ROLES}
        self.spellings = [(name, aliases[name]) if name in aliases else (name,) for name in names]
        for key, heading in given.items():
            self.spellings[self.position_of(key, "--column")] = (heading,)
        self.every_spelling = {spelling for group in self.spellings for spelling in group}

    def position_of(self, name: str, flag: str) -> int:
        """Of a sensor that the user typed after a flag."""
        found = [index for index, other in enumerate(self.names) if other == name]
        found = found or [index for index, other in enumerate(self.names) if fold(other) == fold(name)]
        if not found:
            raise InputError(f"{flag}: there is no sensor '{name[:60]}'. {suggest(name, self.names)}")
        return found[0]

    def in_cells(self, cells: Iterable[Cell]) -> dict[int, list[Match]]:
        return self.in_headings([split_heading(cell) for cell in cells])

    def in_headings(self, headings: Sequence[Heading]) -> dict[int, list[Match]]:
        """For each sensor that is there, every heading that names it in the best way."""
        whole: dict[str, list[tuple[int, str, str | None]]] = defaultdict(list)
        partial: dict[str, list[tuple[int, str, str | None]]] = defaultdict(list)
        for position, heading in enumerate(headings):
            whole[fold(heading.text)].append((position, heading.text, None))
            if heading.name != heading.text:
                whole[fold(heading.name)].append((position, heading.name, heading.unit))
            for core in cores(heading.name):
                partial[fold(core)].append((position, core, heading.unit))
        found = {}
        for sensor, spellings in enumerate(self.spellings):
            for index, spelling in ((index, spelling) for index in (whole, partial) for spelling in spellings):
                matches = [
                    Match(position, unit, text == spelling, index is whole)
                    for position, text, unit in index.get(fold(spelling), ())
                    if text == spelling or text not in self.every_spelling
                    if index is whole or headings[position].name not in self.every_spelling
                ]
                if matches:
                    found[sensor] = matches
                    break
        return found
