"""Reading TOML into pydantic tables, with errors that name the file, the key and the likely fix."""

import re
import tomllib
import typing
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, WithJsonSchema
from pydantic_core import ErrorDetails

from hensoc.errors import InputError, suggest
from hensoc.files import read_text
from hensoc.units import parse_quantity

MAX_FILE_BYTES = 4 * 2**20
MAX_KEY_PARTS = 16
MAX_MAGNITUDE = 1e30

_TableT = TypeVar("_TableT", bound=BaseModel)
_LONG_DOTTED_KEY = re.compile(
    rf"""^[ \t\[]*(?:(?:[\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*\.[ \t]*){{{MAX_KEY_PARTS}}}""", re.M
)
_SYNTAX_HINTS = (
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point, as in 1.5."),
    (r"[“”„‘’]", 'Use plain quotes ("), not typographic ones.'),
    (r"=\s*[-+]?[\d.]+\s*[A-Za-z°%]", 'Put a number with its unit in quotes, as in "375 degF".'),
    (r'=\s*"[A-Za-z]:\\', "Write a Windows path in single quotes, or with forward slashes."),
    (r"""^\s*\[[^"'\]]*[^\w.\]"' -]|^\s*\[[^"'\]]*(?:\w \w|[^\x00-\x7f])""", 'Quote the name: [streams."my feed"].'),
    (r"""^\s*[^"'=\[]*(?:\w \w|[^\x00-\x7f])[^=]*=""", 'Quote the name: "my feed" = ...'),
    (r"=\s*\[?\s*[A-Za-z]", 'Put text in quotes, as in "hot".'),
)


class TomlTable(BaseModel):
    """A table of a file that users write: unknown keys and numbers that are not finite are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


def to_number(value: object, unit: str, *, difference: bool = False, density: float | None = None) -> float:
    """A TOML number, or a string with its unit, in `unit`."""
    if isinstance(value, str):
        value = parse_quantity(value, unit, difference=difference, density=density)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"must be a number{f' in {unit}, or a string with its unit' if unit else ''}")
    if not abs(value) <= MAX_MAGNITUDE:
        raise InputError(f"must be a finite number, below {MAX_MAGNITUDE:g}")
    return float(value)


def in_unit(unit: str) -> BeforeValidator:
    """Annotation for a float that may be written as a string with any unit of the same kind."""
    return BeforeValidator(lambda value: to_number(value, unit))


NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})
Number = Annotated[float, in_unit(""), NUMBER_OR_TEXT]


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """The tables of a TOML text. `source` names it in errors."""
    if len(text) > MAX_FILE_BYTES:
        raise InputError(f"{source}: the file is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB.")
    text = unicodedata.normalize("NFC", text.removeprefix("\ufeff")).replace("\u00a0", " ")
    if _LONG_DOTTED_KEY.search(text):
        raise InputError(f"{source}: a key is nested more than {MAX_KEY_PARTS} deep.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{source}: brackets are nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1][:200].strip()
        hint = next((hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line)), "")
        raise InputError(f"{source}: not valid TOML: {str(error)[:200]}: {line!r}. {hint}".strip()) from None


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path, MAX_FILE_BYTES), str(path))


def validate(table: type[_TableT], data: Mapping[str, Any], source: str) -> _TableT:
    """`data` as `table`, or an InputError for its first fault."""
    try:
        return table.model_validate(data)
    except ValidationError as error:
        # A mistyped key also shows as a missing one; the typo is the cause.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        place = key_path(*(part for part in fault["loc"] if part != "[key]"))
        raise InputError(": ".join(filter(None, (source, place, _explain(table, fault))))) from None


def key_path(*parts: str | int) -> str:
    """A key as it would be written in TOML."""
    written = (
        f"[{part}]" if isinstance(part, int) else f".{part}" if re.fullmatch(r"[\w-]+", part) else f'."{part[:80]}"'
        for part in parts
    )
    return "".join(written).removeprefix(".")


def _explain(table: type[BaseModel], fault: ErrorDetails) -> str:
    kind = fault["type"]
    if kind == "extra_forbidden":
        return f"unknown key. {suggest(str(fault['loc'][-1]), _keys_at(table, fault['loc'][:-1]))}"
    if kind == "missing":
        return "this key is missing." if isinstance(fault["loc"][-1], str) else "this value is missing."
    if kind == "value_error":
        message = str(fault["ctx"]["error"])
        return message if message.endswith((".", "?")) else f"{message}."
    if kind in ("dict_type", "model_type"):
        return "must be a table, such as { key = value }."
    if kind in ("list_type", "tuple_type"):
        return "must be a list in square brackets."
    return f"{fault['msg'].replace('Input should', 'must')}, not {repr(fault['input'])[:60]}."


def _keys_at(annotation: Any, location: Sequence[str | int]) -> list[str]:
    """The valid keys of the table at `location`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = {field.alias or name: field for name, field in annotation.model_fields.items()}
        if not location:
            return list(fields)
        return _keys_at(fields[location[0]].annotation, location[1:]) if location[0] in fields else []
    inside = location[1:] if typing.get_origin(annotation) in (dict, list, tuple) else location
    return [key for argument in typing.get_args(annotation) for key in _keys_at(argument, inside)]
