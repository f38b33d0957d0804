"""Which servers have failed: what the events say, reconciled with `up`."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from pydantic import Field

from tidewatt_agents.telemetry.fleet.settings import FailureKind, FailureSettings
from tidewatt_models.base import Record, Time
from tidewatt_models.fleet import Group

Outcome = Literal["failed", "repaired", "repeat", "off_on_purpose", "unknown_server", "unknown_kind"]
Condition = Callable[[str], tuple[Group, float]]
"""A server's group and operating age."""

_DOWN = ""  # the cause of an outage that only `up` has shown; no event may have this id
_REMEMBERED = timedelta(days=7)  # a closed alarm is kept so long after its last repeat
_MOST_HARDWARE_FAILURES = 100_000


@dataclass(frozen=True)
class Event:
    server: str
    cause: str  # tells a server's alarms apart
    kind: FailureKind
    since: datetime  # tells a repeat from a recurrence
    over: bool = False


class Alarm(Record):
    kind: FailureKind
    since: Time
    heard_at: Time
    open: bool = True
    seen_down: bool = False
    counted: bool = False  # as a software failure


class OutageMemory(Record):
    """Its tables change in place."""

    format: Literal[1] = 1
    alarms: dict[str, dict[str, Alarm]] = Field(default_factory=dict)  # by server and cause
    off: set[str] = Field(default_factory=set)
    woken_at: dict[str, Time] = Field(default_factory=dict)
    hardware_failures: list[tuple[Group, float]] = Field(default_factory=list)  # each at its operating age
    software_failures: dict[Group, int] = Field(default_factory=dict)


