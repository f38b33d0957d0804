"""Limits on a site's draw from the grid that hold for a time, and how each was kept."""

from datetime import datetime, timedelta
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tidewatt_models.base import Count, Flag, Name, NonNegative, Number, Record, Time

MAX_EVENTS = 200  # that a site keeps track of at once
MAX_EVENT_DAYS = 366

LimitKind = Literal["firm", "voluntary"]
Reason = Annotated[str, Field(strict=True, max_length=500)]


def ready_time(boot_minutes: float, cycle: timedelta) -> timedelta:
    """How long it takes to claim room at another site, boot its servers, and move traffic there."""
    return timedelta(minutes=boot_minutes + 10) + 6 * cycle


class GridEvent(Record):
    """A request to draw no more than `limit_kw` from `start` to `end`."""

    id: Name  # unique within its source, and the same for as long as the event exists
    source: Name  # such as `schedule`, `operator` or `openadr`
    kind: LimitKind = "voluntary"
    limit_kw: NonNegative
    start: Time
    end: Time
    reason: Reason = ""

    @model_validator(mode="after")
    def _lasts(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end should lie after start")
        if self.end - self.start > timedelta(days=MAX_EVENT_DAYS):
            raise ValueError(f"it lasts longer than the limit of {MAX_EVENT_DAYS} days")
        return self

    def holds(self, start: datetime, end: datetime | None = None) -> bool:
        """Whether the limit holds at `start`, or at any time from then to just before `end`."""
        return start < self.end and (self.start <= start if end is None else self.start < end)


class Settlement(GridEvent):
    """An event with what the site's meter has shown of it. One that was called off ends at that moment."""

    learned_at: Time
    firm_kw: NonNegative | None = None  # the limit that outranks service, as far as the site's file allows one
    baseline_kw: NonNegative | None = None  # the mean draw that was expected without it
    baseline_method: Literal["plan", "past_days"] | None = None
    return_kw: NonNegative | None = None  # the earlier peak, which preparing and catching up should not pass
    metered_hours: NonNegative = 0.0
    drawn_kwh: NonNegative = 0.0
    judged_hours: NonNegative = 0.0  # metered from the third minute on
    missed_hours: NonNegative = 0.0  # of those, above the limit
    highest_kw: NonNegative | None = None  # from the third minute on

    @property
    def cuts(self) -> bool:
        """Whether the limit lies below the site's earlier peak, or may."""
        return self.return_kw is None or self.limit_kw < self.return_kw

    @property
    def mean_kw(self) -> float | None:
        return self.drawn_kwh / self.metered_hours if self.metered_hours else None

    @property
    def asked_kw(self) -> float | None:
        """The cut from the baseline to the limit."""
        return None if self.baseline_kw is None else max(0.0, self.baseline_kw - self.limit_kw)

    @property
    def delivered_kw(self) -> float | None:
        """The cut from the baseline to the metered mean. It is below zero if the site drew more than expected."""
        return None if self.baseline_kw is None or self.mean_kw is None else self.baseline_kw - self.mean_kw

    @property
    def kept(self) -> bool | None:
        """Whether no reading was above the limit. None if there has been no reading to judge."""
        return not self.missed_hours if self.judged_hours else None


class Flexibility(Record):
    """What a quote needs beside the site's outlook."""

    least_servers: dict[Name, Count] = Field(default_factory=dict)  # by cluster, those that stay on in any event
    ready_minutes: NonNegative | None = None  # until traffic has moved to servers that had to boot for it
    recent_stops: Count = 0  # in the last hour
    drains_per_hour: NonNegative | None = None  # the pace at which servers stop while the hour's budget lasts
    sure_pv_kw: list[NonNegative] | None = None  # by step of the outlook
    battery_blocks_export: Flag = False
    unexplained_kw: Number = 0.0  # what the meter shows beyond the power model
    peak_kw: NonNegative | None = None  # the highest quarter hour of the last 30 days


class GridReport(Record):
    """A site's draw and its limits, as of one cycle."""

    grid_kw: NonNegative | None = None  # none without a meter
    limit_kw: NonNegative | None = None  # the lowest of the events that hold now
    kind: LimitKind | None = None  # how that limit is kept
    firm_floor_kw: NonNegative | None = None  # none if the site allows no firm limit
    # Those to come, those that hold, and those of the last week.
    events: list[Settlement] = Field(default_factory=list, max_length=MAX_EVENTS)
    flexibility: Flexibility = Flexibility()


class Quote(Record):
    """The deepest limit that a site can promise from `start` to `end`."""

    site: Name
    start: Time
    end: Time
    limit_kw: NonNegative
    baseline_kw: NonNegative  # the newest plan's mean draw in that time
    shed_kw: NonNegative  # the mean of what that plan draws above the limit
    # Over all sites and the whole window, against a plan without the event. None until the quote is priced.
    carbon_kg: Number | None = None
    money: Number | None = None  # also none without prices
