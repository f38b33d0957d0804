"""Keeping room for a surge, by moving batch that cannot be interrupted to the steps that have servers to spare.

In a surge, guests go home and other batch yields, so only that batch could be in the way. The rule is exact for the
first step. In later ones it holds for the running total, and they are planned again before they begin.
"""

from collections.abc import Callable

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import BatchQueue, Problem, Site
from tidewatt_models.wakeable import Wakeable, WakeablePool
from tidewatt_models.window import SiteArrays

_HALVINGS = 20
_ROUNDING = 1e-9


def solved_with_surge_room(problem: Problem, solve: Callable[[Problem], Plan]) -> tuple[Problem, Plan]:
    """The problem as solved, and its plan.

    If keeping room causes a shortfall, that site and its neighbours are solved again with their true deadlines.
    """
    narrowed = with_surge_room(problem)
    plan = solve(narrowed)
    short = _linked(problem, {shortfall.site for shortfall in plan.troubles})
    everywhere = short and problem.reserve.site_loss_share
    pairs = zip(problem.sites, narrowed.sites, strict=True)
    sites = [true if everywhere or true.name in short else one for true, one in pairs]
    if sites == narrowed.sites:
        return narrowed, plan
    return (eased := problem.replace(sites=sites)), solve(eased)


def with_surge_room(problem: Problem) -> Problem:
    """The problem with such batch released later and due earlier. A drained site and its neighbours are left alone."""
    drained = _linked(problem, {site.name for site in problem.sites if site.closed})
    if not (able := {site.name for site in problem.sites if _can_make_room(site)} - drained):
        return problem
    wakeable = Wakeable(problem)
    return problem.replace(sites=[_with_room(one, wakeable) if one.name in able else one for one in problem.sites])


def _linked(problem: Problem, names: set[str]) -> set[str]:
    """Those sites, and the ones that a link joins to them."""
    ends = [{link.source, link.to} for link in problem.links]
    return names.union(*(pair for pair in ends if pair & names))


def _can_make_room(site: Site) -> bool:
    sizes_itself = any(demand.wake_headroom is not None for demand in site.demands.values())
    return sizes_itself and any(not one.preemptible and one.due != one.released for one in site.batch)


def _with_room(site: Site, wakeable: Wakeable) -> Site:
    pools = wakeable.pools[site.name]
    narrowed = {
        queue.name: queue
        for name, left_rps in wakeable.left_in_surge_rps(site.name).items()
        for queue in _narrowed(pools[name], left_rps)
    }
    return site.replace(batch=[narrowed.get(queue.name, queue) for queue in site.batch])


def _narrowed(pool: WakeablePool, left_rps: Floats) -> list[BatchQueue]:
    """The pool's queues, fitted into the room that a surge leaves.

    If their deadlines need more, as little as possible is taken from the worst step.
    """
    left, free = (rps * pool.arrays.hours for rps in (left_rps, pool.free_rps))

    def taking(work: float) -> list[BatchQueue] | None:
        return _within(pool.arrays, np.maximum(np.minimum(left + work, free), 0))

    if found := taking(0.0):
        return found
    too_little, enough = 0.0, float((free - left).max())
    if not (found := taking(enough)):  # it needs the room that moving traffic makes, which only the planner knows
        return []
    for _ in range(_HALVINGS):
        half = (too_little + enough) / 2
        too_little, enough, found = (too_little, half, less) if (less := taking(half)) else (half, enough, found)
    return found


def _within(site: SiteArrays, room: Floats) -> list[BatchQueue] | None:
    """The queues with at most `room` of firm work in each step, or None if that misses a deadline.

    Urgent queues choose first.
    """
    queues, waits = list(site.spec.batch), (site.released - site.due).sum(axis=1)
    for row in np.argsort(waits / np.maximum(site.released[:, -1], _ROUNDING), kind="stable").tolist():
        if site.preemptible[row]:
            continue
        released, due = site.released[row], site.due[row]
        forced = due - np.concatenate([[0.0], released[:-1]])  # it can run in no other step
        allowed = np.cumsum(np.maximum(room, forced))
        earliest = allowed + np.minimum(0, np.minimum.accumulate(released - allowed))
        if (earliest < due * (1 - _ROUNDING)).any():
            return None
        latest = allowed + np.maximum.accumulate((due - allowed)[::-1])[::-1]
        earliest = np.maximum.accumulate(np.clip(earliest, due, released))
        latest = np.maximum.accumulate(np.clip(latest, due, earliest))
        queues[row] = queues[row].replace(released=earliest.tolist(), due=latest.tolist())
        room = np.maximum(room - np.diff(earliest, prepend=0.0), 0)
    return queues
