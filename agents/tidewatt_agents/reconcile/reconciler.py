"""The fast cycle: from a set-point, live readings and the other sites' heartbeats to the next safe changes."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from tidewatt_agents.actuators.protocols import JobGate, batch_actuator
from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.grid.ceilings import Ceilings
from tidewatt_agents.reconcile.batch import JobQueue, RateQueue
from tidewatt_agents.reconcile.draw_model import DrawModel
from tidewatt_agents.reconcile.expected import expected_in_pool
from tidewatt_agents.reconcile.fleet_state import FleetState
from tidewatt_agents.reconcile.guard.vitals import Vitals
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.lifecycle import Lifecycle
from tidewatt_agents.reconcile.links import SharedLinks
from tidewatt_agents.reconcile.memory import ReconcilerMemory
from tidewatt_agents.reconcile.node_status import NodeStatus, read_status
from tidewatt_agents.reconcile.orders import Orders
from tidewatt_agents.reconcile.phases import BOOTING, DRAINING, FAILED, OFF, SERVING, STOPPING, Phases
from tidewatt_agents.reconcile.pool import Pool
from tidewatt_agents.reconcile.pool_batch import PoolBatch
from tidewatt_agents.reconcile.pool_traffic import PoolTraffic, Readiness
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.power_shares import PowerShares
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.schedulers import is_scheduler
from tidewatt_agents.reconcile.selection import TOLERANCE_RPS, ServerSelection, ServerTarget
from tidewatt_agents.reconcile.setpoint_actuator import SetpointActuator, battery_kw, possible_battery_kw
from tidewatt_agents.reconcile.setpoints import server_budget_kw
from tidewatt_agents.reconcile.shedding import Shedding, Supplies
from tidewatt_agents.reconcile.stream import Stream
from tidewatt_agents.servers import Servers, no_servers
from tidewatt_models.base import Ints
from tidewatt_models.fleet.inventory import Flags
from tidewatt_models.formats.grid import ready_time
from tidewatt_models.formats.heartbeat import Position, ServicePosition
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.formats.services import DEFAULT
from tidewatt_models.formats.setpoint import Setpoint

_MINUTE = timedelta(minutes=1)
_GRANTS_LINGER = timedelta(minutes=10)  # until other sites know that this one is silent, they go by its last word


class _PoolCycle(NamedTuple):
    pool: Pool
    traffic: PoolTraffic
    target: ServerTarget
    wakeable_rps: float


class Reconciler:
    """It reads every driver, and writes only to those in control. A pause undoes our changes through any of them."""

    def __init__(
        self,
        rules: Rules,
        drivers: Drivers,
        memory: ReconcilerMemory,
        phases: Phases,
        journal: Journal,
        save: Callable[[], bool],
    ) -> None:
        self.memory = memory
        self.phases = phases
        self.journal = journal
        self.drivers = drivers
        self._rules = rules
        self._save = save
        self._selection = ServerSelection(rules.site, rules.settings, memory, phases)
        power, battery = drivers.power, drivers.battery
        self._lifecycle = Lifecycle(power, rules.settings, rules.boot, phases, journal) if power else None
        self._battery = SetpointActuator("battery", battery, "kW", memory.touched, journal, save) if battery else None
        self.streams = {one.name: Stream(one, rules, drivers, memory, journal, save) for one in rules.all_services}
        memory.forget_all_but(self.streams)
        self.queues: dict[str, JobQueue | RateQueue] = {
            queue.name: JobQueue(queue, gate, memory.touched, journal)
            if isinstance(gate, JobGate)
            else RateQueue(queue, gate, rules.work_unit(queue.pool), memory.touched, journal, save)
            for queue in rules.site.queues
            if (gate := drivers.gates.get(queue.name))
        }
        self._status = NodeStatus([], len(phases.index), complete=False)  # as far as it could be read
        self.fleet = FleetState(no_servers(), [], self._status, phases)
        self.pools = {name: self._pool(name) for name in dict.fromkeys(one.pool for one in rules.all_services)}
        self.counts: dict[str, int] = {}
        self.lacking_margins_rps: Mapping[str, float] = {}  # by service, with every server that can be woken
        self.lost_sites: Sequence[str] = ()  # that a load balancer finds down
        self.battery_kw = 0.0
        self._starved: tuple[datetime, datetime] | None = None
        self.draw = DrawModel(rules.site)
        self.position = self._position({}, waking=True)
        self._more_to_wake = True

    def _pool(self, name: str) -> Pool:
        streams = [stream for stream in self.streams.values() if stream.service.pool == name]
        queues = [queue.name for queue in self._rules.site.queues if queue.pool == name and queue.name in self.queues]
        own = {queue: self.queues[queue] for queue in queues}
        return Pool(self._rules, streams, own, self.drivers.in_control.queues, self.fleet, self.journal)

    def look(
        self, servers: Servers, clusters: Sequence[Cluster], now: datetime, strangers: Flags | None = None
    ) -> dict[str, bool]:
        """Read every driver back. Returns True for each server that failed to boot, and False if it came up later."""
        self.journal.begin()
        self.phases.align(servers.listed.index)
        self._status = read_status(self.drivers.drains, self.phases.index, self.journal)
        status, failures = self._status.trusted(), {}
        if self._lifecycle:
            failures = self._lifecycle.review(status, now)
            self._lifecycle.forget_failed(status, len(servers.listed.index), now)
        strangers = self._strangers(servers, clusters) if strangers is None else strangers
        self.fleet = FleetState(servers, clusters, status, self.phases, strangers)
        for name, pool in self.pools.items():
            own = [cluster for cluster in clusters if cluster.pool == name]
            whole = len(own) == len(clusters)
            pool.look(self.fleet if whole else FleetState(servers, own, status, self.phases, strangers), whole)
        for stream in self.streams.values():
            stream.routes.look()
        for pool in self.pools.values():
            pool_rps = sum(cluster.capacity_rps * cluster.servers for cluster in pool.fleet.clusters.values())
            for queue in pool.queues.values():
                queue.look(now, pool_rps)
        if self._battery:
            self._battery.look()
        return failures

    def _strangers(self, servers: Servers, clusters: Sequence[Cluster]) -> Flags | None:
        """Flags the servers that get no interactive work. While a drain does not answer, no new ones are flagged."""
        listed, before, status = servers.listed, self.fleet, self._status
        if not self.drivers.drains:
            return None
        index = listed.index
        unknown: Flags = ~status.known_to(self.drivers.dispatchers)[: len(index)]
        for pool, groups in self.drivers.pool_dispatchers.items():
            members = listed.in_clusters({cluster.name for cluster in clusters if cluster.pool == pool})
            known = np.all([status.known_to(group)[: len(index)] for group in groups], axis=0)
            unknown = np.where(members, ~known, unknown)
        return unknown if status.complete else unknown & index.flags(before.listed.index.named(before.strangers))

    def vitals(self, service: str, load: Load) -> Vitals:
        """What the guard needs to know of one service, as of the last look. `load` is the whole site's."""
        stream, levers = self.streams[service], self.drivers.in_control
        pool = self.pools[stream.service.pool]
        fleet, claims = pool.fleet, [claim for one in pool.streams for claim in one.memory.peers.claims.values()]
        scheduled = self._is_scheduled(pool)
        return Vitals(
            load_rps=pool.load_rps(load),
            serving_rps=fleet.serving_rps,
            stranded_pods=self._status.unschedulable_pods if scheduled else None,
            has_scheduler=scheduled,
            tightened=bool(any(claim.sent_rps for claim in claims) or fleet.asleep.any() or fleet.stopping.any()),
            waking=self._more_to_wake,
            sending=frozenset(to for to, share in stream.memory.shares.items() if share and stream.in_control),
            acts=bool(levers or any(claim.rps for claim in claims)),
            change=stream.memory.last_change,
            starved=self._starved,
        )

    def _is_scheduled(self, pool: Pool) -> bool:
        """Whether a pod scheduler knows any of the pool's servers, or might."""
        if len(self.pools) == 1 or not self._status.complete:
            return any(map(is_scheduler, self.drivers.drains))
        return any(is_scheduler(drain) and (seen.known & pool.rows).any() for drain, seen in self._status.answers)

    def act(self, orders: Orders, now: datetime, untold: Collection[str] = ()) -> None:
        """Set servers, traffic, batch and the battery, in that order.

        Other sites are not told of a tripped guard of the services in `untold`.
        """
        orders = replace(orders, setpoint=None, ceilings=Ceilings()) if orders.paused else orders
        orders = replace(orders, informed=False, observed=False) if self.stray_services else orders
        power = PowerShares(self._rules.site, [pool.fleet for pool in self.pools.values()])
        pools, shedding = list(self.pools.values()), None
        self.draw.read(pools, orders.load, orders.soc, self.battery_kw, now)
        if orders.ceilings.bind:
            shedding = Shedding(self._rules, orders, self.draw, pools, battery=self.drivers.in_control.battery)
        cycles = self._prepare(orders, power, shedding, now)
        if shedding and shedding.starves and self.drivers.in_control.servers:
            since = self._starved[0] if self._starved and now <= self._starved[1] else now
            self._starved = since, now + ready_time(self._rules.site.boot_minutes, self._rules.cycle)
        waking = self._run_servers(orders, cycles, power, now)
        moving = self._run_traffic(orders, cycles, waking, now)
        unrestored = orders.paused and any(stream.routes.touched for stream in self.streams.values())
        settled = not (waking or moving or unrestored)
        self._run_batch(orders, cycles, shedding, settled, now)
        self._run_battery(orders, cycles, shedding, settled, now)
        self.memory.acted_at = now
        plan_id = orders.setpoint.plan_id if orders.setpoint and self.drivers.in_control.servers else None
        unwell = {name: caution.unwell and name not in untold for name, caution in orders.cautions.items()}
        self.position = self._position(unwell, waking, plan_id)

    def _position(self, unwell: Mapping[str, bool], waking: bool, plan_id: int | None = None) -> Position:
        """The claims and grants for the next heartbeat. A removed service keeps its claims while traffic is away."""
        memory = self.memory
        services = {
            name: ServicePosition(claims=own.claims, grants=own.grants, tripped=unwell.get(name, False))
            for name, own in memory.services.items()
        }
        claims, grants, tripped = memory.claims, memory.grants, unwell.get(DEFAULT, False)
        return Position(
            claims=claims, grants=grants, tripped=tripped, plan_id=plan_id, waking=waking, services=services
        )

    def _prepare(
        self, orders: Orders, power: PowerShares, shedding: Shedding | None, now: datetime
    ) -> list[_PoolCycle]:
        site, settings, pools = self._rules.site, self._rules.settings, self.pools.values()
        for place in range(len(pools)):
            power.want(place, orders.setpoint.active if orders.setpoint else {})
        wakeable_rps = {pool: pool.wakeable_rps(power.left_kw(place)) for place, pool in enumerate(pools)}
        powered_rps = shedding.powered_rps(wakeable_rps) if shedding else wakeable_rps
        expected = {pool: expected_in_pool(pool.streams, orders, powered_rps[pool]) for pool in pools}
        for stream in self.streams.values():
            if stream.in_control:
                least_reach = stream.movable_share if settings.weights_skip_unmovable else 1.0
                stream.routes.measure(orders.load.of(stream.name), least_reach, now)
        links = SharedLinks({stream: own[stream] for own in expected.values() for stream in own}, orders.load)
        cycles = []
        lacking_rps: dict[str, float] = {}
        for place, pool in enumerate(pools):
            traffic = PoolTraffic(expected[pool], orders, pool.fleet, links, site.name, now)
            target = pool.target(orders, traffic, power.left_kw(place))
            power.want(place, target.counts)
            cycles.append(_PoolCycle(pool, traffic, target, powered_rps[pool]))
            if traffic.seeing:
                lacking_rps |= traffic.lacking_margins_rps(wakeable_rps[pool] - traffic.home_rps - pool.jobs_rps)
        self.lacking_margins_rps = lacking_rps
        self.lost_sites = sorted({to for one in cycles for to in one.traffic.lost_sites})
        if shedding:
            wanted, may_stop = [one.target for one in cycles], self.memory.peers.may_stop
            targets = shedding.targets([one.traffic for one in cycles], wanted, may_stop)
            cycles = [one._replace(target=target) for one, target in zip(cycles, targets, strict=True)]
        return cycles

    def _run_servers(self, orders: Orders, cycles: Sequence[_PoolCycle], power: PowerShares, now: datetime) -> bool:
        """Wake and stop servers. Returns whether some that are wanted do not serve yet."""
        phase, setpoint = self.phases.phase, orders.setpoint
        if self._lifecycle is None or not (self.drivers.in_control.servers or orders.paused):
            self._more_to_wake = False
            return False
        if orders.paused or not self.fleet.clusters:  # then memory alone says what to wake
            wanted = np.flatnonzero((phase == DRAINING) | (phase == OFF))
        else:
            needs = [(one.pool.fleet, one.target, one.traffic.home_rps) for one in cycles]
            wanted = np.append(self._selection.to_wake_in_pools(needs, power, now), self._left_behind())
        self._selection.wake(wanted, now)
        stoppable, drainable = np.zeros((2, len(phase)), dtype=bool)
        for pool, traffic, target, _ in cycles:
            if target.sheds or (
                pool.may_stop(orders, traffic) and self.memory.peers.may_stop and not target.everything
            ):
                leaving = pool.fleet.leaving()
                stoppable |= leaving
                drainable |= pool.rows
                self._lifecycle.release(self._status, leaving, now)
                before = phase == DRAINING
                kept = target if target.sheds == "firm" else pool.with_unmoved(target, traffic)
                self._selection.stop_surplus(pool.fleet, kept, now)
                pool.last_change.stopped(self.phases.index.named((phase == DRAINING) & ~before), now)
        closable = self.phases.switched_off() | (drainable & (phase == DRAINING))
        # Nothing leaves service unless that is on disk.
        self._lifecycle.push(self._status, stoppable, closable & (self._save() and self._status.complete), now)
        coming = bool(len(wanted) or (phase == BOOTING).any())
        self._more_to_wake = coming or bool((phase == STOPPING).any())
        if setpoint is None:
            self.counts = {name: cluster.usable for name, cluster in self.fleet.clusters.items()}
            self.counts |= {
                name: count for one in cycles if one.target.sheds for name, count in one.target.counts.items()
            }
            return self._more_to_wake
        self.counts = {name: count for one in cycles for name, count in one.target.counts.items()}
        return coming and any(_lacks_what_is_relied_on(one, setpoint) for one in cycles)

    def _left_behind(self) -> Ints:
        """The rows of servers that were resting when they left their pools, and so must be woken."""
        servers, phase, names = self.fleet.servers, self.phases.phase, self.phases.index.names
        unlisted = range(len(servers.listed.index), len(phase))
        rows = [row for row in unlisted if names[row] in servers.unpooled and phase[row] in (DRAINING, OFF)]
        return np.array(rows, dtype=np.int64)

    def _run_traffic(self, orders: Orders, cycles: Sequence[_PoolCycle], waking: bool, now: datetime) -> bool:
        """Grant, route and claim for each pool. Returns whether traffic is still moving."""
        memory, moving = self.memory, False
        memory.unheard_since = since = None if orders.informed else min(memory.unheard_since or now, now)
        promises_hold = bool(
            orders.setpoint or waking or (since and now - since < _GRANTS_LINGER and not orders.paused)
        )
        minutes = 1.0 if memory.acted_at is None else min(1.0, max(0.0, (now - memory.acted_at) / _MINUTE))
        for pool, traffic, _, wakeable_rps in cycles:
            traffic.grant(pool.jobs_rps, wakeable_rps)
            for stream in pool.streams:
                pool.last_change.granted(stream, pool.fleet.serving_rps, now)
            before = [stream.memory.shares for stream in pool.streams]
            ready = Readiness(waking, self._more_to_wake, self._too_many_failed(pool, traffic), promises_hold)
            moving |= traffic.route(ready, self._rules.settings.shift_per_minute * minutes)
            for stream, shares in zip(pool.streams, before, strict=True):
                pool.last_change.routed(stream, shares, now)
            traffic.claim()
        return moving

    def _too_many_failed(self, pool: Pool, traffic: PoolTraffic) -> bool:
        """Whether servers that did not boot leave too little room for all traffic to come home.

        Without a reading of arrivals, that is so if more than one server, and more than `margin` of them, failed.
        """
        phase = self.phases.phase[pool.rows]
        failed = int(np.count_nonzero(phase == FAILED))
        if traffic.known:
            return failed > 0 and traffic.arrivals_rps > pool.fleet.serving_rps
        if not self.drivers.in_control.servers:  # nothing will wake those that were left off
            failed += int(np.count_nonzero(phase >= DRAINING))
        servers = self._status.reported
        if len(self.pools) > 1:  # with no inventory, all that failed may be of the smallest
            servers = len(phase) if self.fleet.clusters else 0
        return failed > max(1.0, self._rules.settings.margin * servers)

    def _run_batch(
        self, orders: Orders, cycles: Sequence[_PoolCycle], shedding: Shedding | None, settled: bool, now: datetime
    ) -> None:
        supply_kw = server_budget_kw(self._rules.site) + (orders.load.pv_kw or 0.0) + max(0.0, self.battery_kw)
        supplies = shedding.batch_supplies([one.traffic for one in cycles]) if shedding else Supplies()
        supplies = supplies._replace(firm_kw=min(supplies.firm_kw, supply_kw))
        batches = {one.pool: PoolBatch(self._rules, one.pool, orders, one.traffic) for one in cycles}
        for pool, batch in batches.items():
            if pool.queues:
                others = [other for other in batches.values() if other is not batch and min(supplies) < math.inf]
                batch.run(supplies.less(sum(other.draw_kw() for other in others)), settled, self.memory.touched, now)

    def _run_battery(
        self, orders: Orders, cycles: Sequence[_PoolCycle], shedding: Shedding | None, settled: bool, now: datetime
    ) -> None:
        setpoint, site = orders.setpoint, self._rules.site
        if self._battery is None or not (self.drivers.in_control.battery or orders.paused):
            return
        if shedding:
            usual_kw = battery_kw(site, setpoint, orders.load, orders.soc) if setpoint else 0.0
            wanted_kw = shedding.battery_kw(usual_kw, [one.traffic for one in cycles], now)
            self.battery_kw = possible_battery_kw(site, wanted_kw, self.draw.soc)
            self._battery.turn(self.battery_kw, now, at_least=orders.ceilings.limit_kw < math.inf)
        elif setpoint is None and settled:
            self.battery_kw = 0.0
            self._battery.restore()
        elif setpoint or "battery" in self.memory.touched:
            # On the way to the fail-safe it stops charging, but goes on helping while servers boot.
            aim = setpoint or Setpoint(time=now, active={}, battery_kw=max(0.0, self.battery_kw))
            self.battery_kw = battery_kw(site, aim, orders.load, orders.soc)
            self._battery.turn(self.battery_kw, now)

    @property
    def stray_services(self) -> list[str]:
        """The services that other sites still send here, though the agent's file no longer has them."""
        others = ((name, own) for name, own in self.memory.of_services.items() if name not in self.streams)
        return [name for name, own in others if own.hosts_guests]

    def unrestored(self) -> list[str]:
        """The actuators and servers whose changes have not been undone yet."""
        out = [f"{name!r} ({phase})" for name, phase in self.phases.named(self.phases.phase > SERVING).items()]
        # Jobs are held by their owners, so a queue in control needs restoring even if we never touched it.
        held = {batch_actuator(name) for name in self.drivers.in_control.queues if self.queues[name].holds_work}
        return sorted(self.memory.touched | held) + [f"server {server}" for server in sorted(out)]


def _lacks_what_is_relied_on(cycle: _PoolCycle, setpoint: Setpoint) -> bool:
    fleet, leeway = cycle.pool.fleet, cycle.pool.leeway(setpoint)
    relied_on_rps = min(cycle.target.planned_rps(fleet), leeway.least_rps if leeway else math.inf)
    return fleet.serving_rps < relied_on_rps - TOLERANCE_RPS
