"""The routes for grid limits."""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query

from tidewatt_controller.api.access import Access
from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.store.settlements import key_of
from tidewatt_models.base import Name, Time
from tidewatt_models.errors import InputError
from tidewatt_models.formats.curtailment import Curtailed, Curtailment, CurtailmentRequest, curtailment_warnings
from tidewatt_models.formats.settlements import MAX_LISTED, SettledEvent, SettledEvents
from tidewatt_models.quoting import QuoteInputs
from tidewatt_runtime.http.body import Body
from tidewatt_runtime.http.openapi import faults, takes

_NO_QUOTE: dict[int | str, dict[str, Any]] = {409: faults(404)["404"] | {"description": "The site is not planned now."}}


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

    @router.get("/v1/settlements", dependencies=access.readers)
    def settlements(
        site: Name | None = None,
        start: Time | None = None,
        end: Time | None = None,
        limit: Annotated[int, Query(ge=1, le=MAX_LISTED)] = MAX_LISTED,
    ) -> SettledEvents:
        """The grid events that touch the period, oldest first, including future ones. `limit` keeps the newest."""
        sites, stored = coordinator.sites(), coordinator.store.settlements(site, start, end, limit + 1)
        if site and not stored and site not in sites:
            raise InputError(f"there is no site {site!r}")
        events = {(name, key_of(event)): event for name, event in stored if event}
        for name, state in sites.items():
            for event in state.report.grid.events if state.report and state.report.grid else ():
                if site in (None, name) and not (start and event.end <= start) and not (end and end <= event.start):
                    events.setdefault((name, key_of(event)), event)
        now = coordinator.clock.now()
        listed = [SettledEvent.of(name, event, now) for (name, _), event in events.items()]
        listed.sort(key=lambda one: (one.event.start, one.site, key_of(one.event)))
        truncated, damaged = max(len(listed), len(stored)) > limit, sum(event is None for _, event in stored)
        return SettledEvents(events=listed[-limit:], truncated=truncated, damaged=damaged)

    @router.get("/v1/flex", dependencies=access.readers, responses=_NO_QUOTE)
    def flex(site: Name) -> QuoteInputs:
        """The present problem and newest plan, from which `tidewatt flex` quotes. 409 if the site is not planned."""
        return _quote_inputs(coordinator, site)

    return router


def _quote_inputs(coordinator: Coordinator, name: str) -> QuoteInputs:
    sites, plan, now = coordinator.sites(), coordinator.plan, coordinator.clock.now()
    if name not in sites:
        raise InputError(f"there is no site {name!r}")
    if plan is None or plan.expires_at <= now:
        raise HTTPException(409, "there is no plan in force")
    problem, report = coordinator.present_problem(), sites[name].report
    if not (problem and report and all(name in [site.name for site in one.sites] for one in (problem, plan))):
        raise HTTPException(409, f"site {name!r} is not being planned")
    pauses = [one for one in coordinator.overrides.open() if one.kind == "pause" and one.holds(name, now, now)]
    doubts = {
        "This is an estimate for the levers in shadow. None is in control, so no limit would be kept.": plan.shadow,
        f"The agent of {name} is too old to keep a limit.": report.grid is None,
        f"{name} is paused, so it would keep no limit.": report.paused or pauses,
        f"{name} has no reading of its draw, so this rests on the power model.": report.grid
        and report.grid.grid_kw is None,
    }
    steps = (sites[site.name].last_step for site in problem.sites)
    currencies = {step.billing.currency if step and step.billing else None for step in steps}
    warnings = [doubt for doubt, holds in doubts.items() if holds]
    if len(currencies - {None}) > 1:
        warnings.append("The sites' tariffs are in different currencies, which the cost in money adds up as if one.")
    return QuoteInputs(
        time=now,
        problem=problem,
        plan=plan,
        flexibility=report.grid.flexibility if report.grid else None,
        currency=currencies.pop() if len(currencies) == 1 else None,
        warnings=warnings,
    )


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
