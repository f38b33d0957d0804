"""Each service over all sites: where it is planned to go, its limits, its carbon and its guards."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.overview.records import ServiceFlow, ServiceOverview
from tidewatt_controller.overview.schedule import LEAST_RPS, Outlook, outlook_of, reports_of
from tidewatt_controller.overview.units import Units
from tidewatt_controller.store.errors import StoreError
from tidewatt_models.formats.messages import ServiceReport
from tidewatt_models.formats.problem import Service
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.guard_wording import guard_state
from tidewatt_models.ledger.services import ServiceSummary, ShareSums
from tidewatt_models.wording import added_latency, counted, listed, mass, number, one_of, some_sites

_MOST_NAMED = 3


def service_totals(coordinator: Coordinator) -> ServiceSummary | None:
    """The ledger's totals by service, or None while the ledger cannot be read."""
    with suppress(StoreError):
        return coordinator.store.ledger.service_totals()
    return None


def services_now(coordinator: Coordinator) -> list[ServiceOverview]:
    if not coordinator.planning.services:
        return []
    return services_of(coordinator, outlook_of(coordinator, coordinator.clock.now()), service_totals(coordinator))


def services_of(
    coordinator: Coordinator, outlook: Outlook | None, totals: ServiceSummary | None
) -> list[ServiceOverview]:
    """An overview of each configured service, and of the default one if a site runs it beside them."""
    reports, configured = reports_of(coordinator), coordinator.planning.services
    at_sites: defaultdict[str, dict[str, ServiceReport]] = defaultdict(dict)
    for site, report in reports.items():
        for name, own in (report.services or {DEFAULT: ServiceReport(guard=report.guard)}).items():
            if report.services or report.outlook:
                at_sites[name][site] = own
    units, known = Units(coordinator.sites()), coordinator.planning.services_by_name
    names = dict.fromkeys([*(one.name for one in configured), *([DEFAULT] if configured and at_sites[DEFAULT] else [])])
    return [_service(known[name], at_sites[name], units, outlook, totals) for name in names]


def other_carbon(totals: ServiceSummary | None) -> list[str]:
    """Sentences on the carbon that belongs to no service, so that the figures add up to the sites'."""
    notes = []
    for signal in totals.signals if totals else ():
        kg: defaultdict[str, float] = defaultdict(float)
        for one in signal.total:
            kg[one.kind] += one.operating_kg or 0.0
        uses = {
            "batch": "for batch",
            "idle": "for idle pools",
            "unattributed": "that missing readings leave unattributed",
        }
        if parts := [f"{mass(kg[kind])} {use}" for kind, use in uses.items() if kg[kind]]:
            notes.append(f"Other operating carbon on the {signal.carbon_signal} signal: {listed(parts)}.")
    return notes


def _service(
    service: Service,
    sites: dict[str, ServiceReport],
    units: Units,
    outlook: Outlook | None,
    totals: ServiceSummary | None,
) -> ServiceOverview:
    unit = units.of_service(next(iter(sites), ""), service.name)
    arrivals_rps = outlook.arrivals_rps(service.name) if outlook else None
    flows = [
        ServiceFlow(source=flow.source, to=flow.to, rps=flow.rps[0], latency_ms=flow.latency_ms)
        for flow in (outlook.flows if outlook else ())
        if (flow.service or DEFAULT) == service.name and flow.rps[0] > LEAST_RPS
    ]
    timed = [flow.rps * flow.latency_ms for flow in flows if flow.latency_ms is not None]
    planned_ms = sum(timed) / arrivals_rps if arrivals_rps and len(timed) == len(flows) else None
    carbon = {
        signal.carbon_signal: own
        for signal in (totals.signals if totals else ())
        if (own := [one for one in signal.total if one.service == service.name])
    }
    latencies = [
        f"{added_latency(one.added_latency_ms, one.least_added_latency_ms)} so far"
        for own in carbon.values()
        for one in own
        if one.arrived_requests != 0
    ]
    latencies += [f"{added_latency(planned_ms, None)} as planned now"] if arrivals_rps else []
    return ServiceOverview(
        name=service.name,
        pool=service.pool,
        work_unit=unit,
        max_latency_ms=service.max_latency_ms,
        allowed_sites=service.allowed_sites,
        sites=sites,
        arrivals_rps=arrivals_rps,
        flows=flows,
        planned_added_latency_ms=planned_ms,
        carbon=None if totals is None else carbon,
        facts={
            "Plan": _plan(arrivals_rps, flows, unit, bool(outlook and outlook.plan.shadow)),
            "Limits": _all_limits(service, sites),
            "Carbon": "the ledger cannot be read just now" if totals is None else _carbon(carbon),
            "Added latency": "; ".join(latencies) or "not known",
            "Guard": _guards(sites),
        },
    )


