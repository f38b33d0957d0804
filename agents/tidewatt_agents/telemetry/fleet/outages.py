"""Which servers have failed: what the events say, reconciled with `up`."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

import numpy as np

from tidewatt_agents.telemetry.fleet.names import carried_over
from tidewatt_agents.telemetry.fleet.outage_files import Alarm, ServerOutages
from tidewatt_agents.telemetry.fleet.settings import FailureKind, FailureSettings
from tidewatt_models.fleet import Group
from tidewatt_models.fleet.inventory import Flags

Outcome = Literal["failed", "repaired", "repeat", "off_on_purpose", "unknown_server", "unknown_kind"]
Condition = Callable[[str], tuple[Group, float]]
"""Gives a server's group and operating age."""

_DOWN = ""  # the cause of an outage that only `up` has shown; no event may have this id
_REMEMBERED = timedelta(days=7)  # a closed alarm is kept so long after its last repeat
_MOST_HARDWARE_FAILURES = 1000  # of one server, whose alert may flap


@dataclass(frozen=True)
class Event:
    server: str
    cause: str  # tells a server's alarms apart
    kind: FailureKind
    since: datetime  # tells a repeat from a recurrence
    over: bool = False


class _Columns:
    """The servers' rows as arrays, from which a cycle finds the few that need a closer look. Times are Unix times."""

    def __init__(self, count: int) -> None:
        self.off = np.zeros(count, dtype=bool)
        self.woken_at = np.full(count, -math.inf)
        self.failed = np.zeros(count, dtype=bool)
        self.stayed_down = np.zeros(count, dtype=bool)  # has an open alarm that only `up` raised
        self.not_seen_down = np.zeros(count, dtype=bool)  # has an open alarm, and has been up ever since
        self.open_heard_at = np.full(count, math.inf)  # the earliest of its open alarms; -inf once it was seen down
        self.closed_heard_at = np.full(count, math.inf)  # the earliest of its closed alarms

    def put(self, row: int, server: ServerOutages) -> None:
        self.off[row] = server.off
        self.woken_at[row] = server.woken_at.timestamp() if server.woken_at else -math.inf
        raised = {cause: alarm for cause, alarm in server.alarms.items() if alarm.open}
        closed = {cause: alarm for cause, alarm in server.alarms.items() if not alarm.open}
        # A software alarm alone is no loss of capacity: the reserve covers it, unless the server stays down.
        self.failed[row] = _DOWN in raised or any(alarm.kind == "hardware" for alarm in raised.values())
        self.stayed_down[row] = _DOWN in raised
        self.not_seen_down[row] = any(not alarm.seen_down for alarm in raised.values())
        self.open_heard_at[row] = min(
            (-math.inf if alarm.seen_down else alarm.heard_at.timestamp() for alarm in raised.values()),
            default=math.inf,
        )
        self.closed_heard_at[row] = min(
            (-math.inf if cause == _DOWN else alarm.heard_at.timestamp() for cause, alarm in closed.items()),
            default=math.inf,
        )


