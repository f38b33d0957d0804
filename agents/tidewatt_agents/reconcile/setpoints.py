"""Checking a plan, and reading from it what the site should do now."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta

from tidewatt_agents.ports import Observation
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.formats.messages import URGENT_SUFFIX, Assignment
from tidewatt_models.formats.setpoint import ServiceSetpoint, Setpoint
from tidewatt_models.formats.timing import Timing
from tidewatt_models.wording import listed

_TOLERANCE = 0.05  # kW or requests/s


def broken_limit(assignment: Assignment, rules: Rules, observation: Observation | None) -> str | None:
    """Why the site must not follow this plan, if there is a reason."""
    site, settings = assignment.site, rules.site
    if site.name != settings.name:
        return f"it is for site {site.name!r}"
    if not has_services_of(assignment, rules):
        return f"it is for the services {listed(sorted(assignment.shares))}, which this site does not run in that way"
    battery_kw = settings.battery.power_kw if settings.battery else 0.0
    if max(site.charge_kw + site.discharge_kw) > battery_kw + _TOLERANCE:
        return f"it moves more than the battery's {battery_kw:g} kW"
    if settings.grid_limit_kw is not None:
        limit_kw = max(settings.grid_limit_kw, settings.base_load_kw)
        if max(site.grid_kw) > limit_kw + _TOLERANCE:
            return f"it draws more than the grid limit of {settings.grid_limit_kw:g} kW"
    for service in rules.all_services:
        share, movable_share = assignment.shares[service.name], rules.movable_share(service)
        for step, forecast_rps in enumerate(share.forecast_rps):
            if sum(flow.rps[step] for flow in share.outbound) > movable_share * forecast_rps + _TOLERANCE:
                of = f" of {service.name!r}" if rules.services else ""
                return f"it sends away more{of} than the movable share of {movable_share:g}"
    servers = {cluster.name: cluster.servers for cluster in observation.clusters} if observation else None
    for cluster in site.clusters:
        wanted = max(map(cluster.active, range(len(cluster.primary))))
        if servers is not None and wanted > servers.get(cluster.name, 0):
            return f"it wants {wanted} servers in cluster {cluster.name!r}, which has {servers.get(cluster.name, 0)}"
    return None


def has_services_of(assignment: Assignment, rules: Rules) -> bool:
    """Whether the plan was made for the services that the site runs now."""
    planned = {(name, share.pool, share.work_per_request) for name, share in assignment.shares.items()}
    return planned == {(one.name, one.pool, one.work_per_request) for one in rules.all_services}


def planned_setpoint(assignment: Assignment, step: int, time: datetime) -> Setpoint:
    site = assignment.site
    batch_rps: dict[str, float] = {}
    for name, rates in site.batch_rps.items():
        queue = name.removesuffix(URGENT_SUFFIX)
        batch_rps[queue] = batch_rps.get(queue, 0.0) + rates[step]
    return Setpoint(
        time=time,
        plan_id=assignment.plan_id,
        active={cluster.name: cluster.active(step) for cluster in site.clusters},
        routing=assignment.routing(step),
        batch_rps=batch_rps,
        batch_fills=True,
        battery_kw=site.discharge_kw[step] - site.charge_kw[step],
        battery_follows=assignment.uses_battery,
        grid_kw=site.grid_kw[step],
        leeway=assignment.leeway_at(step),
        services={
            name: ServiceSetpoint(routing=share.routing(step), leeway=assignment.leeway_at(step, name))
            for name, share in assignment.services.items()
        },
    )


def setpoint_at(assignments: Sequence[Assignment], time: datetime, timing: Timing) -> Setpoint | None:
    """The set-point at `time`, from the newest of `assignments` that covers it."""
    for assignment in assignments:
        if (step := assignment.step_at(time)) is not None:
            return planned_setpoint(assignment, step, timing.floor(time))
    return None


def present_setpoints(
    assignments: Sequence[Assignment], now: datetime, timing: Timing, boot: timedelta | None = None
) -> tuple[Setpoint | None, Setpoint | None]:
    """The set-points for now and for the coming step. The first has the servers of both, as they boot ahead.

    The coming step's own plan is about to arrive, and may want fewer servers. So if the `boot` time is given, an older
    plan wakes none for that step until half of the lead's spare time has passed.
    """
    setpoint = setpoint_at(assignments, now, timing)
    if (coming := timing.window_start(now)) <= now:
        return setpoint, setpoint
    early = boot is not None and coming - now > (timedelta(minutes=timing.lead_minutes) + boot) / 2
    if early and setpoint and all(assignment.start < coming for assignment in assignments):
        return setpoint, setpoint
    ahead = setpoint_at(assignments, coming, timing)
    return setpoint.with_servers_of(ahead) if setpoint and ahead else setpoint, ahead


def with_newest(assignments: Sequence[Assignment], newest: Assignment) -> list[Assignment]:
    """The plans to keep: `newest`, and the one that holds until its first step begins."""
    return [newest, *[kept for kept in assignments if kept.start < newest.start][:1]]


def server_budget_kw(settings: SiteSettings) -> float:
    return math.inf if settings.grid_limit_kw is None else settings.grid_limit_kw - settings.base_load_kw