def _plan(arrivals_rps: float | None, flows: Sequence[ServiceFlow], unit: str, shadow: bool) -> str:
    if arrivals_rps is None:
        return "not planned"
    moves = [
        f"{number(flow.rps)} from {flow.source} to {flow.to} "
        f"({'latency not known' if flow.latency_ms is None else f'{number(flow.latency_ms)} ms'})"
        for flow in flows[:_MOST_NAMED]
    ]
    if rest := flows[_MOST_NAMED:]:
        moves.append(f"{number(sum(flow.rps for flow in rest))} over {counted(len(rest), 'other link')}")
    return (
        f"of {number(arrivals_rps)} {unit}, it {'would move' if shadow else 'plans to move'} {listed(moves) or 'none'}"
    )


def _limits(limits: Service | ServiceReport) -> str:
    if limits.allowed_sites == []:
        return "stays where it arrives"
    said = [] if limits.max_latency_ms is None else [f"at most {number(limits.max_latency_ms)} ms away"]
    return " and ".join(said + ([f"only to {some_sites(limits.allowed_sites)}"] if limits.allowed_sites else []))


def _all_limits(service: Service, sites: Mapping[str, ServiceReport]) -> str:
    """A service's limits in words. A site's own limits are named only where they narrow the coordinator's."""
    narrower = {
        site: _limits(own)
        for site, own in sites.items()
        if service.allowed_sites != [] and service.narrowed(own.max_latency_ms, own.allowed_sites) != service
    }
    said = [_limits(service), *(f"from {where}, {what}" for what, where in _grouped(narrower))]
    return "; ".join(filter(None, said)) or "none"


def _carbon(carbon: Mapping[str, list[ShareSums]]) -> str:
    def said(signal: str, one: ShareSums) -> str:
        operating, embodied = ("unknown" if kg is None else mass(kg) for kg in (one.operating_kg, one.embodied_kg))
        g_each = one.operating_g_per_request
        each = "" if g_each is None else f", which is {number(g_each)} g per {one_of(one.work_unit)},"
        lacking = f" (left out: {counted(one.unmeasured_steps, 'site-step')})" if one.unmeasured_steps else ""
        return f"{operating} operating on the {signal} signal{lacking}{each} and {embodied} embodied"

    return "; ".join(said(signal, one) for signal, own in carbon.items() for one in own) or "none booked yet"


def _guards(sites: Mapping[str, ServiceReport]) -> str:
    tripped_first = sorted(sites.items(), key=lambda pair: not (pair[1].guard and pair[1].guard.tripped))
    states = {site: guard_state(own.guard) if own.guard else "not known" for site, own in tripped_first}
    return "; ".join(f"{state} at {where}" for state, where in _grouped(states)) or "no site runs it"


def _grouped(by_site: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Each text with the sites that it is true of."""
    sites: defaultdict[str, list[str]] = defaultdict(list)
    for site, text in by_site.items():
        sites[text].append(site)
    groups = list(sites.items())
    yield from ((text, some_sites(names)) for text, names in groups[: 2 * _MOST_NAMED])
    if rest := [site for _, names in groups[2 * _MOST_NAMED :] for site in names]:
        yield "otherwise", some_sites(rest)
