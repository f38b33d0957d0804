"""The answer to a question about a plan."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from tidewatt_models import planner
from tidewatt_models.errors import InputError
from tidewatt_models.explain import grid, reasons, worth
from tidewatt_models.explain.question import MOST_SITES, Question
from tidewatt_models.explain.reasons import finding
from tidewatt_models.explain.records import Explanation, Finding, SiteExplanation
from tidewatt_models.explain.trials import Trials
from tidewatt_models.explain.view import SiteView, routes_of
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem
from tidewatt_models.planner.sensitivity import Sensitivity
from tidewatt_models.planner.solve.highs import TimeBudget
from tidewatt_models.topology import Topology
from tidewatt_models.verify import verify
from tidewatt_models.window import Window
from tidewatt_models.wording import alike, counted, listed, mass, number, shortfall_words, unsolved_words

_ROUGH = 0.02  # of the objective, between the plan and its relaxation


def answer(
    problem: Problem,
    plan: Plan | None,
    question: Question,
    time_limit_seconds: float | None = None,
    restrictions: Mapping[str, Sequence[str]] | None = None,
    work_units: Mapping[str, Mapping[str, str]] | None = None,
) -> Explanation:
    """The explanation that `question` asks for. Making a plan and explaining it each get the whole time limit.

    `restrictions` say, by site, what shaped its problem. `work_units` name the units of each site's pools.
    """
    plan = plan or planner.plan(problem, time_limit_seconds=time_limit_seconds)
    if faults := verify(problem, plan):
        raise InputError(f"the plan is not one for this problem: {faults[0]}")
    window, step = Window(problem), question.step
    routes = routes_of(window, plan, step)
    units = [{**problem.work_units, **(work_units or {}).get(site.name, {})} for site in problem.sites]
    views = [SiteView(window, plan, index, step, routes, own) for index, own in enumerate(units)]
    budget = TimeBudget(math.inf if time_limit_seconds is None else time.monotonic() + time_limit_seconds)
    # A fallback is no optimum, so no cost is its reason, and its problem may be one that the solver hangs on.
    by_rule = plan.termination == "rule" or plan.unsolved
    relaxation = None if by_rule else Sensitivity(window, [view.active for view in views], budget)
    trials = Trials(problem, relaxation)
    overall = [*_the_plan(plan), *_site_loss(window, views, trials), *_service_limits(window, trials)]

    short, asked = {shortfall.site for shortfall in plan.shortfalls}, set(question.sites)
    chosen = sorted((view for view in views if view.spec.name in asked), key=lambda view: view.spec.name not in short)
    sites = [
        SiteExplanation(
            name=view.spec.name,
            findings=[
                *_limits(view, plan, (restrictions or {}).get(view.spec.name, ())),
                *reasons.traffic(view, trials),
                *reasons.servers(view, trials, question.cluster),
                *reasons.batch(view, trials),
                *reasons.power(view, trials),
                *grid.limits(view, trials),
                *grid.bill(view, trials),
                *worth.margins(view, trials),
                *worth.equipment(view, trials, question.cluster),
            ],
        )
        for view in chosen[:MOST_SITES]
    ]
    if relaxation:
        overall += _caveats(plan, relaxation, trials)
    if len(chosen) > MOST_SITES:
        fact = f"Not shown: {counted(len(chosen) - MOST_SITES, 'more site')}. Ask for one by name."
        overall.append(finding("plan", "left_out", None, fact))
    return Explanation(time=problem.time_of(step), step=step, findings=overall, sites=sites)


def _the_plan(plan: Plan) -> Iterator[Finding]:
    proof = "" if plan.gap is None else f", at most {plan.gap:.2%} above the least possible"
    fact = (
        f"Over its window the plan expects {mass(plan.operating_kg)} of operating and {mass(plan.embodied_kg)} of "
        f"embodied carbon. Its objective, in money, is {number(plan.objective)}{proof}."
    )
    yield finding("plan", "totals", None, fact)
    if plan.termination == "rule":
        fact = (
            "It is a fallback, made by rule and not by the solver: only a closed site sends traffic away, batch runs "
            "as it is released, and batteries rest. No cost is its reason, so none is given."
        )
        yield finding("plan", "fallback", None, fact)
    elif plan.unsolved:
        fact = f"A part of it is a fallback, as {unsolved_words(plan.unsolved[0])}. So no cost is given as a reason."
        yield finding("plan", "fallback", None, fact)
    elif plan.termination == "time_limit":
        yield finding("plan", "time_limit", None, "The solver stopped at its time limit, so a better plan may exist.")
    if plan.shortfalls:
        sites = counted(len({shortfall.site for shortfall in plan.shortfalls}), "site")
        yield finding(
            "plan", "short", None, f"It falls short at {sites}. Service comes first there, whatever it emits."
        )


def _site_loss(window: Window, views: list[SiteView], trials: Trials) -> Iterator[Finding]:
    reserve, step, loss = window.problem.reserve, views[0].step, window.site_loss
    if not reserve.site_loss_share:
        return
    effect = trials.of_problem(reserve=reserve.replace(site_loss_share=0.0))
    if trials.has_pools:
        fact = (
            f"Whichever site is lost, the others must have servers on for {number(100 * reserve.site_loss_share)}% of "
            "each service's load, in its pool and where its limits let it go."
        )
        yield finding("plan", "site_loss", None, fact, "Dropping that rule for the whole window", effect)
        return
    running_rps = np.array([view.arrays.expected_rps[:, 0] @ view.active[:, step] for view in views])
    largest = views[int(running_rps.argmax())].spec.name
    fact = (
        f"Whichever site is lost, the others must have servers on for {number(loss.total_rps[0, step])} requests/s. "
        f"Without {largest}, they have {number(running_rps.sum() - running_rps.max())}."
    )
    yield finding("plan", "site_loss", largest, fact, "Dropping that rule for the whole window", effect)


def _service_limits(window: Window, trials: Trials) -> Iterator[Finding]:
    """What each limit on latency or on allowed sites costs.

    The sites' own limits of the same kind are lifted with it, and the other kind stays in force. Each answer takes a
    new model, so on a large problem they can use up the time limit.
    """
    problem = window.problem
    for service in problem.services:
        limits = {}
        if service.max_latency_ms is not None:
            limits["max_latency_ms"] = f"Its latency limit of {number(service.max_latency_ms)} ms"
        if (allowed := service.allowed_sites) is not None:
            where = listed(allowed) if len(allowed) <= reasons.MOST_SHOWN else counted(len(allowed), "site")
            limits["allowed_sites"] = f"It may {f'move only to {where}' if allowed else 'not move'}. That"
        demands = {site.name: site.demands[service.name] for site in problem.sites if service.name in site.demands}
        for field, kind in (("max_latency_ms", "latency_limit"), ("allowed_sites", "residency_limit")):
            if setters := [name for name, demand in demands.items() if getattr(demand, field) is not None]:
                where = listed(setters) if len(setters) <= reasons.MOST_SHOWN else counted(len(setters), "site")
                own = f"{field} set at {where}"
                limits[field] = f"{limits[field]}, with the {own}," if field in limits else f"The {own}"
            if field not in limits:
                continue
            lifted = _without_limit(problem, service.name, field)
            links = len(Topology(lifted).route_link) - len(window.topology.route_link)
            barred = counted(links, "link") if links else "no link"
            fact = f"{limits[field]} keeps it off {barred} that it could otherwise use."
            effect = trials.of_limits(lifted) if links or problem.reserve.site_loss_share else None
            found = finding("plan", kind, None, fact, "Lifting that limit for the whole window", effect)
            yield from reasons.about([found], service=service.name)


def _without_limit(problem: Problem, service: str, field: str) -> Problem:
    lifted = {field: None}
    return problem.replace(
        services=[one.replace(**lifted) if one.name == service else one for one in problem.services],
        sites=[
            site.replace(demand=site.demand | {service: site.demand[service].replace(**lifted)})
            if site.demand and service in site.demand
            else site
            for site in problem.sites
        ],
    )


def _limits(site: SiteView, plan: Plan, restrictions: Sequence[str]) -> Iterator[Finding]:
    for group in alike(shortfall for shortfall in plan.shortfalls if shortfall.site == site.spec.name):
        yield finding("limits", "shortfall", group[0].kind, f"Here {shortfall_words(group, site.work_units)}.")
    yield from reasons.closure(site)
    yield from reasons.surge_room(site)
    for text in restrictions:
        yield finding("limits", "restriction", None, text)


def _caveats(plan: Plan, relaxation: Sensitivity, trials: Trials) -> Iterator[Finding]:
    if relaxation.budget.ran_out:
        yield finding("plan", "out_of_time", None, "The time to explain ran out, so some or all effects are left out.")
    if (base := trials.base) is None:
        if not relaxation.budget.ran_out:
            yield finding("plan", "unsolved", None, "The solver failed on the problem, so no effects are given.")
        return
    apart = abs(plan.objective - base.objective) / max(abs(plan.objective), relaxation.instance.unit_cost)
    fact = (
        'Each "would" is over the whole window, from solving again with fractions of servers allowed. '
        f"Unchanged, that comes within {apart:.2%} of the plan's objective."
    )
    yield finding("plan", "relaxation", None, fact)
    if apart > _ROUGH or bool(plan.shortfalls) != any(amount > 1e-3 for amount in base.shortfalls.values()):
        fact = "The plan in whole servers differs much from that, so take the effects as rough."
        yield finding("plan", "rough", None, fact)
    if relaxation.bends_battery_rules:
        fact = "A battery is outside its band or could profit by wasting power, so take the effects as rough."
        yield finding("plan", "rough", None, fact)
