"""The one way to get the connector for a case."""

import contextlib
from dataclasses import dataclass, field
from pathlib import Path

from hensoc.case.schema import Case
from hensoc.connectors.base import Connector
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.connectors.cluster import ClusterPool
from hensoc.connectors.dispatch import Dispatcher, Tally
from hensoc.connectors.external import ExternalConnector
from hensoc.connectors.journal import Journal
from hensoc.connectors.plugins import build_simulator
from hensoc.connectors.pool import InProcessPool, LocalPool, Pool
from hensoc.connectors.simulator_settings import simulator_table
from hensoc.errors import InputError

MAX_WORKERS = 256


@dataclass(frozen=True)
class Execution:
    """How an external simulator is run. The built-in one needs none of this."""

    workers: int = 1
    """How many processes solve points on this machine."""
    scheduler: str | None = None
    """The address of a Dask scheduler whose workers solve them instead."""
    allow_scripts: bool = False
    """Consent to run an FMU, or a flowsheet that carries code."""
    journal: Path | None = None
    """A file that stores each point as it arrives. A later run takes stored points from it."""
    tally: Tally = field(default_factory=Tally)
    """Filled in as points are solved, replayed or fail."""


def open_connector(case: Case, execution: Execution | None = None) -> Connector:
    """The case's simulator, ready to evaluate. Use it in a `with` block, which ends its processes."""
    execution, table = execution or Execution(), simulator_table(case)
    if not 1 <= execution.workers <= MAX_WORKERS:
        raise InputError(f"The number of workers must be from 1 to {MAX_WORKERS}, not {execution.workers}.")
    if not table.external and table.remote is None:
        return BuiltinConnector(case)
    with contextlib.ExitStack() as undo:
        source = _start(case, execution)
        undo.callback(source.close)
        if isinstance(source, Connector):
            connector = source
        else:
            journal = None
            if execution.journal:
                journal = Journal(execution.journal, source.description.simulator_hash, table.timeout)
                undo.callback(journal.close)
            connector = Dispatcher(source, journal, execution.tally)
        # A remote host has already laid the case over its simulator.
        connector = connector if table.remote else ExternalConnector(connector, case, execution.tally)
        undo.pop_all()
        return connector


def _start(case: Case, execution: Execution) -> Connector | Pool:
    """A pool, or the bare connector when solving a point again is quicker than storing it."""
    connector: Connector
    if simulator_table(case).remote:
        from hensoc.connectors.remote import RemoteConnector

        connector = RemoteConnector(case)
    elif simulator_table(case).in_process:
        connector = build_simulator(case, execution.allow_scripts)
    elif execution.scheduler:
        return ClusterPool(case, execution.allow_scripts, execution.scheduler, execution.tally.on_wait)
    else:
        return LocalPool(case, execution.allow_scripts, execution.workers)
    return InProcessPool(connector) if connector.description.expensive else connector
