"""WattTime, version 3."""

from datetime import datetime, timedelta
from typing import Annotated, Any

from pydantic import Field, SecretStr

from tidewatt_agents.telemetry.feeds.provider import Forecast, Value, pieces
from tidewatt_agents.telemetry.feeds.settings import WattTimeSettings
from tidewatt_agents.telemetry.service import Service, StatusError
from tidewatt_agents.telemetry.steps import Interval
from tidewatt_models.base import Positive, Record, Time
from tidewatt_models.formats.messages import CarbonSignal
from tidewatt_models.formats.timing import stamp
from tidewatt_runtime.files.units import convert

_SIGNAL_TYPES = {"marginal": "co2_moer", "average": "co2_aoer"}
_LONGEST_RANGE = timedelta(days=30)
_MOST_HOURS = 72
_USUAL_SECONDS = {"marginal": 300, "average": 3600}


class _Login(Record):
    token: SecretStr


class _WattTimePoint(Record):
    point_time: Time
    value: Value = None


class _Meta(Record):
    units: str
    data_point_period_seconds: Annotated[Positive, Field(le=86_400)] | None = None
    generated_at: Time | None = None


class _WattTimeReply(Record):
    data: list[_WattTimePoint]
    meta: _Meta

    def intervals(self, signal: CarbonSignal) -> list[Interval]:
        factor = convert(1.0, self.meta.units, "g/kWh")
        period = timedelta(seconds=self.meta.data_point_period_seconds or _USUAL_SECONDS[signal])
        return [
            Interval(point.point_time, point.point_time + period, None if point.value is None else point.value * factor)
            for point in self.data
        ]


class WattTime:
    def __init__(self, settings: WattTimeSettings) -> None:
        self._settings = settings
        self._service = Service(settings.url, settings.deadline_seconds)
        self._token: SecretStr | None = None

    def past(self, start: datetime, now: datetime) -> list[Interval]:
        signal = self._settings.signal
        return [
            interval
            for begin, end in pieces(start, now, _LONGEST_RANGE)
            for interval in self._get("historical", start=stamp(begin), end=stamp(end)).intervals(signal)
        ]

    def ahead(self, now: datetime, hours: int) -> Forecast | None:
        if self._settings.signal == "average":  # WattTime gives it for the past only
            return None
        reply = self._get("forecast", horizon_hours=min(hours + 1, _MOST_HOURS))
        return Forecast(reply.intervals(self._settings.signal), reply.meta.generated_at)

    def _get(self, route: str, **params: Any) -> _WattTimeReply:
        params |= {"region": self._settings.region, "signal_type": _SIGNAL_TYPES[self._settings.signal]}
        if self._token:
            try:
                return self._get_with(self._token, route, params)
            except StatusError as error:
                if not error.denied:  # a token lasts half an hour
                    raise
        self._token = self._log_in()
        return self._get_with(self._token, route, params)

    def _get_with(self, token: SecretStr, route: str, params: dict[str, Any]) -> _WattTimeReply:
        headers = {"Authorization": f"Bearer {token.get_secret_value()}"}
        data = self._service.get(f"/v3/{route}", params, headers=headers, secrets=[token])
        return _WattTimeReply.parse(data, "the reply", tolerant=True)

    def _log_in(self) -> SecretStr:
        password = self._settings.password.read()
        data = self._service.get(
            "/login", auth=(self._settings.username, password.get_secret_value()), secrets=[password]
        )
        return _Login.parse(data if isinstance(data, dict) else {}, "the reply to the login", tolerant=True).token
