"""An independent judge of plans. It shares the formats with the planner, and no formula."""

import math
from functools import cache

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Problem
from tidewatt_models.verify.findings import TOLERANCE, Findings
from tidewatt_models.verify.layout import layout_faults
from tidewatt_models.verify.site import SiteAudit

__all__ = ["verify"]


def verify(problem: Problem, plan: Plan) -> list[str]:
    """The rules that `plan` breaks: none if it is sound.

    Whatever a plan gives up must be covered by a named shortfall, and service may be given up only where
    a site has run out of servers or of power.
    """
    if faults := layout_faults(problem, plan):
        return faults
    findings = Findings(problem, plan)
    planned = {site.name: site for site in plan.sites}
    with np.errstate(all="ignore"):  # what is not a number fails its comparison, and so is reported
        audits = {site.name: SiteAudit(problem, site, planned[site.name], findings) for site in problem.sites}
        migration_cost = _check_links(problem, plan, audits, findings)
        cover = problem.reserve.site_loss_share * np.sum([a.arrivals + a.pinned for a in audits.values()], axis=0)
        for audit in audits.values():
            audit.check(cover)
        _check_closed_sites(problem, plan, audits, findings)
        _check_site_loss(cover, list(audits.values()), findings)
        _check_totals(problem, plan, list(audits.values()), migration_cost, findings)
    return findings.close()


def _check_links(problem: Problem, plan: Plan, audits: dict[str, SiteAudit], findings: Findings) -> float:
    links = {(link.source, link.to): link for link in problem.links}
    cost = 0.0
    for flow in plan.flows:
        link, where = links[flow.source, flow.to], f"link {flow.source!r} -> {flow.to!r}"
        both: Floats = np.array([flow.rps, flow.surge_rps], dtype=float)
        findings.forbid(-both, where, "negative flow")
        findings.forbid(both.sum(axis=0) - link.capacity_rps, where, "above its capacity")
        audits[flow.source].outgoing += both
        audits[flow.to].incoming += both
        cost += link.cost_per_rps_hour * float(both[0].sum()) * problem.step_hours
    return cost


def _check_closed_sites(problem: Problem, plan: Plan, audits: dict[str, SiteAudit], findings: Findings) -> None:
    """No load that may move stays at a closed site while a link, and the site at its end, have room for it."""
    carried = {(flow.source, flow.to): np.add(flow.rps, flow.surge_rps) for flow in plan.flows}
    could_take_more = cache(lambda name: audits[name].could_take_more())
    for link in problem.links:
        if not (source := audits[link.source]).closed.any():
            continue
        stays = (source.site.movable_share * source.own - source.outgoing).max(axis=0) * source.closed
        could_leave = np.minimum(stays, link.capacity_rps - carried.get((link.source, link.to), 0.0))
        if could_leave.max() > TOLERANCE:
            rule = f"is closed, but keeps load that fits at {link.to!r}"
            findings.forbid(could_leave * could_take_more(link.to), source.where, rule)


def _check_site_loss(required: Floats, audits: list[SiteAudit], findings: Findings) -> None:
    if not required.any():
        return
    running = sum(audit.expected_capacity for audit in audits)
    with_room = np.sum([~audit.exhausted for audit in audits], axis=0)
    for audit in audits:
        others_exhausted = with_room == ~audit.exhausted
        findings.gives_up("site_loss", audit.site.name, required - running + audit.expected_capacity, others_exhausted)


def _check_totals(
    problem: Problem, plan: Plan, audits: list[SiteAudit], migration_cost: float, findings: Findings
) -> None:
    costs = problem.costs
    operating_kg = sum(audit.operating_kg() for audit in audits)
    embodied_kg = sum(audit.embodied_kg() for audit in audits)
    objective = (
        costs.carbon_per_kg * (costs.operating_weight * operating_kg + costs.embodied_weight * embodied_kg)
        + costs.migration_weight * migration_cost
        + sum(costs.energy_weight * audit.energy_cost() + audit.boot_cost(costs) + audit.end_cost for audit in audits)
    )
    for name, true in (("objective", objective), ("operating_kg", operating_kg), ("embodied_kg", embodied_kg)):
        if not math.isclose(stated := getattr(plan, name), true, rel_tol=1e-6, abs_tol=1e-4):
            findings.faults.append(f"{name} is given as {stated:.8g}, but is {true:.8g}")
    if plan.lower_bound is not None and not plan.lower_bound <= plan.objective:
        findings.faults.append(f"lower_bound ({plan.lower_bound:.8g}) is above the objective")
