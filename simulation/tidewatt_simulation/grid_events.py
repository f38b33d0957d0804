"""A scenario's grid events, as a site's agent learns of them."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Annotated

from pydantic import Field

from tidewatt_models.base import NonNegative, PlainName, Positive, Record, Time
from tidewatt_models.formats.grid import MAX_EVENT_DAYS, GridEvent, LimitKind


class ScenarioEvent(Record):
    """A limit on one site's draw from the grid. A simulated battery never exports."""

    time: Time
    """When the limit begins."""
    site: PlainName
    """The site that it applies to."""
    hours: Annotated[Positive, Field(ge=1 / 60, le=24 * MAX_EVENT_DAYS)]
    """How long it lasts."""
    limit_kw: NonNegative
    """The most that the site may draw."""
    kind: LimitKind = "voluntary"
    """A `voluntary` limit gives way to service. A `firm` one outranks service, and in a scenario may go down to zero.
    """
    notice_minutes: Annotated[NonNegative, Field(le=1440 * MAX_EVENT_DAYS)] = 0.0
    """The controller learns of the limit this long before it begins."""

    @property
    def end(self) -> datetime:
        return self.time + timedelta(hours=self.hours)


class AnnouncedEvents:
    name = "scenario"
    degraded: Sequence[str] = ()

    def __init__(self) -> None:
        self._events: list[tuple[datetime, GridEvent]] = []

    def add(self, event: ScenarioEvent) -> GridEvent:
        terms = {"kind": event.kind, "limit_kw": event.limit_kw, "start": event.time, "end": event.end}
        announced = event.time - timedelta(minutes=event.notice_minutes)
        self._events.append((announced, GridEvent(id=str(len(self._events) + 1), source=self.name, **terms)))
        return self._events[-1][1]

    def events(self, now: datetime) -> list[GridEvent]:
        return [event for announced, event in self._events if announced <= now < event.end]
