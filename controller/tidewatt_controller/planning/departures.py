"""Whether load, intensity or PV has departed from the plan far enough to plan the present step again.

Agents size their own servers between plans, so only sites with routing, batch or a battery to change count.
"""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

import numpy as np

from tidewatt_controller.config import Replan
from tidewatt_models.formats.messages import Report
from tidewatt_models.formats.plan import Plan, SitePlan
from tidewatt_models.formats.problem import Problem, Service, Site
from tidewatt_models.formats.timing import Timing
from tidewatt_models.topology import Topology

Cause = Literal["load", "intensity", "pv"]

_LAST_CALL = timedelta(minutes=2)  # before the next step's plan is due, which a solve must not delay
_SMALL_LOAD_SHARE = 0.1  # of the pool's capacity
_SMALL_G_PER_KWH = 100.0
_SMALL_KW = 1.0


class Departure(NamedTuple):
    cause: Cause
    words: str


class Departures:
    """Finds departures, within limits on new plans.

    The limits cover all sites together, and count failed attempts too.
    """

    def __init__(self, settings: Replan, timing: Timing) -> None:
        self._settings = settings
        self._timing = timing
        self._start: datetime | None = None
        self._attempts = 0  # for departures, in that step
        self._attempted_at = 0.0  # for any reason
        self._linked_in: Problem | None = None
        self._linked: set[tuple[str, str]] = set()

    def attempted(self, start: datetime, departure: Departure | None, monotonic: float) -> None:
        self._attempts = (self._attempts if start == self._start else 0) + (departure is not None)
        self._start, self._attempted_at = start, monotonic

    def find(
        self, plan: Plan, problem: Problem, reports: Mapping[str, Report], now: datetime, monotonic: float
    ) -> Departure | None:
        """The first departure from the newest `plan`, which answers `problem`.

        None if there is none or it is too soon.
        """
        settings = self._settings
        if self._attempts >= settings.per_step or monotonic - self._attempted_at < 60 * settings.gap_minutes:
            return None
        if now < problem.start or not self._start == problem.start == self._timing.window_start(now + _LAST_CALL):
            return None
        if self._linked_in is not problem:
            self._linked_in, self._linked = problem, _linked_pools(problem)
        shares = {site.name: site for site in plan.sites}
        for site in problem.sites:
            outlook = reports[site.name].outlook if site.name in reports else None
            pools = {pool for pool in site.pools if site.battery or (site.name, pool) in self._linked}
            pools |= {queue.pool for queue in site.batch if queue.due != queue.released}
            services = [service for service in problem.all_services if service.pool in pools]
            if outlook and pools and (found := _departure(site, shares[site.name], outlook, services, settings.share)):
                return found
        return None


def _linked_pools(problem: Problem) -> set[tuple[str, str]]:
    """Each site and pool that traffic may leave or reach."""
    topology = Topology(problem)
    movable = np.array([stream.demand.movable_share > 0 for stream in topology.streams], dtype=bool)
    ends = np.array([topology.route_source, topology.route_target])[:, movable[topology.route_stream]]
    return {(problem.sites[site].name, pool) for site, pool in (topology.pools[row] for row in np.unique(ends))}


def _departure(planned: Site, plan: SitePlan, now: Site, services: list[Service], share: float) -> Departure | None:
    """How one site has departed from its plan, if it has. `services` are those that a new plan could help."""

    def words(what: str, was: float, became: float, unit: str) -> str:
        return f"{what} at {planned.name} is {became:,.0f} {unit}, where {was:,.0f} was planned"

    before, after = planned.demands, now.demands
    for service in (one for one in services if one.name in before and one.name in after):
        # The plan already has room for the step's surge, and on bursty traffic swings that large are the rule.
        demand = before[service.name]
        was, became = demand.rps[0], after[service.name].rps[0]
        surge = demand.headroom if demand.wake_headroom is None else demand.wake_headroom
        headroom = surge[0] if isinstance(surge, list) else surge
        if (change := abs(became - was)) > max(share, headroom) * min(was, became):
            capacity_rps = sum(one.usable * one.capacity_rps for one in planned.clusters if one.pool == service.pool)
            if change * service.work_per_request > share * _SMALL_LOAD_SHARE * capacity_rps:
                what = "load" if planned.demand is None else f"the load of {service.name}"
                return Departure("load", words(what, was, became, "requests/s"))
    was, became = planned.carbon_g_per_kwh[0], now.carbon_g_per_kwh[0]
    if abs(became - was) > share * max(was, _SMALL_G_PER_KWH):
        return Departure("intensity", words("intensity", was, became, "g/kWh"))
    if planned.pv_kw and now.pv_kw:
        was, became = planned.pv_kw[0], now.pv_kw[0]
        power_kw = plan.grid_kw[0] + plan.pv_used_kw[0] + plan.discharge_kw[0] - plan.charge_kw[0]
        usable_kw = power_kw + (planned.battery.power_kw if planned.battery else 0.0)
        spare_either_way = min(was, became) > (1 + share) * usable_kw
        if abs(became - was) > share * max(power_kw, _SMALL_KW) and not spare_either_way:
            return Departure("pv", words("PV", was, became, "kW"))
    return None
