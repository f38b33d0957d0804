"""Caches one provider's data, checks its values, and falls back when it is too old."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from tidewatt_agents.telemetry.feeds.provider import Provider
from tidewatt_agents.telemetry.feeds.settings import FeedSettings
from tidewatt_agents.telemetry.poll import Poll
from tidewatt_agents.telemetry.service import StatusError
from tidewatt_agents.telemetry.steps import Bounds, Interval, Steps, possible, since, step_means, step_starts
from tidewatt_models.errors import InputError
from tidewatt_models.formats.timing import Timing, stamp
from tidewatt_runtime.clock import Clock

_REVISED = timedelta(hours=3)  # providers replace their latest estimates
_REFUSED_STATUSES = (400, 403, 404)
_HOUR, _DAY = timedelta(hours=1), timedelta(days=1)


@dataclass(frozen=True)
class Role:
    """A feed's name, its possible values, and how its gaps are filled."""

    name: str
    bounds: Bounds
    substitute: float | None = None  # for when nothing is fresh; else the agent's own forecast
    repeats_daily: bool = False  # a short forecast is extended with the day before
    floor: float = -math.inf  # a possible value below it counts as this


@dataclass(frozen=True)
class Cached:
    past: Steps = field(default_factory=dict)
    known_until: datetime | None = None
    lag: timedelta = timedelta(0)  # the age of the newest value when the provider last answered
    ahead: Steps = field(default_factory=dict)
    issued_at: datetime | None = None
    impossible: str | None = None


@dataclass(frozen=True)
class FeedWindow:
    values: list[float | None]  # None is left to the agent's own forecast
    estimated_steps: int  # that the provider did not give
    degraded: list[str]


class Feed:
    def __init__(
        self, role: Role, provider: Provider, settings: FeedSettings, timing: Timing, backfill: timedelta, clock: Clock
    ) -> None:
        self.role = role
        self.cached = Cached()  # replaced whole, because another thread reads it
        self.poll = Poll(self._read, settings.refresh_minutes * 60, timing, clock)
        self._provider = provider
        self._max_age = timedelta(hours=settings.max_age_hours)
        self._timing = timing
        self._backfill = max(backfill, 2 * self._max_age)  # or a late provider's newest value might lie before it

    def _read(self, now: datetime) -> None:
        try:
            self._read_past(now)
        except StatusError as error:
            if error.status in _REFUSED_STATUSES:  # an account may have the forecast alone
                self._read_ahead(now)
            raise
        self._read_ahead(now)
        if stale := self._staleness(self.cached, now):  # as a failure, it is tried again sooner
            raise InputError(stale)

    def _read_past(self, now: datetime) -> None:
        oldest, known_until = now - self._backfill, self.cached.known_until
        start = self._timing.floor(max(oldest, self._unsettled_from(known_until, now)) if known_until else oldest)
        given = [interval for interval in self._provider.past(start, now) if interval.start <= now]
        intervals, impossible = self._possible(given)
        newest = max(filter(None, [known_until, *(interval.end for interval in intervals)]), default=None)
        past = {**self.cached.past, **since(step_means(intervals, self._timing), start)}
        lag = now - (newest or now)
        self.cached = replace(
            self.cached, past=since(past, oldest - _HOUR), known_until=newest, lag=lag, impossible=impossible
        )

    def _unsettled_from(self, known_until: datetime, now: datetime) -> datetime:
        """The time from which to read again, so as to get revised values and any gap that may still be filled."""
        past, revised_from = self.cached.past, min(known_until, now) - _REVISED
        first = max(self._timing.floor(now - self._max_age), min(past, default=revised_from))
        return next((time for time in step_starts(first, revised_from, self._timing) if time not in past), revised_from)

    def _read_ahead(self, now: datetime) -> None:
        forecast = self._provider.ahead(now, self._timing.window_hours)
        intervals, impossible = self._possible(forecast.intervals if forecast else [])
        ahead = since(step_means(intervals, self._timing), self._timing.floor(now))
        issued_at = (forecast.issued_at or now) if forecast else None
        self.cached = replace(
            self.cached, ahead=ahead, issued_at=issued_at, impossible=impossible or self.cached.impossible
        )

    def _possible(self, given: Iterable[Interval]) -> tuple[list[Interval], str | None]:
        intervals, impossible = possible(given, self.role.bounds)
        floor = self.role.floor
        return [one._replace(value=floor) if (one.value or 0) < floor else one for one in intervals], impossible

    def _fresh(self, time: datetime | None, now: datetime) -> bool:
        return time is not None and now - time <= self._max_age

    def _staleness(self, cached: Cached, now: datetime) -> str | None:
        limit = f"and the limit is {self._max_age / _HOUR:g} h"
        if cached.issued_at and not self._fresh(cached.issued_at, now):
            return f"its forecast is {(now - cached.issued_at) / _HOUR:.0f} h old, {limit}"
        if cached.known_until is None:
            return None if cached.ahead else "it has given no values"
        if not self._fresh(cached.known_until, now):
            return f"its newest value is {(now - cached.known_until) / _HOUR:.0f} h old, {limit}"
        return "its forecast holds no values" if cached.issued_at and not cached.ahead else None

    def whole_steps(self) -> Steps:
        """The past, without a last step of which the provider has given only a part."""
        cached = self.cached
        partial = cached.known_until and self._timing.floor(cached.known_until)
        return {time: value for time, value in cached.past.items() if time != partial}

    def age_seconds(self, now: datetime) -> float | None:
        """The age of the newest value or of the forecast, whichever is older."""
        times = [time for time in (self.cached.known_until, self.cached.issued_at) if time]
        return max(0.0, (now - min(times)).total_seconds()) if times else None

    def window(self, start: datetime, steps: int, now: datetime) -> FeedWindow:
        cached = self.cached
        known = {**cached.past, **(cached.ahead if self._fresh(cached.issued_at, now) else {})}
        times = step_starts(start, start + steps * self._timing.step, self._timing)
        given = [time for time in times if time in known]
        awaited = None if self.poll.tried or cached.known_until or cached.ahead else "its first answer is still awaited"
        causes = [self.poll.fault or awaited or self._staleness(cached, now), cached.impossible]
        if given or self._fresh(cached.known_until, now):
            causes += self._fill_single_gaps(known, times)
        elif self.role.substitute is None:
            causes.append("planning on our own forecast from its history")
        else:
            known = dict.fromkeys(times, self.role.substitute)
            causes.append(f"planning on the substitute of {self.role.substitute:g}")
        for time in times:
            if self.role.repeats_daily and time not in known and time - _DAY in known:
                known[time] = known[time - _DAY]
        values = [known.get(time) for time in times]
        said = "; ".join(filter(None, causes))
        return FeedWindow(values, steps - len(given), [f"{self.role.name}: {said}"] if said else [])

    def _fill_single_gaps(self, known: dict[datetime, float], times: list[datetime]) -> list[str]:
        step = self._timing.step
        gaps = [time for time in times if time not in known and time - step in known and time + step in known]
        known |= {time: (known[time - step] + known[time + step]) / 2 for time in gaps}
        return [f"filled {len(gaps)} of its steps from their neighbours, the first at {stamp(gaps[0])}"] if gaps else []
