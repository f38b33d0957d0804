"""The steps of time that the coordinator and its agents must agree on."""

from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Annotated, Self

from pydantic import Field, model_validator

from tidewatt_models.base import Count, Record
from tidewatt_models.formats.problem import MAX_WINDOW_HOURS, StepMinutes

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@cache  # making a timedelta is slow, and a cycle asks for these dozens of times
def _minutes(count: int) -> timedelta:
    return timedelta(minutes=count)


class Timing(Record):
    """The length of steps and plans, on which the coordinator and its agents must agree."""

    step_minutes: StepMinutes = 60
    """The length of a step, for which a plan holds one set of decisions."""
    window_hours: Annotated[Count, Field(ge=1, le=MAX_WINDOW_HOURS)] = 24
    """How far ahead each plan looks."""
    lead_minutes: Count = 14
    """A step is planned this long before it begins, so that servers can boot. It must be shorter than a step."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.lead_minutes >= self.step_minutes:
            raise ValueError(f"lead_minutes ({self.lead_minutes}) must be below step_minutes ({self.step_minutes})")
        return self

    @property
    def step(self) -> timedelta:
        return _minutes(self.step_minutes)

    @property
    def step_hours(self) -> float:
        return self.step_minutes / 60

    @property
    def steps(self) -> int:
        """How many steps a window has."""
        return self.window_hours * 60 // self.step_minutes

    def floor(self, time: datetime) -> datetime:
        """The start, in UTC, of the step that holds `time`."""
        since = time - _EPOCH
        return _EPOCH + (since - since % _minutes(self.step_minutes))

    def window_start(self, now: datetime) -> datetime:
        """The first step of a plan made at `now`."""
        return self.floor(now + _minutes(self.lead_minutes))


def stamp(time: datetime) -> str:
    """A time as every file, route and log writes it."""
    return time.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
