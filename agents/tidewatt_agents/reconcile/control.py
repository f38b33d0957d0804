"""One cycle of a site's control: it runs the real and the shadow reconciler, and exchanges heartbeats."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.grid.sources import EventSource
from tidewatt_agents.grid.watch import GridWatch
from tidewatt_agents.ports import Observation, Source, batch_signal
from tidewatt_agents.reconcile.batch import JobQueue
from tidewatt_agents.reconcile.changes.log import ChangeLog
from tidewatt_agents.reconcile.clock_step import steady_now
from tidewatt_agents.reconcile.guard.guards import Guards
from tidewatt_agents.reconcile.guard.vitals import Caution
from tidewatt_agents.reconcile.journal import Journal
from tidewatt_agents.reconcile.maintenance import ahead_of_drains
from tidewatt_agents.reconcile.memory import ControlState, ReconcilerMemory
from tidewatt_agents.reconcile.orders import Orders
from tidewatt_agents.reconcile.pause import PauseFile
from tidewatt_agents.reconcile.phases import DRAINING
from tidewatt_agents.reconcile.ports import Exchange, Load, SiteInventory
from tidewatt_agents.reconcile.reconciler import Reconciler
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.selection import recent_stops
from tidewatt_agents.reconcile.setpoints import has_services_of, present_setpoints, setpoint_at
from tidewatt_agents.reconcile.shadow import ShadowSite, actuators_of
from tidewatt_agents.reconcile.traffic import merged
from tidewatt_agents.servers import ServerIndex
from tidewatt_models.fleet.inventory import Flags
from tidewatt_models.formats.grid import Flexibility, GridEvent
from tidewatt_models.formats.guard import GuardReport
from tidewatt_models.formats.heartbeat import Heartbeat, HeartbeatReply, Override, Peers, Position
from tidewatt_models.formats.messages import Assignment, Levers
from tidewatt_models.formats.ranges import SITE_KW
from tidewatt_models.formats.setpoint import Setpoint
from tidewatt_models.formats.timing import Timing
from tidewatt_models.physics.power import most_kw
from tidewatt_models.server_losses import DEGRADED_FAILED_SHARE
from tidewatt_models.wording import listed
from tidewatt_runtime.clock import Clock

logger = logging.getLogger(__name__)

_IDLE = Position()


class Control:
    def __init__(
        self,
        rules: Rules,
        timing: Timing,
        drivers: Drivers,
        inventory: SiteInventory,
        exchange: Exchange,
        clock: Clock,
        state: ControlState,
        event_sources: Sequence[EventSource] = (),
    ) -> None:
        self.rules = rules
        self.grid = GridWatch(rules.site, rules.grid, timing, rules.cycle, state.grid, event_sources)
        self._plans: Sequence[Assignment] | None = None  # as of the last cycle
        self._operators_events: list[GridEvent] | None = None  # none unless the coordinator has just answered
        self._timing = timing
        self._inventory = inventory
        self._exchange = exchange
        self._clock = clock
        self._state = state
        self._memory = memory = state.memory
        self._pause_file = PauseFile(state.state_dir) if state.state_dir else None
        journal = Journal("control", actuators_of(drivers.levers))
        self.real = Reconciler(rules, drivers, memory.real, state.phases, journal, self._save)
        self.shadow = ShadowSite(rules, timing, self.real, memory.shadow, state.shadow_phases, clock)
        self.changes = ChangeLog(rules, timing, self.real, self.shadow, memory.changes)
        self._guards = Guards(rules, memory, bool(self.levers))
        self._newest: Assignment | None = None  # its limits hold at once, even before its first step
        self._seen = Observation(clusters=[])
        self._looked = False
        self._shadow_runs = True
        self._reported_off: tuple[ServerIndex, Flags] | None = None  # what the inventory was last told is off
        self._ticket = 0
        self._unheard: str | None = None  # why the coordinator did not answer
        self.degraded_failed_share = DEGRADED_FAILED_SHARE  # until the coordinator gives its own
        self.pause_here: Override | None = None
        self.paused = False  # here, or by the coordinator

    @property
    def levers(self) -> Levers:
        return self.real.drivers.in_control

    @property
    def guard(self) -> GuardReport:
        """The guard's report. With services, it is that of the service in the worst state."""
        return self._guards.gravest

    @property
    def guards(self) -> dict[str, GuardReport]:
        return self._guards.reports

    @property
    def paused_here(self) -> bool:
        return self._memory.pause_made_at is not None

    def look(self, observation: Observation, source: Source) -> tuple[Observation, Observation | None]:
        """Read the actuators back. Returns the site to plan on, and the shadow's site if any actuator is in shadow."""
        now = steady_now(self._state, self._clock)
        self._seen = observation.replace(clusters=self._guards.trusted(observation.clusters, now))
        self._read_back(now)
        # Where a gate lists a queue's jobs, they are its backlog, which is unknown while they cannot be read.
        jobs = {name: queue.backlog(now) for name, queue in self.real.queues.items() if isinstance(queue, JobQueue)}
        backlog = {name: work for name, work in (observation.backlog | jobs).items() if work is not None}
        observation = self._seen.replace(backlog=backlog)
        since, self._memory.shadow.until = self._memory.shadow.until or now, now
        self._shadow_runs = self.shadow.needed(now)
        load = self.load() if self._shadow_runs or self.rules.services else Load()  # checking readings takes time
        if self._shadow_runs:
            self.shadow.look(observation, load, self._batch_arrivals_rps(source, now), since, now)
        latency_ms = self._link_latency_ms(load) if self.rules.services else {}
        self.changes.look(self.paused, self._shadow_runs, latency_ms, since, now)
        self._looked = True
        if self._plans is not None:  # so that the outlook has an event from the cycle in which it is learned
            self.grid.book.review(None, self._plans, now)
        start: datetime | None = self._timing.window_start(now)
        if self.grid.holds(now, now + 2 * self._timing.step):
            start = None  # a server may stop for it, however lately it was woken
        clusters = self.real.fleet.for_planning(self.rules.settings, start, self.levers.servers)
        real = observation.replace(clusters=clusters)
        return real, self.shadow.observation(real, start) if self.shadow.differs else None

    def _batch_arrivals_rps(self, source: Source, now: datetime) -> dict[str, float]:
        step = self._timing.floor(now)
        past = source.history(step - self._timing.step, step + self._timing.step)
        return {queue.name: _latest(past.get(batch_signal(queue.name), [])) for queue in self.rules.site.queues}

    def _read_back(self, now: datetime) -> None:
        failures = self.real.look(self._inventory.servers(), self._seen.clusters, now)
        self._save()
        for server, failed in failures.items():
            logger.warning("%r %s", server, "did not boot, and counts as failed" if failed else "serves again")
            self._inventory.boot_failed(server, over=not failed)

    def load(self) -> Load:
        return self._inventory.load()

    def _link_latency_ms(self, load: Load) -> Mapping[str, float]:
        """Each link's latency: the larger of what is measured and what the coordinator states."""
        told, measured = self._newest.link_latency_ms if self._newest else {}, load.link_latency_ms or {}
        return {to: max(told.get(to, 0.0), measured.get(to, 0.0)) for to in {**told, **measured}}

    def act(
        self, assignments: Sequence[Assignment], plannable: bool, peaks_rps: Mapping[str, float] | None = None
    ) -> None:
        """Move the real site and the shadow one cycle towards their plans.

        `assignments` are the plans that the agent holds, newest first. `peaks_rps` is as in `Orders`.
        """
        self._newest = assignments[0] if assignments else self._newest
        looked, self._looked = self._looked, False
        if not looked:  # the fail-safe must work on a site that cannot be observed
            self._read_back(steady_now(self._state, self._clock))
        informed = self._exchange_heartbeat() and looked and plannable
        now, load = steady_now(self._state, self._clock), self._inventory.load()
        self.pause_here = pause = self._pause_file.holding(now) if self._pause_file else None
        self._memory.overrides = [override for override in self._memory.overrides if not override.over(now)]
        self._memory.pause_made_at = pause.made_at if pause else None
        for assignment in reversed(assignments):
            if assignment.shadow:
                self.shadow.take(assignment)
        self._plans = plans = [plan for plan in assignments if not plan.shadow]
        self.grid.book.read(load.grid_kw if load.grid_kw is not None and SITE_KW.holds(load.grid_kw) else None, now)
        self.grid.book.most_kw = most_kw(self._seen.clusters, self.rules.site, self.rules.site.battery)
        self.grid.book.review(self._operators_events, plans, now)
        orders = self._with_ceilings(self._orders(plans, load, self._seen.soc, informed, now), plans, now, metered=True)
        orders = replace(orders, observed=looked)
        self.paused, told = orders.paused, _tripped(self.real.position)
        cautions = {service: self._watch(service, load, now) for service in self.real.streams}
        unreal = {service for service, guard in self.guards.items() if guard.in_shadow}
        self.real.act(replace(orders, cautions=cautions, peaks_rps=peaks_rps or {}), now, untold=unreal)
        if looked and self._shadow_runs:
            orders = self._orders(self.shadow.memory.plans, load.as_arrived(), self.shadow.memory.soc, informed, now)
            orders = self._with_ceilings(orders, self.shadow.memory.plans, now, metered=False)
            if orders.ceilings.bind:
                orders = replace(orders, observed=True, load=orders.load._replace(pv_kw=load.pv_kw))
            self.shadow.reconciler.act(replace(orders, cautions=cautions, peaks_rps=peaks_rps or {}), now)
        self._save()
        if _tripped(self.real.position) - told:  # the other sites need not wait for our next cycle
            self._exchange_heartbeat()

    def _with_ceilings(self, orders: Orders, plans: Sequence[Assignment], now: datetime, *, metered: bool) -> Orders:
        planned_kw = orders.setpoint.grid_kw if orders.setpoint else None
        ceilings = self.grid.ceilings(plans[0] if plans else None, planned_kw, orders.soc, now, metered=metered)
        return replace(orders, ceilings=ceilings)

    def flexibility(self, sure_pv_kw: list[float] | None, now: datetime) -> Flexibility:
        settings = self.rules.settings
        fleet = self.real.fleet
        least = dict(fleet.least_servers(settings)) if self.levers.servers else {}
        for pin in self._memory.overrides:
            if pin.site == self.rules.site.name and pin.cluster in least:
                pinned = fleet.wakeable[pin.cluster] if pin.servers is None else pin.servers
                least[pin.cluster] = max(least[pin.cluster], pinned)
        return Flexibility(
            least_servers=least,
            ready_minutes=self.grid.ready.total_seconds() / 60,
            recent_stops=recent_stops(self._memory.real, now),
            drains_per_hour=settings.most_drains_per_hour(self.rules.cycle),
            sure_pv_kw=sure_pv_kw,
            battery_blocks_export=self.rules.grid.battery_blocks_export,
            unexplained_kw=self.real.draw.unexplained_kw,
            peak_kw=self.grid.book.peak_kw,
        )

    def _watch(self, service: str, load: Load, now: datetime) -> Caution:
        vitals = self.real.vitals(service, load)
        if not vitals.acts:
            vitals = vitals._replace(change=self.shadow.reconciler.streams[service].memory.last_change)
        peers = self.real.streams[service].memory.peers
        unheard = vitals.sending if self._unheard else peers.silent
        return self._guards.each[service].watch(load.of(service), vitals, peers.tripped, unheard, now)

    def setpoints(self, plans: Sequence[Assignment], now: datetime) -> tuple[Setpoint | None, Setpoint | None]:
        """The set-points for now, and for the step that servers are booting for."""
        plans = [plan for plan in plans if has_services_of(plan, self.rules)]
        coming = self._timing.window_start(now)
        if coming > now and self.grid.holds(now) and not self.grid.holds(coming):
            setpoint = setpoint_at(plans, now, self._timing)  # nothing boots for the time after an event until it ends
            return setpoint, setpoint
        boot = None if self._unheard else timedelta(minutes=self.rules.site.boot_minutes)
        present, shift = present_setpoints(plans, now, self._timing, boot), self.rules.settings.shift_per_minute
        return ahead_of_drains(plans, self._memory.overrides, now, self._timing, shift) or present

    def _exchange_heartbeat(self) -> bool:
        """Exchange a heartbeat with the coordinator, and store its reply. Returns whether it answered."""
        try:
            reply = self._send_heartbeat()
            reply = reply if reply.taken else self._send_heartbeat()  # after a restart, or an answer that was lost
        except Exception as error:
            self._unheard, self._operators_events = str(error), None
            return False
        memory, self._unheard = self._memory, None
        _hear(memory.real, reply.real)
        _hear(memory.shadow.steering, reply.shadow)
        self.shadow.still_planned = reply.preview is not None
        memory.overrides, self._operators_events = reply.overrides, reply.grid_events
        if reply.degraded_failed_share is not None:
            self.degraded_failed_share = reply.degraded_failed_share
        if reply.preview:
            self.shadow.take(reply.preview)
        return True

    def _send_heartbeat(self) -> HeartbeatReply:
        shadow = self.shadow.reconciler.position if self._shadow_runs else _IDLE
        reply = self._exchange(Heartbeat(real=self.real.position, shadow=shadow, ticket=self._ticket))
        self._ticket = reply.ticket
        return reply

    def _orders(
        self, plans: Sequence[Assignment], load: Load, soc: float | None, informed: bool, now: datetime
    ) -> Orders:
        site = self.rules.site.name
        own = [override for override in self._memory.overrides if override.holds(site, now, now)]
        soon = now + timedelta(minutes=self._timing.lead_minutes)  # so that the servers boot in time
        pinned = [override for override in self._memory.overrides if override.holds(site, now, soon)]
        pins: dict[str, int] = {}
        for cluster in self._seen.clusters:
            counts = [
                cluster.servers if pin.servers is None else pin.servers for pin in pinned if pin.cluster == cluster.name
            ]
            working = cluster.working(self._seen.failed.get(cluster.name, 0))
            pins[cluster.name] = min(working, max(counts, default=0))
        setpoint, coming = self.setpoints(plans, now)
        return Orders(
            setpoint=setpoint,
            coming=coming,
            load=load,
            soc=soc,
            informed=informed,
            paused=self.paused_here or any(override.kind == "pause" for override in own),
            pins=pins,
            limits=self._newest.services if self._newest else {},
            link_latency_ms=self._link_latency_ms(load),
            drained=frozenset(
                override.site
                for override in self._memory.overrides
                if override.kind == "drain" and override.site and override.holds(override.site, now, now)
            ),
        )

    def _save(self) -> bool:
        # `tidewatt pause` may read the file in mid-cycle.
        self._memory.unrestored = self.real.unrestored() if self.paused_here else []
        reported = self._report_off_servers()
        return self._state.save() and reported

    def _report_off_servers(self) -> bool:
        """Tell the inventory which servers are off on purpose, if that has changed."""
        phases = self._state.phases
        off, last = phases.switched_off(), self._reported_off
        if not (last and last[0] is phases.index and np.array_equal(last[1], off)):
            self._reported_off = None
            if self._inventory.set_off(phases.index.named(off)):
                self._reported_off = phases.index, off
        return self._reported_off is not None

    @property
    def degraded(self) -> list[str]:
        causes = self._guards.degraded + self.grid.book.troubles(self._clock.now(), paused=self.paused)
        causes += [f"actuator {actuator} {cause}" for actuator, cause in self.real.journal.each_fault()]
        if self.levers.servers and not self._memory.real.peers.may_stop and self.grid.holds(self._clock.now()):
            causes.append("only a firm grid limit may stop servers, as the coordinator's last word was to stop none")
        if self._unheard:
            causes.append(f"cannot hear from the other sites, so no server will stop: {self._unheard}")
        for name, pool in self.real.pools.items():
            if pool.has_only_strangers:
                where = f"pool {name!r}" if self.rules.services else "the inventory"
                causes.append(f"no drain knows any server of {where}, so none counts; compare their names")
        gone = [name for name, own in self._memory.real.of_services.items() if own.claims]
        for name in sorted(set(gone) - self.real.streams.keys()):
            causes.append(f"service {name!r} has left the file with its traffic still away; put it back, and pause")
        for name in self.real.stray_services:
            causes.append(f"other sites still send {name!r}, which has left the file, so no server will stop")
        if lost := self.real.lost_sites:
            causes.append(f"the load balancer finds {listed(lost)} down, so servers stay on for its users")
        phases = self._state.phases
        if failed := phases.failed():
            causes.append(f"{len(failed)} servers did not boot, such as {min(failed)!r}")
        stranded = self._memory.real.touched - actuators_of(self.levers)
        if not self.levers.servers and (phases.phase >= DRAINING).any():
            stranded.add("power")
        if stranded and not self.paused:
            causes.append(f"changes are left from when {min(stranded)} was in control; `tidewatt pause` undoes them")
        return causes + self._state.faults() + (self._pause_file.faults if self._pause_file else [])


def _hear(memory: ReconcilerMemory, peers: Peers) -> None:
    for service in {*memory.of_services, *(name for name, heard in peers.services.items() if heard.claims)}:
        own = memory.of(service)
        own.peers = merged(own.peers, peers.of(service))


def _tripped(position: Position) -> set[str]:
    return {service for service, own in position.of_services.items() if own.tripped}


def _latest(means: Sequence[float | None]) -> float:
    """With no reading, the shadow's backlog does not grow."""
    return next((mean for mean in reversed(means) if mean is not None and math.isfinite(mean) and mean >= 0), 0.0)
