"""What it costs to start a server, and the budgets on a site's starts and stops."""

import numpy as np

from tidewatt_models.planner.builder import Builder, increase
from tidewatt_models.planner.instance import Instance
from tidewatt_models.planner.parameter import Expression, Values
from tidewatt_models.planner.program import Solution
from tidewatt_models.planner.shape import Indices, Shape

_OVER_BUDGET_COST = 1e3  # of one start or stop too many: far more than it could save


def define(b: Builder) -> None:
    """starts >= the rise in active servers, and stops = starts - that rise. A site's sum of each has a budget.

    A budget may be exceeded at a high cost. That is no shortfall, so the solver exceeds it before it gives anything up.
    """
    shape = b.shape
    if not shape.starter_cluster:
        return
    rise = increase(b.pick(b["active"], "cluster", shape.starter_cluster, "starter"))
    starts = b.variable("starts", "starter", "step")
    b.require("starts", rise - starts, "<=", b.parameter("were_on", "starter", "step"))
    if shape.wake_limited_site:
        woken = b.pick(starts, "starter", _among(shape, shape.wake_limited_site), "waker")
        _define_budget(b, "wake", woken, "waker", shape.wake_limited_site)
    if shape.stop_limited_site:
        stopped = b.pick(starts - rise, "starter", _among(shape, shape.stop_limited_site), "stopper")
        counted = b.parameter("stops_are_known", "stopper", "step") * stopped
        _define_budget(b, "stop", counted, "stopper", shape.stop_limited_site)


def _among(shape: Shape, sites: Indices) -> Indices:
    """The starters that belong to `sites`."""
    return tuple(np.flatnonzero(np.isin(np.take(shape.cluster_site, shape.starter_cluster), sites)).tolist())


def _define_budget(b: Builder, name: str, switched: Expression, dim: str, sites: Indices) -> None:
    limited = f"{name}_limited"
    b.dimension(limited, len(sites))
    owners = np.searchsorted(sites, np.compress(np.isin(b.shape.cluster_site, sites), b.shape.cluster_site))
    total = b.total(switched, dim, tuple(owners.tolist()), limited)
    excess = b.variable(f"over_{name}_budget", limited, "step")
    b.require(f"{name}_budget", total - excess, "<=", b.parameter(f"{name}_budget", limited, "step"))


def parameters(instance: Instance) -> Values:
    """The costs of starts, and the budgets. Where `active_now` is unknown, the first step's changes are free."""
    window, shape, starters = instance.window, instance.shape, list(instance.shape.starter_cluster)
    if not starters:
        return {}
    before = window.stacked("active_before")
    were_on, known = np.zeros((len(before), window.steps)), np.ones((len(before), window.steps))
    were_on[:, :1], known[:, :1] = np.where(np.isnan(before), window.stacked("available"), before), ~np.isnan(before)
    cost = window.stacked("start_kg") * window.sites[0].embodied_cost_per_kg + window.stacked("boot_cost")
    values: Values = {
        "were_on": were_on[starters],
        "starts.cost": cost[starters] / instance.unit_cost,
        "stops_are_known": known[np.isin(shape.cluster_site, shape.stop_limited_site)],
    }
    wakes, stops = (window.per_site(name)[:, None] + np.zeros(window.steps) for name in ("wake_budget", "stop_budget"))
    for index, site in enumerate(window.sites):
        wakes[index, 0] = max(wakes[index, 0], np.nansum(np.maximum(site.min_active - site.active_before, 0)))
        stops[index, 0] -= np.nansum(site.active_before)  # the first step's rise is counted from zero
    most = np.array([[site.available.sum()] for site in window.sites])
    for name, budget, sites in (("wake", wakes, shape.wake_limited_site), ("stop", stops, shape.stop_limited_site)):
        values |= {
            f"{name}_budget": budget[list(sites)],
            f"over_{name}_budget.upper": most[list(sites)],
            # An excess costs less the later it comes, so that the plan stays possible for as long as it can.
            f"over_{name}_budget.cost": (_OVER_BUDGET_COST + 10 * instance.peak_cost) * np.linspace(2, 1, window.steps),
        }
    return values


def exceeds_a_budget(solution: Solution) -> bool:
    return bool(solution["over_wake_budget"].sum() + solution["over_stop_budget"].sum() > 1e-6)
