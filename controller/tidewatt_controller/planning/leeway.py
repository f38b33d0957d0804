"""What an agent must know to run more or fewer servers than its plan expects."""

import logging

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.messages import Outbound, PlannedLeeway
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Link, Problem
from tidewatt_models.rules.sizing import cost_per_rps
from tidewatt_models.wakeable import Wakeable, WakeablePool, wake_rps
from tidewatt_models.window import Window

logger = logging.getLogger(__name__)


def leeways(plan: Plan, problem: Problem) -> dict[tuple[str, str], PlannedLeeway]:
    """The leeway of each site and service whose pool sizes itself.

    A pool whose figures do not fit a message gets none, and so keeps the plan's counts as a floor.
    """
    if all(demand.wake_headroom is None for site in problem.sites for demand in site.demands.values()):
        return {}
    planned, wakeable = {site.name: site for site in plan.sites}, Wakeable(problem)
    pools = [pool for own in wakeable.pools.values() for pool in own.values()]
    counts = [pool.arrays.active_in(planned[pool.site.spec.name]) for pool in pools]
    unsolved = {name for part in plan.unsolved for name in part.sites}
    found: dict[tuple[str, str], PlannedLeeway] = {}
    for pool, active, cover_share in zip(pools, counts, _cover_shares(problem, pools, counts), strict=True):
        if not pool.sizes_itself:
            continue
        name, arrays = pool.site.spec.name, pool.arrays
        # The agent sees neither why the fallback or the coordinator keeps servers, nor what a silent site may send.
        held = plan.termination == "rule" or name in unsolved or arrays.pinned_rps.any()
        held = held or (arrays.min_active >= arrays.available).all()
        try:
            found |= _of_pool(wakeable, pool, active, 1.0 if held else cover_share)
        except ValueError as error:
            logger.warning("site %r may not go below its plan's counts: %s", name, error)
    return found


def _of_pool(
    wakeable: Wakeable, pool: WakeablePool, active: Floats, kept_share: Floats | float
) -> dict[tuple[str, str], PlannedLeeway]:
    site, arrays = pool.site.spec, pool.arrays
    costs = cost_per_rps(arrays, active.mean(axis=1, keepdims=True)).mean(axis=1)
    found = {}
    for service, demand in pool.streams:
        spill = wakeable.spill(site.name, service, demand) if demand.movable_share or site.demand is None else []
        found[site.name, service.name] = PlannedLeeway(
            order=[arrays.spec.clusters[place].name for place in np.argsort(costs, kind="stable").tolist()],
            reserve=arrays.reserve,
            least_rps=(kept_share * (arrays.capacity_rps[:, 0] @ active)).tolist(),
            wake_rps=wake_rps(demand).tolist(),
            spill=[_outbound(link, room_rps.tolist()) for link, room_rps in spill],
            yielding=[queue.name for queue in arrays.spec.batch if queue.preemptible],
            elsewhere=[queue.name for queue in site.batch if queue.pool != pool.name],
        )
    return found


def _outbound(link: Link, room_rps: list[float]) -> Outbound:
    none_rps = [0.0] * len(room_rps)
    return Outbound(source=link.source, to=link.to, capacity_rps=link.capacity_rps, rps=none_rps, surge_rps=room_rps)


def _cover_shares(problem: Problem, pools: list[WakeablePool], counts: list[Floats]) -> Floats:
    """The share of its planned servers that each pool must keep in each step, to cover the loss of any site."""
    running_rps = np.array([pool.arrays.expected_rps[:, 0] @ on for pool, on in zip(pools, counts, strict=True)])
    if problem.services and problem.reserve.site_loss_share:
        return Window(problem).site_loss.needed_share(running_rps)
    load_rps = np.sum([pool.arrays.arrivals_rps + pool.arrays.pinned_rps for pool in pools], axis=0)
    others_rps = running_rps.sum(axis=0) - running_rps.max(axis=0)
    share = np.minimum(1.0, problem.reserve.site_loss_share * load_rps / np.maximum(others_rps, 1e-9))
    return np.broadcast_to(share, running_rps.shape)
