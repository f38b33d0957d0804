"""Which sites are to be sent no traffic, because the guard of one of their services has tripped."""

from collections.abc import Collection, Mapping
from datetime import datetime

from tidewatt_models.formats.heartbeat import Position
from tidewatt_models.formats.messages import Report
from tidewatt_models.formats.problem import Problem

_SETTLE_SECONDS = 300  # so that a guard which lets go and trips again moves no traffic back and forth


class TrippedSites:
    def __init__(self) -> None:
        self._last_seen: dict[str, float] = {}  # on the monotonic clock
        self.names: frozenset[str] = frozenset()

    def review(self, reports: Mapping[str, Report], positions: Mapping[str, Position], monotonic: float) -> str | None:
        """Update the tripped sites, and give a reason to plan again if they changed.

        A report or a heartbeat may tell.
        """
        for name, report in reports.items():
            guard, position = report.guard, positions.get(name)
            signs = [guard, *(position.of_services.values() if position else ())]
            if not (guard and guard.in_shadow) and any(sign and sign.tripped for sign in signs):
                self._last_seen[name] = monotonic
        before = self.names
        self.names = frozenset(name for name, at in self._last_seen.items() if monotonic - at < _SETTLE_SECONDS)
        if tripped := self.names - before:
            return f"the guard of {min(tripped)} tripped"
        return f"the guard of {min(before - self.names)} let go" if before != self.names else None


def without_inflow(problem: Problem, names: Collection[str], until: datetime) -> Problem:
    """The problem in which the named sites take no traffic in the steps that begin before `until`.

    Later steps count on them again, or a trip of minutes would raise alarms about tomorrow's peak.
    """
    barred = [problem.time_of(step) < until for step in range(problem.steps)]
    sites = [
        site.replace(no_inflow=[a or b for a, b in zip(barred, site.no_inflow or barred, strict=True)])
        if site.name in names
        else site
        for site in problem.sites
    ]
    return problem.replace(sites=sites)
