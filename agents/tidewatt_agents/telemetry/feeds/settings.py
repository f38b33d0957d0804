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
    """How often the feed is read. It is also read as each step begins. After a failure, the agent tries again after 10
    seconds, backs off up to this interval, and obeys a `Retry-After`."""
    max_age_hours: Annotated[Positive, Field(le=24 * 31)] = 6.0
    """The feed is stale when its newest value, or its forecast's time of issue, is older than this. Raise it for a feed
    that is late by design. For WattTime's average signal, which may come 72 hours late, the default is 78."""


class Hosted(FeedSettings):
    url: Url
    """The address of the service's API."""
    deadline_seconds: Deadline = 10.0
    """How long one call may take, including its retries."""


class FileFeed(FeedSettings, SeriesFile):
    provider: Literal["file"]
    """Reads a series from a file, again at each refresh. The file or `unit` must state the unit."""
    file: LocalFileName
    """The path of the file, relative to the configuration file."""


class PluginFeed(FeedSettings, Plugin):
    """A provider from another package."""

    provider: Literal["plugin"]
    """Uses a provider that another package has installed."""


class Carbon(Record):
    substitute_g_per_kwh: Annotated[NonNegative, Field(le=MAX_G_PER_KWH)] | None = None
    """The intensity to plan on while the feed has no recent data. Without it, the agent plans on its own forecast from
    the feed's history. The ledger never uses a substitute."""


class OwnCarbon(Carbon):
    emission_factors: EmissionFactors | None = None
    """Whether the intensity counts only the power plants' `direct` emissions, or their whole `lifecycle`. It changes no
    figure, and is stated in the Scope 2 report."""


class ElectricityMapsSettings(Hosted, Carbon):
    """Average intensity from Electricity Maps."""

    provider: Literal["electricity_maps"]
    """Reads Electricity Maps. Its free plan has no forecast, so the agent then makes its own."""
    url: Url = "https://api.electricitymaps.com/v3"
    """The address of the API."""
    signal: Literal["average"] = "average"
    """Only the average intensity is read from this provider."""
    zone: Name
    """The zone's code, such as `DE`. A reply for another zone is refused."""
    token: Secret
    """The API key. A sandbox key is refused, because its figures are made up."""
    emission_factors: EmissionFactors = "lifecycle"
    """Whether to ask for the power plants' `direct` emissions, or for those of their whole `lifecycle`."""


class WattTimeSettings(Hosted, Carbon):
    """Marginal or average intensity from WattTime."""

    provider: Literal["watttime"]
    """Reads WattTime."""
    url: Url = "https://api.watttime.org"
    """The address of the API."""
    signal: CarbonSignal
    """Which intensity to read. WattTime forecasts only the marginal one."""
    region: Name
    """The region's code, such as `CAISO_NORTH`."""
    username: Name
    """The name of your WattTime account."""
    password: Secret
    """That account's password."""

    @model_validator(mode="before")
    @classmethod
    def _patient(cls, data: Any) -> Any:
        average = isinstance(data, dict) and data.get("signal") == "average"
        return {"max_age_hours": _WATTTIME_AVERAGE_HOURS} | data if average else data


class NesoSettings(Hosted, Carbon):
    """Average intensity in Great Britain, or in one of its regions."""

    provider: Literal["neso"]
    """Reads the Carbon Intensity API of Great Britain's system operator, which needs no key."""
    url: Url = "https://api.carbonintensity.org.uk"
    """The address of the API."""
    signal: Literal["average"] = "average"
    """NESO gives only the average intensity."""
    region_id: Annotated[Count, Field(ge=1, le=17)] | None = None
    """NESO's number for a region, whose values are only estimates. Without it, the national intensity is read. A
    national half hour waits up to two hours for its measured value, and otherwise keeps its forecast."""


class CarbonAwareSettings(Hosted, OwnCarbon):
    """Your own Carbon Aware SDK web API.

    It may have no forecast, or only one day of history, and neither degrades the site. It hides the mark of an
    Electricity Maps sandbox key, so the agent cannot refuse such a key's made-up figures.
    """

    provider: Literal["carbon_aware_sdk"]
    """Reads the web API of the Carbon Aware SDK."""
    signal: CarbonSignal
    """Which intensity the SDK's back end gives. Its replies do not say."""
    location: Name
    """The location's name, as the SDK knows it."""


class CarbonFile(FileFeed, OwnCarbon):
    """Intensity from a file that you keep current. Rows in the future are its forecast."""

    signal: CarbonSignal
    """Which intensity the file holds. A file whose header says otherwise is refused."""


class CarbonPlugin(PluginFeed, OwnCarbon):
    """Intensity from a plugin."""

    signal: CarbonSignal
    """Which intensity the plugin gives."""


class Array(Record):
    capacity_kw: Positive
    """The panels' rated power at standard test conditions. A value above 1.25 times this is refused. A small draw at
    night reads as zero."""


class OpenMeteoSettings(Hosted, Array):
    """PV from Open-Meteo's weather. Its free service is for non-commercial use only.

    The model has an isotropic sky, Faiman's cell temperature, PVWatts at -0.37% per kelvin, and an inverter of 96%. For
    past steps, the query `pv_kw` replaces the model wherever it has a reading.
    """

    provider: Literal["open_meteo"]
    """Works out the array's power from Open-Meteo's weather."""
    url: Url = "https://api.open-meteo.com"
    """The address of the API. A paying customer gets another one."""
    api_key: Secret | None = None
    """A paying customer's key."""
    latitude: Annotated[Number, Field(ge=-90, le=90)]
    """The array's latitude, in degrees north."""
    longitude: Annotated[Number, Field(ge=-180, le=180)]
    """The array's longitude, in degrees east."""
    tilt_degrees: Annotated[Number, Field(ge=0, le=90)] = 20.0
    """The panels' angle from the horizontal."""
    azimuth_degrees: Annotated[Number, Field(ge=0, le=360)] | None = None
    """The direction that the panels face, clockwise from north. By default they face the equator."""
    loss_share: Share = 0.14
    """The share of the panels' power that is lost before the inverter, as to dirt, shade and wiring."""


class PvHistory(Array):
    """PV forecast from the history of the query `pv_kw`."""

    provider: Literal["history"]
    """Forecasts PV from its own past, with no weather. After three dark days, as under snow, the forecast is zero until
    output returns."""


class PvFile(FileFeed, Array):
    """PV from a file that you keep current."""


class PvPlugin(PluginFeed, Array):
    """PV from a plugin."""


class PriceFile(FileFeed):
    """Prices from a file that you keep current."""


class TimeOfUseSettings(Record):
    """Energy prices that depend on the time of day."""

    provider: Literal["time_of_use"]
    """Takes the prices from this table."""
    price_per_kwh: Number
    """The price outside all periods."""
    periods: list[TariffPeriod] = Field(default_factory=list, max_length=200)
    """The times that have another price, in the site's `timezone`. If periods overlap, the first one counts."""


CarbonSettings = Annotated[
    ElectricityMapsSettings | WattTimeSettings | NesoSettings | CarbonAwareSettings | CarbonFile | CarbonPlugin,
    Field(discriminator="provider"),
]
PvSettings = Annotated[OpenMeteoSettings | PvHistory | PvFile | PvPlugin, Field(discriminator="provider")]
PriceSettings = Annotated[TimeOfUseSettings | PriceFile | PluginFeed, Field(discriminator="provider")]
