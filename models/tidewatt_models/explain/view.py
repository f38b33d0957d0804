"""One site's part of a plan, lined up with the problem."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Link, Service
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.wakeable import Wakeable
from tidewatt_models.window import Pool, Window
from tidewatt_models.wording import in_unit

NEAR = 0.01  # requests/s, kW or kWh: twice the verifier's tolerance


class RouteView(NamedTuple):
    """One stream on one link, in one step."""

    row: int
    stream: int
    service: Service
    link_row: int
    link: Link
    rps: float
    surge_rps: float
    link_rps: float  # of all services, with their surges
    open: bool  # the site at its end takes traffic

    @property
    def full(self) -> bool:
        return self.link_rps >= self.link.capacity_rps - NEAR


def routes_of(window: Window, plan: Plan, step: int) -> list[RouteView]:
    """Every route in `step`, with the busiest first."""
    topology, links = window.topology, window.problem.links
    carried = {(one.source, one.to, one.service or DEFAULT): (one.rps[step], one.surge_rps[step]) for one in plan.flows}
    link_rps: defaultdict[tuple[str, str], float] = defaultdict(float)
    for (source, to, _), both in carried.items():
        link_rps[source, to] += sum(both)
    takes_flow = window.per_site("takes_flow")[window.link_target, step].tolist()
    routes = []
    for row, (stream, number) in enumerate(
        zip(topology.route_stream.tolist(), topology.route_link.tolist(), strict=True)
    ):
        link, service = links[number], topology.streams[stream].service
        rps, surge_rps = carried.get((link.source, link.to, service.name), (0.0, 0.0))
        on_link = link_rps[link.source, link.to], takes_flow[number]
        routes.append(RouteView(row, stream, service, number, link, rps, surge_rps, *on_link))
    return sorted(routes, key=lambda route: -route.rps)


class SiteView:
    """One site's plan beside its problem. Arrays are [cluster or queue, step].

    An attribute that begins with `first_` is the site's first row among the rows of all sites in the model.
    """

    def __init__(
        self, window: Window, plan: Plan, index: int, step: int, routes: list[RouteView], work_units: Mapping[str, str]
    ) -> None:
        self.index, self.step, self.work_units = index, step, work_units
        self.time_of = window.problem.time_of
        self.window = window
        self.pools = window.pools[window.site_pools[index]]
        self.streams = {row: stream for row, stream in enumerate(window.topology.streams) if stream.site == index}
        self.arrays = window.sites[index]
        self.spec = spec = self.arrays.spec
        self.planned = next(site for site in plan.sites if site.name == spec.name)
        by_name = {cluster.name: cluster for cluster in self.planned.clusters}
        self.clusters = [by_name[cluster.name] for cluster in spec.clusters]
        self.active = self.arrays.active_in(self.planned)
        idle = [0.0] * spec.steps
        self.batch_rps = np.array([self.planned.batch_rps.get(q.name, idle) for q in spec.batch]).reshape(
            -1, spec.steps
        )
        self.outbound = [route for route in routes if route.link.source == spec.name]
        self.inbound = [route for route in routes if route.link.to == spec.name]
        before = window.problem.sites[:index]
        self.first_cluster = sum(len(site.clusters) for site in before)
        self.first_queue = sum(len(site.batch) for site in before)
        self.first_battery = sum(site.battery is not None for site in before)

    def load_rps(self, pool: Pool) -> float:
        return sum(cluster.load_rps[self.step] for cluster in self.clusters[pool.clusters])

    def label(self, pool: str) -> str | None:
        return self.window.problem.pool_label(pool)

    def unit(self, pool: str) -> str:
        return in_unit("requests/s", of_pool=bool(self.label(pool)), unit=self.work_units.get(pool))

    def unwakeable_rps(self) -> dict[str, float]:
        """By pool, the part of a whole step's surge for which no server could be woken, here or along a link."""
        if all(demand.wake_headroom is None for demand in self.spec.demands.values()):
            return {}
        left_rps = Wakeable(self.window.problem).left_in_surge_rps(self.spec.name)
        firm_rps = self.batch_rps[:, self.step] * ~self.arrays.preemptible
        return {
            pool.name: max(0.0, float(firm_rps[pool.queues].sum() - left_rps[pool.name][self.step]))
            for pool in self.pools
            if pool.name in left_rps
        }

    def surge_rps(self, pool: Pool) -> float:
        """The work that a surge would bring to `pool`."""
        received, sent = (
            sum(one.surge_rps * one.service.work_per_request for one in routes if one.service.pool == pool.name)
            for routes in (self.inbound, self.outbound)
        )
        return max(0.0, float(pool.arrays.surge_rps[self.step]) + (received - sent))

    def shown_clusters(self, wanted: str | None, most: int) -> list[int]:
        """The rows of the `wanted` cluster, or else of those with most servers on."""
        rows = [row for row, cluster in enumerate(self.clusters) if wanted in (None, cluster.name)]
        return sorted(rows, key=lambda row: -self.active[row, self.step])[:most]
