"""What the commands that call a running server share."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from hensoc.services.client import Client

LOCAL_SERVER = "127.0.0.1:50051"
# A person waits for these calls, and none of them computes anything.
_DEADLINE = 20

ServerOption = Annotated[
    str,
    typer.Option(
        "--server",
        metavar="HOST:PORT",
        envvar="HENSOC_SERVER",
        help="The running hensoc serve. Credentials come from HENSOC_TOKEN, HENSOC_CA, HENSOC_CERT and HENSOC_KEY.",
    ),
]
ModelNameArgument = Annotated[
    str, typer.Argument(metavar="[NAME]", show_default=False, help="The model's name on the server.")
]
CommentOption = Annotated[str, typer.Option("--comment", metavar="TEXT", help="Why, for those who look later.")]
PlantOption = Annotated[
    str, typer.Option("--plant", metavar="NAME", help="The plant's name, where several call for one model.")
]


def connect(address: str, wait: bool = False) -> "Client":
    import os

    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # a failed handshake is told once, as the command's error
    from hensoc.services.client import Client

    return Client(address, timeout=_DEADLINE, wait=wait)


def utc_text(seconds: int) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")
