"""The Carbon Intensity API of Great Britain's National Energy System Operator."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from pydantic import Field

from tidewatt_agents.telemetry.feeds.provider import Forecast, Value, pieces
from tidewatt_agents.telemetry.feeds.settings import NesoSettings
from tidewatt_agents.telemetry.service import Service
from tidewatt_agents.telemetry.steps import Interval
from tidewatt_models.base import Record, Time

_LONGEST_RANGE = timedelta(days=13)  # the limit is 14, and a reply may start a period early
_HORIZON = timedelta(hours=48)
_ACTUAL_WITHIN = timedelta(hours=2)  # a period that has no actual by then keeps its forecast


class _Intensity(Record):
    forecast: Value = None
    actual: Value = None  # never given for a region


class _HalfHour(Record):
    start: Time = Field(alias="from")
    to: Time
    intensity: _Intensity = _Intensity()

    def interval(self) -> Interval:
        known = self.intensity
        return Interval(self.start, self.to, known.forecast if known.actual is None else known.actual)

    def awaits_actual(self, now: datetime) -> bool:
        return self.intensity.actual is None and now - self.to < _ACTUAL_WITHIN


class _Periods(Record):
    data: list[_HalfHour]


class _Regions(Record):
    data: list[_Periods] | _Periods  # documented as a list, and seen as an object


class Neso:
    def __init__(self, settings: NesoSettings) -> None:
        self._region_id = settings.region_id
        self._service = Service(settings.url, settings.deadline_seconds)

    def past(self, start: datetime, now: datetime) -> list[Interval]:
        periods = self._periods(f"{_minute(begin)}/{_minute(end)}" for begin, end in _ranges(start, now))
        return [period.interval() for period in periods if self._region_id or not period.awaits_actual(now)]

    def ahead(self, now: datetime, hours: int) -> Forecast:
        starts = [time for time in (now, _new_year_after(now)) if time < now + _HORIZON]
        return Forecast([period.interval() for period in self._periods(f"{_minute(time)}/fw48h" for time in starts)])

    def _periods(self, spans: Iterator[str]) -> list[_HalfHour]:
        """The periods of the replies, without the repeats that neighbouring replies hold."""
        return list({period.start: period for span in spans for period in self._get(span)}.values())

    def _get(self, span: str) -> list[_HalfHour]:
        if self._region_id is None:
            return _Periods.parse(self._service.get(f"/intensity/{span}"), "the reply", tolerant=True).data
        data = self._service.get(f"/regional/intensity/{span}/regionid/{self._region_id}")
        regions = _Regions.parse(data, "the reply", tolerant=True).data if data else []
        return [period for table in (regions if isinstance(regions, list) else [regions]) for period in table.data]


def _ranges(start: datetime, end: datetime) -> Iterator[tuple[datetime, datetime]]:
    """The spans to ask for. None crosses New Year, where the service silently cuts a reply short."""
    while start < end:
        new_year = _new_year_after(start)
        yield from pieces(start, min(end, new_year - timedelta(minutes=1)), _LONGEST_RANGE)
        start = new_year


def _new_year_after(time: datetime) -> datetime:
    return datetime(time.year + 1, 1, 1, tzinfo=UTC)


def _minute(time: datetime) -> str:
    return f"{time:%Y-%m-%dT%H:%MZ}"
