"""One linear program over a long period that is known in full: the yardstick of a backtest."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.problem import BatchQueue, Cluster, Period
from tidewatt_models.planner.components.battery import net_discharge_kw
from tidewatt_models.planner.components.embodied import Tangents, define_tangents
from tidewatt_models.planner.instance import Instance
from tidewatt_models.planner.model import compile_model, instantiate
from tidewatt_models.planner.program import Solution
from tidewatt_models.planner.solve.highs import TimeBudget
from tidewatt_models.planner.solve.linear_reserve import fitted_when_full_rps
from tidewatt_models.planner.solve.search import PlanningError, relax
from tidewatt_models.planner.solve.solver import Solver
from tidewatt_models.window import SiteArrays, Window


@dataclass(frozen=True)
class PeriodSite:
    """One site's schedule. Clusters and queues are in the same order as in the period."""

    name: str
    active: Floats  # [cluster, step], real-valued
    load_rps: Floats  # [cluster, step]
    batch_rps: Floats  # [queue, step]
    grid_kw: Floats
    pv_used_kw: Floats
    charge_kw: Floats
    discharge_kw: Floats
    unserved_rps: Floats  # of all pools, in the unit of the period's first


@dataclass(frozen=True)
class PeriodSchedule:
    sites: list[PeriodSite]
    flows_rps: Floats  # [route, step], by the routes of `Topology`; without services, those are the links


def plan_period(period: Period) -> PeriodSchedule:
    """The cheapest schedule with fractional servers. It is not a plan, and is not verified.

    The reserve is a linear form of the normal approximation. It is fitted to the full site, and then to the first
    solution.
    """
    window = Window(period)
    instance = instantiate(window)
    solver = Solver(compile_model(instance.shape, define_tangents))
    parameters = instance.values | Tangents(instance).parameters()

    def solve(firm_rps: list[Floats]) -> Solution:
        parameters["firm"] = np.concatenate(firm_rps) / instance.cluster_rps
        if (solution := relax(solver, instance, parameters, TimeBudget())[0]) is None:
            raise PlanningError("HiGHS found no solution for the period")
        return solution

    first = solve([fitted_when_full_rps(pool.arrays) for pool in window.pools])
    counts = zip(window.pools, instance.by_pool(first["active"], instance.shape.cluster_pool), strict=True)
    return _schedule(instance, solve([_smooth_firm_rps(pool.arrays, active) for pool, active in counts]))


def _smooth_firm_rps(site: SiteArrays, active: Floats) -> Floats:
    """The normal approximation's margin at `active`, shared among the servers by the variance that they add."""
    variance = site.capacity_rps * site.expected_rps * site.failure_probability
    pooled = (variance * active).sum(axis=0) if site.pooled else variance * active
    deviation = np.sqrt(np.maximum(pooled, site.capacity_rps.max() ** 2))  # an empty site must not look hopeless
    margin_rps = NormalDist().inv_cdf(site.reserve.confidence) * variance / deviation
    full_rps = fitted_when_full_rps(site)
    is_full = (active >= site.available - 1e-6).all(axis=0)
    return np.where(is_full, full_rps, np.clip(site.expected_rps - margin_rps, site.expected_rps / 4, full_rps))


def _rows(given: Sequence[Cluster | BatchQueue], by_pool: Sequence[Cluster | BatchQueue]) -> list[int]:
    names = [one.name for one in by_pool]
    return [names.index(one.name) for one in given]


def _schedule(instance: Instance, solution: Solution) -> PeriodSchedule:
    shape, window = instance.shape, instance.window

    def values(name: str) -> Floats:
        return np.maximum(solution[name], 0)

    group = list(shape.cluster_group)
    capacity = values("active") * window.stacked("capacity_rps")
    group_capacity = np.zeros_like(values("load"))
    np.add.at(group_capacity, group, capacity)
    load_rps = capacity * (values("load") * instance.group_rps / np.where(group_capacity > 0, group_capacity, 1))[group]
    active, load = (instance.by_site(rows, shape.cluster_site) for rows in (values("active"), load_rps))
    batch_rps = instance.by_site(values("batch") * instance.queue_rps, shape.queue_site)
    grid_kw, pv_kw, net_kw = (
        values("grid") + values("short_grid_limit"),
        values("pv"),
        net_discharge_kw(instance, solution),
    )
    sites = [
        PeriodSite(
            name=site.name,
            active=active[index][_rows(site.clusters, arrays.spec.clusters)],
            load_rps=load[index][_rows(site.clusters, arrays.spec.clusters)],
            batch_rps=batch_rps[index][_rows(site.batch, arrays.spec.batch)],
            grid_kw=grid_kw[index],
            pv_used_kw=pv_kw[index],
            charge_kw=np.maximum(-net_kw[index], 0),
            discharge_kw=np.maximum(net_kw[index], 0),
            unserved_rps=values("short_interactive")[window.site_pools[index]].sum(axis=0) * window.server_rps,
        )
        for index, (site, arrays) in enumerate(zip(window.problem.sites, window.sites, strict=True))
    ]
    return PeriodSchedule(sites, values("flow") * instance.route_rps)
