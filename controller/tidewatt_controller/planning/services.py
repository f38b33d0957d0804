"""Combining the configured services with the limits and units that each site reports for them."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from tidewatt_controller.config import Planning
from tidewatt_models.formats.messages import Report, ServiceReport
from tidewatt_models.formats.problem import DEFAULT_SERVICE, Demand, Problem, Service, Site
from tidewatt_models.formats.services import DEFAULT, too_many_regions
from tidewatt_models.wording import listed

_MOST_SITES_NAMED = 3


def services_to_plan(planning: Planning, reports: Mapping[str, Report]) -> list[Service]:
    """The problem's services. The list is empty if every site is one load that may go anywhere."""
    services = planning.services_by_name
    needed = services[DEFAULT] != DEFAULT_SERVICE or any(report.services for report in reports.values())
    return list(services.values()) if needed else []


def with_own_limits(site: Site, report: Report, units: "WorkUnits") -> Site:
    """The site, taking only the services that it reports, and sending each only where its own limits allow."""
    if site.demand is None:
        return site
    unsized = {report.services[name].pool for name, demand in site.demand.items() if demand.wake_headroom is None}
    demands = {}
    for name, demand in site.demand.items():
        own = report.services[name]
        demands[name] = _limited(demand, own, units.peers(site.name, own.pool))
        if own.pool in unsized and demand.wake_headroom is not None:  # so running servers cover the whole step's surge
            demands[name] = demands[name].replace(headroom=demand.wake_headroom, wake_headroom=None)
    return site.replace(demand=demands, takes_unlisted=False)


def _limited(demand: Demand, own: ServiceReport, peers: list[str] | None) -> Demand:
    limits = DEFAULT_SERVICE.at_source(demand).narrowed(own.max_latency_ms, own.allowed_sites).narrowed(None, peers)
    return demand.replace(max_latency_ms=limits.max_latency_ms, allowed_sites=limits.allowed_sites)


class WorkUnits:
    """Each pool's unit of work. No traffic passes between sites that count a pool in different units.

    A service's `work_per_request` can be right in only one of them.
    """

    def __init__(self, reports: Mapping[str, Report]) -> None:
        self._sites = list(reports)
        by_pool: defaultdict[str, dict[str, str]] = defaultdict(dict)
        for name, report in reports.items():
            for pool, unit in report.work_units.items():
                by_pool[pool][name] = unit
        self._disputed = {pool: units for pool, units in by_pool.items() if len(set(units.values())) > 1}
        self.agreed = {pool: min(units.values()) for pool, units in by_pool.items() if pool not in self._disputed}

    def peers(self, site: str, pool: str) -> list[str] | None:
        """The sites that are not known to count the pool in another unit than `site`, or None if all agree."""
        if site not in (units := self._disputed.get(pool, {})):
            return None
        return [name for name in self._sites if units.get(name, units[site]) == units[site]]

    def disputes(self) -> dict[str, str]:
        """A warning for each site that counts a pool in another unit than the majority."""
        found = {}
        for pool, units in self._disputed.items():
            (usual, most), (rival, next_most), *_ = Counter(units.values()).most_common()
            for site, unit in units.items():
                if unit != usual or most == next_most:
                    other = rival if unit == usual else usual
                    others = [name for name, theirs in units.items() if theirs == other][:_MOST_SITES_NAMED]
                    found[site] = (
                        f"pool {pool!r} is counted in {unit} here, but in {other} at {listed(others)}; "
                        "give it one work_unit everywhere"
                    )
        return found


def within_region_limit(problem: Problem) -> Problem:
    """The problem, with every server on if it has too many regions to plan cover for a lost site."""
    if not too_many_regions(problem):
        return problem
    sites = [
        site.replace(clusters=[cluster.replace(min_active=cluster.usable) for cluster in site.clusters])
        for site in problem.sites
    ]
    return problem.replace(sites=sites, reserve=problem.reserve.replace(site_loss_share=0.0))
