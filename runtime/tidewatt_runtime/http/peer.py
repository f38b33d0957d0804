"""Calling one of our own daemons: with its standbys, its certificates, and a token that may be in rotation."""

import logging
import ssl
from collections.abc import Iterable
from typing import Any, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, model_validator

from tidewatt_models.base import Positive, Record
from tidewatt_runtime.config import LocalPath, Secret
from tidewatt_runtime.http.address import Url, is_loopback
from tidewatt_runtime.http.client import CallError, HttpClient, Reply, bearer
from tidewatt_runtime.http.tls import client_context
from tidewatt_runtime.http.tokens import Token

logger = logging.getLogger(__name__)

AWAY = (502, 503, 504)  # from a standby, or from a proxy with nobody behind it


class Endpoint(Record):
    """The addresses of a daemon, and the PEM files for calling it."""

    url: Url
    """The daemon's address, such as `https://coordinator.example.org:9470`."""
    standby_urls: list[Url] = Field(default_factory=list, max_length=8)
    """The addresses of standbys, which are tried when a call fails."""
    deadline_seconds: Positive = 10.0
    """The longest that a call to one address may take."""
    ca_file: LocalPath | None = None
    """The certificate authority to trust in place of the public ones."""
    cert_file: LocalPath | None = None
    """The client certificate, for a daemon that asks for one."""
    key_file: LocalPath | None = None
    """The client certificate's key, unless it is in `cert_file`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("a key file needs its certificate file")
        if (self.ca_file or self.cert_file) and any(url.lower().startswith("http:") for url in self.urls):
            raise ValueError("certificates are given, so every address should start with https://")
        return self

    @property
    def urls(self) -> list[str]:
        return [self.url, *self.standby_urls]

    def context(self) -> ssl.SSLContext:
        return client_context(self.ca_file, self.cert_file, self.key_file)


class Peer(Endpoint):
    token: Secret
    """The bearer token for calling the daemon. For the coordinator, it is this site's token."""


def plain_text_warnings(urls: Iterable[str]) -> list[str]:
    return [
        f"the token crosses the network in plain text to {url}; use https://"
        for url in urls
        if (parts := urlsplit(url)).scheme == "http" and not is_loopback(parts.hostname or "")
    ]


class PeerClient:
    """A client that stays with the address that last answered. Calls must be safe to repeat, and from one thread."""

    def __init__(self, endpoint: Endpoint, token: Secret | None, context: ssl.SSLContext | None = None) -> None:
        self._token = Token(token) if token else None
        self._admitted: SecretStr | None = None  # the peer may not have the new token yet
        context = context or endpoint.context()
        self._clients = {url: HttpClient(url, endpoint.deadline_seconds, verify=context) for url in endpoint.urls}
        self.url = endpoint.url

    def call(self, method: str, path: str, **options: Any) -> Reply:
        """The first reply from a daemon that is neither away nor standing by. Each address is tried once."""
        causes = {}
        for url in sorted(self._clients, key=lambda url: url != self.url):
            try:
                reply = self._authorised(self._clients[url], method, path, options)
            except CallError as error:
                causes[url] = str(error)
                continue
            if reply.status not in AWAY:
                if causes:
                    logger.info("moved to %s, after %s", url, _listed(causes))
                self.url = url
                return reply
            causes[url] = reply.refusal()
        raise CallError(_listed(causes) if len(causes) > 1 else causes[self.url])

    def fetch(self, method: str, path: str, **options: Any) -> Any:
        return self.call(method, path, **options).content()

    def _authorised(self, client: HttpClient, method: str, path: str, options: dict[str, Any]) -> Reply:
        if self._token is None:
            return client.call(method, path, **options)
        self._token.refresh()
        for token in dict.fromkeys(filter(None, [*self._token.values(), self._admitted])):
            reply = client.call(method, path, headers=bearer(token), **options)
            if reply.status != 401:
                break
        if reply.status < 300:
            self._admitted = token
        return reply

    def close(self) -> None:
        for client in self._clients.values():
            client.close()


def _listed(causes: dict[str, str]) -> str:
    return "; ".join(f"{url}: {cause}" for url, cause in sorted(causes.items()))
