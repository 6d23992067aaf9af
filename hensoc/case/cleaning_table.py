"""The case's [cleaning] table. Its docstrings go into the JSON Schema."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import Field, PlainValidator, WithJsonSchema

from hensoc import units
from hensoc.case.quantities import Hours, Name
from hensoc.case.toml_input import TomlTable, to_number
from hensoc.errors import InputError

MAX_PERIODS = 120
OTHERS = "others"
"""In a table by exchanger, the key for all that are not named."""


def _for_all_or_each(unit: str) -> Callable[[Any], float | dict[str, float]]:
    def amount(value: Any) -> float:
        if (number := to_number(value, unit)) < 0:
            raise InputError(f"must be at least 0, not {number:g}")
        return number

    return lambda value: {str(k): amount(x) for k, x in value.items()} if isinstance(value, dict) else amount(value)


_EITHER = WithJsonSchema({"type": ["number", "string", "object"]})
_Period = Annotated[int, Field(ge=1, le=MAX_PERIODS, strict=True)]


class CleaningTable(TomlTable):
    """The horizon, the price and the rules of a cleaning schedule. Periods count from 1."""

    periods: _Period = 24
    """How many periods to plan."""
    period: Annotated[Hours, Field(gt=0)] = 730.0
    """The running time in each, h."""
    takes: Annotated[float | dict[str, float], PlainValidator(_for_all_or_each(units.DURATION)), _EITHER] | None = None
    """How long a cleaning keeps an exchanger out, h: one value, or a table such as { E1 = "9 d", others = "5 d" }."""
    cost: Annotated[float | dict[str, float], PlainValidator(_for_all_or_each("")), _EITHER] | None = None
    """Of one cleaning, without the heat lost meanwhile: one value, or a table like that of takes."""
    at_once: Annotated[int, Field(ge=1, strict=True)] | None = None
    """The most exchangers that are cleaned in one period."""
    together: list[Annotated[list[Name], Field(min_length=1)]] = Field(default_factory=list)
    """Groups of exchangers that go out together, for as long as the slowest takes."""
    no_bypass: list[Name] = Field(default_factory=list)
    """Exchangers that cannot be taken out while the plant runs."""
    forbidden: list[_Period] = Field(default_factory=list)
    """Periods in which nothing is taken out."""
    turnaround: _Period | None = None
    """The period that starts with every exchanger clean. A schedule is charged nothing for that."""
