"""What a user can say about a table whose file is ambiguous."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class TableOptions:
    """Each field settles one ambiguity. Left at None, it is found from the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    """'point' or 'comma'."""
    sheet: str | None = None
    header_line: int | None = None
    date_order: str | None = None
    """'dmy', 'mdy' or 'ymd'."""
    timezone: str | None = None
    """The zone of times that carry no offset, such as 'Europe/Oslo'."""
    interval: str | None = None
    """Average the readings over intervals of this length, such as '10min'."""
    columns: Mapping[str, str] | None = None
    """Which heading holds what: 'tag', 'time', 'value', 'unit', 'quality', a sensor, or a stream table's 'supply'."""
    units: Mapping[str, str] | None = None
    """The unit of a sensor or a stream table's column, in place of what the table or the case says."""
    good_quality: tuple[str, ...] | None = None
    """The marks of a good reading in a column of qualities."""
