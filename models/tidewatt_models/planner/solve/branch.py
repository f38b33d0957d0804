"""Branch and bound on whole servers, with the exact reserve."""

from functools import partial

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.planner.components import battery
from tidewatt_models.planner.components.embodied import define_tangents
from tidewatt_models.planner.components.reserve_levels import Cut, define_reserve_cuts, define_reserve_levels
from tidewatt_models.planner.model import compile_model
from tidewatt_models.planner.parameter import Values
from tidewatt_models.planner.program import Solution
from tidewatt_models.planner.solve.search import Search
from tidewatt_models.planner.solve.solver import Branching, Solver
from tidewatt_models.window import SiteArrays

_EXACT_GAP, _BRIEF_GAP = 1e-5, 2e-3
_EXACT = Branching({"mip_rel_gap": _EXACT_GAP})
# A limit on nodes, unlike one on time, keeps the result repeatable.
_BRIEF = Branching(
    {"mip_rel_gap": _BRIEF_GAP, "mip_max_nodes": 20, "mip_pscost_minreliable": 0, "mip_allow_restart": False},
    in_strict_order=False,
)
_BRIEF_ROUNDS = 3
_LOCAL = _BRIEF._replace(options=_BRIEF.options | {"mip_rel_gap": _BRIEF_GAP / 10, "mip_max_nodes": 100})


def branch_in_full(search: Search) -> None:
    """Solve, cut off the counts whose reserve was thinner than the exact rule, and repeat until there are none."""
    cuts: list[Cut] = []
    while solution := _solve(search, _solver(search, cuts), {}, _EXACT):
        search.raise_bound(solution.bound)
        thin = _thin_reserves(search, solution)
        if not thin or search.gap() <= 2 * _EXACT_GAP:
            return
        cuts += [cut._replace(active=_fewest(search.window.pools[cut.pool].arrays, cut)) for cut in thin]


def branch_briefly(search: Search) -> None:
    """Branch on a few nodes, up to three times. A thin reserve gets a floor on its margin, which is not exact."""
    solver = _solver(search, [])
    floor = np.zeros(solver.program.columns["margin"].shape)
    for _ in range(_BRIEF_ROUNDS):
        if (solution := _solve(search, solver, {"margin.lower": floor}, _BRIEF)) is None:
            return
        if not floor.any():
            search.raise_bound(solution.bound)
        thin = _thin_reserves(search, solution)
        if not thin or search.gap() <= 2 * _BRIEF_GAP:
            return
        for cut in thin:
            floor[cut.pool, cut.step] = cut.lost_rps / search.instance.pool_rps[cut.pool, 0]


def branch_in_pairs(search: Search) -> None:
    """Free the servers of two steps at a time. Such small searches find what a brief one over the window misses."""
    steps = np.arange(search.window.steps)
    if len(steps) <= 2 or not 2 * _BRIEF_GAP < search.gap() < np.inf:
        return
    solver = _solver(search, [])
    for offset in (0, 1):
        gap_before = search.gap()
        for first in steps[offset::2]:
            free, kept = (steps - first) % len(steps) < 2, search.incumbent.active
            bounds = ("active.lower", "active.upper")
            _solve(search, solver, {name: np.where(free, search.parameters[name], kept) for name in bounds}, _LOCAL)
            if search.gap() <= 2 * _BRIEF_GAP or search.budget.ran_out:
                return
        if gap_before - search.gap() < _BRIEF_GAP:
            return


def _solver(search: Search, cuts: list[Cut]) -> Solver:
    instance = search.instance
    families = (partial(define_reserve_levels, instance), partial(battery.define_direction, instance))
    return Solver(
        compile_model(instance.shape, define_tangents, *families, partial(define_reserve_cuts, instance, cuts))
    )


def _solve(search: Search, solver: Solver, bounds: Values, branching: Branching) -> Solution | None:
    """Branch once, and add the result to the candidates. Servers count in full, and the margin is a variable."""
    instance = search.instance
    search.refine_tangents(search.incumbent)
    reserve: Values = {"firm": search.window.stacked("capacity_rps") / instance.cluster_rps, "margin.upper": np.inf}
    parameters = instance.values | search.tangents.parameters() | reserve | bounds
    solution = solver.solve(parameters, search.budget, branching._replace(start=search.incumbent.active))
    if solution:
        search.settle(search.round_off(solution))
    return solution


def _thin_reserves(search: Search, solution: Solution) -> list[Cut]:
    """Where the solution's firm need is beyond what its servers truly assure. In `cluster` scope levels are exact."""
    instance, window = search.instance, search.window
    if not instance.shape.pooled:
        return []
    served = np.array([load.sum(axis=0) for load in instance.by_pool(solution["load"], instance.shape.group_pool)])
    batch = instance.by_pool(solution["batch"], instance.shape.queue_pool)
    yielding = np.array([pool.arrays.preemptible @ rows for pool, rows in zip(window.pools, batch, strict=True)])
    need_rps = (served - yielding - solution["short_reserve"]) * instance.pool_rps + window.surge_rps
    need_rps += window.gained(solution["surge"] * instance.route_rps)
    thin = []
    for index, active in enumerate(instance.by_pool(solution["active"].round(), instance.shape.cluster_pool)):
        pool = window.pools[index]
        lost_rps = _lost_rps(pool.arrays, active)
        lacking_rps = need_rps[index] + lost_rps - pool.arrays.capacity_rps[:, 0] @ active
        steps = np.flatnonzero(lacking_rps > 1e-4 * pool.server_rps).tolist()
        thin += [Cut(index, step, active[:, step], float(lost_rps[step])) for step in steps]
    return thin


def _lost_rps(site: SiteArrays, active: Floats) -> Floats:
    return np.asarray(site.capacity_rps[:, 0] @ active - site.firm_rps(active))


def _fewest(site: SiteArrays, cut: Cut) -> Floats:
    """Smaller counts that need the same margin, so that the cut reaches further."""
    active = cut.active
    while True:
        fewer = np.maximum(active[:, None] - np.eye(len(active)), 0)
        as_costly = (_lost_rps(site, fewer) >= cut.lost_rps * (1 - 1e-9)) & (active > 0)
        if not as_costly.any():
            return active
        active = fewer[:, np.argmax(active * as_costly)]
