"""Calls to the server: a token by OAuth2's client credentials, and lists that come in pages."""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import urlsplit

from pydantic import SecretStr

from tidewatt_agents.grid.openadr.settings import OpenAdrSettings
from tidewatt_agents.telemetry.service import Service, StatusError
from tidewatt_runtime.http.client import CallError

PAGE = 50  # the most that the specification allows
MAX_LISTED = 2000
MAX_LIST_BYTES = 16 * 2**20
_MAX_TOKEN_LENGTH = 16_384
_TOKEN_LIFE_SHARE = 0.9


class Client:
    """Use it from one thread. No error that it raises holds the secret or a token."""

    def __init__(self, settings: OpenAdrSettings) -> None:
        self._settings = settings
        self._service = Service(settings.url, settings.deadline_seconds, settings.ca_file)
        self._secrets = [settings.client_secret.read()] if settings.client_secret else []
        self._token: SecretStr | None = None
        self._renew_at = math.inf

    def listed(self, path: str, **query: Any) -> dict[str, dict[str, Any]]:
        """All objects by id. A server shows those with targets only to a client that asks for them."""
        found = dict(self._pages(path, query))
        if targets := self._settings.targets:
            found |= self._pages(path, query | {"targets": targets})
        return found

    def _pages(self, path: str, query: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
        skip, size_bytes, last = 0, 0, None
        while skip <= MAX_LISTED:
            page, size_bytes = self._page(path, {**query, "skip": skip, "limit": PAGE}, size_bytes)
            if page == last and len(page) >= PAGE:
                raise CallError(f"{path}: the server gives the same page again, so its list cannot be read to the end")
            if not page or page == last:  # a short page need not be the last
                return
            for position, one in enumerate(page, start=skip + 1):
                one = one if isinstance(one, dict) else {}
                yield str(one.get("id", f"number {position}"))[:128], one
            skip, last = skip + len(page), page
        raise CallError(f"{path}: there are more than the limit of {MAX_LISTED}; name a program")

    def _page(self, path: str, query: Mapping[str, Any], size_bytes: int) -> tuple[list[Any], int]:
        while True:
            fresh = self._token is None or time.monotonic() >= self._renew_at
            if fresh:
                self._sign_in()
            tokens = [self._token] if self._token else []
            headers = {"Authorization": f"Bearer {self._token.get_secret_value()}"} if self._token else {}
            try:
                reply = self._service.fetch(path, query, headers=headers, secrets=[*tokens, *self._secrets])
                break
            except StatusError as error:
                if error.denied:  # the server may have withdrawn the token early
                    self._token = None
                if fresh or not error.denied:
                    raise
        if (size_bytes := size_bytes + len(reply.body)) > MAX_LIST_BYTES:
            raise CallError(f"{path}: the list is larger than the limit of {MAX_LIST_BYTES // 2**20} MiB")
        if not isinstance(page := reply.json(), list):
            raise CallError(f"{path}: the reply is not a list")
        return page, size_bytes

    def _sign_in(self) -> None:
        settings = self._settings
        if settings.client_secret is None:
            return
        url, self._secrets = settings.token_url or self._token_url(), [settings.client_secret.read()]
        form = {"grant_type": "client_credentials", "client_id": settings.client_id}
        form |= {"client_secret": self._secrets[0].get_secret_value()}
        form |= {"scope": settings.scope} if settings.scope else {}
        try:
            reply = Service(url, settings.deadline_seconds, settings.ca_file).fetch(url, form=form).json()
        except StatusError as error:  # its words may quote the secret, in any encoding
            raise StatusError(error.status, "no token was given", error.wait_seconds) from None
        token = reply.get("access_token") if isinstance(reply, dict) else None
        if not (isinstance(token, str) and 0 < len(token) <= _MAX_TOKEN_LENGTH and token.isprintable()):
            raise CallError("the token's address gave no usable access_token")
        seconds = reply.get("expires_in")
        seconds = min(seconds, 10**9) if isinstance(seconds, int | float) else math.inf
        self._token, self._renew_at = SecretStr(token), time.monotonic() + _TOKEN_LIFE_SHARE * seconds

    def _token_url(self) -> str:
        try:
            reply = self._service.get("/auth/server")
        except StatusError as error:
            if error.status in (404, 501):
                raise CallError("the server does not say where tokens come from; give token_url") from None
            raise
        url = reply.get("tokenURL") if isinstance(reply, dict) else None
        if not isinstance(url, str):
            raise CallError("/auth/server gives no tokenURL; give token_url")
        if _origin(url) != _origin(self._settings.url):
            raise CallError(
                f"the secret was not sent to {url[:200]!r}, which is not the server itself; "
                "if you trust that address, give it as token_url"
            )
        return url


def _origin(url: str) -> object:
    try:
        parts = urlsplit(url)
        return parts.scheme, parts.username, parts.hostname, parts.port or {"http": 80, "https": 443}.get(parts.scheme)
    except ValueError:
        return None
