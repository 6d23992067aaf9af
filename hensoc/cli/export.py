"""hensoc export"""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hensoc.cli.common import JsonOption, ModelArgument, emit, note, say
from hensoc.errors import InputError, listing


class Format(StrEnum):
    ST = "st"
    PLCOPEN = "plcopen"
    FORMULAS = "formulas"
    CSV = "csv"


def command(
    model_file: ModelArgument,
    kind: Annotated[
        Format,
        typer.Option(
            "--format",
            case_sensitive=False,
            help="st: IEC 61131-3 structured text. plcopen: the same as PLCopen XML. "
            "formulas: plain formulas. csv: their table of coefficients.",
        ),
    ] = Format.ST,
    out: Annotated[Path | None, typer.Option("--out", metavar="FILE", help="By default: standard output.")] = None,
    fallbacks: Annotated[bool, typer.Option(help="Include the laws for failed sensors.")] = True,
    real: Annotated[bool, typer.Option("--real", help="Use 32-bit REAL in place of LREAL.")] = False,
    max_kb: Annotated[
        float | None,
        typer.Option("--max-kb", min=1, metavar="N", help="Leave out fallbacks until the block's data fit in N kB."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Write a model as code for a controller that makes no network calls.

    Example: hensoc export run/model.json --format st --out network.st
    """
    from hashlib import sha256

    from hensoc.files import read_text, write_atomic
    from hensoc.soc.export.declarations import parts_of
    from hensoc.soc.export.formulas import coefficient_table, formulas
    from hensoc.soc.export.plcopen import plcopen_xml
    from hensoc.soc.export.structured_text import LREAL, REAL, structured_text, within_memory
    from hensoc.soc.law.model import MAX_MODEL_BYTES, Model
    from hensoc.tables.csv_writer import csv_text

    file = model_file / "model.json" if model_file.is_dir() else model_file
    content = read_text(file, MAX_MODEL_BYTES)
    model = Model.from_json(content, str(file))
    if out and out.resolve() == file.resolve():
        raise InputError(f"--out {out}: this is the model itself, which would be lost. Choose another name.")
    digest, size = sha256(content.encode()).hexdigest(), ""
    if kind in (Format.CSV, Format.FORMULAS):
        if real or max_kb:
            raise InputError("--real and --max-kb are for --format st and --format plcopen.")
        text = (
            csv_text(coefficient_table(model, fallbacks)) if kind is Format.CSV else formulas(model, fallbacks, digest)
        )
    else:
        precision = REAL if real else LREAL
        kept = within_memory(model, max_kb, precision) if max_kb else model
        if fallbacks and (left_out := [name for name in model.fallbacks if name not in kept.fallbacks]):
            note(f"To fit, the block has no fallback for {listing(left_out)}. It holds when one of them fails.")
        text = structured_text(kept, fallbacks, digest, precision)
        size = f", and {parts_of(text).memory / 1000:,.1f} kB of data"
        text = plcopen_xml(text) if kind is Format.PLCOPEN else text
    if out:
        write_atomic(out, text)
    if as_json:
        emit({"model": model.name, "format": kind.value, **({"file": out} if out else {"text": text})})
    elif out:
        say(f"Wrote {out}: {len(text.splitlines()):,} lines{size}.")
    else:
        sys.stdout.write(text)
