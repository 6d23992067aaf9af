"""hensoc export"""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from hensoc.cli.common import JsonOption, ModelArgument, emit, say
from hensoc.errors import InputError


class Format(StrEnum):
    ST = "st"
    FORMULAS = "formulas"
    CSV = "csv"


def command(
    model_file: ModelArgument,
    kind: Annotated[
        Format,
        typer.Option(
            "--format",
            case_sensitive=False,
            help="st: IEC 61131-3 structured text. formulas: plain formulas. csv: their table of coefficients.",
        ),
    ] = Format.ST,
    out: Annotated[Path | None, typer.Option("--out", metavar="FILE", help="By default: standard output.")] = None,
    fallbacks: Annotated[bool, typer.Option(help="Include the laws for failed sensors.")] = True,
    as_json: JsonOption = False,
) -> None:
    """Write a model as code for a controller that makes no network calls.

    Example: hensoc export run/model.json --format st --out network.st
    """
    from hashlib import sha256

    from hensoc.files import read_text, write_atomic
    from hensoc.soc.export.formulas import coefficient_table, formulas
    from hensoc.soc.export.structured_text import structured_text
    from hensoc.soc.law.model import MAX_MODEL_BYTES, Model
    from hensoc.tables.csv_writer import csv_text

    file = model_file / "model.json" if model_file.is_dir() else model_file
    content = read_text(file, MAX_MODEL_BYTES)
    model = Model.from_json(content, str(file))
    if out and out.resolve() == file.resolve():
        raise InputError(f"--out {out}: this is the model itself, which would be lost. Choose another name.")
    if kind is Format.CSV:
        text = csv_text(coefficient_table(model, fallbacks))
    else:
        text = (structured_text if kind is Format.ST else formulas)(
            model, fallbacks, sha256(content.encode()).hexdigest()
        )
    if out:
        write_atomic(out, text)
    if as_json:
        emit({"model": model.name, "format": kind.value, **({"file": out} if out else {"text": text})})
    elif out:
        say(f"Wrote {out}: {len(text.splitlines()):,} lines.")
    else:
        sys.stdout.write(text)
