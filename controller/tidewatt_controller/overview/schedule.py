"""The steps of the newest plan that still lie ahead, as series."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import ArrayLike

from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.overview.units import Units
from tidewatt_controller.store import Published
from tidewatt_models.base import Floats
from tidewatt_models.formats.messages import Report
from tidewatt_models.formats.plan import Shortfall, SitePlan
from tidewatt_models.formats.problem import DEFAULT_SERVICE, Problem, Service
from tidewatt_models.formats.services import DEFAULT

HOURS_AHEAD = 24
LEAST_RPS = 0.01  # less is the solver's noise


@dataclass(frozen=True)
class PoolOutlook:
    """A pool's planned load in each step, in its unit of work."""

    name: str | None  # none at a site without services
    unit: str
    served_rps: Floats
    batch_rps: Floats
    sent_rps: Floats
    received_rps: Floats
    backup: Floats  # servers


@dataclass(frozen=True)
class SiteOutlook:
    pools: list[PoolOutlook]
    primary: Floats
    backup: Floats
    available: int
    carbon_g_per_kwh: Floats | None
    grid_kw: Floats
    pv_used_kw: Floats
    charge_kw: Floats
    discharge_kw: Floats
    short: list[bool]


@dataclass(frozen=True)
class FlowOutlook:
    source: str
    to: str
    rps: Floats
    service: str | None
    unit: str
    latency_ms: float | None


def reports_of(coordinator: Coordinator) -> dict[str, Report]:
    return {name: site.report for name, site in coordinator.sites().items() if site.report}


def outlook_of(coordinator: Coordinator, now: datetime) -> "Outlook | None":
    """The outlook of the plan in force, or None. Until the newest plan's first step begins, that is the plan before."""
    earlier, (plan, problem) = coordinator.earlier_plan(), coordinator.plan_and_problem()
    if plan is None or plan.expires_at <= now:
        return None
    known = reports_of(coordinator), Units(coordinator.sites()), coordinator.planning.services_by_name
    newest = Outlook(plan, problem, now, *known)
    if now < plan.start and earlier and earlier[0].start <= now < earlier[0].expires_at:
        return Outlook(earlier[0], earlier[1], now, *known, newest)
    return newest


