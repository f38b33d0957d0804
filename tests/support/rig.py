"""Real agents and a real coordinator on the plant, with readings that a test sets by hand. A tick is a minute."""

import json
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

import numpy as np

from tidewatt_agents.actuators.settings import Drivers
from tidewatt_agents.agent import Agent
from tidewatt_agents.plant.drivers import PlantDial, PlantRouter
from tidewatt_agents.plant.servers import PlantDrain, PlantPower, PlantServers
from tidewatt_agents.plant.state import PlantState
from tidewatt_agents.ports import CARBON, DEMAND, Observation, batch_signal
from tidewatt_agents.reconcile.control import Control
from tidewatt_agents.reconcile.memory import StoredControlState
from tidewatt_agents.reconcile.ports import Load
from tidewatt_agents.reconcile.rules import Rules
from tidewatt_agents.reconcile.settings import ControlSettings
from tidewatt_agents.servers import ServerIndex, ServerList, Servers
from tidewatt_agents.settings import SiteSettings
from tidewatt_agents.state import memory_file
from tidewatt_controller.config import Planning, Schedule
from tidewatt_controller.coordinator import Coordinator
from tidewatt_controller.store import Store, open_database
from tidewatt_models.formats.heartbeat import Heartbeat, HeartbeatReply, OverrideRequest
from tidewatt_models.formats.messages import Levers, Report, StepRecord
from tidewatt_models.formats.problem import Cluster, Costs, Link, Reserve
from tidewatt_models.formats.sla import Sla
from tidewatt_models.formats.timing import Timing
from tidewatt_models.planner import RollingPlanner
from tidewatt_runtime.clock import ManualClock
from tidewatt_runtime.http.client import CallError

START = datetime(2026, 6, 10, 8, tzinfo=UTC)
MINUTE = timedelta(minutes=1)
QUARTERS = Timing(step_minutes=15, window_hours=2, lead_minutes=7)
RATE_RPS, CAPACITY_RPS = 14, 10  # of one machine: what it can do, and what is planned on
EVERYTHING = Levers(routing=True, servers=True)
_PLANNER = RollingPlanner()
_SCHEDULE = Schedule(grace_hours=1.5, silent_after_seconds=150)


def _column(name):
    def read(machine):
        return bool(getattr(machine.plant, name)[machine.row])

    def write(machine, value):
        getattr(machine.plant, name)[machine.row] = value

    return property(read, write)


@dataclass
class Machine:
    """One of the plant's servers, with what the inventory says of it."""

    plant: PlantServers
    row: int
    name: str
    wear_days: float
    rack: str = ""
    stoppable: bool = True
    busy: bool = False  # with work that outlasts a drain
    failed: bool = False

    powered = _column("powered")
    running = _column("booted")
    open = _column("open")
    broken = _column("stalled")  # it takes power, but never boots


class Power(PlantPower):
    def __init__(self, site):
        super().__init__(site.plant)
        self.site = site

    def switch(self, server, on):
        self.site.write("on" if on else "off", server)
        self.site.plant.boot_minutes = self.site.boot_minutes
        super().switch(server, on)
        self.site.machines_changed()


class Drain(PlantDrain):
    def __init__(self, site):
        super().__init__(site.plant)
        self.site = site

    def drain(self, server):
        self.site.write("drain", server)
        super().drain(server)

    def restore(self, server):
        self.site.write("open", server)
        super().restore(server)


class Router(PlantRouter):
    def __init__(self, site):
        super().__init__(site.state, lambda: {to: peer.alive for to, peer in site.peers.items()})
        self.site = site

    def route(self, shares):
        self.site.write("route", dict(shares))
        super().route(shares)

    def restore(self):
        self.route({})


class Dial(PlantDial):
    def __init__(self, site, name):
        super().__init__(site.state, name)
        self.site, self.name = site, name

    value = property(PlantDial.read, PlantDial.set)

    def set(self, value):
        self.site.write(self.name, value)
        super().set(value)

    def restore(self):
        self.site.write(self.name, None)
        super().restore()


