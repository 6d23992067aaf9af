"""The flags that settle an ambiguous table, shared by every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from hensoc.errors import InputError
from hensoc.tables.options import TableOptions

_PANEL = "Reading the table (needed only when a message asks)"
_FLAGS: dict[str, tuple[Any, str, str]] = {
    "encoding": (str, "NAME", "Text encoding, such as cp1251 or shift_jis."),
    "separator": (str, "CHAR", "Between cells: comma, semicolon, tab, space or any one character."),
    "decimal": (str, "MARK", "Decimal mark: point or comma."),
    "sheet": (str, "NAME", "The workbook's sheet."),
    "header_line": (int, "N", "The line that holds the column names."),
}
_STREAM_FLAGS = {
    "column": (list[str], "ROLE=HEADING", "Which column is supply, target, mcp, duty, name, kind, h and so on."),
    "unit": (list[str], "ROLE=UNIT", "A column's unit, such as supply=degF, whatever the table says."),
}
_HISTORY_FLAGS = {
    "column": (list[str], "SENSOR=HEADING", "What the table calls a sensor."),
    "unit": (list[str], "SENSOR=UNIT", "A sensor's unit, such as FI101=t/h, whatever the table or the case says."),
    "tag_column": (str, "HEADING", "In a long table: the column of tags."),
    "time_column": (str, "HEADING", "The column of times."),
    "value_column": (str, "HEADING", "In a long table: the column of values."),
    "unit_column": (str, "HEADING", "In a long table: the column of units, or none."),
    "quality_column": (str, "HEADING", "The column that marks a row's readings as good or bad, or none."),
    "good_quality": (list[str], "MARK", "A quality that means good, such as 192. All others are then bad."),
    "date_order": (str, "ORDER", "How to read 01/02/2024: dmy, mdy or ymd."),
    "timezone": (str, "ZONE", "Zone of times that carry no offset, such as Europe/Oslo."),
    "interval": (str, "LENGTH", "Average the readings by time over intervals, such as 10min or 1h."),
}

Command = Callable[..., None]


def _pairs(flag: str, entries: list[str] | None, example: str) -> dict[str, str]:
    pairs = {}
    for entry in entries or ():
        name, _, text = (part.strip() for part in entry.partition("="))
        if not name or not text:
            raise InputError(f"{flag} {entry}: write it as {example}.")
        pairs[name] = text
    return pairs


def _options(given: dict[str, Any], flags: dict[str, tuple[Any, str, str]]) -> TableOptions:
    columns = _pairs("--column", given.pop("column"), flags["column"][1])
    units = _pairs("--unit", given.pop("unit"), flags["unit"][1])
    roles = {name.removesuffix("_column"): given.pop(name) for name in flags if name.endswith("_column")}
    columns |= {role: heading for role, heading in roles.items() if heading}
    good = tuple(given.pop("good_quality", None) or ())
    return TableOptions(**given, columns=columns or None, units=units or None, good_quality=good or None)


def table_flags(times: bool = True) -> Callable[[Command], Command]:
    """Replace a command's `table_options` parameter by flags: those for readings, or else for a stream table."""
    flags = _FLAGS | (_HISTORY_FLAGS if times else _STREAM_FLAGS)

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_flags(*args: Any, **kwargs: Any) -> None:
            options = _options({name: kwargs.pop(name, None) for name in flags}, flags)
            command(*args, **kwargs, table_options=options)

        signature = inspect.signature(command, eval_str=True)
        parameters = [parameter for name, parameter in signature.parameters.items() if name != "table_options"]
        for name, (kind, metavar, text) in flags.items():
            option = typer.Option(
                f"--{name.replace('_', '-')}", metavar=metavar, help=text, rich_help_panel=_PANEL, show_default=False
            )
            annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            )
        with_flags.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return with_flags

    return decorate


HistoryArgument = Annotated[
    list[Path], typer.Argument(metavar="DATA", help="The plant's readings, in CSV, TSV, xlsx or Parquet files.")
]
ExcludeOption = Annotated[list[str] | None, typer.Option("--exclude", metavar="SENSOR", help="Do not use this sensor.")]
