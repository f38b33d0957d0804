"""What a plan may change: only what is in control, and what the operator allows."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta

from tidewatt_controller.planning.drains import with_drains
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.formats.messages import URGENT_SUFFIX, Levers, Report
from tidewatt_models.formats.problem import Cluster, Problem, Site
from tidewatt_models.formats.timing import Timing


def all_in_shadow(reports: Iterable[Report]) -> bool:
    """Whether no site has a lever in control, so that the plan can only be an estimate."""
    return not any(report.levers is None or report.levers for report in reports)


def shadow_report(report: Report) -> Report:
    """The report with the levers and forecast of the site's shadow, if it has one."""
    shadow = report.shadow
    return report.replace(levers=shadow.levers, outlook=shadow.outlook or report.outlook) if shadow else report


def holding(overrides: Iterable[Override], site: str, start: datetime, now: datetime, timing: Timing) -> list[Override]:
    """The overrides that bear on a plan from `start`. A pin counts a little ahead, so that its servers boot in time."""
    latest_start = {
        "pause": now,
        "pin": start + timing.step + timedelta(minutes=timing.lead_minutes),
        "drain": start + timing.steps * timing.step - timedelta.resolution,
    }
    return [one for one in overrides if one.holds(site, max(start, now), latest_start[one.kind])]


def restricted(
    problem: Problem, reports: Mapping[str, Report], overrides: Mapping[str, Sequence[Override]], may_stop: bool
) -> Problem:
    """The problem with only what each site's levers and `overrides` allow. Unless `may_stop`, every server stays on."""
    sites, paused = [], set()
    for site in problem.sites:
        report, own = reports[site.name], overrides[site.name]
        kinds = {override.kind for override in own}
        levers = Levers() if report.paused or "pause" in kinds else report.levers
        if levers is not None:
            site = _with_only(site, levers if may_stop else levers.replace(servers=False))
        if report.paused or "pause" in kinds:
            paused.add(site.name)
        if "pin" in kinds:
            site = site.replace(clusters=[_pinned(cluster, own) for cluster in site.clusters])
        sites.append(with_drains(site, own, problem))
    return problem.replace(sites=sites, links=[link for link in problem.links if link.to not in paused])


def _with_only(site: Site, levers: Levers) -> Site:
    if site.demand is None:
        site = site if levers.routing else site.replace(movable_share=0.0)
    else:
        routed = levers.routed_services
        demand = {name: one if name in routed else one.replace(movable_share=0.0) for name, one in site.demand.items()}
        site = site.replace(demand=demand)
    return site.replace(
        clusters=[one if levers.servers else one.replace(min_active=one.usable) for one in site.clusters],
        battery=site.battery if levers.battery else None,
        batch=[
            queue
            if queue.name.removesuffix(URGENT_SUFFIX) in levers.queues
            else queue.replace(due=queue.released, preemptible=False)
            for queue in site.batch
        ],
    )


def _pinned(cluster: Cluster, overrides: Sequence[Override]) -> Cluster:
    pins = [cluster.servers if pin.servers is None else pin.servers for pin in overrides if pin.cluster == cluster.name]
    return cluster.replace(min_active=min(cluster.servers, max([cluster.min_active, *pins])))
