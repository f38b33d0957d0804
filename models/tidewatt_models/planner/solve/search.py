"""The search for a plan: relax, round, fit the reserve to the result, and go round again while that pays."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import Plan, Unsolved
from tidewatt_models.formats.problem import Problem
from tidewatt_models.formats.ranges import out_of_range
from tidewatt_models.planner.components.battery import direction_bounds, net_discharge_kw
from tidewatt_models.planner.components.embodied import Tangents
from tidewatt_models.planner.components.switching import exceeds_a_budget
from tidewatt_models.planner.instance import Instance
from tidewatt_models.planner.parameter import Values
from tidewatt_models.planner.program import Solution
from tidewatt_models.planner.solve.highs import TimeBudget
from tidewatt_models.planner.solve.linear_reserve import fitted_rps
from tidewatt_models.planner.solve.solver import Solver
from tidewatt_models.planner.solve.symmetry import evened_out
from tidewatt_models.rules import fallback_plan
from tidewatt_models.rules.candidate import KEPT_LONGEST_FIRST, Candidate, Rank, Relaxation
from tidewatt_models.rules.publish import publish
from tidewatt_models.rules.rounding import round_relaxation
from tidewatt_models.verify import verify

NUMERIC_FAULTS = ArithmeticError, ValueError  # what numbers beyond all reason end in

_MOST_BATTERY_ROUNDS = 30
_MOST_REPAIRS = 4
_SYMMETRY_COST = 3e-4  # of the objective


class PlanningError(RuntimeError):
    """No plan passed the verifier, not even the fallback."""


def last_resort(problem: Problem, *, timed_out: bool) -> Plan:
    """The verified fallback, marked as standing in for the solver's plan."""
    names = [site.name for site in problem.sites]
    try:
        with np.errstate(all="ignore"):
            plan = fallback_plan(problem)
        faults = verify(problem, plan)
    except NUMERIC_FAULTS:
        faults = ["a figure is too large or too small to work with"]
    if faults:
        odd = [f"site {site.name!r}, {fault}" for site in problem.sites if (fault := out_of_range(site))]
        raise PlanningError(f"no plan passed the verifier; the fallback fails with: {'; '.join(faults[:3] + odd[:1])}")
    return plan.replace(unsolved=[Unsolved(sites=names, timed_out=timed_out)])


def relax(
    solver: Solver, instance: Instance, parameters: Values, budget: TimeBudget
) -> tuple[Solution | None, float | None]:
    """A real-valued solution that keeps the battery rules, and the bound from before those rules were enforced."""
    solution = solver.solve(parameters, budget)
    bound = solution.bound if solution else None
    for _ in range(_MOST_BATTERY_ROUNDS):
        if solution is None or not (bounds := direction_bounds(instance, parameters, solution)):
            break
        parameters = parameters | bounds
        if (settled := solver.solve(parameters, budget)) is None:
            break
        solution = settled
    return solution, bound


