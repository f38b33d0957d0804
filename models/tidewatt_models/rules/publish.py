"""A candidate, written out as the plan that leaves the planner."""

import math

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import ClusterPlan, Flow, Plan, Shortfall, SitePlan
from tidewatt_models.formats.problem import Problem, Site
from tidewatt_models.rules.candidate import Candidate, SiteCandidate
from tidewatt_models.window import Window


def publish(window: Window, candidate: Candidate, *, termination: str, lower_bound: float | None = None) -> Plan:
    problem = window.problem
    pairs = list(zip(problem.sites, candidate.sites, strict=True))
    shortfalls = [shortfall for site, part in pairs for shortfall in _shortfalls(problem, site, part)]
    bound = min(lower_bound, candidate.objective) if lower_bound is not None and candidate.is_comparable else None
    return Plan(
        status="short" if shortfalls else "ok",
        start=problem.start,
        step_minutes=problem.step_minutes,
        objective=candidate.objective,
        operating_kg=sum(site.operating_kg for site in candidate.sites),
        embodied_kg=sum(site.embodied_kg for site in candidate.sites),
        lower_bound=bound,
        gap=gap_of(candidate.objective, bound),
        termination=termination,
        shortfalls=shortfalls,
        sites=[_site_plan(site, part) for site, part in pairs],
        flows=[
            Flow(source=link.source, to=link.to, rps=_listed(rps), surge_rps=_listed(surge_rps))
            for link, rps, surge_rps in zip(problem.links, candidate.flows_rps, candidate.surge_rps, strict=True)
        ],
    )


def gap_of(objective: float, bound: float | None) -> float | None:
    if bound is None or (objective == 0 and bound < 0):
        return None
    gap = (objective - bound) / abs(objective) if objective else 0.0
    return gap if math.isfinite(gap) else None


def _listed(values: Floats) -> list[float]:
    listed: list[float] = (np.maximum(values, 0) + 0.0).tolist()  # adding zero turns -0.0 into 0.0
    return listed


def _site_plan(site: Site, candidate: SiteCandidate) -> SitePlan:
    primary, backup = (
        candidate.primary.astype(int).tolist(),
        (candidate.active - candidate.primary).astype(int).tolist(),
    )
    return SitePlan(
        name=site.name,
        clusters=[
            ClusterPlan(
                name=cluster.name,
                available=cluster.usable,
                primary=primary[index],
                backup=backup[index],
                load_rps=_listed(candidate.load_rps[index]),
            )
            for index, cluster in enumerate(site.clusters)
        ],
        grid_kw=_listed(candidate.grid_kw),
        pv_used_kw=_listed(candidate.pv_used_kw),
        charge_kw=_listed(-candidate.battery_kw),
        discharge_kw=_listed(candidate.battery_kw),
        batch_rps={queue.name: _listed(rps) for queue, rps in zip(site.batch, candidate.batch_rps, strict=True)},
    )


def _shortfalls(problem: Problem, site: Site, candidate: SiteCandidate) -> list[Shortfall]:
    return [
        Shortfall(
            kind=kind,
            site=site.name,
            time=problem.time_of(place[-1]),
            amount=float(amounts[tuple(place)]),
            queue=site.batch[place[0]].name if amounts.ndim == 2 else None,
        )
        for kind, amounts in reversed(candidate.shortfalls.items())
        if amounts.any()
        for place in np.argwhere(amounts).tolist()
    ]
