"""Prometheus metrics, and the HTTP endpoint that shows them under the same rules as the RPCs."""

import socket
import ssl
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any

import prometheus_client as prometheus

from hensoc.services.access import Access, Tls, common_names
from hensoc.services.refusals import Refusal

_SECONDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.01, 0.1, 1, 10, 100)
_SCRAPES_AT_ONCE = 8


class Metrics:
    """Labels hold only names that the server has stored, so a caller cannot make them grow without limit."""

    def __init__(self) -> None:
        self.registry = registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> prometheus.Counter:
            return prometheus.Counter(name, meaning, labels, namespace="hensoc", registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> prometheus.Gauge:
            return prometheus.Gauge(name, meaning, labels, namespace="hensoc", registry=registry)

        self.calls = counter("calls", "Finished RPCs.", "method", "code")
        self.seconds = prometheus.Histogram(
            "hensoc_call_seconds", "Time spent on unary RPCs.", ["method"], buckets=_SECONDS, registry=registry
        )
        self.evaluations = counter("evaluations", "Live instants answered.", "model", "quality", "reason")
        self.unrecorded = counter("unrecorded", "Instants and events that the record has lost.")
        self.record_failing = gauge("record_failing", "1 while the record cannot be written.")
        self.active_version = gauge("active_version", "The version that answers; 0 if none does.", "model")
        self.campaigns = gauge("campaigns", "Campaigns that have not ended.", "state")
        self.campaigns_ended = counter("campaigns_ended", "Campaigns that have ended.", "state")
        self.reviews = counter("reviews", "Windows that the supervisor has reviewed.", "model", "outcome")
        self.open_proposals = gauge("open_proposals", "Proposals that wait for a person.", "model")


class MetricsServer(ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, host: str, port: int, metrics: Metrics, tls: Tls | None, access: Access | None) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.metrics, self.access = metrics, access
        self._tls = tls.context() if tls else None
        self._slots = threading.Semaphore(_SCRAPES_AT_ONCE)
        super().__init__((host.strip("[]"), port), _Scrape)
        threading.Thread(target=self.serve_forever, args=(0.2,), name="metrics", daemon=True).start()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._slots.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            request.settimeout(10)
            with self._tls.wrap_socket(request, server_side=True) if self._tls else request as connection:
                _Scrape(connection, client_address, self)
        except OSError:
            pass  # a failed handshake, or a scraper that left
        finally:
            self._slots.release()

    def stop(self) -> None:
        self.shutdown()
        self.server_close()


class _Scrape(BaseHTTPRequestHandler):
    server: MetricsServer

    def do_GET(self) -> None:
        try:
            if self.server.access:
                self.server.access.identify(self.headers.get("Authorization"), self._common_names())
        except Refusal:
            self.send_error(HTTPStatus.UNAUTHORIZED)
            return
        if self.path.partition("?")[0] != "/metrics":
            self.send_error(HTTPStatus.NOT_FOUND, "The metrics are at /metrics")
            return
        body = prometheus.generate_latest(self.server.metrics.registry)
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def _common_names(self) -> list[str]:
        return common_names(self.connection.getpeercert() if isinstance(self.connection, ssl.SSLSocket) else None)

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes are not events."""
