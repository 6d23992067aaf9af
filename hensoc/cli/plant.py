"""hensoc plant"""

from typing import Annotated

import typer

from hensoc.cli.common import JsonOption, emit, say
from hensoc.cli.server_options import LOCAL_SERVER, CommentOption, ModelNameArgument, PlantOption, ServerOption, connect

command = typer.Typer(
    help="Resume a server's stopped loop, or forget a plant.\n\nExample: hensoc plant resume", no_args_is_help=True
)


@command.command("resume")
def _resume(
    model: ModelNameArgument = "",
    plant: PlantOption = "",
    comment: CommentOption = "",
    server: ServerOption = LOCAL_SERVER,
    as_json: JsonOption = False,
) -> None:
    """Let a loop that a missing or wrong response has stopped try again.

    It starts with small moves, and stops again if the fault is still there.

    Example: hensoc plant resume --comment "TI101 and TI102 were swapped"
    """
    with connect(server) as client:
        was_stopped = client.resume_plant(model, plant, comment)
    if as_json:
        emit({"was_stopped": was_stopped})
    else:
        say("The loop is resumed." if was_stopped else "The loop had not stopped, so nothing was changed.")


@command.command("forget")
def _forget(
    model: Annotated[str, typer.Argument(metavar="NAME", help="The model's name on the server.")],
    plant: PlantOption = "",
    server: ServerOption = LOCAL_SERVER,
    as_json: JsonOption = False,
) -> None:
    """Drop the status and the trust of a plant that is gone, so that it is no longer silent. Its record stays.

    Example: hensoc plant forget crude-preheat --plant trial
    """
    with connect(server) as client:
        client.forget_plant(model, plant)
    if as_json:
        emit({"model": model, "plant": plant})
    else:
        say("The plant is forgotten. Its record stays.")
