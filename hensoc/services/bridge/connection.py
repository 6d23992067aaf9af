"""One OPC UA session. It never reconnects by itself, so no write can wait for a later connection."""

import asyncio
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies
from asyncua.crypto.uacrypto import CertProperties

from hensoc.errors import InputError
from hensoc.files import read_text
from hensoc.services.bridge import certificates
from hensoc.services.bridge.bridge_file import NODE_ID, BridgeFile
from hensoc.soc.law.readings import Quality

Snapshot = dict[str, tuple[float, Quality]]
"""By node: its value, NaN if Bad, and its quality."""

REALS = (ua.VariantType.Float, ua.VariantType.Double)

_SECRET_BYTES = 4096
# The server frees a dead bridge's session after this long.
_SESSION_MILLISECONDS = 60_000
# The bridge's own reads find a dead connection, so the library's probe is only needed to keep a session alive.
_PROBE_SECONDS = 20.0
_HAS_PROPERTY = ua.NodeId(ua.Int32(ua.ObjectIds.HasProperty))
_CODE_BITS = 0xFFFF0000
_SEVERITY_SHIFT = 30
_STALE_CODES = (ua.StatusCodes.UncertainLastUsableValue, ua.StatusCodes.UncertainNoCommunicationLastUsableValue)
_BAD = math.nan, Quality.BAD


class LinkError(InputError):
    """The server cannot be reached or used."""


def quality_of(status: int) -> Quality:
    """A value that is no longer updated is Bad, and one that somebody typed in is Uncertain (OPC UA part 8, 7.3)."""
    code, severity = status & _CODE_BITS, status >> _SEVERITY_SHIFT
    if severity > 1 or code in _STALE_CODES:
        return Quality.BAD
    return Quality.UNCERTAIN if severity or code == ua.StatusCodes.GoodLocalOverride else Quality.GOOD


def read_secret(file: BridgeFile, name: str) -> str:
    return read_text(file.beside(name), _SECRET_BYTES).strip("\n")


