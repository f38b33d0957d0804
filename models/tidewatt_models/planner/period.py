"""One linear program over a long period that is known in full: the yardstick of a backtest."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.problem import Period
from tidewatt_models.planner.firmness import fitted_when_full_rps
from tidewatt_models.planner.highs import Budget
from tidewatt_models.planner.model import define_embodied_tangents
from tidewatt_models.planner.numbers import Terms
from tidewatt_models.planner.program import Program
from tidewatt_models.planner.search import PlanningError, net_discharge_kw, relax
from tidewatt_models.planner.shape import Shape
from tidewatt_models.planner.solver import Solution, Solver
from tidewatt_models.planner.tangents import Tangents
from tidewatt_models.window import SiteArrays, Window


@dataclass(frozen=True)
class SiteSchedule:
    name: str
    active: Floats  # [cluster, step], real-valued
    load_rps: Floats  # [cluster, step]
    batch_rps: Floats  # [queue, step]
    grid_kw: Floats
    pv_used_kw: Floats
    charge_kw: Floats
    discharge_kw: Floats
    unserved_rps: Floats


@dataclass(frozen=True)
class Schedule:
    sites: list[SiteSchedule]
    flows_rps: Floats  # [link, step]


def plan_period(period: Period) -> Schedule:
    """Counts are real-valued, so the reserve is linear: fitted to the full site, and then to the first solution."""
    window = Window(period)
    terms = Terms(window, Shape.of(window))
    solver = Solver(Program(terms.shape, define_embodied_tangents))
    numbers = terms.numbers | Tangents(terms).numbers()

    def solve(firm_rps: list[Floats]) -> Solution:
        numbers["firm"] = np.concatenate(firm_rps) / terms.unit_rps
        if (solution := relax(solver, terms, numbers, Budget())[0]) is None:
            raise PlanningError("HiGHS found no solution for the period")
        return solution

    first = solve([fitted_when_full_rps(site) for site in window.sites])
    counts = terms.by_site(first["active"], terms.shape.cluster_site)
    return _schedule(terms, solve([_smooth_firm_rps(*pair) for pair in zip(window.sites, counts, strict=True)]))


def _smooth_firm_rps(site: SiteArrays, active: Floats) -> Floats:
    """The normal approximation's margin at `active`, shared among the servers by the variance that they add."""
    variance = site.capacity_rps * site.expected_rps * site.failure_probability
    pooled = (variance * active).sum(axis=0) if site.pooled else variance * active
    deviation = np.sqrt(np.maximum(pooled, site.capacity_rps.max() ** 2))  # an empty site must not look hopeless
    margin_rps = NormalDist().inv_cdf(site.reserve.confidence) * variance / deviation
    full_rps = fitted_when_full_rps(site)
    is_full = (active >= site.available - 1e-6).all(axis=0)
    return np.where(is_full, full_rps, np.clip(site.expected_rps - margin_rps, site.expected_rps / 4, full_rps))


def _schedule(terms: Terms, solution: Solution) -> Schedule:
    shape, unit_rps = terms.shape, terms.unit_rps

    def values(name: str) -> Floats:
        return np.maximum(solution[name], 0)

    group = list(shape.cluster_group)
    capacity = values("active") * terms.window.stacked("capacity_rps")
    group_capacity = np.zeros_like(values("load"))
    np.add.at(group_capacity, group, capacity)
    load_rps = capacity * (values("load") * unit_rps / np.where(group_capacity > 0, group_capacity, 1))[group]
    active, load = (terms.by_site(rows, shape.cluster_site) for rows in (values("active"), load_rps))
    batch_rps = terms.by_site(values("batch") * unit_rps, shape.queue_site)
    grid_kw, pv_kw, net_kw = (
        values("grid") + values("short_grid_limit"),
        values("pv"),
        net_discharge_kw(terms, solution),
    )
    sites = [
        SiteSchedule(
            name=site.name,
            active=active[index],
            load_rps=load[index],
            batch_rps=batch_rps[index],
            grid_kw=grid_kw[index],
            pv_used_kw=pv_kw[index],
            charge_kw=np.maximum(-net_kw[index], 0),
            discharge_kw=np.maximum(net_kw[index], 0),
            unserved_rps=values("short_interactive")[index] * unit_rps,
        )
        for index, site in enumerate(terms.window.problem.sites)
    ]
    return Schedule(sites, values("flow") * unit_rps)
