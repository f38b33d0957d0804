"""What a change would do to a plan's totals, by solving its relaxation again.

Dual prices are not used. At a kink they are any number between the cost of one unit more and the saving of one less,
they cannot be split into kinds of carbon and money, and with shortfalls they hold the penalties.
"""

from copy import copy
from typing import NamedTuple

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import ShortfallKind
from tidewatt_models.formats.problem import Problem
from tidewatt_models.planner.components import batch, battery, power_balance, reserve
from tidewatt_models.planner.components.embodied import Tangents, define_tangents
from tidewatt_models.planner.instance import Instance
from tidewatt_models.planner.model import compile_model, instantiate
from tidewatt_models.planner.parameter import Values
from tidewatt_models.planner.program import Solution, look_up
from tidewatt_models.planner.solve.highs import TimeBudget
from tidewatt_models.planner.solve.linear_reserve import fitted_rps, fitted_when_full_rps, tangent_rps
from tidewatt_models.planner.solve.search import relax
from tidewatt_models.planner.solve.solver import Solver
from tidewatt_models.window import SiteArrays, Window

_RECENTRINGS = 3


class WindowTotals(NamedTuple):
    """One solution's totals over the window, by the exact formulas."""

    operating_kg: float
    embodied_kg: float
    objective: float
    energy_cost: float
    link_cost: float
    leftover_cost: float
    shortfalls: dict[ShortfallKind, float]
    demand_cost: float
    wear_cost: float
    grid_kw: Floats  # [site, step]


class Bound(NamedTuple):
    """A bound on some of a variable's entries, in the model's units."""

    name: str  # such as "flow.upper"
    where: tuple[int | list[int], int | slice]  # rows and steps
    value: float


class Sensitivity:
    """A problem with real-valued servers, whose reserve is the tangent to the exact one at a plan's `active`."""

    def __init__(self, window: Window, active: list[Floats], budget: TimeBudget) -> None:
        self.instance = instance = instantiate(window)
        self.budget = budget
        self._solver = Solver(compile_model(instance.shape, define_tangents))
        self._fits = [_tangent(pool.arrays, active[pool.site][pool.clusters]) for pool in window.pools]
        self._mean_active = np.concatenate(active).mean(axis=1, keepdims=True)
        self.bends_battery_rules = False  # if so, directions are fixed by a rule of thumb, which a change may tip
        self.solution: Solution | None = None
        for _ in range(_RECENTRINGS):  # so that the tangents to embodied carbon are finest where changes begin
            if (free := self._solver.solve(self._values(instance), budget)) is None:
                return
            self._mean_active = free["active"].mean(axis=1, keepdims=True)
            self.bends_battery_rules |= bool(battery.direction_bounds(instance, instance.values, free))
        self._solver.solve(self._values(instance), budget)
        self.solution = relax(copy(self._solver), instance, self._values(instance), budget)[0]

    def totals(self, problem: Problem | None = None, *bounds: Bound) -> WindowTotals | None:
        """The totals for a `problem` of the same shape, or within `bounds`. None if no solution is found."""
        instance = instantiate(Window(problem), self.instance.shape) if problem else self.instance
        parameters = self._values(instance)
        for name, where, value in bounds:
            held = look_up(parameters, name) + np.zeros(self._solver.program.columns[name.split(".")[0]].shape)
            held[where] = value
            parameters[name] = held
        # A copy starts from the same basis each time, so that no answer depends on the questions before it.
        solution = relax(copy(self._solver), instance, parameters, self.budget)[0]
        return None if solution is None or self.budget.ran_out else _totals(instance, solution)

    def totals_afresh(self, problem: Problem) -> WindowTotals | None:
        """The totals for a `problem` with other routes, which takes a new model and a solve from the start."""
        instance = instantiate(Window(problem))
        solver = Solver(compile_model(instance.shape, define_tangents))
        solution = relax(solver, instance, self._values(instance), self.budget)[0]
        return None if solution is None or self.budget.ran_out else _totals(instance, solution)

    def _values(self, instance: Instance) -> Values:
        around = np.clip(self._mean_active, 0, instance.window.stacked("available"))
        return instance.values | Tangents(instance, around).parameters() | reserve.with_margins(instance, self._fits)


def _tangent(pool: SiteArrays, active: Floats) -> tuple[Floats, Floats]:
    return tangent_rps(pool, active, fitted_rps(pool, active, pool.firm_rps(active), fitted_when_full_rps(pool)))


def _totals(instance: Instance, solution: Solution) -> WindowTotals:
    window, costs = instance.window, instance.window.problem.costs
    grid_kw = power_balance.grid_kw(solution)
    operating_kg = float((window.per_site("operating_kg_per_kw") * grid_kw).sum())
    active = instance.by_site(solution["active"], instance.shape.cluster_site)
    worn_kg = sum(map(SiteArrays.embodied_kg, window.sites, active))
    price_per_kwh = np.array([site.price_per_kwh or [0.0] * window.steps for site in window.problem.sites])
    energy_cost = costs.energy_weight * window.hours * float((price_per_kwh * grid_kw).sum())
    energy_cost += sum(map(SiteArrays.cost_of_boots, window.sites, active))
    link_cost = float((window.route_cost_per_rps * solution["flow"] * instance.route_rps).sum())
    leftover_cost = batch.backlog_cost(instance, solution) - battery.gained_value(instance, solution)
    carbon_cost = costs.carbon_per_kg * (costs.operating_weight * operating_kg + costs.embodied_weight * worn_kg)
    demand_cost = sum(map(SiteArrays.cost_of_peaks, window.sites, grid_kw))
    wear_cost = sum(map(SiteArrays.cost_of_wear, window.sites, battery.net_discharge_kw(instance, solution)))
    return WindowTotals(
        operating_kg=operating_kg,
        embodied_kg=worn_kg,
        objective=carbon_cost + energy_cost + link_cost + leftover_cost + demand_cost + wear_cost,
        energy_cost=energy_cost,
        link_cost=link_cost,
        leftover_cost=leftover_cost,
        shortfalls=_given_up(instance, solution),
        demand_cost=demand_cost,
        wear_cost=wear_cost,
        grid_kw=grid_kw,
    )


def _given_up(instance: Instance, solution: Solution) -> dict[ShortfallKind, float]:
    """The total of each kind of shortfall. Load and work are summed over the pools, each in its own unit."""
    window = instance.window
    uncovered = solution["short_site_loss"] * instance.pool_rps[list(instance.shape.case_lost)]
    return {
        "final_charge": float(solution["short_final_charge"].sum()),
        "batch_deadline": float((solution["short_batch_deadline"] * instance.queue_rps).sum()) * window.hours,
        "voluntary_limit": float(solution["short_voluntary_limit"].sum()),
        "site_loss": float(uncovered.sum() + (window.site_loss.stranded_rps * window.work_per_request).sum()),
        "reserve": float(reserve.unassured_rps(instance, solution).sum()),
        "interactive": float((solution["short_interactive"] * instance.pool_rps).sum()),
        "min_active": float(solution["short_min_active"].sum()),
        "grid_limit": float(solution["short_grid_limit"].sum()),
    }
