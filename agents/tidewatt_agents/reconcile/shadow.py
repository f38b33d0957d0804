"""The shadow: the same reconciler on a simulated plant, which takes its servers, jobs and load from the real site.

The plant has its own phases, charge and backlog, which survive a restart. Its servers empty within a cycle and boot in
the site's `boot_minutes`. Its battery follows the plan but not PV, and its backlog grows by each queue's arrivals.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import NamedTuple

import numpy as np

from tidewatt_agents.actuators.protocols import BATTERY, batch_actuator, routing_actuator
from tidewatt_agents.plant.drivers import PlantJobs, PlantRouter, plant_drivers
from tidewatt_agents.plant.flows import Conditions, run_tick
from tidewatt_agents.plant.servers import PlantServers
from tidewatt_agents.ports import Observation
from tidewatt_agents.reconcile.batch import JobQueue
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.memory import ShadowMemory
from tidewatt_agents.reconcile.phases import BOOTING, DRAINING, FAILED, Phases
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.reconciler import Reconciler
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.setpoints import with_newest
from tidewatt_agents.servers import ServerIndex
from tidewatt_models.formats.messages import Assignment, Levers
from tidewatt_models.formats.timing import Timing
from tidewatt_models.physics.power_curve import ServerModels, pool_curves
from tidewatt_runtime.clock import Clock

_HOUR = timedelta(hours=1)


def actuators_of(levers: Levers) -> set[str]:
    flags = {"drain": levers.servers, "power": levers.servers, BATTERY: levers.battery}
    named = {*map(routing_actuator, levers.routed_services), *map(batch_actuator, levers.queues)}
    return {name for name, present in flags.items() if present} | named


class Throughput(NamedTuple):
    """What went into and out of the shadow's battery (kW) and queues (requests/s) since the last look, by actuator."""

    inflows: dict[str, float]
    outflows: dict[str, float]


