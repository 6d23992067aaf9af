"""The page's addresses, and who may use them.

A token is sent as a header and never as a cookie, so another site cannot borrow it. A client certificate, or the lack
of an access file, would vouch for any request of the browser. So every request for data must come from the page itself.
"""

import asyncio
import ipaddress
import json
import math
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from http import HTTPStatus
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

from grpc import StatusCode
from tornado import web
from tornado.iostream import StreamClosedError

from hensoc.services import logs
from hensoc.services.access import ANONYMOUS, CONTROL, ENGINEER, Caller, common_names
from hensoc.services.record.entries import PlantName
from hensoc.services.refusals import Refusal, as_refusal
from hensoc.services.settings import Settings
from hensoc.services.web.panels import Panels, Selection, render

T = TypeVar("T")

_HEADERS = {
    # Plotly and the grid diagram set styles inline. Nothing may be fetched from elsewhere, or frame the page.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data: blob:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
    "Server": "hensoc",
}
_STATUS = {
    StatusCode.INVALID_ARGUMENT: HTTPStatus.BAD_REQUEST,
    StatusCode.UNAUTHENTICATED: HTTPStatus.UNAUTHORIZED,
    StatusCode.PERMISSION_DENIED: HTTPStatus.FORBIDDEN,
    StatusCode.NOT_FOUND: HTTPStatus.NOT_FOUND,
    StatusCode.FAILED_PRECONDITION: HTTPStatus.CONFLICT,
    StatusCode.ABORTED: HTTPStatus.CONFLICT,
    StatusCode.INTERNAL: HTTPStatus.INTERNAL_SERVER_ERROR,
}
# Beyond the year 9999, in seconds.
_LARGEST_NUMBER = 1e12


@dataclass(frozen=True)
class Site:
    settings: Settings
    panels: Panels
    quick: ThreadPoolExecutor
    slow: ThreadPoolExecutor
    """For what waits on the worker process, so that the operator's view never does."""


class _Handler(web.RequestHandler):
    def initialize(self, site: Site) -> None:
        self.site = site

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def compute_etag(self) -> None:
        return None

    def identify(self) -> Caller:
        settings, request = self.site.settings, self.request
        if settings.access:
            certificate = request.get_ssl_certificate() if settings.tls else None
            return settings.access.identify(request.headers.get("Authorization"), common_names(certificate))
        if not settings.tls and not _is_own_name(request.host_name, settings.host):
            # Another site can point its own name at this address, and would then count as the same origin.
            raise Refusal("NOT_ALLOWED", "Without TLS or --access, open the page by its IP address or as localhost.")
        return ANONYMOUS

    def admit(self, role: str, action: str) -> Caller:
        headers, own = self.request.headers, f"{self.request.protocol}://{self.request.host}"
        site = headers.get("Sec-Fetch-Site")
        if site not in ("same-origin", "none") and (site or headers.get("Origin", own) != own):
            raise Refusal("NOT_ALLOWED", "The request came from another site.")
        caller = self.identify()
        caller.require(role, action)
        return caller

    def selection(self) -> Selection:
        model, plant, sensor = (self.get_query_argument(key, "", strip=False) for key in ("model", "plant", "sensor"))
        span, until, number = map(self._number, ("span", "until", "instant"))
        if span is not None and span <= 0:
            raise Refusal("INVALID_INPUT", "'span' is a number of seconds above zero.")
        return Selection(PlantName(model, plant), span or math.inf, until, sensor, int(number or 0))

    def _number(self, key: str) -> float | None:
        if not (text := self.get_query_argument(key, "")):
            return None
        with suppress(ValueError):
            if abs(value := float(text)) < _LARGEST_NUMBER:
                return value
        raise Refusal("INVALID_INPUT", f"'{key}' is not a usable number.")

    async def aside(self, work: Callable[..., T], *arguments: Any, slow: bool = False) -> T:
        pool = self.site.slow if slow else self.site.quick
        return await asyncio.get_running_loop().run_in_executor(pool, work, *arguments)

    def write_error(self, status_code: int, **details: Any) -> None:
        error = details["exc_info"][1] if "exc_info" in details else web.HTTPError(status_code)
        text = HTTPStatus(status_code).phrase
        if not isinstance(error, web.HTTPError):
            refusal = as_refusal(error)
            self.set_status(_STATUS.get(refusal.code, HTTPStatus.SERVICE_UNAVAILABLE))
            text = refusal.message
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(text)

    def log_exception(self, _: object, error: BaseException | None, __: object) -> None:
        if not isinstance(error, Exception) or isinstance(error, web.HTTPError | StreamClosedError):
            return
        refusal, fields = as_refusal(error), {"path": self.request.path[:100], "peer": self.request.remote_ip}
        if refusal.reason == "INTERNAL":
            logs.fault("page_failed", error, **fields)
        elif self.request.method == "POST" or refusal.code in (
            StatusCode.UNAUTHENTICATED,
            StatusCode.PERMISSION_DENIED,
        ):
            logs.warning("page_refused", **fields, reason=refusal.reason, message=refusal.message)


