"""From the sites' reports to one problem."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime

import numpy as np

from tidewatt_controller.config import Planning
from tidewatt_controller.planning.end_values import with_end_values
from tidewatt_controller.planning.latencies import Latencies
from tidewatt_controller.planning.services import WorkUnits, services_to_plan, with_own_limits
from tidewatt_models.base import LARGEST_NUMBER
from tidewatt_models.formats.messages import Assignment, Report
from tidewatt_models.formats.problem import Problem, Service, Site
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.timing import Timing


def available_servers(report: Report) -> dict[str, int]:
    """Each cluster's servers, less those that wait for a hardware repair."""
    clusters = report.outlook.clusters if report.outlook else []
    return {cluster.name: cluster.working(report.failed.get(cluster.name, 0)) for cluster in clusters}


def build_problem(
    start: datetime,
    reports: Mapping[str, Report],
    silent: Mapping[str, Assignment | None],
    planning: Planning,
    timing: Timing,
    latencies: Latencies,
) -> Problem:
    """The problem of the sites that have `reports`. `silent` holds the others, each with the last plan it was given.

    A silent agent is not a dead site. It is sent nothing new, but what it was sending may keep coming, and its loss
    must stay covered although the problem cannot see it.
    """
    pinned_rps, units = _traffic_from(silent, planning.services_by_name), WorkUnits(reports)
    hold = bool(silent) and planning.reserve.site_loss_share > 0
    sites = []
    for name, report in reports.items():
        if outlook := report.outlook:
            available = available_servers(report)
            clusters = [cluster.held() if hold else cluster for cluster in outlook.clusters]
            site = outlook.replace(
                clusters=[cluster.replace(available=available[cluster.name]) for cluster in clusters]
            )
            sites.append(_with_pinned(with_own_limits(site, report, units), pinned_rps[name]))
    services = services_to_plan(planning, reports)
    # Not checked here: each part was, and `within_region_limit` sees to the one limit on the whole that is left.
    whole = Problem.model_construct(
        start=start,
        step_minutes=timing.step_minutes,
        sites=[with_end_values(site, planning.costs) for site in sites],
        links=latencies.links() if services else planning.links,
        costs=planning.costs,
        reserve=planning.sla.calibrated(planning.reserve),
        services=services,
        work_units={one.pool: units.agreed[one.pool] for one in services if one.pool in units.agreed},
    )
    return whole.of_sites(reports.keys())


def _traffic_from(
    silent: Mapping[str, Assignment | None], services: Mapping[str, Service]
) -> defaultdict[str, defaultdict[str, float]]:
    """The most work that silent sites may send to each site and pool, if their routers stay at any planned step."""
    arriving_rps: defaultdict[str, defaultdict[str, float]] = defaultdict(lambda: defaultdict(float))
    for name, own in (item for assignment in filter(None, silent.values()) for item in assignment.shares.items()):
        service = services.get(name, own)  # one that is configured no more may still be sent
        forecast_rps = np.array(own.forecast_rps)
        surged_rps = forecast_rps + own.surge_rps
        most_rps = max([surged_rps.max(), *(own.leeway.wake_rps if own.leeway else [])])
        for flow in own.outbound:
            share = np.max(np.add(flow.rps, flow.surge_rps) / np.maximum(surged_rps, 1e-9))
            share = max(share, np.max(flow.rps / np.maximum(forecast_rps, 1e-9)))
            rps = min(flow.capacity_rps, float(share * most_rps))
            arriving_rps[flow.to][service.pool] += rps * service.work_per_request
    return arriving_rps


def _with_pinned(site: Site, by_pool: Mapping[str, float]) -> Site:
    def raised(own_rps: list[float] | None, rps: float) -> list[float]:
        return [min(own + rps, LARGEST_NUMBER) for own in own_rps or [0.0] * site.steps]

    for pool, rps in by_pool.items():
        if not rps or pool not in site.pools:
            continue
        if pool == DEFAULT:
            site = site.replace(pinned_rps=raised(site.pinned_rps, rps))
        else:
            pinned = site.pool_pinned_rps
            site = site.replace(pool_pinned_rps=pinned | {pool: raised(pinned.get(pool), rps)})
    return site
