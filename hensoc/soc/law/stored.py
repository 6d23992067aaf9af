"""Dataclasses as JSON, and back with every type checked. A model must load with numpy alone, so not by pydantic."""

import dataclasses
import json
import math
import types
import typing
from functools import cache
from typing import Any

import numpy as np

from hensoc.json_data import to_data
from hensoc.numerics.arrays import Floats

_hints = cache(typing.get_type_hints)


def since(version: int) -> dict[str, int]:
    """The metadata of a field that came with this format. It is not written while it has its default."""
    return {"since": version}


def _fields_in_use(record: Any) -> list[dataclasses.Field[Any]]:
    def is_default(field: dataclasses.Field[Any]) -> bool:
        value = getattr(record, field.name)
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        return not isinstance(value, np.ndarray) and value == default

    return [field for field in dataclasses.fields(record) if not ("since" in field.metadata and is_default(field))]


def format_needed(value: Any) -> int:
    """The oldest format that holds all of `value`. A file in it opens in every release that reads that format."""
    if dataclasses.is_dataclass(value):
        fields = _fields_in_use(value)
        return max([1, *(max(x.metadata.get("since", 1), format_needed(getattr(value, x.name))) for x in fields)])
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return max(map(format_needed, items), default=1)


def stored_data(record: Any) -> Any:
    """A record as it is written."""
    return to_data(record, fields=_fields_in_use)


def readable_json(data: Any, indent: str = "") -> str:
    """JSON with one line for each row of numbers and each small record."""
    items = list(data.values()) if isinstance(data, dict) else data if isinstance(data, list) else []
    if not any(isinstance(item, dict | list) for item in items):
        line = json.dumps(data, ensure_ascii=False, allow_nan=False)
        if not isinstance(data, dict) or len(line) < 160:
            return line
    inner = indent + "  "
    keys = [f"{json.dumps(key, ensure_ascii=False)}: " for key in data] if isinstance(data, dict) else [""] * len(data)
    body = ",\n".join(inner + key + readable_json(item, inner) for key, item in zip(keys, items, strict=True))
    opening, closing = "{}" if isinstance(data, dict) else "[]"
    return f"{opening}\n{body}\n{indent}{closing}"


def from_data(kind: Any, data: Any, place: str = "") -> Any:
    """`data` as the type `kind`, or a ValueError that names the place."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind == Floats:
        return _array(data, place)
    if origin in (typing.Union, types.UnionType):
        return (
            None
            if data is None and type(None) in arguments
            else from_data(_member(arguments, data, place), data, place)
        )
    if dataclasses.is_dataclass(kind) and isinstance(data, dict):
        return _record(kind, data, place)
    if origin is dict and isinstance(data, dict):
        return {key: from_data(arguments[1], item, f"{place}.{key}") for key, item in data.items()}
    if origin is tuple and isinstance(data, list):
        kinds = arguments[:1] * len(data) if arguments[-1] is ... else arguments
        if len(kinds) == len(data):
            return tuple(from_data(kinds[index], item, f"{place}[{index}]") for index, item in enumerate(data))
    if kind is float and type(data) in (int, float) and abs(data) < 1e300 and math.isfinite(data):
        return float(data)
    if (kind in (int, str, bool) and type(data) is kind) or (origin is typing.Literal and data in arguments):
        return data
    raise ValueError(f"{place.lstrip('.') or 'the file'} has the wrong type or value")


def _member(options: tuple[Any, ...], data: Any, place: str) -> Any:
    """The member of a union that `data` is. Several dataclasses are told apart by their `kind`."""
    options = tuple(option for option in options if option is not type(None))
    for option in options:
        if len(options) == 1 or (isinstance(data, dict) and getattr(option, "kind", ...) == data.get("kind")):
            return option
    raise ValueError(f"{place.lstrip('.')} is of a kind that this release does not know")


def _record(kind: Any, data: dict[str, Any], place: str) -> Any:
    fields = {field.name: field for field in dataclasses.fields(kind)}
    # A key that is not understood might change what the numbers mean.
    for name in data.keys() - fields.keys():
        raise ValueError(f"{place}.{name[:60]} is not a known key".lstrip("."))
    for name, field in fields.items():
        if name not in data and field.default is field.default_factory:
            raise ValueError(f"{place}.{name} is missing".lstrip("."))
    values = {name: from_data(_hints(kind)[name], item, f"{place}.{name}") for name, item in data.items()}
    try:
        return kind(**values)
    except (ValueError, IndexError) as error:
        raise ValueError(f"{place}: {error}".lstrip(".: ")) from None


def _array(data: Any, place: str) -> Floats:
    try:
        array = np.array(data)
        if array.ndim and array.dtype.kind in "if" and np.isfinite(array).all():
            return array.astype(float)
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{place.lstrip('.')} must be a regular table of finite numbers")
