"""The rule that any one site can be lost."""

from collections import defaultdict
from functools import cache

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.problem import Problem, Service
from tidewatt_models.verify.findings import TOLERANCE, Findings, Place
from tidewatt_models.verify.pool import PoolAudit
from tidewatt_models.verify.site import SiteAudit

Region = frozenset[str]  # the sites that may serve some load


class CoverAudit:
    def __init__(self, problem: Problem, audits: dict[str, SiteAudit], findings: Findings) -> None:
        self._problem, self._findings = problem, findings
        self._hosts: defaultdict[str, dict[str, PoolAudit]] = defaultdict(dict)  # by the pool's name, then by site
        for site, audit in audits.items():
            for name, pool in audit.pools.items():
                self._hosts[name][site] = pool
        self._latency_ms: defaultdict[str, dict[str, float]] = defaultdict(dict)  # by source, where it is known
        for link in problem.links:
            if not link.latency_unknown:
                self._latency_ms[link.source][link.to] = link.latency_ms
        self.totals = {
            name: problem.reserve.site_loss_share * np.sum([one.own[0] + one.pinned for one in hosts.values()], axis=0)
            for name, hosts in self._hosts.items()
        }

    def check(self) -> None:
        for name, hosts in self._hosts.items() if self._problem.reserve.site_loss_share else ():
            self._check_pools(hosts, *self._loads(name))

    def _loads(self, name: str) -> tuple[dict[Region, Floats], dict[str, Floats]]:
        """The work to cover in each region, and by site the part of it that may go nowhere else."""
        problem, hosts, share = self._problem, self._hosts[name], self._problem.reserve.site_loss_share
        loads: dict[Region, Floats] = defaultdict(lambda: np.zeros(problem.steps))
        stranded: dict[str, Floats] = defaultdict(lambda: np.zeros(problem.steps))
        loads[frozenset(hosts)] += share * np.sum([pool.pinned for pool in hosts.values()], axis=0)
        for service in (service for service in problem.all_services if service.pool == name):
            for site, region in self._regions(service).items():
                rps = share * np.array(hosts[site].site.demands[service.name].rps)
                loads[region] += rps * service.work_per_request
                if problem.services and len(region) == 1:
                    stranded[site] += rps * service.work_per_request
                    self._findings.gives_up("site_loss", Place(site, service=service.name), rps, True)
        return loads, stranded

    def _regions(self, service: Service) -> dict[str, Region]:
        """The service's region, for each site at which it arrives."""
        hosts = self._hosts[service.pool]
        allowed = frozenset(site for site, pool in hosts.items() if pool.takes(service.name))
        allowed = allowed if service.allowed_sites is None else allowed.intersection(service.allowed_sites)
        regions = {}
        for site, pool in hosts.items():
            if (demand := pool.site.demands.get(service.name)) is None:
                continue
            region = allowed if demand.allowed_sites is None else allowed.intersection(demand.allowed_sites)
            for limit_ms in (service.max_latency_ms, demand.max_latency_ms):
                if limit_ms is not None:
                    region &= {to for to, ms in self._latency_ms[site].items() if ms <= limit_ms}
            regions[site] = region if site in region else region | {site}
        return regions

    def _check_pools(
        self, hosts: dict[str, PoolAudit], loads: dict[Region, Floats], stranded: dict[str, Floats]
    ) -> None:
        """Check that what is left of a region holds its load, and that of overlapping regions that are no larger."""
        steps = self._problem.steps
        states = {site: np.array([pool.expected_capacity, ~pool.exhausted]) for site, pool in hosts.items()}
        summed = cache(lambda region: np.sum([states[site] for site in sorted(region)], axis=0))
        for lost, pool in hosts.items():
            left: dict[Region, Floats] = defaultdict(lambda: np.zeros(steps))
            state: dict[Region, Floats] = {}  # what runs there, and how many pools could add to that
            for region, load in loads.items():
                rest = region - {lost}
                left[rest] += load if rest else load - stranded[lost]
                state[rest] = summed(region) - (states[lost] if lost in region else 0)
            lacking: dict[Region, Floats] = {}
            needless = np.zeros(steps, dtype=bool)
            for region in sorted(left, key=len):
                others = [
                    one for one in left if one != region and len(one) <= len(region) and not one.isdisjoint(region)
                ]
                held = sum(left[one] - (lacking[one] if len(one) < len(region) else 0) for one in others)
                running, with_room = state[region]
                lacking[region] = np.clip(left[region] + held - running, 0, np.maximum(left[region], 0))
                needless |= (lacking[region] > TOLERANCE) & (with_room > 0)
            self._findings.gives_up("site_loss", pool.place, sum(lacking.values(), np.zeros(steps)), ~needless)
