"""hensoc import"""

from pathlib import Path
from typing import Annotated

import typer

from hensoc.cli.common import JsonOption, emit, print_table, say


def command(
    flowsheet: Annotated[Path, typer.Argument(metavar="FLOWSHEET", help="A DWSIM file, .dwxmz or .dwxml.")],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE.toml", help="The case to write. By default NAME.toml here.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List a DWSIM flowsheet's variables, and write a starter case.

    It needs no DWSIM, runs nothing in the flowsheet, and never overwrites a case.

    Example: hensoc import plant.dwxmz --out plant.toml
    """
    import os

    from hensoc.case.toml_input import MAX_FILE_BYTES
    from hensoc.connectors.dwsim.flowsheet import read_flowsheet
    from hensoc.connectors.dwsim.starter import list_variables, remarks, starter_case
    from hensoc.errors import InputError
    from hensoc.files import read_text, write_atomic

    sheet = read_flowsheet(flowsheet)
    out = out or Path(f"{flowsheet.stem}.toml")
    if out.suffix.lower() != ".toml":
        raise InputError(f"--out {out}: name the case file to write, such as {out / flowsheet.stem}.toml.")
    variables = list_variables(sheet)
    try:
        seen_from_case = Path(os.path.relpath(flowsheet.resolve(), out.resolve().parent))
    except ValueError:  # on Windows, another drive
        seen_from_case = flowsheet.resolve()
    text = starter_case(sheet, variables, seen_from_case.as_posix())
    if out.exists() and read_text(out, MAX_FILE_BYTES) != text:
        raise InputError(f"{out} already exists, and may hold your edits. Name another file with --out.")
    write_atomic(out, text)

    notes = list(remarks(sheet, variables))
    if as_json:
        listed = {item.name(): {"role": item.role, "unit": item.unit, "value": item.value} for item in variables}
        emit({"case": out, "variables": listed, "scripts": sheet.scripts, "notes": notes})
        return
    say(f"{flowsheet.name}: {len(sheet.blocks)} streams and units; {', '.join(sheet.property_packages)}")
    for title, inputs in (("Inputs", True), ("Results", False)):
        chosen = [item for item in variables if (item.role != "output") == inputs]
        rows = [(item.name(), item.value, item.unit, item.role) for item in chosen]
        print_table(title, ("variable", "saved value", "unit", "role"), rows)
    say()
    for remark in notes:
        say(remark)
    say(f"Wrote {out}. Check its guesses, then run: hensoc doctor {out}")
