"""The routes of a standby or of a coordinator without its database, and those that say which one leads."""

from collections.abc import Callable, Iterator

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from prometheus_client import CollectorRegistry
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tidewatt_controller.api.access import Access
from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.leadership import Leadership
from tidewatt_controller.overview.page import HEADERS, render
from tidewatt_controller.overview.records import Overview
from tidewatt_controller.overview.status import Status, status_without_state
from tidewatt_controller.overview.verdict import without_state
from tidewatt_controller.store.errors import StoreError
from tidewatt_runtime.clock import Clock
from tidewatt_runtime.http.openapi import faults
from tidewatt_runtime.http.server import metrics_response, new_app
from tidewatt_runtime.metrics import Reading, Spec, StateCollector

SPECS = {
    "leader": Spec("1 on the leader, and always on SQLite. 0 on a standby."),
    "store_up": Spec("0 while the database is away, full or damaged. /v1/status says why."),
    "epoch": Spec("The leader's epoch. It rises with each start, reload, takeover and restore."),
    "reload_failed": Spec("1 if the last reload was refused."),
}
_RETRY = {"Retry-After": "2"}


def leadership_collector(
    leadership: Leadership, reload_failed: Callable[[], bool], coordinator: Coordinator | None = None
) -> StateCollector:
    def read() -> Iterator[Reading]:
        yield "leader", (), leadership.leads()
        yield "store_up", (), not leadership.health.faults()
        yield "epoch", (), coordinator.epoch if coordinator else None
        yield "reload_failed", (), reload_failed()

    return StateCollector("tidewatt_", SPECS, read)


def build_standby_api(leadership: Leadership, collector: StateCollector, access: Access, clock: Clock) -> FastAPI:
    app = new_app("tidewatt coordinator", access.gate)
    registry = CollectorRegistry()
    registry.register(collector)
    _add_leaderz(app, leadership)

    def unavailable() -> HTTPException:
        # The cause may name a host or a path, so it is for readers only.
        faulty = "this coordinator cannot use its database; /v1/status says why"
        return HTTPException(503, faulty if leadership.health.faults() else "this coordinator is a standby", _RETRY)

    @app.get("/metrics", dependencies=access.readers)
    def scrape(request: Request) -> Response:
        return metrics_response(registry, request)

    def causes() -> list[str]:
        if found := leadership.health.faults():
            return found
        raise unavailable()  # so that a client asks the leader

    @app.get("/v1/status", dependencies=access.readers)
    def status() -> Status:
        return status_without_state(clock.now(), leadership.leads(), causes())

    @app.get("/v1/overview", dependencies=access.readers)
    def overview() -> Overview:
        return without_state(clock.now(), causes())

    @app.get("/", dependencies=access.readers)
    def page() -> HTMLResponse:
        return HTMLResponse(render(overview()), headers=HEADERS)

    @app.api_route("/{_:path}", methods=["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"], include_in_schema=False)
    async def anything_else() -> None:
        raise unavailable()

    return app


def for_one_term(app: FastAPI, leadership: Leadership, held: Callable[[], bool], standby: FastAPI) -> FastAPI:
    """Make `app` answer only while the lease is `held`, and with 503 when the store fails."""
    _add_leaderz(app, leadership)
    app.add_middleware(_WhileHeld, held=held, standby=standby)

    @app.exception_handler(StoreError)
    async def try_later(_: Request, error: StoreError) -> Response:
        return JSONResponse({"detail": str(error)}, 503, _RETRY)

    return app


def _add_leaderz(app: FastAPI, leadership: Leadership) -> None:
    @app.get("/leaderz", responses=faults(503))
    async def leaderz() -> dict[str, str]:
        """200 on the leader, and 503 on a standby."""
        if not leadership.leads():
            raise HTTPException(503, "this coordinator is a standby", _RETRY)
        return {"status": "ok"}


class _WhileHeld:
    """Middleware that passes requests to the standby's routes once the lease is lost.

    It checks again as the answer leaves, since the process may have been frozen in between.
    """

    def __init__(self, app: ASGIApp, held: Callable[[], bool], standby: ASGIApp) -> None:
        self._app = app
        self._held = held
        self._standby = standby

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = dict(scope)  # before routing adds to it
        stale = not self._held()

        async def send_unless_stale(message: Message) -> None:
            nonlocal stale
            stale = stale or (message["type"] == "http.response.start" and not self._held())
            if not stale:
                await send(message)

        if not stale:
            await self._app(scope, receive, send_unless_stale)
        if stale:
            await self._standby(request, receive, send)
