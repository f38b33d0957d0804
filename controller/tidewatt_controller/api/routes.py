"""The coordinator's routes."""

from datetime import timedelta
from operator import not_
from typing import Annotated, Any

from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import Field

from tidewatt_controller.api.access import Access
from tidewatt_controller.api.catch_up import catch_up_queue
from tidewatt_controller.api.corrections import correction_routes
from tidewatt_controller.api.grid import grid_routes
from tidewatt_controller.api.ledger import ledger_routes
from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.metrics.collector import Metrics
from tidewatt_controller.overview.routes import overview_routes
from tidewatt_controller.overview.status import Status, whole_status
from tidewatt_controller.planning.admission import StepRefusedError
from tidewatt_controller.store import Published
from tidewatt_models.base import Name, Record
from tidewatt_models.errors import InputError
from tidewatt_models.formats.curtailment import Curtailment
from tidewatt_models.formats.features import FEATURES, FeatureRefusal
from tidewatt_models.formats.heartbeat import Heartbeat, HeartbeatReply, Override, OverrideRequest
from tidewatt_models.formats.late_intensities import LateIntensities, LateIntensitiesReply
from tidewatt_models.formats.messages import Assignment, Report
from tidewatt_models.formats.ranges import out_of_range
from tidewatt_runtime.http.body import Body
from tidewatt_runtime.http.gate import SPECS
from tidewatt_runtime.http.openapi import METRICS_REPLY, faults, takes
from tidewatt_runtime.http.server import metrics_response, new_app
from tidewatt_runtime.metrics import StateCollector

_LACKS_FEATURES: dict[int | str, dict[str, Any]] = {
    409: {"description": "The coordinator lacks a feature that the report needs.", "model": FeatureRefusal}
}


class OverrideList(Record):
    overrides: list[Override]
    curtailments: list[Curtailment] = Field(default_factory=list, exclude_if=not_)


class Lifting(Record):
    by: Name


