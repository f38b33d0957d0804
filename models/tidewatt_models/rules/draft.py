"""From wishes to a draft: a plan in arrays that keeps every rule or knows what it gives up."""

from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from tidewatt_models.base import Floats
from tidewatt_models.formats.plan import ShortfallKind
from tidewatt_models.physics.switching import starts
from tidewatt_models.rules.clipping import clip_battery, clip_routing, clip_to_queues, clip_to_room
from tidewatt_models.rules.cover import spread_cover, uncovered_rps
from tidewatt_models.rules.dispatch import Dispatch
from tidewatt_models.rules.ramping import over_budget
from tidewatt_models.rules.sizing import Demand, Sizer, Staffing
from tidewatt_models.window import SiteArrays, Window

_TOLERANCE_KW = 1e-3  # or kWh
_CATCH_UP_ROUNDS = 4
_SPREADS = 2


class Wishes(NamedTuple):
    flows_rps: Floats  # [link, step]
    surge_rps: Floats  # [link, step]
    batch_rps: list[Floats]  # [queue, step] for each site
    battery_kw: Floats  # [site, step], discharge positive
    active: list[Floats] | None = None  # [cluster, step] for each site, real-valued


@dataclass(frozen=True)
class SiteDraft:
    active: Floats
    primary: Floats
    load_rps: Floats
    firm_rps: Floats
    batch_rps: Floats
    servers_kw: Floats
    starved: Floats
    grid_kw: Floats
    pv_used_kw: Floats
    battery_kw: Floats
    operating_kg: float
    embodied_kg: float
    cost: float
    over_budget: Floats  # starts, then stops, by step
    shortfalls: dict[ShortfallKind, Floats]  # by step, or by queue and step


@dataclass(frozen=True)
class Draft:
    flows_rps: Floats
    surge_rps: Floats
    sites: list[SiteDraft]
    objective: float

    @property
    def active(self) -> Floats:
        return np.concatenate([site.active for site in self.sites])

    @property
    def over_budget(self) -> float:
        return sum(float(site.over_budget.sum()) for site in self.sites)

    def shortfall(self, kind: ShortfallKind) -> float:
        return sum(float(site.shortfalls[kind].sum()) for site in self.sites)


def realise(window: Window, wishes: Wishes, *, within_budgets: bool = True) -> Draft:
    flows_rps = clip_routing(window, wishes.flows_rps, window.link_capacity_rps, window.arrivals_rps)
    surge_rps = clip_routing(window, wishes.surge_rps, window.link_capacity_rps - flows_rps, window.surge_rps)
    interactive_rps = np.maximum(window.arrivals_rps + window.gained(flows_rps), 0) + window.pinned_rps
    landing_rps = np.maximum(window.surge_rps + window.gained(surge_rps), 0)
    drafters = [
        _Drafter(site, window.tolerance_rps, interactive_rps[index], landing_rps[index], wishes, index)
        for index, site in enumerate(window.sites)
    ]
    _cover_site_loss(window, drafters)
    for drafter in drafters if within_budgets else ():
        drafter.ramp(window.cover_rps)
    uncovered = uncovered_rps(np.array([drafter.running_rps for drafter in drafters]), window.cover_rps)
    sites = [drafter.finish(lacking) for drafter, lacking in zip(drafters, uncovered, strict=True)]
    objective = sum(site.cost for site in sites) + float((window.link_cost_per_rps * flows_rps).sum())
    return Draft(flows_rps, surge_rps, sites, objective)


def _cover_site_loss(window: Window, drafters: list["_Drafter"]) -> None:
    """Add servers until any one site can be lost, or no site can add more."""
    if not window.cover_rps.any():
        return
    running = np.array([drafter.running_rps for drafter in drafters])
    fullest = np.array([site.expected_rps[:, 0] @ site.available for site in window.sites])
    most = fullest + np.zeros_like(running)
    cost = np.array([drafter.sizer.cost_per_rps.min(axis=0) for drafter in drafters])
    tolerance, all_out = window.tolerance_rps, np.zeros(running.shape, dtype=bool)
    for attempt in count():
        lacking = uncovered_rps(running, window.cover_rps) > 2 * tolerance
        if attempt < _SPREADS:
            wanted = np.where(lacking.any(axis=0), spread_cover(running, most, cost, window.cover_rps), running)
            wanted = np.where(wanted > running, wanted + tolerance, wanted)
            raised = wanted > running + tolerance
        else:  # power limits have spoilt the spread, so whoever can help does all that it can
            raised = (lacking.sum(axis=0) > lacking) & ~all_out & (running < fullest - tolerance)
            all_out |= raised
            wanted = np.where(all_out, np.inf, running)
            if not raised.any():
                break
        for index in np.flatnonzero(raised.any(axis=1)):
            drafters[index].size(wanted[index])
            running[index] = drafters[index].running_rps
        most = np.where(running < wanted - 2 * tolerance, running, most)


