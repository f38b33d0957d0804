"""What a feed asks of its provider."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Annotated, NamedTuple, Protocol, runtime_checkable

from pydantic import Field

from tidewatt_agents.telemetry.steps import Interval

Value = Annotated[float, Field(strict=True)] | None
"""A number in a reply. Its range is judged later, so that one bad value does not spoil the others."""


class Forecast(NamedTuple):
    intervals: list[Interval]
    issued_at: datetime | None = None


@runtime_checkable
class Provider(Protocol):
    """Values are in g/kWh, kW, or a price per kWh."""

    def past(self, start: datetime, now: datetime) -> list[Interval]:
        """As much of the time since `start` as the provider will give."""

    def ahead(self, now: datetime, hours: int) -> Forecast | None:
        """None if the provider offers no forecast."""


def pieces(start: datetime, end: datetime, longest: timedelta) -> Iterator[tuple[datetime, datetime]]:
    while start < end:
        yield start, min(start + longest, end)
        start += longest
