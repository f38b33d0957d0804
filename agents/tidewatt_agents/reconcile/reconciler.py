"""The fast cycle: from a set-point, live readings and the other sites' word to the next safe moves."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from tidewatt_agents.actuators.protocols import JobGate
from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.reconcile.batch import JobQueue, RateQueue, Room
from tidewatt_agents.reconcile.fleet_state import Census, Duty, read_duties
from tidewatt_agents.reconcile.journal import Journal, batch_actuator
from tidewatt_agents.reconcile.lifecycle import Lifecycle
from tidewatt_agents.reconcile.memory import Phase, SteeringMemory
from tidewatt_agents.reconcile.ports import Load, Server
from tidewatt_agents.reconcile.routing import ROUTING, Routes
from tidewatt_agents.reconcile.selection import TOLERANCE_RPS, Demand, Staffing
from tidewatt_agents.reconcile.setpoint_actuator import Knob, battery_kw
from tidewatt_agents.reconcile.setpoints import server_budget_kw
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.reconcile.traffic import Traffic
from tidewatt_agents.settings import SiteSettings
from tidewatt_models.formats.heartbeat import Position
from tidewatt_models.formats.problem import Cluster
from tidewatt_models.formats.setpoint import Routing, Setpoint
from tidewatt_models.physics.power import dynamic_kw_per_rps, standing_kw

_MINUTE = timedelta(minutes=1)


@dataclass(frozen=True)
class Rules:
    site: SiteSettings
    settings: ControlSettings
    boot: timedelta  # after which a server has failed


@dataclass(frozen=True)
class Orders:
    """What the site is asked to do now."""

    setpoint: Setpoint | None = None  # none in the fail-safe
    coming: Routing = field(default_factory=Routing)  # of the step that servers are booting for
    load: Load = field(default_factory=Load)
    soc: float | None = None
    informed: bool = False  # the site was observed, and the coordinator answered, in this cycle
    paused: bool = False
    pins: Mapping[str, int] = field(default_factory=dict)
    drained: frozenset[str] = frozenset()  # the sites that are out for maintenance


class Steering:
    """It reads every driver, and writes only to those in control. A pause undoes our changes through any of them."""

    def __init__(
        self, rules: Rules, drivers: Drivers, memory: SteeringMemory, journal: Journal, save: Callable[[], bool]
    ) -> None:
        self.memory = memory
        self.journal = journal
        self.drivers = drivers
        self._rules = rules
        self._save = save
        self._staffing = Staffing(rules.site, rules.settings, memory)
        power, battery = drivers.power, drivers.battery
        self._lifecycle = Lifecycle(power, rules.settings, rules.boot, memory.servers, journal) if power else None
        self._battery = Knob("battery", battery, "kW", memory.touched, journal, save) if battery else None
        self.routes = Routes(drivers.router, memory, journal, save)
        self.queues: dict[str, JobQueue | RateQueue] = {
            queue.name: JobQueue(queue, gate, memory.touched, journal)
            if isinstance(gate, JobGate)
            else RateQueue(queue, gate, memory.touched, journal, save)
            for queue in rules.site.queues
            if (gate := drivers.gates.get(queue.name))
        }
        self._duties: dict[str, Duty] = {}  # as far as they could be read
        self._all_read = False
        self.census = Census([], [], None, {})
        self.counts: Mapping[str, int] = {}
        self.battery_kw = 0.0
        self.position = Position(claims=memory.claims, grants=memory.grants, waking=True)
        self._acted_at: datetime | None = None

    def look(self, servers: Sequence[Server], clusters: Sequence[Cluster], now: datetime) -> dict[str, bool]:
        """Read everything back. Gives the servers that failed to boot, or came up after all (False)."""
        self.journal.begin()
        self._duties, self._all_read = read_duties(self.drivers.drains, self.journal)
        duties = self._duties if self._all_read else None
        failures = self._lifecycle.review(duties, now) if self._lifecycle else {}
        if self._lifecycle and servers and duties:
            self._lifecycle.forget_failed({server.name for server in servers} | duties.keys())
        self.census = Census(servers, clusters, duties, self.memory.servers)
        self.routes.look()
        for queue in self.queues.values():
            queue.look(now)
        if self._battery:
            self._battery.look()
        return failures

    def act(self, orders: Orders, now: datetime) -> None:
        """In the order of the fail-safe: servers, traffic, batch, battery."""
        setpoint = None if orders.paused else orders.setpoint
        routed = setpoint is not None and self.drivers.in_control.routing
        routing = setpoint.routing if setpoint and routed else Routing()
        arrivals_rps = orders.load.arrivals_rps
        if arrivals_rps is None:
            arrivals_rps = setpoint.routing.forecast_rps + setpoint.routing.surge_rps if setpoint else 0.0
        seeing = orders.load.arrivals_rps is not None and self.routes.legs is not None and not self.census.blind
        traffic = Traffic(self.memory, self.routes.legs or {}, arrivals_rps, routing, seeing and orders.informed)
        welcome = not orders.paused and self._rules.site.name not in orders.drained

        waking = self._staff(orders, setpoint, traffic, welcome, seeing, now)
        spare_rps = self.census.serving_rps - sum(queue.firm_rps for queue in self.queues.values())
        traffic.grant(spare_rps - traffic.home_rps if welcome else 0.0, may_rise=seeing)
        moving = self._route(orders, setpoint, traffic, waking, now)
        if self.routes.legs is not None and (seeing or setpoint):
            traffic.claim(orders.coming if routed else Routing(), guessed=orders.load.arrivals_rps is None)
        settled = not (waking or moving or (orders.paused and ROUTING in self.memory.touched))
        self._run_batch(orders, setpoint, traffic, settled, now)
        self._run_battery(orders, setpoint, settled, now)

        self._acted_at = now
        plan_id = setpoint.plan_id if setpoint and self.drivers.in_control.servers else None
        self.position = Position(claims=self.memory.claims, grants=self.memory.grants, plan_id=plan_id, waking=waking)

    def _staff(
        self, orders: Orders, setpoint: Setpoint | None, traffic: Traffic, welcome: bool, seeing: bool, now: datetime
    ) -> bool:
        """Whether servers that are wanted have yet to serve."""
        stints = self.memory.servers
        if self._lifecycle is None or not (self.drivers.in_control.servers or orders.paused):
            return False
        demand = self._demand(orders, setpoint, traffic, welcome)
        if orders.paused or not self.census.clusters:  # then memory alone says what to wake
            wanted = sorted(name for name, stint in stints.items() if stint.phase in ("draining", "off"))
        else:
            wanted = self._staffing.to_wake(self.census, demand, now)
        self._staffing.wake(wanted, now)
        stoppable: set[str] = set()
        closable: set[Phase] = {"stopping", "off"}
        if seeing and orders.informed and self.memory.peers.may_stop and not demand.everything:
            stoppable = self.census.leaving()
            closable.add("draining")
            self._lifecycle.release(self._duties, stoppable, now)
            self._staffing.stop_surplus(self.census, demand, now)
        # Nothing leaves service unless that is on disk.
        self._lifecycle.push(self._duties, stoppable, closable if self._save() and self._all_read else (), now)
        phases = {stint.phase for stint in stints.values()}
        if setpoint is None:
            self.counts = {name: cluster.usable for name, cluster in self.census.clusters.items()}
            return bool(wanted or phases & {"booting", "stopping"})
        self.counts = demand.counts
        short = self.census.serving_rps < demand.planned_rps(self.census) - TOLERANCE_RPS
        return short and bool(wanted or "booting" in phases)

    def _demand(self, orders: Orders, setpoint: Setpoint | None, traffic: Traffic, welcome: bool) -> Demand:
        if setpoint is None:
            return Demand({}, 0.0, everything=True)
        counts = {name: max(count, orders.pins.get(name, 0)) for name, count in setpoint.active.items()}
        headroom = 1 + self._rules.settings.margin
        own_rps = traffic.home_rps * headroom + traffic.claimed_rps(welcome)
        need_rps = max(own_rps, (orders.load.served_rps or 0.0) * headroom)
        # A lost site's users come here without passing its load balancer, and faster than any reading shows.
        site_lost = any(not leg.up and to not in orders.drained for to, leg in (self.routes.legs or {}).items())
        return Demand(counts, need_rps + sum(queue.firm_rps for queue in self.queues.values()), site_lost)

    def _route(self, orders: Orders, setpoint: Setpoint | None, traffic: Traffic, waking: bool, now: datetime) -> bool:
        """Whether traffic is still on the move."""
        crippled = self._too_many_failed(orders.load)
        guests_rps = traffic.promised_rps if setpoint or waking else traffic.guests_rps(orders.load.served_rps)
        arrivals_rps = orders.load.arrivals_rps
        crowded = arrivals_rps is not None and guests_rps > max(TOLERANCE_RPS, self.census.serving_rps - arrivals_rps)
        if orders.paused and not (waking or crippled or crowded):
            self.routes.restore()
            return False
        if orders.paused and (waking or ROUTING not in self.memory.touched):
            return False
        if not self.drivers.in_control.routing or self.routes.legs is None:
            return False
        if arrivals_rps is None:  # there is no telling what fits, until all is up and guests have left
            ready = setpoint is None and not (waking or crippled or traffic.has_guests)
            return ready and self.routes.steer(dict.fromkeys(self.routes.legs, 0.0))
        room_rps = self.census.serving_rps - traffic.home_now_rps - guests_rps
        minutes = 1.0 if self._acted_at is None else min(1.0, max(0.0, (now - self._acted_at) / _MINUTE))
        return self.routes.steer(traffic.next_shares(room_rps, self._rules.settings.shift_per_minute * minutes))

    def _too_many_failed(self, load: Load) -> bool:
        """Whether servers that did not boot leave no room for all traffic. Blind, only the margin may be missing."""
        failed = sum(stint.phase == "failed" for stint in self.memory.servers.values())
        if load.arrivals_rps is None:
            return failed > max(1.0, self._rules.settings.margin * len(self._duties))
        return failed > 0 and load.arrivals_rps > self.census.serving_rps

    def _run_batch(
        self, orders: Orders, setpoint: Setpoint | None, traffic: Traffic, settled: bool, now: datetime
    ) -> None:
        known = orders.load.arrivals_rps is not None
        interactive_rps = max(traffic.home_rps + traffic.inbound_rps, orders.load.served_rps or 0.0)
        running_rps = sum(queue.running_rps for queue in self.queues.values())
        most_rps = min(self.census.serving_rps, self._load_within_grid_limit(orders.load))
        room = Room(most_rps - interactive_rps - running_rps, interactive_rps * self._rules.settings.margin)
        fills = known and self._rules.site.name not in orders.drained
        for name, queue in self.queues.items():
            controlled = name in self.drivers.in_control.queues
            if controlled and setpoint:
                queue.steer((setpoint.batch_rps or {}).get(name, 0.0), fills and setpoint.batch_fills, room, now)
            elif controlled and known and not (orders.paused and settled):
                queue.steer(math.inf if settled else 0.0, False, room, now)
            elif settled and (controlled or (orders.paused and batch_actuator(name) in self.memory.touched)):
                queue.restore()

    def _load_within_grid_limit(self, load: Load) -> float:
        """By the power model, and on the least efficient of the serving servers."""
        site, clusters = self._rules.site, [self.census.clusters[server.cluster] for server in self.census.serving]
        if site.grid_limit_kw is None or not clusters:
            return math.inf
        left_kw = server_budget_kw(site) + (load.pv_kw or 0.0) + max(0.0, self.battery_kw)
        left_kw -= sum(standing_kw(cluster.idle_kw, cluster.peak_kw, site) for cluster in clusters)
        kw_per_rps = max(
            dynamic_kw_per_rps(cluster.idle_kw, cluster.peak_kw, cluster.rate_rps, site) for cluster in clusters
        )
        return left_kw / max(kw_per_rps, 1e-12)

    def _run_battery(self, orders: Orders, setpoint: Setpoint | None, settled: bool, now: datetime) -> None:
        if self._battery is None or not (self.drivers.in_control.battery or orders.paused):
            return
        if setpoint is None and settled:
            self.battery_kw = 0.0
            self._battery.restore()
        elif setpoint or "battery" in self.memory.touched:
            # On the way to the fail-safe it stops charging, but goes on helping while servers boot.
            aim = setpoint or Setpoint(time=now, active={}, battery_kw=max(0.0, self.battery_kw))
            self.battery_kw = battery_kw(self._rules.site, aim, orders.load, orders.soc)
            self._battery.turn(self.battery_kw, now)

    def unrestored(self) -> list[str]:
        """What is not as it was before tidewatt."""
        out = [f"{name!r} ({stint.phase})" for name, stint in self.memory.servers.items() if stint.phase != "serving"]
        # Jobs are held by their owners, so a queue in control needs restoring even if we never touched it.
        held = {batch_actuator(name) for name in self.drivers.in_control.queues if self.queues[name].holds_work}
        return sorted(self.memory.touched | held) + [f"server {server}" for server in sorted(out)]
