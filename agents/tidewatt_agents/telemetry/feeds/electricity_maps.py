"""Electricity Maps, version 3."""

from datetime import datetime, timedelta
from typing import Any

from pydantic import AliasChoices, Field

from tidewatt_agents.telemetry.feeds.provider import Forecast, Value, pieces
from tidewatt_agents.telemetry.feeds.settings import ElectricityMapsSettings
from tidewatt_agents.telemetry.service import Service, StatusError
from tidewatt_agents.telemetry.steps import Interval
from tidewatt_models.base import Record, Time
from tidewatt_models.errors import InputError
from tidewatt_models.formats.timing import stamp

_HOUR = timedelta(hours=1)
_RECENT = timedelta(hours=23)  # `history` covers this for certain
_LONGEST_RANGE = timedelta(days=10)


class _ZonePoint(Record):
    time: Time = Field(alias="datetime")
    value: Value = Field(None, alias="carbonIntensity")
    zone: str | None = None
    method: str | None = Field(None, alias="estimationMethod")


class _ZoneReply(Record):
    zone: str | None = None
    updated_at: Time | None = Field(None, alias="updatedAt")
    points: list[_ZonePoint] = Field(validation_alias=AliasChoices("history", "forecast", "data"))
    disclaimer: Any = Field(None, alias="_disclaimer")

    @property
    def from_sandbox(self) -> bool:
        return any("SANDBOX" in str(mark).upper() for mark in (self.disclaimer, *(one.method for one in self.points)))

    def intervals(self) -> list[Interval]:
        return [Interval(point.time, point.time + _HOUR, point.value) for point in self.points]


class ElectricityMaps:
    def __init__(self, settings: ElectricityMapsSettings) -> None:
        self._settings = settings
        self._service = Service(settings.url, settings.deadline_seconds)

    def past(self, start: datetime, now: datetime) -> list[Interval]:
        intervals = self._get("history").intervals()
        first = min((interval.start for interval in intervals), default=now)
        if start < now - _RECENT:
            for begin, end in pieces(start, first, _LONGEST_RANGE):
                if (reply := self._if_in_plan("past-range", start=stamp(begin), end=stamp(end))) is None:
                    break
                intervals += reply.intervals()
        return intervals

    def ahead(self, now: datetime, hours: int) -> Forecast | None:
        longer = self._if_in_plan("forecast", horizonHours=48 if hours <= 48 else 72) if hours > 24 else None
        reply = longer or self._if_in_plan("forecast")
        return Forecast(reply.intervals(), reply.updated_at) if reply else None

    def _if_in_plan(self, route: str, **params: Any) -> _ZoneReply | None:
        """The reply, or None if the subscription lacks this route. `history` has just accepted the token."""
        try:
            return self._get(route, **params)
        except StatusError as error:
            if error.denied:
                return None
            raise

    def _get(self, route: str, **params: Any) -> _ZoneReply:
        zone, token = self._settings.zone, self._settings.token.read()
        params |= {"zone": zone, "emissionFactorType": self._settings.emission_factors}
        params |= {"disableCallerLookup": "true", "shouldUseFallbackCallerLookup": "false"}  # its two known names
        data = self._service.get(
            f"/carbon-intensity/{route}", params, headers={"auth-token": token.get_secret_value()}, secrets=[token]
        )
        reply = _ZoneReply.parse(data, "the reply", tolerant=True)
        if reply.from_sandbox:
            raise InputError("the token is a sandbox key, whose figures are made up; use a live key")
        for answered in (reply.zone, *(point.zone for point in reply.points)):
            if answered and answered.casefold() != zone.casefold():  # an unknown zone gets the caller's own
                raise InputError(f"asked for zone {zone!r} but got {answered[:40]!r}; check the zone's name")
        return reply