class Outlook:
    """A plan's series from the step that holds `now`, or from its first step if it has not begun."""

    def __init__(
        self,
        plan: Published,
        problem: Problem | None,
        now: datetime,
        reports: Mapping[str, Report],
        units: Units,
        services: Mapping[str, Service],
        coming: "Outlook | None" = None,
    ) -> None:
        """`coming` is that of a newer plan, which has not begun."""
        self.plan, self.coming, self._units = plan, coming, units
        self._sites: dict[str, SiteOutlook] = {}
        self.step = step = timedelta(minutes=plan.step_minutes)
        first = max(0, (now - plan.start) // step)
        last = min(len(plan.sites[0].grid_kw), first + timedelta(hours=HOURS_AHEAD) // step)
        self._ahead = slice(first, last)
        self.times = [plan.start + index * step for index in range(first, last)]
        self._planned = {site.name: site for site in plan.sites}
        self._stated = {site.name: site for site in problem.sites} if problem else {}
        # Which pool a cluster or a queue is in is known even if the problem has been lost.
        self._layouts = {name: report.outlook for name, report in reports.items() if report.outlook} | self._stated
        self._services = {**services, **{one.name: one for one in problem.services}} if problem else services
        links = {(link.source, link.to): link for link in problem.links} if problem else {}
        flows = []
        for flow in plan.flows:
            if max(flow.rps[self._ahead]) > LEAST_RPS:
                link, named = links.get((flow.source, flow.to)), flow.service is not None
                flows.append(
                    FlowOutlook(
                        flow.source,
                        flow.to,
                        self._cut(flow.rps),
                        flow.service,
                        self._units.of_service(flow.source, flow.service or DEFAULT),
                        link.latency_ms if link and named and not link.latency_unknown else None,
                    )
                )
        self.flows = sorted(flows, key=lambda flow: (-flow.rps[0], -flow.rps.sum()))
        self._sent_rps: defaultdict[str, dict[str, Floats]] = defaultdict(dict)  # by site, and then by service
        self._received_rps = self._sent_rps.copy()
        for moved in flows:
            name = moved.service or DEFAULT
            for sums in (self._sent_rps[moved.source], self._received_rps[moved.to]):
                sums[name] = sums.get(name, 0.0) + moved.rps
        self._short = {(shortfall.site, shortfall.time) for shortfall in plan.troubles}

    @property
    def newest(self) -> "Outlook":
        return self.coming or self

    @property
    def troubles(self) -> list[Shortfall]:
        """The shortfalls of the steps that are not over."""
        own = [one for one in self.plan.troubles if one.time >= self.times[0]]
        if self.coming:
            return [one for one in own if one.time < self.coming.times[0]] + self.coming.troubles
        return own

    def site(self, name: str) -> SiteOutlook | None:
        if name in self._planned and name not in self._sites:
            self._sites[name] = self._site(self._planned[name])
        return self._sites.get(name)

    def clusters(self, name: str) -> dict[str, int]:
        """A site's servers that are on in the first step."""
        site = self._planned.get(name)
        return {one.name: one.active(self._ahead.start) for one in site.clusters} if site else {}

    def traffic(self, site: str) -> Iterator[tuple[Service, Floats, Floats, Floats]]:
        """Each of a site's services, with its requests that arrive, that are sent and that are received."""
        nothing = np.zeros(len(self.times))
        for name, demand in self._stated[site].demands.items() if site in self._stated else ():
            sent_rps, received_rps = (sums[site].get(name, nothing) for sums in (self._sent_rps, self._received_rps))
            yield self._services.get(name, DEFAULT_SERVICE), self._cut(demand.rps), sent_rps, received_rps

    def _site(self, site: SitePlan) -> SiteOutlook:
        name = site.name
        return SiteOutlook(
            pools=self._pools(site),
            primary=self._total([cluster.primary for cluster in site.clusters]),
            backup=self._total([cluster.backup for cluster in site.clusters]),
            available=sum(cluster.available for cluster in site.clusters),
            carbon_g_per_kwh=self._cut(self._stated[name].carbon_g_per_kwh) if name in self._stated else None,
            grid_kw=self._cut(site.grid_kw),
            pv_used_kw=self._cut(site.pv_used_kw),
            charge_kw=self._cut(site.charge_kw),
            discharge_kw=self._cut(site.discharge_kw),
            short=[(name, time) in self._short for time in self.times],
        )

    def arrivals_rps(self, service: str) -> float | None:
        """A service's forecast arrivals at all sites in the first step."""
        demands = [site.demands[service] for site in self._stated.values() if service in site.demands]
        return sum(demand.rps[self._ahead.start] for demand in demands) if demands else None

    def requests_rps(self, site: str) -> tuple[float, float, float]:
        """What a site serves, sends and receives in the first step, over the services that are counted in requests."""
        demands = self._stated[site].demands if site in self._stated else {}
        arrived = {name: self._cut(demand.rps) for name, demand in demands.items()}
        arrived_rps, sent_rps, received_rps = (
            float(sum(rps[0] for name, rps in sums.items() if self._units.of_service(site, name) == "requests/s"))
            for sums in (arrived, self._sent_rps[site], self._received_rps[site])
        )
        return max(0.0, arrived_rps - sent_rps) + received_rps, sent_rps, received_rps

    def _pools(self, site: SitePlan) -> list[PoolOutlook]:
        layout = self._layouts.get(site.name)
        of_cluster = {one.name: one.pool for one in layout.clusters} if layout else {}
        of_queue = {one.name: one.pool for one in layout.batch} if layout else {}
        names = list(dict.fromkeys(of_cluster.get(cluster.name, DEFAULT) for cluster in site.clusters)) or [DEFAULT]
        named = self._units.has_services(site.name) or names != [DEFAULT]

        def work_rps(by_service: Mapping[str, Floats], pool: str) -> Floats:
            own = ((self._services.get(name, DEFAULT_SERVICE), rps) for name, rps in by_service.items())
            return sum((rps * one.work_per_request for one, rps in own if one.pool == pool), np.zeros(len(self.times)))

        return [
            PoolOutlook(
                pool if named else None,
                self._units.of_pool(site.name, pool),
                self._total([one.load_rps for one in site.clusters if of_cluster.get(one.name, DEFAULT) == pool]),
                self._total([rps for queue, rps in site.batch_rps.items() if of_queue.get(queue, DEFAULT) == pool]),
                work_rps(self._sent_rps[site.name], pool),
                work_rps(self._received_rps[site.name], pool),
                self._total([one.backup for one in site.clusters if of_cluster.get(one.name, DEFAULT) == pool]),
            )
            for pool in names
        ]

    def _cut(self, values: ArrayLike) -> Floats:
        return np.asarray(values, dtype=float)[self._ahead]

    def _total(self, rows: list[list[float]] | list[list[int]]) -> Floats:
        return sum(map(self._cut, rows), np.zeros(len(self.times)))
