"""The web API of the Green Software Foundation's Carbon Aware SDK."""

from datetime import datetime, timedelta
from itertools import pairwise
from typing import Annotated

from pydantic import Field

from tidewatt_agents.telemetry.feeds.provider import Forecast, Value, pieces
from tidewatt_agents.telemetry.feeds.settings import CarbonAwareSettings
from tidewatt_agents.telemetry.service import Service, StatusError
from tidewatt_agents.telemetry.steps import Interval
from tidewatt_models.base import Positive, Record, Time
from tidewatt_models.formats.timing import stamp

_LONGEST_RANGE = timedelta(days=10)  # what the strictest provider behind it allows
_USUAL_SPACING = timedelta(hours=1)
_NO_FORECAST_STATUS = 501  # from a back end that has none, such as the JSON file


class _Emission(Record):
    time: Time
    rating: Value = None


class _EmissionsData(Record):
    points: list[_Emission]


class _Expected(Record):
    timestamp: Time
    duration: Annotated[Positive, Field(le=1440)] = 5.0  # minutes
    value: Value = None


class _Forecast(Record):
    generated_at: Time | None = Field(None, alias="generatedAt")
    points: list[_Expected] = Field(alias="forecastData")


class _Forecasts(Record):
    locations: list[_Forecast]


class CarbonAware:
    def __init__(self, settings: CarbonAwareSettings) -> None:
        self._location = settings.location
        self._service = Service(settings.url, settings.deadline_seconds)

    def past(self, start: datetime, now: datetime) -> list[Interval]:
        ratings: dict[datetime, float | None] = {}
        for begin, end in pieces(start, now, _LONGEST_RANGE):
            params = {"location": self._location, "time": stamp(begin), "toTime": stamp(end)}
            data = self._service.get("/emissions/bylocation", params)
            points = _EmissionsData.parse({"points": data or []}, "the reply", tolerant=True).points
            ratings |= {point.time: point.rating for point in points}
        # A point's `duration` is optional, so the spacing of the points gives it.
        spacing = min((later - earlier for earlier, later in pairwise(sorted(ratings))), default=_USUAL_SPACING)
        return [Interval(time, time + spacing, rating) for time, rating in ratings.items()]

    def ahead(self, now: datetime, hours: int) -> Forecast | None:
        try:
            data = self._service.get("/emissions/forecasts/current", {"location": self._location})
        except StatusError as error:
            if error.status == _NO_FORECAST_STATUS:
                return None
            raise
        if not data:
            return None
        forecast = _Forecasts.parse({"locations": data}, "the reply", tolerant=True).locations[0]
        intervals = [
            Interval(point.timestamp, point.timestamp + timedelta(minutes=point.duration), point.value)
            for point in forecast.points
        ]
        return Forecast(intervals, forecast.generated_at)
