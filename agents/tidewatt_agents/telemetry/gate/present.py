"""The gate for a site's present readings."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from tidewatt_agents.ports import Work
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.telemetry.gate.limits import SLACK, Limits, queue_quantity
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
        self._doubted_since: float | None = None

    def judge(self, load: Load, read_at: float, limits: Limits, running: float) -> JudgedLoad:
        """`read_at` is in seconds. A reading may be judged again under the same time, and then counts once."""
        changes: dict[str, Any] = {}
        objections, doubted = {}, []
        for name in _NUMBERS:
            if (value := getattr(load, name)) is None:
                continue
            allowed = limits.of(name, running)
            possible = allowed.least <= value <= allowed.most
            if allowed.usual < allowed.most:
                self._recent[name].add(read_at, value if possible else 0.0)
            if not possible or (value > allowed.usual and not self._has_lasted(name, value)):
                changes[name], objections[name] = None, allowed.objection(value)
                if name in _LOADS and allowed.usual < value <= LARGEST_NUMBER:
                    doubted.append(value)
            elif value < 0:
                changes[name] = 0.0
        if doubted:
            self._doubted_since = read_at if self._doubted_since is None else self._doubted_since
            changes |= {"doubted_rps": max(doubted), "doubt_repeats": read_at != self._doubted_since}
        elif load.arrivals_rps is not None:
            self._doubted_since = None
        arrivals_rps = changes.get("arrivals_rps", load.arrivals_rps)
        if load.sent_rps and (objection := limits.sent_objection(load.sent_rps, arrivals_rps)):
            changes["sent_rps"], objections["sent_rps"] = None, objection
        if load.sent_error_share and not all(0 <= share <= 1 for share in load.sent_error_share.values()):
            changes["sent_error_share"], objections["sent_error_share"] = None, "a share outside 0 to 1"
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
