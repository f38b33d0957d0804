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
from tidewatt_models.formats.messages import CLOCK_TOLERANCE
from tidewatt_models.formats.timing import stamp

_LONGEST_RANGE = timedelta(days=10)  # what the strictest provider behind it allows
_USUAL_SPACING = timedelta(hours=1)
_RECENT = timedelta(hours=22.5)  # with Electricity Maps behind it, only the last 24 hours are free
_MISSING = -1  # its rating where Electricity Maps has none
_UNEXPLAINED = 500  # which is also its answer for a route that the key's plan does not list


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
        self._has_forecast = False

    def past(self, start: datetime, now: datetime) -> list[Interval]:
        recent = max(start, (now - _RECENT).replace(minute=0, second=0, microsecond=0))
        ratings = self._recent(recent, now)
        try:
            for begin, end in pieces(start, recent, _LONGEST_RANGE):
                ratings = self._ratings(begin, end) | ratings
        except StatusError as error:
            if not (error.denied or error.status == _UNEXPLAINED):  # the key has just been accepted
                raise
        # A point's `duration` is optional, so the spacing of the points gives it.
        spacing = min((later - earlier for earlier, later in pairwise(sorted(ratings))), default=_USUAL_SPACING)
        return [Interval(time, time + spacing, rating) for time, rating in ratings.items()]

    def _recent(self, start: datetime, now: datetime) -> dict[datetime, float | None]:
        try:
            return self._ratings(start, now)
        except StatusError as error:
            if not error.denied:
                raise
        return self._ratings(start, now - CLOCK_TOLERANCE)  # an end that is ahead of its clock is not free either

    def _ratings(self, start: datetime, end: datetime) -> dict[datetime, float | None]:
        params = {"location": self._location, "time": stamp(start), "toTime": stamp(end)}
        data = self._service.get("/emissions/bylocation", params)
        points = _EmissionsData.parse({"points": data or []}, "the reply", tolerant=True).points
        return {point.time: None if point.rating == _MISSING else point.rating for point in points}

    def _offers_none(self, error: StatusError) -> bool:
        """Whether the error means that the SDK has no forecast to offer.

        It answers a missing forecast source with 400, and a route outside the key's plan with a bare 500, so these are
        faults only once there has been a forecast. A 400 for a wrong location shows when the past is read.
        """
        if error.status == 501 or (error.status == 400 and "not configured" in str(error)):
            return True
        return not self._has_forecast and (error.denied or error.status in (400, _UNEXPLAINED))

    def ahead(self, now: datetime, hours: int) -> Forecast | None:
        try:
            data = self._service.get("/emissions/forecasts/current", {"location": self._location})
        except StatusError as error:
            if self._offers_none(error):
                return None
            raise
        if not data:
            return None
        self._has_forecast = True
        forecast = _Forecasts.parse({"locations": data}, "the reply", tolerant=True).locations[0]
        intervals = [
            Interval(point.timestamp, point.timestamp + timedelta(minutes=point.duration), point.value)
            for point in forecast.points
        ]
        return Forecast(intervals, forecast.generated_at)
