"""A problem as arrays, with its defaults filled in. Clusters and queues run down the rows, steps along the columns."""

import math
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tidewatt_models.base import Floats, Ints
from tidewatt_models.formats.plan import SitePlan
from tidewatt_models.formats.problem import Problem, Site
from tidewatt_models.physics.demand_charge import added_cost, charged_steps, peak_kw
from tidewatt_models.physics.embodied import embodied_kg_per_day, marginal_kg_per_day
from tidewatt_models.physics.power import dynamic_kw_per_rps, standing_kw
from tidewatt_models.physics.reserve import backups_needed, loss_bound_rps, lost_capacity_rps
from tidewatt_models.physics.switching import budget_per_step, starts
from tidewatt_models.site_loss import SiteLoss
from tidewatt_models.topology import Topology, in_pool_order

_UNIT_LEEWAY = 10
_LATE_SECONDS = 1.0  # of processor time, that one site's exact reserve may take after the deadline


class SiteArrays:
    """One site. What a cluster has once is a column, so that it broadcasts over steps.

    One of a site's pools is read as a site that has only that pool's clusters, queues and load. Where a site has
    several, load and reserve mean something only in its pools, and limits on power and switching only in the site.
    """

    def __init__(self, site: Site, problem: Problem, deadline: float = math.inf) -> None:
        self.spec = site
        self.deadline = deadline  # on the monotonic clock
        self._late_seconds = 0.0
        self.reserve = problem.reserve
        self.pooled = problem.reserve.scope == "site"
        self.hours = problem.step_hours
        self.embodied_cost_per_kg = problem.costs.carbon_per_kg * problem.costs.embodied_weight
        self._read_clusters(site)
        self._read_series(site, problem)
        self._read_grid(site, problem)
        self.closed = np.array(site.closed or [False] * site.steps)
        self.takes_flow = ~(self.closed | np.array(site.no_inflow or False))

    def _read_clusters(self, site: Site) -> None:
        def column(field: str) -> Floats:
            return np.array([getattr(cluster, field) for cluster in site.clusters], dtype=float)[:, None]

        self.available = column("usable")
        self.min_active = np.minimum(column("min_active"), self.available)
        # NaN where unknown. A server that is no longer available is gone already, and needs no stop.
        self.active_before = np.minimum(column("active_now"), self.available)
        servers = sum(cluster.servers for cluster in site.clusters)
        self.stop_budget = budget_per_step(site.stops_per_hour, self.hours, servers)
        self.wake_budget = budget_per_step(site.wakes_per_hour, self.hours, servers)
        self.start_kg = column("start_kg")
        self.failure_probability = column("failure_probability")
        self.capacity_rps = column("capacity_rps")
        self.expected_rps = self.capacity_rps * (1 - self.failure_probability)
        idle_kw, peak_kw = column("idle_kw"), column("peak_kw")
        self.standing_kw = standing_kw(idle_kw, peak_kw, site)
        self.dynamic_kw_per_rps = dynamic_kw_per_rps(idle_kw, peak_kw, column("rate_rps"), site)
        self.full_kw = self.standing_kw + self.dynamic_kw_per_rps * self.capacity_rps
        # The arguments of the embodied formulas, after the number of active servers.
        self.life = tuple(map(column, ("servers", "embodied_kg", "calendar_age_days", "remaining_life_days")))

    def _read_series(self, site: Site, problem: Problem) -> None:
        def series(values: list[float] | None) -> Floats:
            return np.zeros(site.steps) if values is None else np.array(values, dtype=float)

        pools, demands = site.pools, site.demands
        self.arrivals_rps, self.surge_rps = series(None), series(None)
        for service in problem.all_services:
            if service.pool in pools and (demand := demands.get(service.name)):
                work_rps = series(demand.rps) * service.work_per_request
                self.arrivals_rps += work_rps
                self.surge_rps += work_rps * np.asarray(demand.headroom)
        self.pinned_rps = sum(map(site.pinned_on, pools), series(None))
        self.pv_kw = series(site.pv_kw)
        self.operating_kg_per_kw = series(site.carbon_g_per_kwh) * self.hours / 1000
        self.grid_cost_per_kw = problem.costs.per_kwh(site.carbon_g_per_kwh, site.price_per_kwh) * self.hours
        # Of each start. A negative price counts as none, or the plan would switch servers on and off to earn it.
        self.boot_cost = self.standing_kw * np.maximum(self.grid_cost_per_kw, 0) * site.boot_minutes / 60 / self.hours
        self.released = np.array([queue.released for queue in site.batch], dtype=float).reshape(-1, site.steps)
        self.due = np.array([queue.due for queue in site.batch], dtype=float).reshape(-1, site.steps)
        self.preemptible = np.array([queue.preemptible for queue in site.batch], dtype=bool)
        self.backlog_cost = np.array([queue.backlog_cost_per_rps_hour for queue in site.batch], dtype=float)

    def _read_grid(self, site: Site, problem: Problem) -> None:
        """Read the site's limits and costs at the grid. A limit is infinite in a step that has none."""
        firm_kw = math.inf if site.grid_limit_kw is None else site.grid_limit_kw
        self.grid_limit_kw: Floats = np.full(site.steps, firm_kw)
        self.voluntary_limit_kw: Floats = np.full(site.steps, math.inf)
        if site.voluntary_limit_kw:
            self.voluntary_limit_kw[:] = [math.inf if kw is None else kw for kw in site.voluntary_limit_kw]
        self.has_voluntary_limit = any(kw is not None for kw in site.voluntary_limit_kw or ())
        self.energy_weight = weight = problem.costs.energy_weight
        self.peak_cost_per_kw = weight * sum(charge.price_per_kw for charge in site.demand_charges)  # at the most
        self.wear_cost_per_kw = weight * site.battery.wear_cost_per_kwh * self.hours if site.battery else 0.0

    @cached_property
    def most_batch_rps(self) -> Floats:
        """The most that each queue may run: nothing or only what falls due in a closed step, and else infinity."""
        may_run = np.array([queue.runs_while_closed for queue in self.spec.batch], dtype=bool)[:, None]
        return np.where(self.closed, may_run * np.diff(self.due, prepend=0.0) / self.hours, np.inf)

    @cached_property
    def forced_batch_rps(self) -> Floats:
        """What runs in closed steps even if all that was released before them is done."""
        released_while_open = np.maximum.accumulate(self.released * ~self.closed, axis=1)
        return np.asarray(np.clip((self.due - released_while_open) / self.hours, 0, self.most_batch_rps))

    @cached_property
    def supply_kw(self) -> Floats:
        """What the grid and PV can give the servers and the battery. Negative where the base load is too much."""
        return self.grid_limit_kw + self.pv_kw - self.spec.base_load_kw

    @cached_property
    def lean_supply_kw(self) -> Floats:
        """What the grid and PV can give the servers and the battery, within the voluntary limit too."""
        return np.minimum(self.supply_kw, self.voluntary_limit_kw + self.pv_kw - self.spec.base_load_kw)

    def free_grid_kw(self, grid_kw: Floats) -> Floats:
        """What the site could draw in place of `grid_kw`, within its limits and for no more in demand charges."""
        most_kw = np.minimum(self.grid_limit_kw, self.voluntary_limit_kw)
        for charge in (one for one in self.spec.demand_charges if one.price_per_kw * self.energy_weight):
            paid_kw = max(charge.peak_so_far_kw, peak_kw(charge, grid_kw))
            most_kw = np.where(charged_steps(charge, len(grid_kw)), np.minimum(most_kw, paid_kw), most_kw)
        return np.asarray(most_kw)

    def cost_of_peaks(self, grid_kw: Floats) -> float:
        return self.energy_weight * sum(added_cost(charge, grid_kw) for charge in self.spec.demand_charges)

    def cost_of_wear(self, battery_kw: Floats) -> float:
        """The cost of the battery's wear, where discharge in `battery_kw` is positive."""
        return self.wear_cost_per_kw and self.wear_cost_per_kw * float(np.maximum(battery_kw, 0).sum())

    @property
    def most_kw(self) -> float:
        """What the site draws with every server full and the battery charging."""
        battery_kw = self.spec.battery.power_kw if self.spec.battery else 0
        return float(self.spec.base_load_kw + battery_kw + self.full_kw[:, 0] @ self.available[:, 0])

    def active_in(self, plan: SitePlan) -> Floats:
        counts = {cluster.name: np.add(cluster.primary, cluster.backup) for cluster in plan.clusters}
        return np.array([counts[cluster.name] for cluster in self.spec.clusters], dtype=float)

    def servers_kw(self, active: Floats, load_rps: Floats) -> Floats:
        return np.asarray(self.standing_kw[:, 0] @ active + self.dynamic_kw_per_rps[:, 0] @ load_rps)

    def cost_of_boots(self, active: Floats) -> float:
        return float((self.boot_cost * starts(active, self.active_before)).sum()) if self.spec.boot_minutes else 0.0

    def embodied_kg(self, active: Floats) -> float:
        """The wear of the active servers over the window, and that of their starts."""
        days = active.shape[1] * self.hours / 24
        wear_kg = embodied_kg_per_day(active.mean(axis=1, keepdims=True), *self.life).sum() * days
        return float(wear_kg + (self.start_kg * starts(active, self.active_before)).sum())

    def marginal_kg_per_day(self, mean_active: Floats) -> Floats:
        return marginal_kg_per_day(mean_active, *self.life)

    def safe_primaries(self, active: Floats) -> Floats:
        """The most primaries that the other active servers of a cluster can back up."""
        return active - backups_needed(active, self.failure_probability, self.reserve.confidence)

    def room_rps(self, active: Floats) -> tuple[Floats, Floats]:
        """Each cluster's capacity that may carry load without touching the reserve, and the rest."""
        safe = active if self.pooled else self.safe_primaries(active)
        return self.capacity_rps * safe, self.capacity_rps * (active - safe)

    def firm_rps(self, active: Floats) -> Floats:
        """The firm need that whole counts of servers carry, by the exact rule of the reserve's scope.

        A pool that has used up its time gets a quick figure, which is a little lower.
        """
        capacity = self.capacity_rps[:, 0]
        if not self.pooled:
            return capacity @ self.safe_primaries(active)
        loss_rps = lost_capacity_rps if self._late_seconds < _LATE_SECONDS else loss_bound_rps
        began = time.thread_time()
        lost = loss_rps(active, self.failure_probability[:, 0], capacity, self.reserve.confidence)
        if time.monotonic() > self.deadline:
            self._late_seconds += time.thread_time() - began
        return np.asarray(capacity @ active - lost)


