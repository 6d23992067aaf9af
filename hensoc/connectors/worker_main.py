"""The program that a worker process runs: open the simulator once, then solve one point for each request."""

import dataclasses
import faulthandler
from collections.abc import Iterator
from pathlib import Path

from hensoc.case.loading import case_from_data
from hensoc.connectors.base import Connector
from hensoc.connectors.plugins import build_simulator
from hensoc.connectors.pointwise import Outcome, Point, explain, outcomes_of, unusable
from hensoc.errors import InputError
from hensoc.processes import Header, Parent, leave

_GRACE_SECONDS = 5.0


def main() -> None:
    parent = Parent(on_hang_up=_abandon_solve)
    parent.ready()
    requests = _watched(parent)
    if (opening := next(requests, None)) is None:
        return
    try:
        case = case_from_data(opening["case"], opening["source"], opening["folder"] and Path(opening["folder"]))
        connector = build_simulator(case, opening["scripts"])
    except InputError as error:
        parent.send({"error": str(error)})
        return
    parent.send({"description": dataclasses.asdict(connector.description)})
    with connector:
        for request in requests:
            parent.send(dataclasses.asdict(_solve(connector, request["point"])))


def _abandon_solve(parent: Parent) -> None:
    """An idle worker goes on to close its simulator."""
    if parent.waiting:
        leave()


def _watched(parent: Parent) -> Iterator[Header]:
    """The requests, each under a watchdog that also ends a simulator that lets no other thread run."""
    for request, _ in parent.requests():
        faulthandler.dump_traceback_later(request["seconds"] + _GRACE_SECONDS, exit=True)
        yield request
        faulthandler.cancel_dump_traceback_later()
    faulthandler.dump_traceback_later(_GRACE_SECONDS, exit=True)


def _solve(connector: Connector, point: Point) -> Outcome:
    try:
        (outcome,) = outcomes_of(connector.evaluate(point))
    except Exception as error:  # a plug-in may raise anything
        return Outcome({}, explain(error))
    failure = outcome.failure or unusable(outcome.values, list(connector.description.variables))
    return Outcome({}, failure) if failure else outcome


if __name__ == "__main__":
    main()
    leave()
