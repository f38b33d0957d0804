"""How much effort one plan gets. Each stage runs only while the plan is not yet proven good enough."""

import math
import time
from functools import partial
from typing import Literal

from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem
from tidewatt_models.planner.components.embodied import define_tangents
from tidewatt_models.planner.components.embodied_envelope import define_envelope
from tidewatt_models.planner.model import compile_model, instantiate
from tidewatt_models.planner.solve.branch import branch_briefly, branch_in_full, branch_in_pairs
from tidewatt_models.planner.solve.highs import TimeBudget
from tidewatt_models.planner.solve.improve import improve
from tidewatt_models.planner.solve.reserve_bounds import generous_rps
from tidewatt_models.planner.solve.screening import screen_routing
from tidewatt_models.planner.solve.search import Search
from tidewatt_models.planner.solve.solver import Branching, Solver
from tidewatt_models.window import Window

Formulation = Literal["tidewatt", "paper"]

_SITES_FOR_SCREENING = 150
_GAP_WORTH_BRANCHING = 3e-3
_FEW_SERVERS = 250  # active in a site; with more, one server is too small a share for branching to pay
_MOST_CLUSTER_STEPS_BRANCHED = 1_000


def plan(
    problem: Problem,
    *,
    time_limit_seconds: float | None = None,
    formulation: Formulation = "tidewatt",
    exact: bool = False,
) -> Plan:
    """A verified plan. At the time limit it is the best so far, or the fallback if there is none yet."""
    budget = TimeBudget(math.inf if time_limit_seconds is None else time.monotonic() + time_limit_seconds)
    return plan_within(problem, budget, formulation, exact)


def start_search(problem: Problem, budget: TimeBudget, formulation: Formulation = "tidewatt") -> Search:
    """Build the model, with a reserve that rules out no sound plan."""
    window = Window(problem)
    instance = instantiate(window)
    embodied = partial(define_envelope, instance) if formulation == "paper" else define_tangents
    search = Search(instance, Solver(compile_model(instance.shape, embodied)), budget)
    search.set_reserve([generous_rps(site) for site in window.sites])
    return search


def plan_within(
    problem: Problem, budget: TimeBudget, formulation: Formulation = "tidewatt", exact: bool = False
) -> Plan:
    search = start_search(problem, budget, formulation)
    if formulation == "paper":
        _follow_the_paper(search)
        return search.verified(break_symmetry=False)
    if len(problem.sites) >= _SITES_FOR_SCREENING and problem.links:
        screen_routing(search)
    if search.relax_and_round(is_bound=True):
        improve(search)
        if _branching_pays(search):
            branch_briefly(search)
            branch_in_pairs(search)
        if exact:
            branch_in_full(search)
    return search.verified(break_symmetry=not exact)


def _follow_the_paper(search: Search) -> None:
    """One mixed-integer program. A relaxation goes first, only to fit the reserve, and to stand in at a time limit."""
    if candidate := search.relax_and_round():
        search.fit_reserve(candidate)
        if solution := search.solver.solve(search.parameters, search.budget, Branching({})):
            search.candidates.clear()
            search.round_off(solution)
            search.repair()


def _branching_pays(search: Search) -> bool:
    active = search.incumbent.active
    if active.size > _MOST_CLUSTER_STEPS_BRANCHED or search.gap() <= _GAP_WORTH_BRANCHING or search.budget.ran_out:
        return False
    return bool(active.sum(axis=0).mean() < _FEW_SERVERS * search.instance.shape.sites)
