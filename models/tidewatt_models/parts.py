"""Splitting a problem into parts that no link or site-loss cover joins, and joining their plans."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Link, Problem, Site
from tidewatt_models.rules.publish import gap_of


def size_of(problem: Problem) -> int:
    """The problem's number of clusters times its number of steps."""
    return problem.steps * sum(len(site.clusters) for site in problem.sites)


def independent_parts(problem: Problem) -> list[Problem]:
    """The parts that can be solved alone, with the smallest first."""
    if problem.reserve.site_loss_share:
        return [problem]
    number = {site.name: index for index, site in enumerate(problem.sites)}
    ends = np.array([(number[link.source], number[link.to]) for link in problem.links], dtype=int).reshape(-1, 2)
    graph = sparse.coo_matrix((np.ones(len(ends)), tuple(ends.T)), shape=(len(number), len(number)))
    part_of = dict(zip(number, connected_components(graph, directed=False)[1].tolist(), strict=True))
    sites: defaultdict[int, list[Site]] = defaultdict(list)
    links: defaultdict[int, list[Link]] = defaultdict(list)
    for site in problem.sites:
        sites[part_of[site.name]].append(site)
    for link in problem.links:
        links[part_of[link.source]].append(link)
    return sorted((problem.replace(sites=sites[part], links=links[part]) for part in sites), key=size_of)


def joined(problem: Problem, plans: Sequence[Plan]) -> Plan:
    """One plan from those of the problem's parts. It has a bound only if each of them has."""
    if len(plans) == 1:
        return plans[0]
    sites = {site.name: site for plan in plans for site in plan.sites}
    links = {(link.source, link.to): index for index, link in enumerate(problem.links)}
    order = {site.name: index for index, site in enumerate(problem.sites)}
    shortfalls = sorted((one for plan in plans for one in plan.shortfalls), key=lambda one: order[one.site])
    objective, bounds = sum(plan.objective for plan in plans), [plan.lower_bound for plan in plans]
    bound = None if None in bounds else min(objective, sum(filter(None, bounds), 0.0))
    endings = {plan.termination for plan in plans}
    return Plan(
        status="short" if shortfalls else "ok",
        start=problem.start,
        step_minutes=problem.step_minutes,
        objective=objective,
        operating_kg=sum(plan.operating_kg for plan in plans),
        embodied_kg=sum(plan.embodied_kg for plan in plans),
        lower_bound=bound,
        gap=gap_of(objective, bound),
        termination=next(ending for ending in ("time_limit", "solved", "rule") if ending in endings),
        unsolved=[part for plan in plans for part in plan.unsolved],
        shortfalls=shortfalls,
        sites=[sites[site.name] for site in problem.sites],
        flows=sorted((flow for plan in plans for flow in plan.flows), key=lambda flow: links[flow.source, flow.to]),
    )
