"""Grid events that stand in the agent's own file."""

import hashlib
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import groupby
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import Field

from tidewatt_models.base import NonNegative, Positive, Record, Time
from tidewatt_models.formats.grid import MAX_EVENT_DAYS, GridEvent, LimitKind, Reason
from tidewatt_models.formats.tariff import Hours
from tidewatt_models.formats.timing import stamp

AHEAD = timedelta(days=2)  # how far a source looks, unless the planning window is longer
MOST_AT_ONCE = 60  # of one source, so that all sources together leave room in `MAX_EVENTS`
_QUARTER = timedelta(minutes=15)
_LONGEST_OCCURRENCE = timedelta(hours=27)  # a day on which the clock goes back


class _Limit(Record):
    limit_kw: NonNegative
    """The most that the site may draw from the grid."""
    kind: LimitKind = "voluntary"
    """A `voluntary` limit gives way to service. A `firm` one outranks service, down to `firm_floor_kw`."""
    reason: Reason = ""
    """A note that is shown with the event and kept in its settlement."""

    def event(self, start: datetime, end: datetime) -> GridEvent:
        """Its id follows from its terms, so neither a restart nor a change to other entries affects it."""
        terms = hashlib.sha256(f"{self.limit_kw:.12g} {self.kind} {stamp(end)}".encode()).hexdigest()[:6]
        fields = {name: getattr(self, name) for name in _Limit.model_fields}
        return GridEvent.model_construct(
            id=f"{terms}@{stamp(start)}", source="schedule", start=start, end=end, **fields
        )


class OneOffLimit(_Limit):
    time: Annotated[Time, Field(lt=datetime(2199, 1, 1, tzinfo=UTC))]
    """When the limit begins, with an offset from UTC."""
    hours: Annotated[Positive, Field(ge=0.001, le=24 * MAX_EVENT_DAYS)]
    """How long the limit lasts."""
    notice_minutes: NonNegative | None = None
    """For a drill: the agent learns of the limit only this long before it begins."""

    def occurrences(self, now: datetime) -> Iterator[GridEvent]:
        known = self.notice_minutes is None or (self.time - now) / timedelta(minutes=1) <= self.notice_minutes
        if known and now < (end := self.time + timedelta(hours=self.hours)):
            yield self.event(self.time, end)


class RecurringLimit(_Limit, Hours):
    """A limit that recurs on the site's own clock. As in a tariff, hours after midnight belong to the new day."""

    def occurrences(self, first: datetime, last: datetime, zone: ZoneInfo) -> Iterator[GridEvent]:
        """Those that lie wholly between two quarter hours. One for whole days ends at each midnight."""
        whole_days = (self.start, self.end) == ("00:00", "24:00")

        def run(time: datetime) -> object:
            local = time.astimezone(zone)
            return self.holds(local) and (local.date() if whole_days else True)

        quarters = [first + index * _QUARTER for index in range((last - first) // _QUARTER)]
        for holds, group in groupby(quarters, run):
            times = list(group)
            if holds and first < times[0] and times[-1] + _QUARTER < last:
                yield self.event(times[0], times[-1] + _QUARTER)


class Schedule:
    """An `EventSource`."""

    name = "schedule"
    degraded = ()

    def __init__(
        self, once: Sequence[OneOffLimit], recurring: Sequence[RecurringLimit], timezone: str, ahead: timedelta = AHEAD
    ) -> None:
        self._once = once
        self._recurring = recurring
        self._zone = ZoneInfo(timezone)
        self._ahead = ahead
        self._hour: datetime | None = None
        self._occurrences: list[GridEvent] = []

    def events(self, now: datetime) -> list[GridEvent]:
        if (hour := now.replace(minute=0, second=0, microsecond=0)) != self._hour:
            until = hour + self._ahead + timedelta(hours=1)
            span = hour - _LONGEST_OCCURRENCE, until + _LONGEST_OCCURRENCE
            found = (event for entry in self._recurring for event in entry.occurrences(*span, self._zone))
            self._hour, self._occurrences = hour, [event for event in found if event.start < until]
        once = [event for entry in self._once for event in entry.occurrences(now)]
        return soonest([*once, *self._occurrences], now)


def soonest(events: Sequence[GridEvent], now: datetime) -> list[GridEvent]:
    """Those that are not over, each once. If there are too many, the later ones wait their turn."""
    by_id = {event.id: event for event in events if event.end > now}
    return sorted(by_id.values(), key=lambda event: (max(event.start, now), event.limit_kw))[:MOST_AT_ONCE]
