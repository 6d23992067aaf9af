"""The page's listener, in a thread of its own."""

import asyncio
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

from tornado.httpserver import HTTPServer

from hensoc.services.settings import Settings
from hensoc.services.web.handlers import Site, application
from hensoc.services.web.panels import Panels

# The only requests with a body name a version and bring a comment.
_BODY_BYTES = 16 * 2**10
_IDLE_SECONDS = 60
# Each takes Python's lock from the control calls in turn, so there are few.
_THREADS = 2


class PageServer:
    """Serves from construction until `stop`. Raises OSError if it cannot listen."""

    def __init__(self, settings: Settings, panels: Panels) -> None:
        self._tls = settings.tls.context() if settings.tls else None
        self._listener = _listen(settings)
        host, port = self._listener.getsockname()[:2]
        host = "localhost" if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        self.url = f"{'https' if self._tls else 'http'}://{host}:{port}/"
        self._site = Site(settings, panels, ThreadPoolExecutor(_THREADS, "page"), ThreadPoolExecutor(1, "estimates"))
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), name="page", daemon=True)
        self._thread.start()

    async def _serve(self) -> None:
        server = HTTPServer(
            application(self._site),
            ssl_options=self._tls,
            max_body_size=_BODY_BYTES,
            idle_connection_timeout=_IDLE_SECONDS,
            body_timeout=_IDLE_SECONDS,
        )
        server.add_sockets([self._listener])
        while not self._stopping.is_set():
            await asyncio.sleep(0.2)
        server.stop()
        await server.close_all_connections()

    def stop(self) -> None:
        self._stopping.set()
        self._site.panels.stop()
        self._thread.join()
        for pool in (self._site.quick, self._site.slow):
            pool.shutdown(cancel_futures=True)


def _listen(settings: Settings) -> socket.socket:
    host = "127.0.0.1" if settings.host.lower() == "localhost" else settings.host.strip("[]")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, settings.web_port or 0), family=family)
    except OSError:
        if settings.web_port_required:
            raise
        listener = socket.create_server((host, 0), family=family)
    listener.setblocking(False)
    return listener
