"""TLS contexts, with errors that name the file at fault."""

import ssl
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NoReturn

import httpx

from tidewatt_models.errors import InputError
from tidewatt_runtime.config import Tls
from tidewatt_runtime.files.text import read_text

_MAX_PEM_BYTES = 4 * 2**20
_NO_CHECK_TIME = 0x200000  # OpenSSL's X509_V_FLAG_NO_CHECK_TIME, which `ssl` does not name


def server_context(tls: Tls) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    _present(context, tls.cert_file, tls.key_file)
    if tls.client_ca_file:
        _trust(context, tls.client_ca_file)
        context.verify_mode = ssl.CERT_OPTIONAL  # probes have none, so the routes decide
    return context


def client_context(ca_file: Path | None, cert_file: Path | None = None, key_file: Path | None = None) -> ssl.SSLContext:
    """A context for calls. With `ca_file`, no other authority is trusted. `key_file` defaults to `cert_file`."""
    if ca_file:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        _trust(context, ca_file)
    else:
        context = lenient(httpx.create_ssl_context())
    if cert_file:
        _present(context, cert_file, key_file or cert_file)
    return context


def lenient(context: ssl.SSLContext) -> ssl.SSLContext:
    """Turn off the strict checks of form that Python 3.13 adds. The chain, the dates and the name are still verified.

    Those checks reject authorities without key identifiers, such as those of older EKS clusters and many BMCs.
    """
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def pinned_context(tls: Tls, cert_file: Path | None = None, key_file: Path | None = None) -> ssl.SSLContext:
    """A context for calling a daemon whose certificate we hold. It trusts that certificate under any name."""
    context = client_context(tls.cert_file, cert_file, key_file)
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def expiry(tls: Tls) -> datetime:
    """When the certificate ends. `ssl` decodes only a peer's, so this shakes hands with itself in memory."""
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    context = pinned_context(tls)
    context.verify_flags |= _NO_CHECK_TIME
    client, server = context.wrap_bio(back, there), server_context(tls).wrap_bio(there, back, server_side=True)
    try:
        for side in (client, server, client, server, client):
            with suppress(ssl.SSLWantReadError):
                side.do_handshake()
    except ssl.SSLError as error:
        raise InputError(f"{tls.cert_file}: is not fit for a server: {_cause(error)}") from None
    certificate = client.getpeercert()
    assert certificate
    return datetime.fromtimestamp(ssl.cert_time_to_seconds(str(certificate["notAfter"])), UTC)


def _trust(context: ssl.SSLContext, ca_file: Path) -> None:
    _require_pem(ca_file, "CERTIFICATE")
    try:
        context.load_verify_locations(ca_file)
    except OSError as error:
        raise InputError(f"{ca_file}: cannot be read as certificates: {_cause(error)}") from None


def _present(context: ssl.SSLContext, cert_file: Path, key_file: Path) -> None:
    def no_password() -> NoReturn:  # or OpenSSL would ask at the terminal
        raise InputError(f"{key_file}: the key has a passphrase; remove it with openssl pkey")

    _require_pem(cert_file, "CERTIFICATE")
    _require_pem(key_file, "PRIVATE KEY")
    try:
        context.load_cert_chain(cert_file, key_file, no_password)
    except OSError as error:
        raise InputError(f"{cert_file} and {key_file}: are not a certificate and its key: {_cause(error)}") from None


def _require_pem(path: Path, kind: str) -> None:
    if f"{kind}-----" not in read_text(path, _MAX_PEM_BYTES):
        raise InputError(f"{path}: holds no {kind.lower()} in PEM form")


def _cause(error: OSError) -> str:
    words = getattr(error, "verify_message", None) or getattr(error, "reason", None) or "the text is damaged"
    return words.lower().replace("_", " ")
