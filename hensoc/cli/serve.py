"""hensoc serve"""

from pathlib import Path
from typing import Annotated

import typer

from hensoc.cli.common import JsonOption, say
from hensoc.errors import InputError

_WEB_PORT = 50080


def _port(flag: str, meaning: str) -> typer.models.OptionInfo:
    return typer.Option(flag, min=0, max=65535, metavar="N", help=meaning)


def _file(flag: str, meaning: str) -> typer.models.OptionInfo:
    return typer.Option(flag, exists=True, dir_okay=False, metavar="FILE", help=meaning)


def _seconds(flag: str, meaning: str) -> typer.models.OptionInfo:
    return typer.Option(flag, min=0, metavar="S", help=f"{meaning} 0: off.")


def command(
    models: Annotated[
        list[Path] | None, typer.Argument(metavar="[MODEL]...", help="Model files to store and activate.")
    ] = None,
    port: Annotated[int, _port("--port", "The gRPC port. 0: any free one.")] = 50051,
    store: Annotated[Path, typer.Option(metavar="DIR", help="Where models, campaigns and the record are kept.")] = Path(
        "hensoc-store"
    ),
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Any but loopback needs TLS and --access, or --insecure.")
    ] = "127.0.0.1",
    tls_cert: Annotated[Path | None, _file("--tls-cert", "The server's certificate (PEM).")] = None,
    tls_key: Annotated[Path | None, _file("--tls-key", "Its private key (PEM).")] = None,
    client_ca: Annotated[Path | None, _file("--client-ca", "Require client certificates that this CA signed.")] = None,
    access: Annotated[Path | None, _file("--access", "The callers, their credentials and their roles (TOML).")] = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="Serve other machines without TLS or --access.")] = False,
    allow_simulator: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A connector that cases may name, besides the built-in.")
    ] = None,
    allow_dir: Annotated[
        list[Path] | None,
        typer.Option(exists=True, file_okay=False, metavar="DIR", help="A folder whose flowsheets cases may name."),
    ] = None,
    allow_remote: Annotated[
        list[str] | None, typer.Option(metavar="HOST:PORT", help="Another server that cases may simulate on.")
    ] = None,
    allow_scripts: Annotated[
        bool, typer.Option("--allow-scripts", help="Run the scripts in those folders' flowsheets.")
    ] = False,
    workers: Annotated[int, typer.Option(min=1, max=256, metavar="N", help="Processes for an external simulator.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run external simulators on this Dask cluster.")
    ] = None,
    normal_priority: Annotated[
        bool, typer.Option("--normal-priority", help="Let campaigns compete with control calls for the processor.")
    ] = False,
    stale_after: Annotated[float, _seconds("--stale-after", "A reading this old has failed.")] = 60,
    frozen_after: Annotated[float, _seconds("--frozen-after", "A noisy sensor unchanged this long has failed.")] = 600,
    review_window: Annotated[float, _seconds("--review-window", "How long a drift must last to be acted on.")] = 21600,
    auto_activate: Annotated[
        bool, typer.Option("--auto-activate", help="Activate the supervisor's proposals without a person.")
    ] = False,
    silent_after: Annotated[
        float, _seconds("--silent-after", "A plant is silent after this long, and three of its usual intervals.")
    ] = 180,
    record_days: Annotated[
        float, typer.Option(min=0, metavar="DAYS", help="Keep the record of live instants this long. 0: keep none.")
    ] = 400,
    record_size: Annotated[
        float, typer.Option(min=1, metavar="MIB", help="Delete the oldest of the record to keep it within this size.")
    ] = 2048,
    web_port: Annotated[
        int | None,
        _port("--web-port", f"The live page's port. By default {_WEB_PORT}, or any free one if that is taken."),
    ] = None,
    no_web: Annotated[bool, typer.Option("--no-web", help="Serve no page.")] = False,
    metrics_port: Annotated[int | None, _port("--metrics-port", "Show Prometheus metrics at /metrics.")] = None,
    health_port: Annotated[
        int | None, _port("--health-port", "Answer health checks here too: loopback, no TLS.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Serve models, simulators and design campaigns over gRPC, and a live page.

    It runs until Ctrl+C or SIGTERM, and logs JSON lines to standard error.

    Example: hensoc serve run/model.json --port 50051
    """
    import json
    import math
    import os
    import sys

    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # gRPC's own lines are not JSON

    from hensoc.services.access import Tls, load_access
    from hensoc.services.server import Server, serve
    from hensoc.services.settings import Permits, Retention, Settings
    from hensoc.soc.law.readings import Timing

    if bool(tls_cert) != bool(tls_key) or (client_ca and not tls_cert):
        raise InputError("TLS needs both --tls-cert and --tls-key.")
    if not math.isfinite(stale_after + frozen_after + review_window + silent_after):
        raise InputError("--stale-after, --frozen-after, --silent-after and --review-window are numbers of seconds.")
    if not math.isfinite(record_days + record_size):
        raise InputError("--record-days and --record-size are finite numbers.")
    if auto_activate and not review_window:
        raise InputError("--auto-activate needs the supervisor, which --review-window 0 switches off.")
    if no_web and web_port is not None:
        raise InputError("--web-port and --no-web contradict each other.")
    folders = [str(folder.resolve()) for folder in allow_dir or ()]
    settings = Settings(
        store=store,
        host=host,
        port=port,
        metrics_port=metrics_port,
        health_port=health_port,
        tls=Tls(tls_cert, tls_key, client_ca) if tls_cert and tls_key else None,
        access=load_access(access) if access else None,
        insecure=insecure,
        permits=Permits(allow_simulator or [], folders, allow_remote or [], allow_scripts, workers, scheduler),
        timing=Timing(stale_after, frozen_after),
        review_window=review_window,
        auto_activate=auto_activate,
        normal_priority=normal_priority,
        retention=Retention(record_days, record_size),
        silent_after=silent_after,
        web_port=None if no_web else _WEB_PORT if web_port is None else web_port,
        web_port_required=web_port is not None,
    )

    def announce(server: Server) -> None:
        active = {version.model: version.version for version in server.registry.active_versions()}
        if as_json:
            places = {"address": server.address, "page": server.page_url, "metrics_port": server.metrics_port}
            say(json.dumps(places | {"models": active}))
        else:
            served = ", ".join(f"{name} (version {version})" for name, version in active.items()) or "no model yet"
            say(f"Serving {served} on {server.address}, with the store in {store}. Ctrl+C stops it.")
            if server.page_url:
                say(f"The live page is at {server.page_url}")
        sys.stdout.flush()

    serve(settings, models or [], announce)