def build_api(coordinator: Coordinator, metrics: Metrics, access: Access) -> FastAPI:
    app = new_app("tidewatt coordinator", access.gate)
    metrics.registry.register(StateCollector("tidewatt_", SPECS, access.gate.readings))
    reader, own_site = access.readers, access.own_site
    reporter = [*own_site, catch_up_queue()]

    @app.get("/readyz", responses=faults(503))
    async def readyz() -> dict[str, str]:
        """200 while there is a plan that has not expired, and otherwise 503."""
        if coordinator.plan is None or coordinator.plan.expires_at <= coordinator.clock.now():
            raise HTTPException(503, "there is no plan in force")
        return {"status": "ok"}

    @app.get("/metrics", dependencies=reader, response_class=Response, responses=METRICS_REPLY)
    def scrape(request: Request) -> Response:
        """The coordinator's metrics, for Prometheus."""
        return metrics_response(metrics.registry, request)

    @app.get("/v1/status", dependencies=reader)
    def status() -> Status:
        """The last cycle in a sentence, why the coordinator or a site is degraded, and the state of each service."""
        return whole_status(coordinator)

    @app.get("/v1/plan", dependencies=reader, responses=faults(404))
    def plan() -> Published:
        """The newest plan, with a rising `id`, and `epoch`, `issued_at`, `expires_at`, `carbon_signal` and `shadow`.

        In the minutes before a step, the plan already starts with that step. Before the first plan, the reply is 404.
        """
        if coordinator.plan is None:
            raise HTTPException(404, "there is no plan yet")
        return coordinator.plan

    @app.post("/v1/sites/{site}/report", dependencies=reporter, openapi_extra=takes(Report, tolerant=True))
    def report(site: str, body: Body) -> dict[str, str]:
        """Take a site's state, forecasts and finished steps. Success means that they are stored."""
        try:
            coordinator.receive(site, Report.parse(body, f"report of site {site!r}", tolerant=True))
        except StepRefusedError:
            raise
        except InputError as error:
            coordinator.refuse(site, str(error))
            raise
        return {"status": "ok"}

    @app.post(
        "/v2/sites/{site}/report",
        dependencies=reporter,
        response_model=dict[str, str],
        responses=_LACKS_FEATURES,
        openapi_extra=takes(Report, tolerant=True),
    )
    def report_with_features(
        site: str, body: Body, needs: Annotated[list[Name], Query(default_factory=list, max_length=100)]
    ) -> dict[str, str] | Response:
        """A site's report that `needs` newer features. If any is lacking, 409 lists them and nothing is stored."""
        if lacking := [name for name in needs if name not in FEATURES]:
            refusal = FeatureRefusal(detail=f"this coordinator lacks {', '.join(lacking)}", lacking=lacking)
            return JSONResponse(refusal.model_dump(), 409)
        return report(site, body)

    @app.post(
        "/v1/sites/{site}/intensities", dependencies=reporter, openapi_extra=takes(LateIntensities, tolerant=True)
    )
    def intensities(site: str, body: Body) -> LateIntensitiesReply:
        """Carbon intensities for the site's rows that were booked without one. No other row changes.

        If the reply is not `stored`, send them again.
        """
        late = LateIntensities.parse(body, f"intensities of site {site!r}", tolerant=True)
        if refusal := out_of_range(late):
            raise InputError(f"intensities of site {site!r}: {refusal}")
        return LateIntensitiesReply(stored=coordinator.store.book_intensities(site, late))

    @app.get("/v1/sites/{site}/plan", dependencies=own_site)
    async def share(site: str) -> Assignment | None:
        """The site's share of the newest plan that it was part of, or null."""
        return coordinator.assignment(site)

    @app.post("/v1/sites/{site}/standing", dependencies=own_site, openapi_extra=takes(Heartbeat, tolerant=True))
    def standing(site: str, body: Body) -> HeartbeatReply:
        """A site's heartbeat, with its claims and grants. The reply holds the other sites', and the overrides."""
        try:
            return coordinator.exchange(site, Heartbeat.parse(body, f"heartbeat of site {site!r}", tolerant=True))
        except InputError as error:
            coordinator.refuse_heartbeat(site, str(error))
            raise

    @app.get("/v1/overrides", dependencies=reader)
    def overrides(ended: bool = False) -> OverrideList:
        """The overrides and curtailments that hold now or will, oldest first. With `ended`, also the past ones."""
        made = coordinator.overrides
        return OverrideList(overrides=made.all() if ended else made.open(), curtailments=made.curtailments(ended=ended))

    app.include_router(ledger_routes(coordinator), dependencies=reader)
    app.include_router(correction_routes(coordinator, access))
    app.include_router(grid_routes(coordinator, access))
    app.include_router(overview_routes(coordinator), dependencies=reader)
    _add_operator_routes(app, coordinator, access)
    return app


def _add_operator_routes(app: FastAPI, coordinator: Coordinator, access: Access) -> None:
    operator = access.operator

    @app.post("/v1/overrides", dependencies=operator, status_code=201, openapi_extra=takes(OverrideRequest))
    def override(body: Body, hours: Annotated[float | None, Query(ge=0.001, le=24 * 366)] = None) -> Override:
        """Pause a site or all, pin a cluster, or drain a site. Success means that it is stored.

        `hours` takes the place of `end`. It counts from `start`, or else from now by the coordinator's clock.
        """
        request = OverrideRequest.parse(body, "the override")
        if hours is not None:
            request = request.replace(end=(request.start or coordinator.clock.now()) + timedelta(hours=hours))
        return coordinator.overrides.add(request, coordinator.sites())

    @app.post(
        "/v1/overrides/{override_id}/lift", dependencies=operator, responses=faults(404), openapi_extra=takes(Lifting)
    )
    def lift(override_id: int, body: Body) -> Curtailment | Override:
        """End an override or a curtailment. It stays on record, with who lifted it."""
        if lifted := coordinator.overrides.lift(override_id, Lifting.parse(body, "the body").by):
            return lifted
        raise HTTPException(404, f"there is no override {override_id}")
