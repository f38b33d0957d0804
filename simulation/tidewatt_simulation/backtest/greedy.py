"""The rule that a careful engineer would write instead of a solver.

Traffic goes to the cleaner site, unless PV at home carries it. Batch takes the cheapest room before its deadline: PV,
then servers that stand by anyway, then the cleanest hours. The battery takes spare PV, and gives it back in the
dirtiest hours. Servers are chosen by their carbon per request, age included. The forecasts, the headroom and the
exact reserve are the product's own. Each pool is a place of its own, with a fixed share of its site's power.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import BatchQueue, Problem, Site
from tidewatt_models.physics.power import dynamic_kw_per_rps, standing_kw
from tidewatt_models.rules import staff
from tidewatt_models.topology import Topology
from tidewatt_models.window import SiteArrays
from tidewatt_simulation.backtest.power_share import power_share

_USABLE_SHARE = 0.98  # of the expected capacity; the rest is for the reserve
_NEGLIGIBLE = 1e-6


@dataclass
class _Place:
    """A pool with average servers. `load_rps` and `surge_rps` follow the decisions as they are made."""

    site: Site  # with only the queues of this pool
    power_share: float
    step_hours: float
    cost_per_kwh: Floats
    standing_kw_per_rps: float
    dynamic_kw_per_rps: float
    spare_pv_kw: Floats  # after the base load
    capacity_rps: Floats
    load_rps: Floats
    surge_rps: Floats

    @property
    def kw_per_rps(self) -> float:
        return max(self.standing_kw_per_rps + self.dynamic_kw_per_rps, _NEGLIGIBLE)

    @property
    def net_load_kw(self) -> Floats:
        return self.load_rps * self.kw_per_rps + self.surge_rps * self.standing_kw_per_rps - self.spare_pv_kw

    @property
    def room_rps(self) -> Floats:
        return np.maximum(self.capacity_rps - self.load_rps - self.surge_rps, 0)

    @property
    def batch_need_rps(self) -> float:
        """The mean rate of the batch that is due and finds no room on servers that stand by."""
        batch = self.site.batch
        due_rps = sum(queue.due[-1] for queue in batch) / (self.site.steps * self.step_hours)
        return max(0.0, due_rps - float(self.surge_rps.mean()) * any(queue.preemptible for queue in batch))

    @property
    def pv_claimed_kw(self) -> Floats:
        """The PV that the site's own batch and battery can use, so that traffic need not stay for it."""
        pv_kw = np.maximum(self.spare_pv_kw, 0)
        kwh = self.batch_need_rps * self.kw_per_rps * self.site.steps * self.step_hours
        if battery := self.site.battery:
            own_kwh = (battery.max_soc - battery.min_soc) * battery.capacity_kwh * self.power_share
            kwh += own_kwh * self.site.steps * self.step_hours / 24
        return pv_kw * min(1.0, kwh / max(float(pv_kw.sum()) * self.step_hours, _NEGLIGIBLE))


def greedy_plan(problem: Problem) -> Plan:
    topology = Topology(problem)
    places = [_place(problem, problem.sites[site], pool) for site, pool in topology.pools]
    for _, pool, service, demand in topology.streams:
        work_rps = np.multiply(demand.rps, service.work_per_request)
        places[pool].load_rps += work_rps
        places[pool].surge_rps += work_rps * demand.headroom
    flows_rps, surge_rps = _route(problem, topology, places)
    by_site = [list(own) for _, own in groupby(places, key=lambda place: place.site.name)]
    batch_rps = [np.concatenate([_schedule_batch(place) for place in own]) for own in by_site]
    battery_kw = np.array([_battery_kw(own) for own in by_site])
    return staff(problem, flows_rps, surge_rps, batch_rps, battery_kw).replace(termination="greedy")


