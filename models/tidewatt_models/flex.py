"""A quote: the deepest limit that a site can promise the grid for a time, without touching its SLA.

It follows the agent's levers in slots of five minutes, under loads above their forecast and with little PV.
"""

import math
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from tidewatt_models.base import Floats
from tidewatt_models.errors import InputError
from tidewatt_models.formats.grid import READY_MINUTES, Flexibility, Quote
from tidewatt_models.formats.plan import Plan
from tidewatt_models.formats.problem import Demand, Problem, Service, Site
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.timing import stamp
from tidewatt_models.physics.demand_charge import added_cost
from tidewatt_models.physics.power import kw_per_rps
from tidewatt_models.physics.risk import lasting_surge_share, surge_share
from tidewatt_models.wakeable import Wakeable, WakeablePool

_SLOT = timedelta(minutes=5)
_HOUR = timedelta(hours=1)
_SURE_PV_SHARE = 0.25  # of the forecast, where the site has not said what it is sure of
_RESERVE_DEVIATIONS = 3.5  # of the number of failures
_MODEL_ERROR = 0.02  # of the site's draw


class _Slots(NamedTuple):
    """From now until the event ends."""

    begins_hours: Floats  # from now
    hours: Floats
    step: np.ndarray  # of the problem
    in_event: np.ndarray


class _Draw(NamedTuple):
    """What the site needs for all that cannot yield, by slot."""

    lasting_kw: Floats
    surge_kw: Floats  # for a short time
    margin_kw: Floats  # by which the battery must aim below the limit, since the meter lags


