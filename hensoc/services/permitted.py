"""Opening a case that arrived by RPC, within what the operator has allowed. This runs in workers."""

import os
from contextlib import AbstractContextManager
from pathlib import Path

from hensoc.case.loading import EXAMPLES, case_text, example_names, load_case, parse_case
from hensoc.case.schema import Case
from hensoc.connectors.base import Connector
from hensoc.connectors.opening import Execution, open_connector
from hensoc.errors import suggest
from hensoc.services.refusals import Refusal
from hensoc.services.settings import Permits
from hensoc.v1 import simulation_pb2 as pb

# Keys of [simulator] that reach no code, file or network. A key that is added later is refused until it is judged.
_HARMLESS_KEYS = {"timeout", "precision", "in_process", "options", "variables", "cost", "targets"}
_CHECKED_KEYS = {"connector", "file", "remote"}


def received_case(message: pb.Case) -> Case:
    if message.WhichOneof("source") is None:
        raise Refusal("INVALID_INPUT", "The request has no case: give its TOML text, or an example's name.", "case")
    if not message.HasField("example"):
        return parse_case(message.toml)
    if message.example not in example_names():
        advice = suggest(message.example, example_names())
        raise Refusal("NOT_FOUND", f"There is no bundled example '{message.example[:80]}'. {advice}", "case.example")
    return parse_case(case_text(load_case(EXAMPLES / f"{message.example}.toml")), message.example)


def permitted(case: Case, permits: Permits) -> Case:
    """The case with its file found in the allowed folders. Nothing is imported or opened before this passes."""
    table = case.simulator
    if table is None:
        return case
    if unknown := table.model_fields_set - _HARMLESS_KEYS - _CHECKED_KEYS:
        raise Refusal("NOT_ALLOWED", f"A case that is sent to a server cannot set simulator.{min(unknown)}.", "case")
    if table.remote is not None:
        # The other host applies its own list to the simulator and the file.
        _require(table.remote in permits.remotes, f"the remote host '{table.remote}'", "--allow-remote")
        return case
    _require(
        table.connector in ("builtin", *permits.simulators), f"the simulator '{table.connector}'", "--allow-simulator"
    )
    if table.file is None:
        return case
    return case.model_copy(update={"simulator": table.model_copy(update={"file": _find(table.file, permits)})})


def open_permitted(case: Case, permits: Permits, journal: Path | None = None) -> AbstractContextManager[Connector]:
    execution = Execution(
        workers=permits.workers, scheduler=permits.scheduler, allow_scripts=permits.scripts, journal=journal
    )
    return open_connector(permitted(case, permits), execution)


def _find(name: str, permits: Permits) -> str:
    """The answer is the same whether or not a file outside the folders exists."""
    inside = False
    for folder in (Path(folder).resolve() for folder in permits.folders):
        path = Path(os.path.normpath(folder / name.replace("\\", "/")))
        # By its spelling first: on Windows, merely resolving a network path contacts that host.
        if "\0" not in name and path.is_relative_to(folder) and Path(os.path.realpath(path)).is_relative_to(folder):
            if os.path.isfile(path):
                return os.path.realpath(path)
            inside = True
    _require(inside, f"the file '{name}'", "--allow-dir")
    raise Refusal("NOT_FOUND", f"The server's allowed folders hold no file '{name}'.", "case")


def _require(allowed: bool, what: str, flag: str) -> None:
    if not allowed:
        raise Refusal("NOT_ALLOWED", f"The server does not allow {what}. Its operator can, with {flag}.", "case")
