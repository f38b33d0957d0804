"""How much effort one plan gets. Each stage runs only while the plan is not yet proven good enough."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Literal, NamedTuple

import numpy as np

from tidewatt_models.formats.plan import Plan, Unsolved
from tidewatt_models.formats.problem import Problem
from tidewatt_models.parts import independent_parts, joined, size_of
from tidewatt_models.planner.components.embodied_envelope import define_envelope
from tidewatt_models.planner.kept import compiled_afresh, kept_if_small
from tidewatt_models.planner.model import compile_model, instantiate
from tidewatt_models.planner.program import Program
from tidewatt_models.planner.shape import Shape
from tidewatt_models.planner.solve.branch import branch_briefly, branch_in_full, branch_in_pairs
from tidewatt_models.planner.solve.highs import TimeBudget
from tidewatt_models.planner.solve.improve import improve
from tidewatt_models.planner.solve.reserve_bounds import generous_rps
from tidewatt_models.planner.solve.scales import Group, groups_by_scale
from tidewatt_models.planner.solve.screening import keep_used_routes, screen_routing
from tidewatt_models.planner.solve.search import NUMERIC_FAULTS, Search, last_resort
from tidewatt_models.planner.solve.solver import Branching, Solver
from tidewatt_models.rules import fallback_relaxation
from tidewatt_models.rules.candidate import Candidate, Relaxation
from tidewatt_models.rules.publish import publish
from tidewatt_models.rules.rounding import round_relaxation
from tidewatt_models.verify import verify
from tidewatt_models.window import FixedTraffic, Window

logger = logging.getLogger(__name__)

Formulation = Literal["tidewatt", "paper"]

_SITES_FOR_SCREENING = 150
_MANY_ROUTE_STEPS = 20_000
_GAP_WORTH_BRANCHING = 3e-3
_FEW_SERVERS = 250  # active in a pool; with more, one server is too small a share for branching to pay
_MOST_CLUSTER_STEPS_BRANCHED = 1_000
_MOST_PARTS_BRANCHED = 8
_GROUP_GAP = 2e-3  # of its own cost; a group that the joint plan proves within this is not planned again


def plan(
    problem: Problem,
    *,
    time_limit_seconds: float | None = None,
    formulation: Formulation = "tidewatt",
    exact: bool = False,
    keep_models: bool = False,
) -> Plan:
    """A verified plan. At the time limit it is the best so far, or the fallback if there is none yet.

    With `keep_models`, a later call need not build a small model again. The plan is the same.
    """
    budget = TimeBudget(math.inf if time_limit_seconds is None else time.monotonic() + time_limit_seconds)
    return plan_within(problem, budget, formulation, exact, kept_if_small if keep_models else compiled_afresh)


def start_search(
    problem: Problem,
    budget: TimeBudget,
    formulation: Formulation = "tidewatt",
    compiled: Callable[[Shape], Program] = compiled_afresh,
    fixed: FixedTraffic | None = None,
) -> Search:
    """Build the model, with a reserve that rules out no sound plan."""
    window = Window(problem, budget.deadline, fixed)
    instance = instantiate(window)
    if formulation == "paper":
        program = compile_model(instance.shape, partial(define_envelope, instance))
    else:
        program = compiled(instance.shape)
    search = Search(instance, Solver(program), budget)
    search.set_reserve([generous_rps(pool.arrays) for pool in window.pools])
    return search


def plan_within(
    problem: Problem,
    budget: TimeBudget,
    formulation: Formulation = "tidewatt",
    exact: bool = False,
    compiled: Callable[[Shape], Program] = compiled_afresh,
) -> Plan:
    """A verified plan within `budget`, made by solving each independent part alone.

    The largest part comes last, so that it cannot take the others' time. Each other part may use half of the time that
    is left for its first plan, and improving those plans gets their share of the clusters x steps.
    """
    parts = independent_parts(problem)
    options = _Options(formulation, exact, len(parts) <= _MOST_PARTS_BRANCHED, cache(compiled))
    *smaller, largest = (_Effort(part, options) for part in parts)
    for effort in smaller:
        effort.begin(budget.share(1 / 2))
    improving = budget.share(np.clip(1 - size_of(parts[-1]) / size_of(problem), 0.25, 0.9))
    plans = [effort.finish(improving.share(1 / (len(smaller) - done))) for done, effort in enumerate(smaller)]
    largest.begin(budget)
    return joined(problem, [*plans, largest.finish(budget)])


class _Options(NamedTuple):
    formulation: Formulation
    exact: bool
    may_branch: bool
    compiled: Callable[[Shape], Program]


class _Effort:
    """The work on one part. If its numbers break the arithmetic, it alone gets the fallback."""

    def __init__(self, problem: Problem, options: _Options, fixed: FixedTraffic | None = None) -> None:
        self._problem, self._options, self._fixed = problem, options, fixed
        self._search: Search | None = None
        self._timed_out = False

    def begin(self, budget: TimeBudget) -> None:
        """Find a first plan."""
        formulation = self._options.formulation
        if budget.seconds_left():
            with _surviving(self._problem):
                search = start_search(self._problem, budget, formulation, self._options.compiled, self._fixed)
                if formulation == "paper":
                    _follow_the_paper(search)
                else:
                    if len(self._problem.sites) >= _SITES_FOR_SCREENING and search.instance.shape.route_link:
                        screen_routing(search)
                    if search.relax_and_round(is_bound=True) and _has_very_many_routes(search):
                        keep_used_routes(search)
                self._search = search if search.candidates else None
        self._timed_out = budget.ran_out

    def finish(self, budget: TimeBudget) -> Plan:
        options, search, self._search = self._options, self._search, None
        budget.ran_out |= self._timed_out
        with _surviving(self._problem):
            if search and options.formulation == "paper":
                search.allow(budget)
                return search.verified(break_symmetry=False)
            window = search.window if search else Window(self._problem, -math.inf)
            groups = groups_by_scale(window)
            if search:
                self._improve(search, budget.share(1 / 2) if groups[1:] else budget)
                budget.ran_out |= search.budget.ran_out
            if (
                groups[1:]
                and (search or not budget.ran_out)
                and (plan := self._by_group(window, groups, search, budget))
            ):
                return plan
            if search:
                return search.verified(break_symmetry=not options.exact)
        return last_resort(self._problem, timed_out=self._timed_out)

    def _improve(self, search: Search, budget: TimeBudget) -> None:
        budget.ran_out |= self._timed_out
        search.allow(budget)
        improve(search)
        if self._options.may_branch and _branching_pays(search):
            branch_briefly(search)
            branch_in_pairs(search)
        if self._options.exact:
            branch_in_full(search)

    def _by_group(self, window: Window, groups: list[Group], search: Search | None, budget: TimeBudget) -> Plan | None:
        """The joint plan, or else the fallback, with each group planned again. None if that gives no sound plan."""
        if search:
            joint, bound = search.chosen(break_symmetry=not self._options.exact), search.lower_bound
        else:
            joint, bound = round_relaxation(window, fallback_relaxation(self._problem)), None
        unproven_cost = joint.objective - bound if bound is not None and joint.is_comparable else math.inf
        options = self._options._replace(may_branch=self._options.may_branch and len(groups) <= _MOST_PARTS_BRANCHED)
        whole, unsolved = joint.as_relaxation(), []
        for done, group in enumerate(groups):
            if unproven_cost <= _GROUP_GAP * sum(abs(joint.sites[site].cost) for site in group.sites):
                continue
            problem, share = group.problem(window), budget.share(1 / min(len(groups) - done, 2))
            effort = _Effort(problem, options, group.fixed_traffic(window, whole))
            if better := effort.bettering(group.taken_from(whole), share):
                group.put_into(whole, better.as_relaxation())
            elif not search:
                unsolved.append(Unsolved(sites=[site.name for site in problem.sites], timed_out=share.ran_out))
            budget.ran_out |= share.ran_out
        if len(unsolved) == len(groups):
            return None
        termination = "time_limit" if budget.ran_out else "solved"
        plan = publish(window, round_relaxation(window, whole), termination=termination, lower_bound=bound)
        return None if verify(self._problem, plan) else plan.replace(unsolved=unsolved)

    def bettering(self, known: Relaxation, budget: TimeBudget) -> Candidate | None:
        """The best of `known` and of a search of its own; None if the solver has no solution."""
        self.begin(budget)
        if search := self._search:
            with _surviving(self._problem):
                self._improve(search, budget)
                search.candidates.append(round_relaxation(search.window, known))
                return search.chosen(break_symmetry=not self._options.exact)
        return None


@contextmanager
def _surviving(problem: Problem) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # what is not finite reaches neither HiGHS nor a plan
            yield
    except NUMERIC_FAULTS as error:
        logger.warning("the solver failed on the part with site %r: %r", problem.sites[0].name, error)


def _follow_the_paper(search: Search) -> None:
    """Solve one mixed-integer program. A relaxation goes first, to fit the reserve and to stand in at a time limit."""
    if candidate := search.relax_and_round():
        search.fit_reserve(candidate)
        if solution := search.solver.solve(search.parameters, search.budget, Branching({})):
            search.candidates.clear()
            search.round_off(solution)
            search.repair()


def _has_very_many_routes(search: Search) -> bool:
    """Whether later solves should drop unused routes. With a shortfall or a closed site, any may be needed."""
    shape = search.instance.shape
    if search.short_cut or search.unavoidable or shape.closing_stream or search.must_exceed_budget:
        return False
    return bool(search.window.problem.services) and len(shape.route_link) * search.window.steps >= _MANY_ROUTE_STEPS


def _branching_pays(search: Search) -> bool:
    """Whether the part is small, has few servers in its pools, and still has a wide or unknown gap."""
    active = search.incumbent.active
    if active.size > _MOST_CLUSTER_STEPS_BRANCHED or search.gap() <= _GAP_WORTH_BRANCHING or search.budget.ran_out:
        return False
    return bool(active.sum(axis=0).mean() < _FEW_SERVERS * len(search.window.pools))