class Outages:
    """Changes `servers` in place, and adds their names to `unsaved`. Arrays follow the rows given to `adopt`."""

    def __init__(self, servers: defaultdict[str, ServerOutages], condition: Condition) -> None:
        self.off = {name for name, server in servers.items() if server.off}
        self.unsaved: set[str] = set()
        self._servers = servers
        self._condition = condition
        self._rows: Mapping[str, int] = {}
        self._up_since = self._down_since = np.zeros(0)  # on the monotonic clock; NaN while it is not so
        self._seen_up = np.zeros(0, dtype=bool)

    def adopt(self, rows: Mapping[str, int], settings: FailureSettings) -> None:
        """Take the inventory's servers, each with its row."""
        self._up_since = carried_over(self._up_since, self._rows, rows, math.nan)
        self._down_since = carried_over(self._down_since, self._rows, rows, math.nan)
        self._seen_up = carried_over(self._seen_up, self._rows, rows, False)
        self._rows, self._names, self._settings = rows, list(rows), settings
        self._columns = _Columns(len(rows))
        self._unlisted = [name for name, server in self._servers.items() if server.alarms and name not in rows]
        for name, server in self._servers.items():
            if name in rows:
                self._columns.put(rows[name], server)

    def failed_flags(self) -> Flags:
        """True for servers that wait for a repair, or have stayed down for no known reason."""
        return self._columns.failed.copy()

    def off_flags(self) -> Flags:
        """True for servers that are off on purpose."""
        return self._columns.off.copy()

    def take(self, event: Event, now: datetime) -> Outcome:
        """Apply an alert. It has its own start time, so it may arrive late or more than once."""
        known = self._servers[event.server].alarms.get(event.cause)
        if known and event.since < known.since:
            return "repeat"  # overtaken on its way
        if known and event.since == known.since:
            self._put(event.server, event.cause, known.replace(heard_at=now, open=known.open and not event.over))
            return "repaired" if known.open and event.over else "repeat"
        if self._excused(self._judged_at(event, now), self._rows[event.server]) and not (known and known.open):
            return "off_on_purpose"
        self._open(event, now)
        if event.over:  # its firing was lost, or is still on its way
            self._close(event.server, event.cause)
        return "repaired" if event.over else "failed"

    def report(self, server: str, cause: str, kind: FailureKind, now: datetime, *, over: bool = False) -> Outcome:
        """Apply an event that has no time of its own. It is ignored while the server is off, but not in a boot."""
        known = self._servers[server].alarms.get(cause)
        ongoing = known if known and known.open else None
        if ongoing and (over or (ongoing.kind, kind) != ("software", "hardware")):
            return self.take(Event(server, cause, kind, ongoing.since, over), now)
        if over:
            return "repeat"
        if server in self.off and not ongoing:
            return "off_on_purpose"
        self._open(Event(server, cause, kind, now), now)
        return "failed"

    def set_off(self, servers: Collection[str], now: datetime) -> None:
        """Name all servers that are off on purpose. Those that leave the set count as woken now."""
        before, self.off = self.off, set(servers)
        for name in before ^ self.off:
            server = self._servers[name]
            server.off = name in self.off
            server.woken_at = server.woken_at if server.off else now
            self._changed(name)

    def _judged_at(self, event: Event, now: datetime) -> datetime:
        """The time at which to ask whether the server was off or booting.

        That is the event's start, except for a hardware fault that began in a boot, such as a dead disk. Such a fault
        counts if it is still reported once the boot is over.
        """
        woken_at = self._servers[event.server].woken_at
        lasts = event.kind == "hardware" and not event.over and woken_at is not None and event.since > woken_at
        return max(now, event.since) if lasts else event.since

    def _excused(self, time: datetime, rows: int | slice = slice(None)) -> Flags:
        """True for servers that are off on purpose, or whose time to boot had not run out at `time`."""
        woken_since = (time - timedelta(minutes=self._settings.boot_minutes)).timestamp()
        return np.asarray(self._columns.off[rows] | (self._columns.woken_at[rows] >= woken_since))

    def reconcile(self, up: Flags | None, now: datetime, monotonic: float) -> None:
        """Open and close alarms by what `up` shows. None means that it is unknown, which proves nothing."""
        if up is None:
            self._up_since = self._down_since = np.full(len(self._rows), math.nan)
            return
        down = ~up & ~self._excused(now)
        self._up_since = np.where(up, np.fmin(self._up_since, monotonic), math.nan)
        self._down_since = np.where(down, np.fmin(self._down_since, monotonic), math.nan)
        self._seen_up |= up
        # One that we never saw running cannot be planned on, but is no failure to learn from.
        witnessed = self._seen_up | np.isfinite(self._columns.woken_at)
        overdue = monotonic - self._down_since >= 60 * self._settings.down_after_minutes
        for row in np.flatnonzero(down & (overdue | ~witnessed) & ~self._columns.stayed_down):
            self._open(Event(self._names[row], _DOWN, "software", now), now, learn=bool(witnessed[row]))
        settled = monotonic - self._up_since >= 60 * self._settings.up_after_minutes
        for row in np.flatnonzero(self._to_review(up, settled, now)):
            self._review(self._names[row], bool(up[row]), bool(settled[row]), now)
        while self._unlisted:
            self._servers[name := self._unlisted.pop()].alarms.clear()
            self._changed(name)

    def _to_review(self, up: Flags, settled: Flags, now: datetime) -> Flags:
        """True for servers with an alarm that `_review` may change."""
        columns, forget_after = self._columns, timedelta(hours=self._settings.forget_after_hours)
        return (
            (columns.closed_heard_at <= (now - _REMEMBERED).timestamp())
            | (~up & columns.not_seen_down)
            | (up & columns.stayed_down)
            | (settled & (columns.open_heard_at <= (now - forget_after).timestamp()))
        )

    def _review(self, server: str, up: bool, settled: bool, now: datetime) -> None:
        alarms = self._servers[server].alarms
        for cause, alarm in list(alarms.items()):
            unheard = now - alarm.heard_at
            forgotten = unheard >= timedelta(hours=self._settings.forget_after_hours)
            if not alarm.open and (cause == _DOWN or unheard > _REMEMBERED):
                del alarms[cause]
                self._changed(server)
            elif alarm.open and not up and not alarm.seen_down:
                self._put(server, cause, alarm.replace(seen_down=True))
            elif alarm.open and up and (cause == _DOWN or (settled and (alarm.seen_down or forgotten))):
                self._put(server, cause, alarm.replace(open=False, heard_at=now))

    def _open(self, event: Event, now: datetime, *, learn: bool = True) -> None:
        counted = learn and self._count(event)
        self._put(event.server, event.cause, Alarm(kind=event.kind, since=event.since, heard_at=now, counted=counted))

    def _close(self, server: str, cause: str) -> None:
        self._put(server, cause, self._servers[server].alarms[cause].replace(open=False))

    def _count(self, event: Event) -> bool:
        """Count the failure, and return whether it counted as a software failure.

        However many alarms an outage raises, it is one failure, and a hardware one if any alarm says so.
        """
        server = self._servers[event.server]
        others = [alarm for alarm in server.alarms.values() if alarm.open]
        group, age_days = self._condition(event.server)
        software = server.software_failures
        if event.kind == "software":
            software[group] = software.get(group, 0) + (not others)
            return not others
        if not any(alarm.kind == "hardware" for alarm in others):
            server.hardware_failures = (*server.hardware_failures, (group, age_days))[-_MOST_HARDWARE_FAILURES:]
            if any(alarm.counted for alarm in others):
                software[group] = software.get(group, 0) - 1
        return False

    def _put(self, server: str, cause: str, alarm: Alarm) -> None:
        self._servers[server].alarms[cause] = alarm
        self._changed(server)

    def _changed(self, server: str) -> None:
        self.unsaved.add(server)
        if server in self._rows:
            self._columns.put(self._rows[server], self._servers[server])
