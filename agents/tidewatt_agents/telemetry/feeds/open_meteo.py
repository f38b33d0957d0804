"""An array's power from Open-Meteo's weather, through pvlib."""

import math
from datetime import datetime, timedelta
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import AwareDatetime, BeforeValidator, Field, model_validator

from tidewatt_agents.telemetry.feeds.provider import Forecast, Value
from tidewatt_agents.telemetry.feeds.settings import OpenMeteoSettings
from tidewatt_agents.telemetry.service import Service
from tidewatt_agents.telemetry.steps import Interval
from tidewatt_models.base import Floats, Record

_HOUR, _DAY = timedelta(hours=1), timedelta(days=1)
_MOST_PAST_DAYS = 92
_POWER_PER_KELVIN = -0.0037  # crystalline silicon
_INVERTER_EFFICIENCY = 0.96


def _in_gmt(time: Any) -> Any:
    """Times come as Unix time when asked, and else as GMT with no offset."""
    return f"{time}Z" if isinstance(time, str) else time


GmtTime = Annotated[AwareDatetime, BeforeValidator(_in_gmt)]


class _Hourly(Record):
    time: list[GmtTime] = Field(min_length=1)
    shortwave_radiation: list[Value]
    direct_normal_irradiance: list[Value]
    diffuse_radiation: list[Value]
    temperature_2m: list[Value]
    wind_speed_10m: list[Value]

    @model_validator(mode="after")
    def _parallel(self) -> Self:
        if len({len(values) for _, values in self}) > 1:
            raise ValueError("its lists differ in length")
        return self


class _Current(Record):
    time: GmtTime


class _WeatherReply(Record):
    hourly: _Hourly
    current: _Current | None = None


class OpenMeteo:
    def __init__(self, settings: OpenMeteoSettings) -> None:
        self._settings = settings
        self._service = Service(settings.url, settings.deadline_seconds)

    def past(self, start: datetime, now: datetime) -> list[Interval]:
        past_days = min((now.date() - start.date()).days, _MOST_PAST_DAYS)
        return self._intervals(self._get(past_days=past_days, forecast_days=2).hourly)

    def ahead(self, now: datetime, hours: int) -> Forecast:
        reply = self._get(forecast_days=math.ceil(hours / 24) + 2, current="temperature_2m")
        # A reply has no time of issue. Its current weather dates it, or else the day on which it begins.
        issued_at = reply.current.time if reply.current else min(now, reply.hourly.time[0] + _DAY)
        return Forecast(self._intervals(reply.hourly), issued_at)

    def _get(self, **params: Any) -> _WeatherReply:
        key = self._settings.api_key.read() if self._settings.api_key else None
        params |= {"latitude": self._settings.latitude, "longitude": self._settings.longitude}
        params |= {"hourly": ",".join(name for name in _Hourly.model_fields if name != "time")}
        params |= {"timeformat": "unixtime", "wind_speed_unit": "ms"}
        params |= {"apikey": key.get_secret_value()} if key else {}
        data = self._service.get("/v1/forecast", params, secrets=[key] if key else [])
        return _WeatherReply.parse(data, "the reply", tolerant=True)

    def _intervals(self, hourly: _Hourly) -> list[Interval]:
        """The array's power in each hour. Open-Meteo stamps radiation with the end of its hour."""
        power_kw = _power_kw(self._settings, hourly).tolist()
        return [Interval(end - _HOUR, end, kw) for end, kw in zip(hourly.time, power_kw, strict=True)]


def _power_kw(array: OpenMeteoSettings, hourly: _Hourly) -> Floats:
    """PVWatts, with the sun where it stands in the middle of each hour. NaN where the weather has a gap."""
    from pvlib import irradiance, pvsystem, solarposition, temperature  # takes a second, and most sites have no PV

    weather = {name: np.array(values, dtype=float) for name, values in hourly if name != "time"}
    middles = pd.to_datetime(hourly.time, utc=True) - _HOUR / 2
    sun = solarposition.get_solarposition(middles, array.latitude, array.longitude)
    towards_equator = 180.0 if array.latitude >= 0 else 0.0
    on_panels = irradiance.get_total_irradiance(
        array.tilt_degrees,
        towards_equator if array.azimuth_degrees is None else array.azimuth_degrees,
        sun["apparent_zenith"].to_numpy(),
        sun["azimuth"].to_numpy(),
        dni=weather["direct_normal_irradiance"],
        ghi=weather["shortwave_radiation"],
        dhi=weather["diffuse_radiation"],
    )["poa_global"]
    cell_celsius = temperature.faiman(on_panels, weather["temperature_2m"], weather["wind_speed_10m"])
    dc_kw = pvsystem.pvwatts_dc(on_panels, cell_celsius, array.capacity_kw, _POWER_PER_KELVIN)
    return np.asarray(dc_kw * (1 - array.loss_share) * _INVERTER_EFFICIENCY, dtype=float)
