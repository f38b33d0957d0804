"""A site's feeds, from its settings."""

from tidewatt_agents.ports import CARBON, PRICE, PV
from tidewatt_agents.telemetry.feeds import settings as kinds
from tidewatt_agents.telemetry.feeds.carbon_aware import CarbonAware
from tidewatt_agents.telemetry.feeds.electricity_maps import ElectricityMaps
from tidewatt_agents.telemetry.feeds.feed import Feed, Role
from tidewatt_agents.telemetry.feeds.local import SeriesOnDisk, TimeOfUse
from tidewatt_agents.telemetry.feeds.neso import Neso
from tidewatt_agents.telemetry.feeds.open_meteo import OpenMeteo
from tidewatt_agents.telemetry.feeds.provider import Provider
from tidewatt_agents.telemetry.feeds.roles import carbon_role, price_role, pv_role
from tidewatt_agents.telemetry.feeds.watttime import WattTime
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_models.errors import InputError
from tidewatt_runtime.clock import Clock


def build_feeds(live: LiveSettings, clock: Clock) -> dict[str, Feed]:
    """The site's feeds, by the name of the signal that each gives."""

    def feed(role: Role, provider: Provider, settings: kinds.FeedSettings) -> Feed:
        return Feed(role, provider, settings, live.timing, live.backfill, clock)

    carbon, pv, price = live.carbon, live.pv, live.price
    role = carbon_role(carbon.provider, carbon.substitute_g_per_kwh)
    feeds = {CARBON: feed(role, _carbon_provider(live), carbon)}
    if pv and not isinstance(pv, kinds.PvHistory):
        provider = _pv_provider(pv, live)
        feeds[PV] = feed(pv_role(pv.provider, live.pv_bounds), provider, pv)
    if price:
        role = price_role(price.provider)
        if isinstance(price, kinds.PriceFile):
            feeds[PRICE] = feed(role, SeriesOnDisk(price, "/kWh", live.timing), price)
        elif isinstance(price, kinds.PluginFeed):
            feeds[PRICE] = feed(role, _plugin(price), price)
        else:
            feeds[PRICE] = feed(role, TimeOfUse(price, live.site.timezone, live.timing), kinds.FeedSettings())
    return feeds


def _carbon_provider(live: LiveSettings) -> Provider:
    match live.carbon:
        case kinds.ElectricityMapsSettings():
            return ElectricityMaps(live.carbon)
        case kinds.WattTimeSettings():
            return WattTime(live.carbon)
        case kinds.NesoSettings():
            return Neso(live.carbon)
        case kinds.CarbonAwareSettings():
            return CarbonAware(live.carbon)
        case kinds.CarbonFile():
            return SeriesOnDisk(live.carbon, "g/kWh", live.timing)
        case kinds.CarbonPlugin():
            return _plugin(live.carbon)


def _pv_provider(pv: kinds.OpenMeteoSettings | kinds.PvFile | kinds.PvPlugin, live: LiveSettings) -> Provider:
    if isinstance(pv, kinds.PvPlugin):
        return _plugin(pv)
    return SeriesOnDisk(pv, "kW", live.timing) if isinstance(pv, kinds.PvFile) else OpenMeteo(pv)


def _plugin(settings: kinds.PluginFeed) -> Provider:
    provider = settings.load("tidewatt.sources")
    if not isinstance(provider, Provider):
        raise InputError(f"plugin {settings.name!r} cannot be a source: it is not a Provider")
    return provider
