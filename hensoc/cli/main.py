"""The hensoc command: it lists the subcommands and turns errors into one message."""

import importlib
import io
import os
import sys
from contextlib import nullcontext
from typing import Annotated

import typer

from hensoc.cli.common import note
from hensoc.errors import InputError
from hensoc.files import finishing_despite_open_files

# In the order of an engineer's work. Each module has `command`: a function, or a group of them.
COMMANDS = {
    "demo": "demo",
    "new": "new",
    "import": "import_flowsheet",
    "simulate": "simulate",
    "optimize": "optimize",
    "target": "target",
    "synthesize": "synthesize",
    "retrofit": "retrofit",
    "reconcile": "reconcile",
    "cleaning": "cleaning",
    "operability": "operability",
    "design": "design",
    "fit": "fit",
    "evaluate": "evaluate",
    "loop": "loop",
    "serve": "serve",
    "status": "status",
    "models": "models",
    "plant": "plant",
    "record": "record",
    "bridge": "bridge",
    "simulated-plant": "simulated_plant",
    "export": "export",
    "doctor": "doctor",
    "schema": "schema",
}
# These run until they are stopped, so they must learn at once of a file that was not written.
_SERVICES = ("serve", "bridge", "demo")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"hensoc {version('hensoc')}")
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Keep a heat exchanger network at its economic optimum by feedback.

    Example: hensoc design crude-preheat --out run
    """


def build_app(only: str | None = None) -> typer.Typer:
    """The command with all its subcommands, or with just the one that is about to run."""
    app = typer.Typer(
        callback=_options,
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    for name, module in COMMANDS.items():
        if name == only or only not in COMMANDS:
            command = importlib.import_module(f"hensoc.cli.{module}").command
            if isinstance(command, typer.Typer):
                app.add_typer(command, name=name)
            else:
                app.command(name)(command)
    return app


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Windows gives a pipe or a file a code page that lacks the unit signs.
            chosen = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=stream.encoding if chosen else "utf-8", errors="replace")
    # The matrices are small, so more threads than one only wait for each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        name = arguments[0] if arguments else None
        with nullcontext() if name in _SERVICES else finishing_despite_open_files():
            build_app(name)(arguments, prog_name="hensoc")
    except InputError as error:
        note(f"error: {error}")
        sys.exit(2)
    except OSError as error:
        note(f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}")
        sys.exit(2)
