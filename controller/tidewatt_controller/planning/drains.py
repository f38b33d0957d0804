"""A maintenance drain as closed steps of a problem, and what will stay at the site all the same."""

from collections.abc import Iterable, Iterator

import numpy as np

from tidewatt_models.formats.heartbeat import Override
from tidewatt_models.formats.plan import SitePlan
from tidewatt_models.formats.problem import Problem, Site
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
    planned, zero = plan.sites[index], np.zeros(problem.steps)
    arrivals_rps = np.array(site.interactive_rps)
    movable_rps = site.movable_share * arrivals_rps
    reachable = {one.name: ~np.logical_or(one.closed or False, one.no_inflow or False) for one in problem.sites}
    links_rps = sum(
        (link.capacity_rps * reachable[link.to] for link in problem.links if link.source == site.name), zero
    )
    sent_rps = sum((np.array(flow.rps) for flow in plan.flows if flow.source == site.name), zero)
    immovable = f"its movable_share is {site.movable_share:g}"
    stays = False
    for rps, cause in (
        (arrivals_rps - movable_rps, immovable if site.movable_share else "the plan may move none of its traffic"),
        (movable_rps - links_rps, "its links to open sites carry no more"),
        (np.minimum(movable_rps, links_rps) - sent_rps, "the other sites have no room for them"),
        (np.array(site.pinned_rps or zero), "a silent site may still be sending them"),
        (sum(map(np.array, planned.batch_rps.values()), zero), "they are batch that cannot wait"),
    ):
        if (most_rps := float(rps[steps].max())) > _LEAST_RPS:
            stays = True
            yield f"Up to {number(most_rps)} requests/s stay at {site.name} and are served there, because {cause}."
    if servers := max(sum(cluster.active(step) for cluster in planned.clusters) for step in steps):
        causes = {
            "for load that cannot leave": stays,
            "to cover the loss of another site": problem.reserve.site_loss_share > 0,
            "because they may not stop": any(cluster.min_active for cluster in site.clusters),
            "until its stop budget lets them stop": _stop_budget_binds(site, planned, steps, problem.step_hours),
        }
        why = ", or ".join(cause for cause, applies in causes.items() if applies)
        yield f"About {counted(servers, 'server')} will stay on at {site.name}: {why or 'for a possible surge'}."


def _stop_budget_binds(site: Site, planned: SitePlan, steps: list[int], hours: float) -> bool:
    on = [sum(cluster.active_now or 0 for cluster in site.clusters)]
    on += [sum(cluster.active(step) for cluster in planned.clusters) for step in range(site.steps)]
    budget = budget_per_step(site.stops_per_hour, hours, sum(cluster.servers for cluster in site.clusters))
    return any(on[step] - on[step + 1] >= budget for step in steps)
