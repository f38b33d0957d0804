"""Calls to an outside service: one deadline for all attempts, few retries, and respect for rate limits."""

import ssl
import time
from collections.abc import Iterable, Mapping
from contextlib import closing
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import SecretStr

from tidewatt_models.errors import InputError
from tidewatt_runtime.http.client import CallError, HttpClient, Reply
from tidewatt_runtime.http.tls import client_context, lenient

_PAUSES_SECONDS = (0.2, 0.8)  # before the second and the third attempt
_PASSING_STATUSES = {500, 502, 503, 504}
_LEAST_ATTEMPT_SECONDS = 0.2
_RATE_LIMIT_SECONDS = 300.0  # when a 429 does not say how long
_LONGEST_WAIT_SECONDS = 86_400.0
_EXCERPT_HEAD, _EXCERPT_TAIL = 200, 120


class StatusError(CallError):
    def __init__(self, status: int, excerpt: str, wait_seconds: float) -> None:
        hint = "; check the credentials and what they give access to" if status in (401, 403) else ""
        super().__init__(f"HTTP {status}{f': {excerpt}' if excerpt else ''}{hint}")
        self.status = status
        self.wait_seconds = wait_seconds  # before the service may be called again

    @property
    def denied(self) -> bool:
        return self.status in (401, 403)


class Service:
    """A client for one service. It holds no connection, so any thread may call it, and it needs no closing."""

    def __init__(self, url: str, deadline_seconds: float, ca_file: Path | None = None) -> None:
        self._url = url
        self._deadline_seconds = deadline_seconds
        self._tls = _own_tls(ca_file) if ca_file else _usual_tls()

    def get(self, path: str, params: Mapping[str, Any] | None = None, **options: Any) -> Any:
        """The reply's JSON, or None if it is empty. `options` are those of `fetch`."""
        reply = self.fetch(path, params, **options)
        return reply.json() if reply.body else None

    def fetch(
        self,
        path: str,
        params: Mapping[str, Any] | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        auth: tuple[str, str] | None = None,
        secrets: Iterable[SecretStr] = (),
        form: Mapping[str, Any] | None = None,
    ) -> Reply:
        """A successful reply. With a `form`, it is a POST. `secrets` are struck from whatever an error quotes."""
        encoded = {name.encode(): value.encode() for name, value in (headers or {}).items()}
        reply = self._reply(path, {"params": params, "headers": encoded, "auth": auth, "data": form})
        if not 200 <= reply.status < 300:
            text = reply.body.decode(errors="replace")
            for secret in secrets:
                text = text.replace(secret.get_secret_value(), "***")
            raise StatusError(reply.status, _excerpt(text), _wait_seconds(reply))
        return reply

    def _reply(self, path: str, options: dict[str, Any]) -> Reply:
        ends_at = time.monotonic() + self._deadline_seconds
        left_seconds = self._deadline_seconds

        def has_time_for(pause_seconds: float) -> bool:
            return ends_at - time.monotonic() >= pause_seconds + _LEAST_ATTEMPT_SECONDS

        for pause_seconds in _PAUSES_SECONDS:
            try:
                reply = self._attempt(path, options, left_seconds)
            except CallError:
                if not has_time_for(pause_seconds):
                    raise
            else:
                pause_seconds = max(pause_seconds, _wait_seconds(reply))
                if reply.status not in {429, *_PASSING_STATUSES} or not has_time_for(pause_seconds):
                    return reply
            time.sleep(pause_seconds)
            left_seconds = round(max(0.0, ends_at - time.monotonic()), 2)
        return self._attempt(path, options, left_seconds)

    def _attempt(self, path: str, options: dict[str, Any], deadline_seconds: float) -> Reply:
        with closing(HttpClient(self._url, deadline_seconds, verify=self._tls)) as client:
            return client.call("GET" if options["data"] is None else "POST", path, **options)


def _excerpt(text: str) -> str:
    """With its end, since VictoriaMetrics quotes the whole query before it gives the cause."""
    text = " ".join(text.split())
    return text if len(text) <= _EXCERPT_HEAD + _EXCERPT_TAIL else f"{text[:_EXCERPT_HEAD]} ... {text[-_EXCERPT_TAIL:]}"


def _wait_seconds(reply: Reply) -> float:
    asked = reply.headers.get("Retry-After", "").strip()
    try:
        seconds = (
            int(asked) if asked.isdecimal() else (parsedate_to_datetime(asked) - datetime.now(UTC)).total_seconds()
        )
    except (ValueError, TypeError):
        return _RATE_LIMIT_SECONDS if reply.status == 429 else 0.0
    return max(0.0, min(seconds, _LONGEST_WAIT_SECONDS))


@cache
def _usual_tls() -> ssl.SSLContext:
    return client_context(None)


def _own_tls(ca_file: Path) -> ssl.SSLContext:
    try:
        return lenient(ssl.create_default_context(cafile=ca_file))
    except OSError as error:
        raise InputError(f"{ca_file}: cannot be read as certificates: {error.strerror}") from None
