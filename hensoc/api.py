"""The public functions that take a process in any form: a case, its file, an example's name, or a connector."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from hensoc.case.loading import case_text, load_case
from hensoc.case.schema import Case
from hensoc.connectors.base import Connector
from hensoc.connectors.opening import open_connector
from hensoc.soc.design.operating_point import OperatingPoint, optimize_point, simulate_point

if TYPE_CHECKING:
    from hensoc.soc.design.campaign import Design
    from hensoc.soc.design.methods.base import Method

Process = Case | Connector | str | os.PathLike[str]


@contextmanager
def _opened(process: Process) -> Iterator[tuple[Connector, Case | None]]:
    """A connector that the caller gave stays open."""
    if isinstance(process, Connector):
        yield process, None
        return
    case = process if isinstance(process, Case) else load_case(process)
    with open_connector(case) as connector:
        yield connector, case


def simulate(process: Process, inputs: Mapping[str, float] | None = None) -> OperatingPoint:
    """Solve one operating point. Inputs that are left out keep the case's values."""
    with _opened(process) as (connector, _):
        return simulate_point(connector, inputs or {})


def optimize(process: Process, inputs: Mapping[str, float] | None = None) -> OperatingPoint:
    """The best positions of the free handles that `inputs` does not set."""
    with _opened(process) as (connector, _):
        return optimize_point(connector, inputs or {})


def design(
    process: Process,
    *,
    method: "str | Method | None" = None,
    compare: bool = False,
    max_sensors: int | None = None,
    require: Sequence[str] = (),
    exclude: Sequence[str] = (),
    fallbacks: bool = True,
    samples: int | None = None,
    sampling: str | None = None,
    budget: int | None = None,
    seed: int = 0,
    progress: Callable[[str], None] = lambda text: None,
) -> "Design":
    """Design controlled variables, and prove their loss in closed loop. The options are those of `hensoc design`."""
    from hensoc.soc.design import campaign

    with _opened(process) as (connector, case):
        return campaign.design(
            connector,
            case_text=None if case is None else case_text(case),
            method=method,
            compare=compare,
            max_sensors=max_sensors,
            require=require,
            exclude=exclude,
            fallbacks=fallbacks,
            samples=samples,
            sampling=sampling,
            budget=budget,
            seed=seed,
            progress=progress,
        )
