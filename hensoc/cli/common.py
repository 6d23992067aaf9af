"""The options, tables and progress display that every command shares. Imports here must stay light."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hensoc.errors import InputError
from hensoc.json_data import to_data
from hensoc.reports.numbers import cell

if TYPE_CHECKING:
    from hensoc.connectors.base import Description

CaseArgument = Annotated[str, typer.Argument(metavar="CASE", help="A case file, or the name of a bundled example.")]
ModelArgument = Annotated[Path, typer.Argument(metavar="MODEL", help="A model.json written by design or fit.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
OutOption = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Write report.html and any data here.")]
SeedOption = Annotated[int, typer.Option("--seed", min=0, metavar="N", help="The same seed gives the same result.")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="VAR=VALUE", help="Set an input, with its unit if you like.")
]
PeriodOption = Annotated[str | None, typer.Option("--period", metavar="NAME", help="Use this period's values.")]


def emit(result: Mapping[str, Any]) -> None:
    """Print a result as one JSON object. Numbers that are not finite become null."""
    print(json.dumps(to_data(result, null_unless_finite=True), indent=2, allow_nan=False))


def say(text: str = "") -> None:
    """Print a line of the result."""
    print(_printable(text))


def note(text: str) -> None:
    """Print a remark or a warning to standard error."""
    print(_printable(text), file=sys.stderr, flush=True)


def _printable(text: str) -> str:
    """Users' text must not carry escape sequences to the terminal."""
    return "".join(character if character.isprintable() or character == "\n" else " " for character in text)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print rows under a title; nothing when there are none. Floats are formatted and aligned; None is blank."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = list(rows)
    if not rows:
        return
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, heading in enumerate(header):
        numeric = any(isinstance(row[index], int | float) for row in rows)
        table.add_column(Text(_printable(heading)), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_printable(cell(value))) for value in row))
    # A number folded over two lines can be misread, so a pipe gets all the width that it needs.
    console = Console(width=None if sys.stdout.isatty() else 400)
    with console.capture() as drawn:
        console.print(Text(f"\n{_printable(title)}", style="bold"), table)
    print("\n".join(line.rstrip() for line in drawn.get().splitlines()))


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows what is going on: a live line on a terminal, plain lines elsewhere."""
    if not sys.stderr.isatty():
        yield note
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status("") as status:
        yield lambda text: status.update(Text(_printable(text)))


def prepare_folder(folder: Path | None) -> None:
    """Find out before a long run, not after it, that its results cannot be written."""
    import tempfile

    if folder is None:
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file, not a folder" if folder.is_file() else error.strerror
        raise InputError(f"{folder}: results cannot be written there: {reason}.") from error


def kelvins(text: str) -> float:
    """The parser of an option that is a temperature difference, such as 10 or "18 degF"."""
    from hensoc.units import DIFFERENCE, parse_quantity

    try:
        return float(text)
    except ValueError:
        try:
            return parse_quantity(text, DIFFERENCE)
        except InputError as error:
            raise typer.BadParameter(f"{error}.") from None


def parse_settings(settings: Sequence[str] | None, description: "Description", period: str | None) -> dict[str, float]:
    """The inputs that --period and --set give, in each variable's own unit."""
    import unicodedata

    from hensoc.errors import suggest
    from hensoc.flowsheet.variables import unknown_variable
    from hensoc.units import parse_quantity

    periods = description.periods or {"nominal": {}}
    if period is not None and period not in periods:
        raise InputError(f"--period: there is no period '{period}'. {suggest(period, periods)}")
    values = dict(periods[period]) if period else {}
    for setting in settings or ():
        name, equals, text = unicodedata.normalize("NFC", setting).rpartition("=")
        name = name.strip()
        if not equals:
            raise InputError(f"--set {setting}: write it as VAR=VALUE, such as H1.supply=180.")
        if name not in description.variables:
            raise InputError(f"--set {setting}: {unknown_variable(name, description.variables)}")
        try:
            variable = description.variables[name]
            values[name] = parse_quantity(text, variable.unit, density=variable.density)
        except InputError as error:
            raise InputError(f"--set {setting}: {error}.") from None
    return values