def _place(problem: Problem, site: Site, pool: str) -> _Place:
    share = power_share(site, site.clusters, pool)
    idle_kw, peak_kw, rate_rps, servers, each_rps = np.array(
        [
            (c.idle_kw, c.peak_kw, c.rate_rps, c.usable, c.capacity_rps * (1 - c.failure_probability))
            for c in site.clusters
            if c.pool == pool
        ]
    ).T
    total_rps = max(float(servers @ each_rps), _NEGLIGIBLE)
    standing = float(servers @ standing_kw(idle_kw, peak_kw, site)) / total_rps
    dynamic = float((servers * each_rps) @ dynamic_kw_per_rps(idle_kw, peak_kw, rate_rps, site)) / total_rps
    spare_pv_kw = share * (np.array(site.pv_kw or [0.0] * site.steps) - site.base_load_kw)
    capacity_rps = np.full(site.steps, _USABLE_SHARE * total_rps)
    if problem.services:  # a pool may be so small that its reserve takes more than that
        pool_alone = SiteArrays(site.replace(clusters=[one for one in site.clusters if one.pool == pool]), problem)
        capacity_rps = np.minimum(capacity_rps, pool_alone.firm_rps(pool_alone.available))
    if site.grid_limit_kw is not None:
        supply_kw = share * np.asarray(site.grid_limit_kw) + spare_pv_kw
        within_limit_rps = _USABLE_SHARE * supply_kw / max(standing + dynamic, _NEGLIGIBLE)
        capacity_rps = np.minimum(capacity_rps, within_limit_rps)
    cost_per_kwh = problem.costs.per_kwh(site.carbon_g_per_kwh, site.price_per_kwh)
    own, hours = site.replace(batch=[queue for queue in site.batch if queue.pool == pool]), problem.step_hours
    load_rps, surge_rps = np.zeros((2, site.steps))
    return _Place(own, share, hours, cost_per_kwh, standing, dynamic, spare_pv_kw, capacity_rps, load_rps, surge_rps)


def _route(problem: Problem, topology: Topology, places: list[_Place]) -> tuple[Floats, Floats]:
    """The flows and surges, filled in order of gain. Arrivals move first, and their surge follows if it fits."""
    flows_rps, surge_rps = np.zeros((2, len(topology.route_link), problem.steps))
    movable_rps = [np.array(stream.demand.rps) * stream.demand.movable_share for stream in topology.streams]
    link_rps = [np.full(problem.steps, link.capacity_rps) for link in problem.links]
    gains, order = _gains(problem, topology, places)
    for index in order:
        link, stream = topology.route_link[index], topology.route_stream[index]
        _, pool, service, demand = topology.streams[stream]
        source, to, work = places[pool], places[topology.route_target[index]], service.work_per_request
        on_grid_rps = np.maximum(source.net_load_kw + source.pv_claimed_kw, 0) / source.kw_per_rps
        on_their_pv_rps = np.maximum(-to.net_load_kw - to.pv_claimed_kw, 0) / to.kw_per_rps
        wanted_rps = np.where(gains[index] > 0, on_grid_rps, np.minimum(on_grid_rps, on_their_pv_rps))
        wanted_rps = np.maximum(wanted_rps, source.load_rps + source.surge_rps - source.capacity_rps) / work
        room_rps = np.clip((to.room_rps - to.batch_need_rps) / work, 0, link_rps[link])
        flows_rps[index] = np.minimum(np.minimum(wanted_rps, room_rps), movable_rps[stream])
        surge_rps[index] = np.minimum(flows_rps[index] * demand.headroom, room_rps - flows_rps[index])
        movable_rps[stream] = movable_rps[stream] - flows_rps[index]
        link_rps[link] = np.maximum(link_rps[link] - flows_rps[index] - surge_rps[index], 0)
        for place, gained in ((source, -work), (to, work)):
            place.load_rps = place.load_rps + gained * flows_rps[index]
            place.surge_rps = place.surge_rps + gained * surge_rps[index]
    return flows_rps, surge_rps


