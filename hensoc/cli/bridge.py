"""hensoc bridge"""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hensoc.cli.common import JsonOption, emit, note, print_table, say
from hensoc.errors import InputError, listing

if TYPE_CHECKING:
    from hensoc.services.bridge.bridge_file import BridgeFile
    from hensoc.services.client import Client

FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="The bridge file (TOML).")]


def command(
    file: FileArgument,
    check: Annotated[
        bool, typer.Option("--check", help="Read every node, and name what is wrong. Write nothing.")
    ] = False,
    starter: Annotated[
        Path | None, typer.Option(metavar="MODEL", help="Write FILE for this model, and a certificate beside it.")
    ] = None,
    commission: Annotated[
        str | None,
        typer.Option(metavar="CASE", help="When ON is asked for, step each handle once and compare with this case."),
    ] = None,
    watchdog_code: Annotated[
        bool, typer.Option("--watchdog-code", help="Write the control system's logic to FILE, as structured text.")
    ] = False,
    service: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Call this hensoc serve, and not the one in FILE.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Connect hensoc serve to a control system over OPC UA.

    It writes no handle until an operator asks for ON. It runs until Ctrl+C or SIGTERM, and logs JSON lines to standard
    error. --check and --commission exit with 1 when they find a fault.

    Example: hensoc bridge bridge.toml --starter run/model.json
    """
    import os

    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # gRPC's own lines are not JSON

    from hensoc.services.bridge.bridge_file import load_bridge
    from hensoc.services.bridge.running import open_service, silence_library

    if check + bool(starter) + bool(commission) + watchdog_code > 1:
        raise InputError("Give only one of --check, --starter, --commission and --watchdog-code.")
    if starter or watchdog_code:
        _write(file, starter, as_json)
        return
    silence_library()
    loaded = load_bridge(file)
    loaded = loaded.model_copy(update={"service": service or loaded.service})
    with open_service(loaded) as client:
        if check:
            _check(loaded, client, as_json)
        elif commission:
            _commission(loaded, client, commission, as_json)
        else:
            _run(loaded, client, as_json)


def _write(path: Path, model: Path | None, as_json: bool) -> None:
    from hensoc.services.bridge import starter
    from hensoc.soc.law.model import load_model

    if model:
        starter.write_bridge(path, starter.starter_data(load_model(model)))
        advice = f" Put your own nodes, units and ranges in it, then run: hensoc bridge {path} --check"
    else:
        starter.write_watchdog_code(path)
        advice = ""
    emit({"file": path}) if as_json else say(f"Wrote {path}.{advice}")


def _run(file: "BridgeFile", service: "Client", as_json: bool) -> None:
    import asyncio

    from hensoc.services import logs
    from hensoc.services.bridge.cycle import Bridge
    from hensoc.services.bridge.running import run_bridge, stop_signals

    bridge = Bridge(file, service)
    with logs.json_to_stderr(), stop_signals() as stopped:
        logs.info("starting", url=file.server.url, service=file.service, model=file.model)
        asyncio.run(run_bridge(bridge, stopped))
        logs.info("stopped", moves=bridge.moves)
    if as_json:
        emit({"moves": bridge.moves})


def _check(file: "BridgeFile", service: "Client", as_json: bool) -> None:
    import asyncio

    from hensoc.services.bridge.check import check_bridge

    findings = asyncio.run(check_bridge(file, service))
    header = ("key", "node", "type", "access", "value", "unit", "status")
    rows = [
        (x.use.place, x.use.node, x.type, x.access, _shown(x.value), x.unit, "FAULT" if x.faults else x.status)
        for x in findings.nodes
    ]
    if as_json:
        nodes = [dict(zip(header, row, strict=True)) for row in rows]
        emit({"passed": not findings.faults, "faults": findings.faults, "nodes": nodes})
    else:
        print_table(f"Nodes of {file.server.url}", header, rows)
        say()
        for fault in findings.faults:
            say(f"fault: {fault}")
        say(f"Faults found: {len(findings.faults) or 'none'}. Nothing was written.")
    if findings.faults:
        raise typer.Exit(1)


def _shown(value: object) -> object:
    return value if value is None or type(value) in (int, float) else str(value)[:40]


def _commission(file: "BridgeFile", service: "Client", case: str, as_json: bool) -> None:
    import asyncio

    from hensoc.case.loading import load_case
    from hensoc.connectors.opening import open_connector
    from hensoc.dynamics.step_responses import compare_steps, require_sensors
    from hensoc.services import logs
    from hensoc.services.bridge.commissioning import StepTest
    from hensoc.services.bridge.cycle import Bridge
    from hensoc.services.bridge.running import run_bridge, stop_signals

    test = StepTest(note)
    bridge = Bridge(file, service, test)
    with open_connector(load_case(case)) as connector:
        require_sensors(connector, [sensor.tag for sensor in service.get_model(file.model).sensors], list(file.handles))
        minutes = 2 * len(file.handles) * file.timing.interval / 60
        note(f"Ask for ON in the control system to start the steps. They take about {minutes:.0f} minutes.")
        with logs.json_to_stderr(), stop_signals() as stopped:
            asyncio.run(run_bridge(bridge, lambda: stopped() or test.is_over(bridge)))
        responses = compare_steps(connector, test.steps, test.noises) if test.steps else []
    faults = [] if test.complete else [test.failure or "The test was stopped before its end."]
    if restore := [f"{tag} {value:.4g}" for tag, value in test.setpoints_to_restore.items()]:
        faults.append(f"A step may still stand. The setpoints before the test were: {', '.join(restore)}.")
    if test.complete and not any(response.verdict != "not tested" for response in responses):
        faults.append("No response stood out from the noise, so nothing was tested.")
    for x in responses:
        if x.verdict == "differs":
            swap = f" It may be swapped with {x.swapped_with}." if x.swapped_with else ""
            faults.append(f"{x.sensor} moved by {x.found:.3g} with {x.handle}, not by {x.expected:.3g}.{swap}")
    if as_json:
        emit({"passed": not faults, "faults": faults, "skipped": test.skipped, "sensors": list(map(asdict, responses))})
    else:
        rows = [(x.sensor, x.handle, x.expected, x.found, x.verdict) for x in responses]
        print_table("Responses, in the model's units", ("sensor", "step in", "expected", "found", "verdict"), rows)
        say()
        if test.skipped:
            say(f"Not stepped, being in manual or without room: {listing(test.skipped)}.")
        for fault in faults:
            say(f"fault: {fault}")
        say(f"Faults found: {len(faults) or 'none'}.")
    if faults:
        raise typer.Exit(1)
