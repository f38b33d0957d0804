"""The pools, streams and routes of a problem, numbered. Without services they are its sites, sites and links."""

from typing import NamedTuple

import numpy as np

from tidewatt_models.base import Ints
from tidewatt_models.formats.problem import Demand, Problem, Service, Site


class Stream(NamedTuple):
    """One service's arrivals at one site."""

    site: int
    pool: int
    service: Service
    demand: Demand


class Topology:
    """A problem's pools, streams and routes. A route is a link that the service's rules allow a stream to use."""

    def __init__(self, problem: Problem) -> None:
        self.pools = [(index, name) for index, site in enumerate(problem.sites) for name in site.pools]
        pool_at = {(problem.sites[site].name, name): row for row, (site, name) in enumerate(self.pools)}
        self.streams: list[Stream] = []
        rows_at: dict[str, range] = {}
        for index, site in enumerate(problem.sites):
            first, demands = len(self.streams), site.demands
            self.streams += [
                Stream(index, pool_at[site.name, service.pool], service, demands[service.name])
                for service in problem.all_services
                if service.name in demands and (site.name, service.pool) in pool_at
            ]
            rows_at[site.name] = range(first, len(self.streams))
        limited = [stream.service.at_source(stream.demand) for stream in self.streams]
        runs = {(site.name, one.name) for site in problem.sites for one in problem.all_services if site.runs(one)}
        routes = [
            (number, row, pool_at[link.to, service.pool])
            for number, link in enumerate(problem.links)
            for row in rows_at[link.source]
            if (link.to, (service := limited[row]).name) in runs and service.may_use(link)
        ]
        self.pool_site: Ints = np.array([site for site, _ in self.pools], dtype=np.int64)
        self.stream_site: Ints = np.array([stream.site for stream in self.streams], dtype=np.int64)
        self.stream_pool: Ints = np.array([stream.pool for stream in self.streams], dtype=np.int64)
        table: Ints = np.array(routes, dtype=np.int64).reshape(-1, 3)
        self.route_link, self.route_stream, self.route_target = table[:, 0], table[:, 1], table[:, 2]
        self.route_source: Ints = self.stream_pool[self.route_stream]  # a pool, like the target


def in_pool_order(site: Site) -> Site:
    """The site with the clusters, and the queues, of each pool next to each other. Arrays have them in this order."""
    if len(pools := site.pools) == 1:
        return site
    return site.replace(
        clusters=sorted(site.clusters, key=lambda cluster: pools.index(cluster.pool)),
        batch=sorted(site.batch, key=lambda queue: pools.index(queue.pool)),
    )
