"""The one way from a result to JSON."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any


def to_data(
    value: Any,
    *,
    fields: Callable[[Any], Iterable[dataclasses.Field[Any]]] = dataclasses.fields,
    null_unless_finite: bool = False,
) -> Any:
    """Plain dicts, lists, texts and numbers, from dataclasses, arrays and other collections.

    >>> to_data({"sizes": {2, 1}, "gap": math.inf}, null_unless_finite=True)
    {'sizes': [1, 2], 'gap': None}
    """

    def plain(item: Any) -> Any:
        if dataclasses.is_dataclass(item):
            return {field.name: plain(getattr(item, field.name)) for field in fields(item)}
        if hasattr(item, "tolist"):
            return plain(item.tolist()) if null_unless_finite else item.tolist()
        if isinstance(item, Mapping):
            return {str(key): plain(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple | range | set | frozenset):
            return [plain(inner) for inner in (sorted(item) if isinstance(item, set | frozenset) else item)]
        if isinstance(item, float) and null_unless_finite:
            return item + 0.0 if math.isfinite(item) else None
        return str(item) if isinstance(item, Path) else item

    return plain(value)
