"""hensoc record"""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from hensoc.cli.common import JsonOption, emit, say
from hensoc.cli.server_options import LOCAL_SERVER, PlantOption, ServerOption, connect
from hensoc.errors import InputError

_TIME = "as 2026-03-01T03:00. It is UTC unless it has an offset."


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", dir_okay=False, help="The CSV file to write.")],
    start: Annotated[str | None, typer.Option("--from", metavar="TIME", help=f"The period's start, {_TIME}")] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="Its end, which is left out.")] = None,
    model: Annotated[str, typer.Option(metavar="NAME", help="The model's name, where several have a record.")] = "",
    plant: PlantOption = "",
    server: ServerOption = LOCAL_SERVER,
    as_json: JsonOption = False,
) -> None:
    """Export a period of a server's record as a table.

    Each row is one live instant: its readings, the answer, the model's version and what was applied. hensoc evaluate
    replays the table, and hensoc reconcile reads it.

    Example: hensoc record night.csv --from 2026-03-01T22:00 --to 2026-03-02T06:00
    """
    import csv

    first, last = _seconds("--from", start), _seconds("--to", end)
    with connect(server) as client:
        client.export_record(file, model, plant, start=first, end=last)
    with file.open(encoding="utf-8-sig", newline="") as table:
        count = sum(1 for _ in csv.reader(table)) - 1
    if as_json:
        emit({"file": file, "instants": count})
    else:
        say(f"Wrote {count:,} {'instant' if count == 1 else 'instants'} to {file}.")


def _seconds(flag: str, text: str | None) -> float | None:
    if text is None:
        return None
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"{flag} {text}: write a time {_TIME}") from None
    return moment.timestamp() if moment.tzinfo else (moment - datetime(1970, 1, 1)).total_seconds()
