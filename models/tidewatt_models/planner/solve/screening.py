"""A short cut for hundreds of sites, where the interior-point method grows faster than the problem.

A first-order method, whose work grows in proportion, shows which links are idle and which are full. With those fixed
the sites are hardly coupled, and the simplex method finishes quickly. The first method's prices give the lower bound.
"""

import numpy as np
from scipy import sparse

from tidewatt_models.base import Floats
from tidewatt_models.planner.instance import Instance
from tidewatt_models.planner.parameter import Values
from tidewatt_models.planner.program import Arrays, Program, look_up
from tidewatt_models.planner.solve.highs import Highs
from tidewatt_models.planner.solve.search import Search
from tidewatt_models.rules.clipping import clip_routing

_NEAR = 0.05  # servers' worth of load


def screen_routing(search: Search) -> None:
    """Fix the links that a first-order solve finds idle or full. If it finds no solution, nothing changes."""
    instance, window, program = search.instance, search.window, search.solver.program
    arrays = search.solver.without_shortfalls(program.arrays(search.parameters | _implied_bounds(instance)))
    highs = Highs(program.row_starts, program.entry_columns)
    highs.load(arrays, program.binaries)
    if (values := highs.run("first_order", search.budget)) is None:
        return
    search.raise_bound(_dual_bound(program, arrays, highs.row_prices()))
    flows, surges = program.columns["flow"], program.columns["surge"]
    flow_rps = clip_routing(window, values[flows] * instance.route_rps, window.link_capacity_rps, window.movable_rps[0])
    flow = np.where(flow_rps > _NEAR * instance.route_rps, flow_rps / instance.route_rps, 0)
    decided = (flow == 0) | (flow > arrays.upper[flows] - _NEAR)
    search.short_cut = {
        "flow.lower": np.where(decided, flow, 0),
        "flow.upper": np.where(decided, flow, arrays.upper[flows]),
        "surge.upper": np.where(values[surges] > _NEAR, arrays.upper[surges], 0),
    }
    search.solver.start_afresh("dual")


def keep_used_routes(search: Search) -> None:
    """Limit later solves to the routes that the best plan uses, as they would waste time among equal ones."""
    best = search.incumbent
    used = (best.flows_rps + best.surge_rps).any(axis=1, keepdims=True)
    search.short_cut = {name: np.where(used, search.parameters[name], 0.0) for name in ("flow.upper", "surge.upper")}


def _implied_bounds(instance: Instance) -> Values:
    """Bounds that the rows imply anyway. Inexact prices prove nothing about a column that has none."""
    window = instance.window
    full = (
        np.array([pool.arrays.capacity_rps[:, 0] @ pool.arrays.available for pool in window.pools]) / instance.pool_rps
    )
    return {
        "load.upper": full[list(instance.shape.group_pool)],
        "batch.upper": np.minimum(full[list(instance.shape.queue_pool)], look_up(instance.values, "batch.upper")),
        "need.upper": full,
        "running.upper": full.sum(),
        "starts.upper": window.stacked("available")[list(instance.shape.starter_cluster)],
        "peak_rise.upper": window.per_site("most_kw")[list(instance.shape.charge_site)],
        "grid.upper": np.minimum(instance.values["grid.upper"], window.per_site("most_kw")[:, None]),
    }


def _dual_bound(program: Program, arrays: Arrays, prices: Floats) -> float:
    """Weak duality: any prices of the right signs give a true bound, however rough they are."""
    has_lower, has_upper = np.isfinite(arrays.row_lower), np.isfinite(arrays.row_upper)
    prices = np.clip(prices, np.where(has_upper, -np.inf, 0), np.where(has_lower, np.inf, 0))
    shape = len(prices), len(arrays.cost)
    reduced = arrays.cost - prices @ sparse.csr_array(
        (arrays.entries, program.entry_columns, program.row_starts), shape
    )
    right = np.where(has_lower, arrays.row_lower, arrays.row_upper)
    return float(prices @ right + reduced @ np.where(reduced < 0, arrays.upper, arrays.lower))
