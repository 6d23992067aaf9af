"""Who may call: the access file, TLS, and the rule that an open address needs both."""

import hashlib
import re
import ssl
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import grpc

from hensoc.case.toml_input import read_toml
from hensoc.connectors.channel import is_loopback
from hensoc.errors import InputError, suggest
from hensoc.files import read_bytes
from hensoc.services.refusals import Refusal

CONTROL, ENGINEER = "control", "engineer"
_PROOFS = ("token", "token_sha256", "certificate")
_SHORTEST_TOKEN = 16
_FILE_LIMIT = 2**20


@dataclass(frozen=True)
class Caller:
    name: str
    role: str

    def require(self, role: str, action: str) -> None:
        if role == ENGINEER and self.role != ENGINEER:
            raise Refusal("WRONG_ROLE", f"{action} needs the role '{role}'; '{self.name}' has the role '{self.role}'.")


ANONYMOUS = Caller("anonymous", ENGINEER)
COMMAND_LINE, SUPERVISOR = "command line", "supervisor"


@dataclass(frozen=True)
class Access:
    """The known callers, by the SHA-256 of their token and by the common name of their certificate."""

    by_token: dict[str, Caller] = field(default_factory=dict)
    by_certificate: dict[str, Caller] = field(default_factory=dict)

    def identify(self, authorization: str | None, names: Iterable[str]) -> Caller:
        """The caller behind an `authorization` header or, without one, behind a verified certificate's names."""
        if authorization is not None:
            scheme, _, token = authorization.strip().partition(" ")
            # Only a hash is looked up, so the time that this takes says nothing about a token.
            caller = self.by_token.get(_digest(token.strip())) if scheme.lower() == "bearer" else None
            if caller is None:
                raise Refusal("NO_CREDENTIALS", "The server does not know this token.")
            return caller
        for name in names:
            if name in self.by_certificate:
                return self.by_certificate[name]
        raise Refusal(
            "NO_CREDENTIALS",
            "The call needs credentials: the header 'authorization: Bearer TOKEN', or a client certificate "
            "that the server's access file names.",
        )


def common_names(certificate: Any) -> list[str]:
    """Of a verified certificate as Python's ssl describes it, or of None."""
    subject = certificate["subject"] if certificate else ()
    return [value for part in subject for key, value in part if key == "commonName"]


def _digest(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


def load_access(path: Path) -> Access:
    document = read_toml(path)
    _refuse_unknown(document, ("format", "callers"), str(path))
    if document.get("format") != 1:
        raise InputError(f"{path}: this hensoc reads access files that start with 'format = 1'.")
    callers = document.get("callers")
    if not isinstance(callers, dict) or not callers:
        raise InputError(f"{path}: no caller is defined. Add a table [callers.NAME] with a role and a token.")
    access = Access()
    for name, table in callers.items():
        _add_caller(access, name, table, f"{path}, callers.{name}")
    return access


def _add_caller(access: Access, name: str, table: Any, place: str) -> None:
    if not isinstance(table, dict) or not all(isinstance(value, str) for value in table.values()):
        raise InputError(f"{place}: this must be a table of quoted strings.")
    if name in (ANONYMOUS.name, COMMAND_LINE, SUPERVISOR):
        raise InputError(f"{place}: the record of changes uses this name for the server itself. Choose another.")
    _refuse_unknown(table, ("role", *_PROOFS), place)
    if table.get("role") not in (CONTROL, ENGINEER):
        raise InputError(f"{place}: 'role' must be '{CONTROL}' or '{ENGINEER}'.")
    proofs = [key for key in _PROOFS if key in table]
    if len(proofs) != 1:
        raise InputError(f"{place}: give exactly one of {', '.join(_PROOFS)}.")
    kind, proof = proofs[0], table[proofs[0]]
    if kind == "token" and not re.fullmatch(rf"[!-~]{{{_SHORTEST_TOKEN},}}", proof):
        raise InputError(f"{place}: a token needs at least {_SHORTEST_TOKEN} ASCII characters, and no spaces.")
    if kind == "token_sha256" and (not re.fullmatch(r"[0-9a-fA-F]{64}", proof) or proof.lower() == _digest("")):
        raise InputError(f"{place}: 'token_sha256' must be the 64 hexadecimal digits of a token's SHA-256.")
    known = access.by_certificate if kind == "certificate" else access.by_token
    key = {"token": _digest(proof), "token_sha256": proof.lower(), "certificate": proof}[kind]
    if key in known:
        raise InputError(f"{place}: '{known[key].name}' has the same credentials. Give each caller their own.")
    known[key] = Caller(name, table["role"])


def _refuse_unknown(table: dict[str, Any], keys: tuple[str, ...], place: str) -> None:
    for key in table:
        if key not in keys:
            raise InputError(f"{place}: unknown key '{key}'. {suggest(key, keys)}")


@dataclass(frozen=True)
class Tls:
    """The server's PEM files. With `client_ca`, every client must show a certificate that it signed."""

    certificate: Path
    key: Path
    client_ca: Path | None = None

    def grpc_credentials(self) -> grpc.ServerCredentials:
        pair = read_bytes(self.key, _FILE_LIMIT), read_bytes(self.certificate, _FILE_LIMIT)
        authority = read_bytes(self.client_ca, _FILE_LIMIT) if self.client_ca else None
        self.context()  # gRPC would report unusable files only as a failure to bind
        return grpc.ssl_server_credentials([pair], authority, require_client_auth=authority is not None)

    def context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        try:
            context.load_cert_chain(self.certificate, self.key, password=b"")
        except OSError as error:
            raise InputError(
                f"{self.certificate} and {self.key} are not a PEM certificate and its unencrypted key: {error}."
            ) from error
        if self.client_ca:
            try:
                context.load_verify_locations(self.client_ca)
            except OSError as error:
                raise InputError(f"{self.client_ca}: this is not a PEM certificate: {error}.") from error
            context.verify_mode = ssl.CERT_REQUIRED
        return context


def check_exposure(host: str, tls: Tls | None, access: Access | None, insecure: bool) -> None:
    """Refuse settings that would let strangers in, or that could never let a named caller in."""
    if access and access.by_certificate and not (tls and tls.client_ca):
        raise InputError("The access file names client certificates, so the server needs --client-ca to verify them.")
    if is_loopback(host) or insecure:
        return
    lacking = [
        what
        for what, present in (("TLS (--tls-cert and --tls-key)", tls), ("authentication (--access)", access))
        if not present
    ]
    if lacking:
        raise InputError(
            f"Other machines can reach '{host}', so the server needs {' and '.join(lacking)}. "
            "To serve without, and let anyone on that network move your valves, say --insecure."
        )
