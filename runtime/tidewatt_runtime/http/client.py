"""A blocking HTTP client whose deadline covers the whole call."""

import asyncio
import threading
from dataclasses import dataclass
from typing import IO, Any

import httpx
from pydantic import SecretStr

from tidewatt_runtime.files.documents import parse_json
from tidewatt_runtime.http.proxies import proxy_for

MAX_REPLY_BYTES = 64 * 2**20


class CallError(Exception):
    """A call got no usable answer. The message holds no secret."""


@dataclass(frozen=True)
class Reply:
    status: int
    headers: httpx.Headers
    body: bytes

    def json(self) -> Any:
        return parse_json(self.body, "the reply")

    def refusal(self) -> str:
        return f"HTTP {self.status}: {self.body[:400].decode(errors='replace')}"

    def content(self) -> Any:
        """The JSON of a successful reply from one of our own daemons, or None if it is empty."""
        if not 200 <= self.status < 300:
            raise CallError(self.refusal())
        return self.json() if self.body else None


def bearer(token: SecretStr) -> dict[bytes, bytes]:
    return {b"Authorization": f"Bearer {token.get_secret_value()}".encode()}


class HttpClient:
    """A client that cancels a call at its deadline.

    httpx times each read alone, so a peer that sends a byte a second would never time out.
    """

    def __init__(self, url: str, deadline_seconds: float, token: SecretStr | None = None, **options: Any) -> None:
        self._deadline_seconds = deadline_seconds
        self._loop = asyncio.new_event_loop()
        self._lock = threading.Lock()
        self._client = httpx.AsyncClient(
            base_url=url,
            headers=bearer(token) if token else None,
            timeout=None,
            trust_env=False,
            proxy=proxy_for(url),
            **options,
        )

    def call(self, method: str, path: str, **options: Any) -> Reply:
        """Any reply, whatever its status. `options` are those of `httpx.Client.request`.

        With a file `into`, a successful reply of any size replaces its content, and the deadline is for each part.
        """
        with self._lock:
            into = options.pop("into", None)
            work = self._call(method, path, options) if into is None else self._download(method, path, options, into)
            task = self._loop.create_task(work)
            try:
                return self._loop.run_until_complete(task)
            except TimeoutError:
                raise CallError(f"no answer within {self._deadline_seconds:g} s") from None
            except httpx.ConnectError as error:
                raise CallError(f"cannot connect ({error})") from None
            except httpx.HTTPError as error:
                # Its text may quote a header.
                raise CallError(f"the connection failed ({type(error).__name__})") from None
            finally:
                task.cancel()  # it is still there if the process was interrupted

    def fetch(self, method: str, path: str, **options: Any) -> Any:
        return self.call(method, path, **options).content()

    async def _call(self, method: str, path: str, options: dict[str, Any]) -> Reply:
        async with asyncio.timeout(self._deadline_seconds), self._client.stream(method, path, **options) as response:
            body = bytearray()
            async for chunk in response.aiter_bytes():
                body += chunk
                if len(body) > MAX_REPLY_BYTES:
                    raise CallError(f"the reply is larger than {MAX_REPLY_BYTES // 2**20} MiB")
            return Reply(response.status_code, response.headers, bytes(body))

    async def _download(self, method: str, path: str, options: dict[str, Any], into: IO[bytes]) -> Reply:
        seconds = self._deadline_seconds
        async with asyncio.timeout(seconds) as deadline, self._client.stream(method, path, **options) as response:
            if not response.is_success:
                return Reply(response.status_code, response.headers, await anext(response.aiter_bytes(2**16), b""))
            into.seek(0)  # another address may have sent a part
            into.truncate()
            async for chunk in response.aiter_bytes():
                into.write(chunk)
                deadline.reschedule(self._loop.time() + seconds)
            return Reply(response.status_code, response.headers, b"")

    def close(self) -> None:
        with self._lock:
            self._loop.run_until_complete(self._client.aclose())
            self._loop.run_until_complete(self._loop.shutdown_asyncgens())
            self._loop.close()
