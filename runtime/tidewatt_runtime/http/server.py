"""Serving an app beside a daemon's own work."""

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from typing import Any, cast

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder
from starlette.exceptions import HTTPException

from tidewatt_models.errors import InputError
from tidewatt_runtime.http.address import host_and_port, is_loopback
from tidewatt_runtime.http.connections import IDLE_SECONDS, Listener
from tidewatt_runtime.http.gate import Gate, Reason
from tidewatt_runtime.http.openapi import describe_app
from tidewatt_runtime.http.refusal_page import HEADERS, refusal_page, wants_a_page
from tidewatt_runtime.reload import Front

logger = logging.getLogger(__name__)

_REASONS: dict[int, Reason] = {401: "token", 403: "certificate", 408: "slow", 413: "size", 422: "invalid", 429: "rate"}
_BACKLOG = 256  # asyncio accepts as many at once, before any can be turned away


def new_app(title: str, gate: Gate) -> FastAPI:
    """An app that has `/healthz`, and answers an InputError with 422 and its message. `gate` is its listener's."""
    # The interactive pages load scripts from outside, so they are left out.
    app = FastAPI(title=title, version=version("tidewatt"), openapi_url=None)
    app.state.gate = gate

    def refusal(request: Request, status: int, detail: str, headers: Any = None) -> Response:
        if status in _REASONS:
            gate.refused[_REASONS[status]] += 1
        detail = detail.encode(errors="replace").decode()
        if wants_a_page(request):
            return HTMLResponse(refusal_page(request, status, detail), status, HEADERS | dict(headers or {}))
        return JSONResponse({"detail": detail}, status, headers)

    @app.exception_handler(HTTPException)
    async def refuse(request: Request, error: HTTPException) -> Response:
        return refusal(request, error.status_code, error.detail, error.headers)

    @app.exception_handler(InputError)
    async def refuse_input(request: Request, error: InputError) -> Response:
        return refusal(request, 422, str(error))

    @app.exception_handler(RequestValidationError)
    async def refuse_parameters(request: Request, error: RequestValidationError) -> Response:
        causes = (f"{fault['loc'][-1]}: {fault['msg'].removeprefix('Value error, ')}" for fault in error.errors())
        return refusal(request, 422, "\n".join(causes))

    @app.get("/healthz")
    async def healthz() -> dict[str, str]:
        """Succeeds while the process is alive."""
        return {"status": "ok"}

    @cache
    def description() -> bytes:
        return bytes(JSONResponse(describe_app(app)).body)

    @app.get("/openapi.json", include_in_schema=False)
    def openapi() -> Response:
        return Response(description(), media_type="application/json")

    return app


def metrics_response(registry: CollectorRegistry, request: Request) -> Response:
    encode, content_type = choose_encoder(request.headers.get("Accept", ""))
    return Response(encode(registry), headers={"Content-Type": content_type})


def listening_warnings(address: str, gate: Gate) -> list[str]:
    if gate.expires_at and gate.expires_at <= datetime.now(UTC):
        return [f"the certificate ended on {gate.expires_at:%Y-%m-%d}; renew it and send SIGHUP"]
    if gate.tls is None and not is_loopback(host_and_port(address)[0]):
        return [f"tokens cross the network in plain text to {address}; add [tls], unless a proxy or tunnel encrypts"]
    return []


def listen(address: str) -> socket.socket:
    host, port = host_and_port(address)
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(f"cannot listen on {address}: {error.strerror}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each reply waits 40 ms for an ACK
    return listener


@contextmanager
def serving(app: FastAPI, address: str) -> Iterator[int]:
    """Serve `app` from a thread, and yield the port. `app` comes from `new_app`, or is a Front for such an app."""

    def gate() -> Gate:
        return cast(Gate, (app.current if isinstance(app, Front) else app).state.gate)

    for warning in listening_warnings(address, gate()):
        logger.warning(warning)
    connections = Listener(app, gate)
    with listen(address) as listener:
        config = uvicorn.Config(
            connections,
            http=cast(Any, connections.protocol),
            loop="asyncio",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            backlog=_BACKLOG,
            timeout_graceful_shutdown=2,
            timeout_keep_alive=IDLE_SECONDS,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
        thread.start()
        try:
            yield listener.getsockname()[1]
        finally:
            server.should_exit = True
            thread.join(4)
