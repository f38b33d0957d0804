"""Whether a plan is due.

The scheduler asks every second, instead of firing on the hour. So a clock that jumps, a missed tick or a change of
daylight saving can neither skip a step nor pile up cycles.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from tidewatt_controller.config import Schedule
from tidewatt_controller.planning.assembly import available_servers
from tidewatt_models.formats.messages import Report
from tidewatt_models.formats.plan import Plan, SitePlan

RETRY = "retry"


@dataclass
class _Attempt:
    start: datetime | None = None
    ended_at: float = -math.inf
    available: dict[str, dict[str, int]] = field(default_factory=dict)  # by site and cluster
    services: dict[str, object] = field(default_factory=dict)  # what each site said of its own
    failures: int = 0  # in a row, for this step
    floors: dict[str, dict[str, int]] = field(default_factory=dict)  # each `min_active` that the plan stands at
    limits: dict[str, object] = field(default_factory=dict)  # on each site's draw from the grid


class Triggers:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._last = _Attempt()
        self._first_report: tuple[datetime, float] | None = None
        self._wanted: str | None = None

    def want_plan(self, reason: str) -> None:
        self._wanted = reason

    def reason(self, start: datetime, reports: Mapping[str, Report], awaited: set[str], monotonic: float) -> str | None:
        """Why to plan now, given the usable `reports` for `start`, and the sites that are worth waiting for."""
        if not reports:
            return None
        if self._last.start != start:
            if self._first_report is None or self._first_report[0] != start:
                self._first_report = start, monotonic
            waited = monotonic - self._first_report[1] >= self._schedule.report_wait_seconds
            return "new step" if waited or awaited <= reports.keys() else None
        if monotonic - self._last.ended_at < self._schedule.debounce_seconds:
            return None
        may_retry = 0 < self._last.failures <= self._schedule.retries
        return self._wanted or self._change(reports) or (RETRY if may_retry else None)

    def has_tried(self, start: datetime) -> bool:
        return self._last.start == start

    def attempted(
        self, start: datetime, reports: Mapping[str, Report], failed: bool, monotonic: float, plan: Plan | None = None
    ) -> None:
        earlier_failures = self._last.failures if self._last.start == start else 0
        available = {name: available_servers(report) for name, report in reports.items()}
        services = {name: _services(report) for name, report in reports.items()}
        self._last = _Attempt(start, monotonic, available, services, earlier_failures + 1 if failed else 0)
        self._last.limits = {name: _grid_limits(report) for name, report in reports.items()}
        if plan and plan.start == start:
            self._last.floors = {
                one.name: _binding(reports[one.name], one) for one in plan.sites if one.name in reports
            }
        self._wanted = None

    def _change(self, reports: Mapping[str, Report]) -> str | None:
        for name in self._last.available:
            if name not in reports:
                return f"{name} left"
        for name, report in reports.items():
            if name not in self._last.available:
                return f"{name} returned"
            if _services(report) != self._last.services[name]:
                return f"the services of {name} or their limits changed"
            if _grid_limits(report) != self._last.limits[name]:
                return f"the grid limits of {name} changed"
            before, now = self._last.available[name], available_servers(report)
            changes = [now.get(cluster, 0) - before.get(cluster, 0) for cluster in before.keys() | now.keys()]
            burst = max(self._schedule.burst_servers, self._schedule.burst_share * sum(before.values()))
            if (lost := -sum(change for change in changes if change < 0)) >= burst:
                return f"{lost} servers lost at {name}"
            if (gained := sum(changes)) >= burst:
                return f"{gained} servers back at {name}"
            floors = _floors(report)
            planned = self._last.floors.get(name, {}).items()
            if (freed := sum(max(floor - floors.get(cluster, floor), 0) for cluster, floor in planned)) >= burst:
                return f"{freed} servers may stop again at {name}"
        return None


def _services(report: Report) -> object:
    """What a site says of its services that could change a plan. Their pools and work are the configured ones."""
    limits = {
        name: (own.max_latency_ms, own.allowed_sites and set(own.allowed_sites))
        for name, own in report.services.items()
    }
    return limits, report.work_units


def _grid_limits(report: Report) -> object:
    return report.outlook and (report.outlook.grid_limit_kw, report.outlook.voluntary_limit_kw)


def _floors(report: Report) -> dict[str, int]:
    return {cluster.name: cluster.min_active for cluster in report.outlook.clusters} if report.outlook else {}


def _binding(report: Report, planned: SitePlan) -> dict[str, int]:
    """The `min_active` of each cluster that the plan holds at its floor. Only the fall of those can change the plan."""
    floors = _floors(report)
    return {one.name: floors[one.name] for one in planned.clusters if one.active(0) <= floors.get(one.name, -1)}
