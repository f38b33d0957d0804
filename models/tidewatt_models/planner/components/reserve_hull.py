"""Two planes that the exact reserve of a small pool never rises above. They rule out no sound plan.

A server or two that seldom fail need no spare, so a line through the origin must credit every server in full. For a
pool of a hundred GPU hosts that is 2% too much, and the lower bound would be as loose.
"""

from functools import lru_cache

import numpy as np

from tidewatt_models.physics.reserve import backups_needed
from tidewatt_models.planner.builder import Builder
from tidewatt_models.planner.instance import Instance
from tidewatt_models.planner.parameter import Values

_TOUCHING_SHARES = (0.5, 1.0)  # of a pool's available servers


def define(b: Builder) -> None:
    """`need` <= sum of slope * active + intercept, for each plane."""
    if not b.shape.hull_pool:
        return
    need = b.pick(b["need"], "pool", b.shape.hull_pool, "small_pool")
    for plane in range(len(_TOUCHING_SHARES)):
        assured = b.parameter(f"hull_slope_{plane}", "cluster") * b["active"]
        above = need - b.over_pools(assured, [(pool,) for pool in b.shape.hull_pool], "small_pool")
        b.require(f"reserve_hull_{plane}", above, "<=", b.parameter(f"hull_intercept_{plane}", "small_pool", "step"))


def parameters(instance: Instance) -> Values:
    """The planes' slopes and intercepts.

    They assume that every server which can fail is as small and as reliable as the pool's best case. The true loss is
    never less.
    """
    if not (rows := instance.shape.hull_pool):
        return {}
    slopes = [pool.arrays.capacity_rps + np.zeros(len(_TOUCHING_SHARES)) for pool in instance.window.pools]
    intercepts = np.zeros((len(slopes), len(_TOUCHING_SHARES)))
    for row in rows:
        pool = instance.window.pools[row].arrays
        if (risky := pool.failure_probability * pool.available > 0).any():
            chance, least_rps = float(pool.failure_probability[risky].min()), pool.capacity_rps[risky].min()
            per_server, spared = np.array(_edges(int(pool.available[risky].sum()), chance, pool.reserve.confidence)).T
            slopes[row] -= least_rps * per_server * risky
            intercepts[row] = least_rps * spared
    slope, intercept = np.concatenate(slopes) / instance.cluster_rps, (intercepts / instance.pool_rps)[list(rows)]
    values: Values = {}
    for plane in range(len(_TOUCHING_SHARES)):
        values |= {f"hull_slope_{plane}": slope[:, plane], f"hull_intercept_{plane}": intercept[:, [plane]]}
    return values


@lru_cache(maxsize=1024)
def _edges(servers: int, chance: float, confidence: float) -> tuple[tuple[float, float], ...]:
    """Pairs (a, b) with backups_needed(n) >= a * n - b up to `servers`: edges of that function's convex hull."""
    needed = backups_needed(np.arange(servers + 1), chance, confidence - 1e-9)
    corners = np.union1d(np.flatnonzero(np.diff(needed)), [0, servers])  # the last count before each further spare
    start, edges = 0, []
    for share in _TOUCHING_SHARES:
        while True:
            later = corners[corners > start]
            rises = (needed[later] - needed[start]) / (later - start)
            if (end := int(later[rises.argmin()])) >= share * servers:
                break
            start = end
        edges.append((float(rises.min()), float(rises.min() * start - needed[start])))
    return tuple(edges)
