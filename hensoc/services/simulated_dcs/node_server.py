"""An OPC UA server that has the nodes of a bridge file, in the types that a control system gives them."""

import asyncio
import math
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlsplit

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole

from hensoc.connectors.channel import is_loopback
from hensoc.errors import InputError
from hensoc.services.bridge import certificates
from hensoc.services.bridge.bridge_file import NODE_ID, BridgeFile, NodeUse
from hensoc.services.bridge.connection import read_secret, resolve, variant_of

_MOST_NAMESPACES = 256
_FAILED = ua.DataValue(StatusCode=ua.StatusCode(ua.UInt32(ua.StatusCodes.BadSensorFailure)))
_OPERATORS_KEYS = ("request", "low", "high")


class _Users:
    """Lets in the bridge's certificate, and the file's account if it names one."""

    def __init__(self, certificate: bytes | None, user: str | None, password: str | None) -> None:
        self._certificate, self._account = certificate, (user, password)

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: bytes | None = None
    ) -> User | None:
        known = self._certificate is None or certificate == self._certificate
        return User(UserRole.User) if known and (username, password or None) == self._account else None


class NodeServer:
    """It listens at the file's address, which must be on loopback, so that it cannot stand in for a real plant."""

    def __init__(self, file: BridgeFile) -> None:
        self._file, server = file, file.server
        if not is_loopback(urlsplit(server.url).hostname or ""):
            raise InputError(
                f"server.url: the simulated plant listens only on loopback, not at {server.url}. "
                "Copy the bridge file, and write opc.tcp://127.0.0.1:4840 in the copy."
            )
        bridge: bytes | None = None
        self._identity: tuple[bytes, bytes, str] | None = None
        if server.security != "None":
            assert server.certificate and server.trusted
            bridge = certificates.read_certificate(file.beside(server.certificate)).public_bytes(certificates.DER)
            path = file.beside(server.trusted)
            certificates.ensure_certificate(path, key := path.with_suffix(".key"), "plant")
            if not key.exists():
                raise InputError(
                    f"server.trusted: {path} is another server's certificate. In a copy of the bridge file, name a "
                    "file that does not exist yet, and the simulated plant makes its own."
                )
            own = certificates.read_certificate(path)
            uri = certificates.application_uri(own, path)
            self._identity = own.public_bytes(certificates.DER), certificates.read_key(key, own), uri
        password = read_secret(file, server.password_file) if server.password_file else None
        self._server = Server(user_manager=_Users(bridge, server.user, password))  # type: ignore[arg-type]
        self._ids: dict[str, ua.NodeId] = {}
        self._types: dict[str, ua.VariantType] = {}
        self.listening = False

    async def build(self) -> None:
        server, settings = self._server, self._file.server
        await server.init()
        server.set_endpoint(settings.url)
        server.set_server_name("hensoc simulated plant")
        policy = "NoSecurity" if settings.security == "None" else f"{settings.policy}_{settings.security}"
        server.set_security_policy([ua.SecurityPolicyType[policy]])
        server.set_identity_tokens([ua.UserNameIdentityToken if settings.user else ua.AnonymousIdentityToken])
        if self._identity:
            certificate, key, uri = self._identity
            await server.set_application_uri(uri)
            await server.load_certificate(certificate, "der")
            await server.load_private_key(key, format="der")
        uses = {use.node: use for use in self._file.uses()}
        namespaces = await self._register_namespaces(list(uses))
        folder = await server.nodes.objects.add_folder(ua.NodeId(ua.String("hensoc plant"), ua.Int16(1)), "Plant")
        for node, use in uses.items():
            self._ids[node], self._types[node] = resolve(node, namespaces), _type_for(use)
            zero = variant_of("" if use.kind == "text" else 0, self._types[node])
            try:
                name = ua.QualifiedName(use.place, 1)
                variable = await folder.add_variable(self._ids[node], name, zero)
            except ua.UaError as error:
                raise InputError(f"{use.place}: the simulated plant cannot have a node {node}: {error}") from None
            is_operators = use.kind == "flag" or use.place.rpartition(".")[2] in _OPERATORS_KEYS
            await variable.set_writable(use.written or is_operators)
            if use.point:
                stated = ua.EUInformation(DisplayName=ua.LocalizedText(use.point.unit))
                name = ua.QualifiedName("EngineeringUnits")
                await variable.add_property(ua.NodeId(ua.String(f"{use.place}.unit"), ua.Int16(1)), name, stated)

    async def _register_namespaces(self, nodes: list[str]) -> list[str]:
        parts = [found for node in nodes if (found := NODE_ID.fullmatch(node))]
        highest = max(int(part["index"] or 0) for part in parts)
        if highest >= _MOST_NAMESPACES:
            raise InputError(f"The simulated plant has at most {_MOST_NAMESPACES} namespaces, so no ns={highest}.")
        for uri in [*(f"urn:hensoc:plant:{x}" for x in range(2, highest + 1)), *(part["uri"] for part in parts)]:
            if uri:
                await self._server.register_namespace(uri)
        return await self._server.get_namespace_array()

    async def listen(self, wanted: bool) -> None:
        """Start or stop answering. The nodes keep their values."""
        if wanted == self.listening:
            return
        sockets = self._server.bserver
        try:
            if not wanted:
                assert sockets is not None
                await sockets.stop()
                await asyncio.sleep(0)  # the library closes its socket in a callback
            else:
                await (sockets or self._server).start()
        except OSError as error:
            raise InputError(f"Cannot listen at {self._file.server.url}: {error.strerror}.") from None
        self.listening = wanted

    async def close(self) -> None:
        await self._server.stop()
        await asyncio.sleep(0)
        self.listening = False

    def value(self, node: str) -> Any:
        """NaN if a client has written a Bad value."""
        content = self._server.read_attribute_value(self._ids[node]).Value
        return math.nan if content is None or content.Value is None else content.Value

    async def show(self, node: str, value: float) -> None:
        """NaN shows as a failed sensor."""
        content = _FAILED
        if math.isfinite(value):
            content = ua.DataValue(variant_of(value, self._types[node]), SourceTimestamp=datetime.now(UTC))  # type: ignore[arg-type]
        await self._server.write_attribute_value(self._ids[node], content)


def _type_for(use: NodeUse) -> ua.VariantType:
    if use.point:
        return ua.VariantType.Float
    if use.place == "status.clock":
        return ua.VariantType.Double
    return {"flag": ua.VariantType.Boolean, "text": ua.VariantType.String}.get(use.kind, ua.VariantType.Int16)
