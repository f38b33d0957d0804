"""A listener's connections: their number, their TLS, and the time that a request has to arrive.

uvicorn bounds none of these. Its own limit on connections would answer everybody with 503, `/healthz` included.
"""

import asyncio
import ssl
from collections import Counter
from collections.abc import Callable
from typing import Any, Literal

import h11
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from tidewatt_runtime.http.gate import Gate

IDLE_SECONDS = 75
_REFUSED = (401, 403, 404, 405, 429)
_PAUSE_SECONDS = 0.05  # after such a reply, before the same connection is heard again


class Listener:
    """Stands between uvicorn and an app. `gate` is asked each time, because a reload replaces it."""

    def __init__(self, app: ASGIApp, gate: Callable[[], Gate]) -> None:
        self.gate = gate
        self.connections: dict[Connection, None] = {}  # oldest first
        self._app = app

    def protocol(self, **uvicorn_arguments: Any) -> "Connection":
        return Connection(self, uvicorn_arguments)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await scope["state"]["connection"].serve(self._app, scope, receive, send)

    def make_room(self) -> None:
        """Close connections until a new one fits. The caller with the most loses its oldest.

        A caller is a token's holder, or an address that has shown no token.
        """
        gate = self.gate()
        while len(self.connections) >= gate.limits.connections + len(gate.tokens):
            held = Counter(connection.owner for connection in self.connections)
            max(self.connections, key=lambda one: (held[one.owner], one.holder is None)).drop()
            gate.refused["connections"] += 1


class Connection(asyncio.Protocol):
    """Hands the bytes on to uvicorn's protocol. It starts TLS itself, so that a handshake is bounded like the rest."""

    def __init__(self, listener: Listener, uvicorn_arguments: dict[str, Any]) -> None:
        self.holder: str | None = None  # of the token that it last showed
        self.certified = False
        self._listener = listener
        self._loop = asyncio.get_running_loop()
        uvicorn_arguments["app_state"] = {"connection": self}
        self._http = H11Protocol(**uvicorn_arguments)
        self._context = listener.gate().context
        self._handshake: asyncio.Task[None] | None = None
        self._early: bytearray | None = bytearray()  # what arrives before uvicorn has the connection
        self._requests = 0
        self._phase: Literal["arriving", "serving", "idle"] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._pause_until = 0.0

    @property
    def owner(self) -> tuple[str | None, str | None]:
        return (self.holder, None) if self.holder else (None, self._address)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._socket = transport
        self._address = (transport.get_extra_info("peername") or [None])[0]
        self._listener.make_room()
        self._listener.connections[self] = None
        self._enter("arriving")
        if self._context:
            self._handshake = self._loop.create_task(self._shake_hands(self._context))
        else:
            self._hand_over(transport)

    async def _shake_hands(self, context: ssl.SSLContext) -> None:
        try:
            secured = await self._loop.start_tls(self._socket, self, context, server_side=True)
        except OSError as error:
            self._listener.gate().refused["handshake"] += isinstance(error, ssl.SSLError)  # not a probe that hangs up
            secured = None
        if secured and self in self._listener.connections:
            self.certified = bool(secured.get_extra_info("peercert"))
            self._hand_over(secured)
        else:
            self.drop()

    def _hand_over(self, transport: asyncio.Transport) -> None:
        early, self._early = self._early, None
        self._http.connection_made(transport)
        if early:
            self.data_received(bytes(early))

    def data_received(self, data: bytes) -> None:
        if self._early is None:
            self._http.data_received(data)
            self._watch()
        else:
            self._early += data

    def connection_lost(self, exc: Exception | None) -> None:
        self._forget()
        if self._early is None:
            self._http.connection_lost(exc)

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._http.resume_writing()

    async def serve(self, app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
        async def watched(message: Message) -> None:
            if message["type"] == "http.response.start":
                if message["status"] in _REFUSED:
                    self._pause_until = self._loop.time() + _PAUSE_SECONDS
                if self._context is not self._listener.gate().context:  # it was verified by files since reloaded
                    message["headers"] = [*message["headers"], (b"connection", b"close")]
            try:
                async with asyncio.timeout(IDLE_SECONDS):  # it waits only for a peer that does not read
                    await send(message)
            except TimeoutError:
                self._expire()

        self._requests += 1
        self._watch()
        try:
            if (pause_seconds := self._pause_until - self._loop.time()) > 0:
                await asyncio.sleep(pause_seconds)
            await app(scope, receive, watched)
        finally:
            self._requests -= 1
            self._watch()

    def drop(self) -> None:
        self._forget()
        if self._handshake:
            self._handshake.cancel()
        self._socket.abort()

    def _forget(self) -> None:
        self._listener.connections.pop(self, None)
        if self._timer:
            self._timer.cancel()

    def _watch(self) -> None:
        parser = self._http.conn
        quiet = parser.their_state in (h11.IDLE, h11.MUST_CLOSE, h11.CLOSED) and not parser.trailing_data[0]
        self._enter("serving" if self._requests else "idle" if quiet else "arriving")

    def _enter(self, phase: Literal["arriving", "serving", "idle"]) -> None:
        """Start the timer of a new phase.

        Only a change of phase restarts it, so sending a byte now and then gains nothing.
        """
        if phase == self._phase or self not in self._listener.connections:
            return
        self._phase = phase
        if self._timer:
            self._timer.cancel()
        if phase == "arriving":
            self._timer = self._loop.call_later(self._listener.gate().limits.request_seconds, self._expire)
        elif phase == "idle":  # by then uvicorn has closed it, unless the peer never read its reply
            self._timer = self._loop.call_later(IDLE_SECONDS + 5, self.drop)

    def _expire(self) -> None:
        self._listener.gate().refused["slow"] += 1
        self.drop()