class _Drafter:
    """One site, once the routing is settled."""

    def __init__(
        self, site: SiteArrays, tolerance_rps: float, interactive: Floats, surge: Floats, wishes: Wishes, index: int
    ) -> None:
        self._site = site
        self._tolerance_rps = tolerance_rps
        self._interactive_rps, self._surge_rps = interactive, surge
        self._wished_rps = clip_to_queues(site, wishes.batch_rps[index])
        most_charge_kw = np.maximum(site.supply_kw, 0)
        self._battery_kw, _ = clip_battery(site, np.maximum(wishes.battery_kw[index], -most_charge_kw))
        self._supply_kw = np.maximum(site.supply_kw + self._battery_kw, 0)
        self.sizer = Sizer(site, tolerance_rps, None if wishes.active is None else wishes.active[index])
        self.size(np.zeros_like(interactive))

    @property
    def running_rps(self) -> Floats:
        return np.asarray(self._site.expected_rps[:, 0] @ self._staffing.active)

    def size(self, cover_rps: Floats) -> None:
        self._staff(self._wished_rps, cover_rps)
        self._starved = self._staffing.starved
        # What did not fit needs servers in later steps. The first round offers it every step until it is done, and
        # the next takes back the servers that it turns out not to need.
        offered = self._wished_rps
        for _ in range(_CATCH_UP_ROUNDS):
            waiting = np.maximum(np.cumsum(self._wished_rps - self._batch_rps, axis=1), 0)
            if np.abs(self._batch_rps + waiting - offered).max(initial=0) <= self._tolerance_rps:
                break
            offered = self._batch_rps + waiting
            self._staff(offered, cover_rps)

    def _staff(self, batch_rps: Floats, cover_rps: Floats) -> None:
        """Size the servers for `batch_rps`, then fit the batch that was wished for onto them."""
        self._take(self.sizer.size(self._demand(batch_rps, cover_rps), self._supply_kw))
        site, firm_rps = self._site, self._staffing.firm_rps
        room_rps = np.maximum(np.minimum(self._most_rps, self._dependable_rps) - self._interactive_rps, 0)
        firm_room_rps = np.maximum(firm_rps - self._surge_rps - self._interactive_rps, 0)
        self._batch_rps = clip_to_room(site, self._wished_rps, room_rps, firm_room_rps, 2 * self._tolerance_rps)

    def ramp(self, cover_rps: Floats) -> None:
        """Keep to the stop and wake budgets, without taking back what the other sites rely on."""
        if over_budget(self._site, self._staffing.active).any():
            waits = np.cumsum((self._wished_rps - self._batch_rps).sum(axis=0)) > self._tolerance_rps
            full = waits & (self._staffing.active >= self._site.available).all(axis=0)  # and so it must stay
            demand = self._demand(self._batch_rps, np.minimum(self.running_rps, np.where(full, np.inf, cover_rps)))
            self._take(self.sizer.ramped(demand, self._staffing, self._supply_kw))

    def _demand(self, batch_rps: Floats, cover_rps: Floats) -> Demand:
        yields = self._site.preemptible
        return Demand(self._interactive_rps, self._surge_rps, ~yields @ batch_rps, yields @ batch_rps, cover_rps)

    def _take(self, staffing: Staffing) -> None:
        site, active = self._site, staffing.active
        self._staffing: Staffing = staffing
        self._safe = active if site.pooled else site.safe_primaries(active)
        self._dispatch = Dispatch(site, active, self._safe)
        self._most_rps = self._dispatch.most_rps(self._supply_kw + 2e-5)
        self._dependable_rps = self.running_rps if site.pooled else staffing.firm_rps

    def finish(self, uncovered: Floats) -> SiteDraft:
        site, active = self._site, self._staffing.active
        served_rps = np.minimum(self._interactive_rps, self._most_rps) + self._batch_rps.sum(axis=0)
        earns = site.grid_cost_per_kw < 0
        load_rps = self._dispatch.drawing(served_rps, np.where(earns, self._supply_kw - site.pv_kw, 0))
        servers_kw = self._dispatch.power_kw(load_rps)
        battery_kw, gained_kwh = clip_battery(site, np.minimum(self._battery_kw, servers_kw + site.spec.base_load_kw))
        drawn_kw = np.maximum(servers_kw + site.spec.base_load_kw - battery_kw, 0)
        pv_used_kw = np.minimum(np.where(earns, np.maximum(drawn_kw - site.grid_limit_kw, 0), drawn_kw), site.pv_kw)
        grid_kw = drawn_kw - pv_used_kw

        worn_kg = embodied_kg(site, active)
        backlog = site.released[:, -1] - self._batch_rps.sum(axis=1) * site.hours
        cost = site.grid_cost_per_kw @ grid_kw + site.embodied_cost_per_kg * worn_kg + site.backlog_cost @ backlog
        cost += boot_cost(site, active)
        if site.spec.battery:
            cost -= site.spec.battery.stored_value_per_kwh * gained_kwh
        carrying = np.minimum(np.ceil((load_rps - 3 * self._tolerance_rps) / site.capacity_rps), active)
        return SiteDraft(
            active=active,
            primary=np.maximum(carrying, 0 if site.pooled else self._safe),
            load_rps=load_rps,
            firm_rps=self._staffing.firm_rps,
            batch_rps=self._batch_rps,
            servers_kw=servers_kw,
            starved=self._starved,
            grid_kw=grid_kw,
            pv_used_kw=pv_used_kw,
            battery_kw=battery_kw,
            operating_kg=float(site.operating_kg_per_kw @ grid_kw),
            embodied_kg=worn_kg,
            cost=float(cost),
            over_budget=over_budget(site, active),
            shortfalls=self._shortfalls(served_rps, uncovered, grid_kw, gained_kwh),
        )

    def _shortfalls(
        self, served_rps: Floats, uncovered: Floats, grid_kw: Floats, gained_kwh: float
    ) -> dict[ShortfallKind, Floats]:
        site, least_rps = self._site, 4 * self._tolerance_rps
        need_rps = served_rps - site.preemptible @ self._batch_rps + self._surge_rps
        unassured_rps = np.maximum(need_rps - self._staffing.firm_rps, served_rps - self._dependable_rps)
        uncharged_kwh = np.zeros_like(grid_kw)
        if battery := site.spec.battery:
            uncharged_kwh[-1] = (battery.target_soc - battery.soc) * battery.capacity_kwh - gained_kwh
        return {
            "final_charge": _above(uncharged_kwh, _TOLERANCE_KW),
            "batch_deadline": _above(site.due - np.cumsum(self._batch_rps, axis=1) * site.hours, least_rps),
            "site_loss": _above(uncovered, least_rps),
            "reserve": _above(unassured_rps, least_rps),
            "interactive": _above(self._interactive_rps - self._most_rps, least_rps),
            "min_active": np.maximum(site.min_active - self._staffing.active, 0).sum(axis=0),
            "grid_limit": _above(grid_kw - site.grid_limit_kw, _TOLERANCE_KW),
        }


def _above(amounts: Floats, least: float) -> Floats:
    return np.where(amounts > least, amounts, 0.0)


def boot_cost(site: SiteArrays, active: Floats) -> float:
    return float((site.boot_cost * starts(active, site.active_before)).sum()) if site.spec.boot_minutes else 0.0


def embodied_kg(site: SiteArrays, active: Floats) -> float:
    days = active.shape[1] * site.hours / 24
    wear_kg = site.embodied_kg_per_day(active.mean(axis=1, keepdims=True)).sum() * days
    return float(wear_kg + (site.start_kg * starts(active, site.active_before)).sum())
