"""The parts of a function block that hensoc has written, and the memory that its variables take."""

import re
from typing import NamedTuple

_BYTES = {"LREAL": 8, "REAL": 4, "DINT": 4, "INT": 2, "BOOL": 1}
_BLOCK = re.compile(r"\(\* (.*?) \*\)\nFUNCTION_BLOCK (\w+)\n(.*END_VAR\n)(.*)END_FUNCTION_BLOCK", re.DOTALL)
_SECTION = re.compile(r"^(VAR[\w ]*)\n(.*?)^END_VAR", re.DOTALL | re.MULTILINE)
_DECLARATION = re.compile(
    r"^    ([\w, ]+) : (?:ARRAY\[0\.\.(\d+)\] OF )?(\w+)(?: := \[?([^;\]]*)\]?)?;(?: \(\* (.*) \*\))?$", re.MULTILINE
)


class Declaration(NamedTuple):
    name: str
    kind: str
    length: int
    """0 for what is no array."""
    values: list[str]
    comment: str


class Parts(NamedTuple):
    comment: str
    name: str
    sections: dict[str, list[Declaration]]
    body: str

    @property
    def memory(self) -> int:
        """Bytes of constants and variables."""
        return sum(_BYTES[x.kind] * max(x.length, 1) for section in self.sections.values() for x in section)


def parts_of(structured_text: str) -> Parts:
    found = _BLOCK.match(structured_text)
    assert found, "this is not a block of hensoc's"
    sections = {
        title: [
            Declaration(name, kind, int(last or -1) + 1, values.replace(",", " ").split(), comment)
            for names, last, kind, values, comment in _DECLARATION.findall(text)
            for name in names.split(", ")
        ]
        for title, text in _SECTION.findall(found[3])
    }
    return Parts(found[1], found[2], sections, found[4].strip())
