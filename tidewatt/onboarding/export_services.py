"""An exported scenario's services, and the links that they may use."""

from collections.abc import Sequence
from typing import Any

from tidewatt.onboarding.check_services import latencies_ms, with_both_limits
from tidewatt.onboarding.configs import Configs
from tidewatt.onboarding.site_history import SiteHistory
from tidewatt_models.formats.services import DEFAULT


def services_and_links(configs: Configs, sites: Sequence[SiteHistory], notes: list[str]) -> dict[str, Any]:
    services = _services(configs, sites, notes)
    limited = any("max_latency_ms" in service for service in services)
    units = {pool: unit for site in sites if site.config.services for pool, unit in site.config.work_units.items()}
    if not all(site.config.services for site in sites):
        units.pop(DEFAULT, None)  # a scenario calls the unit of a site's one load requests/s, whatever it is
    tables = {"services": services, "work_units": units, "links": _links(configs, sites, limited, notes)}
    return {key: table for key, table in tables.items() if table}


def _services(configs: Configs, sites: Sequence[SiteHistory], notes: list[str]) -> list[dict[str, Any]]:
    """The scenario's services. Each has the strictest limits of any site, and the first site's other settings."""
    names, tables = [site.name for site in sites], []
    everywhere = [service for site in sites for service in site.config.rules.all_services]
    for name in dict.fromkeys(service.name for service in everywhere):
        first, *others = (service for service in everywhere if service.name == name)
        limits = with_both_limits(configs, first)
        if any(with_both_limits(configs, one) != limits for one in others):
            notes.append(f"the sites give {name!r} different limits, so it has the strictest at all of them")
        for one in others:
            limits = limits.narrowed(one.max_latency_ms, one.allowed_sites)
        table = first.model_dump(include={"name", "pool", "work_per_request", "priority", "sla"}, exclude_defaults=True)
        table |= {} if limits.max_latency_ms is None else {"max_latency_ms": limits.max_latency_ms}
        table |= {} if limits.allowed_sites is None else {"allowed_sites": list(filter(limits.allows, names))}
        if table != {"name": DEFAULT} or any(DEFAULT in site.config.services for site in sites):
            tables.append(table)
    return tables


def _links(configs: Configs, sites: Sequence[SiteHistory], limited: bool, notes: list[str]) -> list[dict[str, Any]]:
    known_ms, tables = {site.name: latencies_ms(configs, site.name, site.link_latency_ms) for site in sites}, []
    for link in configs.coordinator.links if configs.coordinator else ():
        if not {link.source, link.to} <= known_ms.keys():
            continue
        if link.to in known_ms[link.source]:
            tables.append(link.model_dump() | {"latency_ms": known_ms[link.source][link.to]})
        elif limited:
            notes.append(f"left out the link from {link.source} to {link.to}: a service's limit needs its latency_ms")
        else:
            tables.append(link.model_dump())
    return tables
