"""What a tariff needs of a site's meter, and whether the sites' money can be added up."""

from collections.abc import Iterator, Mapping
from datetime import datetime

from tidewatt.onboarding.configs import Configs
from tidewatt.onboarding.findings import CheckResult
from tidewatt_agents.telemetry.meter import IntervalMeter, meter_queries
from tidewatt_agents.telemetry.settings import LiveSettings
from tidewatt_agents.telemetry.steps import Steps
from tidewatt_models.wording import counted, listed, number

_SUBJECT = "tariff"
_NEWEST_INTERVALS = 1  # may still wait for their samples


def tariff_findings(live: LiveSettings, slots: Mapping[str, Steps], now: datetime) -> Iterator[CheckResult]:
    if (tariff := live.site.tariff) is None:
        if live.price:
            yield CheckResult("ok", _SUBJECT, 'none, so money has no unit; name it in [site.tariff]: currency = "EUR"')
        return
    if lacking := [name for name in meter_queries(live) if name not in live.queries]:
        need = f"give the query grid_kw, or {listed(lacking)}"
        if tariff.demand_charges:
            yield CheckResult("fail", _SUBJECT, f"demand charges need a meter, or the month's peak is unknown; {need}")
        else:
            yield CheckResult("warn", _SUBJECT, f"without a meter, the bill rests on modelled energy; {need}")
        return
    prices = "prices from [price]" if live.price else "its own prices"
    yield CheckResult("ok", _SUBJECT, f"in {tariff.currency}, with {prices}, on the clock of {live.site.timezone}")
    if not tariff.demand_charges:
        return
    meter = IntervalMeter(live, slots)
    for peaks_kw in filter(None, meter.peaks_kw(now).values()):
        peaks = listed([f"{number(kw)} kW for {name!r}" for name, kw in peaks_kw.items()])
        yield CheckResult("ok", _SUBJECT, f"this month's peak so far is {peaks}")
    read = [kw is not None for _, kw in meter.this_month(now)][:-_NEWEST_INTERVALS]
    if not all(read):
        unread = f"{read.count(False):,} of this month's {counted(len(read), 'metering interval')}"
        yield CheckResult("warn", _SUBJECT, f"Prometheus has no reading for {unread}, so the peak may be too low")
    if tariff.metering_minutes > live.timing.step_minutes:
        text = "a metering interval is longer than a step, so the ledger will claim no saving of demand charges"
        yield CheckResult("warn", _SUBJECT, text)


def currency_findings(configs: Configs) -> Iterator[CheckResult]:
    if configs.coordinator is None:
        return
    agents = configs.agents.values()
    sites = {one.site.tariff.currency: one.site.name for one in agents if one.site.tariff}
    if not configs.coordinator.costs.energy_weight:
        if sites:
            text = "costs.energy_weight is 0, so plans ignore prices and demand charges, and may raise the bill"
            yield CheckResult("warn", _SUBJECT, text)
    elif len(sites) > 1:
        found = listed([f"{site} pays in {code}" for code, site in sites.items()])
        yield CheckResult("fail", _SUBJECT, f"costs.energy_weight adds up the sites' money, but {found}")
    elif sites and (unnamed := [one.site.name for one in agents if one.price and not one.site.tariff]):
        text = f"plans take the prices of {listed(unnamed)} to be in {min(sites)}; name the currency in [site.tariff]"
        yield CheckResult("warn", _SUBJECT, text)
