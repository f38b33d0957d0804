"""The table `[control]`."""

from datetime import timedelta
from typing import Annotated, Literal

from pydantic import Field

from tidewatt_models.base import Count, Name, NonNegative, Positive, Record, Share

_HOUR = timedelta(hours=1)

Minutes = Annotated[NonNegative, Field(le=7 * 1440)]
Budget = Annotated[Count, Field(ge=1)]


class GuardSettings(Record):
    """The limits past which tidewatt undoes its changes. One counts only if its query is there."""

    error_share: Share = 0.01
    latency_ms: Positive | None = None
    unschedulable_pods: Count = 0
    hold_minutes: Annotated[Minutes, Field(gt=0)] = 30.0  # of good readings, before anything stops again
    release_minutes: Minutes = 60.0  # over which the site then returns to its plan
    distrust_days: Annotated[NonNegative, Field(le=3650)] = 30.0  # for which a rate that looks too high is lowered

    @property
    def hold(self) -> timedelta:
        return timedelta(minutes=self.hold_minutes)

    @property
    def release(self) -> timedelta:
        return timedelta(minutes=self.release_minutes)


class ControlSettings(Record):
    """Which servers may stop, and how quickly things may change."""

    opt_in: dict[Name, list[Name]] = Field(default_factory=dict)  # inventory column -> values; every column must match
    protected: list[Name] = Field(default_factory=list)  # names or patterns that never stop, opted in or not
    rack_floor: Count = 1  # servers that stay on in each rack
    min_on_minutes: Minutes = 60.0
    min_off_minutes: Minutes = 10.0  # yields when load needs the server
    drain_minutes: Annotated[Minutes, Field(gt=0)] = 30.0  # after which a busy server goes back into service
    wakes_per_minute: Budget = 60
    stops_per_hour: Budget = 120
    drains_at_once: Budget = 10
    shift_per_minute: Annotated[Share, Field(gt=0)] = 0.2  # of the site's arrivals, on each link
    weights_skip_unmovable: bool = False  # a rule of the router keeps what is not in `movable_share` at home
    sizing: Literal["fast", "hourly"] = "fast"  # by the peak within one boot time, or by the plan's counts
    margin: Share = 0.05  # capacity kept above the live load, as a share of it
    guard: GuardSettings = GuardSettings()

    @property
    def min_on(self) -> timedelta:
        return timedelta(minutes=self.min_on_minutes)

    @property
    def min_off(self) -> timedelta:
        return timedelta(minutes=self.min_off_minutes)

    def most_stops_per_hour(self, cycle: timedelta) -> float:
        return min(self.stops_per_hour, self.most_drains_per_hour(cycle))

    def most_drains_per_hour(self, cycle: timedelta) -> float:
        """A drain takes a cycle at least."""
        return self.drains_at_once * (_HOUR / cycle)

    def most_wakes_per_hour(self, cycle: timedelta) -> float:
        """A cycle that is longer than a minute still wakes only one minute's servers."""
        return self.wakes_per_minute * (_HOUR / max(cycle, timedelta(minutes=1)))
