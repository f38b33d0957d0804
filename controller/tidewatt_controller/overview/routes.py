"""The overview's routes."""

from typing import Literal

from fastapi import APIRouter, HTTPException
from fastapi.responses import HTMLResponse

from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.history.events import Events
from tidewatt_controller.overview.first_format import in_first_format
from tidewatt_controller.overview.happened import events_of
from tidewatt_controller.overview.modes import planned_problem
from tidewatt_controller.overview.page import HEADERS
from tidewatt_controller.overview.pages import Pages
from tidewatt_controller.overview.records import Overview, PlannedProblem
from tidewatt_controller.overview.verdict import survey
from tidewatt_models.base import Name
from tidewatt_models.errors import InputError
from tidewatt_runtime.http.openapi import faults


def overview_routes(coordinator: Coordinator) -> APIRouter:
    router, pages = APIRouter(), Pages(coordinator)

    def require_known(site: str | None, service: str | None) -> None:
        if site is not None and site not in coordinator.sites():
            raise HTTPException(404, f"there is no site {site!r}")
        if service is not None and not (
            coordinator.planning.services and service in coordinator.planning.services_by_name
        ):
            raise HTTPException(404, f"there is no service {service!r}")
        if site and service:
            raise InputError("give a site or a service, not both")

    @router.get("/", response_class=HTMLResponse, responses=faults(404))
    def page(
        site: Name | None = None, service: Name | None = None, view: Literal["history", "why"] | None = None
    ) -> HTMLResponse:
        """The status page, of all sites, of one site or of one service."""
        require_known(site, service)
        if view == "why" and site is None:
            raise InputError("the reasons are given for one site at a time")
        if view == "why" and site:
            return HTMLResponse(pages.why(site), headers=HEADERS)
        return HTMLResponse(pages.history(site, service) if view else pages.status(site, service), headers=HEADERS)

    @router.get("/v1/overview", responses=faults(404))
    def overview(site: Name | None = None, service: Name | None = None) -> Overview:
        """The status page's verdict and figures, of all sites, of one site or of one service."""
        require_known(site, service)
        return survey(coordinator, site, service)[0]

    @router.get("/v1/history", responses=faults(404))
    def history(site: Name | None = None, service: Name | None = None) -> Events:
        """What happened and why, newest first."""
        require_known(site, service)
        return Events(events=events_of(coordinator, site, service))

    @router.get("/v1/problem", responses=faults(404))
    def problem(as_planned: bool = False) -> PlannedProblem:
        """The newest plan, with the problem that it answers. Unless `as_planned`, both are in version 0.1's terms."""
        if (planned := planned_problem(coordinator)) is None:
            raise HTTPException(404, "there is no plan with a stored problem yet")
        return planned if as_planned else in_first_format(planned)

    return router
