"""What decides the rows and columns of the model. Problems of one shape differ only in their parameters."""

import math
from typing import NamedTuple, Self

import numpy as np

from tidewatt_models.base import Ints
from tidewatt_models.formats.problem import Period
from tidewatt_models.physics.demand_charge import charged_steps
from tidewatt_models.window import SiteArrays, Window

Indices = tuple[int, ...]

_SMALL_POOL_SERVERS = 2_000  # with more, a line through the origin is about as near to the exact reserve as its hull


class Shape(NamedTuple):
    """The structure of a model. Each tuple gives, for every item, the index of what that item belongs to."""

    sites: int
    links: int
    pooled: bool  # the reserve is kept by pool, and not by cluster
    step_day: Indices  # embodied carbon is booked per day; a window is one such day, however long
    pool_site: Indices
    cluster_site: Indices
    cluster_pool: Indices
    cluster_group: Indices  # the clusters of a group turn load into power alike, so they share one load variable
    group_site: Indices
    group_pool: Indices
    queue_site: Indices
    queue_pool: Indices
    battery_site: Indices
    stream_pool: Indices
    route_stream: Indices
    route_link: Indices
    route_target: Indices  # a pool
    weighted_route: Indices  # of services at open sites that size themselves, whose shares hold at any load
    region_pools: tuple[Indices, ...]  # none without cover for a lost site
    case_region: Indices
    case_lost: Indices  # a pool
    hull_pool: Indices  # small pools. Only services get these rows, so that other problems keep their plans.
    starter_cluster: Indices  # clusters whose starts cost something, or count against a budget
    wake_limited_site: Indices  # sites whose wake budget can bind
    stop_limited_site: Indices
    squeezed_cluster: Indices  # clusters whose min_active may have to yield to the grid limit
    closing_stream: Indices  # those of sites that are closed in some step
    closing_queue: Indices
    wears: bool  # some battery's discharge has a cost
    voluntary_site: Indices  # those with a list of voluntary limits, even if it holds none just now
    charge_site: Indices  # of the demand charges
    reading_charge: Indices  # a reading is one step in which one charge may apply
    reading_step: Indices

    @classmethod
    def of(cls, window: Window) -> Self:
        problem, sites, topology, loss = window.problem, window.sites, window.topology, window.site_loss
        clusters = [(index, cluster) for index, site in enumerate(sites) for cluster in site.spec.clusters]
        cluster_pool = tuple(index for index, pool in enumerate(window.pools) for _ in pool.arrays.spec.clusters)
        pooled = problem.reserve.scope == "site"
        kinds = window.stacked("dynamic_kw_per_rps")[:, 0].tolist() if pooled else range(len(clusters))
        groups: dict[tuple[int, float], int] = {}
        cluster_group = [groups.setdefault(key, len(groups)) for key in zip(cluster_pool, kinds, strict=True)]
        squeezed = [_is_squeezed(site) for site in sites]
        counted = [bool(s.spec.boot_minutes) or math.isfinite(min(s.wake_budget, s.stop_budget)) for s in sites]
        queue_site = tuple(index for index, site in enumerate(problem.sites) for _ in site.batch)
        closes = [bool(steps.any()) for steps in window.closed]
        readings = _readings(window)
        return cls(
            sites=len(sites),
            pooled=pooled,
            links=len(problem.links),
            step_day=_days(window),
            cluster_site=tuple(site for site, _ in clusters),
            pool_site=_indices(topology.pool_site),
            cluster_pool=cluster_pool,
            cluster_group=tuple(cluster_group),
            group_site=tuple(window.pools[pool].site for pool, _ in groups),
            group_pool=tuple(pool for pool, _ in groups),
            queue_site=queue_site,
            queue_pool=tuple(index for index, pool in enumerate(window.pools) for _ in pool.arrays.spec.batch),
            battery_site=tuple(index for index, site in enumerate(problem.sites) if site.battery),
            stream_pool=_indices(topology.stream_pool),
            route_stream=_indices(topology.route_stream),
            route_link=_indices(topology.route_link),
            route_target=_indices(topology.route_target),
            weighted_route=tuple(
                route
                for route, row in enumerate(topology.route_stream.tolist() if problem.services else ())
                if topology.streams[row].demand.wake_headroom is not None and not closes[topology.streams[row].site]
            ),
            region_pools=tuple(map(_indices, loss.regions)),
            case_region=_indices(loss.case_region),
            case_lost=_indices(loss.case_lost),
            hull_pool=tuple(
                index
                for index, pool in enumerate(window.pools if pooled and problem.services else ())
                if pool.arrays.available.sum() <= _SMALL_POOL_SERVERS
            ),
            starter_cluster=tuple(
                index for index, (s, cluster) in enumerate(clusters) if cluster.start_kg or counted[s]
            ),
            wake_limited_site=tuple(index for index, site in enumerate(sites) if math.isfinite(site.wake_budget)),
            stop_limited_site=tuple(index for index, site in enumerate(sites) if math.isfinite(site.stop_budget)),
            squeezed_cluster=tuple(index for index, (site, _) in enumerate(clusters) if squeezed[site]),
            closing_stream=tuple(index for index, stream in enumerate(topology.streams) if closes[stream.site]),
            closing_queue=tuple(index for index, site in enumerate(queue_site) if closes[site]),
            wears=any(site.wear_cost_per_kw for site in sites),
            voluntary_site=tuple(index for index, site in enumerate(problem.sites) if site.voluntary_limit_kw),
            charge_site=tuple(index for index, site in enumerate(problem.sites) for _ in site.demand_charges),
            reading_charge=_indices(readings[0]),
            reading_step=_indices(readings[1]),
        )

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension that several components use."""
        return {
            "site": self.sites,
            "pool": len(self.pool_site),
            "cluster": len(self.cluster_site),
            "group": len(self.group_site),
            "queue": len(self.queue_site),
            "battery": len(self.battery_site),
            "link": self.links,
            "stream": len(self.stream_pool),
            "route": len(self.route_link),
            "step": len(self.step_day),
        }


def _indices(values: Ints) -> Indices:
    return tuple(values.tolist())


def _days(window: Window) -> Indices:
    problem = window.problem
    if not isinstance(problem, Period):
        return (0,) * problem.steps
    return tuple((problem.time_of(step).date() - problem.start.date()).days for step in range(problem.steps))


def _readings(window: Window) -> tuple[Ints, ...]:
    """The pairs of a demand charge and a step that get a row.

    A window has every pair, so that it keeps its shape as it moves. A period has only those in which the charge
    applies, since most would be for other months.
    """
    charges = [charge for site in window.problem.sites for charge in site.demand_charges]
    applies = np.array([charged_steps(charge, window.steps) for charge in charges]).reshape(-1, window.steps)
    return np.nonzero(applies if isinstance(window.problem, Period) else np.ones_like(applies))


def _is_squeezed(site: SiteArrays) -> bool:
    """Whether the grid limit may be too low to power `min_active`.

    A limit that varies always counts, so that a later window needs no new model.
    """
    least_kw = float((site.standing_kw * site.min_active).sum())
    return least_kw > 0 and (isinstance(site.spec.grid_limit_kw, list) or least_kw > site.supply_kw.min())
