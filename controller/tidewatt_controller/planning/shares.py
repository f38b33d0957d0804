"""From a plan to each site's share of it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from tidewatt_controller.planning.leeway import leeways
from tidewatt_controller.store import Published
from tidewatt_models.formats.messages import SERVICES_VERSION, Assignment, Outbound, ServiceShare
from tidewatt_models.formats.plan import Flow, Plan
from tidewatt_models.formats.problem import Link, Problem, Site
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.topology import Topology


def split_plan(plan: Published, problem: Problem, configured_links: Iterable[Link] = ()) -> dict[str, Assignment]:
    """Each site's share of the plan. A site without services gets one that every version can read.

    Sites with services are told only the configured latencies, since their own measurements are newer than ours.
    """
    capacity_rps = {(link.source, link.to): link.capacity_rps for link in problem.links}
    outbound = defaultdict(list)
    for flow in _flows(plan, problem):
        sent = Outbound(**dict(flow), capacity_rps=capacity_rps[flow.source, flow.to])
        outbound[flow.source, flow.service or DEFAULT].append(sent)
    latency_ms: defaultdict[str, dict[str, float]] = defaultdict(dict)
    for link in configured_links if problem.services else ():
        if (ms := link.stated_latency_ms) is not None:
            latency_ms[link.source][link.to] = ms
    unsolved = {name for part in plan.unsolved for name in part.sites}
    planned, leeway = {site.name: site for site in plan.sites}, leeways(plan, problem)
    services = {service.name: service for service in problem.all_services}

    def traffic(site: Site) -> dict[str, Any]:
        shares = {
            name: {
                "forecast_rps": demand.rps,
                "surge_rps": np.multiply(demand.headroom, demand.rps).tolist(),
                "outbound": outbound[site.name, name],
                "leeway": leeway.get((site.name, name)),
            }
            for name, demand in site.demands.items()
        }
        if site.demand is None:
            return shares[DEFAULT]
        terms = {"pool", "work_per_request", "max_latency_ms", "allowed_sites"}
        return {
            "version": SERVICES_VERSION,
            "forecast_rps": [0.0] * site.steps,
            "surge_rps": [0.0] * site.steps,
            "outbound": [],
            "services": {
                name: ServiceShare(**own, **services[name].model_dump(include=terms)) for name, own in shares.items()
            },
            "link_latency_ms": latency_ms[site.name],
        }

    return {
        site.name: Assignment(
            epoch=plan.epoch,
            plan_id=plan.id,
            issued_at=plan.issued_at,
            expires_at=plan.expires_at,
            start=plan.start,
            step_minutes=plan.step_minutes,
            site=planned[site.name],
            uses_battery=site.battery is not None and plan.termination != "rule" and site.name not in unsolved,
            shadow=plan.shadow,
            **traffic(site),
        )
        for site in problem.sites
    }


def _flows(plan: Plan, problem: Problem) -> Iterator[Flow]:
    """The plan's flows. A site without services gets one for every link that it may use, with no service named."""
    plain = {site.name for site in problem.sites if site.demand is None} if problem.services else set()
    yield from (flow for flow in plan.flows if flow.source not in plain)
    used = {(flow.source, flow.to): flow.replace(service=None) for flow in plan.flows if flow.source in plain}
    none_rps = [0.0] * problem.steps
    for number in Topology(problem).route_link.tolist() if plain else ():
        if (link := problem.links[number]).source in plain:
            yield used.get((link.source, link.to)) or Flow(
                source=link.source, to=link.to, rps=none_rps, surge_rps=none_rps
            )
