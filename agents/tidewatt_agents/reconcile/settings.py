"""The table `[control]`."""

from datetime import timedelta
from typing import Annotated, Literal

from pydantic import Field

from tidewatt_models.base import Count, Name, NonNegative, Positive, Record, Share

_HOUR = timedelta(hours=1)

Minutes = Annotated[NonNegative, Field(le=7 * 1440)]
Budget = Annotated[Count, Field(ge=1)]


class GuardSettings(Record):
    """The limits past which the guard undoes tidewatt's changes. A limit is watched only if its query is set."""

    error_share: Share = 0.01
    """The share of requests that may fail, at the site and on each link to another site."""
    latency_ms: Positive | None = None
    """The highest latency allowed. Without it, latency is not watched."""
    unschedulable_pods: Count = 0
    """The most unschedulable pods that the query may report. A pod that could run on a server which tidewatt took out
    of service is always a breach."""
    hold_minutes: Annotated[Minutes, Field(gt=0)] = 30.0
    """How long readings must be good, without a gap, before the guard lets go. If it trips again within a release and
    a hold of letting go, the hold doubles, up to eight times this setting. Missing readings prolong a hold by at most
    a day."""
    release_minutes: Minutes = 60.0
    """After the hold, the site stops its surplus servers and raises its grants at an even pace over this time."""
    distrust_days: Annotated[NonNegative, Field(le=3650)] = 30.0
    """How long a calibrated rate that looks too high stays lowered. It is lowered to 85% of what a server carried at
    the last breach, but to no less than a quarter. A lower `rate_rps` takes the place of this. To end it sooner,
    reload once with 0."""

    @property
    def hold(self) -> timedelta:
        return timedelta(minutes=self.hold_minutes)

    @property
    def release(self) -> timedelta:
        return timedelta(minutes=self.release_minutes)


class ControlSettings(Record):
    """Which servers may stop, and how quickly things may change. The limits hold across reloads and restarts."""

    opt_in: dict[Name, list[Name]] = Field(default_factory=dict)
    """The servers that may stop, as inventory columns and their values, such as `{ power_saving = ["yes"] }`. Every
    column must match."""
    protected: list[Name] = Field(default_factory=list)
    """Servers that never stop, even if they match `opt_in`. Give names, or patterns such as `lb-*`."""
    rack_floor: Count = 1
    """How many servers stay on in each rack. Servers with no rack count as one rack."""
    min_on_minutes: Minutes = 60.0
    """How long a woken server stays on, from when it serves. It yields to a grid event."""
    min_off_minutes: Minutes = 10.0
    """How long a stopped server stays off. It holds against a plan, but yields to live load, the guard, the fail-safe
    and a pause."""
    drain_minutes: Annotated[Minutes, Field(gt=0)] = 30.0
    """A server that is still busy after draining for this long goes back into service."""
    wakes_per_minute: Budget = 60
    """The most servers that may be switched on in a minute. Plans stay within it."""
    stops_per_hour: Budget = 120
    """The most servers that may stop in an hour. Plans stay within it, and only a firm grid limit exceeds it."""
    drains_at_once: Budget = 10
    """The most servers that may be draining at the same time."""
    shift_per_minute: Annotated[Share, Field(gt=0)] = 0.2
    """The share of the site's arrivals that may move onto or off each link in a minute."""
    weights_skip_unmovable: bool = False
    """Set it if a rule of the load balancer keeps immovable traffic at home, so that the weights act only on the rest.
    The agent then raises the weights by the gap that `sent_rps` shows, as far as `movable_share` explains it. It never
    does so unasked, because a query that misses part of the flow looks the same."""
    sizing: Literal["fast", "hourly"] = "fast"
    """With `fast`, the agent runs enough servers for the peak that it forecasts within one boot time. With `hourly`, as
    in the paper, the plan's counts are a floor and cover the surge of a whole step."""
    margin: Share = 0.05
    """The least capacity that is kept above the live load, as a share of that load. It is not added to the forecast."""
    guard: GuardSettings = GuardSettings()
    """The limits on errors, latency and unschedulable pods."""

    @property
    def min_on(self) -> timedelta:
        return timedelta(minutes=self.min_on_minutes)

    @property
    def min_off(self) -> timedelta:
        return timedelta(minutes=self.min_off_minutes)

    def most_stops_per_hour(self, cycle: timedelta) -> float:
        return min(self.stops_per_hour, self.most_drains_per_hour(cycle))

    def most_drains_per_hour(self, cycle: timedelta) -> float:
        """The most drains that fit in an hour, since each takes at least a cycle."""
        return self.drains_at_once * (_HOUR / cycle)

    def most_wakes_per_hour(self, cycle: timedelta) -> float:
        """The most wakes in an hour. A cycle longer than a minute still wakes only one minute's servers."""
        return self.wakes_per_minute * (_HOUR / max(cycle, timedelta(minutes=1)))