def quote(
    problem: Problem,
    plan: Plan,
    site: str,
    now: datetime,
    notice: timedelta,
    duration: timedelta,
    flexibility: Flexibility | None = None,
) -> Quote:
    """`problem` should hold the sites as they are `now`. `plan` is the newest, and gives the baseline."""
    spec = next((one for one in problem.sites if one.name == site), None)
    planned = next((one for one in plan.sites if one.name == site), None)
    if spec is None or planned is None:
        raise InputError(f"the newest plan has no site {site!r}")
    start, end = now + notice, now + notice + duration
    if notice < timedelta(0) or duration <= timedelta(0):
        raise InputError("the notice may not be negative, and the event must last")
    step_length = timedelta(minutes=problem.step_minutes)
    if end > (last := min(problem.time_of(problem.steps), plan.start + len(planned.grid_kw) * step_length)):
        raise InputError(f"the event would end at {stamp(end)}, but the forecasts end at {stamp(last)}")
    known = flexibility or Flexibility()
    slots = _slots(problem, now, start, end)
    draw = _least_draw(problem, plan, spec, known, slots)
    sure_kw = known.sure_pv_kw or [_SURE_PV_SHARE * kw for kw in spec.pv_kw or [0.0] * spec.steps]
    pv_kw = np.array(sure_kw)[np.minimum(slots.step, len(sure_kw) - 1)]
    peak_kw = max(known.peak_kw or 0.0, *planned.grid_kw)
    batch_kwh = _batch_kwh(problem, spec, (now - problem.start) / _HOUR, slots)
    if known.battery_blocks_export:
        draw = draw._replace(margin_kw=np.zeros_like(pv_kw))
    limit_kw = math.ceil(10 * _lowest_limit_kw(spec, slots, draw, pv_kw, batch_kwh, peak_kw) - 1e-6) / 10
    plan_steps = np.maximum(((now - plan.start) / _HOUR + slots.begins_hours + 1e-9) // problem.step_hours, 0)
    baseline_kw, weights = np.array(planned.grid_kw)[plan_steps.astype(int)], slots.hours * slots.in_event
    return Quote(
        site=site,
        start=start,
        end=end,
        limit_kw=limit_kw,
        baseline_kw=float(np.average(baseline_kw, weights=weights)),
        shed_kw=float(np.average(np.maximum(baseline_kw - limit_kw, 0), weights=weights)),
    )


def priced(quoted: Quote, problem: Problem, solve: Callable[[Problem], Plan]) -> Quote:
    """With what keeping it would add to the plan's carbon and to the bill. Plans count whole steps."""
    held = [
        quoted.start < problem.time_of(step + 1) and problem.time_of(step) < quoted.end for step in range(problem.steps)
    ]

    def limited(site: Site) -> Site:
        before = site.voluntary_limit_kw or [None] * site.steps
        lower = [quoted.limit_kw if kw is None else min(kw, quoted.limit_kw) for kw in before]
        return site.replace(
            voluntary_limit_kw=[new if on else kw for on, new, kw in zip(held, lower, before, strict=True)]
        )

    under_limit = problem.replace(sites=[limited(one) if one.name == quoted.site else one for one in problem.sites])
    without, within = solve(problem), solve(under_limit)
    carbon_kg = within.operating_kg + within.embodied_kg - without.operating_kg - without.embodied_kg
    priced_everywhere = all(site.price_per_kwh for site in problem.sites)
    money = _bill(problem, within) - _bill(problem, without) if priced_everywhere else None
    return quoted.replace(carbon_kg=carbon_kg, money=money)


def _bill(problem: Problem, plan: Plan) -> float:
    total, planned = 0.0, {site.name: site for site in plan.sites}
    for site in problem.sites:
        own = planned[site.name]
        wear = site.battery.wear_cost_per_kwh * sum(own.discharge_kw) if site.battery else 0.0
        total += (float(np.dot(site.price_per_kwh or [], own.grid_kw)) + wear) * problem.step_hours
        total += sum(added_cost(charge, own.grid_kw) for charge in site.demand_charges)
    return total


def _slots(problem: Problem, now: datetime, start: datetime, end: datetime) -> _Slots:
    """They are cut at the event's start and at each step's."""
    on_grid = (
        problem.start + number * _SLOT
        for number in range((now - problem.start) // _SLOT, (end - problem.start) // _SLOT + 1)
    )
    edges = sorted({now, start, end, *(time for time in on_grid if now < time < end)})
    hours = np.array([(time - now) / _HOUR for time in edges])
    step = np.array([max(0, (time - problem.start) // timedelta(minutes=problem.step_minutes)) for time in edges[:-1]])
    return _Slots(hours[:-1], np.diff(hours), step, np.array([time >= start for time in edges[:-1]]))


def _least_draw(problem: Problem, plan: Plan, site: Site, known: Flexibility, slots: _Slots) -> _Draw:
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
    lasting_kw, surge_kw = (np.maximum(kw + fixed_kw, 0) * (1 + _MODEL_ERROR) for kw in total[:2])
    return _Draw(lasting_kw, surge_kw, total[2] + _MODEL_ERROR * lasting_kw)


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
        slots: _Slots,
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
        ready_hours = (max(one.boot_minutes for one in problem.sites) + READY_MINUTES) / 60
        self._ready = slots.begins_hours >= ready_hours

    def home_rps(self, demand: Demand) -> Floats:
        """The lasting load, that load with its margin, and a short surge."""
        rps, lasting = np.array(demand.rps), 1 + lasting_surge_share(demand)
        shares = np.array([lasting, lasting * (1 + np.asarray(demand.headroom)), 1 + surge_share(demand)])
        arrivals_rps = (rps * np.maximum.accumulate(shares))[:, self._step]
        most_rps = np.where(self._ready, self._most_rps, np.minimum(self._sent_rps, self._most_rps))
        sent_rps = np.minimum(demand.movable_share * arrivals_rps, most_rps)
        return np.asarray(arrivals_rps - sent_rps + self._guests_rps * ~self._ready)


def _stopped(site: Site, known: Flexibility, slots: _Slots) -> Floats:
    """The most servers that can have stopped as each slot begins. Outside the event, none is counted on."""
    first_hours = slots.begins_hours[slots.in_event][0]
    hours = np.maximum(slots.begins_hours - max(0.0, first_hours - (site.boot_minutes + READY_MINUTES) / 60), 0)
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
    slots: _Slots,
    loads_rps: Floats,
    stopped_share: Floats,
) -> Floats:
    """As a `_Draw`, on servers of the pool's usual mix."""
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


def _falling_slowly(servers: Floats, known: Flexibility, slots: _Slots) -> Floats:
    """Servers that are no longer needed stop at the pace of the drains, and those for a rise boot a slot ahead."""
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


def _batch_kwh(problem: Problem, site: Site, now_hours: float, slots: _Slots) -> Floats:
    """The energy of the batch that is due, and of that which is released, from now to the end of each slot."""
    edges = np.arange(site.steps + 1) * problem.step_hours
    ends = now_hours + slots.begins_hours + slots.hours
    total = np.zeros((2, len(ends)))
    for queue in site.batch:
        due = np.interp(ends, edges, [0.0, *queue.due]) - np.interp(now_hours, edges, [0.0, *queue.due])
        released = np.interp(ends, edges, [0.0, *queue.released])
        total += kw_per_rps(site, queue.pool) * np.array([due, np.maximum(due, released)])
    return total


def _lowest_limit_kw(site: Site, slots: _Slots, draw: _Draw, pv_kw: Floats, batch_kwh: Floats, peak_kw: float) -> float:
    """A linear program over the limit, and each slot's charge, discharge and batch."""
    count, battery = len(slots.hours), site.battery
    power_kw = battery.power_kw if battery else 0.0
    one, none, so_far = np.eye(count), np.zeros((count, count)), np.tril(np.ones((count, count))) * slots.hours
    limit, no_limit = -1.0 * slots.in_event[:, None], np.zeros((count, 1))
    # Before the event it may draw up to its earlier peak.
    room_kw = np.where(slots.in_event, pv_kw - draw.lasting_kw, np.maximum(peak_kw + pv_kw - draw.lasting_kw, 0))
    rows = [
        (np.hstack([limit, one, -one, one])[slots.in_event], room_kw[slots.in_event]),
        (np.hstack([no_limit, one, -one, none])[~slots.in_event], room_kw[~slots.in_event]),
        (np.hstack([no_limit, none, none, -so_far]), -batch_kwh[0]),
        (np.hstack([no_limit, none, none, so_far]), batch_kwh[1]),
    ]
    if battery:
        gain = np.hstack([no_limit, so_far * battery.efficiency, -so_far / battery.efficiency, none])
        above_kwh, below_kwh = (
            battery.capacity_kwh * max(0.0, share)
            for share in (battery.soc - battery.min_soc, battery.max_soc - battery.soc)
        )
        rows += [(gain, np.full(count, below_kwh)), (-gain, np.full(count, above_kwh))]
    net_kw = (draw.surge_kw - pv_kw)[slots.in_event]
    least_kw = max(0.0, net_kw.max() - power_kw, np.minimum(draw.margin_kw[slots.in_event], net_kw).max())
    # Before the event, batch runs as it falls due and no faster, since its servers would have to stop again.
    due_kw = np.diff(batch_kwh[0], prepend=0.0) / slots.hours
    batch = [
        (0.0, None if in_event else kw * (1 + 1e-6) + 1e-6) for in_event, kw in zip(slots.in_event, due_kw, strict=True)
    ]
    bounds = [(least_kw, None), *[(0.0, power_kw)] * (2 * count), *batch]
    found = linprog(
        np.eye(1, 3 * count + 1)[0],
        np.vstack([a for a, _ in rows]),
        np.concatenate([b for _, b in rows]),
        bounds=bounds,
    )
    if not found.success:
        raise InputError(f"no limit can be quoted for site {site.name!r}: {found.message}")
    return float(found.x[0])
