"""The least that a site can draw and keep its SLA, with traffic sent away and batch held."""

from typing import NamedTuple

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.flex.slots import Slots
from tidewatt_models.formats.grid import Flexibility
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Demand, Problem, Service, Site
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.physics.risk import METER_MARGIN, lasting_surge_share, surge_share
from tidewatt_models.wakeable import Wakeable, WakeablePool

_BOOT_SLOTS = 3
_RESERVE_DEVIATIONS = 3.5  # of the number of failures


class Draw(NamedTuple):
    """What the site needs for all that cannot yield, by slot."""

    lasting_kw: Floats
    surge_kw: Floats  # for a short time
    margin_kw: Floats  # by which the battery must aim below the limit, since the meter lags


def least_draw(problem: Problem, plan: Plan, site: Site, known: Flexibility, slots: Slots) -> Draw:
    wakeable = Wakeable(problem.replace(sites=list(map(_with_lasting_surge, problem.sites))))
    pools = wakeable.pools[site.name].values()
    running = sum(one.usable if one.active_now is None else one.active_now for one in site.clusters)
    stopped_share = _stopped(site, known, slots) / max(running, 1)
    link_rps: dict[str, Floats] = {}  # what earlier services have taken
    total = np.zeros((3, len(slots.step)))
    for pool in pools:
        loads = np.zeros((3, len(slots.step))) + pool.arrays.pinned_rps[slots.step]
        for service, _ in pool.streams:
            demand = site.demands[service.name]
            away = _Away(problem, plan, wakeable, site, service, slots, link_rps)
            loads += service.work_per_request * away.home_rps(demand)
        total += _pool_draw(problem, wakeable, pool, known, slots, loads, stopped_share)
    fixed_kw = site.base_load_kw + known.unexplained_kw
    lasting_kw, surge_kw = (np.maximum(kw + fixed_kw, 0) * (1 + METER_MARGIN) for kw in total[:2])
    return Draw(lasting_kw, surge_kw, total[2] + METER_MARGIN * lasting_kw)


def _with_lasting_surge(site: Site) -> Site:
    def raised(demand: Demand) -> list[float]:
        rps: list[float] = (np.array(demand.rps) * (1 + lasting_surge_share(demand))).tolist()
        return rps

    if site.demand is None:
        return site.replace(interactive_rps=raised(site.demands[DEFAULT]))
    return site.replace(demand={name: one.replace(rps=raised(one)) for name, one in site.demand.items()})


class _Away:
    """How much of one service can be at other sites. At first that is what the plan sends, less its guests."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        wakeable: Wakeable,
        site: Site,
        service: Service,
        slots: Slots,
        link_rps: dict[str, Floats],
    ) -> None:
        self._step, self._most_rps = slots.step, np.zeros(len(slots.step))
        for link, room_rps in wakeable.spill(site.name, service, site.demands[service.name]):
            taken_rps = link_rps.get(link.to, np.zeros(len(slots.step)))
            usable_rps = np.minimum(link.capacity_rps - taken_rps, room_rps[slots.step])
            link_rps[link.to] = taken_rps + usable_rps
            self._most_rps += usable_rps
        flows = [flow for flow in plan.flows if (flow.service or DEFAULT) == service.name]
        self._guests_rps = sum(flow.rps[0] + flow.surge_rps[0] for flow in flows if flow.to == site.name)
        self._sent_rps = sum(flow.rps[0] for flow in flows if flow.source == site.name)
        self._ready = slots.begins_hours >= slots.ready_hours

    def home_rps(self, demand: Demand) -> Floats:
        """The lasting load, that load with its margin, and a short surge."""
        rps, lasting = np.array(demand.rps), 1 + lasting_surge_share(demand)
        shares = np.array([lasting, lasting * (1 + np.asarray(demand.headroom)), 1 + surge_share(demand)])
        arrivals_rps = (rps * np.maximum.accumulate(shares))[:, self._step]
        most_rps = np.where(self._ready, self._most_rps, np.minimum(self._sent_rps, self._most_rps))
        sent_rps = np.minimum(demand.movable_share * arrivals_rps, most_rps)
        return np.asarray(arrivals_rps - sent_rps + self._guests_rps * ~self._ready)


def _stopped(site: Site, known: Flexibility, slots: Slots) -> Floats:
    """The most servers that can have stopped as each slot begins. Outside the event, none is counted on."""
    first_hours = slots.begins_hours[slots.in_event][0]
    hours = np.maximum(slots.begins_hours - max(0.0, first_hours - slots.ready_hours), 0)
    if site.stops_per_hour is None:
        return np.where(slots.in_event, np.inf, 0.0)
    budget = site.stops_per_hour * (1 + hours // 1) - known.recent_stops * (hours < 1)
    return np.asarray(
        np.maximum(np.minimum(budget, hours * (known.drains_per_hour or site.stops_per_hour)), 0) * slots.in_event
    )


def _pool_draw(
    problem: Problem,
    wakeable: Wakeable,
    pool: WakeablePool,
    known: Flexibility,
    slots: Slots,
    loads_rps: Floats,
    stopped_share: Floats,
) -> Floats:
    """As a `Draw`, on servers of the pool's usual mix."""
    arrays, clusters = pool.arrays, pool.arrays.spec.clusters
    weights = np.maximum(arrays.available[:, 0], 1e-9)
    each_rps, standing_kw, chance = (
        float(np.average(column[:, 0], weights=weights))
        for column in (arrays.capacity_rps, arrays.standing_kw, arrays.failure_probability)
    )
    slope = float(np.average(arrays.dynamic_kw_per_rps[:, 0], weights=weights * arrays.capacity_rps[:, 0]))
    servers = np.maximum(loads_rps[1:], _cover_rps(problem, wakeable, pool)[slots.step]) / each_rps
    servers += servers * chance + _RESERVE_DEVIATIONS * np.sqrt(servers * chance) + 1
    least = sum(known.least_servers.get(one.name, min(one.min_active, one.usable)) for one in clusters)
    running = sum(one.usable if one.active_now is None else one.active_now for one in clusters)
    servers = np.maximum(servers, np.maximum(least, running * (1 - np.minimum(stopped_share, 1))))
    servers = _falling_slowly(np.minimum(servers, weights.sum()), known, slots)
    lasting_kw, surge_kw = standing_kw * servers + slope * loads_rps[1:]
    return np.array([lasting_kw, surge_kw, slope * (loads_rps[1] - loads_rps[0])])


def _falling_slowly(servers: Floats, known: Flexibility, slots: Slots) -> Floats:
    """Servers that are no longer needed stop at the pace of the drains, and those for a rise boot ahead."""
    for _ in range(_BOOT_SLOTS):
        servers = np.maximum(servers, np.c_[servers[:, 1:], servers[:, -1:]])
    if known.drains_per_hour is None:
        return servers
    stopped = known.drains_per_hour * slots.begins_hours
    return np.asarray(np.maximum.accumulate(servers + stopped, axis=1) - stopped)


def _cover_rps(problem: Problem, wakeable: Wakeable, own: WakeablePool) -> Floats:
    """By step, the capacity that this pool must keep running in case the largest other site is lost."""
    pools = [site[own.name] for site in wakeable.pools.values() if own.name in site]
    others_rps = sorted(
        float(one.arrays.expected_rps[:, 0] @ one.arrays.available[:, 0]) for one in pools if one is not own
    )
    load_rps = np.sum([one.arrays.arrivals_rps + one.arrays.pinned_rps for one in pools], axis=0)
    return np.asarray(problem.reserve.site_loss_share * load_rps - sum(others_rps[:-1]))
