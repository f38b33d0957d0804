"""A maintenance drain as closed steps of a problem, and what will stay at the site all the same."""

from collections.abc import Iterable, Iterator

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.formats.plan import Plan, SitePlan
from tidewatt_models.formats.problem import Link, Problem, Site
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.physics.switching import budget_per_step
from tidewatt_models.rules import fallback_plan
from tidewatt_models.wording import counted, number

_LEAST_RPS = 0.01


def with_drains(site: Site, overrides: Iterable[Override], problem: Problem) -> Site:
    """Every step that a drain touches is closed. Batch that can wait no longer still runs: service comes first."""
    drains = [one for one in overrides if one.kind == "drain"]
    closed = [
        own or any(_overlaps(drain, problem, step) for drain in drains)
        for step, own in enumerate(site.closed or [False] * site.steps)
    ]
    if not (drains and any(closed)):
        return site
    return site.replace(closed=closed, batch=[queue.replace(runs_while_closed=True) for queue in site.batch])


def _overlaps(drain: Override, problem: Problem, step: int) -> bool:
    return not drain.over(problem.time_of(step)) and (drain.start is None or drain.start < problem.time_of(step + 1))


def drain_warnings(drain: Override, problem: Problem) -> list[str]:
    """What the drain will leave at its site, by the forecasts in `problem` and without a solver.

    A drain that lies outside the window is judged as if it lasted the whole window.
    """
    index = next((index for index, site in enumerate(problem.sites) if site.name == drain.site), None)
    if index is None:
        return [f"{drain.site} is not in the newest plan, so none of its traffic moves until its agent reports again."]
    is_known = any(_overlaps(drain, problem, step) for step in range(problem.steps))
    drain = drain if is_known else drain.replace(start=None, end=None)
    sites = list(problem.sites)
    sites[index] = with_drains(sites[index], [drain], problem)
    steps = [step for step in range(problem.steps) if _overlaps(drain, problem, step)]
    warnings = list(_left_behind(problem.replace(sites=sites), index, steps))
    if warnings and not is_known:
        warnings.append("The drain lies outside the plan's window, so these are the highest figures of that window.")
    return warnings


def _left_behind(problem: Problem, index: int, steps: list[int]) -> Iterator[str]:
    plan, site = fallback_plan(problem), problem.sites[index]
    planned, stays = plan.sites[index], False
    for rps, unit, cause in _staying(problem, plan, index):
        if (most_rps := float(rps[steps].max())) > _LEAST_RPS:
            stays = True
            yield f"Up to {number(most_rps)} {unit} stay at {site.name} and are served there, because {cause}."
    if servers := max(sum(cluster.active(step) for cluster in planned.clusters) for step in steps):
        causes = {
            "for load that cannot leave": stays,
            "to cover the loss of another site": problem.reserve.site_loss_share > 0,
            "because they may not stop": any(cluster.min_active for cluster in site.clusters),
            "until its stop budget lets them stop": _stop_budget_binds(site, planned, steps, problem.step_hours),
        }
        why = ", or ".join(cause for cause, applies in causes.items() if applies)
        yield f"About {counted(servers, 'server')} will stay on at {site.name}: {why or 'for a possible surge'}."


def _staying(problem: Problem, plan: Plan, index: int) -> Iterator[tuple[Floats, str, str]]:
    """Each load that stays, with its unit and the cause."""
    site, zero = problem.sites[index], np.zeros(problem.steps)
    sites = {one.name: one for one in problem.sites}
    links = [link for link in problem.links if link.source == site.name]
    reachable = {one.name: ~np.logical_or(one.closed or False, one.no_inflow or False) for one in problem.sites}

    def carried_rps(along: Iterable[Link]) -> Floats:
        return sum((link.capacity_rps * reachable[link.to] for link in along), zero)

    for service in (one for one in problem.all_services if one.name in site.demands):
        demand, unit = site.demands[service.name], f"requests/s of {service.name}" if site.demand else "requests/s"
        limited, arrivals_rps = service.at_source(demand), np.array(demand.rps)
        movable_rps = demand.movable_share * arrivals_rps
        linked_rps = np.minimum(movable_rps, carried_rps(links))
        permitted = (link for link in links if sites[link.to].runs(service) and limited.may_use(link))
        permitted_rps = np.minimum(movable_rps, carried_rps(permitted))
        flows = (flow for flow in plan.flows if (flow.source, flow.service or DEFAULT) == (site.name, service.name))
        sent_rps = sum((np.array(flow.rps) for flow in flows), zero)
        immovable = f"its movable_share is {demand.movable_share:g}"
        no_room = f"the other sites{' or the links' if site.demand else ''} have no room for them"
        for rps, cause in (
            (
                arrivals_rps - movable_rps,
                immovable if demand.movable_share else "the plan may move none of its traffic",
            ),
            (movable_rps - linked_rps, "its links to open sites carry no more"),
            (linked_rps - permitted_rps, "the other sites are beyond the service's limits, or do not run it"),
            (permitted_rps - sent_rps, no_room),
        ):
            yield rps, unit, cause
    for pool in site.pools:
        unit = f"{problem.work_units.get(pool, 'units/s')} of pool {pool}" if site.demand else "requests/s"
        batch_rps = (np.array(plan.sites[index].batch_rps[one.name]) for one in site.batch if one.pool == pool)
        yield site.pinned_on(pool), unit, "a silent site may still be sending them"
        yield sum(batch_rps, zero), unit, "they are batch that cannot wait"


def _stop_budget_binds(site: Site, planned: SitePlan, steps: list[int], hours: float) -> bool:
    on = [sum(cluster.active_now or 0 for cluster in site.clusters)]
    on += [sum(cluster.active(step) for cluster in planned.clusters) for step in range(site.steps)]
    budget = budget_per_step(site.stops_per_hour, hours, sum(cluster.servers for cluster in site.clusters))
    return any(on[step] - on[step + 1] >= budget for step in steps)
