"""hensoc models"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hensoc.cli.common import JsonOption, ModelArgument, emit, print_table, say
from hensoc.cli.server_options import LOCAL_SERVER, CommentOption, ModelNameArgument, ServerOption, connect, utc_text

if TYPE_CHECKING:
    from hensoc.v1.models_pb2 import ModelVersion

Name = Annotated[str, typer.Argument(metavar="NAME", help="The model's name on the server.")]
Expected = Annotated[
    int | None,
    typer.Option("--expect", min=0, max=2**32 - 1, metavar="VERSION", help="Do nothing unless this one is active now."),
]

command = typer.Typer(
    help="List, add, activate and roll back a server's models.\n\nExample: hensoc models list", no_args_is_help=True
)


@command.command("list")
def _list(model: ModelNameArgument = "", server: ServerOption = LOCAL_SERVER, as_json: JsonOption = False) -> None:
    """List every version of every model, or of one.

    Example: hensoc models list crude-preheat
    """
    with connect(server) as client:
        names = [model] if model else [version.model for version in client.list_models()]
        versions = [_record(version) for name in names for version in client.list_models(name)]
    columns = ["model", "version", "active", "created", "creator", "fault"]
    if as_json:
        emit({"versions": versions})
    elif versions:
        print_table(f"Models on {server}", columns, ([version[key] for key in columns] for version in versions))
    else:
        say(f"{server} has no model yet. Add one with: hensoc models add MODEL")


@command.command("add")
def _add(
    file: ModelArgument,
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="Store it under another name than its own.")] = "",
    comment: CommentOption = "",
    server: ServerOption = LOCAL_SERVER,
    as_json: JsonOption = False,
) -> None:
    """Store a model file as a new version, without activating it.

    Example: hensoc models add run/model.json
    """
    with connect(server) as client:
        version = client.add_model(Path(file, "model.json") if file.is_dir() else file, name, comment)
    _tell(version, "is stored, and active" if version.active else "is stored, and not active", as_json)


@command.command("activate")
def _activate(
    model: Name,
    version: Annotated[int, typer.Argument(min=1, max=2**32 - 1, metavar="VERSION", help="As `list` shows it.")],
    comment: CommentOption = "",
    expected: Expected = None,
    server: ServerOption = LOCAL_SERVER,
    as_json: JsonOption = False,
) -> None:
    """Make a version the one that answers. This also accepts a proposal.

    Example: hensoc models activate crude-preheat 2 --comment "Reviewed with operations"
    """
    with connect(server) as client:
        _tell(client.activate(model, version, comment, expected_version=expected), "is active", as_json)


@command.command("roll-back")
def _roll_back(
    model: Name,
    comment: CommentOption = "",
    expected: Expected = None,
    server: ServerOption = LOCAL_SERVER,
    as_json: JsonOption = False,
) -> None:
    """Undo the latest activation or deactivation.

    Example: hensoc models roll-back crude-preheat
    """
    with connect(server) as client:
        _tell(client.roll_back(model, comment, expected_version=expected), "is active again", as_json)


@command.command("deactivate")
def _deactivate(
    model: Name,
    comment: CommentOption = "",
    expected: Expected = None,
    server: ServerOption = LOCAL_SERVER,
    as_json: JsonOption = False,
) -> None:
    """Leave a model without an active version, so that its control calls are refused.

    Example: hensoc models deactivate crude-preheat --comment Turnaround
    """
    with connect(server) as client:
        _tell(client.deactivate(model, comment, expected_version=expected), "no longer answers", as_json)


@command.command("changes")
def _changes(model: ModelNameArgument = "", server: ServerOption = LOCAL_SERVER, as_json: JsonOption = False) -> None:
    """Show who changed what, newest first.

    Example: hensoc models changes
    """
    from hensoc.v1.models_pb2 import Action

    with connect(server) as client:
        if model:
            client.list_models(model)  # a misspelt name is an error, and not a model without changes
        changes = client.list_changes(model)
    columns = ["time", "actor", "action", "model", "version", "previous_version", "comment"]
    actions = {code: name.removeprefix("ACTION_").lower() for name, code in Action.items()}
    rows = [
        [utc_text(x.time.seconds), x.actor, actions[x.action], x.model, x.version, x.previous_version, x.comment]
        for x in changes
    ]
    if as_json:
        emit({"changes": [dict(zip(columns, row, strict=True)) for row in rows]})
    else:
        print_table(f"Changes on {server}", [name.replace("_", " ") for name in columns], rows)


def _record(version: "ModelVersion") -> dict[str, Any]:
    fields = {key: getattr(version, key) for key in ("model", "version", "active", "creator", "sha256")}
    created = utc_text(version.create_time.seconds)
    return fields | {"created": created, "campaign": version.campaign or None, "fault": version.fault or None}


def _tell(version: "ModelVersion", state: str, as_json: bool) -> None:
    if as_json:
        emit(_record(version))
    else:
        say(f"Version {version.version} of {version.model} {state}.")
