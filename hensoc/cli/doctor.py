"""hensoc doctor"""

from typing import Annotated

import typer

from hensoc.cli.common import JsonOption, emit, print_table, progress, say
from hensoc.cli.simulator_options import AllowScriptsOption, SchedulerOption
from hensoc.errors import InputError


def command(
    case: Annotated[
        str | None, typer.Argument(metavar="[CASE]", help="Check this case's simulator instead of the installation.")
    ] = None,
    scheduler: SchedulerOption = None,
    allow_scripts: AllowScriptsOption = False,
    as_json: JsonOption = False,
) -> None:
    """Show which solvers, extras and simulators work, or test a case's simulator.

    It exits with 1 when something is broken. An extra that is not installed does not count as broken.

    Example: hensoc doctor tespy-branches
    """
    if scheduler and case is None:
        raise InputError("--scheduler tests a cluster with a simulator, so name a case too.")
    sound = _check_installation(as_json) if case is None else _check_case(case, scheduler, allow_scripts, as_json)
    if not sound:
        raise typer.Exit(1)


def _check_installation(as_json: bool) -> bool:
    from hensoc.connectors.checkup import check_installation

    with progress() as show:
        show("Trying each solver and simulator")
        findings = list(check_installation())
    sound = all(finding.status != "broken" for finding in findings)
    if as_json:
        emit({"ok": sound, "parts": {item.part: {"status": item.status, "detail": item.detail} for item in findings}})
    else:
        print_table("Installation", ("part", "status", "detail"), [(f.part, f.status, f.detail) for f in findings])
    return sound


def _check_case(source: str, scheduler: str | None, allow_scripts: bool, as_json: bool) -> bool:
    from hensoc.case.loading import load_case
    from hensoc.connectors.contract import check_contract
    from hensoc.connectors.opening import Execution, open_connector

    case = load_case(source)
    with progress() as show:
        show(f"Checking the simulator of {case.name}")
        with open_connector(case, Execution(scheduler=scheduler, allow_scripts=allow_scripts)) as connector:
            checks = list(check_contract(connector))
    sound = all(check.ok for check in checks)
    if as_json:
        emit({"ok": sound, "checks": {check.name: {"ok": check.ok, "detail": check.detail} for check in checks}})
        return sound
    rows = [(check.name, "passed" if check.ok else "FAILED", check.detail) for check in checks]
    print_table(f"Connector contract: {case.name}", ("check", "result", "detail"), rows)
    say("\nThe simulator keeps the contract." if sound else "\nMend the first failure before you trust any result.")
    return sound
