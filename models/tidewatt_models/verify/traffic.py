"""The rules of traffic between sites."""

from collections import defaultdict
from functools import cache

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Link, Problem, Service
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.verify.findings import TOLERANCE, Findings, Place
from tidewatt_models.verify.site import SiteAudit


class TrafficAudit:
    """Judges each flow, and adds all work up at the pools. Pairs of rows are the forecast and then the surge."""

    def __init__(self, problem: Problem, plan: Plan, audits: dict[str, SiteAudit], findings: Findings) -> None:
        self._problem, self._audits, self._findings = problem, audits, findings
        self._services = {service.name: service for service in problem.all_services}
        self._carried: defaultdict[tuple[str, str], Floats] = defaultdict(lambda: np.zeros(problem.steps))
        self._staying: dict[tuple[str, str], Floats] = {}  # by site and service: what may move and does not
        self.cost = 0.0
        self._add_arrivals()
        self._add_flows(plan)
        for (site, service), staying in self._staying.items():
            findings.forbid(-staying, self._place(site, service), "sends away more than can move")

    def _place(self, site: str, service: str) -> Place:
        return Place(site, service=service if self._problem.services else None)

    def _add_arrivals(self) -> None:
        for site in self._problem.sites:
            for name, demand in site.demands.items():
                service, own = self._services[name], np.array([demand.rps, np.multiply(demand.rps, demand.headroom)])
                self._staying[site.name, name] = demand.movable_share * own
                if pool := self._audits[site.name].pools.get(service.pool):
                    pool.own += own * service.work_per_request

    def _add_flows(self, plan: Plan) -> None:
        problem, findings = self._problem, self._findings
        links = {(link.source, link.to): link for link in problem.links}
        for flow in plan.flows:
            link, service = links[flow.source, flow.to], self._services[flow.service or DEFAULT]
            where = f"link {flow.source!r} -> {flow.to!r}{f', service {flow.service!r}' if flow.service else ''}"
            both: Floats = np.array([flow.rps, flow.surge_rps], dtype=float)
            findings.forbid(-both, where, "negative flow")
            if bar := self._bar(service, link):
                findings.forbid(both, where, bar, tolerance=0)
            target = self._audits[flow.to]
            findings.forbid(both * ~target.takes_flow, target.place, "is sent traffic in a step in which it takes none")
            self._carried[flow.source, flow.to] += both.sum(axis=0)
            self._staying[flow.source, service.name] = self._staying.get((flow.source, service.name), 0.0) - both
            for site, sign in ((flow.source, -1), (flow.to, 1)):
                if pool := self._audits[site].pools.get(service.pool):
                    pool.gained += sign * service.work_per_request * both
            self.cost += link.cost_per_rps_hour * float(both[0].sum()) * problem.step_hours
        for (source, to), rps in self._carried.items():
            findings.forbid(rps - links[source, to].capacity_rps, f"link {source!r} -> {to!r}", "above its capacity")

    def _bar(self, service: Service, link: Link) -> str | None:
        """Why the service may not use the link."""
        demand = (self._audits[link.source].site.demand or {}).get(service.name)
        for limits in (service, demand) if demand else (service,):
            if limits.max_latency_ms is not None and link.latency_unknown:
                return f"uses a link of unknown latency, with a limit of {limits.max_latency_ms:g} ms"
            if limits.max_latency_ms is not None and link.latency_ms > limits.max_latency_ms:
                return f"uses a link of {link.latency_ms:g} ms, above its limit of {limits.max_latency_ms:g}"
            if limits.allowed_sites is not None and link.to not in limits.allowed_sites:
                return "goes to a site that is not among its allowed_sites"
        if (pool := self._audits[link.to].pools.get(service.pool)) is None:
            return f"goes to a site that has no pool {service.pool!r}"
        return None if pool.takes(service.name) else "goes to a site that does not run it"

    def check_closed_sites(self) -> None:
        """Check that no movable load stays at a closed site while a link, and the pool at its end, have room."""
        could_take_more = cache(lambda site, pool: self._audits[site].could_take_more(pool))
        for link in self._problem.links:
            if not (closed := self._audits[link.source].closed).any():
                continue
            for name, service in self._services.items():
                if (link.source, name) not in self._staying or self._bar(service, link):
                    continue
                stays = self._staying[link.source, name].max(axis=0) * closed
                could_leave = np.minimum(stays, link.capacity_rps - self._carried[link.source, link.to])
                if could_leave.max() > TOLERANCE:
                    fits, rule = (
                        could_take_more(link.to, service.pool),
                        f"is closed, but keeps load that fits at {link.to!r}",
                    )
                    self._findings.forbid(could_leave * fits, self._place(link.source, name), rule)
