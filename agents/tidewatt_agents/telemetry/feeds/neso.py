"""The Carbon Intensity API of Great Britain's National Energy System Operator."""

from datetime import datetime, timedelta

from pydantic import Field

from tidewatt_agents.telemetry.feeds.provider import Forecast, Value, pieces
from tidewatt_agents.telemetry.feeds.settings import NesoSettings
from tidewatt_agents.telemetry.service import Service
from tidewatt_agents.telemetry.steps import Interval
from tidewatt_models.base import Record, Time

_LONGEST_RANGE = timedelta(days=13)  # the limit is 14, and a reply may start a period early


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


class _Periods(Record):
    data: list[_HalfHour]


class _Regions(Record):
    data: list[_Periods] | _Periods  # documented as a list, and seen as an object


class Neso:
    def __init__(self, settings: NesoSettings) -> None:
        self._region_id = settings.region_id
        self._service = Service(settings.url, settings.deadline_seconds)

    def past(self, start: datetime, now: datetime) -> list[Interval]:
        # Neighbouring replies share a period.
        intervals = {
            interval.start: interval
            for begin, end in pieces(start, now, _LONGEST_RANGE)
            for interval in self._get(f"{_minute(begin)}/{_minute(end)}")
        }
        return list(intervals.values())

    def ahead(self, now: datetime, hours: int) -> Forecast:
        return Forecast(self._get(f"{_minute(now)}/fw48h"))

    def _get(self, span: str) -> list[Interval]:
        if self._region_id is None:
            tables = [_Periods.parse(self._service.get(f"/intensity/{span}"), "the reply", tolerant=True)]
        else:
            data = self._service.get(f"/regional/intensity/{span}/regionid/{self._region_id}")
            regions = _Regions.parse(data, "the reply", tolerant=True).data
            tables = regions if isinstance(regions, list) else [regions]
        return [period.interval() for table in tables for period in table.data]


def _minute(time: datetime) -> str:
    return f"{time:%Y-%m-%dT%H:%MZ}"