def _gains(problem: Problem, topology: Topology, places: list[_Place]) -> tuple[list[Floats], list[int]]:
    """What each route saves on a unit of its pool's work, and the routes from the best to the worst.

    Pools compete only for the links, which count requests, so they are compared by their heaviest request.
    """
    cost = [place.cost_per_kwh * place.kw_per_rps for place in places]
    gains, ranks = [], []
    for link, stream, target in zip(topology.route_link, topology.route_stream, topology.route_target, strict=True):
        _, pool, service, _ = topology.streams[stream]
        toll = problem.costs.migration_weight * problem.links[link].cost_per_rps_hour / service.work_per_request
        gains.append(cost[pool] - cost[target] - toll)
        heaviest = max(one.work_per_request for one in problem.all_services if one.pool == service.pool)
        ranks.append(-gains[-1].mean() * heaviest)
    return gains, np.argsort(ranks, kind="stable").tolist()


def _schedule_batch(place: _Place) -> Floats:
    hours = place.step_hours
    rates_rps = np.zeros((len(place.site.batch), place.site.steps))
    for index, queue in sorted(enumerate(place.site.batch), key=lambda item: item[1].preemptible):
        standby_rps = np.maximum(place.surge_rps, 0) * queue.preemptible
        on_pv_rps = np.clip(-place.net_load_kw / place.kw_per_rps, 0, place.room_rps)
        offers_rps = np.array([standby_rps, on_pv_rps, place.room_rps - on_pv_rps])
        kw_per_rps = np.array([place.dynamic_kw_per_rps, 0.0, place.kw_per_rps])[:, None]
        costs = kw_per_rps * place.cost_per_kwh
        costs[0] *= place.net_load_kw > 0
        taken_rps = _cheapest(queue, offers_rps * hours, costs) / hours
        rates_rps[index] = taken_rps.sum(axis=0)
        place.load_rps = place.load_rps + rates_rps[index]
        place.surge_rps = place.surge_rps - taken_rps[0]
    return rates_rps


def _cheapest(queue: BatchQueue, offers: Floats, costs: Floats) -> Floats:
    """How much of each offer[kind, step] to take: the cheapest first, as far as releases and deadlines allow."""
    released, due = np.array(queue.released), np.array(queue.due)
    taken = np.zeros_like(offers)
    done = np.zeros(len(due))
    for kind, step in zip(*np.unravel_index(np.argsort(costs, axis=None, kind="stable"), costs.shape), strict=True):
        if due[-1] - done[-1] <= _NEGLIGIBLE:
            break
        # Work that is due before this step must be left for an earlier one.
        owed_earlier = np.max(due[:step] - done[:step], initial=0.0)
        amount = min(offers[kind, step], np.min(np.minimum(released, due[-1])[step:] - done[step:]) - owed_earlier)
        if amount > 0:
            taken[kind, step] = amount
            done[step:] += amount
    return taken


def _battery_kw(pools: list[_Place]) -> Floats:
    """Charge on spare PV. Spend what is stored before the next spare PV comes, in the dirtiest hours until then."""
    place, net_kw = pools[0], np.sum([pool.net_load_kw for pool in pools], axis=0)
    battery, hours = place.site.battery, place.step_hours
    if battery is None:
        return np.zeros(len(net_kw))
    wishes_kw: Floats = np.minimum(net_kw, 0)
    first_surplus = int(np.argmax(np.r_[net_kw, -1.0] < 0))
    stored_kwh = max(0.0, battery.soc - battery.min_soc) * battery.capacity_kwh * battery.efficiency
    for step in np.argsort(-place.cost_per_kwh[:first_surplus], kind="stable"):
        wishes_kw[step] = min(net_kw[step], battery.power_kw, stored_kwh / hours)
        stored_kwh -= wishes_kw[step] * hours
    return wishes_kw
