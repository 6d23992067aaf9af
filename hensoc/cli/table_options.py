"""The flags that settle an ambiguous table, shared by every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from hensoc.tables.options import TableOptions

_PANEL = "Reading the table (needed only when a message asks)"
_FLAGS = {
    "encoding": (str, "NAME", "Text encoding, such as cp1251 or shift_jis."),
    "separator": (str, "CHAR", "Between cells: comma, semicolon, tab, space or any one character."),
    "decimal": (str, "MARK", "Decimal mark: point or comma."),
    "sheet": (str, "NAME", "The workbook's sheet."),
    "header_line": (int, "N", "The line that holds the column names."),
}
_TIME_FLAGS = {
    "date_order": (str, "ORDER", "How to read 01/02/2024: dmy, mdy or ymd."),
    "timezone": (str, "ZONE", "Zone of times that carry no offset, such as Europe/Oslo."),
    "interval": (str, "LENGTH", "Average the readings over intervals, such as 10min or 1h."),
}

Command = Callable[..., None]


def table_flags(times: bool = True) -> Callable[[Command], Command]:
    """Replace a command's `table_options` parameter by one flag for each of its fields."""
    flags = _FLAGS | _TIME_FLAGS if times else _FLAGS

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(*args: Any, **kwargs: Any) -> None:
            options = TableOptions(**{name: kwargs.pop(name, None) for name in flags})
            command(*args, **kwargs, table_options=options)

        signature = inspect.signature(command, eval_str=True)
        parameters = [parameter for name, parameter in signature.parameters.items() if name != "table_options"]
        for name, (kind, metavar, text) in flags.items():
            option = typer.Option(metavar=metavar, help=text, rich_help_panel=_PANEL, show_default=False)
            annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            )
        with_flags.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return with_flags

    return decorate


HistoryArgument = Annotated[
    Path, typer.Argument(metavar="DATA", help="The plant's readings: CSV, TSV, xlsx or Parquet.")
]
ExcludeOption = Annotated[list[str] | None, typer.Option("--exclude", metavar="SENSOR", help="Do not use this sensor.")]
