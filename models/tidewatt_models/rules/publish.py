"""A draft, written out as the plan that leaves the planner."""

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import ClusterPlan, Flow, Plan, Shortfall, SitePlan
from tidewatt_models.formats.problem import Problem, Site
from tidewatt_models.rules.draft import Draft, SiteDraft
from tidewatt_models.window import Window


def publish(window: Window, draft: Draft, *, termination: str, lower_bound: float | None = None) -> Plan:
    """A plan that is short or over a budget gets no bound: it cannot be compared by cost with one that is not."""
    problem = window.problem
    pairs = list(zip(problem.sites, draft.sites, strict=True))
    shortfalls = [shortfall for site, drafted in pairs for shortfall in _shortfalls(problem, site, drafted)]
    bound = None if shortfalls or draft.over_budget or lower_bound is None else min(lower_bound, draft.objective)
    return Plan(
        status="short" if shortfalls else "ok",
        start=problem.start,
        step_minutes=problem.step_minutes,
        objective=draft.objective,
        operating_kg=sum(site.operating_kg for site in draft.sites),
        embodied_kg=sum(site.embodied_kg for site in draft.sites),
        lower_bound=bound,
        gap=_gap(draft.objective, bound),
        termination=termination,
        shortfalls=shortfalls,
        sites=[_site_plan(site, drafted) for site, drafted in pairs],
        flows=[
            Flow(source=link.source, to=link.to, rps=_listed(rps), surge_rps=_listed(surge_rps))
            for link, rps, surge_rps in zip(problem.links, draft.flows_rps, draft.surge_rps, strict=True)
        ],
    )


def _gap(objective: float, bound: float | None) -> float | None:
    if bound is None or (objective == 0 and bound < 0):
        return None
    return (objective - bound) / abs(objective) if objective else 0.0


def _listed(values: Floats) -> list[float]:
    listed: list[float] = (np.maximum(values, 0) + 0.0).tolist()  # adding zero turns -0.0 into 0.0
    return listed


def _site_plan(site: Site, draft: SiteDraft) -> SitePlan:
    primary, backup = draft.primary.astype(int).tolist(), (draft.active - draft.primary).astype(int).tolist()
    return SitePlan(
        name=site.name,
        clusters=[
            ClusterPlan(
                name=cluster.name,
                available=cluster.usable,
                primary=primary[index],
                backup=backup[index],
                load_rps=_listed(draft.load_rps[index]),
            )
            for index, cluster in enumerate(site.clusters)
        ],
        grid_kw=_listed(draft.grid_kw),
        pv_used_kw=_listed(draft.pv_used_kw),
        charge_kw=_listed(-draft.battery_kw),
        discharge_kw=_listed(draft.battery_kw),
        batch_rps={queue.name: _listed(rps) for queue, rps in zip(site.batch, draft.batch_rps, strict=True)},
    )


def _shortfalls(problem: Problem, site: Site, draft: SiteDraft) -> list[Shortfall]:
    return [
        Shortfall(
            kind=kind,
            site=site.name,
            time=problem.time_of(place[-1]),
            amount=float(amounts[tuple(place)]),
            queue=site.batch[place[0]].name if amounts.ndim == 2 else None,
        )
        for kind, amounts in reversed(draft.shortfalls.items())
        if amounts.any()
        for place in np.argwhere(amounts).tolist()
    ]
