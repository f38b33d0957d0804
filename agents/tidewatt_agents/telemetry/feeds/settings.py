"""The tables `[carbon]`, `[pv]` and `[price]`."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from tidewatt_agents.plugins import Plugin
from tidewatt_models.base import Count, Name, NonNegative, Number, Positive, Record, Share
from tidewatt_models.formats.billing import EmissionFactors
from tidewatt_models.formats.messages import CarbonSignal
from tidewatt_models.formats.tariff import TariffPeriod
from tidewatt_runtime.config import LocalFileName, Secret
from tidewatt_runtime.files.series import MAX_G_PER_KWH, SeriesFile
from tidewatt_runtime.http.address import Url

Deadline = Annotated[Positive, Field(le=300)]

_WATTTIME_AVERAGE_HOURS = 78.0  # it may be published 72 hours late, and then has the usual 6


class FeedSettings(Record):
    refresh_minutes: Annotated[Positive, Field(ge=1, le=1440)] = 15.0
    max_age_hours: Annotated[Positive, Field(le=24 * 31)] = 6.0  # judged on the data, not on the download


class Hosted(FeedSettings):
    url: Url
    deadline_seconds: Deadline = 10.0  # of one call, retries included


class FileFeed(FeedSettings, SeriesFile):
    provider: Literal["file"]
    file: LocalFileName


class PluginFeed(FeedSettings, Plugin):
    """A provider from another package."""

    provider: Literal["plugin"]


class Carbon(Record):
    substitute_g_per_kwh: Annotated[NonNegative, Field(le=MAX_G_PER_KWH)] | None = None  # else our own forecast


class OwnCarbon(Carbon):
    emission_factors: EmissionFactors | None = None
    """Whether the intensity counts only the power plants' `direct` emissions, or their whole `lifecycle`. It changes no
    figure, and is stated in the Scope 2 report."""


class ElectricityMapsSettings(Hosted, Carbon):
    """Average intensity from Electricity Maps."""

    provider: Literal["electricity_maps"]
    url: Url = "https://api.electricitymaps.com/v3"
    signal: Literal["average"] = "average"
    zone: Name
    token: Secret
    emission_factors: EmissionFactors = "lifecycle"


class WattTimeSettings(Hosted, Carbon):
    """Marginal or average intensity from WattTime."""

    provider: Literal["watttime"]
    url: Url = "https://api.watttime.org"
    signal: CarbonSignal
    region: Name
    username: Name
    password: Secret

    @model_validator(mode="before")
    @classmethod
    def _patient(cls, data: Any) -> Any:
        average = isinstance(data, dict) and data.get("signal") == "average"
        return {"max_age_hours": _WATTTIME_AVERAGE_HOURS} | data if average else data


class NesoSettings(Hosted, Carbon):
    """Average intensity in Great Britain, or in one of its regions."""

    provider: Literal["neso"]
    url: Url = "https://api.carbonintensity.org.uk"
    signal: Literal["average"] = "average"
    region_id: Annotated[Count, Field(ge=1, le=17)] | None = None


class CarbonAwareSettings(Hosted, OwnCarbon):
    """Your own Carbon Aware SDK web API, whose replies do not name their signal."""

    provider: Literal["carbon_aware_sdk"]
    signal: CarbonSignal
    location: Name


class CarbonFile(FileFeed, OwnCarbon):
    """Intensity from a file that you keep current. Rows in the future are its forecast."""

    signal: CarbonSignal


class CarbonPlugin(PluginFeed, OwnCarbon):
    """Intensity from a plugin."""

    signal: CarbonSignal


class Array(Record):
    capacity_kw: Positive  # of the panels, at standard test conditions


class OpenMeteoSettings(Hosted, Array):
    """PV from Open-Meteo's weather. Its free service is for non-commercial use only."""

    provider: Literal["open_meteo"]
    url: Url = "https://api.open-meteo.com"
    api_key: Secret | None = None
    latitude: Annotated[Number, Field(ge=-90, le=90)]
    longitude: Annotated[Number, Field(ge=-180, le=180)]
    tilt_degrees: Annotated[Number, Field(ge=0, le=90)] = 20.0
    azimuth_degrees: Annotated[Number, Field(ge=0, le=360)] | None = None  # from north; else towards the equator
    loss_share: Share = 0.14


class PvHistory(Array):
    """PV forecast from the history of the query `pv_kw`."""

    provider: Literal["history"]


class PvFile(FileFeed, Array):
    """PV from a file that you keep current."""


class PvPlugin(PluginFeed, Array):
    """PV from a plugin."""


class PriceFile(FileFeed):
    """Prices from a file that you keep current."""


class TimeOfUseSettings(Record):
    """A tariff. The first period that holds a time gives its price."""

    provider: Literal["time_of_use"]
    price_per_kwh: Number  # outside all periods
    periods: list[TariffPeriod] = Field(default_factory=list, max_length=200)


CarbonSettings = Annotated[
    ElectricityMapsSettings | WattTimeSettings | NesoSettings | CarbonAwareSettings | CarbonFile | CarbonPlugin,
    Field(discriminator="provider"),
]
PvSettings = Annotated[OpenMeteoSettings | PvHistory | PvFile | PvPlugin, Field(discriminator="provider")]
PriceSettings = Annotated[TimeOfUseSettings | PriceFile | PluginFeed, Field(discriminator="provider")]
