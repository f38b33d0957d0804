"""The routes for grid limits."""

from fastapi import APIRouter

from tidewatt_controller.api.access import Access
from tidewatt_controller.coordinator import Coordinator
from tidewatt_models.errors import InputError
from tidewatt_models.formats.curtailment import Curtailed, Curtailment, CurtailmentRequest, curtailment_warnings
from tidewatt_runtime.http.body import Body
from tidewatt_runtime.http.openapi import takes


def grid_routes(coordinator: Coordinator, access: Access) -> APIRouter:
    router = APIRouter()

    @router.post(
        "/v1/curtailments", dependencies=access.operator, status_code=201, openapi_extra=takes(CurtailmentRequest)
    )
    def curtail(body: Body) -> Curtailed:
        """Limit a site's draw from the grid. It is listed and lifted with the overrides."""
        request, sites = CurtailmentRequest.parse(body, "the curtailment"), coordinator.sites()
        if (site := sites.get(request.site)) and site.report and site.report.grid is None:
            raise InputError(f"the agent of site {request.site!r} is too old to keep a limit; upgrade it")
        made = coordinator.overrides.curtail(request, sites)
        return Curtailed(curtailment=made, warnings=_warnings(coordinator, made))

    return router


def _warnings(coordinator: Coordinator, made: Curtailment) -> list[str]:
    site, warnings = coordinator.sites()[made.site], []
    if not site.speaks(coordinator.clock.monotonic(), coordinator.planning.schedule.silent_after_seconds):
        warnings.append(
            f"{made.site} is silent, and learns of the limit only when it is back. At the site, use --config."
        )
    if (report := site.report) and report.grid:
        pauses = [one for one in coordinator.overrides.open() if one.kind == "pause"]
        warnings += curtailment_warnings(
            made,
            has_levers=report.levers is None or bool(report.levers),
            metered=report.grid.grid_kw is not None,
            paused=report.paused or any(one.holds(made.site, made.start, made.end) for one in pauses),
            firm_floor_kw=report.grid.firm_floor_kw,
        )
    return warnings
