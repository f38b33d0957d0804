"""The newest events of each site and kind. They are noted in memory, so that no report waits for them to be stored."""

import logging
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

from tidewatt_controller.config import Schedule
from tidewatt_controller.history import changes
from tidewatt_controller.history.events import Event, Events
from tidewatt_controller.planning.sites import SiteState
from tidewatt_controller.store import Store
from tidewatt_models.formats.messages import Report, StepRecord
from tidewatt_runtime.clock import Clock

logger = logging.getLogger(__name__)

KEPT = 30  # of each site and kind, and as many minor ones
_LONGEST_TEXT = 1200
_FELL_SILENT = "its agent fell silent"
_RETURNED = "its agent reports again"


class History:
    def __init__(self, store: Store, clock: Clock, schedule: Schedule, reports: Mapping[str, Report]) -> None:
        """`reports` are the stored ones, so that a restart neither repeats an event nor misses a change."""
        self._store, self._clock, self._schedule = store, clock, schedule
        self._lock = threading.Lock()
        self._events = {key: stored.events for key, stored in store.history().items()}
        self._unsaved: dict[tuple[str, str], list[Event]] = {}
        self._failed = {name: report.failed for name, report in reports.items() if changes.servers_of(report)}
        self._unobserved = reports.keys() - self._failed.keys()
        self._silent = {site for (site, kind), own in self._events.items() if kind == "agent" and _ends_silent(own)}
        self._began = clock.monotonic()

    def reloaded(self, schedule: Schedule) -> Self:
        """The same history after a reload. The wait before a site counts as silent starts again."""
        self._schedule, self._began = schedule, self._clock.monotonic()
        return self

    def events(self) -> list[Event]:
        with self._lock:
            return [event for own in self._events.values() for event in own]

    def reported(self, site: str, before: Report | None, report: Report, steps: Sequence[StepRecord]) -> None:
        now, found = self._clock.now(), []
        if site in self._silent:
            self._silent.discard(site)
            found.append(Event(time=now, kind="agent", text=_RETURNED))
        if changes.servers_of(report):
            earlier = report.failed if site in self._unobserved else self._failed.get(site, {})
            if earlier != report.failed:
                found += changes.failures(earlier, report, self._schedule.burst_share, now)
            self._failed[site] = report.failed
            self._unobserved.discard(site)
        self._note(site, [*found, *changes.changes(before, report, now), *changes.violations(steps)])

    def look_for_silence(self, sites: Mapping[str, SiteState]) -> None:
        monotonic, patience_seconds = self._clock.monotonic(), self._schedule.silent_after_seconds
        if monotonic - self._began <= patience_seconds:  # after a restart, no site has been heard yet
            return
        for name, site in sites.items():
            if site.report and name not in self._silent and not site.speaks(monotonic, patience_seconds):
                self._silent.add(name)
                self._note(name, [Event(time=self._clock.now(), kind="agent", text=_FELL_SILENT, harmful=True)])

    def planned(self, reason: str, new_plan_id: int | None, failure: str | None) -> None:
        """Note a failed or an unscheduled plan. The usual plan for a new step is not an event."""
        if failure:
            instead = "the last plan stands" if new_plan_id is None else f"plan {new_plan_id} is a fallback"
            text = f"planning failed, so {instead}: {failure}"
        elif reason != "new step":
            text = f"planned again ({reason}), which gave plan {new_plan_id}"
        else:
            return
        self._note(None, [Event(time=self._clock.now(), kind="plan", text=text, harmful=bool(failure))])

    def save(self) -> None:
        """Store and log what has been noted. After a StoreError, the next call tries again."""
        with self._lock:
            unsaved = dict(self._unsaved)
            rows = {key: Events(events=self._events[key]) for key in unsaved}
        if not rows:
            return
        self._store.save_history(rows)
        with self._lock:
            self._unsaved = {key: own for key, own in self._unsaved.items() if own is not unsaved.get(key)}
        for event in sorted((one for own in unsaved.values() for one in own), key=lambda one: one.time):
            if event.kind != "plan":  # the cycle logs those
                logger.log(logging.WARNING if event.harmful else logging.INFO, "%s", event.words)

    def _note(self, site: str | None, found: Iterable[Event]) -> None:
        for one in found:
            event, key = one.replace(site=site, text=one.text[:_LONGEST_TEXT]), (site or "", one.kind)
            with self._lock:
                known = self._events.get(key, [])
                if event.kind in ("sla", "grid") and event in known:  # these may be reported twice
                    continue
                self._events[key] = _newest([*known, event])
                self._unsaved[key] = _newest([*self._unsaved.get(key, []), event])


def _newest(events: list[Event]) -> list[Event]:
    kept = {id(one) for minor in (False, True) for one in [one for one in events if one.minor == minor][-KEPT:]}
    return [one for one in events if id(one) in kept]


def _ends_silent(events: Sequence[Event]) -> bool:
    return bool(events) and events[-1].text == _FELL_SILENT
