"""A candidate, written out as the plan that leaves the planner."""

import math
from collections.abc import Iterator

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import SHORTFALL_UNITS, ClusterPlan, Flow, Plan, Shortfall, SitePlan
from tidewatt_models.formats.problem import Site
from tidewatt_models.rules.candidate import Candidate, SiteCandidate
from tidewatt_models.topology import in_pool_order
from tidewatt_models.window import Window


def publish(window: Window, candidate: Candidate, *, termination: str, lower_bound: float | None = None) -> Plan:
    problem = window.problem
    shortfalls = [
        shortfall for index, part in enumerate(candidate.sites) for shortfall in _shortfalls(window, index, part)
    ]
    shortfalls += _stranded(window)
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
        sites=[_site_plan(site, part) for site, part in zip(problem.sites, candidate.sites, strict=True)],
        flows=list(_flows(window, candidate)),
    )


def gap_of(objective: float, bound: float | None) -> float | None:
    if bound is None or (objective == 0 and bound < 0):
        return None
    gap = (objective - bound) / abs(objective) if objective else 0.0
    return gap if math.isfinite(gap) else None


def _listed(values: Floats) -> list[float]:
    listed: list[float] = (np.maximum(values, 0) + 0.0).tolist()  # adding zero turns -0.0 into 0.0
    return listed


def _flows(window: Window, candidate: Candidate) -> Iterator[Flow]:
    """The plan's flows. With services, a route that is never used is left out."""
    problem, topology = window.problem, window.topology
    routes = zip(topology.route_link, topology.route_stream, candidate.flows_rps, candidate.surge_rps, strict=True)
    for number, stream, rps, surge_rps in routes:
        link, service = problem.links[number], topology.streams[stream].service.name if problem.services else None
        if service is None or rps.any() or surge_rps.any():
            yield Flow(source=link.source, to=link.to, rps=_listed(rps), surge_rps=_listed(surge_rps), service=service)


def _site_plan(site: Site, candidate: SiteCandidate) -> SitePlan:
    """One site's plan, with its clusters and queues in the order of the problem."""
    ordered = in_pool_order(site)
    row_of = {cluster.name: row for row, cluster in enumerate(ordered.clusters)}
    batch_rps = {queue.name: rps for queue, rps in zip(ordered.batch, candidate.batch_rps, strict=True)}
    primary = np.concatenate([pool.primary for pool in candidate.pools])
    load_rps = np.concatenate([pool.load_rps for pool in candidate.pools])
    primaries, backups = primary.astype(int).tolist(), (candidate.active - primary).astype(int).tolist()
    return SitePlan(
        name=site.name,
        clusters=[
            ClusterPlan(
                name=cluster.name,
                available=cluster.usable,
                primary=primaries[row_of[cluster.name]],
                backup=backups[row_of[cluster.name]],
                load_rps=_listed(load_rps[row_of[cluster.name]]),
            )
            for cluster in site.clusters
        ],
        grid_kw=_listed(candidate.grid_kw),
        pv_used_kw=_listed(candidate.pv_used_kw),
        charge_kw=_listed(-candidate.battery_kw),
        discharge_kw=_listed(candidate.battery_kw),
        batch_rps={queue.name: _listed(batch_rps[queue.name]) for queue in site.batch},
    )


def _shortfalls(window: Window, index: int, candidate: SiteCandidate) -> list[Shortfall]:
    problem, site = window.problem, window.sites[index].spec
    pools = zip(window.pools[window.site_pools[index]], candidate.pools, strict=True)
    owners = [(problem.pool_label(pool.name), pool.arrays.spec, part.shortfalls) for pool, part in pools]
    return [
        Shortfall(
            kind=kind,
            site=site.name,
            time=problem.time_of(place[-1]),
            amount=float(amounts[tuple(place)]),
            queue=spec.batch[place[0]].name if amounts.ndim == 2 else None,
            pool=pool,
        )
        for kind in reversed(SHORTFALL_UNITS)
        for pool, spec, shortfalls in [(None, site, candidate.shortfalls), *owners]
        if (amounts := shortfalls.get(kind)) is not None and amounts.any()
        for place in np.argwhere(amounts).tolist()
    ]


def _stranded(window: Window) -> Iterator[Shortfall]:
    """Load that may go to no other site. It is the same in every plan, so no candidate counts it."""
    problem, stranded_rps = window.problem, window.site_loss.stranded_rps
    for row, step in np.argwhere(stranded_rps).tolist():
        stream = window.topology.streams[row]
        yield Shortfall(
            kind="site_loss",
            site=problem.sites[stream.site].name,
            time=problem.time_of(step),
            amount=float(stranded_rps[row, step]),
            service=stream.service.name,
        )
