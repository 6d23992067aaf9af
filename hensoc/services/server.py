"""Putting the services together, starting them, and stopping them cleanly."""

import signal
import sqlite3
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Self

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection, reflection_pb2

from hensoc.connectors.channel import MESSAGE_BYTES, is_loopback
from hensoc.errors import InputError
from hensoc.services import limits, logs
from hensoc.services.access import CONTROL, Tls, check_exposure
from hensoc.services.campaign_store import CampaignStore
from hensoc.services.campaigns import CampaignService
from hensoc.services.control import ControlService
from hensoc.services.database import Database
from hensoc.services.gate import Gate, Route, Share
from hensoc.services.metrics import Metrics, MetricsServer
from hensoc.services.model_store import ModelStore
from hensoc.services.models import ModelService
from hensoc.services.plant_service import PlantService
from hensoc.services.plants import Plants
from hensoc.services.refusals import as_refusal
from hensoc.services.registry import Registry
from hensoc.services.runner import Runner
from hensoc.services.settings import Settings
from hensoc.services.simulation import Simulations
from hensoc.services.supervisor import Supervisor
from hensoc.v1 import campaigns_pb2, control_pb2, models_pb2, plants_pb2, simulation_pb2, supervisor_pb2

_GRACE_SECONDS = 2
OPTIONS = (
    ("grpc.max_receive_message_length", MESSAGE_BYTES),
    # Without this, a second server would share the port and answer half of the calls.
    ("grpc.so_reuseport", 0),
    # Pings find clients that vanished, whose streams would otherwise stay open for ever.
    ("grpc.keepalive_time_ms", 60_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
)


class Server:
    """Serves from construction until `stop`. `models` are model files to store and activate first."""

    def __init__(self, settings: Settings, models: Sequence[Path] = ()) -> None:
        check_exposure(settings.host, settings.tls, settings.access, settings.insecure)
        self._undo = ExitStack()
        with self._undo:
            self._start(settings, models)
            self._undo = self._undo.pop_all()
        if not is_loopback(settings.host) and not (settings.tls and settings.access):
            logs.warning("insecure", address=self.address, tls=bool(settings.tls), authentication=bool(settings.access))
        places = {"address": self.address, "page": self.page_url, "metrics_port": self.metrics_port}
        logs.info("serving", store=str(settings.store), **places)

    def _start(self, settings: Settings, models: Sequence[Path]) -> None:
        database = Database(settings.store)
        self._undo.callback(database.close)
        server, self.address = self._bind(settings.host, settings.port, settings.tls, limits.THREADS)
        self.metrics = metrics = Metrics()
        self.metrics_port = self._show_metrics(settings, metrics)
        try:
            store = ModelStore(database)
            self.registry = Registry(store, metrics)
            self.registry.adopt(list(models))
            runner = Runner(CampaignStore(database), store, settings, metrics)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{settings.store}: {as_refusal(error).message}") from error
        self.plants = plants = Plants(database, settings, metrics)
        self._undo.callback(plants.stop)
        plant_service = PlantService(self.registry, plants)
        simulations = Simulations(settings)
        supervisor = Supervisor(self.registry, runner, settings, metrics, plants.recorder)
        self.page_url = self._show_page(settings, supervisor)

        others = Share(limits.OTHER_CALLS, "calls about models and campaigns")
        services = [
            (control_pb2, ControlService(self.registry, supervisor, settings.timing, metrics, plants).routes()),
            (plants_pb2, plant_service.routes(others)),
            (models_pb2, ModelService(self.registry).routes(others)),
            (simulation_pb2, simulations.routes()),
            (campaigns_pb2, CampaignService(runner, simulations).routes(others)),
            (supervisor_pb2, supervisor.routes(others)),
        ]
        names = [name.full_name for module, _ in services for name in module.DESCRIPTOR.services_by_name.values()]
        mirror = reflection.ReflectionServicer([*names, health.SERVICE_NAME, reflection.SERVICE_NAME])
        reflect = Route(lambda requests, _, context: mirror.ServerReflectionInfo(requests, context), CONTROL, others)
        gate = Gate(settings.access, metrics)
        for module, routes in [*services, (reflection_pb2, {"ServerReflectionInfo": reflect})]:
            (service,) = module.DESCRIPTOR.services_by_name.values()
            gate.register(server, service, routes)

        listeners = [server]
        if settings.health_port is not None:
            probed, self.health_address = self._bind("127.0.0.1", settings.health_port, None, 2)
            listeners.append(probed)
        status = health.HealthServicer()
        for name in names:
            status.set(name, health_pb2.HealthCheckResponse.SERVING)
        self.registry.on_change = partial(_show_health, status, self.registry)
        self.registry.on_change()
        for listener in listeners:
            health_pb2_grpc.add_HealthServicer_to_server(status, listener)
            listener.start()
            self._undo.callback(_stop_listening, listener)
        # Stopping runs in reverse: say so, end the workers and what waits on them, then let control calls finish.
        for stop in (runner.stop, supervisor.stop, simulations.stop, status.enter_graceful_shutdown):
            self._undo.callback(stop)
        plants.start()
        runner.start()
        supervisor.start()

    def _bind(self, host: str, port: int, tls: Tls | None, threads: int) -> tuple[grpc.Server, str]:
        pool = ThreadPoolExecutor(threads, "call")
        self._undo.callback(pool.shutdown)
        server = grpc.server(pool, options=OPTIONS, maximum_concurrent_rpcs=threads)
        # For a name, gRPC is content with one of its addresses, even if another server has the other.
        host = "127.0.0.1" if host.lower() == "localhost" else f"[{host.strip('[]')}]" if ":" in host else host
        credentials = tls.grpc_credentials() if tls else None
        try:
            address = f"{host}:{port}"
            bound = server.add_secure_port(address, credentials) if credentials else server.add_insecure_port(address)
        except RuntimeError as error:
            raise _cannot_listen(host, port) from error
        return server, f"{host}:{bound}"

    def _show_metrics(self, settings: Settings, metrics: Metrics) -> int | None:
        if settings.metrics_port is None:
            return None
        try:
            endpoint = MetricsServer(settings.host, settings.metrics_port, metrics, settings.tls, settings.access)
        except OSError as error:
            raise _cannot_listen(settings.host, settings.metrics_port) from error
        self._undo.callback(endpoint.stop)
        return endpoint.server_address[1]

    def _show_page(self, settings: Settings, supervisor: Supervisor) -> str | None:
        if settings.web_port is None:
            return None
        from hensoc.services.web.panels import Panels
        from hensoc.services.web.server import PageServer

        try:
            page = PageServer(settings, Panels(settings, self.registry, self.plants, supervisor))
        except OSError as error:
            raise _cannot_listen(settings.host, settings.web_port) from error
        self._undo.callback(page.stop)
        return page.url

    def stop(self) -> None:
        self._undo.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()


def _show_health(status: health.HealthServicer, registry: Registry) -> None:
    """A server that has never had an active model may be there to simulate, so as a whole it is still healthy."""
    can_evaluate = bool(registry.active_versions())
    control = control_pb2.DESCRIPTOR.services_by_name["ControlService"].full_name
    for name, sound in ((control, can_evaluate), ("", can_evaluate or not registry.store.has_served())):
        status.set(
            name, health_pb2.HealthCheckResponse.SERVING if sound else health_pb2.HealthCheckResponse.NOT_SERVING
        )


def _stop_listening(server: grpc.Server) -> None:
    server.stop(_GRACE_SECONDS).wait()


def _cannot_listen(host: str, port: int) -> InputError:
    return InputError(f"Cannot listen on {host}:{port}: the port is in use, or the address is not this machine's.")


def serve(settings: Settings, models: Sequence[Path], on_ready: Callable[[Server], None]) -> None:
    """Serve until SIGTERM or Ctrl+C."""
    received: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, _: received.append(number))
    with logs.json_to_stderr():
        with Server(settings, models) as server:
            on_ready(server)
            while not received:
                time.sleep(0.1)
            logs.info("stopping", signal=signal.Signals(received[0]).name)
        logs.info("stopped")
