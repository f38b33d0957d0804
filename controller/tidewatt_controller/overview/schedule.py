"""The steps of the newest plan that still lie ahead, as series."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import ArrayLike

from tidewatt_controller.store import Published
from tidewatt_models.base import Floats
from tidewatt_models.formats.problem import Problem

HOURS_AHEAD = 24
LEAST_RPS = 0.01  # less is the solver's noise


@dataclass(frozen=True)
class SiteOutlook:
    served_rps: Floats
    batch_rps: Floats
    sent_rps: Floats
    received_rps: Floats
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
    surge_rps: Floats
    capacity_rps: float | None


class Outlook:
    """From the step that holds `now`, or from the first if the plan has not begun."""

    def __init__(self, plan: Published, problem: Problem | None, now: datetime) -> None:
        self.plan = plan
        step = timedelta(minutes=plan.step_minutes)
        first = max(0, (now - plan.start) // step)
        last = min(len(plan.sites[0].grid_kw), first + timedelta(hours=HOURS_AHEAD) // step)
        self._ahead = slice(first, last)
        self.times = [plan.start + index * step for index in range(first, last)]
        self._planned = {site.name: site for site in plan.sites}
        self._intensity = {site.name: site.carbon_g_per_kwh for site in problem.sites} if problem else {}
        capacity_rps = {(link.source, link.to): link.capacity_rps for link in problem.links} if problem else {}
        flows = [
            FlowOutlook(
                flow.source,
                flow.to,
                self._cut(flow.rps),
                self._cut(flow.surge_rps),
                capacity_rps.get((flow.source, flow.to)),
            )
            for flow in plan.flows
            if max(flow.rps[self._ahead]) > LEAST_RPS
        ]
        self.flows = sorted(flows, key=lambda flow: (-flow.rps[0], -flow.rps.sum()))
        self._sent_rps: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(len(self.times)))
        self._received_rps = self._sent_rps.copy()
        for flow in flows:
            self._sent_rps[flow.source] += flow.rps
            self._received_rps[flow.to] += flow.rps
        self._short = {(shortfall.site, shortfall.time) for shortfall in plan.shortfalls}

    def site(self, name: str) -> SiteOutlook | None:
        if (site := self._planned.get(name)) is None:
            return None
        return SiteOutlook(
            served_rps=self._total([cluster.load_rps for cluster in site.clusters]),
            batch_rps=self._total(list(site.batch_rps.values())),
            sent_rps=self._sent_rps[name],
            received_rps=self._received_rps[name],
            primary=self._total([cluster.primary for cluster in site.clusters]),
            backup=self._total([cluster.backup for cluster in site.clusters]),
            available=sum(cluster.available for cluster in site.clusters),
            carbon_g_per_kwh=self._cut(self._intensity[name]) if name in self._intensity else None,
            grid_kw=self._cut(site.grid_kw),
            pv_used_kw=self._cut(site.pv_used_kw),
            charge_kw=self._cut(site.charge_kw),
            discharge_kw=self._cut(site.discharge_kw),
            short=[(name, time) in self._short for time in self.times],
        )

    def _cut(self, values: ArrayLike) -> Floats:
        return np.asarray(values, dtype=float)[self._ahead]

    def _total(self, rows: list[list[float]] | list[list[int]]) -> Floats:
        return sum(map(self._cut, rows), np.zeros(len(self.times)))
