"""The search for a plan: relax, round, fit the reserve to the result, and go round again while that pays."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import Plan, ShortfallKind
from tidewatt_models.planner.batteries import settled_bounds
from tidewatt_models.planner.firmness import fitted_rps
from tidewatt_models.planner.highs import Budget
from tidewatt_models.planner.levelling import levelled
from tidewatt_models.planner.numbers import Numbers, Terms
from tidewatt_models.planner.solver import KEPT_LONGEST_FIRST, Solution, Solver
from tidewatt_models.planner.tangents import Tangents
from tidewatt_models.rules import fallback_plan
from tidewatt_models.rules.draft import Draft, Wishes, realise
from tidewatt_models.rules.publish import publish
from tidewatt_models.verify import verify

_MOST_BATTERY_ROUNDS = 30
_MOST_REPAIRS = 4
_LEVELLING_COST = 3e-4  # of the objective


class PlanningError(RuntimeError):
    """No plan passed the verifier, not even the fallback."""


def relax(solver: Solver, terms: Terms, numbers: Numbers, budget: Budget) -> tuple[Solution | None, float | None]:
    """A real-valued solution that keeps the battery rules, and the bound from before those rules were pressed."""
    solution = solver.solve(numbers, budget)
    bound = solution.bound if solution else None
    for _ in range(_MOST_BATTERY_ROUNDS):
        if solution is None or not (bounds := settled_bounds(terms, numbers, solution)):
            break
        numbers = numbers | bounds
        if (settled := solver.solve(numbers, budget)) is None:
            break
        solution = settled
    return solution, bound


def net_discharge_kw(terms: Terms, solution: Solution) -> Floats:
    net_kw = np.zeros((terms.shape.sites, terms.window.steps))
    net_kw[list(terms.shape.battery_site)] = solution["discharge"] - solution["charge"]
    return net_kw


class Search:
    """Collects drafts for one problem, and hands over the best that the verifier passes."""

    def __init__(self, terms: Terms, solver: Solver, budget: Budget) -> None:
        self.terms, self.solver, self.budget = terms, solver, budget
        self.window = terms.window
        self.tangents = Tangents(terms)
        self.numbers = terms.numbers | self.tangents.numbers()
        self.drafts: list[Draft] = []
        self.lower_bound: float | None = None
        self.unavoidable: frozenset[ShortfallKind] = frozenset()  # what the latest free relaxation gave up
        self.must_exceed_budget = False  # whether it started or stopped more servers than a budget allows
        self.short_cut: Numbers = {}  # bounds that speed the solver up, and are dropped if anything falls short
        self.firm_rps: list[Floats] = []

    @property
    def best(self) -> Draft:
        best = self.drafts[0]
        for draft in self.drafts[1:]:
            best = draft if self._is_better(draft, best) else best
        return best

    def _is_better(self, draft: Draft, other: Draft) -> bool:
        for kind in KEPT_LONGEST_FIRST:
            mine, theirs = draft.shortfall(kind), other.shortfall(kind)
            if abs(mine - theirs) > 1e-6 * max(mine, theirs) + 4 * self.window.tolerance_rps:
                return mine < theirs
        return (draft.over_budget, draft.objective) < (other.over_budget, other.objective)

    def gap(self) -> float:
        """How far the best draft may be from the optimum; infinite if that is not known."""
        best = self.best
        if self.lower_bound is None or best.over_budget or any(map(best.shortfall, KEPT_LONGEST_FIRST)):
            return np.inf
        return (best.objective - self.lower_bound) / max(abs(best.objective), self.terms.unit_cost)

    def raise_bound(self, solver_bound: float | None) -> None:
        if solver_bound is not None:
            bound = self.terms.lower_bound(solver_bound)
            self.lower_bound = bound if self.lower_bound is None else max(self.lower_bound, bound)

    def set_firmness(self, firm_rps: list[Floats]) -> None:
        self.firm_rps = [rps + np.zeros(self.window.steps) for rps in firm_rps]
        self.numbers["firm"] = np.concatenate(self.firm_rps) / self.terms.unit_rps

    def fit_reserve(self, draft: Draft, *, cautious: bool = False) -> None:
        """Make the linear reserve exact at `draft`. If `cautious`, it only tightens, so it cannot go in circles."""
        fitted = []
        for site, drafted, before in zip(self.window.sites, draft.sites, self.firm_rps, strict=True):
            now = fitted_rps(site, drafted.active, drafted.firm_rps, before)
            if cautious:
                now = np.where(((now - before) * drafted.active).sum(axis=0) < 0, now, before)
            fitted.append(now)
        self.set_firmness(fitted)

    def refine_tangents(self, draft: Draft) -> None:
        mean_active = draft.active.mean(axis=1, keepdims=True)
        if self.tangents.understated(mean_active) * self.terms.unit_cost > 1e-4 * abs(draft.objective):
            self.tangents = Tangents(self.terms, mean_active)
            self.numbers |= self.tangents.numbers()

    def round_off(self, solution: Solution, active: Floats | None = None) -> Draft:
        """Make a draft of `solution`, starting from its own counts unless given others."""
        terms = self.terms
        wishes = Wishes(
            flows_rps=solution["flow"] * terms.unit_rps,
            surge_rps=solution["surge"] * terms.unit_rps,
            batch_rps=terms.by_site(solution["batch"] * terms.unit_rps, terms.shape.queue_site),
            battery_kw=net_discharge_kw(terms, solution),
            active=terms.by_site(solution["active"] if active is None else active, terms.shape.cluster_site),
        )
        self.drafts.append(realise(self.window, wishes))
        return self.drafts[-1]

    def relax(self, changes: Numbers) -> tuple[Solution | None, float | None]:
        return relax(self.solver, self.terms, self.numbers | self.short_cut | changes, self.budget)

    def relax_and_round(self, *, is_bound: bool = False) -> Draft | None:
        """`is_bound` says that the numbers in force rule out no sound plan."""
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
        self.must_exceed_budget = solution["over_wake_budget"].sum() + solution["over_stop_budget"].sum() > 1e-6
        return self.round_off(solution)

    def settle(self, draft: Draft, kept: ArrayLike = True) -> Draft | None:
        """Keep the draft's servers where `kept`, and let everything else make the most of them."""
        self.fit_reserve(draft)
        bounds = ("active.lower", "active.upper")
        solution, _ = self.relax({name: np.where(kept, draft.active, self.numbers[name]) for name in bounds})
        return self.round_off(solution) if solution else None

    def gives_up_too_much(self) -> bool:
        """Whether rounding has cost the best draft something that the relaxation kept."""
        best = self.best
        if best.over_budget and not self.must_exceed_budget:
            return True
        return any(best.shortfall(kind) and kind not in self.unavoidable for kind in KEPT_LONGEST_FIRST)

    def repair(self) -> None:
        """Tighten the relaxation where rounding ran out of servers, power or wakes, and solve again."""
        limit_kw, pv_kw = self.window.per_site("grid_limit_kw")[:, None], self.window.per_site("pv_kw")
        held_back_kw, held_back_wakes = np.zeros_like(pv_kw), np.zeros_like(pv_kw)
        spare_kw = np.maximum(limit_kw + pv_kw - self.numbers["base_kw"], 0)
        spare_kw -= np.array([[(site.standing_kw * site.min_active).sum()] for site in self.window.sites])
        server_kw = np.array([[site.standing_kw.max()] for site in self.window.sites])
        draft: Draft | None = self.drafts[-1]
        for _ in range(_MOST_REPAIRS):
            if draft is None or not self.gives_up_too_much():
                return
            starved_kw = np.array([site.starved for site in draft.sites])
            if starved_kw.any():
                self.settle(draft)
                if not self.gives_up_too_much():
                    return
            held_back_kw += np.where(starved_kw > 0, server_kw + np.minimum(starved_kw, server_kw), 0)
            self.fit_reserve(draft, cautious=True)
            base_kw = self.terms.numbers["base_kw"] + np.minimum(held_back_kw, np.maximum(spare_kw, 0))
            tighter: Numbers = {"base_kw": base_kw}
            if limited := list(self.terms.shape.wake_limited_site):
                held_back_wakes += [site.over_budget[0] for site in draft.sites]
                tighter["wake_budget"] = np.maximum(self.numbers["wake_budget"] - held_back_wakes[limited], 0)
            solution, _ = self.relax(tighter)
            draft = self.round_off(solution) if solution else None

    def _levelled(self, best: Draft) -> list[Draft]:
        """`best` with its clusters evened out, if that gives nothing up and costs next to nothing."""
        active = [levelled(site, drafted.active) for site, drafted in zip(self.window.sites, best.sites, strict=True)]
        if np.array_equal(np.concatenate(active), best.active):
            return []
        batch_rps, battery_kw = [site.batch_rps for site in best.sites], [site.battery_kw for site in best.sites]
        draft = realise(self.window, Wishes(best.flows_rps, best.surge_rps, batch_rps, np.array(battery_kw), active))
        dearest = replace(best, objective=best.objective + _LEVELLING_COST * abs(best.objective))
        return [draft] if self._is_better(draft, dearest) else []

    def verified(self, *, level: bool = True) -> Plan:
        problem = self.window.problem
        termination = "time_limit" if self.budget.ran_out else "solved"
        while self.drafts:
            best = self.best
            for candidate in (*(self._levelled(best) if level else ()), best):
                plan = publish(self.window, candidate, termination=termination, lower_bound=self.lower_bound)
                if not verify(problem, plan):
                    return plan
            self.drafts = [draft for draft in self.drafts if draft is not best]
        plan = fallback_plan(problem)
        if faults := verify(problem, plan):
            raise PlanningError(f"no plan passed the verifier; the fallback fails with: {'; '.join(faults[:3])}")
        return plan
