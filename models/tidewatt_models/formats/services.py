"""Whether a problem's services, pools and demand fit together, and the regions in which lost load may be served."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING

from tidewatt_models.base import require_unique

if TYPE_CHECKING:
    from tidewatt_models.formats.problem import Link, Problem, Service, Site

DEFAULT = "default"  # the pool of whatever names none, and the one service of a problem that lists none

MAX_SERVICES = 50
MAX_POOLS_PER_SITE = 20
MAX_FLOW_STEPS = 1_000_000  # links x services x steps
MAX_SITE_REGIONS = 5_000  # sites x regions, with cover for a lost site


class WithAllowedSites:
    """A mixin for a record whose `allowed_sites` lists where a service may be sent, or is None for anywhere."""

    if TYPE_CHECKING:  # the record declares the field
        allowed_sites: list[str] | None

    def allows(self, site: str) -> bool:
        return self.allowed_sites is None or site in self.allowed_sites


def is_default(name: str) -> bool:
    return name == DEFAULT


def check_services(problem: "Problem") -> None:
    sites, pools = {site.name for site in problem.sites}, {pool for site in problem.sites for pool in site.pools}
    _check_names(problem.services, sites)
    for service in problem.services:
        if service.pool not in pools:
            raise ValueError(f"service {service.name!r} runs on pool {service.pool!r}, which no cluster is in")
    for site in problem.sites:
        _check_demand(problem, site, sites)
    _check_size(len(problem.links), len(problem.services), problem.steps, problem.max_flow_steps)
    if fault := too_many_regions(problem):
        raise ValueError(fault)


def check_configured_services(services: Sequence["Service"], sites: Collection[str], links: int, steps: int) -> None:
    """Check a coordinator's or a scenario's services, so that the problem is valid whichever sites report."""
    _check_names(services, sites)
    if any(service.name == DEFAULT and not _is_a_sites_own(service) for service in services):
        raise ValueError(f"service {DEFAULT!r} is the load of sites without services, so it can only be given limits")
    count = len({DEFAULT, *(service.name for service in services)}) if services else 0
    if count > MAX_SERVICES:
        raise ValueError(f"there are {count} services, counting {DEFAULT!r}; the limit is {MAX_SERVICES}")
    _check_size(links, count, steps)


def _is_a_sites_own(service: "Service") -> bool:
    return (service.name, service.pool, service.work_per_request) == (DEFAULT, DEFAULT, 1)


def _check_names(services: Sequence["Service"], sites: Collection[str]) -> None:
    require_unique((service.name for service in services), "service")
    for service in services:
        _check_allowed(f"service {service.name!r}", service.allowed_sites, sites)


def _check_allowed(where: str, allowed: list[str] | None, sites: Collection[str]) -> None:
    for name in allowed or ():
        if name not in sites:
            raise ValueError(f"{where}, allowed_sites: {name!r} is not a site")


def _check_size(links: int, services: int, steps: int, most: float = MAX_FLOW_STEPS) -> None:
    if (size := links * services * steps) > most:
        raise ValueError(f"links x services x steps is {size:,}; the limit is {MAX_FLOW_STEPS:,}")


def _check_demand(problem: "Problem", site: "Site", sites: Collection[str]) -> None:
    where, pool_of = f"site {site.name!r}", {service.name: service.pool for service in problem.services}
    if site.demand is None:
        if problem.services and not any(map(_is_a_sites_own, problem.services)):
            raise ValueError(
                f"{where} has interactive_rps, but with services each site gives its demand by service, unless the "
                f"problem lists the service {DEFAULT!r}, with no pool or work_per_request of its own"
            )
        return
    if not problem.services:
        raise ValueError(f"{where} has demand, but the problem lists no services")
    for name, demand in site.demand.items():
        if name not in pool_of:
            raise ValueError(f"{where}, demand: {name!r} is not a service")
        if pool_of[name] not in site.pools and any(demand.rps):
            raise ValueError(f"{where} has demand for {name!r}, but no cluster in its pool {pool_of[name]!r}")
        _check_allowed(f"{where}, demand, {name}", demand.allowed_sites, sites)


def too_many_regions(problem: "Problem") -> str | None:
    """Why cover for a lost site is too large to work out, if it is."""
    regions = set()
    for _, service, region in regions_of(problem) if problem.services and problem.reserve.site_loss_share else ():
        regions.add((service.pool, region))
        if len(regions) * len(problem.sites) > MAX_SITE_REGIONS:
            return (
                f"with a site_loss_share, sites x regions may be at most {MAX_SITE_REGIONS:,}; the services' limits "
                f"make {len(regions):,} or more regions of {len(problem.sites):,} sites"
            )
    return None


def regions_of(problem: "Problem") -> Iterator[tuple["Site", "Service", frozenset[str]]]:
    """For each site's demand, the sites that may serve it once a site is lost. The site itself is among them.

    Links are needed only to show that a latency limit is kept.
    """
    links: defaultdict[str, list[Link]] = defaultdict(list)
    for link in problem.links:
        links[link.source].append(link)
    for service in problem.all_services:
        hosts = [site for site in problem.sites if site.runs(service)]
        allowed = frozenset(site.name for site in hosts if service.allows(site.name))
        for site in hosts:
            if site.demand is not None and service.name not in site.demand:
                continue
            region, own = allowed, service.at_source(site.demand[service.name]) if site.demand else service
            if own.allowed_sites is not service.allowed_sites:
                region = frozenset(filter(own.allows, region))
            if own.max_latency_ms is not None:
                region &= {link.to for link in links[site.name] if link.within(own.max_latency_ms)}
            yield site, service, region if site.name in region else region | {site.name}
