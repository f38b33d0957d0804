"""One pool of a site: its load, its power, and how many of its servers should run."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from tidewatt_agents.reconcile.batch import JobQueue, RateQueue
from tidewatt_agents.reconcile.fleet_state import FleetState
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.last_change import LastChange
from tidewatt_agents.reconcile.orders import Orders
from tidewatt_agents.reconcile.pool_traffic import PoolTraffic
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.power_shares import full_kw
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.selection import ServerTarget
from tidewatt_agents.reconcile.setpoints import server_budget_kw
from tidewatt_agents.reconcile.sizing import sized_counts
from tidewatt_agents.reconcile.stream import Stream
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.formats.problem import Reserve
from tidewatt_models.formats.setpoint import Leeway, Setpoint
from tidewatt_models.physics.power import loaded_kw, servers_kw


class Pool:
    """Load and capacity are in the pool's unit of work, whatever the suffix `_rps` says."""

    def __init__(
        self,
        rules: Rules,
        streams: list[Stream],
        queues: Mapping[str, JobQueue | RateQueue],
        controlled: Collection[str],
        fleet: FleetState,
        journal: Journal,
    ) -> None:
        """`controlled` names the queues that are in control."""
        self.last_change = LastChange(streams, journal)
        self.streams = streams  # by falling priority
        self.queues = queues
        self.fleet = fleet  # with only its own clusters
        self.rows = np.zeros(0, dtype=bool)  # its servers, over all rows of the phases
        self.has_only_strangers = False
        self._rules, self.controlled = rules, controlled
        own = [queue for queue in rules.site.queues if queue.pool == streams[0].service.pool]
        self._queue_names = [queue.name for queue in own]
        self.yielding = {queue.name for queue in own if queue.preemptible and queue.name in controlled}

    def look(self, fleet: FleetState, whole: bool) -> None:
        """Take the fleet's new state. `whole` is true if there is no other pool, or no inventory to tell them apart."""
        rows, size = np.full(len(fleet.status.known), whole), len(fleet.strangers)
        if not whole:
            rows[:size] = fleet.listed.in_clusters(fleet.clusters)
        self.fleet, self.rows = fleet, rows
        self.has_only_strangers = bool(fleet.strangers.any() and fleet.strangers[rows[:size]].all())

    @property
    def jobs_rps(self) -> float:
        """The batch that cannot yield."""
        return sum(queue.firm_rps for queue in self.queues.values())

    @property
    def running_rps(self) -> float:
        return sum(queue.running_rps for queue in self.queues.values())

    @property
    def allowed_batch_rps(self) -> float:
        """The sum of the rates last set on the queues that are controlled by rate."""
        return sum(queue.rate_rps or 0.0 for queue in self.queues.values() if isinstance(queue, RateQueue))

    @property
    def has_unheld_batch(self) -> bool:
        """Whether a queue runs at a rate that the agent neither sets nor sees."""
        queues = map(self.queues.get, self._queue_names)
        return any(not isinstance(one, JobQueue) and (one is None or one.rate_rps is None) for one in queues)

    def planned_batch_rps(self, orders: Orders, names: Collection[str] | None = None) -> float:
        planned_rps = (orders.setpoint and orders.setpoint.batch_rps) or {}
        return sum(planned_rps.get(name, 0.0) for name in (self._queue_names if names is None else names))

    def unyielding_rps(self, orders: Orders) -> float:
        """The batch that outranks a voluntary limit."""
        planned_rps = self.planned_batch_rps(orders) - self.planned_batch_rps(orders, self.yielding)
        return max(planned_rps, sum(queue.unyielding_rps for queue in self.queues.values()))

    @property
    def awake(self) -> Mapping[str, int]:
        return self.fleet.listed.by_cluster(self.fleet.serving | self.fleet.booting)

    def kw(self, counts: Mapping[str, int], load_rps: float) -> float:
        """What `counts` servers of each cluster draw under that load, by the power model."""
        clusters = self.fleet.clusters.items()
        return servers_kw(((one, counts.get(name, 0)) for name, one in clusters), load_rps, self._rules.site)

    def powered_kw(self, load_rps: float) -> float:
        """What the pool draws with that load on its serving servers, and none on those that boot or drain."""
        by_cluster = self.fleet.listed.by_cluster
        return self.kw(by_cluster(self.fleet.serving), load_rps) + self.kw(by_cluster(self.fleet.idling()), 0.0)

    def leeway(self, setpoint: Setpoint | None) -> Leeway | None:
        leeways = [setpoint.of_services[stream.name].leeway for stream in self.streams] if setpoint else [None]
        return leeways[0] if all(leeways) else None

    def load_rps(self, load: Load) -> float | None:
        """The load on the pool's servers as of the last look, or None if arrivals are unknown or doubted."""
        total_rps = 0.0
        for stream in self.streams:
            own, routes = load.of(stream.name), stream.routes
            if own.arrivals_rps is None or own.doubted_rps is not None:
                return None
            away = sum(leg.share for leg in (routes.legs or {}).values() if leg.up) * routes.delivered
            guests_rps = sum(claim.sent_rps for claim in stream.memory.peers.claims.values())
            total_rps += stream.work * max(own.served_rps or 0.0, own.arrivals_rps * (1 - away) + guests_rps)
        return total_rps + self.running_rps

    def wakeable_rps(self, budget_kw: float) -> float:
        """The capacity of all the servers that can be woken within that much power."""
        if budget_kw == math.inf:
            return self.fleet.wakeable_rps
        most_kw = full_kw(self.fleet, self.fleet.wakeable, self._rules.site)
        return self.fleet.wakeable_rps * min(1.0, max(0.0, budget_kw) / max(most_kw, 1e-9))

    def target(self, orders: Orders, traffic: PoolTraffic, budget_kw: float) -> ServerTarget:
        """The servers that the plan, the live load and the guard call for, before any grid event."""
        if (setpoint := orders.setpoint) is None:
            return ServerTarget({}, 0.0, everything=True)
        fleet, pins, claimed_rps = self.fleet, orders.pins, traffic.claimed_rps
        counts = {name: max(count, pins.get(name, 0)) for name, count in setpoint.active.items()}
        if leeway := self.leeway(setpoint):
            firm_rps = traffic.home_peak_rps + claimed_rps + max(self.jobs_rps, leeway.firm_batch_rps)
            counts = sized_counts(counts, leeway, pins, firm_rps, fleet, self._rules.site, budget_kw)
        if share := traffic.caution.kept_share:
            serving = fleet.listed.by_cluster(fleet.serving)
            for name in counts.keys() & fleet.clusters.keys():
                kept = counts[name] + math.ceil(share * (fleet.clusters[name].usable - counts[name]))
                counts[name] = max(counts[name], min(kept, serving[name]))
        headroom = 1 + self._rules.settings.margin
        need_rps = max(traffic.own_need_rps(headroom) + claimed_rps, traffic.read_rps * headroom) + self.jobs_rps
        own_counts = {name: count for name, count in counts.items() if name in fleet.clusters}
        return ServerTarget(
            own_counts, need_rps, bool(traffic.lost_sites or traffic.caution.tripped or traffic.clearing)
        )

    def lean_target(self, orders: Orders, traffic: PoolTraffic) -> ServerTarget | None:
        """The fewest servers for the SLA, with no new guests. None if that is unknown, or the guard is tripped."""
        fleet, caution, site = self.fleet, traffic.caution, self._rules.site
        unsure = traffic.doubted or caution.blind or caution.tripped or traffic.lost_sites
        if unsure or not traffic.seeing or any(one.name not in orders.peaks_rps for one in self.streams):
            return None
        if (leeway := self.leeway(orders.setpoint) if orders.setpoint else _without_a_plan(fleet, site)) is None:
            return None
        mix = orders.setpoint.active if orders.setpoint else self.awake
        counts = {name: max(mix.get(name, 0), orders.pins.get(name, 0)) for name in fleet.clusters}
        batch_rps, headroom = self.unyielding_rps(orders), 1 + self._rules.settings.margin
        firm_rps = traffic.home_peak_rps + traffic.promised_rps + batch_rps
        leeway = leeway.replace(batch_rps=0.0)
        counts = sized_counts(counts, leeway, orders.pins, firm_rps, fleet, site, server_budget_kw(site))
        need_rps = max(traffic.own_need_rps(headroom) + traffic.promised_rps, traffic.read_rps * headroom)
        return ServerTarget(counts, need_rps + batch_rps, sheds="voluntary")

    def counts_for(self, target: ServerTarget) -> Mapping[str, int]:
        """An estimate of the servers that would run under `target`, by cluster."""
        fleet, site = self.fleet, self._rules.site
        counts = {name: min(target.counts.get(name, 0), fleet.wakeable[name]) for name in fleet.clusters}
        planned_rps = sum(one.capacity_rps * counts[name] for name, one in fleet.clusters.items())
        most_rps = self.wakeable_rps(server_budget_kw(site))
        lacking_rps = (most_rps if target.everything else min(most_rps, target.need_rps)) - planned_rps
        part = max(0.0, lacking_rps) / max(fleet.wakeable_rps - planned_rps, 1e-9)
        return {name: count + math.ceil(part * (fleet.wakeable[name] - count) - 1e-9) for name, count in counts.items()}

    def may_stop(self, orders: Orders, traffic: PoolTraffic) -> bool:
        """Whether every reading and forecast needed to stop a server safely is there."""
        unforecast = self.leeway(orders.setpoint) and any(one.name not in orders.peaks_rps for one in self.streams)
        return traffic.seeing and orders.informed and not (traffic.doubted or traffic.caution.blind or unforecast)

    def with_unmoved(self, target: ServerTarget, traffic: PoolTraffic) -> ServerTarget:
        """`target`, raised so that no server stops for traffic that has not been seen to leave."""
        return replace(target, need_rps=target.need_rps + traffic.unmoved_rps * (1 + self._rules.settings.margin))


def _without_a_plan(fleet: FleetState, site: SiteSettings) -> Leeway:
    """The leeway to use without a plan: efficient clusters first, and a strict reserve for want of the real one."""
    order = sorted(fleet.clusters, key=lambda name: loaded_kw(one := fleet.clusters[name], site) / one.capacity_rps)
    zeros = dict.fromkeys(("least_rps", "wake_rps", "interactive_rps", "batch_rps", "firm_batch_rps"), 0.0)
    return Leeway(order=order, reserve=Reserve(confidence=0.9999), spill=[], **zeros)