class _Frame(_Handler):
    """The page without any data. A browser shows it also when it is refused, and it then asks for a token."""

    def get(self, view: str) -> None:
        try:
            self.identify()
        except Refusal as refusal:
            if refusal.reason != "NO_CREDENTIALS":
                raise
            self.set_status(HTTPStatus.UNAUTHORIZED)
            self.set_header("WWW-Authenticate", "Bearer")
        self.finish(render("frame", view=view or "operator"))


class _Panel(_Handler):
    async def get(self, name: str) -> None:
        caller = self.admit(CONTROL if name in ("state", "operator") else ENGINEER, "The engineer's view")
        selection = self.selection()
        self.finish(await self.aside(self.site.panels.draw, name, selection, caller, slow=name == "estimates"))


class _Export(_Handler):
    async def get(self) -> None:
        self.admit(ENGINEER, "Exporting the record")
        self.set_header("Content-Type", "text/csv; charset=utf-8")
        self.set_header("Content-Disposition", 'attachment; filename="record.csv"')
        with closing(self.site.panels.export(self.selection())) as pieces:
            try:
                while piece := await self.aside(next, pieces, b""):
                    self.write(piece)
                    await self.flush()
            except Exception:
                if self._headers_written:  # half a table must not pass for a whole one
                    self.request.connection.close()  # type: ignore[union-attr]
                raise


class _Action(_Handler):
    async def post(self, action: str) -> None:
        caller = self.admit(CONTROL if action == "resume" else ENGINEER, "This action")
        # No form can send this type, and no script of another site without the server's consent.
        if self.request.headers.get("Content-Type", "").partition(";")[0].strip() != "application/json":
            raise Refusal("NOT_ALLOWED", "An action must be sent as application/json.")
        try:
            fields = json.loads(self.request.body)
        except (ValueError, RecursionError):
            fields = None
        if not isinstance(fields, dict):
            raise Refusal("INVALID_INPUT", "An action is a JSON object.")
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(await self.aside(self.site.panels.act, action, fields, caller))


def _is_own_name(name: str, host: str) -> bool:
    with suppress(ValueError):
        return bool(ipaddress.ip_address(name.strip("[]")))
    return name.lower() in ("localhost", host.lower(), socket.gethostname().lower())


def application(site: Site) -> web.Application:
    plotly = find_spec("plotly")  # found, and not imported: only its script is needed
    assert plotly and plotly.origin
    handlers: Any = [
        (r"/(|engineer)", _Frame, {"site": site}),
        (r"/panel/(state|operator|history|instant|estimates|models)", _Panel, {"site": site}),
        (r"/record\.csv", _Export, {"site": site}),
        (r"/action/(activate|roll-back|resume)", _Action, {"site": site}),
        (r"/(page\.css|page\.js)", _File, {"path": Path(__file__).with_name("static")}),
        (r"/(plotly\.min\.js)", _File, {"path": Path(plotly.origin).with_name("package_data")}),
    ]
    return web.Application(handlers, log_function=lambda handler: None)


class _File(web.StaticFileHandler):
    def set_extra_headers(self, path: str) -> None:
        self.set_header("Cache-Control", "no-cache")  # kept, but checked, so that an upgrade shows at once
