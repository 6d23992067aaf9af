"""hensoc simulated-plant"""

import math
from pathlib import Path
from typing import Annotated

import typer

from hensoc.cli.bridge import FileArgument
from hensoc.cli.common import CaseArgument, JsonOption, SeedOption, emit, note, print_table
from hensoc.cli.simulator_options import AllowScriptsOption
from hensoc.errors import InputError


def command(
    case: CaseArgument,
    file: FileArgument,
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="What happens, and when (TOML), as for hensoc loop.")
    ] = None,
    speed: Annotated[
        float, typer.Option(min=0.01, metavar="X", help="Run X times real time. FILE then needs status.clock.")
    ] = 1.0,
    on_after: Annotated[
        float | None,
        typer.Option(min=0, metavar="S", help="Ask for ON, once, when a bridge has run for S seconds of plant time."),
    ] = None,
    seed: SeedOption = 0,
    allow_scripts: AllowScriptsOption = False,
    as_json: JsonOption = False,
) -> None:
    """Serve a simulated plant over OPC UA, with the nodes of a bridge file.

    It has a control system's modes and watchdog. It runs until the scenario ends, Ctrl+C or SIGTERM.

    Example: hensoc simulated-plant two-branch bridge.toml --on-after 30
    """
    import asyncio

    from hensoc.case.loading import load_case
    from hensoc.connectors.opening import Execution, open_connector
    from hensoc.dynamics.live_plant import LivePlant
    from hensoc.dynamics.scenario import load_scenario
    from hensoc.services.bridge.bridge_file import load_bridge
    from hensoc.services.bridge.running import silence_library, stop_signals
    from hensoc.services.simulated_dcs.control_system import ControlSystem
    from hensoc.services.simulated_dcs.running import require_pace, run_plant

    if not math.isfinite(speed + (on_after or 0)):
        raise InputError("--speed and --on-after are finite numbers.")
    silence_library()
    loaded, nodes, events = load_case(case), load_bridge(file), load_scenario(scenario) if scenario else None
    require_pace(nodes, speed)
    with open_connector(loaded, Execution(allow_scripts=allow_scripts)) as connector:
        system = ControlSystem(nodes, LivePlant(loaded, connector, events, seed))
        with stop_signals() as stopped:
            asyncio.run(run_plant(system, speed, on_after, stopped, note))
    if as_json:
        emit({"duration": system.plant.time, "setpoints": system.setpoints})
    else:
        print_table(f"After {system.plant.time:g} s", ("handle", "setpoint"), system.setpoints.items())
