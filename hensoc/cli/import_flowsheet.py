"""hensoc import"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hensoc.cli.common import JsonOption, emit, print_table, say
from hensoc.errors import InputError

if TYPE_CHECKING:
    from hensoc.connectors.drafting import Draft


def command(
    flowsheet: Annotated[
        Path, typer.Argument(metavar="FLOWSHEET", help="A DWSIM file, .dwxmz or .dwxml, or an FMU, .fmu.")
    ],
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE.toml", help="The case to write. By default NAME.toml here.")
    ] = None,
    as_built: Annotated[
        bool,
        typer.Option(
            "--as-built",
            help="For DWSIM: rate exchangers that fix an outlet by their saved U and area, and drive splitters that "
            "fix flows by their saved ratios. The flowsheet's file is not changed.",
        ),
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """List the variables of a DWSIM flowsheet or an FMU, and write a starter case.

    It needs no DWSIM, runs nothing in the file, and never overwrites a case.

    Example: hensoc import plant.dwxmz --out plant.toml
    """
    from dataclasses import asdict

    from hensoc.case.toml_input import MAX_FILE_BYTES
    from hensoc.files import read_text, write_atomic

    out = out or Path(f"{flowsheet.stem}.toml")
    if out.suffix.lower() != ".toml":
        raise InputError(f"--out {out}: name the case file to write, such as {out / flowsheet.stem}.toml.")
    draft = _draft(flowsheet, out, as_built)
    if out.exists() and read_text(out, MAX_FILE_BYTES) != draft.text:
        raise InputError(f"{out} already exists, and may hold your edits. Delete it, or name another file with --out.")
    write_atomic(out, draft.text)

    if as_json:
        listed = {name: asdict(item) for name, item in draft.variables.items()}
        emit({"case": out, "variables": listed, "scripts": draft.scripts, "notes": draft.notes})
        return
    say(draft.headline)
    for title, inputs in (("Inputs", True), ("Results", False)):
        rows = [
            (name, x.value, x.unit, x.role) for name, x in draft.variables.items() if (x.role != "output") == inputs
        ]
        print_table(title, ("variable", "saved value", "unit", "role"), rows)
    say()
    for remark in draft.notes:
        say(remark)
    say(f"Wrote {out}. Check its guesses, then run: hensoc doctor {out}{' --allow-scripts' if draft.scripts else ''}")


def _draft(source: Path, out: Path, as_built: bool) -> "Draft":
    import os

    try:
        file = Path(os.path.relpath(source.resolve(), out.resolve().parent)).as_posix()
    except ValueError:  # on Windows, another drive
        file = source.resolve().as_posix()
    if source.suffix.lower() != ".fmu":
        from hensoc.connectors.dwsim import starter as dwsim

        return dwsim.draft_case(source, file, as_built)
    if as_built:
        raise InputError("--as-built is for DWSIM flowsheets.")
    from hensoc.connectors.fmu import starter as fmu

    return fmu.draft_case(source, file)
