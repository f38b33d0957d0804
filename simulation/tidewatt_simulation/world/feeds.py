"""A provider that replays issued forecasts, behind the feed that a live site has."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import lru_cache
from operator import attrgetter

from tidewatt_agents.ports import CARBON, PRICE, PV, Signals
from tidewatt_agents.telemetry.feeds.feed import Feed
from tidewatt_agents.telemetry.feeds.provider import Forecast
from tidewatt_agents.telemetry.feeds.roles import carbon_role, price_role, pv_role
from tidewatt_agents.telemetry.steps import Interval, step_starts
from tidewatt_models.formats.timing import Timing
from tidewatt_runtime.files.issued import Issue
from tidewatt_simulation.world.site import SimulatedSite

History = Callable[[datetime, datetime], Signals]

_PROVIDER = "issued forecasts"
_ROLES = {CARBON: carbon_role(_PROVIDER), PV: pv_role(_PROVIDER), PRICE: price_role(_PROVIDER)}
_BACKFILL = timedelta(days=2)  # a short forecast of prices is extended with the day before
_ISSUED_AT = attrgetter("issued_at")


def replayed_feeds(site: SimulatedSite, timing: Timing, history: History) -> dict[str, Feed]:
    """A feed for each signal that has issued forecasts."""
    feeds = {}
    for name, settings in site.inputs.spec.forecast_files().items():
        provider = _Replay(name, site.inputs.issues[name], timedelta(hours=settings.max_age_hours), timing, history)
        feeds[name] = Feed(_ROLES[name], provider, settings, timing, _BACKFILL, _SiteClock(site))
    return feeds


class _Replay:
    def __init__(self, signal: str, issues: list[Issue], max_age: timedelta, timing: Timing, history: History) -> None:
        self._signal, self._issues, self._max_age = signal, issues, max_age
        self._timing, self._history = timing, history
        self._steps = lru_cache(maxsize=1024)(self._steps_of)

    def past(self, start: datetime, now: datetime) -> list[Interval]:
        step = self._timing.step
        end = self._timing.floor(now) + step
        means = zip(step_starts(start, end, self._timing), self._history(start, end)[self._signal], strict=True)
        return [Interval(time, time + step, mean) for time, mean in means]

    def ahead(self, now: datetime, hours: int) -> Forecast | None:
        """For each step, the newest issue so far that covers it."""
        issued = bisect_right(self._issues, now, key=_ISSUED_AT)
        if not issued:
            return None
        values: dict[datetime, float] = {}
        for number in range(bisect_left(self._issues, now - self._max_age, key=_ISSUED_AT), issued):
            values |= self._steps(number)
        step = self._timing.step
        intervals = [Interval(time, time + step, value) for time, value in values.items() if time + step > now]
        return Forecast(intervals, self._issues[issued - 1].issued_at)

    def _steps_of(self, number: int) -> dict[datetime, float]:
        means = self._issues[number].means(self._timing.step_minutes)
        return {time.to_pydatetime(): mean for time, mean in zip(means.index, means.tolist(), strict=True)}


class _SiteClock:
    boot = "simulated"

    def __init__(self, site: SimulatedSite) -> None:
        self._site = site

    def now(self) -> datetime:
        return self._site.now

    def monotonic(self) -> float:
        return self._site.now.timestamp()