class Outages:
    def __init__(self, memory: OutageMemory, settings: FailureSettings, condition: Condition) -> None:
        self.memory = memory
        self.settings = settings
        self.unsaved = False
        self._condition = condition
        self._up_since: dict[str, float] = {}  # both on the monotonic clock
        self._down_since: dict[str, float] = {}
        self._seen_up: set[str] = set()

    def failed(self) -> set[str]:
        """A software alarm alone does not count: the reserve covers it, unless the server stays down."""
        return {
            server
            for server, alarms in self.memory.alarms.items()
            if any(alarm.open and (alarm.kind == "hardware" or cause == _DOWN) for cause, alarm in alarms.items())
        }

    def take(self, event: Event, now: datetime) -> Outcome:
        known = self.memory.alarms.get(event.server, {}).get(event.cause)
        if known and event.since < known.since:
            return "repeat"  # overtaken on its way
        if known and event.since == known.since:
            self._put(event.server, event.cause, known.replace(heard_at=now, open=known.open and not event.over))
            return "repaired" if known.open and event.over else "repeat"
        if self._excused(event.server, self._judged_at(event, now)) and not (known and known.open):
            return "off_on_purpose"
        self._open(event, now)
        if event.over:  # its firing was lost, or is still on its way
            self._close(event.server, event.cause)
        return "repaired" if event.over else "failed"

    def report(self, server: str, cause: str, kind: FailureKind, now: datetime, *, over: bool = False) -> Outcome:
        """An event with no time of its own, from someone who knows: only being off excuses the server."""
        known = self.memory.alarms.get(server, {}).get(cause)
        ongoing = known if known and known.open else None
        if ongoing and (over or (ongoing.kind, kind) != ("software", "hardware")):
            return self.take(Event(server, cause, kind, ongoing.since, over), now)
        if over:
            return "repeat"
        if server in self.memory.off and not ongoing:
            return "off_on_purpose"
        self._open(Event(server, cause, kind, now), now)
        return "failed"

    def set_off(self, servers: Collection[str], now: datetime) -> None:
        off = self.memory.off
        if off != (wanted := set(servers)):
            self.memory.woken_at.update(dict.fromkeys(off - wanted, now))
            off.clear()
            off.update(wanted)
            self.unsaved = True

    def _judged_at(self, event: Event, now: datetime) -> datetime:
        """A hardware fault that shows in a boot, such as a dead disk, is excused only until the boot is over."""
        woken_at = self.memory.woken_at.get(event.server)
        lasts = event.kind == "hardware" and not event.over and woken_at is not None and event.since > woken_at
        return max(now, event.since) if lasts else event.since

    def _excused(self, server: str, time: datetime) -> bool:
        woken_at = self.memory.woken_at.get(server)
        booting = woken_at is not None and time <= woken_at + timedelta(minutes=self.settings.boot_minutes)
        return booting or server in self.memory.off

    def reconcile(self, up: Mapping[str, bool] | None, now: datetime, monotonic: float) -> None:
        """`up` has every server, or is None while that is unknown, which proves nothing either way."""
        if up is None:
            self._up_since, self._down_since = {}, {}
            return
        self._up_since = {server: self._up_since.get(server, monotonic) for server in up if up[server]}
        down = [server for server in up if not up[server] and not self._excused(server, now)]
        self._down_since = {server: self._down_since.get(server, monotonic) for server in down}
        self._seen_up.update(self._up_since)
        for server, since in self._down_since.items():
            # One that we never saw running cannot be planned on, but is no failure to learn from.
            witnessed = server in self._seen_up or server in self.memory.woken_at
            overdue = monotonic - since >= 60 * self.settings.down_after_minutes
            known = self.memory.alarms.get(server, {}).get(_DOWN)
            if (overdue or not witnessed) and not (known and known.open):
                self._open(Event(server, _DOWN, "software", now), now, learn=witnessed)
        for server in list(self.memory.alarms):
            self._review(server, up.get(server), now, monotonic)

    def _review(self, server: str, up: bool | None, now: datetime, monotonic: float) -> None:
        alarms = self.memory.alarms[server]
        settled = monotonic - self._up_since.get(server, monotonic) >= 60 * self.settings.up_after_minutes
        for cause, alarm in list(alarms.items()):
            unheard = now - alarm.heard_at
            forgotten = unheard >= timedelta(hours=self.settings.forget_after_hours)
            if up is None or (not alarm.open and (cause == _DOWN or unheard > _REMEMBERED)):
                del alarms[cause]
                self.unsaved = True
            elif alarm.open and not up and not alarm.seen_down:
                self._put(server, cause, alarm.replace(seen_down=True))
            elif alarm.open and up and (cause == _DOWN or (settled and (alarm.seen_down or forgotten))):
                self._put(server, cause, alarm.replace(open=False, heard_at=now))
        if not alarms:
            del self.memory.alarms[server]

    def _open(self, event: Event, now: datetime, *, learn: bool = True) -> None:
        counted = learn and self._count(event)
        self._put(event.server, event.cause, Alarm(kind=event.kind, since=event.since, heard_at=now, counted=counted))

    def _close(self, server: str, cause: str) -> None:
        self._put(server, cause, self.memory.alarms[server][cause].replace(open=False))

    def _count(self, event: Event) -> bool:
        """However many alarms an outage raises, it is one failure, and a hardware one if any alarm says so."""
        others = [alarm for alarm in self.memory.alarms.get(event.server, {}).values() if alarm.open]
        group, age_days = self._condition(event.server)
        software = self.memory.software_failures
        if event.kind == "software":
            software[group] = software.get(group, 0) + (not others)
            return not others
        if not any(alarm.kind == "hardware" for alarm in others):
            self.memory.hardware_failures.append((group, age_days))
            del self.memory.hardware_failures[:-_MOST_HARDWARE_FAILURES]
            software[group] = max(0, software.get(group, 0) - any(alarm.counted for alarm in others))
        return False

    def _put(self, server: str, cause: str, alarm: Alarm) -> None:
        self.memory.alarms.setdefault(server, {})[cause] = alarm
        self.unsaved = True
