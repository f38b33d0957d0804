"""Metrics by service and pool. A site without services is the default service, once any is configured."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import datetime

from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.metrics.expectations import Expected
from tidewatt_controller.planning.sites import SiteState
from tidewatt_models.formats.messages import ServiceReport, StepRecord
from tidewatt_models.formats.problem import Service
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.ledger.attribution import attribute
from tidewatt_models.ledger.columns import ratio
from tidewatt_models.ledger.modelled_power import pool_loads, services_of
from tidewatt_models.ledger.services import ServiceSummary, g_per_request
from tidewatt_models.wording import load_unit
from tidewatt_runtime.metrics import Reading


def margin(firm_rps: float | None, capacity_rps: float | None) -> float | None:
    if firm_rps is None or capacity_rps is None or firm_rps == capacity_rps == 0:
        return None
    return 1 - firm_rps / max(capacity_rps, firm_rps / 2)  # finite even with no server left


def site_margin(step: StepRecord) -> float | None:
    """The share of capacity that firm load left free in the step. With pools, it is the least of their shares."""
    if not step.services:
        return margin(step.firm_rps, step.capacity_rps)
    if any(pool.firm_rps is None or pool.capacity_rps is None for pool in step.pools):
        return None
    margins = (margin(pool.firm_rps, pool.capacity_rps) for pool in step.pools)
    return min((one for one in margins if one is not None), default=None)


def kinds_in_one_unit(step: StepRecord) -> list[str]:
    """The kinds of load that can be summed over the site."""
    units = {pool.name: pool.work_unit for pool in step.pools}
    of_kind = {
        "interactive": {load_unit(units.get(one.pool), one.work_per_request) for one in step.services},
        "batch": {units.get(queue.pool) or queue.pool for queue in step.queues},
    }
    return [kind for kind, found in of_kind.items() if len(found) <= 1]


def ledger_readings(totals: ServiceSummary) -> Iterator[Reading]:
    sums: dict[tuple[str, tuple[str, ...]], float] = {}  # a service that has changed its pool has several totals
    for signal in totals.signals:
        for one in signal.sites:
            site, of_service = one.site or "", one.kind == "service"
            prefix, user = ("service", (one.service,)) if of_service else ("other", (one.kind, one.pool))
            labels = (site, *user, signal.carbon_signal)
            readings: list[Reading] = [
                (f"{prefix}_operating_carbon_kg_total", labels, one.operating_kg),
                (f"{prefix}_embodied_carbon_kg_total", labels, one.embodied_kg),
                ("service_requests_total", (*labels, one.work_unit), one.requests if of_service else None),
            ]
            for name, of, value in readings:
                if value is not None:
                    sums[name, of] = sums.get((name, of), 0.0) + value
    return ((name, labels, value) for (name, labels), value in sums.items())


def step_readings(site: str, step: StepRecord, expected: Expected | None) -> Iterator[Reading]:
    for service in services_of(step):
        labels = site, service.name
        yield "service_arrived_rps", labels, service.arrived_rps
        yield "service_served_rps", labels, service.served_rps
        yield "service_planned_arrived_rps", labels, expected.arrived_rps.get(service.name) if expected else None
    for share in attribute(step, None):
        if share.kind == "service":
            labels = site, share.service
            g_each = g_per_request(share.operating_kg, share.requests)
            yield "service_carbon_g_per_request", (*labels, step.carbon_signal), g_each
            yield (
                "service_added_latency_seconds",
                labels,
                _seconds(ratio(share.added_request_ms, share.arrived_requests)),
            )
    loads_rps = pool_loads(step) or {}
    for pool in step.pools:
        in_unit = site, pool.name, pool.work_unit or ""
        planned = (
            [expected.load_rps.get(one.name) for one in step.clusters if one.pool == pool.name] if expected else []
        )
        yield "pool_load", in_unit, loads_rps.get(pool.name)
        yield "pool_planned_load", in_unit, sum(filter(None, planned)) if set(planned) - {None} else None
        yield "pool_capacity", in_unit, pool.capacity_rps
        yield "pool_sla_margin_ratio", (site, pool.name), margin(pool.firm_rps, pool.capacity_rps)


def site_readings(name: str, site: SiteState, services: Mapping[str, Service], silent: bool) -> Iterator[Reading]:
    if (report := site.report) is None:
        return
    for service, own in (report.services or {DEFAULT: ServiceReport(guard=report.guard)}).items():
        if service in services:  # a refused report may name any
            limit_ms = services[service].narrowed(own.max_latency_ms, None).max_latency_ms
            yield "service_max_latency_seconds", (name, service), _seconds(limit_ms)
            if own.guard and not silent:
                mode = "shadow" if own.guard.in_shadow else "control"
                yield "service_guard_tripped", (name, service, mode), own.guard.tripped


def flow_readings(coordinator: Coordinator, now: datetime) -> Iterator[Reading]:
    """The planned and real flows, for each link and each service, and the links' latencies."""
    sites, by_service = coordinator.sites(), bool(coordinator.planning.services)
    flows: list[tuple[str, str, str, str, float]] = []
    for name, site in sites.items():
        if site.report and (share := site.assignment) and (step := share.step_at(max(now, share.start))) is not None:
            for service, own in share.shares.items():
                flows += [("flow_rps", name, flow.to, service, flow.rps[step]) for flow in own.outbound]
    for name, position in coordinator.relay.positions("real").items():
        for service, side in position.of_services.items():
            flows += [("sent_rps", name, to, service, side.claims[to].sent_rps) for to in side.claims.keys() & sites]
    of_links: defaultdict[tuple[str, str, str], float] = defaultdict(float)
    for metric, source, to, service, rps in flows:
        of_links[metric, source, to] += rps
        if by_service:
            yield f"service_{metric}", (source, to, service), rps
    yield from ((metric, (source, to), rps) for (metric, source, to), rps in of_links.items())
    for link in problem.links if (problem := coordinator.problem) and problem.services else ():
        yield "link_latency_seconds", (link.source, link.to), None if link.latency_unknown else link.latency_ms / 1000


def _seconds(ms: float | None) -> float | None:
    return None if ms is None else ms / 1000