class Gate:
    def __init__(self, site, jobs):
        self.site, self.jobs = site, {job.id: job for job in jobs}

    def read(self):
        return list(self.jobs.values())

    def admit(self, job):
        self.site.write("admit", job.id)
        self.jobs[job.id] = replace(job, admitted=True, started=self.site.clock.now())

    def interrupt(self, job):
        self.site.write("interrupt", job.id)
        self.jobs[job.id] = replace(job, admitted=False, started=None)

    def running(self):
        return sorted(job.id for job in self.jobs.values() if job.admitted)


@dataclass
class Site:
    """To its agent it is the source, and it holds the inventory and every driver."""

    name: str
    carbon: object = 300  # g/kWh, or a function of time
    servers: int = 24
    forecast_rps: float = 100
    arrivals_rps: float | None = 100  # what the live reading says
    boot_minutes: int = 4
    start_kg: float = 0.0
    levers: Levers = field(default_factory=lambda: EVERYTHING)
    control: dict = field(default_factory=dict)
    settings: dict = field(default_factory=dict)
    gates: dict = field(default_factory=dict)
    backlog: dict = field(default_factory=dict)
    batch_arrivals_rps: float = 0.0
    soc: float | None = None
    power_kw: float | None = None
    pv_kw: float | None = None
    alive: bool = True
    rate_rps: float | None = None  # what one machine really does; with it, the site reads its errors and latency
    reach: float | None = None  # the share of arrivals that its weights act on; with it, the site reads its flows
    event_sources: list = field(default_factory=list)
    readings: dict = field(default_factory=dict)  # fields of the Load, in place of the true ones

    def __post_init__(self):
        names = [f"{self.name}-{number:02}" for number in range(self.servers)]
        self.plant, self.state = PlantServers(ServerIndex(names), self.boot_minutes, START), PlantState()
        self.machines = {name: Machine(self.plant, row, name, 100 + row) for row, name in enumerate(names)}
        self.peers, self.writes, self.off = {}, [], set()
        self.battery = Dial(self, "battery") if "battery" in self.settings else None
        self.router, self.drains, self.power = Router(self), [Drain(self)], Power(self)

    def write(self, action, target):
        self.writes.append((self.clock.now(), action, target))

    def written(self, *actions):
        return [(time, target) for time, action, target in self.writes if action in actions]

    def machines_changed(self):
        """For a site whose machines stand for real processes."""

    def advance(self):
        self.plant.advance(self.clock.now())
        self.plant.known[:] = self.plant.index.flags(self.machines)
        self.plant.busy |= self.plant.index.flags(name for name, one in self.machines.items() if one.busy)
        self.machines_changed()

    @property
    def shares(self):
        return self.state.shares

    @property
    def sent_rps(self):
        arrivals_rps = self.arrivals_rps or self.forecast_rps
        return {to: self.shares.get(to, 0.0) * (self.reach or 1) * arrivals_rps for to in self.peers}

    @property
    def landed_rps(self):
        guests_rps = sum(peer.sent_rps[self.name] for peer in self.peers.values() if peer.alive)
        away_rps = sum(rps for to, rps in self.sent_rps.items() if self.peers[to].alive)
        return (self.arrivals_rps or self.forecast_rps) + guests_rps - away_rps

    @property
    def error_share(self):
        rps = self.landed_rps
        return max(0.0, 1 - self.serving * (self.rate_rps or RATE_RPS) / rps) if rps > 1e-6 else 0.0

    @property
    def latency_ms(self):
        """Each machine is an M/M/1 queue."""
        spare_rps = (self.rate_rps or RATE_RPS) - self.landed_rps / max(1, self.serving)
        return self.readings.get("latency_ms", 1000 / max(0.1, spare_rps))

    def vital_signs(self):
        signs = {"sent_rps": self.sent_rps} if self.reach else {}
        if self.rate_rps:
            signs["error_share"] = self.error_share
            signs["latency_ms"] = self.latency_ms
            signs["sent_error_share"] = {to: peer.error_share for to, peer in self.peers.items() if self.shares.get(to)}
            signs["sent_latency_ms"] = {to: peer.latency_ms for to, peer in self.peers.items() if self.shares.get(to)}
        return signs | self.readings

    @property
    def serving(self):
        return sum(machine.running and machine.open for machine in self.machines.values())

    @property
    def running(self):
        return sum(machine.running for machine in self.machines.values())

    def drivers(self):
        return Drivers(self.router, self.gates, self.drains, self.power, self.battery, self.levers)

    def inventory(self):
        return Inventory(self)

    def as_seen(self, rules, clock):
        """Its agent's source and inventory."""
        return self, self.inventory()

    def observe(self, now):
        cluster = Cluster(
            name="web",
            servers=len(self.machines),
            rate_rps=RATE_RPS,
            utilization=CAPACITY_RPS / RATE_RPS,
            idle_kw=0.1,
            peak_kw=0.2,
            embodied_kg=0,
            calendar_age_days=100,
            remaining_life_days=1000,
            start_kg=self.start_kg,
        )
        failed = sum(machine.failed for machine in self.machines.values())
        return Observation(clusters=[cluster], failed={"web": failed}, soc=self.soc, backlog=self.backlog)

    def history(self, start, end):
        """Just enough of it for the headroom to be trusted, since learning from more takes seconds."""
        steps, known = (end - start) // self.timing.step, timedelta(days=1) // self.timing.step + 100
        signals = self.forecasts(start, steps)
        return {name: [None] * (steps - known) + values[-known:] for name, values in signals.items()}

    def forecasts(self, start, steps):
        times = [start + number * self.timing.step for number in range(steps)]
        carbon = [self.carbon(time) if callable(self.carbon) else self.carbon for time in times]
        batch = {batch_signal(queue): [self.batch_arrivals_rps] * steps for queue in self.gates}
        return {DEMAND: [self.forecast_rps] * steps, CARBON: carbon} | batch

    def records(self, start, end):
        times = [start + number * self.timing.step for number in range((end - start) // self.timing.step)]
        minutes = self.timing.step_minutes
        return [StepRecord(time=time, step_minutes=minutes, carbon_g_per_kwh=400, grid_kw=5) for time in times]


class Inventory:
    def __init__(self, site):
        self.site = site

    def servers(self):
        rows = [(m.rack, m.wear_days, m.stoppable, m.running, m.failed) for m in self.site.machines.values()]
        racks, wear_days, stoppable, up, failed = map(np.array, zip(*rows, strict=True))
        listed = ServerList(ServerIndex(self.site.machines), ["web"] * len(rows), racks.tolist(), wear_days, stoppable)
        return Servers(listed, up, failed)

    def load(self):
        site = self.site
        return Load(site.arrivals_rps, None, site.power_kw, site.pv_kw)._replace(**site.vital_signs())

    def set_off(self, servers):
        self.site.off = set(servers)
        return True

    def boot_failed(self, server, *, over):
        self.site.machines[server].failed = not over


class Uplink:
    """Messages pass as JSON, as they would over HTTP."""

    def __init__(self, rig, name):
        self.rig, self.name, self.degraded = rig, name, []

    @property
    def coordinator(self):
        if self.rig.coordinator is None:
            raise CallError("cannot connect")
        return self.rig.coordinator

    def send(self, report):
        self.coordinator.receive(self.name, carried(report, Report))

    def fetch(self):
        return self.coordinator.assignment(self.name)

    def exchange(self, standing):
        return carried(self.coordinator.exchange(self.name, carried(standing, Heartbeat)), HeartbeatReply)


def carried(message, kind):
    return kind.parse(json.loads(message.model_dump_json()), "a message")


class Rig:
    boot_limit = 15 * MINUTE

    def __init__(
        self,
        folder,
        *sites,
        timing=QUARTERS,
        link_rps=1000,
        link_cost=1e-6,
        reserve=None,
        start=START,
        planner=_PLANNER,
        schedule=_SCHEDULE,
        store=None,
        services=(),
        latencies_ms=None,
    ):
        self.planner = planner
        self.folder, self.timing, self.clock = folder, timing, ManualClock(start)
        self.sites = {site.name: site for site in sites}
        pairs = [(one, other) for one in self.sites for other in self.sites if one != other]
        links = [Link(source=a, to=b, capacity_rps=link_rps, cost_per_rps_hour=link_cost) for a, b in pairs]
        if latencies_ms:  # by the two names in order, and the same both ways
            links = [one.replace(latency_ms=latencies_ms[tuple(sorted((one.source, one.to)))]) for one in links]
        self.planning = Planning(
            links=links,
            services=list(services),
            costs=Costs(carbon_per_kg=1.0),
            reserve=Reserve(site_loss_share=0.0) if reserve is None else reserve,
            schedule=schedule,
        )
        self.store = store or Store(open_database(folder / "tidewatt.db", durable=False))
        self.agents = {}
        self.start_coordinator()
        for site in sites:
            site.clock, site.timing = self.clock, timing
            site.plant.advance(start)
            site.peers = {name: other for name, other in self.sites.items() if other is not site}
            self.start_agent(site.name)

    def start_coordinator(self):
        self.coordinator = Coordinator(
            list(self.sites),
            self.planning,
            self.timing,
            self.planner.plan,
            self.store,
            self.clock_of(None),
            self.folder / "failed",
        )

    def clock_of(self, name):
        """Of a site's agent, or with no name of the coordinator."""
        return self.clock

    def uplink(self, name):
        return Uplink(self, name)

    def rules(self, name):
        site = self.sites[name]
        queues = [{"name": queue} for queue in site.gates]
        settings = SiteSettings.parse(
            {"name": name, "pue": 1.2, "overhead": "peak", "queues": queues, "boot_minutes": site.boot_minutes}
            | site.settings,
            name,
        )
        control = ControlSettings(**{"min_on_minutes": 5, "min_off_minutes": 0} | site.control)
        return Rules(settings, control, self.boot_limit)

    def start_agent(self, name):
        """Also a restart: only what is on disk is left."""
        site, folder, uplink, rules = self.sites[name], self.folder / name, self.uplink(name), self.rules(name)
        folder.mkdir(exist_ok=True)
        clock = self.clock_of(name)
        source, inventory = site.as_seen(rules, clock)
        state = StoredControlState(folder)
        control = Control(
            rules, self.timing, site.drivers(), inventory, uplink.exchange, clock, state, site.event_sources
        )
        self.agents[name] = Agent(control, self.timing, Sla(), source, uplink, clock, memory_file(folder))

    def cycle(self):
        for agent in self.agents.values():
            agent.report()
        if self.coordinator:
            self.coordinator.cycle()
        for agent in self.agents.values():
            agent.follow()
            assert not any(cause.startswith(("cannot steer", "cannot observe")) for cause in agent.degraded), (
                agent.degraded
            )

    def tick(self):
        self.clock.advance(MINUTE)
        for site in self.sites.values():
            site.advance()
        self.cycle()

    def run(self, minutes, safe=True):
        """With `safe`, no site may ever have more load than its serving machines are planned to carry."""
        for _ in range(minutes):
            self.tick()
            assert not (safe and self.overloaded()), f"{self.overloaded()} at {self.clock.now()}"

    def overloaded(self):
        return [name for name, rps in self.landed().items() if rps > self.sites[name].serving * CAPACITY_RPS + 1e-6]

    def run_until(self, condition, most_minutes=60, safe=True):
        for _ in range(most_minutes):
            if condition():
                return
            self.run(1, safe)
        assert condition(), f"not within {most_minutes} minutes"

    def landed(self):
        return {name: site.landed_rps for name, site in self.sites.items() if site.alive}

    def planned_share(self, name):
        routing = self.agents[name].setpoint.routing
        return sum(route.rps for route in routing.routes) / routing.forecast_rps if routing.routes else 0.0

    def override(self, kind, **fields):
        return self.coordinator.overrides.add(OverrideRequest(kind=kind, by="sre", **fields), self.coordinator.sites())
