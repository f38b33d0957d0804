"""A site's metered draw from the grid: in the present metering interval, and over the last weeks."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from statistics import fmean

from pydantic import Field

from tidewatt_models.base import MutableRecord

_HOUR_SECONDS = 3600
_PEAK_DAYS = 30
_BASELINE_DAYS = 10
_KEPT_DAYS = 21  # enough for ten days without an event, at a site that has one on most weekdays


class PastDraw(MutableRecord):
    """Hours and days are counted from 1970, in UTC."""

    hours_kw: dict[int, float] = Field(default_factory=dict)  # the means of those that no event disturbed
    day_peaks_kw: dict[int, float] = Field(default_factory=dict)  # of a metering interval

    @property
    def peak_kw(self) -> float | None:
        return max(self.day_peaks_kw.values(), default=None)

    @property
    def spans_a_day(self) -> bool:
        return len(self.hours_kw) >= 24 or len(self.day_peaks_kw) > 2

    def usual_kw(self, start: datetime, end: datetime) -> float | None:
        """The mean of the same hours on the last ten days that have them. None if an hour has no such day."""
        total = 0.0
        for hour, seconds in _parts(start.timestamp(), end.timestamp(), _HOUR_SECONDS):
            same = [kw for past, kw in self.hours_kw.items() if (hour - past) % 24 == 0]
            if not same:
                return None
            total += seconds * fmean(same[-_BASELINE_DAYS:])
        return total / (end - start).total_seconds()


class DrawMeter:
    def __init__(self, past: PastDraw, interval: timedelta) -> None:
        self._past, self._interval_seconds = past, int(interval.total_seconds())
        self._interval, self._hour = _Mean(), _Mean()
        self._disturbed = False  # the present hour

    def add(self, start: datetime, end: datetime, grid_kw: float, *, disturbed: bool) -> bool:
        """Take the mean draw from `start` to `end`. Returns whether an hour has ended."""
        past, ended = self._past, False
        for interval, seconds in _parts(start.timestamp(), end.timestamp(), self._interval_seconds):
            if (hour := interval * self._interval_seconds // _HOUR_SECONDS) != self._hour.number:
                self._end_hour(hour)
                ended = True
            if interval != self._interval.number:
                self._interval = _Mean(interval)
            self._interval.add(grid_kw, seconds)
            self._hour.add(grid_kw, seconds)
            self._disturbed |= disturbed
            mean_kw = self._interval.kw_seconds / self._interval_seconds  # so one read in part is not overstated
            past.day_peaks_kw[hour // 24] = max(mean_kw, past.day_peaks_kw.get(hour // 24, 0.0))
        return ended

    def _end_hour(self, new: int) -> None:
        past, old = self._past, self._hour
        if old.seconds >= _HOUR_SECONDS / 2 and not self._disturbed:
            past.hours_kw[old.number] = old.kw_seconds / old.seconds
        past.hours_kw = {hour: kw for hour, kw in past.hours_kw.items() if abs(new - hour) <= 24 * _KEPT_DAYS}
        past.day_peaks_kw = {day: kw for day, kw in past.day_peaks_kw.items() if abs(new // 24 - day) <= _PEAK_DAYS}
        self._hour, self._disturbed = _Mean(new), False

    def allowed_kw(self, mean_kw: float, now: datetime) -> float:
        """What the rest of the present interval may draw for its mean to be `mean_kw`. Unread time counts as that."""
        interval, passed_seconds = divmod(now.timestamp(), self._interval_seconds)
        if interval != self._interval.number:
            return mean_kw
        saved = mean_kw * self._interval.seconds - self._interval.kw_seconds
        return max(0.0, mean_kw + saved / (self._interval_seconds - passed_seconds))


class _Mean:
    def __init__(self, number: int = -1) -> None:
        self.number, self.seconds, self.kw_seconds = number, 0.0, 0.0

    def add(self, kw: float, seconds: float) -> None:
        self.seconds += seconds
        self.kw_seconds += kw * seconds


def _parts(start: float, end: float, length: int) -> Iterator[tuple[int, float]]:
    """Each period of `length` seconds that the span touches, and the seconds spent in it."""
    while start < end:
        number = int(start // length)
        until = min(end, (number + 1) * length)
        yield number, until - start
        start = until
