"""Whether two models are of one plant. A gateway knows a model by its name alone, so a name stays with its plant."""

import tomllib

from hensoc.errors import listing
from hensoc.soc.law.model import Model


def plant_difference(stored: Model, new: Model) -> str:
    """What shows that `new` is another plant's model, or an empty string."""
    old_handles, new_handles = ({(x.name, x.unit) for x in model.law.handles.each} for model in (stored, new))
    if old_handles != new_handles:
        return f"it moves {_handles(new)}, not {_handles(stored)}"
    old_parts, new_parts, kind = _equipment(stored), _equipment(new), "streams and exchangers"
    if not (old_parts and new_parts):
        old_parts, new_parts, kind = _sensors(stored), _sensors(new), "sensors"
    # A redesign may add or drop some, so only a majority must be shared.
    if old_parts and new_parts and 2 * len(old_parts & new_parts) <= min(len(old_parts), len(new_parts)):
        return f"its {kind} are {listing(sorted(new_parts))}, not {listing(sorted(old_parts))}"
    return ""


def _handles(model: Model) -> str:
    return listing(f"{x.name} ({x.unit})" if x.unit else x.name for x in model.law.handles.each)


def _sensors(model: Model) -> set[str]:
    return {sensor.name for sensor in model.sensors} - set(model.law.handles.names)


def _equipment(model: Model) -> set[str]:
    try:
        case = tomllib.loads(model.case or "")
    except (tomllib.TOMLDecodeError, RecursionError):
        return set()
    tables = [case.get("streams"), case.get("exchangers")]
    return {name for table in tables if isinstance(table, dict) for name in table}