class Search:
    """Collects candidates for one problem, and hands over the best that the verifier passes."""

    def __init__(self, instance: Instance, solver: Solver, budget: TimeBudget) -> None:
        self.instance, self.solver, self.budget = instance, solver, budget
        self.window = instance.window
        self.tangents = Tangents(instance)
        self.parameters = instance.values | self.tangents.parameters()
        self.candidates: list[Candidate] = []
        self.lower_bound: float | None = None
        self.unavoidable: frozenset[Rank] = frozenset()  # what the latest free relaxation gave up
        self.must_exceed_budget = False  # whether it started or stopped more servers than a budget allows
        self.short_cut: Values = {}  # bounds that speed the solver up, and are dropped if anything falls short
        self.firm_rps: list[Floats] = []
        unranked = () if instance.shape.voluntary_site else ("firm_deadline", "voluntary_limit")
        self._ranks = [rank for rank in KEPT_LONGEST_FIRST if rank not in unranked]

    @property
    def incumbent(self) -> Candidate:
        """The best candidate so far."""
        best = self.candidates[0]
        for candidate in self.candidates[1:]:
            best = candidate if self._is_better(candidate, best) else best
        return best

    def _is_better(self, candidate: Candidate, other: Candidate) -> bool:
        shortfalls = [(candidate.shortfall(kind), other.shortfall(kind)) for kind in self._ranks]
        for mine, theirs in (*shortfalls, (candidate.kept_rps, other.kept_rps)):
            if abs(mine - theirs) > 1e-6 * max(mine, theirs) + 4 * self.window.tolerance_rps:
                return mine < theirs
        return (candidate.over_budget, candidate.objective) < (other.over_budget, other.objective)

    def gap(self) -> float:
        """How far the best candidate may be from the optimum; infinite if that is not known."""
        best = self.incumbent
        if self.lower_bound is None or not best.is_comparable:
            return np.inf
        return (best.objective - self.lower_bound) / max(abs(best.objective), self.instance.unit_cost)

    def allow(self, budget: TimeBudget) -> None:
        """Go on with another budget."""
        self.budget = budget
        for pool in self.window.pools:
            pool.arrays.deadline = budget.deadline

    def raise_bound(self, solver_bound: float | None) -> None:
        if solver_bound is not None:
            bound = self.instance.lower_bound(solver_bound)
            self.lower_bound = bound if self.lower_bound is None else max(self.lower_bound, bound)

    def set_reserve(self, firm_rps: list[Floats]) -> None:
        self.firm_rps = [rps + np.zeros(self.window.steps) for rps in firm_rps]
        self.parameters["firm"] = np.concatenate(self.firm_rps) / self.instance.cluster_rps

    def fit_reserve(self, candidate: Candidate, *, cautious: bool = False) -> None:
        """Make the linear reserve exact at `candidate`. If `cautious`, it only tightens, so it cannot go in circles."""
        fitted = []
        for pool, part, before in zip(self.window.pools, candidate.pools, self.firm_rps, strict=True):
            now = fitted_rps(pool.arrays, part.active, part.firm_rps, before)
            if cautious:
                now = np.where(((now - before) * part.active).sum(axis=0) < 0, now, before)
            fitted.append(now)
        self.set_reserve(fitted)

    def refine_tangents(self, candidate: Candidate) -> None:
        mean_active = candidate.active.mean(axis=1, keepdims=True)
        if self.tangents.understated(mean_active) * self.instance.unit_cost > 1e-4 * abs(candidate.objective):
            self.tangents = Tangents(self.instance, mean_active)
            self.parameters |= self.tangents.parameters()

    def round_off(self, solution: Solution, active: Floats | None = None) -> Candidate:
        """Make a candidate of `solution`, starting from its own counts unless given others."""
        instance = self.instance
        relaxation = Relaxation(
            flows_rps=solution["flow"] * instance.route_rps,
            surge_rps=solution["surge"] * instance.route_rps,
            batch_rps=instance.by_site(solution["batch"] * instance.queue_rps, instance.shape.queue_site),
            battery_kw=net_discharge_kw(instance, solution),
            active=instance.by_site(solution["active"] if active is None else active, instance.shape.cluster_site),
        )
        self.candidates.append(round_relaxation(self.window, relaxation))
        return self.candidates[-1]

    def relax(self, changes: Values) -> tuple[Solution | None, float | None]:
        return relax(self.solver, self.instance, self.parameters | self.short_cut | changes, self.budget)

    def relax_and_round(self, *, is_bound: bool = False) -> Candidate | None:
        """Solve the relaxation, and round it to a new candidate. None if the solver finds no solution.

        `is_bound` says that the parameters in force rule out no sound plan, so the result raises the lower bound.
        """
        solution, bound = self.relax({})
        if self.short_cut and (solution is None or solution.given_up):
            self.short_cut = {}
            self.solver.start_afresh()
            solution, bound = self.relax({})
        if solution is None:
            return None
        if is_bound and not self.short_cut:
            self.raise_bound(bound)
        self.unavoidable = solution.given_up
        self.must_exceed_budget = exceeds_a_budget(solution)
        return self.round_off(solution)

    def settle(self, candidate: Candidate, kept: ArrayLike = True) -> Candidate | None:
        """A new candidate that keeps this one's servers where `kept`, with everything else solved again."""
        self.fit_reserve(candidate)
        bounds = ("active.lower", "active.upper")
        solution, _ = self.relax({name: np.where(kept, candidate.active, self.parameters[name]) for name in bounds})
        return self.round_off(solution) if solution else None

    def gives_up_too_much(self) -> bool:
        """Whether rounding has cost the best candidate something that the relaxation kept."""
        best = self.incumbent
        if best.over_budget and not self.must_exceed_budget:
            return True
        return any(best.shortfall(kind) and kind not in self.unavoidable for kind in self._ranks)

    def repair(self) -> None:
        """Tighten the relaxation where rounding ran out of servers, power or wakes, and solve again."""
        limit_kw, pv_kw = self.window.per_site("grid_limit_kw"), self.window.per_site("pv_kw")
        held_back_kw, held_back_wakes = np.zeros_like(pv_kw), np.zeros_like(pv_kw)
        for index, site in enumerate(self.window.problem.sites):
            if site.battery and isinstance(site.grid_limit_kw, list):  # a deep cut may leave the battery as the supply
                limit_kw[index] += site.battery.power_kw
        spare_kw = np.maximum(limit_kw + pv_kw - self.parameters["base_kw"], 0)
        spare_kw -= np.array([[(site.standing_kw * site.min_active).sum()] for site in self.window.sites])
        server_kw = np.array([[site.standing_kw.max()] for site in self.window.sites])
        candidate: Candidate | None = self.candidates[-1]
        for _ in range(_MOST_REPAIRS):
            if candidate is None or not self.gives_up_too_much():
                return
            lacking_kw = np.array([site.lacking_kw for site in candidate.sites])
            if lacking_kw.any():
                self.settle(candidate)
                if not self.gives_up_too_much():
                    return
            held_back_kw += np.where(lacking_kw > 0, server_kw + np.minimum(lacking_kw, server_kw), 0)
            self.fit_reserve(candidate, cautious=True)
            base_kw = self.instance.values["base_kw"] + np.minimum(held_back_kw, np.maximum(spare_kw, 0))
            tighter: Values = {"base_kw": base_kw}
            if limited := list(self.instance.shape.wake_limited_site):
                held_back_wakes += [site.over_budget[0] for site in candidate.sites]
                tighter["wake_budget"] = np.maximum(self.parameters["wake_budget"] - held_back_wakes[limited], 0)
            solution, _ = self.relax(tighter)
            candidate = self.round_off(solution) if solution else None

    def trim_peaks(self) -> None:
        """Rounding up raises a peak that the relaxation held flat. Let batteries, batch and traffic take that back."""
        best = self.incumbent
        if any(site.cost_of_peaks(part.grid_kw) for site, part in zip(self.window.sites, best.sites, strict=True)):
            self.settle(best)

    def _balanced(self, best: Candidate) -> list[Candidate]:
        """`best` with its clusters evened out, if that gives nothing up and costs next to nothing."""
        pairs = zip(self.window.pools, best.pools, strict=True)
        even = np.concatenate([evened_out(pool.arrays, part.active) for pool, part in pairs])
        if np.array_equal(even, best.active):
            return []
        active = self.instance.by_site(even, self.instance.shape.cluster_site)
        candidate = round_relaxation(self.window, best.as_relaxation()._replace(active=active))
        dearest = replace(best, objective=best.objective + _SYMMETRY_COST * abs(best.objective))
        return [candidate] if self._is_better(candidate, dearest) else []

    def chosen(self, *, break_symmetry: bool) -> Candidate:
        """The candidate that `verified` tries first."""
        best = self.incumbent
        return next(iter(self._balanced(best) if break_symmetry else ()), best)

    def verified(self, *, break_symmetry: bool = True) -> Plan:
        problem = self.window.problem
        termination = "time_limit" if self.budget.ran_out else "solved"
        while self.candidates:
            best = self.incumbent
            for each in (*(self._balanced(best) if break_symmetry else ()), best):
                plan = publish(self.window, each, termination=termination, lower_bound=self.lower_bound)
                if not verify(problem, plan):
                    return plan
            self.candidates = [candidate for candidate in self.candidates if candidate is not best]
        return last_resort(problem, timed_out=self.budget.ran_out)
