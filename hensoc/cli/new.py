"""hensoc new"""

from pathlib import Path
from typing import Annotated

import typer

from hensoc.cli.common import JsonOption, emit, kelvins, note, print_table, say
from hensoc.cli.table_options import table_flags
from hensoc.errors import InputError, suggest
from hensoc.tables.options import TableOptions


@table_flags(times=False)
def command(
    source: Annotated[
        str | None, typer.Argument(metavar="EXAMPLE-OR-TABLE", help="A bundled example, or a stream table.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.toml", help="By default, named after the source.")] = None,
    dtmin: Annotated[
        float | None, typer.Option(metavar="K", parser=kelvins, help="The least approach, for a table.")
    ] = None,
    as_json: JsonOption = False,
    *,
    table_options: TableOptions,
) -> None:
    """Start a case file from an example or a stream table. Alone, it lists the examples.

    Example: hensoc new two-branch --out plant.toml
    """
    from hensoc.case.loading import EXAMPLES, case_text, example_names
    from hensoc.files import write_atomic
    from hensoc.targeting.stream_table import case_from_table, is_stream_table

    if source is None:
        _list_examples(as_json)
        return
    out, notes = out or Path(f"{Path(source).stem}.toml"), list[str]()
    if source in example_names():
        text = (EXAMPLES / f"{source}.toml").read_text(encoding="utf-8")
        files = {out: text.replace(f'name = "{source}"\n', "", 1)}
        readings = EXAMPLES / f"{source}.csv"
        if readings.exists() and not out.with_name(readings.name).exists():
            files[out.with_name(readings.name)] = readings.read_text(encoding="utf-8")
    elif is_stream_table(source):
        case, notes = case_from_table(source, table_options, dtmin)
        files = {out: case_text(case, "\n".join([f"The streams of {Path(source).name}.", *notes]))}
    else:
        raise InputError(f"{source}: this is neither a stream table nor an example. {suggest(source, example_names())}")
    if out.exists():
        raise InputError(f"{out}: this file exists, and is left as it is. Choose another name with --out.")
    for path, text in files.items():
        write_atomic(path, text)
    if as_json:
        emit({"files": list(files), "notes": notes})
        return
    for line in notes:
        note(line)
    say(f"Wrote {', '.join(map(str, files))}.")


def _list_examples(as_json: bool) -> None:
    from hensoc.case.loading import EXAMPLES, example_names

    def summary(name: str) -> str:
        heading = (EXAMPLES / f"{name}.toml").read_text(encoding="utf-8").partition("\n")[0]
        return heading.removeprefix("# ").partition(" (")[0].partition(". ")[0].rstrip(".")

    examples = {name: summary(name) for name in example_names()}
    if as_json:
        emit({"examples": examples})
    else:
        print_table("Examples", ("name", "what it is"), examples.items())
