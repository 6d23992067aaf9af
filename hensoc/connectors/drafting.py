"""What the starter cases of all simulators share."""

import unicodedata
from dataclasses import dataclass

from hensoc.case.quantities import MAX_NAME_LENGTH
from hensoc.flowsheet.variables import Role

# How far a draft lets each feed vary, as a first guess.
TEMPERATURE_SWING = 5.0  # K
FLOW_SWING = 0.1  # of the flow


@dataclass(frozen=True)
class Listing:
    role: Role
    unit: str
    value: float | None
    """The saved one. None for a result that was never solved."""


@dataclass(frozen=True)
class Draft:
    """What `hensoc import` makes of a simulator's file."""

    headline: str
    variables: dict[str, Listing]
    text: str
    """Of a case that runs as it is."""
    notes: list[str]
    scripts: tuple[str, ...]


def is_usable_name(name: str, room: int = 0) -> bool:
    """Whether a case can have this name, with `room` for more characters after it."""
    fits = 0 < len(name.strip()) < MAX_NAME_LENGTH - room
    return fits and all(unicodedata.category(character) != "Cc" for character in name)


def toml_string(text: str) -> str:
    """A TOML string. Escapes also keep a tag from the Unicode tidying that case files get."""

    def plain(character: str) -> bool:
        tidy = unicodedata.is_normalized("NFC", character) and not unicodedata.combining(character)
        return tidy and character.isprintable() and character not in '"\\'

    return '"' + "".join(character if plain(character) else f"\\U{ord(character):08X}" for character in text) + '"'
