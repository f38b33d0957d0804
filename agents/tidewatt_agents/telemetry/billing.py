"""A site's tariff as it applied in a finished step."""

from collections.abc import Callable
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from tidewatt_agents.settings import SiteSettings
from tidewatt_models.formats.billing import StepBilling, StepCharge, interval_starts
from tidewatt_models.formats.tariff import USUAL_METERING_MINUTES

IntervalKw = Callable[[datetime, timedelta], float | None]
"""The mean draw from the grid, by a metering interval's start and length. None if it was not read."""


def metering_minutes(site: SiteSettings) -> int:
    return site.tariff.metering_minutes if site.tariff else USUAL_METERING_MINUTES


def step_billing(site: SiteSettings, start: datetime, end: datetime, interval_kw: IntervalKw) -> StepBilling:
    tariff, minutes, zone = site.tariff, metering_minutes(site), ZoneInfo(site.timezone)
    starts, charges = interval_starts(start, end, site.timezone, minutes), []
    for charge in tariff.demand_charges if tariff else ():
        if places := [place for place, time in enumerate(starts) if charge.holds(time.astimezone(zone))]:
            some = places if len(places) < len(starts) else None
            charges.append(StepCharge(name=charge.name, price_per_kw=charge.price_per_kw, intervals=some))
    return StepBilling(
        currency=tariff.currency if tariff else None,
        timezone=site.timezone,
        metering_minutes=minutes,
        interval_kw=[interval_kw(time, timedelta(minutes=minutes)) for time in starts],
        charges=charges,
        fixed_per_month=tariff.fixed_per_month if tariff else 0.0,
        wear_cost_per_kwh=site.battery.wear_cost_per_kwh if site.battery else 0.0,
    )