def tempered(overall: float, by_site: list[float]) -> float:
    """A unit for all sites, held near that of the middle site, so that no one site sets it."""
    logs = [math.log(value) for value in by_site if value > 0]
    if len(logs) < 2:
        return overall
    middle = math.exp(statistics.median(logs))
    return min(max(overall, middle / _UNIT_LEEWAY), middle * _UNIT_LEEWAY)


class FixedTraffic(NamedTuple):
    """What a window's sites exchange with sites outside it."""

    sent_rps: Floats  # [flow or surge, stream, step]
    gained_rps: Floats  # [flow or surge, pool, step]: the work received, less that sent


class Pool(NamedTuple):
    """The clusters of one site that do the same work."""

    name: str
    site: int
    arrays: SiteArrays
    clusters: slice  # its rows among the site's
    queues: slice
    server_rps: float  # of a typical server in the pools of this name

    @property
    def tolerance_rps(self) -> float:
        return min(5e-4, 1e-5 * self.server_rps)


class Window:
    """Every site, pool and route of a problem. Traffic is in requests/s, and a pool's load in its own unit of work."""

    def __init__(self, problem: Problem, deadline: float = math.inf, fixed: FixedTraffic | None = None) -> None:
        self.problem = problem
        self.steps = problem.steps
        self.hours = problem.step_hours
        self.topology = Topology(problem)
        self.sites = [SiteArrays(in_pool_order(site), problem, deadline) for site in problem.sites]
        self.closed = self.per_site("closed")
        self.life = [np.concatenate(columns) for columns in zip(*(site.life for site in self.sites), strict=True)]
        self._read_pools(deadline)
        self._read_links()
        self._read_streams(fixed)

    def _read_pools(self, deadline: float) -> None:
        parts = [part for site in self.sites for part in pools_of(site, self.problem, deadline)]
        capacities: defaultdict[str, list[Floats]] = defaultdict(list)
        for (_, name), (arrays, _, _) in zip(self.topology.pools, parts, strict=True):
            capacities[name].append(arrays.capacity_rps)
        typical_rps = {
            name: tempered(float(np.median(np.concatenate(each))), [float(rps.mean()) for rps in each])
            for name, each in capacities.items()
        }
        self.pools = [
            Pool(name, site, *part, typical_rps[name])
            for (site, name), part in zip(self.topology.pools, parts, strict=True)
        ]
        firsts = np.searchsorted(self.topology.pool_site, range(len(self.sites) + 1)).tolist()
        self.site_pools = [slice(*ends) for ends in pairwise(firsts)]
        self.pool_server_rps: Floats = np.array([[pool.server_rps] for pool in self.pools])
        # To be added up or compared, the work of all pools is counted in the first one's unit, server for server.
        self.server_rps, self.tolerance_rps = self.pools[0].server_rps, self.pools[0].tolerance_rps
        self.pool_weight: Floats = self.server_rps / self.pool_server_rps
        self.pool_tolerance_rps: Floats = np.array([[pool.tolerance_rps] for pool in self.pools])

    def _read_links(self) -> None:
        problem = self.problem
        number = {site.name: index for index, site in enumerate(problem.sites)}
        self.link_source: Ints = np.array([number[link.source] for link in problem.links], dtype=np.int64)
        self.link_target: Ints = np.array([number[link.to] for link in problem.links], dtype=np.int64)
        capacity_rps = np.array([link.capacity_rps for link in problem.links], dtype=float)[:, None]
        self.link_capacity_rps: Floats = capacity_rps * self.per_site("takes_flow")[self.link_target]
        cost_per_rps_hour = np.array([link.cost_per_rps_hour for link in problem.links], dtype=float)[:, None]
        link_cost_per_rps = problem.costs.migration_weight * self.hours * cost_per_rps_hour
        self.route_cost_per_rps: Floats = link_cost_per_rps[self.topology.route_link]

    def _read_streams(self, fixed: FixedTraffic | None) -> None:
        topology, streams = self.topology, self.topology.streams
        self.work_per_request: Floats = np.array([one.service.work_per_request for one in streams])[:, None]
        self.stream_server_rps: Floats = self.pool_server_rps[topology.stream_pool] / self.work_per_request
        self.route_server_rps: Floats = self.stream_server_rps[topology.route_stream]  # the requests that fill a server
        self.stream_tolerance_rps = self.pool_tolerance_rps[topology.stream_pool] / np.maximum(self.work_per_request, 1)
        own_rps = np.zeros((2, len(streams), self.steps))
        for row, stream in enumerate(streams):
            own_rps[:, row] = stream.demand.rps
            own_rps[1, row] *= stream.demand.headroom
        movable_share = np.array([stream.demand.movable_share for stream in streams])[:, None]
        self.movable_rps: Floats = movable_share * own_rps  # [flow or surge, stream, step]
        self.arrivals_rps = self.per_pool("arrivals_rps")
        self.pinned_rps = self.per_pool("pinned_rps")
        self.surge_rps = self.per_pool("surge_rps")
        if fixed:
            self.movable_rps = np.maximum(self.movable_rps - fixed.sent_rps, 0)
            self.arrivals_rps = np.maximum(self.arrivals_rps + fixed.gained_rps[0], 0)
            self.surge_rps = np.maximum(self.surge_rps + fixed.gained_rps[1], 0)
        self.site_loss = SiteLoss(self.problem, topology, own_rps[0], self.pinned_rps)

    @cached_property
    def leaving_rps(self) -> tuple[Floats, Floats]:
        """The arrivals, and then the surge, that closed sites send away if the others have room: [stream, step]."""
        topology = self.topology
        links_rps = self.closed[topology.stream_site] * self.sent(self.link_capacity_rps[topology.route_link])
        flow_rps = np.minimum(self.movable_rps[0], links_rps)
        return flow_rps, np.minimum(self.movable_rps[1], links_rps - flow_rps)

    def per_site(self, name: str) -> Floats:
        """A series of every site: [site, step]."""
        return np.array([getattr(site, name) for site in self.sites])

    def per_pool(self, name: str) -> Floats:
        return np.array([getattr(pool.arrays, name) for pool in self.pools])

    def stacked(self, name: str) -> Floats:
        """The rows of every site's clusters or queues, one site after another, and so one pool after another."""
        return np.concatenate([getattr(site, name) for site in self.sites])

    def sent(self, along_routes: Floats) -> Floats:
        """The requests that each stream sends along its routes."""
        return self._summed(along_routes, self.topology.route_stream, len(self.topology.streams))

    def carried(self, along_routes: Floats) -> Floats:
        """The requests on each link."""
        return self._summed(along_routes, self.topology.route_link, len(self.problem.links))

    def gained(self, along_routes: Floats) -> Floats:
        """The work that each pool receives, less what it sends."""
        topology, pools = self.topology, len(self.pools)
        work = along_routes * self.work_per_request[topology.route_stream]
        return self._summed(work, topology.route_target, pools) - self._summed(work, topology.route_source, pools)

    def _summed(self, along_routes: Floats, owners: Ints, count: int) -> Floats:
        total = np.zeros((count, self.steps))
        np.add.at(total, owners, along_routes)
        return total


def pools_of(
    site: SiteArrays, problem: Problem, deadline: float = math.inf
) -> Iterator[tuple[SiteArrays, slice, slice]]:
    """Each pool's arrays, and its rows among the site's clusters and queues."""
    spec, clusters, queues = site.spec, slice(0, 0), slice(0, 0)
    for name in (names := spec.pools):
        clusters = slice(clusters.stop, clusters.stop + sum(cluster.pool == name for cluster in spec.clusters))
        queues = slice(queues.stop, queues.stop + sum(queue.pool == name for queue in spec.batch))
        if len(names) > 1:
            site = SiteArrays(
                spec.replace(clusters=spec.clusters[clusters], batch=spec.batch[queues]), problem, deadline
            )
        yield site, clusters, queues
