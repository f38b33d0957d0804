"""Plausibility checks on a site's current readings."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from tidewatt_agents.ports import Work
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.telemetry.gate.limits import SLACK, Limits, queue_quantity, service_quantity
from tidewatt_agents.telemetry.gate.surges import RecentReadings
from tidewatt_models.base import LARGEST_NUMBER

_LOADS = ("arrivals_rps", "served_rps")
_NUMBERS = (*_LOADS, "power_kw", "pv_kw", "error_share", "latency_ms", "unschedulable_pods")


class JudgedLoad(NamedTuple):
    load: Load
    objections: dict[str, str]  # by query


class LoadGate:
    def __init__(self, lately: Callable[[str], float]) -> None:
        """`lately` gives a query's highest believed mean of the last steps, so that a restart brings no doubt."""
        self._lately = lately
        self._recent: defaultdict[str, RecentReadings] = defaultdict(RecentReadings)
        self._doubted_since: dict[str, float] = {}  # by the prefix of a service

    def judge(self, load: Load, read_at: float, limits: Limits, running: float, prefix: str = "") -> JudgedLoad:
        """`read_at` is in seconds. A reading may be judged again under the same time, and then counts once.

        With a `prefix`, the load is that of the service whose queries begin so.
        """
        if load.services is None:
            return self._judge(load, prefix, read_at, limits, running)
        site, objections = self._judge(Load(power_kw=load.power_kw, pv_kw=load.pv_kw), "", read_at, limits, running)
        services = {}
        for name, own in load.services.items():
            services[name], found = self._judge(own, service_quantity(name, ""), read_at, limits, running)
            objections |= found
        return JudgedLoad(load._replace(power_kw=site.power_kw, pv_kw=site.pv_kw, services=services), objections)

    def _judge(self, load: Load, prefix: str, read_at: float, limits: Limits, running: float) -> JudgedLoad:
        changes: dict[str, Any] = {}
        objections, doubted = {}, []
        for name in _NUMBERS:
            if (value := getattr(load, name)) is None:
                continue
            allowed = limits.of(query := prefix + name, running)
            possible = allowed.least <= value <= allowed.most
            if allowed.usual < allowed.most:
                self._recent[query].add(read_at, value if possible else 0.0)
            if not possible or (value > allowed.usual and not self._has_lasted(query, value)):
                changes[name], objections[query] = None, allowed.objection(value)
                if name in _LOADS and allowed.usual < value <= LARGEST_NUMBER:
                    doubted.append(value)
            elif value < 0:
                changes[name] = 0.0
        if doubted:
            since = self._doubted_since.setdefault(prefix, read_at)
            changes |= {"doubted_rps": max(doubted), "doubt_repeats": read_at != since}
        elif load.arrivals_rps is not None:
            self._doubted_since.pop(prefix, None)
        arrivals_rps = changes.get("arrivals_rps", load.arrivals_rps)
        if load.sent_rps and (
            objection := limits.sent_objection(load.sent_rps, arrivals_rps, name=prefix + "sent_rps")
        ):
            changes["sent_rps"], objections[prefix + "sent_rps"] = None, objection
        if load.sent_error_share and not all(0 <= share <= 1 for share in load.sent_error_share.values()):
            changes["sent_error_share"], objections[prefix + "sent_error_share"] = None, "a share outside 0 to 1"
        return JudgedLoad(load._replace(**changes) if changes else load, objections)

    def _has_lasted(self, name: str, value: float) -> bool:
        return value <= SLACK * self._recent[name].lasting_level() or value <= SLACK * self._lately(name)


def judge_backlog(backlog: Mapping[str, list[Work]], limits: Limits) -> tuple[dict[str, list[Work]], dict[str, str]]:
    """The queues whose backlog is possible, and the objections to the others."""
    kept, objections = {}, {}
    for queue, waiting in backlog.items():
        name = queue_quantity(queue, "backlog_rps_hours")
        allowed, rps_hours = limits.of(name), sum(work.rps_hours for work in waiting)
        if rps_hours <= allowed.most:
            kept[queue] = waiting
        else:
            objections[name] = allowed.objection(rps_hours)
    return kept, objections
