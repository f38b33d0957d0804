"""HTTP calls of the drivers."""

import ssl
from contextlib import closing
from pathlib import Path
from typing import Any

from tidewatt_agents.actuators.protocols import DriverError
from tidewatt_models.errors import InputError
from tidewatt_runtime.http.client import HttpClient, Reply
from tidewatt_runtime.http.tls import lenient


def tls_context(ca_file: Path | None, ca_text: str | None = None) -> ssl.SSLContext:
    """A context that verifies certificates against the given authority, or else against the system's."""
    try:
        return lenient(ssl.create_default_context(cafile=ca_file, cadata=ca_text))
    except OSError as error:
        raise InputError(f"{ca_file or 'the authority'}: cannot be read as certificates: {error.strerror}") from None


def call(method: str, url: str, tls: ssl.SSLContext, deadline_seconds: float, **options: Any) -> Reply:
    """One call on a connection of its own, so that a driver needs no closing, and any thread may use it."""
    with closing(HttpClient(url, deadline_seconds, verify=tls)) as client:
        return client.call(method, url, **options)


def successful(reply: Reply, what: str) -> Reply:
    """The reply if its status is 2xx, or else an error without its body, since a peer may echo a credential."""
    if not 200 <= reply.status < 300:
        hint = "; check the credentials and what they allow" if reply.status in (401, 403) else ""
        raise DriverError(f"{what}: HTTP {reply.status}{hint}")
    return reply
