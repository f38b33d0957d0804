"""Who may call a daemon, and how often. A caller is admitted before its body is read."""

import asyncio
import base64
import hmac
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Literal, get_args

from fastapi import Depends, HTTPException, Request, params
from fastapi.openapi.models import HTTPBearer
from fastapi.security.base import SecurityBase
from pydantic import SecretStr

from tidewatt_models.errors import InputError
from tidewatt_runtime.config import Secret, ServerConfig
from tidewatt_runtime.http.tls import expiry, server_context
from tidewatt_runtime.http.tokens import Token
from tidewatt_runtime.metrics import Reading, Spec

Reason = Literal["token", "certificate", "handshake", "rate", "size", "invalid", "slow", "connections"]
SPECS = {
    "http_refused_total": Spec(f"Requests and connections refused: {', '.join(get_args(Reason))}.", ("reason",)),
    "http_old_token_total": Spec("Calls admitted with a token that has been rotated out.", ("holder",)),
    "tls_expiry_timestamp_seconds": Spec("When the certificate that the daemon listens with ends."),
}
READER = "reader"
BURST_SECONDS = 5
_AT_ONCE = 4  # requests of one caller; more wait their turn, so that it cannot take every thread


class Caller:
    """The rate limit of one token's holder, as a token bucket."""

    def __init__(self, name: str, requests_per_second: float) -> None:
        self.name = name
        self.turns = asyncio.Semaphore(_AT_ONCE)
        self._rate = requests_per_second
        self._left = requests_per_second * BURST_SECONDS
        self._at = time.monotonic()

    def wait_seconds(self) -> float:
        """The time until the caller may make another request."""
        now = time.monotonic()
        self._left, self._at = min(self._left + (now - self._at) * self._rate, self._rate * BURST_SECONDS), now
        return max(1 - self._left, 0) / self._rate

    def spend(self, requests: float) -> None:
        self._left -= requests


class Gate:
    """A listener's tokens, certificate and limits. Only the server's event loop changes it."""

    def __init__(self, tokens: Mapping[str, Secret | SecretStr | None], config: ServerConfig | None = None) -> None:
        """`tokens` is by the name of the holder."""
        config = config or ServerConfig()
        self.limits = config.limits
        self.tls = config.tls
        self.context = server_context(config.tls) if config.tls else None
        self.expires_at = expiry(config.tls) if config.tls else None
        self.refused: Counter[Reason] = Counter()
        self.tokens = {name: Token(one, 60 * config.token_overlap_minutes) for name, one in tokens.items() if one}
        self._callers = {name: Caller(name, config.limits.requests_per_second) for name in (*self.tokens, READER)}
        self._old_calls: Counter[str] = Counter()
        self._require_distinct()

    def guard(self, scheme: str, holder: str) -> list[params.Depends]:
        """The dependencies of a route that only `holder` may call. `holder` may name a `{parameter}` of the path."""
        return _Guard(scheme, lambda request: self._admit(request, [holder.format(**request.path_params)])).applied()

    def readers(self, *others: str) -> list[params.Depends]:
        """The dependencies of a route that changes nothing. It is open to all if there is no reader's token."""
        return _Guard(READER, partial(self._admit, holders=[READER, *others], reading=True)).applied()

    def readings(self) -> Iterator[Reading]:
        for reason in get_args(Reason):
            yield "http_refused_total", (reason,), self.refused[reason]
        for holder, count in list(self._old_calls.items()):
            yield "http_old_token_total", (holder,), count
        yield "tls_expiry_timestamp_seconds", (), self.expires_at.timestamp() if self.expires_at else None

    def _admit(self, request: Request, holders: Iterable[str], reading: bool = False) -> Caller:
        connection = getattr(request.state, "connection", None)
        demanded = self.tls and self.tls.client_ca_file and (self.tls.readers_need_certificate or not reading)
        if demanded and not (connection and connection.certified):
            raise HTTPException(403, "this route needs a client certificate")
        # A browser repeats Basic credentials by itself, even for another site's form, so they can only read.
        name = self._holder(_offered(request, basic=reading), holders)
        if name is None and not (reading and READER not in self.tokens):
            page = reading and (request.scope["path"] == "/" or "text/html" in request.headers.get("Accept", ""))
            challenge = 'Basic realm="tidewatt", charset="UTF-8"' if page else "Bearer"
            raise HTTPException(401, "the bearer token is missing or wrong", {"WWW-Authenticate": challenge})
        caller = self._callers[name or READER]
        if connection:
            connection.holder = name
        if wait_seconds := math.ceil(caller.wait_seconds()):
            detail = f"more than {self.limits.requests_per_second:g} requests a second; wait {wait_seconds} s"
            raise HTTPException(429, detail, {"Retry-After": str(wait_seconds)})
        caller.spend(1)
        return caller

    def _holder(self, offered: bytes, holders: Iterable[str]) -> str | None:
        for name in holders:
            if token := self.tokens.get(name):
                token.refresh(partial(self._require_own, name))
                for older, value in enumerate(token.values()):
                    if hmac.compare_digest(offered, value.get_secret_value().encode()):
                        self._old_calls[name] += bool(older)
                        return name
        return None

    def _require_distinct(self) -> None:
        owners: dict[SecretStr, str] = {}
        for name, token in self.tokens.items():
            for value in token.values():
                if owners.setdefault(value, name) != name:
                    raise _shared(name, owners[value])

    def _require_own(self, name: str, values: list[SecretStr]) -> None:
        for other, token in self.tokens.items():
            if other != name and set(values) & set(token.values()):
                raise _shared(name, other)


class _Guard(SecurityBase):
    """A dependency that admits a caller. As a SecurityBase, it also puts its scheme in the OpenAPI description."""

    def __init__(self, scheme: str, admit: Callable[[Request], Caller]) -> None:
        self.model = HTTPBearer()
        self.scheme_name = scheme
        self._admit = admit

    def applied(self) -> list[params.Depends]:
        """This guard as a route's dependencies.

        The caller's turn ends before the reply is sent, or a few long downloads would keep out its scrapes.
        """
        return [Depends(self, scope="function")]

    async def __call__(self, request: Request) -> AsyncIterator[None]:
        caller = request.state.caller = self._admit(request)
        async with caller.turns:
            yield


def _shared(name: str, other: str) -> InputError:
    return InputError(f"the tokens of {other} and of {name} are the same, so one could speak for the other")


def _offered(request: Request, basic: bool) -> bytes:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return given.strip().encode("latin-1")
    try:
        return base64.b64decode(given).partition(b":")[2] if basic and scheme.lower() == "basic" else b""
    except ValueError:
        return b""