class Connection:
    """Nodes go by their text in the file. `types` must have each node's type before it is written."""

    def __init__(self, file: BridgeFile) -> None:
        self._file, server = file, file.server
        self._writable = frozenset(server.writable)
        self._client = Client(server.url, timeout=file.timing.timeout, watchdog_intervall=_PROBE_SECONDS)
        self._client.name = self._client.description = "hensoc bridge"
        self._client.session_timeout = _SESSION_MILLISECONDS
        self.ids: dict[str, ua.NodeId] = {}
        """A null id stands for a node whose namespace the server lacks."""
        self.types: dict[str, ua.VariantType] = {}
        self._requests: dict[str, ua.ReadValueId] = {}
        self._identity: tuple[bytes, bytes, bytes] | None = None
        if server.user:
            self._client.set_user(server.user)
        if server.password_file:
            self._client.set_password(read_secret(file, server.password_file))
        if server.security != "None":
            assert server.certificate and server.key and server.trusted
            own = certificates.read_certificate(file.beside(server.certificate))
            trusted = certificates.read_certificate(file.beside(server.trusted))
            self._client.application_uri = certificates.application_uri(own, file.beside(server.certificate))
            key = certificates.read_key(file.beside(server.key), own)
            self._identity = own.public_bytes(certificates.DER), key, trusted.public_bytes(certificates.DER)

    async def open(self) -> None:
        server = self._file.server
        advice = " Check that it runs, and that each side trusts the other's certificate." if self._identity else ""
        with self._failures("no session could be opened", advice):
            if self._identity:
                own, key, trusted = (CertProperties(content, "der") for content in self._identity)
                policy = getattr(security_policies, f"SecurityPolicy{server.policy}")
                await self._client.set_security(
                    policy, own, key, None, trusted, ua.MessageSecurityMode[server.security]
                )
            await self._client.connect()
            # A server may number its namespaces anew when it restarts.
            namespaces = await self._client.get_namespace_array()
        self.ids = {use.node: resolve(use.node, namespaces) for use in self._file.uses()}
        self._requests = {node: ua.ReadValueId(found, ua.AttributeIds.Value) for node, found in self.ids.items()}

    async def close(self) -> None:
        with suppress(Exception):
            await asyncio.wait_for(self._client.disconnect(), self._file.timing.timeout)
        with suppress(Exception):
            self._client.disconnect_socket()

    async def read(self, nodes: Sequence[str]) -> Snapshot:
        """One Read. Timestamps are not asked for: one tells only the last change, and the other may be absent."""
        snapshot: Snapshot = {}
        for node, result in zip(nodes, await self._read([self._requests[node] for node in nodes]), strict=True):
            value: Any = result.Value.Value if result.Value else None
            status = result.StatusCode.value if result.StatusCode else 0
            quality = quality_of(status) if status else Quality.GOOD
            usable = quality is not Quality.BAD and isinstance(value, float | int) and math.isfinite(value)
            snapshot[node] = (float(value), quality) if usable else _BAD
        return snapshot

    async def attributes(self, ids: Sequence[ua.NodeId], attribute: ua.AttributeIds) -> list[ua.DataValue]:
        return await self._read([ua.ReadValueId(node, attribute) for node in ids]) if ids else []

    async def properties(self, nodes: Sequence[str], name: str) -> dict[str, Any]:
        """The value of a standard property, for the nodes that have it."""
        step = ua.RelativePathElement(_HAS_PROPERTY, False, True, ua.QualifiedName(name))  # type: ignore[arg-type]
        paths = [ua.BrowsePath(self.ids[node], ua.RelativePath([step])) for node in nodes]
        with self._failures("the nodes could not be browsed"):
            try:
                results = await self._client.uaclient.translate_browsepaths_to_nodeids(paths) if paths else []
            except ua.uaerrors.BadServiceUnsupported:
                return {}
        found = {node: x.Targets[0].TargetId for node, x in zip(nodes, results, strict=True) if x.Targets}
        values = await self.attributes(list(found.values()), ua.AttributeIds.Value)
        return {node: x.Value.Value for node, x in zip(found, values, strict=True) if x.Value and x.Value.Value}

    async def write(self, values: Mapping[str, float | str]) -> dict[str, str]:
        """One Write, in each node's own type and without timestamps. Returns the status of each node that refused."""
        if barred := values.keys() - self._writable:
            raise LinkError(f"{barred.pop()} is not listed in server.writable.")
        request = ua.WriteParameters()
        for node, value in values.items():
            content = ua.DataValue(variant_of(value, self.types[node]), None)
            request.NodesToWrite.append(ua.WriteValue(self.ids[node], ua.AttributeIds.Value, Value=content))
        with self._failures("a write was not answered"):
            statuses = zip(values, await self._client.uaclient.write(request), strict=True)
            return {node: status.name for node, status in statuses if status.value >> _SEVERITY_SHIFT}

    async def _read(self, requests: list[ua.ReadValueId]) -> list[ua.DataValue]:
        with self._failures("a read failed"):
            results = await self._client.uaclient.read(ua.ReadParameters(0, ua.TimestampsToReturn.Neither, requests))
            if len(results) != len(requests):
                raise ValueError(f"{len(results)} values came for {len(requests)} nodes")
            return results

    @contextmanager
    def _failures(self, what: str, advice: str = "") -> Iterator[None]:
        try:
            yield
        except Exception as error:  # asyncua lets socket, timeout, decoding and cryptography errors through
            silent = isinstance(error, TimeoutError) or isinstance(error.__cause__, TimeoutError)
            cause = "no answer in time" if silent else str(error).rstrip(".") or type(error).__name__
            raise LinkError(f"{self._file.server.url}: {what}: {cause}.{advice}") from error


def resolve(node: str, namespaces: list[str]) -> ua.NodeId:
    parts = NODE_ID.fullmatch(node)
    assert parts
    kind, name = parts["name"].split("=", 1)
    try:
        index = namespaces.index(parts["uri"]) if parts["uri"] else int(parts["index"] or 0)
        if index >= len(namespaces):
            return ua.NodeId()
        # A string identifier may hold a semicolon, at which the library's parser would cut it.
        return (
            ua.NodeId(ua.String(name), ua.Int16(index))
            if kind == "s"
            else ua.NodeId.from_string(f"ns={index};{kind}={name}")
        )
    except (ValueError, ua.UaError):
        return ua.NodeId()


def variant_of(value: float | str, kind: ua.VariantType) -> ua.Variant:
    if kind is ua.VariantType.String:
        return ua.Variant(str(value), kind)
    if kind is ua.VariantType.Boolean:
        return ua.Variant(bool(value), kind)
    return ua.Variant(float(value) if kind in REALS else int(value), kind)
