"""The capacity that could be woken for a whole step's surge, at a pool that runs only one boot time's margin."""

from collections import defaultdict
from functools import cached_property

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.problem import Demand, Link, Problem, Service
from tidewatt_models.topology import in_pool_order
from tidewatt_models.window import SiteArrays, pools_of

_MOST_SPILL_LINKS = 8  # of one service at one site, or a large mesh would swell every assignment

Spill = list[tuple[Link, Floats]]  # each link, with the requests for which servers could be woken at its end


def wake_rps(demand: Demand) -> Floats:
    """The arrivals with a whole step's surge."""
    return np.asarray(np.array(demand.rps) * (1 + np.asarray(demand.wake_headroom or 0.0)))


class WakeablePool:
    """The capacity that one pool could wake, in its own unit.

    Under a grid limit, every pool of a site wakes the same share of its servers.
    """

    def __init__(self, name: str, arrays: SiteArrays, site: SiteArrays, problem: Problem) -> None:
        self.name, self.arrays, self.site = name, arrays, site
        demands = site.spec.demands
        self.streams = [
            (one, demands[one.name]) for one in problem.all_services if one.pool == name and one.name in demands
        ]
        self.sizes_itself = bool(self.streams) and all(demand.wake_headroom is not None for _, demand in self.streams)

    @cached_property
    def free_rps(self) -> Floats:
        """What the servers for which there is power could carry beyond the pool's own load and its usual margin."""
        return self._free_rps(self.site.supply_kw)

    def _free_rps(self, supply_kw: Floats) -> Floats:
        site, pool = self.site, self.arrays
        powered_share = np.clip(supply_kw / max(float(site.full_kw[:, 0] @ site.available[:, 0]), 1e-9), 0, 1)
        own_rps = pool.arrivals_rps + pool.surge_rps + pool.pinned_rps
        return np.asarray(powered_share * (pool.expected_rps[:, 0] @ pool.available[:, 0]) - own_rps)

    @cached_property
    def room_rps(self) -> Floats:
        """The room for other sites' traffic. It keeps a voluntary limit, which a site misses only for its own surge."""
        return np.asarray(self.site.takes_flow * np.maximum(self._free_rps(self.site.lean_supply_kw), 0))


class Wakeable:
    """Every pool of a problem, by the name of its site and then by its own."""

    def __init__(self, problem: Problem) -> None:
        self.pools: dict[str, dict[str, WakeablePool]] = {}
        for spec in problem.sites:
            site = SiteArrays(in_pool_order(spec), problem)
            parts = zip(spec.pools, pools_of(site, problem), strict=True)
            self.pools[spec.name] = {name: WakeablePool(name, part[0], site, problem) for name, part in parts}
        self._runs = {(site.name, one.name) for site in problem.sites for one in problem.all_services if site.runs(one)}
        self._links: defaultdict[str, list[Link]] = defaultdict(list)
        for link in problem.links:
            self._links[link.source].append(link)

    def spill(self, site: str, service: Service, demand: Demand) -> Spill:
        """Where a surge may go that the site's own servers cannot carry. The link to the most room comes first."""
        limited = service.at_source(demand)
        rooms = [
            (link, self.pools[link.to][service.pool].room_rps / service.work_per_request)
            for link in self._links[site]
            if (link.to, service.name) in self._runs and limited.may_use(link)
        ]
        return sorted(rooms, key=lambda room: -min(room[0].capacity_rps, room[1][0]))[:_MOST_SPILL_LINKS]

    def left_in_surge_rps(self, site: str) -> dict[str, Floats]:
        """For each pool that sizes itself, what is left for batch that cannot yield, or below zero what is lacking.

        Guests have gone home by then. What one service takes of a link, or of the room at its end, is lost to the next.
        """
        carried_rps: dict[str, Floats] = {}  # requests, by destination
        left = {}
        for pool in (pool for pool in self.pools[site].values() if pool.sizes_itself):
            landed_rps: dict[str, Floats] = {}  # work
            home_rps = zero = np.zeros(pool.site.spec.steps)
            for service, demand in pool.streams:
                work, surged_rps = service.work_per_request, wake_rps(demand)
                fits_rps = {
                    link.to: np.minimum(
                        link.capacity_rps - carried_rps.get(link.to, zero), rps - landed_rps.get(link.to, zero) / work
                    )
                    for link, rps in self.spill(site, service, demand)
                }
                elsewhere_rps = sum(fits_rps.values(), zero)
                sent_rps = np.minimum(elsewhere_rps, demand.movable_share * surged_rps)
                home_rps = home_rps + (surged_rps - sent_rps) * work
                for to, rps in fits_rps.items():
                    taken_rps = rps * sent_rps / np.maximum(elsewhere_rps, 1e-9)
                    carried_rps[to] = carried_rps.get(to, zero) + taken_rps
                    landed_rps[to] = landed_rps.get(to, zero) + taken_rps * work
            left[pool.name] = pool.free_rps - np.maximum(home_rps - pool.arrays.arrivals_rps - pool.arrays.surge_rps, 0)
        return left
