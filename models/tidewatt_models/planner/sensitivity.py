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
from tidewatt_models.planner.batteries import settled_bounds
from tidewatt_models.planner.firmness import fitted_rps, fitted_when_full_rps, tangent_rps
from tidewatt_models.planner.highs import Budget
from tidewatt_models.planner.improve import planes
from tidewatt_models.planner.model import define_embodied_tangents
from tidewatt_models.planner.numbers import Numbers, Terms, look_up
from tidewatt_models.planner.program import Program
from tidewatt_models.planner.search import relax
from tidewatt_models.planner.shape import Shape
from tidewatt_models.planner.solver import Solution, Solver
from tidewatt_models.planner.tangents import Tangents
from tidewatt_models.rules.draft import boot_cost, embodied_kg
from tidewatt_models.window import Window

_RECENTRINGS = 3


class Totals(NamedTuple):
    """Of one solution, over the window, by the exact formulas."""

    operating_kg: float
    embodied_kg: float
    objective: float
    energy_cost: float
    link_cost: float
    leftover_cost: float
    shortfalls: dict[ShortfallKind, float]


class Bound(NamedTuple):
    """Holds some of a variable's entries, in the model's units."""

    name: str  # such as "flow.upper"
    where: tuple[int | list[int], int | slice]  # rows and steps
    value: float


class Relaxation:
    """A problem with real-valued servers, whose reserve is the tangent to the exact one at a plan's `active`."""

    def __init__(self, window: Window, active: list[Floats], budget: Budget) -> None:
        self.terms = terms = Terms(window, Shape.of(window))
        self.budget = budget
        self._solver = Solver(Program(terms.shape, define_embodied_tangents))
        fits = [
            tangent_rps(site, counts, fitted_rps(site, counts, site.firm_rps(counts), fitted_when_full_rps(site)))
            for site, counts in zip(window.sites, active, strict=True)
        ]
        self._reserve = planes(terms, fits)
        self._mean_active = np.concatenate(active).mean(axis=1, keepdims=True)
        self.bends_battery_rules = False  # if so, directions are fixed by a rule of thumb, which a change may tip
        self.solution: Solution | None = None
        for _ in range(_RECENTRINGS):  # so that the tangents to embodied carbon are finest where changes begin
            if (free := self._solver.solve(self._numbers(terms), budget)) is None:
                return
            self._mean_active = free["active"].mean(axis=1, keepdims=True)
            self.bends_battery_rules |= bool(settled_bounds(terms, terms.numbers, free))
        self._solver.solve(self._numbers(terms), budget)
        self.solution = relax(copy(self._solver), terms, self._numbers(terms), budget)[0]

    def totals(self, problem: Problem | None = None, *bounds: Bound) -> Totals | None:
        """With other numbers in the same sites, links and clusters, or within `bounds`; None if nothing is found."""
        terms = Terms(Window(problem), self.terms.shape) if problem else self.terms
        numbers = self._numbers(terms)
        for name, where, value in bounds:
            held = look_up(numbers, name) + np.zeros(self._solver.program.columns[name.split(".")[0]].shape)
            held[where] = value
            numbers[name] = held
        # A copy starts from the same basis each time, so that no answer depends on the questions before it.
        solution = relax(copy(self._solver), terms, numbers, self.budget)[0]
        return None if solution is None or self.budget.ran_out else _totals(terms, solution)

    def _numbers(self, terms: Terms) -> Numbers:
        around = np.clip(self._mean_active, 0, terms.window.stacked("available"))
        return terms.numbers | Tangents(terms, around).numbers() | self._reserve


def _totals(terms: Terms, solution: Solution) -> Totals:
    window, costs = terms.window, terms.window.problem.costs
    grid_kw = solution["grid"] + solution["short_grid_limit"]
    operating_kg = float((window.per_site("operating_kg_per_kw") * grid_kw).sum())
    active = terms.by_site(solution["active"], terms.shape.cluster_site)
    worn_kg = sum(map(embodied_kg, window.sites, active))
    price_per_kwh = np.array([site.price_per_kwh or [0.0] * window.steps for site in window.problem.sites])
    energy_cost = costs.energy_weight * window.hours * float((price_per_kwh * grid_kw).sum())
    energy_cost += sum(map(boot_cost, window.sites, active))
    link_cost = float((window.link_cost_per_rps * solution["flow"]).sum()) * terms.unit_rps
    left = window.stacked("released")[:, -1] - solution["batch"].sum(axis=1) * terms.unit_rps * window.hours
    value_per_kwh = np.array([site.battery.stored_value_per_kwh for site in window.problem.sites if site.battery])
    gained_kwh = solution["stored"][:, -1] - terms.first_kwh[:, 0]
    leftover_cost = float(window.stacked("backlog_cost") @ left - value_per_kwh @ gained_kwh)
    carbon_cost = costs.carbon_per_kg * (costs.operating_weight * operating_kg + costs.embodied_weight * worn_kg)
    objective = carbon_cost + energy_cost + link_cost + leftover_cost
    return Totals(operating_kg, worn_kg, objective, energy_cost, link_cost, leftover_cost, _given_up(terms, solution))


def _given_up(terms: Terms, solution: Solution) -> dict[ShortfallKind, float]:
    exposed = solution["short_exposed"]
    if not terms.shape.pooled:
        exposed = np.array([rows.sum(axis=0) for rows in terms.by_site(exposed, terms.shape.cluster_site)])
    return {
        "final_charge": float(solution["short_final_charge"].sum()),
        "batch_deadline": float(solution["short_batch_deadline"].sum()) * terms.unit_rps * terms.window.hours,
        "site_loss": float(solution["short_site_loss"].sum()) * terms.unit_rps,
        "reserve": float(np.maximum(solution["short_reserve"], exposed).sum()) * terms.unit_rps,
        "interactive": float(solution["short_interactive"].sum()) * terms.unit_rps,
        "min_active": float(solution["short_min_active"].sum()),
        "grid_limit": float(solution["short_grid_limit"].sum()),
    }
