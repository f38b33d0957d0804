"""What narrows the gap after the first rounding, without branching. Every stage is a few warm solves."""

import math

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.planner.components.reserve import with_margins
from tidewatt_models.planner.instance import Instance
from tidewatt_models.planner.parameter import Values
from tidewatt_models.planner.solve.linear_reserve import tangent_rps
from tidewatt_models.planner.solve.reserve_bounds import generous_near_rps
from tidewatt_models.planner.solve.search import Search

_GAP, _GAP_WHEN_LARGE = 1e-3, 2e-3
_LARGE_CLUSTER_STEPS = 5_000
_LEAST_GAIN = 2e-5  # of the objective, for another round of tangents
_MOST_TANGENT_ROUNDS = 12
_DIVE_STAGES = 5
_USUAL_COST_RATIO = 2  # of the mean site to the middle one


def improve(search: Search) -> None:
    """Run each stage in turn until the gap is small enough. `search` must hold its first rounded relaxation."""
    large = search.incumbent.active.size >= _LARGE_CLUSTER_STEPS
    generous = search.firm_rps
    for stage in (_refit, _concentrate, _dive, lambda search: _tighten_bound(search, generous)):
        if search.gap() * _dilution(search) <= (_GAP_WHEN_LARGE if large else _GAP) or search.budget.ran_out:
            return
        stage(search)
        if large and search.unavoidable:  # no gap will ever be known, and in an incident speed matters more
            return


def _dilution(search: Search) -> float:
    """How far a few costly sites raise the total. The gap must narrow by as much, or it hides what the others lose."""
    costs = np.abs([site.cost for site in search.incumbent.sites])
    middle = float(np.median(costs))
    return max(1.0, float(costs.mean()) / (_USUAL_COST_RATIO * middle)) if middle else 1.0


def _refit(search: Search) -> None:
    search.refine_tangents(search.incumbent)
    search.fit_reserve(search.incumbent)
    search.relax_and_round()
    search.repair()


def _concentrate(search: Search) -> None:
    """Follow tangents to the reserve's margin, which gather the firm load on fewer pools in each step."""
    instance, candidate = search.instance, search.incumbent
    for _ in range(_MOST_TANGENT_ROUNDS):
        search.fit_reserve(candidate)
        fits = zip(search.window.pools, candidate.pools, search.firm_rps, strict=True)
        reserve = with_margins(instance, [tangent_rps(pool.arrays, part.active, rps) for pool, part, rps in fits])
        if (solution := search.relax(reserve)[0]) is None:
            return
        before, candidate = (
            candidate,
            search.round_off(solution, _without_leftovers(instance, solution["active"], reserve)),
        )
        if before.objective - candidate.objective < _LEAST_GAIN * abs(candidate.objective):
            return


def _without_leftovers(instance: Instance, active: Floats, reserve: Values) -> Floats:
    """`active` without the servers that only a tangent's margin keeps on, in pools that the solver has emptied."""
    pool = list(instance.shape.cluster_pool) if instance.shape.pooled else list(range(len(active)))
    margin = np.asarray(reserve["margin.lower"])
    assured = -margin
    np.add.at(assured, pool, reserve["firm"] * active)
    emptied = (margin > 0) & (assured < 1e-6)
    return np.where(emptied[pool], np.minimum(instance.window.stacked("min_active"), active), active)


def _dive(search: Search) -> None:
    """Fill the half of a server that rounding up leaves idle in each pool and step.

    This fixes the servers in half of those places, and lets the solver fill them from the rest. It then repeats with
    the rest.
    """
    candidate = search.incumbent
    place = np.array(search.instance.shape.cluster_pool)[:, None] + np.arange(search.window.steps)
    for stage in range(1, _DIVE_STAGES + 1):
        candidate = search.settle(candidate, place % 2**stage > 0) or candidate
    search.settle(search.incumbent)


def _tighten_bound(search: Search, generous: list[Floats]) -> None:
    """One more relaxation, with a reserve that is still never too strict, but is tight near the best candidate."""
    instance = search.instance
    if not instance.shape.pooled or search.short_cut or math.isinf(search.gap()):
        return
    fits = zip(search.window.pools, search.incumbent.pools, generous, strict=True)
    reserve = with_margins(instance, [generous_near_rps(pool.arrays, part.active, rps) for pool, part, rps in fits])
    if solution := search.solver.solve(instance.values | search.tangents.parameters() | reserve, search.budget):
        search.raise_bound(solution.bound)
