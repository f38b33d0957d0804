"""Grid events as the coordinator lists them. What is unknown is None, never zero."""

from datetime import datetime, timedelta
from typing import Literal

from tidewatt_models.base import Count, Flag, Name, NonNegative, Number, Record
from tidewatt_models.formats.grid import Settlement

MAX_LISTED = 10_000


class SettledEvent(Record):
    site: Name
    state: Literal["announced", "running", "ended"]
    event: Settlement
    asked_kw: NonNegative | None
    delivered_kw: Number | None
    mean_kw: NonNegative | None
    metered_share: NonNegative | None  # of its time so far; `kept` and the means are of that part alone
    kept: Flag | None

    @classmethod
    def of(cls, site: str, event: Settlement, now: datetime) -> "SettledEvent":
        hours = (min(now, event.end) - event.start) / timedelta(hours=1)
        return cls.model_construct(
            site=site,
            state="announced" if now < event.start else "running" if now < event.end else "ended",
            event=event,
            metered_share=min(1.0, event.metered_hours / hours) if hours > 0 else None,
            **{name: getattr(event, name) for name in ("asked_kw", "delivered_kw", "mean_kw", "kept")},
        )

    def columns(self) -> dict[str, object]:
        """The event as a row of a table, by column."""
        own = self.model_dump(mode="json")
        return {"site": self.site, **own.pop("event"), **own}


class SettledEvents(Record):
    events: list[SettledEvent]  # oldest first
    truncated: Flag  # there are older ones
    damaged: Count  # stored rows that cannot be read, and are left out
