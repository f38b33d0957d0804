"""The guards of all a site's services."""

from collections.abc import Sequence
from datetime import datetime

from tidewatt_agents.reconcile.guard.guard import Guard
from tidewatt_agents.reconcile.memory import ControlMemory
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_models.formats.guard import MAX_SENTENCE_LENGTH, GuardReport
from tidewatt_models.formats.problem import Cluster


class Guards:
    def __init__(self, rules: Rules, memory: ControlMemory, acts: bool) -> None:
        self._pools = {service.name: service.pool for service in rules.all_services}
        self._named = bool(rules.services)
        memory.guards = {name: own for name, own in memory.guards.items() if name in self._pools}
        self.each = {
            one.name: Guard(one.guard, memory.guard_of(one.name), acts, one.name if self._named else None)
            for one in rules.all_services
        }

    def trusted(self, clusters: Sequence[Cluster], now: datetime) -> list[Cluster]:
        """The clusters, with their capacity lowered to what the most distrustful guard of their pool allows."""
        shares: dict[str, float] = {}
        for name, guard in self.each.items():
            pool = self._pools[name]
            guard.trust.review([cluster for cluster in clusters if cluster.pool == pool], now)
            shares[pool] = min(shares.get(pool, 1.0), guard.trust.share)
        for name, guard in self.each.items():
            guard.trust.share_in_force = shares[self._pools[name]]
        return [
            one if (share := shares.get(one.pool, 1.0)) == 1 else one.replace(utilization=one.utilization * share)
            for one in clusters
        ]

    @property
    def reports(self) -> dict[str, GuardReport]:
        return {name: guard.report for name, guard in self.each.items()}

    @property
    def gravest(self) -> GuardReport:
        """The report of the guard in the worst state, with its service's name and the count of all guards' trips."""
        reports = self.reports
        name, report = max(reports.items(), key=lambda item: _gravity(item[1]))
        if not self._named:
            return report
        cause = report.cause and f"for {name!r}, {report.cause}"[:MAX_SENTENCE_LENGTH]
        return report.replace(cause=cause, trips=sum(one.trips for one in reports.values()))

    @property
    def degraded(self) -> list[str]:
        return [cause for guard in self.each.values() for cause in guard.degraded]


def _gravity(report: GuardReport) -> tuple[float, ...]:
    acting, since = not report.in_shadow, report.since.timestamp() if report.since else 0.0
    tripped = report.tripped and acting, report.tripped, report.unhelped
    return *tripped, report.releasing, -report.trusted_share, since, -len(report.watches)
