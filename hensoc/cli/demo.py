"""hensoc demo"""

import math
from dataclasses import asdict
from typing import Annotated

import typer

from hensoc.cli.common import JsonOption, emit, note, say
from hensoc.errors import InputError


def command(
    seconds: Annotated[
        float | None, typer.Option("--for", min=0, metavar="SECONDS", help="Stop so long after the plant has started.")
    ] = None,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the page's address.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Watch a simulated crude train go from advisory to on.

    It starts the plant, the service and the bridge, and opens the page. In the first three minutes a sensor fails and
    an exchanger is cleaned. It runs until Ctrl+C, and leaves nothing behind.

    Example: hensoc demo --for 30 --no-browser
    """
    import logging
    import os

    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if seconds is not None and math.isnan(seconds):
        raise InputError("--for is a number of seconds.")
    note("Starting the plant, the service and the bridge")

    from hensoc.services.bridge.running import silence_library, stop_signals
    from hensoc.services.demo.running import CASE, SPEED, run_demo

    def show(page: str) -> None:
        note(f"{CASE} runs at up to {SPEED:g} times real time. Watch it at {page}  Ctrl+C stops it.")
        if not no_browser:
            _open(page)

    silence_library()
    logging.getLogger("hensoc").addHandler(logging.NullHandler())  # the page shows the service's events
    with stop_signals() as stopped:
        outcome = run_demo(math.inf if seconds is None else seconds, stopped, note, show)
    if as_json:
        emit(asdict(outcome))
    else:
        say(
            f"{outcome.moves} moves in {outcome.plant_hours:.1f} hours gained {outcome.gain:,.0f} kW on average over "
            "holding still. That is a best case: the model was designed for this very plant."
        )


def _open(page: str) -> None:
    import os
    import sys
    import threading
    import webbrowser

    # Without a display, a browser for the terminal would take it over.
    if sys.platform != "linux" or any(map(os.getenv, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))):
        threading.Thread(target=webbrowser.open, args=(page,), daemon=True).start()
