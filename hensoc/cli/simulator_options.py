"""The options of the commands that can run an external simulator, and their account of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hensoc.cli.common import note

if TYPE_CHECKING:
    from hensoc.case.schema import Case
    from hensoc.connectors.base import Connector
    from hensoc.connectors.dispatch import Tally

WorkersOption = Annotated[
    int, typer.Option("--workers", min=1, metavar="N", help="Run an external simulator in N processes.")
]
SchedulerOption = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run an external simulator on this Dask cluster.")
]
AllowScriptsOption = Annotated[
    bool, typer.Option("--allow-scripts", help="Consent to run an FMU, or a flowsheet that carries scripts.")
]

FAILURES_FILE = "failed-points.json"
_FAILURES_SHOWN = 3
_SECONDS_BETWEEN_UPDATES = 10


@contextmanager
def campaign_simulator(
    case: "Case",
    out: Path | None,
    workers: int,
    scheduler: str | None,
    allow_scripts: bool,
    show: Callable[[str], None],
) -> Iterator[tuple["Connector", "Tally"]]:
    """Open a case's simulator for a long run that resumes from `out`. Failed points are reported however it ends."""
    import time

    from hensoc.connectors.dispatch import Tally
    from hensoc.connectors.journal import JOURNAL_NAME
    from hensoc.connectors.opening import Execution, open_connector
    from hensoc.connectors.simulator_settings import simulator_table

    shown = time.monotonic()

    def on_solve(tally: Tally) -> None:
        nonlocal shown
        if time.monotonic() > shown + _SECONDS_BETWEEN_UPDATES:
            shown = time.monotonic()
            show(f"Simulator points solved so far: {tally.solved:,}")

    tally = Tally(on_solve=on_solve, on_wait=note)
    execution = Execution(workers, scheduler, allow_scripts, out and out / JOURNAL_NAME, tally)
    with open_connector(case, execution) as connector:
        table = simulator_table(case)
        if (workers > 1 or scheduler) and (not table.external or table.in_process or table.remote):
            note("--workers and --scheduler have no effect: this case's simulator does not run in workers.")
        elif workers > 1 and scheduler:
            note("--workers has no effect with --scheduler: each thread of the cluster solves one point at a time.")
        if out is None and connector.description.expensive:
            note("Without --out nothing is stored, and an interrupted run starts again from the beginning.")
        try:
            yield connector, tally
        finally:
            _report(tally, out)


def tally_fields(tally: "Tally") -> dict[str, Any]:
    """The counts of an external simulator's points, for a command's JSON. Empty for the built-in one."""
    counts = {"solved": tally.solved, "replayed": tally.replayed, "failed": tally.failed}
    return {"simulator": counts} if any(counts.values()) else {}


def _report(tally: "Tally", out: Path | None) -> None:
    import json
    import math

    from hensoc.files import write_atomic

    if tally_fields(tally):
        note(f"Simulator points: {tally.solved:,} solved, {tally.replayed:,} already stored, {tally.failed:,} failed.")
    for failure in tally.failures[:_FAILURES_SHOWN]:
        inputs = ", ".join(f"{name}={value:.6g}" for name, value in failure.inputs.items())
        note(f"  {failure.reason} At {inputs}")
    if out is None:
        return
    if not tally.failures:
        (out / FAILURES_FILE).unlink(missing_ok=True)
        return
    points = [
        {"reason": failure.reason, "inputs": {n: v if math.isfinite(v) else None for n, v in failure.inputs.items()}}
        for failure in tally.failures
    ]
    write_atomic(out / FAILURES_FILE, json.dumps({"format": 1, "failed": tally.failed, "points": points}, indent=1))
    note(f"  The failed points are in {out / FAILURES_FILE}.")
