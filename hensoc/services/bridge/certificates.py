"""OPC UA application certificates: making a self-signed one, and reading one in either encoding."""

import os
import socket
from datetime import UTC, datetime
from pathlib import Path

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.x509.oid import ExtendedKeyUsageOID

from hensoc.errors import InputError
from hensoc.files import read_bytes, replacing, write_atomic

DER = serialization.Encoding.DER

_VALID_DAYS = 5 * 365
_MAX_BYTES = 2**20
_PEM_MARK = b"-----BEGIN"


def ensure_certificate(certificate: Path, key: Path, application: str) -> None:
    """Make both files, unless either exists: a certificate that the other side trusts is never replaced."""
    if certificate.exists() or key.exists():
        return
    private, host = cert_gen.generate_private_key(), socket.gethostname()
    names = [x509.UniformResourceIdentifier(f"urn:{host}:hensoc:{application}"), x509.DNSName(host)]
    usages = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    signed = cert_gen.generate_self_signed_app_certificate(
        private, f"hensoc {application}", {"organizationName": "hensoc"}, names, usages, _VALID_DAYS
    )
    with replacing(key) as scratch, open(os.open(scratch, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
        file.write(cert_gen.dump_private_key_as_pem(private))
    write_atomic(certificate, signed.public_bytes(DER))


def read_certificate(path: Path) -> x509.Certificate:
    content = read_bytes(path, _MAX_BYTES)
    try:
        load = x509.load_pem_x509_certificate if _PEM_MARK in content else x509.load_der_x509_certificate
        certificate = load(content)
    except ValueError:
        raise InputError(f"{path}: this is not a certificate in DER or PEM form.") from None
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not start <= datetime.now(UTC) <= end:
        raise InputError(f"{path}: the certificate is valid only from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d} UTC.")
    return certificate


def read_key(path: Path, certificate: x509.Certificate) -> bytes:
    """The certificate's private key, as DER."""
    content = read_bytes(path, _MAX_BYTES)
    try:
        load = serialization.load_pem_private_key if _PEM_MARK in content else serialization.load_der_private_key
        key = load(content, None)
    except (ValueError, TypeError):
        raise InputError(f"{path}: this is not a private key without a password, in DER or PEM form.") from None
    if not isinstance(key, RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{path}: this is not the RSA key of the certificate beside it.")
    return key.private_bytes(DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def application_uri(certificate: x509.Certificate, path: Path) -> str:
    """An application must call itself by the URI in its certificate."""
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                return uri
    raise InputError(f"{path}: an OPC UA certificate needs the application's URI among its alternative names.")