class ShadowSite:
    def __init__(
        self, rules: Rules, timing: Timing, real: Reconciler, memory: ShadowMemory, phases: Phases, clock: Clock
    ) -> None:
        self.memory = memory
        self._rules = rules
        self._timing = timing
        self._real = real
        in_control = real.drivers.in_control
        # A site with no actuator yet is shown all that it could do.
        queues = sorted(queue.name for queue in rules.site.queues)
        routed = sorted(service.name for service in rules.services)
        everything = Levers(routing=True, servers=True, battery=bool(rules.site.battery), queues=queues, routed=routed)
        self.levers = real.drivers.levers or everything
        self.differs = self.levers != in_control  # an actuator is in shadow, or there is none at all
        self._own = actuators_of(self.levers) - actuators_of(in_control)
        self._servers = PlantServers(ServerIndex([]), rules.site.boot_minutes, clock.now())
        drivers = plant_drivers(memory, self._servers, dict, self.levers.queues, battery=True)
        routers = {name: PlantRouter(memory, partial(self._reachable, name), name) for name in real.streams}
        jobs = {
            name: PlantJobs(memory, name, partial(getattr, queue, "jobs"), clock)
            for name, queue in real.queues.items()
            if isinstance(queue, JobQueue)
        }
        drivers = replace(drivers, routers=routers, gates={**drivers.gates, **jobs}, in_control=self.levers)
        self.reconciler = Reconciler(
            rules, drivers, memory.steering, phases, Journal("shadow", self._own), lambda: True
        )
        self.throughput = Throughput({}, {})
        self.still_planned = True  # whether the coordinator's last reply held a shadow plan

    def _reachable(self, service: str) -> dict[str, bool]:
        if self._real.drivers.router_of(service):
            return {to: leg.up for to, leg in (self._real.streams[service].routes.legs or {}).items()}
        shares = filter(None, (plan.shares.get(service) for plan in self.memory.plans))
        planned = [flow.to for share in shares for flow in share.outbound]
        return dict.fromkeys([*planned, *self.memory.shares_of(service)], True)

    def take(self, plan: Assignment) -> None:
        if not self.memory.plans or self.memory.plans[0].rank < plan.rank:
            self.memory.plans = with_newest(self.memory.plans, plan)

    def has_plan(self, now: datetime) -> bool:
        """Whether a shadow plan covers `now`, and the coordinator still makes such plans."""
        return self.still_planned and any(plan.step_at(now) is not None for plan in self.memory.plans)

    def needed(self, now: datetime) -> bool:
        """Whether the shadow must run. A site wholly in control runs it only for other sites, or to wind it up."""
        streams, phase = self.reconciler.streams, self.reconciler.phases.phase
        memories = [stream.memory for stream in streams.values()]
        resting = {*map(routing_actuator, streams), *map(batch_actuator, self.levers.queues)}
        in_use = self.memory.steering.touched - resting or any(any(own.shares.values()) for own in memories)
        claimed = any(claim.rps for own in memories for claim in (*own.claims.values(), *own.peers.claims.values()))
        planned = any(now < plan.expires_at for plan in self.memory.plans)
        return bool(self.differs or planned or claimed or in_use or (phase >= DRAINING).any())

    def look(
        self, real: Observation, load: Load, arrivals_rps: Mapping[str, float], since: datetime, now: datetime
    ) -> None:
        """Run the plant from `since`, and read it back. Call it after the real site's look. Arrivals are by queue."""
        memory, own = self.memory, self._own
        if BATTERY not in own:
            memory.soc = None
        memory.backlog = {name: work for name, work in memory.backlog.items() if batch_actuator(name) in own}
        self.throughput = Throughput({}, {})
        hours = min((now - since) / _HOUR, self._timing.step_hours)
        if hours > 0 and real.clusters:
            self._run(real, load, arrivals_rps, since, hours)
        # What the shadow has yet to take over, or never does, is as at the real site.
        if memory.soc is None and real.soc is not None and 0 <= real.soc <= 1:
            memory.soc = real.soc
        memory.backlog = {name: work for name, work in real.backlog.items() if batch_actuator(name) in own} | (
            memory.backlog
        )
        self._follow_real_servers(now)
        self.reconciler.look(self._real.fleet.servers, real.clusters, now, self._real.fleet.strangers)
        self.reconciler.fleet.status.schedulers = self._real.fleet.status.schedulers  # pods must fit in shadow too

    def _run(
        self, real: Observation, load: Load, arrivals_rps: Mapping[str, float], since: datetime, hours: float
    ) -> None:
        memory, site, reconciler = self.memory, self._rules.site, self.reconciler
        # After a restart the shadow has no fleet yet, and for one cycle the real one stands in.
        fleet = reconciler.fleet if reconciler.fleet.clusters else self._real.fleet
        counts = (fleet.listed.by_cluster(one) for one in (fleet.serving | fleet.booting, fleet.serving))
        powered, serving = (np.array([count[one.name] for one in real.clusters], dtype=float) for count in counts)
        pools = [cluster.pool for cluster in real.clusters]
        curves = pool_curves(site, ServerModels.of_clusters(real.clusters), powered, serving, pools)
        landed_rps = dict.fromkeys(reconciler.pools, 0.0)
        for name, stream in reconciler.streams.items():
            home_rps = (load.of(name).arrivals_rps or 0.0) * max(0.0, 1 - sum(memory.shares_of(name).values()))
            guests_rps = sum(claim.sent_rps for claim in stream.memory.peers.claims.values())
            landed_rps[stream.service.pool] += stream.work * (home_rps + guests_rps)
        for name, queue in reconciler.queues.items():
            if isinstance(queue, JobQueue) and queue.rate_rps is not None:  # the backlog falls at the admitted rate
                memory.dials[batch_actuator(name)] = queue.rate_rps
            elif isinstance(queue, JobQueue) and batch_actuator(name) not in memory.steering.touched:
                memory.dials.pop(batch_actuator(name), None)
        queues = [queue for queue in site.queues if queue.name in memory.backlog and queue.pool in curves]
        given = Conditions(since, hours, landed_rps, arrivals_rps, load.pv_kw or 0.0)
        metered = run_tick(site.replace(queues=queues), self._timing, memory, curves, given)
        inflows, outflows = self.throughput
        for name, rps in metered.batch_rps.items():
            inflows[batch_actuator(name)], outflows[batch_actuator(name)] = arrivals_rps.get(name, 0.0), rps
        if site.battery and memory.soc is not None:
            inflows[BATTERY], outflows[BATTERY] = max(0.0, -metered.battery_kw), max(0.0, metered.battery_kw)

    def _follow_real_servers(self, now: datetime) -> None:
        """Mark as down in the shadow every server that cannot work at the real site."""
        servers, phases, real = self._servers, self.reconciler.phases, self._real.fleet
        phases.align(real.listed.index)
        if not servers.index.matches(phases.index):
            self._rebuild_servers()
        servers.index, size = phases.index, len(real.listed.index)
        working = real.serving | real.booting | real.stopping | real.asleep
        servers.down[:size], servers.down[size:] = ~working, True
        known = real.status.known[:size] if self._real.drivers.drains else working | ~servers.open[:size]
        servers.known[:size], servers.known[size:] = known, False
        servers.protected[:size] = (real.status.protected & real.status.alive)[:size]
        # From the phases, since they follow a step of the clock.
        np.copyto(servers.ready_at, phases.since + 60 * servers.boot_minutes, where=phases.phase == BOOTING)
        servers.advance(now)

    def _rebuild_servers(self) -> None:
        servers, phases = self._servers, self.reconciler.phases
        servers.reset(phases.index)
        servers.run_only(phases.phase < FAILED)
        servers.powered[:] = ~phases.switched_off()

    def observation(self, real: Observation, start: datetime | None) -> Observation:
        """The site to make a shadow plan for."""
        clusters = real.clusters
        if "power" in self._own:
            clusters = self.reconciler.fleet.for_planning(self._rules.settings, start, True)
        return real.replace(clusters=clusters, soc=self.memory.soc, backlog=real.backlog | self.memory.backlog)
